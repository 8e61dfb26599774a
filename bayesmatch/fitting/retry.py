"""When to sample again: with smaller steps, or for longer.

Where cells are empty, or a spread rests on few markets, the posterior is a plateau that ends in a
wall. No linear change of coordinates suits both, and a step that suits the plateau now and then
runs through the wall. Smaller steps mend that, at a cost that other models should not pay.

The standard deviation of a hierarchical term can also mix several times as slowly as the rest. A
longer run mends that, and thinning keeps the fit at the size that was asked for.
"""

import numpy as np

from bayesmatch.fitting.coordinates import Coordinates
from bayesmatch.fitting.diagnostics import (
    MAX_DIVERGENT_SHARE,
    RETRY_TARGET_ACCEPT,
)
from bayesmatch.fitting.mixing import mixing

_DEFAULT_TARGET_ACCEPT, _DEFAULT_CHAINS_AND_DRAWS = 0.85, (4, 1000)
_THINNING = 4
# A little stricter than the diagnostics, which look at the draws once they are rescaled.
_LEAST_ESS, _MOST_R_HAT = 600, 1.008


def second_target(target_accept: float, diverging: np.ndarray, failed: np.ndarray) -> float | None:
    """The `target_accept` of a second run, if the kept draws of the first call for one.

    A user who chose a target gets that one. No step is small enough to mend a failed solve.
    """
    too_many = diverging.sum() > MAX_DIVERGENT_SHARE * diverging.size
    if too_many and target_accept == _DEFAULT_TARGET_ACCEPT and not failed.any():
        return RETRY_TARGET_ACCEPT
    return None


def thinning(coordinates: Coordinates, vectors: np.ndarray) -> int:
    """How many times as long to sample, given the vectors of a run by chain and draw.

    It looks at the blocks of one number, such as an sd or τ. A user who chose the draws gets those.
    """
    blocks = coordinates.slices.items()
    places = [part.start for block, part in blocks if block.dense and block.size == 1]
    if not (coordinates.sds.any() and vectors.shape[:2] == _DEFAULT_CHAINS_AND_DRAWS):
        return 1
    values = vectors[..., : coordinates.dense] @ coordinates.root[places].T
    ess, r_hat = mixing(np.ascontiguousarray(np.moveaxis(values, -1, 0)))
    return _THINNING if ess.min() < _LEAST_ESS or r_hat.max() > _MOST_R_HAT else 1
