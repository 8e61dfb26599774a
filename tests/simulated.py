"""Small simulated markets with known parameters, and fits of them that many tests share."""

from functools import cache

import numpy as np
import pandas as pd

import bayesmatch as bm

SURPLUS = "man_age + woman_age + I(abs(man_age - woman_age))"
COEFFICIENTS = [0.5, 0.15, -0.2, -0.9]
QUICK = {"draws": 800, "tune": 400, "random_seed": 1, "progressbar": False}


def populations(types=5, markets=1, size=20_000, seed=0, **columns):
    """A market whose couples are placeholders. Its populations vary by type and by market."""
    rng, rows = np.random.default_rng(seed), []
    for market in range(2000, 2000 + markets):
        ratio = 1 if markets == 1 else 3 ** (2 * (market - 2000) / (markets - 1) - 1)
        for age in range(types):
            men, women = rng.uniform(0.4, 1.6, 2) * size / types / 2
            rows += [
                {"market": market, "man_age": age, "count": round(men * ratio**0.5)},
                {"market": market, "woman_age": age, "count": round(women / ratio**0.5)},
            ]
            rows += [
                {"market": market, "man_age": age, "woman_age": other, "count": 1, **columns}
                for other in range(types)
            ]
    return bm.read_market(pd.DataFrame(rows), true_counts=True)


def model_of(truth=None, *, seed=0, market=None, surplus=SURPLUS, **options):
    """A model, and as its data a sample simulated from it."""
    model = bm.Model(market or populations(), surplus, **options)
    truth = ({"surplus_coefficients": COEFFICIENTS} if surplus == SURPLUS else {}) | (truth or {})
    return model.replace(market=bm.simulate(model, truth, random_seed=seed))


@cache
def tu_fit():
    return model_of().fit(**QUICK)


@cache
def etu_fit():
    return model_of({"tau": 0.5}, market=populations(markets=3), frontier=bm.ETU()).fit(**QUICK)


def assert_recovers(fit, **truth):
    """The fit converged, and is informative, and holds each true value within four sds."""
    assert fit.diagnostics.converged
    for name, value in truth.items():
        draws = fit.posterior[name]
        mean, sd = draws.mean(("chain", "draw")), draws.std(("chain", "draw"))
        assert (abs(mean - value) < 4 * sd + 1e-12).all(), (name, mean.values, sd.values)
        assert (sd < 0.25 * np.abs(value).max()).all(), (name, sd.values)
