"""From coefficients to cells in a few small matrix products, on arrays and on tensors.

With P and Q the dummies of the men's and the women's classes, a lookup's values in one market are
P T Q′, where the small matrix T is linear in the coefficients. A sum of several is one product,

    [P₁ P₂ …] diag(T₁, T₂, …) [Q₁ Q₂ …]′

so the cells are written once. Where that product's rank would be high, as with an absolute gap
between sixty ages, the columns that cause it are written out for every cell, and added.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayesmatch.terms.arrays import Array, Arrays, shape_of, sum_to
from bayesmatch.terms.columns import Columns, Lookup

# Costs, in the time that a product of a matrix and a vector takes for one entry.
_STEP = 2000  # of starting any operation
_MULTIPLY = 0.2  # within a product of two matrices
_ADD = 3  # of adding two arrays, for each cell


@dataclass(frozen=True)
class Product:
    """Values P T Q′ in each market.

    Attributes
    ----------
    steps : tuple of ndarray
        Matrices that take the coefficients to the entries of T, one after the other.
    inner : tuple
        The shape of T, after the markets or 1.
    men, women : ndarray, optional
        P and Q. None is the identity.
    """

    steps: tuple[np.ndarray, ...]
    inner: tuple[int, ...]
    men: np.ndarray | None = None
    women: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the values of one vector of coefficients."""
        sides = zip((self.men, self.women), self.inner[1:], strict=True)
        return (self.inner[0], *(n if side is None else len(side) for side, n in sides))

    def times(self, xp: Arrays, coefficients: Array, markets: int | None = None) -> Array:
        """The values. With `markets`, the coefficients have an axis for those before their last."""
        for step in self.steps:
            coefficients = xp.apply(step, coefficients)
        inner = self.inner if markets is None else (markets, *self.inner[1:])
        values = xp.reshape(coefficients, 1 if markets is None else 2, inner)
        return _along_women(xp, self.women, _along_men(xp, self.men, values))

    def transposed_times(self, xp: Arrays, cells: Array, markets: int | None = None) -> Array:
        """The transpose of `times`."""
        men, women = (None if side is None else side.T for side in (self.men, self.women))
        cells = sum_to(cells, self.shape if markets is None else (markets, *self.shape[1:]))
        values, size = _along_men(xp, men, _along_women(xp, women, cells)), math.prod(self.inner)
        values = xp.reshape(values, 3, (size,) if markets is None else (markets, size))
        for step in reversed(self.steps):
            values = values @ xp.data(step)
        return values


def _along_women(xp: Arrays, matrix: np.ndarray | None, values: Array) -> Array:
    if matrix is None:
        return values
    markets, men, women = shape_of(values)[-3:]
    rows = xp.reshape(values, 3, (markets * men, women))
    return xp.reshape(
        rows @ xp.data(np.ascontiguousarray(matrix.T)), 2, (markets, men, len(matrix))
    )


def _along_men(xp: Arrays, matrix: np.ndarray | None, values: Array) -> Array:
    if matrix is None:
        return values
    markets, men, women = shape_of(values)[-3:]
    if markets > 1:  # the instruction loop multiplies only two matrices at a time
        return _along_women(xp, matrix, values.swapaxes(-1, -2)).swapaxes(-1, -2)
    rows = xp.data(matrix) @ xp.reshape(values, 3, (men, women))
    return xp.reshape(rows, 2, (1, len(matrix), women))


def as_products(columns: Columns, mix: np.ndarray) -> list[Product]:
    """Products whose sum is ``columns @ mix @ coefficients``, grouped so as to be quick."""
    used = np.flatnonzero(mix.any(axis=1))
    lookups, mix = [lookup.compressed() for lookup in columns.select(used).lookups], mix[used]
    lookups.sort(key=lambda lookup: lookup.length)
    cost = partial(_cost, cells=math.prod(_types(lookups)))
    plans = (_grouped(each, cost) for each in (lookups, [*lookups[:-1], *_by_side(lookups[-1])]))
    return [_product(group, mix) for group in min(plans, key=lambda plan: sum(map(cost, plan)))]


