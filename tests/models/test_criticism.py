"""What a printed summary says unasked: a misfit with its remedy, and a prior that moves things."""

import dataclasses

import numpy as np
import pytest
import xarray as xr
from simulated import QUICK, SURPLUS, etu_fit, model_of, populations, tu_fit

import bayesmatch as bm
from bayesmatch.economics import family
from bayesmatch.fitting.prior_shift import moved_by_priors
from bayesmatch.models.table.misfit import remedy


def printed(fit):
    return " ".join(str(fit).split())


def test_a_model_that_is_right_draws_neither_note():
    for fit in (tu_fit(), etu_fit()):
        assert "misfit" not in printed(fit) and "prior has moved" not in printed(fit)


def test_the_summary_names_a_misfit_and_a_prior_that_moved_an_estimate():
    tight = {"I(abs(man_age - woman_age))": bm.Prior("Normal", sigma=0.03)}
    text = printed(tu_fit().model.replace(priors=tight).fit(**QUICK))
    assert "The prior has moved" in text
    assert "surplus_coefficients[I(abs(man_age - woman_age))] up by" in text
    assert "The model misfits" in text and "Add flexible()" in text


@pytest.mark.parametrize(("centre", "moved"), [(0.3, False), (-6.0, True)])
def test_the_shift_is_that_of_a_normal_posterior(centre, moved):
    """The likelihood is N(0, 1) and the prior N(centre, 2), so the data's share is 4 / 5."""
    mean, sd = centre / 5, 0.8**0.5
    draws = np.random.default_rng(0).normal(mean, sd, (4, 20_000))
    groups = (
        xr.Dataset({"x": (("chain", "draw"), v)}) for v in (draws, -((draws - centre) ** 2) / 8)
    )
    notes = moved_by_priors(*groups)
    assert bool(notes) == moved
    assert not moved or f"x down by {0.8 * abs(mean) / sd:.1f}" in notes[0]


@pytest.mark.parametrize(
    ("markets", "surplus", "advice"),
    [
        (1, SURPLUS, "Add flexible()"),
        (1, f"{SURPLUS} + cells()", "Every cell already"),
        (1, "C(man_age) * C(woman_age)", "Every cell already"),
        (3, SURPLUS, "let the markets differ"),
        (3, f"{SURPLUS} + cells()", "let the markets differ"),
        (3, f"{SURPLUS} + pooled(cells())", "Every cell already"),
    ],
)
def test_the_remedy_is_one_that_the_model_lacks(markets, surplus, advice):
    model = bm.Model(model_of(market=populations(markets=markets)).market, surplus)
    text = remedy(model.sample, model.predictors[family.SURPLUS])
    assert advice in text and "If the counts are weighted" in text
    weighted = model.replace(market=dataclasses.replace(model.market, design="weights"))
    assert "clustered" in remedy(weighted.sample, weighted.predictors[family.SURPLUS])
