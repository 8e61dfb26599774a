"""The multinomial likelihood of households, under a survey design.

Each household counts once (Galichon and Salanié 2022). With d the weight of a sampled household,
a market's counts over d are multinomial, with probabilities in proportion to μ / d. The likelihood
has one d for a market's couples and one for its singles. The rest of the design decides the
error of the estimates (`fitting.rescaling`), the simulated samples, and what is left out.
"""

from functools import cached_property

import numpy as np
from scipy import sparse, special

from bayesmatch.data.market import Market
from bayesmatch.data.survey import BATCHES, Matrix, SamplingUnits, merge_at_random
from bayesmatch.errors import SpecificationError, suggest
from bayesmatch.models.table.counts import MANY_CELLS, multinomial
from bayesmatch.solver.likelihood import Counts
from bayesmatch.solver.problem import join, split
from bayesmatch.terms.arrays import ARRAYS, Array, Arrays

_MANY_KINDS, _MAX_SHUFFLED = 5000, 5_000_000
_WELL_FILLED = 10  # sampled households, from which a cell's own covariances mean something


class Sample:
    """The sampled households. Arrays have a row for each market, laid out as by `join`.

    Attributes
    ----------
    rates : ndarray
        The sampling rate 1 / d of each kind of household.
    counts : ndarray
        Sampled households, not always whole numbers. Zero in a market that is held out.
    sizes : ndarray
        Each market's sample size, whether or not it is held out.
    own_rates : ndarray
        `rates`, allowing for weights that vary with the type.
    has_design : bool
        Whether the sample's error is other than the likelihood has it.
    """

    def __init__(self, market: Market, observed: np.ndarray) -> None:
        self.market = market
        self.table = join(market.couples, market.single_men, market.single_women)
        self.rates = 1 / market.pooled_weights
        self.sizes = (self.table * self.rates).sum(axis=1)
        self.counts = self.table * self.rates * observed[:, None]
        self._totals = self.sizes * observed
        self.own_rates = self.rates if market.cell_weights is None else 1 / market.cell_weights
        varies = not np.allclose(self.own_rates, self.rates, rtol=1e-9, atol=0)
        self.has_design = varies or market.sampling_units is not None

    def deflated(self, design_effect: float) -> "Sample":
        """The same sample, for a likelihood in which so many households count as one."""
        if design_effect == 1:
            return self
        sample = Sample(self.market, self.counts.any(axis=1))
        for name in ("rates", "sizes", "counts", "_totals"):
            setattr(sample, name, getattr(self, name) / design_effect)
        return sample

    @cached_property
    def assumed_units(self) -> SamplingUnits:
        """The table's covariance as the likelihood has it."""
        return SamplingUnits.of_independent_entries(self.table, 1 / self.rates)

    @cached_property
    def units(self) -> SamplingUnits:
        """The table's covariance under the design."""
        if not self.has_design:
            return self.assumed_units
        independent = SamplingUnits.of_independent_entries
        return self.market.sampling_units or independent(self.table, 1 / self.own_rates)

    @cached_property
    def for_solver(self) -> Counts:
        """The sample as the kernel takes it that gives `log_likelihood` at a fixed size."""
        couples, men, women = split(self.counts, self.market.shape[:1], *self.market.shape[1:])
        powers = np.hstack([couples.sum(axis=2) + 2 * men, couples.sum(axis=1) + 2 * women])
        return Counts(self.counts, powers, self.rates[:, [0, -1]])

    def log_likelihood(self, xp: Arrays, logs: Array, households: Array, free_size: bool) -> Array:
        """The total over the sample, up to a constant.

        With `free_size`, each market's size is Poisson, which pins the level of estimated margins.
        """
        counts, totals = xp.data(self.counts), xp.data(self._totals)
        expected = (households * xp.data(self.rates)).sum(axis=-1)
        matched = xp.math.where(counts > 0, counts * logs, 0.0).sum(axis=(-2, -1))
        if free_size:
            return matched - (
                expected + (totals - xp.data(self.sizes)) * xp.math.log(expected)
            ).sum(-1)
        return matched - (totals * xp.math.log(expected)).sum(axis=-1)

    def probabilities(self, households: np.ndarray) -> np.ndarray:
        """The chance that a sampled household of each market is of each kind."""
        expected = households * self.rates
        return expected / expected.sum(axis=-1, keepdims=True)

    def log_probabilities(self, logs: Array, households: Array, xp: Arrays = ARRAYS) -> Array:
        """The logs of `probabilities`, which stay finite where those underflow."""
        expected = (households * self.rates).sum(axis=-1, keepdims=True)
        return logs + np.log(self.rates) - xp.math.log(expected)

    def by_batch(self, logs: np.ndarray, households: np.ndarray) -> np.ndarray:
        """The log likelihood of each batch of households, shape (draws, batches)."""
        batches, at_rates, by_market = self.batch_totals
        rates = self.rates[:, [0, -1]]
        cells = self.market.couples[0].size
        couples, singles = households[..., :cells].sum(-1), households[..., cells:].sum(-1)
        expected = couples * rates[:, 0] + singles * rates[:, 1]
        seen = logs.reshape(len(logs), -1).take(self._seen, axis=1)
        return seen @ batches + at_rates - np.log(expected) @ by_market

    @cached_property
    def _seen(self) -> np.ndarray:
        return np.flatnonzero(self.counts > 0)

    @cached_property
    def batch_totals(self) -> tuple[Matrix, np.ndarray, np.ndarray]:
        """`_batches`, each one's sum of log rates, and its households in each market."""
        batches, (markets, kinds) = self._batches, self.counts.shape
        places = self._seen // kinds, np.arange(self._seen.size)
        in_market = sparse.csr_array((np.ones(self._seen.size), places), (markets, self._seen.size))
        by_market = in_market @ batches
        by_market = by_market.toarray() if sparse.issparse(by_market) else by_market
        return batches, np.log(self.rates.ravel()[self._seen]) @ batches, by_market

    @cached_property
    def _batches(self) -> Matrix:
        """A random split of the households into batches of one size, seeded by the data.

        Leaving out a cell would ask how well the model predicts a kind of couple that it has
        never seen. Leaving out households asks how well it predicts a new sample. Those
        of one cluster are alike, so they are left out together.
        """
        counts = self.counts[self.counts > 0]
        rng = np.random.default_rng(int(self.market.fingerprint, 16))
        if self.units.kind == "clusters":
            seen = self._seen
            clusters = self.units.totals[:, seen] @ sparse.diags_array(self.rates.ravel()[seen])
            return sparse.csr_array(merge_at_random(sparse.csr_array(clusters), rng).T)
        whole = np.floor(counts + 1e-9).astype(np.int64)
        fractions = counts - whole
        number = int(np.clip(whole.sum(), 1, BATCHES))
        if self.is_shuffled:
            cells = rng.permutation(np.repeat(np.arange(len(counts)), whole))
            batches, amounts = np.arange(len(cells)) % number, np.ones(len(cells))
        else:
            cells, batches, amounts = _deal(whole, number, rng)
        places = (
            np.concatenate([cells, np.arange(len(counts))]),
            np.concatenate([batches, rng.integers(number, size=len(counts))]),
        )
        matrix = sparse.csr_array((np.append(amounts, fractions), places), (len(counts), number))
        return matrix.toarray() if len(counts) <= _MANY_KINDS else matrix

    @property
    def is_shuffled(self) -> bool:
        """Whether households go to batches one by one, which is quicker if there are many kinds."""
        return self._seen.size > _MANY_KINDS and self.counts.sum() <= _MAX_SHUFFLED

    @cached_property
    def design_effects(self) -> np.ndarray:
        """Each count's variance under the design, over that at `own_rates` alone.

        Sparse cells say little one by one, so each market's share one figure.
        """
        if self.market.sampling_units is None:
            return np.ones(self.table.shape)
        each = sparse.eye_array(self.table.size, format="csr")
        variances = self.units.variance(each).reshape(self.table.shape)
        independent, rest = self.table / self.own_rates, ~self._well_filled
        totals = [np.sum(values * rest, 1, keepdims=True) for values in (variances, independent)]
        above, below = np.where(rest, totals[0], variances), np.where(rest, totals[1], independent)
        return np.divide(above, below, out=np.ones(above.shape), where=above * below > 0)

    @property
    def _well_filled(self) -> np.ndarray:
        return self.table * self.own_rates >= _WELL_FILLED

    def draw_households(
        self,
        households: np.ndarray,
        rng: np.random.Generator,
        sizes: float | np.ndarray | None = None,
        quickly: bool = False,
    ) -> np.ndarray:
        """New tables of households drawn one by one, in the units of the input table.

        `sizes` replaces the number of households sampled in each market. Drawn `quickly`, a large
        table has the same distribution, but is not the one that NumPy gives for the seed.
        """
        sizes = (self.table * self.own_rates).sum(axis=1) if sizes is None else sizes
        whole = np.maximum(np.rint(sizes), 1).astype(np.int64)
        if quickly and self.table.size >= MANY_CELLS:
            return multinomial(rng, whole, self.own_rates, households)
        expected = households * self.own_rates
        chances = expected / expected.sum(axis=-1, keepdims=True)
        return rng.multinomial(whole, chances) / self.own_rates

    def draw(self, households: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """New tables from the whole design, in the units of the input table.

        With clusters, strata or replicates, well-filled cells are log-normal with the design's
        covariance, and the others are counts of lumps, which are as large as their design effect.
        """
        if self.market.sampling_units is None:
            return self.draw_households(households, rng, quickly=True)
        means = self.sizes[:, None] * self.probabilities(households) / self.rates
        lump = self.design_effects / self.own_rates
        lumps = rng.poisson(means / lump) * lump
        errors = self.units.errors(means.size // self.table.size, rng).reshape(means.shape)
        with np.errstate(divide="ignore", invalid="ignore"):  # in cells that take the lumps
            spread = np.log1p(lump / means)
            smooth = means * np.exp(errors * np.sqrt(spread / (lump * self.table)) - spread / 2)
        return np.where(self._well_filled & (means > 0), smooth, lumps)

    def deviance(self, table: np.ndarray, households: np.ndarray) -> np.ndarray:
        """Each kind of household's share of twice the log likelihood ratio to a perfect fit."""
        counts = table * self.rates
        expected = counts.sum(axis=-1, keepdims=True) * self.probabilities(households)
        return 2 * special.kl_div(counts, expected)


def _deal(
    whole: np.ndarray, number: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Deal counts into batches of one size. Returns the kind, batch and amount of each share."""
    left, cells, amounts = whole.copy(), [], []
    for later in range(number, 0, -1):
        taken = rng.multivariate_hypergeometric(left, left.sum() // later)
        left -= taken
        cells.append(np.flatnonzero(taken))
        amounts.append(taken[taken > 0])
    batches = np.repeat(np.arange(number), list(map(len, cells)))
    return np.concatenate(cells), batches, np.concatenate(amounts)


def observed_markets(market: Market, hold_out: object) -> np.ndarray:
    """Whether each market is in the likelihood."""
    labels = market.markets["market"].tolist()
    if hold_out is not None and (hold_out not in labels or len(labels) == 1):
        raise SpecificationError(
            f"hold_out is {hold_out!r}, but must be one of several markets. "
            f"{suggest(hold_out, labels)}"
        )
    return np.array([hold_out is None or label != hold_out for label in labels])
