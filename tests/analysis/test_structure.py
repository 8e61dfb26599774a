"""No frontier or tastes win a comparison by standing in for terms that the surplus lacks."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from simulated import QUICK, etu_fit
from wrong_truths import FORMULA, SHORTAGE, by_age, world

import bayesmatch as bm

pytestmark = pytest.mark.filterwarnings("ignore:.*not reliable", "ignore:.*Pareto shapes")
SHORT = {"draws": 200, "tune": 150, "chains": 2, "random_seed": 1, "progressbar": False}
SCALED = bm.Logit(men="poly(man_age, 2)", women="1")


@cache
def curved():
    """TU, with squares of both ages that the formula lacks."""
    types, surplus, men, women = by_age(7)
    squares = (types["age"].to_numpy() - 24) ** 2
    surplus = surplus - 0.03 * squares[:, None] - 0.01 * squares
    return world(np.random.default_rng(0), types, surplus, men, women).market


@cache
def fitted(surplus, **families):
    return bm.Model(curved(), surplus, **families).fit(**SHORT)


def test_a_winner_that_misfits_has_no_clear_lead_and_no_more_weight():
    fits = {"tu": fitted(FORMULA), "scaled": fitted(FORMULA, heterogeneity=SCALED)}
    table = bm.compare(fits)
    assert table.index[0] == "scaled" and table.loc["tu", "elpd_diff"] < -5 * table.loc["tu", "dse"]
    assert not table.clear_lead and "scaled misfits" in table.heading[0]
    assert [note.code for note in table.notes].count("misfit") == 2
    both = bm.counterfactual(fits, scale_men=SHORTAGE, draws=10)
    assert both.weights == {"tu": 0.5, "scaled": 0.5}
    assert "scaled misfits" in next(note for note in both.notes if note.code == "equal_weights")


def test_a_formula_can_still_have_a_clear_lead_over_another():
    fits = {"rigid": fitted(FORMULA), "free": fitted(f"{FORMULA} + cells()")}
    assert bm.compare(fits).clear_lead
    assert bm.counterfactual(fits, scale_men=SHORTAGE, draws=10).weights["free"] > 0.9


def test_a_fixed_frontier_gains_nothing_from_a_free_surplus_in_one_market():
    fits = {"rigid": fitted(FORMULA), "etu": fitted(f"{FORMULA} + cells()", frontier=bm.ETU(1))}
    table = bm.compare(fits)
    assert table.index[0] == "etu" and not fits["etu"].misfit and not table.clear_lead


def test_markets_that_differ_in_their_people_can_choose_a_frontier():
    fits = {"etu": etu_fit(), "tu": etu_fit().model.replace(frontier=bm.TU()).fit(**QUICK)}
    table = bm.compare(fits)
    assert table.clear_lead and table.index[0] == "etu"
    assert bm.counterfactual(fits, scale_men=0.9, draws=5).weights == table["weight"].to_dict()


def test_markets_with_the_same_people_count_as_one():
    types, surplus, men, women = by_age(5)
    labels = [{"market": market} for market in range(3)]
    for ratios, is_open in (([1, 1, 1], True), ([0.7, 1, 1.4], False)):
        people = men * np.reshape(ratios, (3, 1)), women.repeat(3, 0)
        market = world(
            np.random.default_rng(0), types, surplus.repeat(3, 0), *people, markets=labels
        ).market
        notes = bm.Model(market, frontier=bm.ETU()).notes
        assert any(note.code == "undetermined" for note in notes) == is_open


def test_utilities_in_different_units_are_never_averaged():
    fits = {"tu": fitted(FORMULA), "scaled": fitted(FORMULA, heterogeneity=SCALED)}
    both = bm.counterfactual(fits, scale_men=SHORTAGE, draws=10)
    assert "couples" in both.change and not {"utility_men", "surplus", "welfare"} & {*both.change}
    assert "endogamy" not in bm.sorting(both).change and "homogamy" in bm.sorting(both).change
    alone = bm.counterfactual(fits, scale_men=SHORTAGE, draws=10, var_names="utility_men")
    intervals = alone.summary().intervals.loc["utility_men"]
    assert intervals["tu"] and intervals["scaled"] and not intervals["weighted average"]
    assert both.summary(var_names="utility_men").intervals.equals(alone.summary().intervals)
    assert "units of its own" in " ".join(str(alone).split())
    panels = bm.plot.counterfactual(both, ["marriage_rate_men", "utility_men"]).axes
    assert ["weighted average" in ax.get_legend_handles_labels()[1] for ax in panels] == [
        True,
        False,
    ]
    same = {"tu": fits["tu"], "etu": fitted(f"{FORMULA} + cells()", frontier=bm.ETU(1))}
    assert "utility_men" in bm.counterfactual(same, scale_men=SHORTAGE, draws=10).change


@pytest.mark.slow
@pytest.mark.parametrize(
    "more", ["", " + I(man_age == 16) + I(man_age == 17) + I(woman_age == 16)"]
)
def test_the_highest_mode_is_sampled_and_its_rival_is_reported_and_saved(more, tmp_path):
    table = bm.dataset("us_four_markets").query("market == '1970_nonreform'")
    market = bm.read_market(table, where="age <= 40", spouse_outside="single")
    surplus = f"poly(man_age, 2) * poly(woman_age, 4) * I(woman_age >= man_age) + cells(){more}"
    bm.Model(market, surplus, heterogeneity=SCALED).fit(**SHORT).save(tmp_path / "fit.nc")
    fit = bm.load(tmp_path / "fit.nc")
    (note,) = (note for note in fit.notes if note.code == "rival_mode")
    rival, own = map(
        float, pd.Series([note]).str.extract(r"sigma_women is (\S+), against ([\d.]*\d)").iloc[0]
    )
    assert own == pytest.approx(float(fit.posterior["sigma_women"].median()), rel=0.3)
    assert own < 1 and rival > 5
    assert note in bm.counterfactual(fit, scale_men=SHORTAGE, draws=5).notes


def test_a_single_mode_has_no_rival():
    assert "rival_mode" not in [
        note.code for note in fitted(FORMULA, heterogeneity=bm.Logit(women="1")).notes
    ]
