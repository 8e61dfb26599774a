"""Columns over a table's cells, held as a few small arrays and the index of each type in them.

A term in the partners' education has one value for each pair of educations, however many ages and
races there are. So the matrix B, of cells by columns, is a sum of lookups,

    B[m, x, y, k] = Σ values[m, men[x], women[y], k]

and is never formed. A small table has one lookup, which is the matrix itself.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from bayesmatch.terms.arrays import sum_to
from bayesmatch.terms.limits import check_entries

_SMALL = 50_000


def is_small(cells: int, count: int) -> bool:
    """Whether a matrix of this many columns is quicker to use whole than in parts."""
    return cells * count <= _SMALL


@dataclass(frozen=True)
class Lookup:
    """Some columns' values for each market, class of man and class of woman.

    Attributes
    ----------
    values : ndarray, shape (markets or 1, men's classes, women's classes, len(columns))
    columns : ndarray
        Their positions among all the columns, in increasing order.
    men, women : ndarray
        The class of each type, or one zero if there is only one class.
    """

    values: np.ndarray
    columns: np.ndarray
    men: np.ndarray
    women: np.ndarray

    @classmethod
    def whole(cls, values: np.ndarray, columns: np.ndarray | None = None) -> Self:
        """With a class for each type."""
        _, X, Y, count = values.shape
        return cls(
            values, np.arange(count) if columns is None else columns, *map(np.arange, (X, Y))
        )

    @property
    def length(self) -> int:
        """The number of rows of `matrix`."""
        return math.prod(self.values.shape[:3])

    @property
    def matrix(self) -> np.ndarray:
        """The values, with a row for each market and pair of classes."""
        return self.values.reshape(self.length, len(self.columns))

    @property
    def rows(self) -> np.ndarray:
        """Each cell's row of `matrix`, with length one along the axes that do not matter."""
        markets, men, women, _ = self.values.shape
        return (np.arange(markets)[:, None, None] * men + self.men[:, None]) * women + self.women

    def totals(self, cells: np.ndarray) -> np.ndarray:
        """The sum of these values over the cells of each row."""
        rows = self.rows
        return np.bincount(rows.ravel(), sum_to(cells, rows.shape).ravel(), self.length)

    def at(self, men: np.ndarray, women: np.ndarray) -> np.ndarray:
        """The values for these types. An axis with one class keeps its length of one."""
        values = self.values[:, self.men[men]] if len(self.men) > 1 else self.values
        return values[:, :, self.women[women]] if len(self.women) > 1 else values

    def compressed(self) -> "Lookup":
        """With as few classes as its values need."""
        values = self.values if (self.values != self.values[:1]).any() else self.values[:1]
        classes = []
        for axis, of_type in ((1, self.men), (2, self.women)):
            seen: dict[bytes, int] = {}
            keys = [seen.setdefault(p.tobytes(), len(seen)) for p in np.moveaxis(values, axis, 0)]
            of_class, first = classify([np.array(keys)])
            if len(first) < values.shape[axis]:
                values = values.take(first, axis)
            classes.append(of_class[of_type] if len(first) > 1 else of_class)
        return Lookup(values, self.columns, *classes)


