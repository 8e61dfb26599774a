"""How long NUTS warms up, if the user does not say.

In coordinates that are already white, warm-up has only the step size to find. The further the
posterior is from normal in them, the more is left for it to learn.
"""

import math

import numpy as np

from bayesmatch.fitting.mode import LogDensity
from bayesmatch.native.cores import on_cores

_SHORTEST, _LONGEST = 100, 1000
_POINTS, _GROUPS = 64, 8
_DRAWS_PER_LOG_POINT = 400


def departure(function: LogDensity, centre: np.ndarray) -> float:
    """How far a density is from a standard normal about `centre`.

    It is the standard deviation of the log of their ratio, over draws from the normal. That is
    zero if they are the same, and infinite if a draw is impossible.
    """

    def log_ratios(steps: np.ndarray) -> list[float]:
        return [function(centre + z)[0] + z @ z / 2 for z in steps]

    steps = np.random.default_rng(0).normal(size=(_POINTS, len(centre)))
    found = np.concatenate(list(on_cores(log_ratios, np.split(steps, _GROUPS))))
    return float(found.std()) if np.isfinite(found).all() else np.inf


def warm_up_length(function: LogDensity, centre: np.ndarray) -> int:
    """The number of warm-up draws for this density, in fifties."""
    wanted = _DRAWS_PER_LOG_POINT * departure(function, centre)
    return 50 * math.ceil(np.clip(wanted, _SHORTEST, _LONGEST) / 50)
