"""When to sample again: with smaller steps, or for longer.

Where cells are empty, or a spread rests on few markets, the posterior is a plateau that ends in a
wall. No linear change of coordinates suits both, and a step that suits the plateau now and then
runs through the wall. Smaller steps mend that, at a cost that other models should not pay.

The standard deviation of a hierarchical term can also mix several times as slowly as the rest. A
longer run mends that, and thinning keeps the fit at the size that was asked for.
"""

import numpy as np
import xarray as xr

from bayesmatch.fitting.diagnostics import (
    MAX_DIVERGENT_SHARE,
    MAX_R_HAT,
    MIN_ESS,
    RETRY_TARGET_ACCEPT,
    SHORT_VARIABLE,
)
from bayesmatch.fitting.mixing import mixing

_DEFAULT_TARGET_ACCEPT, _DEFAULT_CHAINS_AND_DRAWS = 0.85, (4, 1000)
_LEAST_THINNING, _MOST_THINNING = 4, 16
_AIM = 1500  # an ESS at which R-hat seldom exceeds its limit by chance


def second_target(target_accept: float, diverging: np.ndarray, failed: np.ndarray) -> float | None:
    """The `target_accept` of a second run, if the kept draws of the first call for one.

    A user who chose a target gets that one. No step is small enough to mend a failed solve.
    """
    too_many = diverging.sum() > MAX_DIVERGENT_SHARE * diverging.size
    if too_many and target_accept == _DEFAULT_TARGET_ACCEPT and not failed.any():
        return RETRY_TARGET_ACCEPT
    return None


def thinning(posterior: xr.Dataset) -> int:
    """How many times as long to sample, given the posterior of a model with a hierarchical term.

    It judges the short variables, such as an sd or τ. A user who chose the draws gets those.
    """
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    if shape != _DEFAULT_CHAINS_AND_DRAWS:
        return 1
    arrays = [array.to_numpy().reshape(*shape, -1) for array in posterior.values()]
    short = np.concatenate([one for one in arrays if one.shape[-1] <= SHORT_VARIABLE], axis=-1)
    ess, r_hat = mixing(np.ascontiguousarray(np.moveaxis(short, -1, 0)))
    if not ((ess < MIN_ESS).any() or (r_hat > MAX_R_HAT).any()):
        return 1
    return int(np.clip(np.ceil(_AIM / np.nanmin(ess)), _LEAST_THINNING, _MOST_THINNING))
