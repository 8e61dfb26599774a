"""A finished tape, which Python can call and nutpie can reach by address."""

import ctypes
import threading
from collections.abc import Sequence

import numpy as np

from bayesmatch.fitting.tape import loop

_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *[ctypes.c_void_p] * 4)


class Program:
    """A log density and its gradient in a vector of length `size`.

    Attributes
    ----------
    address : int
        What `loop.run` takes as its program. It is valid for as long as this object lives, and
        any number of threads may use it.
    """

    def __init__(
        self,
        size: int,
        instructions: Sequence[loop.Instruction],
        constants: np.ndarray,
        tables: np.ndarray,
        work_size: int,
        value_at: int,
        gradient_at: int,
    ) -> None:
        self.size = size
        self.instructions = np.array(instructions, loop.INSTRUCTION)
        self._constants, self._tables = constants, tables
        header = loop.Header(
            instructions=self.instructions.ctypes.data,
            instructions_size=self.instructions.size,
            constants=constants.ctypes.data,
            constants_size=constants.size,
            tables=tables.ctypes.data,
            tables_size=tables.size,
            work_size=work_size,
            value=value_at,
            gradient=gradient_at,
        )
        self._header = np.array([header], loop.HEADER)
        self.address = self._header.ctypes.data
        self._run, self._buffers = _CALLBACK(loop.run.address), _Buffers(size, self.address)

    @property
    def gradient(self) -> np.ndarray:
        """That of this thread's last call, even if it was not finite."""
        return self._buffers.gradient

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density and its gradient; minus infinity and zeros if either is not finite."""
        own = self._buffers
        own.point[:] = point
        if self._run(*own.arguments) != loop.SUCCESS:
            return -np.inf, np.zeros(self.size)
        return float(own.value), own.gradient.copy()


class _Buffers(threading.local):
    """Each thread's own arrays, and the arguments of `loop.run` that point to them."""

    def __init__(self, size: int, program: int) -> None:
        self.point, self.gradient, self.value = np.empty(size), np.empty(size), np.empty(())
        addresses = (array.ctypes.data for array in (self.point, self.gradient, self.value))
        self.arguments = (size, *addresses, program)
