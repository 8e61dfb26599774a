"""Share work among the processor's cores. The kernels and NumPy release the GIL."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import TypeVar

import numpy as np

from bayesmatch import progress
from bayesmatch.native.threads import one_blas_thread

ItemT = TypeVar("ItemT")
ResultT = TypeVar("ResultT")

_LIMIT: ContextVar[int | None] = ContextVar("cores", default=None)
_AHEAD = 2  # results for each core that may wait to be taken
_LARGE_BLOCK = 4_000_000  # floats


@contextmanager
def using_cores(cores: int | None) -> Iterator[None]:
    """Keep `on_cores` to this many inside the block. None changes nothing."""
    token = _LIMIT.set(cores or _LIMIT.get())
    try:
        yield
    finally:
        _LIMIT.reset(token)


def count_cores() -> int:
    """The limit in force, or else the cores that this process may use."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return _LIMIT.get() or allowed or 1


def on_cores(
    function: Callable[[ItemT], ResultT], items: Sequence[ItemT], label: str | None = None
) -> Iterator[ResultT]:
    """The function of each item, in order, with a progress bar if there is a label.

    Results must not depend on the number of cores. So cut the work without regard to it, and give
    each item a random generator of its own.
    """
    cores = min(count_cores(), len(items))
    np.empty(_LARGE_BLOCK)  # after which glibc reuses smaller ones, without fresh page faults
    with one_blas_thread(), progress.task(label, len(items)) as advance:
        results = _in_threads(function, items, cores) if cores > 1 else map(function, items)
        for result in results:
            advance(1)
            yield result


def _in_threads(
    function: Callable[[ItemT], ResultT], items: Sequence[ItemT], cores: int
) -> Iterator[ResultT]:
    def alone(item: ItemT) -> ResultT:
        with using_cores(1):
            return function(item)

    waiting: deque[Future[ResultT]] = deque()
    pool = ThreadPoolExecutor(cores)
    try:
        for item in items:
            # The context carries NumPy's error state, and whether bars are wanted.
            waiting.append(pool.submit(copy_context().run, alone, item))
            if len(waiting) > _AHEAD * cores:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
