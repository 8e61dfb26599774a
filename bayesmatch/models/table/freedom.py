"""How freely a surplus can follow its table, and how many markets could tell it from the rest."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from bayesmatch.data.market import Market
from bayesmatch.terms.formula_predictor import FromFormula
from bayesmatch.terms.predictors import Predictor

_BY_CHANCE = 1e-4


class Freedom(NamedTuple):
    """Whether every cell has a value of its own.

    Attributes
    ----------
    shared : bool
        At least one that the markets share.
    in_each_market : bool
        A coefficient in each market.
    by_shrinkage : bool
        A hierarchical one in each market.
    """

    shared: bool
    in_each_market: bool
    by_shrinkage: bool

    @classmethod
    def of(cls, rule: Predictor, market: Market) -> "Freedom":
        """That of the surplus or of the gap."""
        if not isinstance(rule, FromFormula):
            return cls(False, False, False)
        _, men, women = market.shape
        cells = men * women if market.has_singles else (men - 1) * (women - 1)
        wrappers = [term.term.wrapper for term in rule.shrunk if term.term.is_every_cell]
        shared = len(rule.linear.priors) >= cells or bool(wrappers)
        return cls(shared, len(rule.linear.own_names) >= cells, any(wrappers))


def count_populations(market: Market, observed: np.ndarray) -> int:
    """The number of observed markets, or 1 if their people differ by no more than chance.

    It is the differences between populations that show how marriages respond to them.
    """
    people = np.hstack([market.men, market.women]) / market.single_weight[:, None]
    people = people[observed][:, people[observed].any(axis=0)]
    if len(people) == 1:
        return 1
    found = stats.chi2_contingency(people, correction=False)
    # Partners are sampled together, which can double the statistic.
    return len(people) if found.statistic > 2 * stats.chi2.isf(_BY_CHANCE, found.dof) else 1
