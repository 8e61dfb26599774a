"""The shortcuts that only a large table takes give what the exact ways give."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesmatch as bm
from bayesmatch.fitting.density import Density
from bayesmatch.fitting.start import SAMPLING_SLACK
from bayesmatch.fitting.tuning import for_sampling, tune
from bayesmatch.terms.arrays import ARRAYS

SURPLUS = "I(abs(man_k - woman_k)) + man_k + woman_k"


def large_market(markets, types):
    rng, k = np.random.default_rng(0), np.arange(types)
    surplus = rng.normal(-3, 0.3, (markets, 1, 1)) - 4 * abs(k[:, None] - k) / types
    solved = bm.solve(surplus, *rng.uniform(200, 900, (2, markets, types)), frontier=bm.ETU(1.0))
    singles = {"men": rng.poisson(solved.single_men), "women": rng.poisson(solved.single_women)}
    labels = {"market": range(markets), "man_k": k, "woman_k": k}
    couples = rng.poisson(solved.couples)
    return bm.read_market(couples, singles=singles, labels=labels, true_counts=True)


MODELS = {
    "TU": lambda: bm.Model(large_market(1, 80), SURPLUS),
    "pooled": lambda: bm.Model(large_market(9, 25), f"{SURPLUS} + pooled(1)"),
    "ETU": lambda: bm.Model(large_market(2, 50), SURPLUS, frontier=bm.ETU()),
    "NTU": lambda: bm.Model(large_market(2, 50), SURPLUS, frontier=bm.NTU()),
    "scales": lambda: bm.Model(large_market(2, 50), SURPLUS, heterogeneity=bm.Logit(1, "1")),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_samplers_density_is_the_exact_one_to_its_slack(name):
    model = MODELS[name]()
    tuned = tune(density := Density(model))
    quick = for_sampling(model, tuned)
    points = np.random.default_rng(1).normal(size=(20, tuned.size))
    points *= np.linspace(0.5, 4, 20)[:, None]
    rough, exact = density.compile(quick, check_at=points[:2]), density.compile(tuned)
    assert rough.backend == "tape"
    errors = abs(np.array([np.append(*rough(z)) - np.append(*exact(z)) for z in points]))
    allowed = SAMPLING_SLACK * model.market.shape[0]
    assert errors[:, 0].max() < allowed and errors[:, 1:].max() > 1e-9
    assert name == "NTU" or errors[:, 1:].max() < np.sqrt(allowed)  # whose gradient has jumps

    solved = model.solution(tuned.read(model, ARRAYS, points[0])[0])
    from_start, from_mode = quick.start.at(ARRAYS, points[0]) - solved, quick.start.at_mode - solved
    assert np.linalg.norm(from_start) < 0.2 * np.linalg.norm(from_mode)


def test_shuffled_batches_are_of_one_size_hold_every_household_and_are_random():
    sample = bm.Model(large_market(1, 90), SURPLUS).sample
    assert sample.is_shuffled
    batches, counts = sample.batch_totals[0].toarray(), sample.counts[sample.counts > 0]
    assert_allclose(batches.sum(axis=1), counts)
    assert np.ptp(batches.sum(axis=0)) <= 1
    groups = np.array([rows.sum(axis=0) for rows in np.array_split(batches, 5)])
    assert 0.001 < stats.chi2_contingency(groups).pvalue < 0.999
