"""Surfaces: the terms of a formula, such as ``cells()``, whose values are shrunk towards zero.

Each is a function from the term's arguments to a `Surface`, listed in `SURFACES`. That is all a
new kind needs: `hierarchical.ShrunkTerm` gives it a standard deviation with a prior, its variables
in the posterior, and the wrappers ``by_market()``, ``pooled()`` and ``random_walk()``.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.interpolate import BSpline

from bayesmatch.errors import SpecificationError
from bayesmatch.terms.columns import Columns, Lookup
from bayesmatch.terms.factors import combinations
from bayesmatch.terms.grid import LEVELS, Grid
from bayesmatch.terms.limits import check_entries
from bayesmatch.terms.products import Product, as_products


@dataclass(frozen=True)
class Surface:
    """Values over one market's cells: ``columns @ coefficients``, with coefficients ``root @ u``.

    The unknowns u are independent Normal(0, sd). Scale `root` so that the values have a mean
    variance of sd², as the default prior assumes, and leave their level to the intercept.

    Attributes
    ----------
    dims : set of str
        Which of "man" and "woman" the values vary along.
    columns, root : ndarray, optional
        `columns` has a row for each row of ``grid.frame(dims)``, or is a list of products whose
        sum is that matrix. With neither, every cell is an unknown of its own.
    axis, labels
        What a coefficient is, such as "spline", and the label of each.
    correlated : bool
        Whether the data inform combinations of the unknowns, rather than each on its own. This
        affects only the sampler's speed.
    """

    dims: set[str]
    columns: np.ndarray | list[Product] | None = None
    root: np.ndarray | None = None
    axis: str = ""
    labels: Sequence[object] = ()
    correlated: bool = False

    def __post_init__(self) -> None:
        if (self.columns is None) != (self.root is None):
            raise ValueError("A Surface has both columns and a root, or neither.")


def cells(text: str, arguments: list[str], options: dict[str, str], grid: Grid) -> Surface:
    """A value for each cell, or for each combination of some attributes, as in ``cells(man_age)``.

    In a formula that describes one side, the cells are its types.
    """
    if options:
        raise SpecificationError(f"Write cells(), or cells() of some attributes, not {text!r}.")
    if not arguments:
        return Surface(set(LEVELS[grid.level]) - {"market"})
    dims, rows = grid.rows(arguments)
    groups = combinations([pd.Series(row) for row in rows]).cat
    count = len(groups.categories)
    if count < 2:
        raise SpecificationError(f"{text} has one value for all types. Remove it.")
    lookup = Lookup.whole(groups.codes.to_numpy().reshape(*grid.shape(dims), 1)).compressed()
    check_entries(lookup.length * count, f"The {count:,} columns of {text}", "Use cells().")
    dummies = Lookup(
        np.eye(count)[lookup.values[..., 0]], np.arange(count), lookup.men, lookup.women
    )
    columns = as_products(Columns(grid.shape(dims), count, [dummies]), np.eye(count))
    contrasts = linalg.helmert(count).T
    return Surface(dims, columns, contrasts, "level", list(groups.categories), correlated=True)


def smooth(text: str, attributes: list[str], options: dict[str, str], grid: Grid) -> Surface:
    """Cubic B-splines with a penalty on second differences (Eilers and Marx 1996).

    The penalty leaves planes free. They get a prior that is wide for the term's sd, and the
    constant is left to the formula's intercept.
    """
    size = int(options["k"]) if options.get("k", "").isdecimal() else 10
    understood = all(name == "k" and value.isdecimal() for name, value in options.items())
    usage = (
        "Write smooth(man_age, woman_age, k=10): one or two ordered attributes, and k of 4 to 40"
    )
    if not understood or not 1 <= len(attributes) <= 2 or not 4 <= size <= 40:
        raise SpecificationError(f"{text} is not understood. {usage}.")
    dims, rows = grid.rows(attributes)
    positions = []
    for attribute, values in zip(attributes, rows, strict=True):
        if attribute in grid.all_columns and hasattr(column := grid.frame(dims)[attribute], "cat"):
            values = values if values.dtype.kind in "iuf" else column.cat.codes.to_numpy(float)
        numeric = values.dtype.kind in "iuf" and np.isfinite(values).all()
        if "market" in dims or not numeric or len(np.unique(values)) < 3:
            raise SpecificationError(
                f"{attribute} in {text} must be a number, or a category with an order, that takes "
                f"three or more values across types. {usage}."
            )
        position = (values - values.min()) / np.ptp(values) * (size - 3)
        positions.append(position.reshape(grid.shape(dims)))
    columns, means, products = _splines(text, positions, size)
    differences = np.diff(np.eye(size), n=2, axis=0)
    penalty = differences.T @ differences
    if len(attributes) == 2:
        penalty = np.kron(penalty, np.eye(size)) + np.kron(np.eye(size), penalty)
    roughness, directions = np.linalg.eigh(penalty)
    roughness = np.maximum(roughness, roughness[2 ** len(attributes)] / 4)
    covariance = directions / roughness @ directions.T
    centring = np.eye(len(penalty)) - means  # B-splines sum to one
    variances, directions = np.linalg.eigh(centring @ covariance @ centring.T)
    root = directions[:, 1:] * np.sqrt(variances[1:])
    root = root / np.sqrt(np.sum(root * (products @ root)))
    return Surface(dims, columns, root, "spline", range(len(root)), correlated=True)


def _splines(
    text: str, positions: list[np.ndarray], size: int
) -> tuple[list[Product], np.ndarray, np.ndarray]:
    """The columns B of a spline, their means, and the mean of B′ B over the cells.

    `positions` are over (1, man, woman). A spline in one attribute of each partner is held as the
    two sides' own splines.
    """

    def splines(position: np.ndarray) -> np.ndarray:
        return BSpline.design_matrix(position.ravel(), np.arange(-3.0, size + 1), 3).toarray()

    count, shape = size ** len(positions), positions[0].shape
    lookups = [Lookup.whole(position[..., None]).compressed() for position in positions]
    sides = [(len(lookup.men) > 1, len(lookup.women) > 1) for lookup in lookups]
    if sorted(sides) == [(False, True), (True, False)]:
        first, second = (splines(lookup.matrix[lookup.rows]) for lookup in lookups)
        means = np.kron(first.mean(axis=0), second.mean(axis=0))
        products = np.kron(first.T @ first / len(first), second.T @ second / len(second))
        if sides[0] == (True, False):
            return [Product((), (1, size, size), first, second)], means, products
        swap = np.eye(count)[np.arange(count).reshape(size, size).T.ravel()]
        return [Product((swap,), (1, size, size), second, first)], means, products
    lookup = Lookup.whole(np.stack(positions, axis=-1)).compressed()
    check_entries(
        lookup.length * count,
        f"The {count:,} columns of {text}",
        "Use a smaller k, round its attributes, or give it one attribute of each partner.",
    )
    values = reduce(
        lambda a, b: (a[:, :, None] * b[:, None, :]).reshape(len(a), -1),
        map(splines, lookup.matrix.T),
    ).reshape(*lookup.values.shape[:3], count)
    columns = Columns(shape, count, [Lookup(values, np.arange(count), lookup.men, lookup.women)])
    shares = np.full(shape, 1 / columns.cells)
    return as_products(columns, np.eye(count)), columns.mean(shares), columns.gram(shares)


SURFACES: dict[str, Callable[[str, list[str], dict[str, str], Grid], Surface]] = {
    "cells": cells,
    "smooth": smooth,
}
"""By its name in formulas, a function of the term's text, arguments, options and grid."""
