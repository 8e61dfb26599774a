"""The ends of an interval for each of many entries, without holding all of their draws."""

import numpy as np

from bayesmatch.native.cores import on_cores

_ENTRIES_AT_A_TIME = 2_048
_ROOM = 3  # times the draws that must be kept


class Tails:
    """The lowest and the highest of `count` draws, which arrive a few at a time.

    None may be negative. They are kept in single precision, which is exact for whole numbers
    up to 16 million.
    """

    def __init__(self, count: int, shape: tuple[int, ...], levels: tuple[float, float]) -> None:
        low, high = np.quantile(np.arange(count), levels, method="inverted_cdf")
        self._lowest, self._highest, self._shape = int(low) + 1, count - int(high), shape
        rows = min(_ROOM * (self._lowest + self._highest), count)
        self._kept, self._filled = np.empty((rows, int(np.prod(shape))), np.float32), 0

    def add(self, draws: np.ndarray) -> None:
        """Take in these draws, which lie along the first axis."""
        for draw in draws:
            if self._filled == len(self._kept):
                self._drop_the_middle()
            self._kept[self._filled] = draw.ravel()
            self._filled += 1

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The two quantiles of each entry, by NumPy's method ``inverted_cdf``."""
        self._sort()
        low, high = self._kept[[self._lowest - 1, self._filled - self._highest]].astype(float)
        return low.reshape(self._shape), high.reshape(self._shape)

    def _drop_the_middle(self) -> None:
        self._sort()
        self._filled = self._lowest + self._highest
        self._kept[self._lowest : self._filled] = self._kept[-self._highest :]

    def _sort(self) -> None:
        starts = range(0, self._kept.shape[1], _ENTRIES_AT_A_TIME)
        bits = self._kept[: self._filled].view(np.int32)  # which sort faster, in the same order
        blocks = [bits[:, start : start + _ENTRIES_AT_A_TIME] for start in starts]
        list(on_cores(lambda block: block.sort(axis=0), blocks, "Sorting the draws"))
