"""Each remedy is followed on a simulated truth, after which the intervals must cover.

A test has one sample, so it sets the truth against the posterior in standard deviations, or counts
many intervals. benchmarks/wrong_formulas.py measures the rates over many samples.
"""

import re
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from wrong_truths import (
    FORMULA,
    SHORTAGE,
    by_age,
    coverage,
    covers,
    households,
    interaction,
    panel,
    smooth_surface,
    world,
)

import bayesmatch as bm

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:.*not reliable", "ignore:.*no market-level error"),
]
FIT = {"draws": 300, "tune": 200, "chains": 2, "random_seed": 1, "progressbar": False}
GAP = "I(abs(man_age - woman_age - 2))"


def note_of(result, code):
    return next(note for note in result.notes if note.code == code)


def terms_in(advice):
    """The terms that a note's advice names, in order."""
    return re.findall(r"flexible\(\)|pooled\([^\s,.]+\)", advice)


def errors_from(fit, term, truth):
    draws = fit.posterior["surplus_coefficients"].sel(surplus_term=term)
    return abs(float((draws.mean() - truth) / draws.std()))


@pytest.mark.parametrize("truth", [smooth_surface, partial(interaction, sd=2), panel])
def test_a_misfit(truth):
    truth = truth(np.random.default_rng(0))
    model = bm.Model(truth.market, truth.formula)
    fit = model.fit(**FIT)
    estimate = model.mle()  # whose deviance has no test if some cells are sparse
    for result in (fit, bm.check(fit), *([estimate] if estimate.deviance_test else [])):
        assert terms_in(note_of(result, "misfit").advice)[0] == "flexible()"
    mended = model.replace(surplus=f"{truth.formula} + flexible()").fit(**FIT)
    found = coverage(mended, truth)
    assert not mended.misfit and min(found["utilities"], found["counterfactual"]) > 0.7


def test_a_misfit_that_cells_alone_has_absorbed():
    truth = smooth_surface(np.random.default_rng(0))
    fit = bm.Model(truth.market, f"{FORMULA} + cells()").fit(**FIT)
    (term,) = terms_in(note_of(fit, "assumption").advice)
    mended = fit.model.replace(surplus=f"{FORMULA} + {term}").fit(**FIT)
    for name, value in (("man_age", 0), ("woman_age", -0.05), (GAP, -0.3)):
        assert errors_from(mended, name, value) < 3


def test_a_policy_with_no_market_level_error():
    truth = panel(np.random.default_rng(0))
    model = bm.Model(truth.market, f"{truth.formula} + by_market(cells())")
    remedies = terms_in(note_of(model, "no_market_error").advice)
    assert remedies == ["flexible()", "pooled(1)"]
    widths = [model.fit(**FIT)]
    for term in remedies:
        mended = model.replace(surplus=f"{truth.formula} + {term}").fit(**FIT)
        assert errors_from(mended, "market_treated", 0.0) < 3
        widths.append(mended)
    sds = [
        float(f.posterior["surplus_coefficients"].sel(surplus_term="market_treated").std())
        for f in widths
    ]
    # Shocks of 0.2 to three treated states and four others give the difference this error.
    assert sds[0] < 0.6 * 0.216 and all(0.5 * 0.216 < sd < 2 * 0.216 for sd in sds[1:])


def test_a_misfit_that_is_the_designs():
    rng, (types, surplus, men, women) = np.random.default_rng(0), by_age(8)
    truth, rows = (
        world(rng, types, surplus, men, women),
        households(types, bm.solve(surplus[0], men[0], women[0])),
    )
    table = pd.concat(
        rows.assign(psu=k, count=5 * rng.poisson(rows["count"] / 500)) for k in range(100)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bm.BayesmatchWarning)
        plain = bm.read_market(table.drop(columns="psu").assign(sampled=table["count"]))
    assert "cluster" in note_of(bm.Model(plain, FORMULA).fit(**FIT), "misfit").advice
    mended = bm.Model(bm.read_market(table, cluster="psu", true_counts=True), FORMULA).fit(**FIT)
    assert not mended.misfit
    assert errors_from(mended, GAP, -0.3) < 3 and coverage(mended, truth)["utilities"] > 0.6


def test_an_undetermined_scale():
    types, surplus, men, women = by_age(5)
    rng, tastes = np.random.default_rng(0), bm.Logit(women=2)
    surplus = (1.5 * surplus + rng.normal(0, 0.3, surplus.shape)).repeat(4, 0)
    people = men * rng.lognormal(0, 0.4, (4, 5)), women * rng.lognormal(0, 0.4, (4, 5))
    labels = [{"market": market} for market in range(4)]
    market = world(rng, types, surplus, *people, markets=labels, heterogeneity=tastes).market
    one = bm.read_market(market.to_frame(), where="market == 0")
    model = bm.Model(one, heterogeneity=bm.Logit(women="1"))
    assert "more markets that share a surplus" in note_of(model, "undetermined").advice
    mended = model.replace(market=market).fit(**FIT)
    logs = np.log(mended.posterior["sigma_women"] / 2)
    assert not mended.undetermined and abs(logs.mean()) < 3 * logs.std() < 0.4


def test_a_thin_table():
    rng, names, shares = np.random.default_rng(0), ["marriage_rate_men", "marriage_rate_women"], []
    for _ in range(3):
        truth = world(rng, *by_age(16, people=40))  # of whose cells two thirds are empty
        assert "bm.Model(market).fit()" in note_of(
            bm.counterfactual(truth.market, scale_men=0.9), "small_sample"
        )
        sources = truth.market, bm.anchor(bm.Model(truth.market).fit(**FIT))
        changes = [
            bm.counterfactual(one, scale_men=SHORTAGE, var_names=names).change for one in sources
        ]
        shares.append(
            [
                np.mean([*map(covers, (own[k] for k in names), truth.rate_changes)])
                for own in changes
            ]
        )
    before, after = np.mean(shares, axis=0)
    assert before < 0.7 and after > 0.78


def test_a_pattern_that_a_vague_level_hides():
    types, surplus, men, women = by_age(4, step=4)
    rng, labels = np.random.default_rng(0), [{"market": market} for market in range(4)]
    surplus = surplus + rng.normal(0, 0.8, (4, 1, 1)) + rng.normal(0, 0.3, (4, 4, 4))
    market = world(rng, types, surplus, men.repeat(4, 0), women.repeat(4, 0), markets=labels).market
    model = bm.Model(market, "cells() + pooled(1)")
    result = bm.leave_one_market_out(model, **FIT)
    assert result["inside"].sum() > 0.7 * result["types"].sum()
    assert result["cells_given_total"].mean() < 0.6
    mended = model.replace(surplus=terms_in(note_of(result, "poor_coverage").advice)[0])
    result = bm.leave_one_market_out(mended, **FIT)
    assert "poor_coverage" not in [note.code for note in result.notes]
    assert min(result[["cells_given_total", "rates_given_total"]].mean()) > 0.8