def classify(keys: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Classes of the types that agree in all these whole numbers, and the first type of each.

    They are numbered as they first appear. A single class is given as one zero.
    """
    classes = np.zeros(1, int)
    for key in keys:
        classes = pd.factorize(classes * (key.max() + 2) + key)[0]
    first = np.unique(classes, return_index=True)[1]
    return classes if len(first) > 1 else classes[:1], first


class Columns:
    """`count` columns over cells of this `shape`, as the sum of some lookups."""

    def __init__(self, shape: tuple[int, ...], count: int, lookups: Iterable[Lookup]) -> None:
        self.shape, self.count = shape, count
        self.lookups = [lookup for lookup in lookups if lookup.columns.size]

    @classmethod
    def whole(cls, values: np.ndarray) -> Self:
        """From an array over (market, man, woman, column)."""
        return cls(values.shape[:3], values.shape[3], [Lookup.whole(values)])

    @property
    def cells(self) -> int:
        """The number of rows."""
        return math.prod(self.shape)

    def toarray(self) -> np.ndarray:
        """The whole matrix, over (market, man, woman, column)."""
        values = np.zeros((*self.shape, self.count))
        for lookup in self.lookups:
            values[..., lookup.columns] += lookup.matrix[lookup.rows]
        return values

    def plus(self, *lookups: Lookup) -> "Columns":
        """With these added. A lookup joins one with finer classes, if that takes little room."""
        waiting = sorted([*self.lookups, *lookups], key=lambda lookup: -lookup.length)
        groups: list[list[Lookup]] = []
        if is_small(self.cells, self.count):
            groups, waiting = [waiting] if waiting else [], []
        for lookup in waiting:
            hosts = [group for group in groups if _fits_in(lookup, group[0], self.cells)]
            if hosts:
                hosts[-1].append(lookup)
            else:
                groups.append([lookup])
        return Columns(self.shape, self.count, map(_joined, groups))

    def minus(self, constants: np.ndarray) -> "Columns":
        """Each column less a number."""
        left, lookups = constants.copy(), []
        for lookup in self.lookups:
            lookups.append(replace(lookup, values=lookup.values - left[lookup.columns]))
            left[lookup.columns] = 0.0
        return Columns(self.shape, self.count, lookups)

    def select(self, columns: Sequence[int] | np.ndarray) -> "Columns":
        """These columns, in this order."""
        positions = np.full(self.count, -1)
        positions[np.asarray(columns, int)] = np.arange(len(columns))
        return self.moved(positions, len(columns))

    def moved(self, positions: np.ndarray, count: int) -> "Columns":
        """Each column at a new position among `count`. A negative one leaves it out."""
        lookups = []
        for lookup in self.lookups:
            new = positions[lookup.columns]
            order = np.argsort(new)[np.sum(new < 0) :]
            is_whole = np.array_equal(order, np.arange(len(new)))
            values = lookup.values if is_whole else lookup.values.take(order, axis=-1)
            lookups.append(replace(lookup, values=values, columns=new[order]))
        return Columns(self.shape, count, lookups)

    def in_markets(self, markets: Sequence[int]) -> "Columns":
        """The rows of these markets alone."""
        lookups = [
            replace(lookup, values=lookup.values[markets]) if len(lookup.values) > 1 else lookup
            for lookup in self.lookups
        ]
        return Columns((len(markets), *self.shape[1:]), self.count, lookups)

    def for_each_market(self, own: int, markets: int) -> "Columns":
        """The first `own` columns once for each market, and zero in the others; then the rest."""
        shape, count = (markets, *self.shape[1:]), self.count + (markets - 1) * own
        shared = np.arange(self.count) + (markets - 1) * own
        lookups = self.moved(np.where(np.arange(self.count) < own, -1, shared), count).lookups
        for lookup in self.select(range(own)).in_markets([0]).lookups:
            lookup = lookup.compressed()
            check_entries(
                markets**2 * lookup.values.size,
                f"The columns of by_market(), set apart for each of {markets:,} markets,",
                "Put fewer terms in by_market().",
            )
            values = np.einsum("mn,xyk->mxynk", np.eye(markets), lookup.values[0])
            columns = (own * np.arange(markets)[:, None] + lookup.columns).ravel()
            lookups.append(
                replace(lookup, values=values.reshape(*values.shape[:3], -1), columns=columns)
            )
        return Columns(shape, count, lookups)

    def double_centred(self) -> "Columns":
        """Less the mean for each type of man, and then that for each type of woman."""
        lookups = []
        for lookup in self.lookups:
            values = lookup.values
            for axis, classes in ((1, lookup.men), (2, lookup.women)):
                values = values - np.average(values, axis, np.bincount(classes), keepdims=True)
            lookups.append(replace(lookup, values=values))
        return Columns(self.shape, self.count, lookups)

    def times(self, matrix: np.ndarray) -> np.ndarray:
        """B @ matrix, over the cells. It may be a vector."""
        values = np.zeros((*self.shape, *matrix.shape[1:]))
        for lookup in self.lookups:
            values += (lookup.matrix @ matrix[lookup.columns])[lookup.rows]
        return values

    def transposed_times(self, cells: np.ndarray) -> np.ndarray:
        """B′ @ cells."""
        result = np.zeros(self.count)
        for lookup in self.lookups:
            result[lookup.columns] += lookup.totals(cells) @ lookup.matrix
        return result

    def mean(self, weights: np.ndarray) -> np.ndarray:
        """Each column's weighted mean."""
        return self.transposed_times(weights) / weights.sum()

    def squares(self, weights: np.ndarray) -> np.ndarray:
        """Each column's weighted sum of squares, before its parts in several lookups can cancel."""
        result = np.zeros(self.count)
        for lookup in self.lookups:
            matrix = lookup.matrix
            result[lookup.columns] += np.einsum(
                "r,rk,rk->k", lookup.totals(weights), matrix, matrix
            )
        return result

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """B′ diag(weights) B, for weights that are not negative."""
        result = np.zeros((self.count, self.count))
        for lookup in self.lookups:
            rows = np.sqrt(lookup.totals(weights))[:, None] * lookup.matrix
            result[self._block(lookup, lookup)] += rows.T @ rows
        for one, other in combinations(self.lookups, 2):
            cross = _cross(one, other, weights)
            result[self._block(one, other)] += cross
            result[self._block(other, one)] += cross.T
        return result

    def cross(self, other: "Columns", weights: np.ndarray) -> np.ndarray:
        """B′ diag(weights) C, for other columns C."""
        result = np.zeros((self.count, other.count))
        for mine, theirs in product(self.lookups, other.lookups):
            result[np.ix_(mine.columns, theirs.columns)] += _cross(mine, theirs, weights)
        return result

    def margins(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each column's weighted totals by type of man, and of woman: (markets, types, columns)."""
        markets, X, Y = weights.shape
        his, hers = np.zeros((markets, X, self.count)), np.zeros((markets, Y, self.count))
        for totals, shape in ((his, (markets, X, 1)), (hers, (markets, 1, Y))):
            types = Lookup.whole(np.empty((*shape, 0)))
            for lookup in self.lookups:
                found = _shared_weights(types, lookup, weights) @ lookup.matrix
                totals[..., self._places(lookup)] += found.reshape(*totals.shape[:2], -1)
        return his, hers

    def quadratic(self, form: np.ndarray) -> np.ndarray:
        """b′ A b for each cell's row b, and a symmetric matrix A."""
        values = np.zeros(self.shape)
        for lookup in self.lookups:
            left = lookup.matrix @ form[self._block(lookup, lookup)]
            values += np.einsum("rk,rk->r", left, lookup.matrix)[lookup.rows]
        for pair in combinations(self.lookups, 2):
            narrow, wide = sorted(pair, key=lambda lookup: len(lookup.columns))
            left = wide.matrix @ (2 * form[self._block(wide, narrow)])
            values += _row_products(wide, left, narrow)
        return values

    def _places(self, lookup: Lookup) -> slice | np.ndarray:
        return slice(None) if len(lookup.columns) == self.count else lookup.columns

    def _block(self, one: Lookup, other: Lookup) -> tuple:
        if self.count in (len(one.columns), len(other.columns)):
            return self._places(one), self._places(other)
        return np.ix_(one.columns, other.columns)


def _fits_in(lookup: Lookup, host: Lookup, room: int) -> bool:
    added = np.setdiff1d(lookup.columns, host.columns, assume_unique=True).size * host.length
    if len(lookup.values) > len(host.values) or added > lookup.values.size + room:
        return False
    men, women = _joint_classes([lookup, host])
    return (len(men[1]), len(women[1])) == host.values.shape[1:3]


def _joint_classes(lookups: Sequence[Lookup]) -> list[tuple[np.ndarray, np.ndarray]]:
    """`classify` for men and for women, by the classes of all these lookups."""
    return [classify(each.men for each in lookups), classify(each.women for each in lookups)]


def _joined(lookups: Sequence[Lookup]) -> Lookup:
    if len(lookups) == 1:
        return lookups[0]
    (men, first_men), (women, first_women) = _joint_classes(lookups)
    columns = np.unique(np.concatenate([lookup.columns for lookup in lookups]))
    markets = max(len(lookup.values) for lookup in lookups)
    values = np.zeros((markets, len(first_men), len(first_women), len(columns)))
    for lookup in lookups:
        is_all = len(lookup.columns) == len(columns)
        places = slice(None) if is_all else np.searchsorted(columns, lookup.columns)
        values[..., places] += lookup.at(first_men, first_women)
    return Lookup(values, columns, men, women)


def _are_few(one: Lookup, other: Lookup, cells: int) -> bool:
    """Whether an array over every pair of their rows is about as small as the table."""
    return one.length * other.length <= 4 * cells


def _shared_weights(
    one: Lookup, other: Lookup, weights: np.ndarray
) -> np.ndarray | sparse.coo_array:
    """The total weight of the cells in each row of one lookup and each row of the other."""
    mine, theirs = np.broadcast_arrays(one.rows, other.rows)
    flat, shape = sum_to(weights, mine.shape).ravel(), (one.length, other.length)
    if _are_few(one, other, flat.size):
        pairs = (mine * other.length + theirs).ravel()
        return np.bincount(pairs, flat, math.prod(shape)).reshape(shape)
    return sparse.coo_array((flat, (mine.ravel(), theirs.ravel())), shape)


def _cross(one: Lookup, other: Lookup, weights: np.ndarray) -> np.ndarray:
    if len(one.columns) < len(other.columns):
        return _cross(other, one, weights).T
    return one.matrix.T @ (_shared_weights(one, other, weights) @ other.matrix)


def _row_products(one: Lookup, matrix: np.ndarray, other: Lookup) -> np.ndarray:
    """In each cell, its row of `matrix`, by one lookup's classes, times its row of the other."""
    mine, theirs = one.rows, other.rows
    cells = np.broadcast(mine, theirs).size
    if _are_few(one, other, cells):
        return (matrix @ other.matrix.T)[mine, theirs]
    markets = len(one.values)
    if markets == len(other.values) and _are_few(one, other, markets * cells):
        left, right = (
            rows.reshape(markets, -1, matrix.shape[1]) for rows in (matrix, other.matrix)
        )
        within = left @ right.swapaxes(1, 2)
        return within.reshape(one.length, -1)[mine, theirs[:1]]
    products = np.zeros(np.broadcast_shapes(mine.shape, theirs.shape))
    for left, right in zip(matrix.T, other.matrix.T, strict=True):
        products += left[mine] * right[theirs]
    return products
