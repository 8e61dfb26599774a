"""What a model of unobserved tastes gives the rest of the package."""

from typing import Any

import numpy as np

from bayesmatch.economics.family import Family


class Tastes(Family):
    """The distribution of each person's unobserved tastes for the types of the other side.

    Its two parameters are the men's and then the women's.
    """

    def unit(self, men: Any, women: Any) -> Any:
        """The size of a cell's taste shocks, from parameters that broadcast over cells.

        Matches reveal the surplus only relative to this, so priors are stated in this unit.
        """
        return 1.0

    def utilities(self, side: str, log_odds: Any, parameter: Any) -> Any:
        """One side's systematic utilities U, from each type's log odds of a match against single.

        `log_odds` has shape (..., own types, other types), and `parameter` broadcasts to it.
        """
        raise NotImplementedError

    def expected_utility(
        self, side: str, log_odds: np.ndarray, log_single_share: np.ndarray, parameter: np.ndarray
    ) -> np.ndarray:
        """Each type's expected utility G(U), less that of staying single for sure."""
        raise NotImplementedError
