"""Compile each kernel once, keep it on disk, and call it by address.

Numba copies a callee's code into every caller and optimises it again there. A PyTensor graph
wraps each Op several times over, so a solver called the usual way would be compiled again, and
more than once, for every model. A call by address costs the caller nothing to compile. It also
lets one compiled solver serve every frontier.
"""

import hashlib
import sys
import threading
import types
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from bayesmatch.elementary import OPTIONS

_COMPILING = threading.RLock()


def floats(ndim: int) -> Any:
    """The Numba type of a contiguous array of floats that a kernel fills or returns."""
    return numba.types.Array(numba.float64, ndim, "C")


def given(ndim: int) -> Any:
    """The Numba type of a contiguous array of floats that a kernel only reads."""
    return numba.types.Array(numba.float64, ndim, "C", readonly=True)


@cache
def _source_digest(module: str) -> str:
    """A hash of a module, and of those in this package from which it takes anything.

    Numba's own cache watches only the file that defines the outermost function.
    """
    found, waiting = {module, __name__, "bayesmatch.elementary"}, [module]
    while waiting:
        for value in vars(sys.modules[waiting.pop()]).values():
            name = getattr(value, "__module__", None)
            if isinstance(name, str) and name.startswith("bayesmatch.") and name not in found:
                found.add(name)
                waiting.append(name)
    sources = (Path(str(sys.modules[name].__file__)).read_bytes() for name in sorted(found))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:16]


class Kernel:
    """A function compiled for one signature on first use, callable from Python or by address."""

    def __init__(self, function: Callable[..., Any], signature: Any) -> None:
        self._function = function
        self._dispatcher: Any = None
        self._address = 0
        self.signature, self.__module__ = signature, function.__module__

    @property
    def _on_disk(self) -> bool:
        """False for a function typed at a prompt or in a notebook, or made while running."""
        function = self._function
        return Path(function.__code__.co_filename).is_file() and not function.__closure__

    @property
    def symbol(self) -> str:
        """A name that changes whenever the source does, and so also serves as a cache key."""
        function = self._function
        version = _source_digest(function.__module__) if self._on_disk else id(function)
        name = "".join(c if c.isalnum() else "_" for c in function.__qualname__)
        return f"bayesmatch_{name}_{version}"

    @property
    def address(self) -> int:
        """Where the machine code is in this process."""
        if not self._address:
            self._compile()
        return self._address

    def __call__(self, *arguments: Any) -> Any:
        if not self._address:
            self._compile()
        return self._dispatcher(*arguments)

    def _compile(self) -> None:
        with _COMPILING:
            if self._address:
                return
            source = self._function
            renamed = types.FunctionType(
                source.__code__, source.__globals__, closure=source.__closure__
            )
            renamed.__qualname__ = self.symbol  # Numba names its cache files after this.
            self._dispatcher = numba.njit(self.signature, cache=self._on_disk, **OPTIONS)(renamed)
            (result,) = self._dispatcher.overloads.values()
            address = numba.types.CompileResultWAP(result).__wrapper_address__()
            llvmlite.binding.add_symbol(self.symbol, address)
            self._address = address

    def locator(self) -> Any:
        """A compiled function of no arguments that returns the address.

        The address is found by name when code is loaded, so callers can be cached on disk.
        """
        self._compile()
        symbol = self.symbol

        @intrinsic
        def locate(typing_context: Any) -> Any:
            def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
                kind = _function_type(context, self.signature)
                function = cgutils.get_or_insert_function(builder.module, kind, symbol)
                return builder.ptrtoint(function, context.get_value_type(numba.intp))

            return numba.intp(), generate

        return locate


def _function_type(context: Any, signature: Any) -> Any:
    arguments = [context.get_value_type(kind) for kind in signature.args]
    return ir.FunctionType(context.get_value_type(signature.return_type), arguments)


def caller(signature: Any) -> Any:
    """A compiled function ``call(address, (arguments...))`` for kernels of this signature.

    An input array that is not contiguous is copied for the call.
    """

    @intrinsic
    def call(typing_context: Any, address: Any, arguments: Any) -> Any:
        pairs = list(zip(arguments, signature.args, strict=True))
        laid_out = [found.copy(layout="C") if _strided(found) else found for found in arguments]
        for found, wanted in zip(laid_out, signature.args, strict=True):
            if typing_context.can_convert(found, wanted) is None:
                return None

        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            function = builder.inttoptr(values[0], _function_type(context, signature).as_pointer())
            passed, copies = [], []
            for value, (found, wanted) in zip(
                cgutils.unpack_tuple(builder, values[1]), pairs, strict=True
            ):
                if _strided(found):
                    found, source = found.copy(layout="C", readonly=False), found
                    value = context.compile_internal(builder, _copy, found(source), [value])
                    copies.append((found, value))
                passed.append(context.cast(builder, value, found, wanted))
            result = builder.call(function, passed)
            for kind, value in copies:
                context.nrt.decref(builder, kind, value)
            return result

        return signature.return_type(numba.intp, arguments), generate

    return call


def _strided(kind: Any) -> bool:
    return isinstance(kind, numba.types.Array) and kind.layout != "C"


def _copy(array: Any) -> Any:
    return array.copy()
