"""The people of each type, as sums of a sample's households, and so with an error."""

from functools import cached_property

import numpy as np
from scipy import sparse

from bayesmatch.models.table.likelihood import Sample


class SampledMargins:
    """Each market's men and then its women.

    Attributes
    ----------
    relative : sparse array, shape (markets × kinds of household, markets × types)
        What one household adds to each margin, as a share of it.
    """

    def __init__(self, sample: Sample) -> None:
        self._sample, market = sample, sample.market
        self._people = np.hstack([market.men, market.women])
        shares = _ratio(np.ones(self._people.size), self._people.ravel())
        self.relative = sparse.csr_array(market.members @ sparse.diags_array(shares))

    @cached_property
    def _variances(self) -> np.ndarray:
        return self._sample.units.variance(self.relative)

    def at(self, errors: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """``men`` and ``women`` at rows of relative errors, as log-normals of the same variance."""
        variances = self._variances
        in_logs = np.log1p(variances)
        factors = np.exp(errors * np.sqrt(_ratio(in_logs, variances)) - in_logs / 2)
        shape, X = (len(errors), *self._people.shape), self._sample.market.shape[1]
        drawn, changes = (self._people * values.reshape(shape) for values in (factors, errors))
        found = {}
        for name, side in (("men", slice(X)), ("women", slice(X, None))):
            # A total that the design fixes stays fixed. So does the balance of couples only.
            total = self._people[:, side].sum(axis=-1, keepdims=True)
            total = total * np.exp(changes[..., side].sum(axis=-1, keepdims=True) / total)
            found[name] = drawn[..., side] * (total / drawn[..., side].sum(axis=-1, keepdims=True))
        if not self._sample.market.has_singles:
            balance = found["men"].sum(axis=-1) / found["women"].sum(axis=-1)
            found["women"] *= balance[..., None]  # which is 1, but for rounding
        size = self._size_factors(len(errors), rng)
        return {name: people * size for name, people in found.items()}

    def _size_factors(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """The error in each market's size, which moves every count alike and no rate.

        A market is nearly always part of a larger sample, or sampled at a rate, so the number of
        its households is Poisson. Clusters, strata and replicates say for themselves how it varies.
        Couples without singles or weights are only a number of couples, and stand for no more.
        """
        sample, market = self._sample, self._sample.market
        if market.sampling_units is not None or not (
            market.has_singles or market.design == "weights"
        ):
            return np.ones((1, 1, 1))
        sizes = (sample.table * sample.own_rates).sum(axis=1, keepdims=True)
        return rng.gamma(sizes, 1 / sizes, (count, *sizes.shape))

    def draw(self, count: int) -> dict[str, np.ndarray]:
        """Independent draws of ``men`` and ``women``, seeded by the data."""
        rng = np.random.default_rng(int(self._sample.market.fingerprint, 16))
        root, _ = self._sample.units.roots(self.relative)
        return self.at(rng.normal(size=(count, root.shape[1])) @ root.T, rng)


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.zeros(below.shape), where=below > 0)
