"""The free entries of an affinity matrix: all of them, or one triangle of a symmetric one."""

import numpy as np

from bayesmatch.data.couples import Couples
from bayesmatch.terms.arrays import Array, Arrays


class FreeEntries:
    """Their places and names.

    Attributes
    ----------
    places : list of pairs
        The row and the column of each, row by row.
    names : list of lists of str
        The ways to write each, as in ``"man_age, woman_age"``. The first is the one shown.
    copies : ndarray, shape (cells, entries)
        Ones for the cells of the flattened matrix that each entry fills.
    """

    def __init__(self, couples: Couples) -> None:
        rows, columns = couples.men.names, couples.women.names
        self.shape, self.symmetric = (len(rows), len(columns)), couples.same_sex
        self.places = [(i, j) for i, j in np.ndindex(self.shape) if i <= j or not self.symmetric]
        self.size = len(self.places)
        self.names: list[list[str]] = []
        self.copies = np.zeros((len(rows) * len(columns), self.size))
        for entry, (i, j) in enumerate(self.places):
            cells = [(i, j), (j, i)] if self.symmetric else [(i, j)]
            pairs = [(rows[k], columns[m]) for k, m in cells]
            if self.symmetric:
                pairs += [pair[::-1] for pair in pairs]
            self.names.append(list(dict.fromkeys(map(", ".join, pairs))))
            self.copies[[k * len(columns) + m for k, m in cells], entry] = 1.0

    def of(self, matrix: np.ndarray) -> np.ndarray:
        """The free entries of a matrix, or of each of several."""
        return np.stack([matrix[..., i, j] for i, j in self.places], axis=-1)

    def matrix(self, xp: Arrays, values: Array) -> Array:
        """The matrix that has these free entries, which lie along the last axis."""
        return xp.reshape(
            xp.apply(self.copies, values) if self.symmetric else values, 1, self.shape
        )

    def count(self, rank: int | None) -> int:
        """The number of parameters, if the matrix is held to this rank."""
        if rank is None:
            return self.size
        p, q = self.shape
        return rank * p - rank * (rank - 1) // 2 if self.symmetric else rank * (p + q - rank)
