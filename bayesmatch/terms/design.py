"""A formula's linear terms as a map from coefficients to cells, and least squares on it."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from bayesmatch.terms.arrays import ARRAYS, Array, Arrays, broadcast, smallest_first, sum_to, total
from bayesmatch.terms.columns import Columns
from bayesmatch.terms.poisson import without_own_effects
from bayesmatch.terms.products import Product, as_products
from bayesmatch.terms.triangular import after, condition_compactly


class Design:
    """The matrix ``columns @ change``, whose first `own` columns have a coefficient in each market.

    Coefficients list each market's own ones, market by market, and then the shared ones. The cost
    grows only in proportion to the markets. `change` is upper triangular, or None for the identity.
    """

    def __init__(
        self, columns: Columns, own: int, markets: int, change: np.ndarray | None = None
    ) -> None:
        self.columns, self.own, self.markets, self._change = columns, own, markets, change

    def changed(self, change: np.ndarray | None, weights: np.ndarray) -> "Design":
        """The columns times an upper-triangular matrix, without cancellation where these weigh."""
        columns = self.columns
        if len(columns.lookups) > 1:
            columns, earlier = condition_compactly(columns, weights)
            change = change if earlier is None else after(earlier, change)
        elif columns.lookups and change is not None:
            (lookup,) = columns.lookups
            values = (lookup.matrix @ change).reshape(lookup.values.shape)
            columns = Columns(columns.shape, columns.count, [replace(lookup, values=values)])
            change = None
        return Design(columns, self.own, self.markets, change)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the values."""
        return (self.markets, *self.columns.shape[1:]) if self.own else self.columns.shape

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.columns.count + (self.markets - 1) * self.own

    @property
    def _mix(self) -> np.ndarray:
        return np.eye(self.columns.count) if self._change is None else self._change

    @cached_property
    def _own_products(self) -> list[Product]:
        if not self.own:
            return []
        return as_products(self.columns.in_markets([0]), self._mix[:, : self.own])

    @cached_property
    def _shared_products(self) -> list[Product]:
        if self.own == self.columns.count:
            return []
        return as_products(self.columns, self._mix[:, self.own :])

    def split(self, xp: Arrays, coefficients: Array) -> tuple[Array, Array]:
        """The markets' own coefficients, shape (..., markets, own columns), and the shared ones."""
        count = self.markets * self.own
        own = xp.reshape(coefficients[..., :count], 1, (self.markets, self.own))
        return own, coefficients[..., count:] if count else coefficients

    def times(self, xp: Arrays, coefficients: Array) -> Array:
        """The value in every cell."""
        own, shared = self.split(xp, coefficients)
        parts = [product.times(xp, shared) for product in self._shared_products]
        parts += [product.times(xp, own, self.markets) for product in self._own_products]
        return broadcast(xp, smallest_first(parts), self.shape)

    def transposed_times(self, xp: Arrays, cells: Array) -> Array:
        """The transpose of `times`, for values over every market."""
        parts = []
        if self._own_products:
            own = [p.transposed_times(xp, cells, self.markets) for p in self._own_products]
            parts.append(xp.reshape(total(own), 2, (self.markets * self.own,)))
        if self._shared_products:
            parts.append(total([p.transposed_times(xp, cells) for p in self._shared_products]))
        return xp.concatenate(parts)

    def without_own_effects(self, weights: np.ndarray) -> "Design":
        """What is left of the columns after an effect for each type in each market."""
        columns, change = self.columns.for_each_market(self.own, self.markets), self._change
        if change is not None:
            own, count = self.own, self.markets * self.own
            change = np.block(
                [
                    [
                        np.kron(np.eye(self.markets), change[:own, :own]),
                        np.tile(change[:own, own:], (self.markets, 1)),
                    ],
                    [np.zeros((self.size - count, count)), change[own:, own:]],
                ]
            )
        left = Design(without_own_effects(columns, weights), 0, self.markets)
        return left.changed(change, weights)

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """B′ diag(weights) B, for weights over every market."""
        columns, count = self.columns, self.markets * self.own
        shared = columns.gram(sum_to(weights, columns.shape))
        if self._change is not None:
            shared = self._change.T @ shared @ self._change
        if not self.own:
            return shared
        gram = np.zeros((self.size, self.size))
        gram[count:, count:] = shared[self.own :, self.own :]
        own, mix = columns.select(range(self.own)), self._mix[: self.own, : self.own]
        for market in range(self.markets):
            rows = slice(market * self.own, (market + 1) * self.own)
            cross = own.in_markets([market]).cross(columns.in_markets([market]), weights[[market]])
            cross = after(mix.T @ cross, self._change)
            gram[rows, rows], gram[rows, count:] = np.split(cross, [self.own], axis=1)
        gram[count:, :count] = gram[:count, count:].T
        return gram


class Regression:
    """Weighted least squares on a design, with a ridge."""

    def __init__(self, design: Design, weights: np.ndarray, ridge: np.ndarray) -> None:
        self._design, self._weights = design, weights
        self._inverse = np.linalg.inv(design.gram(weights) + np.diag(ridge))

    def __call__(self, xp: Arrays, cells: Array) -> Array:
        """The coefficients that best give these values."""
        weighted = xp.data(self._weights) * cells
        return xp.apply(self._inverse, self._design.transposed_times(xp, weighted))

    def of_levels(self, xp: Arrays, levels: Array) -> Array:
        """The same for one value in each market, shape (..., markets, 1, 1)."""
        return xp.apply(self._by_level, xp.reshape(levels, 3, (len(self._weights),)))

    @cached_property
    def _by_level(self) -> np.ndarray:
        ones = np.eye(len(self._weights))[..., None, None]
        return np.column_stack([self(ARRAYS, one) for one in ones])
