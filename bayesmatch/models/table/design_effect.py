"""How much noisier a table's cells are under its design than the likelihood takes them to be.

A hierarchical term estimates its standard deviation from the cells' excess over their sampling
noise. Under clusters it would take the design's extra noise for signal. So a model with such a term
divides its counts by their mean design effect, as in the first-order correction of Rao and Scott
(1981). `fitting.rescaling` then corrects each direction for what that mean leaves.
"""

import numpy as np
from scipy import sparse

from bayesmatch.models.table.likelihood import Sample

_NEGLIGIBLE = 1.1  # a design effect that is within the error of its own estimate


def mean_design_effect(sample: Sample) -> float:
    """The variance of the couples' counts under the design, over that in the likelihood.

    Both are given the people of each type. Clusters that differ only in their size, or in who lives
    there, add nothing to the noise in who marries whom.
    """
    market = sample.market
    if market.sampling_units is None:
        return 1.0
    members, cells = market.members, market.couples[0].size
    people = members.shape[1] // market.shape[0]
    design = assumed = 0.0
    for position in np.flatnonzero(sample.counts.any(axis=1)):
        first = position * market.kinds
        couples = sparse.eye_array(sample.table.size, cells, k=-first, format="csr")
        margins = members[:, position * people : (position + 1) * people]
        variances = (sample.table / sample.rates).ravel()
        weighted = sparse.diags_array(variances) @ margins
        with_margins = (couples.T @ weighted).toarray()
        # The regression of each cell on the margins, under the likelihood's covariance.
        slopes = with_margins @ np.linalg.pinv((margins.T @ weighted).toarray(), hermitian=True)
        assumed += variances[first : first + cells].sum() - np.sum(slopes * with_margins)
        crossed, among = (
            sparse.csr_array(sample.units.covariance(left, margins)) for left in (couples, margins)
        )
        design += sample.units.variance(couples).sum() - 2 * crossed.multiply(slopes).sum()
        design += np.sum(slopes @ among.toarray() * slopes)
    return float(design / assumed) if design > _NEGLIGIBLE * assumed > 0 else 1.0