def _by_side(lookup: Lookup) -> list[Lookup]:
    """Its columns in the man's class alone, those in the woman's alone, and those in both."""
    values = lookup.values
    his = (values == values[:, :, :1]).all(axis=(0, 1, 2))
    hers = (values == values[:, :1]).all(axis=(0, 1, 2)) & ~his
    kinds = [kind for kind in (his, hers, ~his & ~hers) if kind.any()]
    if len(kinds) == 1:
        return [lookup]
    parts = (replace(lookup, values=values[..., k], columns=lookup.columns[k]) for k in kinds)
    return [part.compressed() for part in parts]


def _grouped(
    lookups: Sequence[Lookup], cost: Callable[[list[Lookup]], float]
) -> list[list[Lookup]]:
    groups: list[list[Lookup]] = []
    for lookup in lookups:
        for group in groups:
            same_markets = len(group[0].values) == len(lookup.values)
            if same_markets and cost([*group, lookup]) <= cost(group) + cost([lookup]):
                group.append(lookup)
                break
        else:
            groups.append([lookup])
    return groups


def _types(group: Sequence[Lookup]) -> tuple[int, int]:
    return max(len(lookup.men) for lookup in group), max(len(lookup.women) for lookup in group)


def _inner(lookup: Lookup) -> tuple[int, int, int]:
    """The shape of its T, and its count of columns. A few of one side are their own P or Q."""
    markets, men, women, count = lookup.values.shape
    if markets == 1 and count < men * women and 1 in (men, women):
        return (count, 1, count) if women == 1 else (1, count, count)
    return men, women, count


def _factors(lookup: Lookup) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its T for each column, P and Q."""
    men, women, count = _inner(lookup)
    if (men, women) == lookup.values.shape[1:3]:
        return lookup.values, np.eye(men)[lookup.men], np.eye(women)[lookup.women]
    core, one = np.eye(count).reshape(1, men, women, count), np.ones((1, 1))
    if len(lookup.women) == 1:
        return core, lookup.matrix[lookup.men], one
    return core, one, lookup.matrix[lookup.women]


def _costs(group: Sequence[Lookup]) -> tuple[float, float]:
    """Of a product that has a row for every cell, and of one that has a row for every class."""
    markets, (X, Y) = len(group[0].values), _types(group)
    men, women, count = map(sum, zip(*map(_inner, group), strict=True))
    spreading = 2 * _STEP + _MULTIPLY * markets * X * women * (men + Y)
    return markets * X * Y * count, markets * men * women * count + spreading


def _cost(group: Sequence[Lookup], cells: int) -> float:
    """Of the cheaper product, and of adding it to the others over one market's `cells`."""
    return min(_costs(group)) + _STEP + _ADD * len(group[0].values) * cells


def _product(group: Sequence[Lookup], mix: np.ndarray) -> Product:
    markets, types = len(group[0].values), _types(group)
    by_cell, by_class = _costs(group)
    sides = []
    if len(group) == 1 and group[0].values.shape[1:3] == types:
        core = group[0].values  # classes are numbered in the order of the types
    elif by_cell <= by_class:
        parts = [lookup.at(*map(np.arange, types)) for lookup in group]
        core = np.concatenate([np.broadcast_to(p, (markets, *types, p.shape[3])) for p in parts], 3)
    else:
        cores, *factors = zip(*map(_factors, group), strict=True)
        ends = np.cumsum([part.shape[1:] for part in cores], axis=0)
        core = np.zeros((markets, *ends[-1]))
        for part, end in zip(cores, ends, strict=True):
            core[:, *map(slice, end - part.shape[1:], end)] = part
        sides = list(map(_side_by_side, factors, types))
    mix = mix[np.concatenate([lookup.columns for lookup in group])]
    matrix = core.reshape(math.prod(core.shape[:3]), len(mix))
    is_folded = len(matrix) * mix.shape[1] <= matrix.size + mix.size + _STEP
    return Product((matrix @ mix,) if is_folded else (mix, matrix), core.shape[:3], *sides)


def _side_by_side(parts: Sequence[np.ndarray], types: int) -> np.ndarray | None:
    """One P or Q from several; None if it is the identity."""
    joined = np.hstack([np.broadcast_to(part, (types, part.shape[1])) for part in parts])
    return None if np.array_equal(joined, np.eye(types)) else joined
