"""The triangular factor of columns that are never formed, as accurate as that of a QR.

The Cholesky factor of B′ W B loses twice as many digits as the columns' conditioning costs. So a
column that the earlier ones nearly explain, as they do a product of birth years, is replaced by its
residual, computed cell by cell, and the factor is taken again. Most formulas have no such column.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from bayesmatch.terms.columns import Columns, Lookup

_WEAK = 1e3  # how much larger than a column's residual the terms that cancel in it may be
_ROUNDS = 4  # each gains about seven digits
_ROOM = 60_000_000  # entries of residuals
ROUNDING = 1e-11
"""A residual that is this small beside its column is zero."""


@dataclass(frozen=True)
class Conditioned:
    """Well-conditioned columns C, with B = C @ change for the given ones B.

    Attributes
    ----------
    parts : list of Columns
        C, cut into sets of rows as B was.
    change : ndarray, optional
        Upper triangular. None if C is B.
    upper, whitening : ndarray
        The R with a positive diagonal for which R′ R = C′ W C, and its inverse.
    rounding : float
        Coarser than `ROUNDING` if there was no room for every residual.
    """

    parts: list[Columns]
    change: np.ndarray | None
    upper: np.ndarray
    whitening: np.ndarray
    rounding: float

    @property
    def factor(self) -> np.ndarray:
        """The R for which R′ R = B′ W B."""
        return after(self.upper, self.change)


def after(matrix: np.ndarray, change: np.ndarray | None) -> np.ndarray:
    """The product, where None is the identity."""
    return matrix if change is None else matrix @ change


def condition(parts: Sequence[Columns], weights: Sequence[np.ndarray]) -> Conditioned:
    """For columns whose rows come in these parts, each with a weight for every cell."""
    parts, change = list(parts), None
    count, room = parts[0].count, _ROOM // sum(part.cells for part in parts)
    written = np.zeros(count, bool)
    for rounds_left in range(_ROUNDS, -1, -1):
        upper, whitening, is_weak = _cholesky(parts, weights)
        fits = written | (np.cumsum(is_weak & ~written) <= room - written.sum())
        weak = np.flatnonzero(is_weak & fits)
        if not (weak.size and rounds_left):
            break
        written[weak] = True
        parts = [_replaced(part, weak, part.times(whitening[:, weak])) for part in parts]
        step = np.eye(count)
        step[:, weak] = whitening[:, weak]
        change = linalg.solve_triangular(step, np.eye(count) if change is None else change)
    return Conditioned(parts, change, upper, whitening, 1e-5 if any(is_weak & ~fits) else ROUNDING)


def condition_compactly(columns: Columns, weights: np.ndarray) -> tuple[Columns, np.ndarray | None]:
    """C and the change of `condition`. What it can do within one lookup needs no more classes."""
    holders = np.bincount(np.concatenate([lookup.columns for lookup in columns.lookups]))
    lookups, within = [], None
    for lookup in columns.lookups:
        if holders[lookup.columns].max() == 1:
            alone = Columns.whole(lookup.values)
            found = condition([alone], [lookup.totals(weights).reshape(alone.shape)])
            if found.change is not None:
                within = np.eye(columns.count) if within is None else within
                within[np.ix_(lookup.columns, lookup.columns)] = found.change
                lookup = replace(lookup, values=found.parts[0].toarray())
        lookups.append(lookup)
    found = condition([Columns(columns.shape, columns.count, lookups)], [weights])
    return found.parts[0], within if found.change is None else after(found.change, within)


def _cholesky(
    parts: Sequence[Columns], weights: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """R, its inverse, and which columns are weak. A column of zeros has zeros in R."""
    gram, squares = parts[0].gram(weights[0]), parts[0].squares(weights[0])
    for part, weight in zip(parts[1:], weights[1:], strict=True):
        gram += part.gram(weight)
        squares += part.squares(weight)
    sizes = np.sqrt(squares)
    units = np.where(sizes > 0, sizes, 1.0)
    gram /= units
    gram /= units[:, None]
    diagonal = np.where(sizes > 0, np.diag(gram), 1.0)
    for shift in 10.0 ** np.arange(-15, 0):  # the least that outweighs the rounding
        np.fill_diagonal(gram, diagonal + shift)
        lower, failed = linalg.lapack.dpotrf(gram.T, lower=True)
        if not failed:
            break
    whitening = linalg.lapack.dtrtri(lower, lower=True)[0].T
    is_weak = np.einsum("jk,jk->k", whitening, whitening) > _WEAK**2
    whitening /= units[:, None]
    lower *= sizes[:, None]
    return lower.T, whitening, is_weak


def _replaced(columns: Columns, places: np.ndarray, values: np.ndarray) -> Columns:
    positions = np.arange(columns.count)
    positions[places] = -1
    return columns.moved(positions, columns.count).plus(Lookup.whole(values, places))
