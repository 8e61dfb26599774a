"""Which estimates their priors have moved.

Raise the prior to a power α. The posterior mean of θ then moves at the rate Cov(θ, log prior)
(Kallioinen, Paananen, Bürkner and Vehtari 2024). If the posterior is normal, that rate is the
distance from the likelihood's own maximum, times the data's share of the precision. So it needs
no second fit, and does not overstate.
"""

from collections.abc import Collection

import numpy as np
import xarray as xr

from bayesmatch.notes import Note
from bayesmatch.summaries import SAMPLE_DIMS, mirrored_rows, row_names

_LARGE = 0.5  # posterior standard deviations
_BATCHES = 20


def moved_by_priors(
    posterior: xr.Dataset, log_prior: xr.Dataset, unlisted: Collection[str] = ()
) -> list[Note]:
    """A note on the entries that moved by half a standard deviation, beyond Monte Carlo error."""
    total = log_prior.to_dataarray().sum("variable").transpose(*SAMPLE_DIMS).to_numpy().ravel()
    if total.size < 2 * _BATCHES:
        return []
    shifts: dict[str, float] = {}
    for name, array in posterior.items():
        values = array.transpose(*SAMPLE_DIMS, ...).to_numpy().reshape(total.size, -1)
        sd = values.std(axis=0)
        sd[sd <= 1e-12 * np.abs(values).max(axis=0)] = np.inf  # a constant
        products = (values - values.mean(axis=0)) / sd * (total - total.mean())[:, None]
        batches = np.array([part.mean(axis=0) for part in np.array_split(products, _BATCHES)])
        shift, error = products.mean(axis=0), batches.std(axis=0, ddof=1) / _BATCHES**0.5
        rows = row_names(str(name), array)
        large = np.flatnonzero(np.abs(shift) > np.maximum(_LARGE, 4 * error))
        shifts |= {rows[k]: shift[k] for k in large}
    for row in (*mirrored_rows(posterior), *unlisted):
        shifts.pop(row, None)
    if not shifts:
        return []
    largest = sorted(shifts, key=lambda row: -abs(shifts[row]))
    listed = ", ".join(
        f"{row} {'up' if shifts[row] > 0 else 'down'} by {abs(shifts[row]):.1f}"
        for row in largest[:3]
    )
    more = f", and {len(largest) - 3} more" if largest[3:] else ""
    finding = f"The prior has moved {listed}{more}, in posterior sds at the least."
    advice = (
        "If that is not what you meant, widen it with priors= (print the model for the keys), or "
        "in a table merge types that have few couples. bm.prior_sensitivity(fit) has every "
        "estimate."
    )
    return [Note(finding, "prior_influence", advice, largest)]
