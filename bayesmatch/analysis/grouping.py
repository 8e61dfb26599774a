"""Add up or average results over types that share attributes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesmatch import expressions
from bayesmatch.data.market import Market
from bayesmatch.errors import SpecificationError
from bayesmatch.inference.grid import DIMS, Grid

By = str | Sequence[str]


class Grouping:
    """Groups along each of market, man and woman.

    Each item of `by` is an attribute, or an expression in the attributes of one dimension. A side
    that no item mentions is summed over. Markets stay apart unless an item groups them.
    """

    def __init__(self, market: Market, by: By) -> None:
        grid, keys = Grid(market), {dim: {} for dim in DIMS}  # type: Grid, dict[str, dict]
        for text in [by] if isinstance(by, str) else by:
            dims = grid.dims_of(expressions.parse(text, grid.all_columns), text)
            if len(dims) != 1:
                raise SpecificationError(
                    f"by has {text!r}, which must describe men, women or markets, and only one of "
                    "them. List several, as in by=['man_age <= 25', 'woman_age']."
                )
            (dim,) = dims
            keys[dim][text] = expressions.evaluate(text, market.attributes[dim])
        keys["market"] = keys["market"] or {"market": market.markets["market"]}
        self.members: dict[str, np.ndarray] = {}
        """For each dimension, a matrix of types by groups with ones for membership."""
        self.coords: dict[str, Any] = {}
        for dim, length in zip(DIMS, market.shape, strict=True):
            self.members[dim] = np.ones((length, 1))
            if keys[dim]:
                grouped = pd.DataFrame(keys[dim]).groupby(
                    list(keys[dim]), observed=True, dropna=False
                )
                self.members[dim] = np.eye(grouped.ngroups)[grouped.ngroup()]
                self.coords[dim] = (dim, [_label(keys[dim], key) for key in grouped.size().index])

    def dims(self, dims: Sequence[str]) -> tuple[str, ...]:
        """Those of the dimensions that remain."""
        return tuple(dim for dim in dims if dim in self.coords)

    def total(self, values: np.ndarray, dims: Sequence[str]) -> np.ndarray:
        """Sums within groups, over the last axes, which are these dimensions."""
        for axis, dim in reversed(list(enumerate(dims, -len(dims)))):
            values = np.moveaxis(np.tensordot(values, self.members[dim], (axis, 0)), -1, axis)
        return values.squeeze(
            tuple(a for a, dim in enumerate(dims, -len(dims)) if dim not in self.coords)
        )

    def mean(self, values: np.ndarray, weights: np.ndarray, dims: Sequence[str]) -> np.ndarray:
        """Weighted means within groups; NaN for a group with nobody in it."""
        with np.errstate(invalid="ignore"):
            weighted = np.where(weights > 0, values * weights, 0.0)
            return self.total(weighted, dims) / self.total(weights, dims)


def _label(texts: Any, key: Any) -> Any:
    values = key if isinstance(key, tuple) else (key,)
    labels = [
        (text if value else f"not {text}") if isinstance(value, bool | np.bool_) else value
        for text, value in zip(texts, values, strict=True)
    ]
    return labels[0] if len(labels) == 1 else ", ".join(map(str, labels))
