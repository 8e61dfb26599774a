"""What makes the analyses quick on large tables changes none of their results."""

import copy
import io
import sys
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from continuous import small_fit
from numpy.testing import assert_allclose
from simulated import COEFFICIENTS, model_of, populations, tu_fit

import bayesmatch as bm
from bayesmatch import progress
from bayesmatch.analysis.solved.table import remembered
from bayesmatch.analysis.tails import Tails
from bayesmatch.compat import groups_of, to_idata
from bayesmatch.models import fit as fit_module
from bayesmatch.models.table import counts, misfit
from bayesmatch.native.cores import using_cores
from bayesmatch.solver.inverse import invert
from bayesmatch.solver.numeric import Problem

SHOCK = {"scale_men": 0.9, "draws": 5}


@cache
def large_fit():
    """Two markets of 51 types a side, with made-up draws near the truth."""
    truth = np.array(COEFFICIENTS) / [1, 10, 10, 3]
    market = populations(types=51, markets=2, size=50_000)
    model = model_of({"surplus_coefficients": truth}, market=market)
    draws = truth * np.random.default_rng(0).normal(1, 0.001, (16, 4))
    posterior = model.to_dataset({"surplus_coefficients": draws}, 2)
    groups = groups_of(tu_fit().idata)
    return bm.Fit(
        model, to_idata(groups | {"posterior": posterior.assign_attrs(tu_fit().posterior.attrs)})
    )


@pytest.fixture(autouse=True)
def nothing_remembered():
    remembered._BASELINES.clear()


@pytest.fixture
def solved(monkeypatch):
    """The number of draws in each batch that is solved."""
    found, solve = [], Problem.solve
    monkeypatch.setattr(Problem, "solve", lambda own: found.append(own.shape[0][0]) or solve(own))
    return found


@pytest.mark.parametrize(
    "scenario",
    [
        {},
        {"forbid": "man_age > woman_age + 9", "scale_men": "man_age != 7"},
        {"heterogeneity": bm.Logit("1 + man_age / 40", "2 - woman_age / 40")},
        {"shift_surplus": "0.3 * (market == 2001)", "scale_women": "woman_age != 50"},
    ],
)
def test_groups_of_a_large_table_are_the_weighted_means_of_its_types(scenario):
    assert large_fit().model.market.couples.size >= counts.MANY_CELLS
    shock = bm.counterfactual(large_fit(), **scenario, draws=2)
    whole, grouped = shock.scenario, shock.by(["man_age % 3", "woman_age < 20"]).scenario
    part = whole.sel(man=whole.man_age % 3 == 1, woman=whole.woman_age >= 20)
    found = grouped.sel(man=1, woman="not woman_age < 20")
    for name in ("surplus", "systematic_utility_men", "systematic_utility_women"):
        values, couples = part[name].where(part.couples > 0, 0), part.couples
        assert_allclose(found[name], values.weighted(couples).mean(("man", "woman")), 1e-11)
    his, hers = whole.utility_men, whole.utility_women
    for name, own, other in (("men", his, "woman"), ("women", hers, "man")):
        shares = (own / (his + hers) * whole.couples).sum(other) / whole.couples.sum(other)
        assert_allclose(whole[f"surplus_share_{name}"], shares, 1e-11)


@pytest.mark.parametrize("shift", [-600, -40, 0, 40, 900])
def test_utilities_are_those_that_invert_the_matching_however_few_marry_or_stay_single(shift):
    tastes = bm.Logit(np.linspace(1, 1.2, 5), 0.9)
    scenario = {"shift_surplus": shift, "heterogeneity": tastes, "scale_men": "man_age != 2"}
    world = bm.counterfactual(tu_fit(), **scenario, draws=1).worlds[1]
    (found,) = world.map_equilibria(lambda _, equilibria: equilibria)
    logs = found.matching
    singles = logs.log_single_men[..., None], logs.log_single_women[..., None, :]
    for k, side in enumerate(("men", "women")):
        odds = logs.log_couples - np.where(singles[k] > -np.inf, singles[k], np.nan)
        by_cell, by_type = invert(tastes, side, odds, found.inputs)
        assert_allclose(found.systematic_utilities[k], by_cell, 1e-12)
        assert_allclose(found.expected_utilities[k], by_type, 1e-10)


def test_a_large_table_is_checked_as_a_small_one_would_be(monkeypatch):
    found = bm.check(large_fit())
    monkeypatch.setattr(misfit, "MANY_CELLS", np.inf)
    plain = bm.check(large_fit())
    assert_allclose(found.deviance, plain.deviance, 1e-11)
    assert_allclose(found.replicated_deviance, plain.replicated_deviance, 1e-11)
    assert found.coverage > 0.85


@pytest.mark.parametrize("count", [1, 2, 19, 20, 21, 333, 1000])
def test_tails_give_the_quantiles_of_all_the_draws(count):
    rng = np.random.default_rng(count)
    draws = rng.poisson(rng.lognormal(2, 3, (2, 1100)), (count, 2, 1100))
    tails = Tails(count, draws.shape[1:], (0.05, 0.95))
    for part in np.array_split(draws, 7):
        tails.add(part)
    wanted = np.quantile(draws, [0.05, 0.95], axis=0, method="inverted_cdf")
    assert (np.array(tails.ends()) == wanted).all()


