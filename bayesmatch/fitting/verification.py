"""Checks that an estimate is of the model that was asked for.

The sampler sees a model as tensors, and the analyses see it as arrays. Anything that means one
thing there and another here would otherwise give confident numbers about the wrong model.
"""

import contextlib

import numpy as np

from bayesmatch.errors import BayesmatchError, ConvergenceError
from bayesmatch.fitting.coordinates import Coordinates
from bayesmatch.fitting.protocol import ProbabilityModel
from bayesmatch.notes import Note, undetermined
from bayesmatch.terms.arrays import ARRAYS, Draws

CHECKED_DRAWS = 8
_NEGLIGIBLE = 0.02  # log points: it would change a draw's weight by 2%
_TRIALS = 20


def check_density(
    model: ProbabilityModel, coordinates: Coordinates, vectors: np.ndarray, sampled: np.ndarray
) -> None:
    """Raise unless these log densities are the prior plus the analyses' likelihood.

    `sampled` has the log density that the sampler found at each row of `vectors`. The two may
    differ by a constant.
    """
    _, source = coordinates.read(model, ARRAYS, vectors)
    prior, likelihood = source.log_density, model.total_log_likelihood(source.variables)
    discrepancy = np.ptp(sampled - prior - likelihood)
    # A solve is good to a relative 1e-10 at worst, in a total that grows with the sample.
    if not discrepancy <= _NEGLIGIBLE + 1e-10 * np.max(np.abs(likelihood) + np.abs(prior)):
        raise BayesmatchError(
            "The density that was used for estimation is not the likelihood that the analyses "
            f"use: they differ by {discrepancy:.3g} log points, so no result is returned. If the "
            "model has a Python function, make sure that it gives the same value at every call, "
            "and cell by cell. Otherwise this is a fault in bayesmatch: please report it."
        )


def unused_parameters(model: ProbabilityModel, point: Draws) -> list[Note]:
    """A note that names the estimated parameters on which the likelihood does not depend.

    Each in turn is nudged from `point`, one draw of the posterior variables. One that changes
    nothing is then moved between draws from the prior, in case it acts in jumps or only elsewhere.
    """
    if not model.unknowns:
        return []
    prior = model.draw_prior(2 * _TRIALS, np.random.default_rng(0))
    free = [name for name in point if name not in model.derived]
    near = {name: point[name] for name in free}
    elsewhere = [{name: prior[name][[k]] for name in free} for k in range(2 * _TRIALS)]
    nudged = {name: 0.95 * near[name] + 0.05 * elsewhere[0][name] for name in free}
    trials = [(near, nudged), *zip(elsewhere[:_TRIALS], elsewhere[_TRIALS:], strict=True)]
    at_point = model.total_log_likelihood(near)

    def matters(name: str, entry: tuple[int, ...]) -> bool:
        for start, target in trials:
            moved = start[name].copy()
            moved[0, *entry] = target[name][0, *entry]
            with contextlib.suppress(ConvergenceError):  # which shows nothing either way
                before = at_point if start is near else model.total_log_likelihood(start)
                after = model.total_log_likelihood(start | {name: moved})
                if not np.allclose(after, before, rtol=1e-10, atol=1e-8):
                    return True
        return False

    unused = []
    for name, one_by_one in model.unknowns.items():
        labels = model.labels(name) if one_by_one else []
        for entry in np.ndindex(*map(len, labels)):
            if not matters(name, entry):
                place = ", ".join(str(own[k]) for own, k in zip(labels, entry, strict=True))
                unused.append(f"{name}[{place}]" if entry else name)
    if not unused:
        return []
    reason = (
        f"The likelihood does not depend on {'it' if len(unused) == 1 else 'them'} at all, so any "
        "estimate only repeats the prior."
    )
    advice = (
        "Remove the term, or check that its condition holds for some types in the data and that it "
        "can affect who marries whom."
    )
    return [undetermined(unused, reason, advice)]
