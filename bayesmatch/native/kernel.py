"""Compile each kernel once, keep it on disk, and call it by address.

Numba copies a callee's code into every caller and optimises it again there. A PyTensor graph
wraps each Op several times over, so a solver called the usual way would be compiled again, and
more than once, for every model. A call by address costs the caller nothing to compile. It also
lets one compiled solver serve every frontier.
"""

import threading
import types
from collections.abc import Callable, Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from llvmlite.ir import FunctionType, IRBuilder, Value
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.types import Array, Type
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from bayesmatch import progress
from bayesmatch.errors import ConvergenceError
from bayesmatch.native.cache import disk_cache
from bayesmatch.native.elementary import OPTIONS
from bayesmatch.native.fingerprint import code_size, fingerprint

_COMPILING = threading.RLock()
_CODE_PER_SECOND = 3500  # in the units of `code_size`, on a typical machine


def floats(ndim: int) -> Array:
    """The Numba type of a contiguous array of floats that a kernel fills or returns."""
    return Array(numba.float64, ndim, "C")


def given(ndim: int) -> Array:
    """The Numba type of a contiguous array of floats that a kernel only reads."""
    return Array(numba.float64, ndim, "C", readonly=True)


class Kernel:
    """A function compiled for one signature on first use, callable from Python or by address.

    Parameters
    ----------
    for_c : bool
        Whether `address` is for callers in C, who cannot be told of an exception, so that the
        function must catch its own. Otherwise it is for `caller`, which passes exceptions on.
    """

    def __init__(self, function: Callable, signature: Signature, for_c: bool = False) -> None:
        self._function, self.signature, self._for_c = function, signature, for_c
        self._address = 0

    @cached_property
    def _on_disk(self) -> bool:
        """False for a function typed at a prompt or in a notebook, or made while running."""
        function = self._function
        return Path(function.__code__.co_filename).is_file() and not function.__closure__

    @cached_property
    def symbol(self) -> str:
        """A name that changes whenever the code does, and so also serves as a cache key."""
        function = self._function
        made_from = (function, self.signature, self._for_c, OPTIONS)
        version = fingerprint(*made_from) if self._on_disk else id(function)
        name = "".join(c if c.isalnum() else "_" for c in function.__qualname__)
        return f"bayesmatch_{name}_{version}"

    def __repr__(self) -> str:
        return self.symbol

    @property
    def address(self) -> int:
        """Where the machine code is in this process."""
        self._compile()
        return self._address

    def __call__(self, *arguments: np.ndarray | float | tuple | np.random.Generator) -> Any:
        self._compile()
        try:
            return self._dispatcher(*arguments)
        except MemoryError:
            raise
        except Exception as error:
            raise ConvergenceError(
                f"Compiled code failed with {error!r}. If the frontier or the tastes are your own, "
                "check them at these values of the parameters."
            ) from error

    def _compile(self) -> None:
        if not self._address:
            compile_together([self])

    def _load_or_compile(self) -> None:
        with _COMPILING:
            if self._address:  # another thread was first
                return
            source = self._function
            renamed = types.FunctionType(
                source.__code__, source.__globals__, closure=source.__closure__
            )
            renamed.__qualname__ = self.symbol  # Numba names its cache files after this.
            dispatcher = numba.njit(no_cfunc_wrapper=not self._for_c, **OPTIONS)(renamed)
            if self._on_disk:
                dispatcher._cache = disk_cache(renamed)
            dispatcher.compile(self.signature)
            dispatcher.disable_compile()
            (result,) = dispatcher.overloads.values()
            names = result.fndesc
            entry = names.llvm_cfunc_wrapper_name if self._for_c else names.llvm_func_name
            address = result.library.get_pointer_to_function(entry)
            llvmlite.binding.add_symbol(self.symbol, address)
            self._dispatcher, self._address = dispatcher, address

    def locator(self) -> Callable[[], int]:
        """A compiled function of no arguments that returns the address.

        The address is found by name when code is loaded, so callers can be cached on disk.
        """
        self._compile()
        symbol = self.symbol

        @intrinsic
        def locate(typing_context: Context) -> tuple[Signature, Callable]:
            def generate(context: BaseContext, builder: IRBuilder, *_: object) -> Value:
                kind = _function_type(context, self.signature)
                function = cgutils.get_or_insert_function(builder.module, kind, symbol)
                return builder.ptrtoint(function, context.get_value_type(numba.intp))

            return numba.intp(), generate

        return locate


def compile_together(kernels: Iterable[Kernel]) -> None:
    """Make these kernels ready, under one progress bar whose time left is a guess."""
    waiting = [kernel for kernel in dict.fromkeys(kernels) if not kernel._address]
    sizes = [code_size(kernel._function) for kernel in waiting if progress.is_shown()]
    label = "Compiling, once for this machine" if sizes else None
    with progress.task(label, sum(sizes) / _CODE_PER_SECOND, by_clock=True):
        for kernel in waiting:
            kernel._load_or_compile()


def _function_type(context: BaseContext, signature: Signature) -> FunctionType:
    return context.call_conv.get_function_type(signature.return_type, signature.args)


def caller(signature: Signature) -> Callable[[int, tuple], Any]:
    """A compiled function ``call(address, (arguments...))`` for kernels of this signature.

    An input array that is not contiguous is copied for the call. An exception in the kernel is
    raised in the caller.
    """

    @intrinsic
    def call(typing_context: Context, address: Type, arguments: Any) -> tuple | None:
        laid_out = [found.copy(layout="C") if _strided(found) else found for found in arguments]
        for found, wanted in zip(laid_out, signature.args, strict=True):
            if typing_context.can_convert(found, wanted) is None:
                return None

        def generate(context: BaseContext, builder: IRBuilder, _: object, operands: tuple) -> Value:
            pointer, packed = operands
            function = builder.inttoptr(pointer, _function_type(context, signature).as_pointer())
            values, passed, copies = cgutils.unpack_tuple(builder, packed), [], []
            for value, found, wanted in zip(values, arguments, signature.args, strict=True):
                if _strided(found):
                    found, source = found.copy(layout="C", readonly=False), found
                    value = context.compile_internal(builder, _copy, found(source), [value])
                    copies.append((found, value))
                passed.append(context.cast(builder, value, found, wanted))
            status, result = context.call_conv.call_function(
                builder, function, signature.return_type, signature.args, passed
            )
            for kind, value in copies:
                context.nrt.decref(builder, kind, value)
            with cgutils.if_unlikely(builder, status.is_error):
                context.call_conv.return_status_propagate(builder, status)
            return result

        return signature.return_type(numba.intp, arguments), generate

    return call


def _strided(kind: Type) -> bool:
    return isinstance(kind, Array) and kind.layout != "C"


def _copy(array: np.ndarray) -> np.ndarray:
    return array.copy()
