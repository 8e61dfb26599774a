"""Where the solver starts at each of the sampler's points, and how soon it may stop.

The start is the solution at the mode plus its derivative times the step, so it depends on the point
and on no history. On a small table neither the derivative nor an early stop would gain anything.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bayesmatch.fitting.protocol import ProbabilityModel
from bayesmatch.terms.arrays import Array, Arrays

LARGE = 5000  # floats for each draw
SAMPLING_SLACK = 1e-5
_MAX_COORDINATES = 300


@dataclass(frozen=True)
class Start:
    """The model's `solution`, as a linear function of the sampler's leading coordinates.

    Attributes
    ----------
    slope : ndarray, shape (len(at_mode), coordinates)
    slack : float
        The error that a solve may leave in each market's log likelihood.
    """

    at_mode: np.ndarray
    slope: np.ndarray
    slack: float = 0.0

    @classmethod
    def from_data(cls, model: ProbabilityModel, dense: int) -> Self:
        """The data's own guess. The slope is zero, and has columns if they are worth their cost."""
        guess, floats = model.solution(None), model.floats_per_draw
        pays = floats >= LARGE and dense <= _MAX_COORDINATES and 0 < guess.size * dense < 8 * floats
        return cls(guess, np.zeros((guess.size, dense if pays else 0)))

    def at(self, xp: Arrays, vector: Array) -> Array:
        """The start for the sampler's vector."""
        if not self.slope.size:
            return xp.data(self.at_mode)
        return xp.data(self.at_mode) + xp.apply(self.slope, vector[: self.slope.shape[1]])
