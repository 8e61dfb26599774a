"""What a bargaining frontier gives the solver."""

from typing import ClassVar

import numpy as np

from bayesmatch.economics.family import Family

Cells = np.ndarray


class Frontier(Family):
    """The utilities that a couple can reach: Ψ(U − α, V − γ) <= 0.

    A family supplies one function, `distance`. The solver compiles it, and derives the matching
    function, the Jacobian, every gradient and the plotted frontier from it.
    """

    allows_transfers: ClassVar[bool] = True
    """Whether one partner can give up utility to the other's benefit."""

    @property
    def linear(self) -> bool:
        """Whether the distance is linear in (t, r), which saves the solver an inner iteration."""
        return False

    @property
    def transferable(self) -> bool:
        """Whether utility passes one for one, so that only the joint surplus matters."""
        return False

    @staticmethod
    def distance(
        t: Cells, r: Cells, parameters: Cells, value: Cells, slope: Cells, sensitivity: Cells
    ) -> None:
        """Fill in how far each point lies outside the frontier, along the diagonal.

        The distance D is the Ψ with D(t + c, r + c) = D(t, r) + c, so ∂D/∂r = 1 − ∂D/∂t.

        Parameters
        ----------
        t, r : ndarray, shape (cells,)
            The husband's and the wife's utility net of their affinities, U − α and V − γ.
        parameters : ndarray, shape (parameters, cells)
        value, slope : ndarray, shape (cells,)
            Outputs: D and ∂D/∂t.
        sensitivity : ndarray, shape (parameters, cells)
            Output: the derivative of D in each parameter.
        """
        raise NotImplementedError
