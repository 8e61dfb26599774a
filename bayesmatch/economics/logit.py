"""Logit tastes, with a scale for each type."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmatch.economics.family import Parameter
from bayesmatch.economics.tastes import Tastes, inclusive


@dataclass(frozen=True, eq=False, repr=False)
class Logit(Tastes, tag="Logit"):
    """Independent Gumbel taste shocks (Choo and Siow 2006), scaled by type.

    Parameters
    ----------
    men, women : float, array, str or Prior
        The scale σ > 0 of that side's shocks, for all or for each type. A formula in that
        side's attributes estimates log σ. If both sides are estimated, one scale is a
        normalisation: the men's then has a geometric mean of 1 over their types.
    """

    men: Any = 1.0
    women: Any = 1.0

    parameters = (
        Parameter("sigma_men", "men", "man", "log"),
        Parameter("sigma_women", "women", "woman", "log"),
    )
    has_scales = True

    def unit(self, men: Any, women: Any) -> Any:
        return 0.5 * men + 0.5 * women

    def utilities(self, men_odds: Any, women_odds: Any, men: Any, women: Any) -> tuple[Any, Any]:
        return men * men_odds, women * women_odds

    def expected_utilities(
        self, men_odds: Any, women_odds: Any, men: Any, women: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        return men[..., 0] * inclusive(men_odds, -1), women[..., 0, :] * inclusive(women_odds, -2)
