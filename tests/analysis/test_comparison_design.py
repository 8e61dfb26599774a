"""Comparisons under a survey design, and of markets that are left out."""

import dataclasses
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special
from simulated import QUICK, SURPLUS, model_of, populations, tu_fit

import bayesmatch as bm
from bayesmatch.compat import groups_of, to_idata
from bayesmatch.data.survey import SamplingUnits

pytestmark = pytest.mark.slow
SURPLUSES = {"full": SURPLUS, "gap": "I(abs(man_age - woman_age))"}


def fits_of(**design):
    market = dataclasses.replace(tu_fit().model.market, **design)
    return {name: bm.Model(market, surplus).fit(**QUICK) for name, surplus in SURPLUSES.items()}


@cache
def plain():
    fits = fits_of()
    return fits, bm.compare(fits)


@cache
def four_times_the_variance():
    return fits_of(cell_weights=np.full(tu_fit().model.sample.table.shape, 4.0))


def as_released(fit):
    groups = groups_of(fit.idata)
    groups["posterior"] = groups["posterior"].drop_vars(["men", "women"])
    groups["posterior"].attrs = {
        key: value for key, value in fit.posterior.attrs.items() if key != "design_penalty"
    }
    return bm.Fit(fit.model.replace(margins="observed"), to_idata(groups))


def test_a_design_effect_of_four_doubles_the_errors_and_quadruples_the_penalty():
    table, (_, before) = bm.compare(four_times_the_variance()), plain()
    assert_allclose(table[["se", "dse"]], 2 * before[["se", "dse"]], rtol=1e-6)
    assert_allclose(table.loc["full", "p"], 4 * 4, rtol=0.1)
    assert_allclose(table["elpd"] + table["p"], before["elpd"] + before["p"])
    assert "allow for the survey's design" in table.heading[1]
    assert len(before.heading) == 1


def test_an_older_fit_leaves_every_penalty_as_it_was():
    fits, _ = plain()
    older = {"gap": as_released(fits["gap"])}
    table = bm.compare(four_times_the_variance() | older)
    before = bm.compare(fits | older)
    assert [note.code for note in before.notes] == ["misfit"]
    assert_allclose(table[["elpd", "p"]], before[["elpd", "p"]])
    assert_allclose(table["dse"], 2 * before["dse"], rtol=1e-6)
    assert "earlier version" in table.notes[0]


def test_dse_is_the_spread_of_the_lead_over_replicates():
    """In each replicate, the couples with an older husband rise or fall together."""
    counts, rng = tu_fit().model.sample.table[0], np.random.default_rng(0)
    older = np.append(np.tri(5, k=-1), np.zeros(10))
    errors = rng.normal(size=(80, counts.size)) * counts**0.5
    errors += rng.normal(0, 0.1, (80, 1)) * counts * older
    errors -= np.outer(errors.sum(axis=1), counts / counts.sum())
    fits = fits_of(sampling_units=SamplingUnits.of_replicates(errors, 1 / 80))
    logs = {}
    for name, fit in fits.items():
        found = bm.outcomes(fit, ["couples", "single_men", "single_women"], draws=100)
        table = np.hstack([np.ravel(part) for part in found.mean(("chain", "draw")).values()])
        logs[name] = np.log(table / table.sum())
    spread = np.sqrt(np.mean((errors @ (logs["full"] - logs["gap"])) ** 2))
    assert spread > 1.5 * plain()[1].loc["gap", "dse"]
    assert_allclose(bm.compare(fits).loc["gap", "dse"], spread, rtol=0.1)


def test_clusters_are_left_out_whole_and_not_corrected_again():
    counts, rng = tu_fit().model.sample.table[0].astype(int), np.random.default_rng(0)
    totals = sparse.csr_array(rng.multinomial(counts, np.full(200, 1 / 200)).T.astype(float))
    units = SamplingUnits.of_clusters(totals, np.zeros(200, int), np.array([200]))
    fits = fits_of(sampling_units=units)
    table = bm.compare(fits)
    assert table.heading[1] == "Whole clusters are left out."
    by_cluster = {k: f.idata["log_likelihood"]["households"].to_numpy() for k, f in fits.items()}
    lead = (by_cluster["full"] - by_cluster["gap"]).mean(axis=(0, 1))
    assert_allclose(table.loc["gap", "dse"], 200**0.5 * lead.std(), rtol=0.01)


@pytest.mark.parametrize("margins", ["sampled", "estimated"])
def test_a_market_is_predicted_at_its_observed_populations(margins):
    model = model_of(market=populations(markets=2), margins=margins)
    table, market = bm.leave_one_market_out(model, **QUICK), model.market
    fit = model.replace(margins="observed", hold_out=2001).fit(**QUICK)
    surplus = bm.outcomes(fit, "surplus")["surplus"].mean(("chain", "draw"))[1].to_numpy()
    found = bm.solve(surplus, market.men[1], market.women[1])
    expected = np.hstack([found.couples.ravel(), found.single_men, found.single_women])
    counts = model.sample.table[1]
    deviance = 2 * special.kl_div(counts, expected * counts.sum() / expected.sum()).sum()
    assert_allclose(table.loc[2001, "deviance"], deviance, atol=1)
    at_observed = bm.outcomes(fit, "couples", by=())["couples"].sel(market=2001)
    width = table.loc[2001, "95%"] - table.loc[2001, "5%"]
    assert_allclose(width, np.ptp(at_observed.quantile([0.05, 0.95]).to_numpy()), rtol=0.1)
