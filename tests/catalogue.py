"""One small model of every kind, for tests that must hold for all of them."""

import dataclasses
from functools import cache

import numpy as np
import pytensor.tensor as pt
import pytest
from simulated import SURPLUS, model_of, populations

import bayesmatch as bm

NORMAL = bm.Prior("Normal", sigma=2)
NESTED = bm.NestedLogit("woman_age > 1", "man_age // 2")


def power(man_age, woman_age, size, a):
    return size * (1 + man_age) ** a * pt.sqrt(1 + woman_age) - 1


KINDS = {
    "TU": {},
    "ETU with a gap": {"frontier": bm.ETU("man_age"), "gap": "woman_age"},
    "NTU": {"frontier": bm.NTU(), "gap": 0.3},
    "LTU": {"frontier": bm.LTU(bm.Prior("Beta", alpha=4, beta=4)), "gap": 0},
    "tax": {"frontier": bm.Tax([0, bm.Prior("Uniform", upper=0.9)], [0.1])},
    "custom": {"frontier": bm.CustomFrontier("t + (exp(a * r) - 1) / a", a=bm.Prior("LogNormal"))},
    "scales": {"heterogeneity": bm.Logit("man_age", "1")},
    "nested": {"heterogeneity": NESTED, "frontier": bm.ETU(3.0)},
    "flexible": {"heterogeneity": bm.FlexibleLogit("man_age", 0)},
    "random": {"heterogeneity": bm.RandomCoefficients("woman_age / 3", "age", women=0, nodes=7)},
    "by nest": {"heterogeneity": bm.NestedLogit("woman_age > 1", women=1, by_nest=True)},
    "two indices": {
        "heterogeneity": bm.RandomCoefficients(
            {"age": "woman_age / 3", "old": "woman_age > 1"}, "age", women=0, nodes=4
        )
    },
    "CobbDouglas": {"heterogeneity": bm.CobbDouglas(), "surplus": f"{SURPLUS} + pooled(1)"},
    "exponents by type": {"heterogeneity": bm.CobbDouglas(women="woman_age", relative=False)},
    "estimated margins": {"margins": "estimated"},
    "held out": {"hold_out": 2001},
    "priors": {"priors": {"man_age": bm.Prior("StudentT", nu=4), "Intercept": NORMAL}},
    "by market": {"surplus": f"{SURPLUS} + by_market(1) + pooled(man_age)"},
    "random walk": {"surplus": f"{SURPLUS} + random_walk(1)"},
    "cells": {"surplus": f"{SURPLUS} + by_market(cells())", "frontier": bm.ETU()},
    "smooth": {"surplus": "smooth(man_age, woman_age, k=4)"},
    "flexible()": {"surplus": "man_age + flexible()"},
    "flexible() with exponents": {"surplus": "flexible()", "heterogeneity": bm.CobbDouglas()},
    "expression": {"surplus": bm.Function("a - b * abs(man_age - woman_age)", a=NORMAL, b=NORMAL)},
    "function": {"surplus": bm.Function(power, size=NORMAL, a=bm.Prior("Normal", sigma=0.5))},
    "couples only": {},
    "transfers": {"gap": "man_age"},
    "transfers with a fixed gap": {},
    "nested transfers": {"gap": "1", "heterogeneity": NESTED},
}
_COMMON = {"TU", "ETU with a gap", "scales", "nested", "cells", "couples only", "transfers"}
# For tests that take seconds for each kind: the less common kinds are left to the slow tests.
MARKED_KINDS = [pytest.param(k, marks=() if k in _COMMON else pytest.mark.slow) for k in KINDS]


@cache
def _market():
    return model_of(market=populations(types=4, markets=3, size=3000)).market


@cache
def model(kind):
    market = _market()
    if kind == "couples only":
        none = np.zeros_like(market.single_men)
        market = dataclasses.replace(market, single_men=none, single_women=none, has_singles=False)
    if "transfers" in kind:
        truth = {"gap": 0.5, "transfer_sd": 1}
        blank = populations(types=4, markets=3, size=3000, transfer=0.0)
        market = model_of(truth, market=blank, gap="1").market
    return bm.Model(market, **{"surplus": SURPLUS} | KINDS[kind])
