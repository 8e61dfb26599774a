"""Grouped outcomes that were already found, so that asking for them again solves nothing."""

import hashlib
import threading
from collections.abc import Hashable
from weakref import WeakKeyDictionary

import numpy as np
import xarray as xr

from bayesmatch.analysis.solved.protocol import Figures
from bayesmatch.models.table.model import Model

MAX_BYTES = 64e6
_LOCK = threading.Lock()


class Remembered:
    """Copies of the latest figures, each under a key that says how it was found."""

    def __init__(self) -> None:
        self._figures: dict[tuple[Hashable, str], np.ndarray] = {}

    def recall(self, key: Hashable, names: list[str]) -> Figures | None:
        """These figures, or None unless all are known."""
        with _LOCK:
            if any((key, name) not in self._figures for name in names):
                return None
            return {name: self._figures[key, name].copy() for name in names}

    def keep(self, key: Hashable, figures: Figures) -> None:
        """Add figures, unless they are large, and forget the oldest to make room."""
        if sum(values.nbytes for values in figures.values()) > MAX_BYTES:
            return
        with _LOCK:
            self._figures |= {(key, name): values.copy() for name, values in figures.items()}
            while sum(values.nbytes for values in self._figures.values()) > MAX_BYTES:
                del self._figures[next(iter(self._figures))]


_BASELINES: WeakKeyDictionary[Model, Remembered] = WeakKeyDictionary()


def baselines_of(model: Model) -> Remembered:
    """What is known of a model's own markets, which every scenario compares itself with."""
    return _BASELINES.setdefault(model, Remembered())


def digest(draws: xr.Dataset) -> bytes:
    """A hash of the draws. A fit's posterior can be edited, so the fit itself is no safe key."""
    found = hashlib.sha256()
    for name, array in draws.items():
        found.update(repr((name, array.dims, array.shape, array.dtype)).encode())
        for chain in np.atleast_2d(array.to_numpy()):
            found.update(np.ascontiguousarray(chain).data)
    return found.digest()
