"""A scenario under several assumptions, and the line that every counterfactual has of them."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from simulated import etu_fit, tu_fit
from wrong_truths import SHORTAGE, cell_noise

import bayesmatch as bm
from bayesmatch.analysis.solved.scenario import Scenario
from bayesmatch.analysis.solved.sources import draws_of

MARKET = cell_noise(np.random.default_rng(0)).market


def response_notes(result):
    return [note for note in result.notes if note.code == "assumed_response"]


def stated_range(result):
    (note,) = response_notes(result)
    ends = re.search(r"by ([-+][\d,.]+) to ([-+][\d,.]*\d)", note).groups()
    return [float(end.replace(",", "")) for end in ends]


def test_the_default_assumptions_give_the_known_range_of_the_1970_shortage():
    """Each figure, in thousands, is that of the solver on the closed-form surplus."""
    table = bm.dataset("us_four_markets").query("market == '1970_nonreform'")
    market = bm.read_market(table, where="age <= 40", spouse_outside="single")
    result = bm.robustness(market, scale_men=SHORTAGE, draws=50)
    assert_allclose(result["change"][:5] / -1000, [69, 74, 81, 108, 28], atol=0.6)
    assert_allclose(result["baseline"], 1_702_351)
    assert result["assumed"].all() and len(result) == 6
    assert stated_range(bm.counterfactual(market, scale_men=SHORTAGE, draws=5))[0] == -108_000


def test_a_users_assumptions_are_anchors_of_the_source():
    fit, shock = tu_fit(), {"scale_men": 0.8, "draws": 20}
    own = {"frontier": bm.ETU(2), "heterogeneity": bm.Logit(women=3)}
    result = bm.robustness(fit, {"a": own, "b": tuple(own.values()), "c": etu_fit()}, **shock)
    assert list(result.index) == ["As fitted", "a", "b", "c"]
    assert result["assumed"].tolist() == [True, True, True, False]
    for name, source in (
        ("As fitted", fit),
        ("a", bm.anchor(fit, **own)),
        ("b", bm.anchor(fit, **own)),
    ):
        expected = bm.counterfactual(source, **shock).summary(var_names="couples")
        assert_allclose(result.loc[name, expected.columns].astype(float), expected.iloc[0])
    assert list(bm.robustness(MARKET, [bm.ETU(2)], **shock).index) == ["ETU(tau=2)"]


def test_several_fits_have_a_row_each_for_each_group():
    fits = {"linear": tu_fit(), "estimate": tu_fit().model.mle()}
    result = bm.robustness(fits, by="woman_age < 2", var_names="marriage_rate_women", scale_men=0.9)
    assert result.index.names == ["assumption", "outcome"] and len(result) == 4
    assert_allclose(result.loc["linear", "change"], result.loc["estimate", "change"], rtol=0.02)


def test_a_default_assumption_that_lacks_the_outcome_is_left_out_with_a_note():
    result = bm.robustness(MARKET, var_names="utility_men", scale_men=0.9, draws=5)
    assert len(result) == 5
    assert {"omitted", "assumption"} <= {note.code for note in result.notes}
    with pytest.raises(bm.NotIdentifiedError, match="Under the model CobbDouglas"):
        bm.robustness(MARKET, [bm.CobbDouglas(1, 1)], var_names="utility_men", scale_men=0.9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"assumptions": []}, "Give a list or a dict"),
        ({"assumptions": ["ETU"]}, "An assumption is 'ETU'"),
        ({"assumptions": [{"frontiers": bm.ETU(1)}]}, "Did you mean 'frontier'"),
        ({"assumptions": [bm.ETU()]}, "give tau a number"),
        ({"scale_parameters": {"man_age": 0}}, "cannot go with scale_parameters"),
    ],
)
def test_a_mistake_is_refused(arguments, message):
    with pytest.raises(bm.SpecificationError, match=message):
        bm.robustness(MARKET, scale_men=0.9, **arguments)


@pytest.mark.parametrize(
    "scenario",
    [
        {"scale_men": 0.8},
        {"shift_surplus": "0.5 * (man_age > 2)"},
        {"forbid": "man_age > woman_age"},
    ],
)
def test_a_counterfactuals_line_has_the_range_of_the_table(scenario):
    for source in (tu_fit(), tu_fit().model.market):
        ends = bm.robustness(source, draws=50, **scenario).sort_values("change").iloc[[0, -1]]
        found = stated_range(bm.counterfactual(source, draws=50, **scenario))
        # The line is rounded, and of a posterior it takes the mean of ten draws.
        error = 0.005 * abs(ends["change"]) + (source is tu_fit()) * 3 * ends["sd"] / 10**0.5
        assert (abs(found - ends["change"]) < error).all()


def test_an_estimated_frontier_gets_the_range_over_the_tastes():
    fit, shock = etu_fit(), {"scale_men": 0.8, "draws": 50}
    (note,) = bm.counterfactual(fit, **shock).notes
    assert note.code == "partly_assumed"
    market, *ends = re.search(r"market (\d+) by (\S+) to (\S+)\.", note.finding).groups()
    rows = bm.robustness(
        fit, [(bm.Logit(*pair), fit) for pair in ((1.6, 0.4), (0.4, 1.6))], **shock
    )
    rows = rows.xs(f"couples[{market}]", level="outcome").sort_values("change").iloc[[0, -1]]
    found = [float(end.replace(",", "")) for end in ends]
    assert (abs(found - rows["change"]) < rows["sd"] + 0.005 * abs(rows["change"])).all()


def test_estimated_tastes_do_not_hide_that_the_gap_is_void_by_assumption():
    scaled = bm.anchor(etu_fit().model.market, heterogeneity=bm.Logit(women=2))
    solved = draws_of(scaled, 1, 0).under(scenario := Scenario(shift_gap=1))
    (note,) = solved[0].note_response(scenario, solved[1], ["sigma_women"])
    assert note.code == "partly_assumed" and "a frontier that is assumed. Others change" in note


@pytest.mark.parametrize("shift", [0.5, "0.5 * (man_age > 1)"])
def test_a_shift_has_the_same_size_under_every_default_assumption(shift):
    source = bm.anchor(tu_fit().model.market, heterogeneity=bm.Logit(women=4))
    changes = bm.robustness(source, shift_surplus=shift, draws=1)["change"]
    assert changes["As anchored"] == pytest.approx(changes["Women's taste scale 4 times men's"])
    found = stated_range(bm.counterfactual(source, shift_surplus=shift, draws=1))
    assert_allclose(found, [changes.min(), changes.max()], rtol=0.005)
    own = bm.robustness(source, [bm.Logit()], shift_surplus=shift, draws=1)
    assert "assumption" in [note.code for note in own.notes]


def test_an_anchored_fit_refuses_people_of_a_type_that_its_market_lacks():
    table = etu_fit().model.market.to_frame()
    table = table[~((table["market"] == 2001) & table["man_age"].isin([0]))]
    estimate = bm.Model(bm.read_market(table), "I(abs(man_age - woman_age))").mle()
    with pytest.raises(bm.NotIdentifiedError, match="has no man of the type 0"):
        bm.counterfactual(bm.anchor(estimate), populations=2000)
    rows = bm.robustness(estimate, populations=2000, draws=1)
    assert list(rows.models) == ["As fitted"] and "omitted" in [note.code for note in rows.notes]


def test_a_misspelt_change_is_refused():
    with pytest.raises(bm.SpecificationError, match="Did you mean 'scale_men'"):
        bm.robustness(tu_fit(), scale_man=0.9)


def test_the_line_covers_a_term_that_is_switched_off():
    result = bm.counterfactual(tu_fit(), scale_parameters={"man_age": 0}, draws=50)
    low, high = stated_range(result)
    assert low < result.summary().loc["couples", "change"] < high


def test_the_line_is_absent_where_the_data_determine_the_response_or_it_does_not_matter():
    assert not response_notes(bm.counterfactual(etu_fit(), scale_men=0.9, draws=5))
    assert not response_notes(bm.counterfactual(MARKET, scale_men=2, scale_women=2, draws=5))
    one_market = tu_fit().model.replace(heterogeneity=bm.Logit(women="1")).mle()
    assert response_notes(bm.counterfactual(one_market, scale_men=0.9, draws=5))


def test_the_plot_shows_each_row_and_marks_those_that_are_assumed():
    result = bm.robustness(etu_fit(), by="market == market", scale_men=0.9, draws=10)
    (ax,) = bm.plot.robustness(result).axes
    points = {line.get_label(): line.get_xdata() for line in ax.lines}
    assert_allclose(points["Response partly estimated"], result["change"][:1])
    assert_allclose(points["Response assumed"], result["change"][1:])
    by_age = bm.robustness(MARKET, by="woman_age", scale_men=0.9, draws=10)
    assert len(bm.plot.robustness(by_age).legends[0].get_texts()) == 6
    plt.close("all")
