"""Progress bars, which appear once a task has lasted a moment, and only where someone watches."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

Advance = Callable[[float], object]

_DELAY, _TICK = 1.5, 0.5  # seconds
_LAYOUT = "{desc} {percentage:3.0f}%|{bar:24}| {elapsed} gone, {remaining} left"
_WANTED = ContextVar("progressbar", default=True)


@contextmanager
def showing(progressbar: bool) -> Iterator[None]:
    """Turn off the bars of every task inside the block, unless `progressbar`."""
    token = _WANTED.set(bool(progressbar) and _WANTED.get())
    try:
        yield
    finally:
        _WANTED.reset(token)


def is_shown() -> bool:
    """Whether bars are wanted, and would reach a terminal or a notebook."""
    stream = sys.stderr
    in_notebook = type(stream).__module__.startswith("ipykernel")
    return _WANTED.get() and (in_notebook or (hasattr(stream, "isatty") and stream.isatty()))


@contextmanager
def task(label: str | None, total: float, by_clock: bool = False) -> Iterator[Advance]:
    """A bar for `total` units of work, or none without a label. It gives a function to report them.

    The total may be a guess. If the work goes beyond it, it grows by half. Work that cannot report
    is measured `by_clock`, in seconds.
    """
    if label is None or not is_shown():
        yield lambda done: None
        return
    options = {"bar_format": _LAYOUT, "delay": _DELAY, "miniters": 0, "smoothing": 0}
    bar = tqdm(desc=label, total=total, file=sys.stderr, leave=False, **options)
    finished, lock = threading.Event(), threading.Lock()

    def advance(done: float) -> None:
        with lock:
            if bar.n + done > bar.total:
                bar.total = 1.5 * (bar.n + done)
            bar.update(done)

    def keep_time() -> None:  # through a long step
        while not finished.wait(_TICK):
            advance(bar.format_dict["elapsed"] - bar.n if by_clock else 0)

    clock = threading.Thread(target=keep_time, daemon=True)
    clock.start()
    try:
        yield advance
    finally:
        finished.set()
        clock.join()
        bar.close()