ANALYSES = {
    "outcomes": lambda **bar: bm.outcomes(large_fit(), by="man_age < 9", **bar),
    "counterfactual": lambda **bar: (
        bm.counterfactual(tu_fit(), **SHOCK, **bar).by("man_age").change
    ),
    "sorting": lambda **bar: bm.sorting(tu_fit(), draws=5, **bar).draws,
    "inequality": lambda **bar: bm.inequality(tu_fit(), "age", draws=5, **bar).draws,
    "decompose": lambda **bar: bm.decompose(large_fit(), draws=3, **bar).draws,
    "elasticities": lambda **bar: bm.elasticities(tu_fit(), draws=5, **bar),
    "check": lambda **bar: bm.check(large_fit(), **bar).upper,
    "posterior": lambda **bar: bm.posterior_predictive(large_fit(), random_seed=0, **bar),
    "prior": lambda **bar: bm.prior_predictive(tu_fit().model, 9, random_seed=0, **bar),
    "affinity": lambda **bar: bm.outcomes(small_fit(), by="man_a > 4", draws=15, **bar),
}


@pytest.mark.parametrize("name", ANALYSES)
def test_an_analysis_is_the_same_on_any_cores_and_shows_a_bar_if_wanted(name, monkeypatch):
    large_fit(), small_fit()
    terminal = type("Terminal", (io.StringIO,), {"isatty": lambda _: True})()
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(progress, "_DELAY", 0)
    monkeypatch.setattr(fit_module, "_DRAWS_IN_A_CHUNK", 2)
    with using_cores(1):
        alone = ANALYSES[name](progressbar=False)
    assert not terminal.getvalue()
    remembered._BASELINES.clear()
    with using_cores(3):
        xr.testing.assert_identical(ANALYSES[name](), alone)
    assert "left" in terminal.getvalue()


def test_each_chunk_of_draws_has_noise_of_its_own(monkeypatch):
    monkeypatch.setattr(fit_module, "_DRAWS_IN_A_CHUNK", 1)
    groups = groups_of(tu_fit().idata)
    same = groups["posterior"].isel(chain=[0], draw=[0] * 6).assign_coords(draw=range(6))
    fit = bm.Fit(tu_fit().model, to_idata(groups | {"posterior": same}))
    tables = bm.posterior_predictive(fit, random_seed=0)["couples"].to_numpy().reshape(6, -1)
    assert len(np.unique(tables, axis=0)) == len(set(bm.check(fit).replicated_deviance)) == 6


def test_nothing_is_solved_twice(solved):
    assert not tu_fit().misfit
    solved.clear()
    shock = bm.counterfactual(tu_fit(), **SHOCK)
    repr(shock), repr(shock), shock.change
    for_the_range = [5, *[1] * 6]  # one chain's tables, and then each default assumption once
    assert solved == [*for_the_range, 20, 20]
    repr(bm.counterfactual(tu_fit(), scale_women=2, by=(), draws=5))
    assert solved[9:] == [*for_the_range, 20]


def test_what_is_remembered_follows_the_draws_and_not_the_edits_of_a_result():
    fit = bm.Fit(tu_fit().model, copy.deepcopy(tu_fit().idata))
    wanted = bm.outcomes(fit, by=(), draws=2).copy(deep=True)
    bm.outcomes(fit, by=(), draws=2)["couples"].to_numpy()[:] = 0
    xr.testing.assert_identical(bm.outcomes(fit, by=(), draws=2), wanted)
    fit.posterior["surplus_coefficients"].to_numpy()[..., 0] += 1
    assert (bm.outcomes(fit, by=(), draws=2)["couples"] > wanted["couples"]).all()


def test_a_counterfactual_keeps_its_draws_through_an_edit_and_misleads_no_later_call():
    fit = bm.Fit(tu_fit().model, copy.deepcopy(tu_fit().idata))
    shock = bm.counterfactual(fit, scale_men=0.9, var_names="couples", draws=2)
    wanted = shock.baseline["couples"].sum("woman")
    values = fit.posterior["surplus_coefficients"].to_numpy()
    before = values.copy()
    values += 1
    by = fit.model.market.man_types.columns[0]
    assert_allclose(shock.by(by).baseline["couples"].sum(), wanted.sum())
    values[:] = before
    assert_allclose(bm.outcomes(fit, "couples", by=by, draws=2)["couples"].sum(), wanted.sum())


@pytest.mark.parametrize("several", [False, True])
def test_large_results_wait_to_be_read(several, monkeypatch):
    fits = {"one": tu_fit(), "other": tu_fit()} if several else tu_fit()
    factors = np.linspace(0.5, 1, 5)
    options = {"scale_men": factors, "draws": 5} | ({"weights": [1, 1]} if several else {})
    wanted = bm.counterfactual(fits, **options)
    monkeypatch.setattr("bayesmatch.analysis.counterfactual._MAX_UNASKED", 0)
    with monkeypatch.context() as small:
        small.setattr("bayesmatch.analysis.grouping._MAX_BYTES", 8_000)
        shock = bm.counterfactual(fits, **options)
        assert repr(shock) == repr(wanted)
        plt.close(bm.plot.counterfactual(shock))
        with pytest.raises(bm.SpecificationError, match="Ask for fewer with var_names"):
            shock.change.load()
    factors[:] = 7
    xr.testing.assert_identical(shock.change, wanted.change)
