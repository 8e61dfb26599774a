"""The maximum likelihood estimate of any model."""

from dataclasses import replace

import numpy as np

from bayesmatch.errors import warn
from bayesmatch.fitting.coordinates import Coordinates
from bayesmatch.fitting.density import Density
from bayesmatch.fitting.estimate_draws import Spread
from bayesmatch.fitting.mode import counting, find_mode
from bayesmatch.fitting.point_estimate import (
    MAXIMUM_LIKELIHOOD,
    PointEstimate,
    estimate,
    refuse_shrinkage,
    without_unknowns,
)
from bayesmatch.fitting.protocol import ProbabilityModel
from bayesmatch.fitting.rescaling import sandwich
from bayesmatch.fitting.tuning import tune
from bayesmatch.fitting.verification import CHECKED_DRAWS, check_density, unused_parameters
from bayesmatch.native.threads import one_blas_thread
from bayesmatch.notes import Note
from bayesmatch.terms.arrays import Draws

_NOTICEABLE = 0.05


def maximise(density: Density) -> PointEstimate:
    """See `Model.mle`. The search starts at the posterior mode."""
    if not density.model.has_unknowns:
        return without_unknowns(density.model)
    with one_blas_thread(), np.errstate(all="ignore"):
        refuse_shrinkage(Coordinates.untuned(density.model))
        tuned = tune(density)
        unused = _verify(density, tuned)
        # A trace of the prior keeps the search from following an unused parameter without end.
        precise = replace(tuned.raw, guide=density.model.precise_guide(tuned.guide))
        function = density.compile(precise, prior_weight=1e-6 if unused else 0.0)
        with counting("Maximising the likelihood", 2, tuned.size) as counted:
            mode = find_mode(counted(function), tuned.centre, tuned.size, precise=True)
    # On a plateau the search stops gaining while its curvature, and so each error, is still moving.
    widening = np.linalg.norm(np.linalg.solve(tuned.root, mode.root), 2)
    converged = mode.converged and widening < 300 and not unused
    for note in unused:
        warn(note)
    spread = Spread(tuned.guide, mode.point, mode.root, np.empty((tuned.size, 0)))
    root, notes = mode.root, unused
    if converged:
        spread, root, notes = _with_design(density.model, tuned, spread)
    notes = [*notes, *tuned.rivals]
    return estimate(density.model, tuned, MAXIMUM_LIKELIHOOD, spread, root, converged, notes=notes)


def _with_design(
    model: ProbabilityModel, tuned: Coordinates, curved: Spread
) -> tuple[Spread, np.ndarray, list[Note]]:
    """The whole error, the root of the standard errors' covariance, and a note if they differ much.

    `curved` has the error that the curvature gives at the observed margins. A simple random sample
    reports that, as the papers do. Any other design reports the sandwich.
    """
    error = model.sampling_error()
    if error is None:
        return curved, curved.root, []

    def at(steps: np.ndarray) -> Draws:
        return tuned.raw.expand(model, curved.point + steps @ curved.root.T)[0]

    with one_blas_thread():
        found = sandwich(model, error, tuned.size, at)
    root = curved.root @ found.root
    whole = replace(curved, root=root, with_margins=found.inverse_root @ found.with_margins)
    if error.units is not error.assumed:
        return whole, root, []
    before, after = (
        estimate(model, tuned, "", whole, one, True).standard_errors for one in (curved.root, root)
    )
    growth = max(float((after[name] / before[name]).max()) for name in before) - 1
    if not growth > _NOTICEABLE:
        return whole, curved.root, []
    finding = (
        f"These standard errors take the numbers of {model.people} as known, as the papers do."
    )
    advice = (
        f"If they come from a sample, the errors are up to {growth:.0%} larger. fit() allows for "
        "that, as do the analyses of this estimate."
    )
    return whole, curved.root, [Note(finding, "method", advice)]


def _verify(density: Density, tuned: Coordinates) -> list[Note]:
    """Check the density at points near the mode, and return the note on unused parameters."""
    vectors = np.random.default_rng(0).normal(0, 0.5, (CHECKED_DRAWS, tuned.size))
    vectors[0] = 0.0
    function = density.compile(tuned, check_at=vectors[-1:])
    values = np.array([function(vector)[0] for vector in vectors])
    vectors, values = vectors[np.isfinite(values)], values[np.isfinite(values)]
    check_density(density.model, tuned, vectors, values)
    return unused_parameters(density.model, tuned.expand(density.model, vectors[-1:])[0])
