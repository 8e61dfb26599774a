"""Logit tastes, with a scale for each type."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmatch.economics.family import Parameter
from bayesmatch.economics.tastes import Tastes


@dataclass(frozen=True, eq=False, repr=False)
class Logit(Tastes, tag="Logit"):
    """Independent Gumbel taste shocks (Choo and Siow 2006), scaled by type.

    Parameters
    ----------
    men, women : float, array, str or Prior
        The scale σ > 0 of that side's shocks, for all or for each type. A formula in that
        side's attributes estimates log σ. If both sides are estimated, one scale is a
        normalisation: the men's then has a geometric mean of 1 over their types.

    Notes
    -----
    Each cell's couples follow from the singles, so this family has a solver of its own, IPFP, and
    needs no `choose`.
    """

    men: Any = 1.0
    women: Any = 1.0

    parameters = (
        Parameter("sigma_men", "men", "man", "log"),
        Parameter("sigma_women", "women", "woman", "log"),
    )
    has_scales = closed_form = True

    def unit(self, men: Any, women: Any) -> Any:
        return 0.5 * men + 0.5 * women

    def utilities(self, xp: Any, side: str, odds: np.ndarray, parameter: Any) -> Any:
        return parameter * xp.data(odds)
