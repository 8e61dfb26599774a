"""The kernels for tables of many cells, against the distributions and formulas they stand for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from bayesmatch.models.table import counts


def test_a_long_row_has_the_counts_of_its_means_at_every_size_of_cell():
    rng = np.random.default_rng(0)
    means = np.tile([0, 1e-320, 0.01, 0.7, 5, 31, 33, 900], 3001)
    rates, size = rng.uniform(0.1, 1, (1, means.size)), round(means.sum())
    tables = counts.multinomial(rng, np.array([size]), rates, np.tile(means / rates, (20, 1, 1)))
    drawn = np.rint(tables * rates)
    assert_allclose(tables * rates, drawn)
    assert (drawn.sum(axis=-1) == size).all()
    for mean, found in zip(means, drawn.reshape(-1, 8).T, strict=False):
        assert_binomial(found, size, mean / means.sum(), 1100)


def assert_binomial(found, size, chance, top):
    values = np.arange(top + 1)
    below = np.searchsorted(np.sort(found), values, "right") / len(found)
    distance = abs(below - stats.binom.cdf(values, size, chance)).max()
    assert distance < stats.kstwo.isf(1e-4, len(found))


@pytest.mark.parametrize("size", [1, 3, 12, 400])
def test_the_counts_have_the_multinomial_distribution(size):
    chances = np.array([[0, 0.62, 0, 0.3, 0.08, 0], [0.05, 0, 0.15, 0, 0.3, 0.5]])
    sizes, repeats = np.array([size, 2 * size]), 20_000
    tiled = np.tile(chances, (repeats, 1, 1))
    fast = counts.multinomial(np.random.default_rng(0), sizes, np.ones(chances.shape), 7 * tiled)
    assert (fast.sum(axis=-1) == sizes).all() and not fast[:, chances == 0].any()
    for market, own in enumerate(chances):
        # The sum of any cells is binomial, which tests their covariances too.
        for cells in ([1, 2], [3, 4], [4], [0, 1, 4]):
            found = fast[:, market, cells].sum(axis=1)
            assert_binomial(found, sizes[market], own[cells].sum(), sizes[market])


def test_the_deviance_is_twice_the_divergence():
    rng = np.random.default_rng(0)
    households = rng.lognormal(0, 6, (6, 301)) * (rng.random(301) < 0.9)
    tables = np.tile(households[:2] * rng.gamma(1, 1, (2, 301)) * (rng.random(301) < 0.7), (3, 1))
    rates = rng.uniform(0.01, 1, (2, 301))
    sampled, expected = (array * np.tile(rates, (3, 1)) for array in (tables, households))
    expected *= (sampled.sum(axis=1) / expected.sum(axis=1))[:, None]
    with np.errstate(divide="ignore"):
        logs = np.log(households)
    for given in (tables, tables[:2]):
        found = counts.deviance_by_row(given, rates, logs, households)
        assert_allclose(found, 2 * special.kl_div(sampled, expected).sum(axis=1), rtol=1e-11)
