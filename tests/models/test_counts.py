"""The kernels for tables of many cells, against the distributions and formulas they stand for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from bayesmatch.models.table import counts


def test_small_counts_are_poisson_quantiles():
    rng = np.random.default_rng(0)
    means = np.append(np.exp(rng.uniform(-12, np.log(32), 5000)), [1e-320, 31.999])
    uniforms = rng.random(means.size)
    assert (counts._small_counts(means, uniforms) == stats.poisson.ppf(uniforms, means)).all()


@pytest.mark.parametrize("size", [1, 3, 12, 400])
def test_the_counts_have_the_multinomial_distribution(size):
    chances = np.array([[0, 0.62, 0, 0.3, 0.08, 0], [0.05, 0, 0.15, 0, 0.3, 0.5]])
    sizes, repeats = np.array([size, 2 * size]), 20_000
    tiled = np.tile(chances, (repeats, 1))  # as many cells as take the kernels
    fast = counts.multinomial(np.random.default_rng(0), np.tile(sizes, repeats), tiled)
    fast = fast.reshape(repeats, *chances.shape)
    assert (fast.sum(axis=-1) == sizes).all() and not fast[:, chances == 0].any()
    for market, own in enumerate(chances):
        # The sum of any cells is binomial, which tests their covariances too.
        for cells in ([1, 2], [3, 4], [4], [0, 1, 4]):
            found = np.sort(fast[:, market, cells].sum(axis=1))
            values = np.arange(sizes[market] + 1)
            wanted = stats.binom.cdf(values, sizes[market], own[cells].sum())
            distance = abs(np.searchsorted(found, values, "right") / repeats - wanted).max()
            assert distance < stats.kstwo.isf(1e-4, repeats)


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
