"""Whether the fitted matching sorts people as the sample does.

Wages and matches share the interactions' coefficients. If the wages fit only with a negative
scale, they drag those coefficients away from the matches, and nothing else shows it.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse, stats

from bayesmatch.models.wages.likelihood import WageLikelihood
from bayesmatch.notes import Note
from bayesmatch.solver.affinity.sinkhorn import MOMENTS

_FALSE_ALARMS = 1e-3


def note_missorting(
    likelihood: WageLikelihood, sorting: np.ndarray, columns: np.ndarray, keys: Sequence[str]
) -> list[Note]:
    """A note if, at these coefficients over σ, the mean of one of these columns is far off."""
    market, survey = likelihood.market, likelihood.survey
    matrices, products = market.matrices[:, columns], likelihood.products[:, columns]
    fitted = market.sides.solve(market.matrix(sorting), 1e-8, MOMENTS).moments.ravel() @ matrices
    observed = likelihood.shares @ products
    influence = sparse.csr_array((products - observed) / survey.total)
    errors = np.abs(observed - fitted) / np.sqrt(survey.sampling_units.variance(influence))
    freedom = survey.sampling_units.degrees_of_freedom
    if not errors.max() > stats.t.isf(_FALSE_ALARMS / 2 / errors.size, freedom):
        return []
    k = int(errors.argmax())
    spread = np.linalg.norm(matrices[:, k])
    details = (
        f"The factors of {keys[columns[k]]} have a correlation of {observed[k] / spread:.2f} in "
        f"the data, and of {fitted[k] / spread:.2f} in the fit. Check that the wage is what the "
        "firms pay to the workers, and not the reverse. If it is, add terms in one side alone, "
        "such as squares, whose absence can pass for the effect of sorting."
    )
    return [Note("The model misfits: the wages contradict the matches.", "misfit", details)]
