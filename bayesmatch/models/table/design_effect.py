"""How much noisier a table's cells are under its design than the likelihood takes them to be.

A hierarchical term estimates its standard deviation from the cells' excess over their sampling
noise. Under clusters it would take the design's extra noise for signal. So a model with such a term
divides its counts by their mean design effect, as in the first-order correction of Rao and Scott
(1981). `fitting.rescaling` then corrects each direction for what that mean leaves.
"""

from typing import TypeAlias

import numpy as np
from scipy import sparse

from bayesmatch.models.table.likelihood import Sample

Matrix: TypeAlias = np.ndarray | sparse.sparray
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
        # How each cell follows the margins under Choo and Siow's model, in which a cell's log is
        # the mean of its members' log singles.
        shares = sample.table.ravel() / np.maximum(margins.sum(axis=1), 1)
        moved = sparse.diags_array(shares) @ margins
        slopes = (couples.T @ moved) @ np.linalg.pinv((margins.T @ moved).toarray(), hermitian=True)
        weighted = sparse.diags_array(variances) @ margins
        own = variances[first : first + cells]
        assumed += _given_margins(own, couples.T @ weighted, margins.T @ weighted, slopes)
        crossed, among = (sample.units.covariance(left, margins) for left in (couples, margins))
        design += _given_margins(sample.units.variance(couples), crossed, among, slopes)
    return float(design / assumed) if design > _NEGLIGIBLE * assumed > 0 else 1.0


def _given_margins(
    variances: np.ndarray, crossed: Matrix, among: Matrix, slopes: np.ndarray
) -> float:
    """The summed variances of the cells, less the part of each that follows the margins.

    `crossed` is the covariance of the cells with the margins, and `among` that of the margins.
    """
    between = sparse.csr_array(crossed).multiply(slopes).sum()
    within = np.sum(slopes @ sparse.csr_array(among).toarray() * slopes)
    return float(variances.sum() - 2 * between + within)
