"""Memory follows the model, and what cannot be held is refused before it is built."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import bayesmatch as bm
from bayesmatch.terms import limits


def table(types):
    rng, x = np.random.default_rng(0), np.arange(types)
    singles = {side: rng.poisson(500, types) for side in ("men", "women")}
    labels = {"man_x": x, "woman_x": x}
    couples = rng.poisson(5, (types, types))
    return bm.read_market(couples, singles=singles, labels=labels, true_counts=True)


@pytest.fixture(scope="module")
def large():
    return table(500)


@pytest.fixture
def peak():
    """Gives the most bytes that have been held at once since the test began."""
    tracemalloc.start()
    yield lambda: tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("C(man_x) * C(woman_x)", r"250,000 coefficients.*add cells\(\)"),
        ("0 + C(man_x):C(woman_x)", r"250,000 coefficients.*add cells\(\)"),
        ("C(man_x):woman_x", r"125,000,001 numbers.*Most are in C\(man_x\):woman_x"),
        ("poly(man_x, 100000000)", "100,000,000 columns for 500 distinct values.*Use a degree"),
        ("poly(man_x, raw=True, degree=10**8)", "100,000,000 columns"),
        ("bs(man_x, df=10**8)", "100,000,000 columns"),
        ("bs(man_x, None, None, 100000000)", "100,000,000 columns"),
        ("bs(man_x, degree=400)", "a degree of 400"),
        ("pooled(I(1 + scale(cr(man_x, 10**20))))", "more than 10¹⁵ columns"),
        ("poly(man_x - woman_x, 900)", "225,000,000 numbers.*Use a degree"),
        ("smooth(man_x - woman_x, man_x, k=40)", "400,000,000 numbers.*smaller k"),
        ("(" + " + ".join(f"I(man_x > {k})" for k in range(30)) + ")**8", "lower power"),
        (" * ".join(f"I(man_x > {k})" for k in range(30)), "fewer terms in products"),
        ("man_x**100000000", r"arithmetic inside I\(\)"),
    ],
    ids=lambda text: text[:30],
)
def test_a_formula_that_is_too_large_is_refused_unbuilt(large, formula, message, peak):
    with pytest.raises(bm.SpecificationError, match=message):
        bm.Model(large, formula)
    assert peak() < 50e6


def test_unknowns_are_counted_over_markets_and_parameters():
    one = table(20).to_frame()
    market = bm.read_market(pd.concat(one.assign(market=k) for k in range(25)))
    with pytest.raises(bm.SpecificationError, match=r"10,000 in gap\[by_market\(cells\(\)\)\]"):
        bm.Model(market, "1", gap="by_market(cells())", frontier=bm.ETU())
    with pytest.raises(bm.SpecificationError, match=r"400 columns in by_market\(\) and 25 markets"):
        bm.Model(market, "by_market(1 + C(20 * man_x + woman_x))")


def test_less_memory_lowers_the_limits(monkeypatch):
    market = table(30)
    model = bm.Model(market, "I(abs(man_x - woman_x)) + cells()")
    monkeypatch.setattr(limits, "memory", lambda: 1e8)
    with pytest.raises(bm.SpecificationError, match=r"900 coefficients.*0\.1 GB of memory"):
        bm.Model(market, "C(man_x) * C(woman_x)")
    with pytest.raises(bm.SpecificationError, match=r"900 numbers in surplus_cells.*fewer draws"):
        model.fit()


@pytest.mark.parametrize("estimator", [bm.moment_matching, bm.minimum_distance])
def test_estimators_refuse_what_they_cannot_hold(estimator, monkeypatch):
    model = bm.Model(table(30), "poly(man_x, 3) * poly(woman_x, 3)")
    monkeypatch.setattr(limits, "memory", lambda: 5e5)
    with pytest.raises(bm.SpecificationError, match=r"cannot be held.*Use mle\(\)"):
        estimator(model)


def test_a_dummy_for_every_type_takes_less_memory_than_its_matrix(peak):
    model = bm.Model(table(150), "C(man_x) + C(woman_x) + smooth(man_x, woman_x)")
    model.inputs(model.draw_prior(2, np.random.default_rng(0)))
    assert model.first_guide().surplus.regression is not None
    assert peak() < 0.5 * 8 * 150**2 * 299
