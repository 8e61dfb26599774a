"""The cells over which a default prior measures a formula's columns: those that determine them.

Over all cells, a squared age gap is huge where nobody marries, so a moderate prior on that spread
is tight on its coefficient. Over the couples, a rare cell counts for nothing, so its prior is all
but flat. The weights here lie between the two.

1. The columns B are fitted under TU and logit tastes, as a Poisson regression of the households.
   Firth's (1993) correction leaves half a couple in an empty cell that has a coefficient of its
   own, and none in a cell that the formula puts far out of reach.
2. A cell's *reach* r is twice its fitted couples, and at most 1. Where every cell is within reach,
   the weights do not depend on who married whom.
3. Its weight is its leverage r b′ (B′ diag(r) B)⁻¹ b, for its row b, and at most r. A rare group
   with a column of its own then counts as much as a common one, and no cell lends the prior more
   than it lends the likelihood.

No step depends on the units or the origins of the attributes.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bayesmatch.data.market import Market
from bayesmatch.solver.problem import join, split
from bayesmatch.terms.columns import Columns
from bayesmatch.terms.poisson import fit_households, without_own_effects
from bayesmatch.terms.triangular import condition

_TRACE = 1e-9  # households of each kind in a held-out market, so that its own columns have a scale
_EVERYWHERE = 1e-3


@dataclass(frozen=True)
class Leverage:
    """The weight of each cell, over (market, man, woman), with length one along pooled axes.

    Attributes
    ----------
    shares : ndarray
        The weights, scaled to sum to one.
    reach : ndarray
    has_singles : bool
    """

    shares: np.ndarray
    reach: np.ndarray
    has_singles: bool

    @classmethod
    def of_surplus(cls, columns: Columns, market: Market, observed: np.ndarray) -> Self:
        """For independent columns."""
        shape = columns.shape
        counts, rates = (_pool(part, market, shape) for part in _sample(market, observed))
        fitted = fit_households(columns, counts, rates)
        couples, men, women = split(fitted, shape[:1], *shape[1:])
        if market.has_singles:  # where none of a type is single, a higher surplus changes nothing
            couples = np.minimum(couples, np.minimum(men[:, :, None], women[:, None, :]))
        reach = np.minimum(2 * couples, 1.0)
        leverage = plain_leverage(_compared(columns, reach, market.has_singles), reach)
        weights = np.minimum(leverage, reach)
        return cls(weights / weights.sum(), reach, market.has_singles)

    @classmethod
    def of_gap(cls, columns: Columns, market: Market, observed: np.ndarray) -> Self:
        """The gap does not say where the couples are, so its reach is that of the counts.

        A small share is spread over all cells, which bounds how wide any prior can be.
        """
        shape = columns.shape
        counts, rates = (
            split(_pool(part, market, shape), shape[:1], *shape[1:])[0]
            for part in _sample(market, observed)
        )
        present = rates > 0
        reach = np.clip(2 * counts, _TRACE, 1.0) * present
        weights = plain_leverage(_compared(columns, reach, market.has_singles), reach)
        weights = weights / weights.sum() + _EVERYWHERE * present / present.sum()
        return cls(weights / weights.sum(), reach, market.has_singles)

    def factor(self, columns: Columns) -> np.ndarray:
        """The triangular R for which R′ R holds the weighted means of the columns' products."""
        return condition([_compared(columns, self.reach, self.has_singles)], [self.shares]).factor


def plain_leverage(columns: Columns, weights: np.ndarray) -> np.ndarray:
    """Each cell's leverage in a weighted regression on these independent columns."""
    found = condition([columns], [weights])
    return weights * np.maximum(found.parts[0].quadratic(found.whitening @ found.whitening.T), 0.0)


def _compared(columns: Columns, reach: np.ndarray, has_singles: bool) -> Columns:
    """The columns, less each partner's own effects if there are no singles to reveal those."""
    return columns if has_singles else without_own_effects(columns, reach)


def _sample(market: Market, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sampled households of each kind, and their relative sampling rates."""
    men, women = market.men > 0, market.women > 0
    singles = (side & market.has_singles for side in (men, women))
    present = join(men[:, :, None] & women[:, None, :], *singles)
    is_couple = np.arange(present.shape[1]) < market.couples[0].size
    rates = 1 / np.where(is_couple, market.couple_weight[:, None], market.single_weight[:, None])
    counts = rates * join(market.couples, market.single_men, market.single_women)
    seen, unseen = observed[:, None] * present, _TRACE * ~observed[:, None] * present
    return seen * counts + unseen, seen * rates / rates[observed].max() + unseen


def _pool(households: np.ndarray, market: Market, shape: tuple[int, ...]) -> np.ndarray:
    """Totals over the axes that have length one in `shape`."""
    couples, men, women = split(households, market.shape[:1], *market.shape[1:])
    axes = tuple(axis for axis, length in enumerate(shape) if length == 1)
    couples, men, women = (
        part.sum(axis=axes, keepdims=True) for part in (couples, men[:, :, None], women[:, None, :])
    )
    return join(couples, men[:, :, 0], women[:, 0, :])
