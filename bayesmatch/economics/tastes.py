"""What a model of unobserved tastes gives the rest of the package."""

from typing import Any, ClassVar

import numpy as np

from bayesmatch.economics.family import Family


class Tastes(Family):
    """The distribution of each person's unobserved tastes for the types of the other side.

    Its two parameters are the men's and then the women's.
    """

    has_scales: ClassVar[bool] = False
    """Whether the parameters scale the shocks, so that one of them is a normalisation."""

    def unit(self, men: Any, women: Any) -> Any:
        """The size of a cell's taste shocks, from parameters that broadcast over cells.

        Matches reveal the surplus only relative to this, so priors are stated in this unit.
        """
        return 1.0

    def utilities(self, men_odds: Any, women_odds: Any, men: Any, women: Any) -> tuple[Any, Any]:
        """The systematic utilities U and V that make each side choose a matching.

        The odds are each cell's log couples less the log singles of its man, and of its woman.
        They have shape (..., man types, woman types), and the parameters broadcast to that.
        """
        raise NotImplementedError

    def expected_utilities(
        self, men_odds: Any, women_odds: Any, men: Any, women: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each type's expected utility, less that of staying single for sure."""
        raise NotImplementedError


def inclusive(odds: np.ndarray, axis: int) -> np.ndarray:
    """log(1 + Σ e^odds) along an axis: minus the log of the share that stays single."""
    top = np.maximum(odds.max(axis=axis), 0.0)
    rest = np.exp(odds - np.expand_dims(top, axis)).sum(axis=axis)
    return top + np.log1p(np.expm1(-top) + rest)
