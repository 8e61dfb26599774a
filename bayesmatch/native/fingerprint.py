"""A hash of everything that goes into a compiled function.

Numba freezes the globals that a function reads and copies in the functions that it calls, yet its
cache watches only the file of the outermost one.
"""

import hashlib
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_LIBRARIES = ("builtins", "llvmlite", "math", "numba", "numpy", "pytensor", "scipy")
"""Their names stand for their contents, since Numba's cache already depends on its version."""


def fingerprint(*values: object) -> str:
    """A hash of functions with the constants and functions that they use, from any module."""
    parts = _describe(values, set())
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()[:16]


def code_size(function: Callable) -> int:
    """A rough measure of how much code a function and those that it uses have."""
    return sum(map(len, _describe(function, set())))


def _describe(value: Any, seen: set[int]) -> Iterator[str]:
    if hasattr(value, "py_func"):  # a function under numba.njit
        yield from _describe((value.py_func, value.targetoptions), seen)
    elif hasattr(value, "_defn"):  # an intrinsic
        yield from _describe(value._defn, seen)
    elif isinstance(value, FunctionType):
        yield from _describe_function(value, seen)
    elif isinstance(value, CodeType):
        yield from (value.co_code.hex(), *value.co_names, *_describe(value.co_consts, seen))
    elif isinstance(value, np.ndarray):
        yield from (str(value.dtype), str(value.shape), value.tobytes().hex())
    elif isinstance(value, dict):
        yield from _describe(tuple(value.items()), seen)
    elif isinstance(value, list | tuple):
        yield str(len(value))
        for item in value:
            yield from _describe(item, seen)
    elif isinstance(value, set | frozenset):
        yield from sorted(map(repr, value))
    elif isinstance(value, ModuleType | type):
        yield from (value.__name__, *getattr(value, "_fields", ()))
    else:
        text = repr(value)
        yield type(value).__qualname__ if " at 0x" in text else text


def _describe_function(function: FunctionType, seen: set[int]) -> Iterator[str]:
    yield function.__qualname__
    if id(function) in seen or _is_library(function.__module__):
        return
    seen.add(id(function))
    names = list(dict.fromkeys(_names(function.__code__)))
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    used += [cell.cell_contents for cell in function.__closure__ or ()]
    for value in used:  # the list grows, so that package.module.CONSTANT is followed to its end
        if isinstance(value, ModuleType) and not _is_library(value.__name__):
            members = [vars(value)[name] for name in names if name in vars(value)]
            used += [new for new in members if not any(new is old for old in used)]
    yield from _describe((function.__code__, function.__defaults__, used), seen)


def _names(code: CodeType) -> Iterator[str]:
    """The globals and attributes that some code mentions, in the functions inside it too."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES
