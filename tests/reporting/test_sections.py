"""Sections cope with every kind of market, and keep going when a step fails."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import bayesmatch as bm
from bayesmatch.errors import ConvergenceError, warn
from bayesmatch.reporting import findings, sections
from bayesmatch.reporting.counterfactuals import describe_counterfactual
from bayesmatch.reporting.document import Section
from bayesmatch.reporting.measures import describe_measures
from bayesmatch.reporting.models import describe_model


def test_a_step_leaves_its_warnings_and_its_error_in_the_section():
    section = Section("Checks")
    with section.attempt("The check"):
        warn("Too few draws.")
        raise ConvergenceError("No equilibrium.")
    assert section.flagged("failure") == ["The check failed. No equilibrium."]
    assert section.flagged("warning") == ["Too few draws."]
    overview = sections.describe_diagnostics({"m": ValueError()}, [section])
    assert "FAILURE: The check failed" in str(overview)
    assert "WARNING: Checks: Too few draws." in str(overview)
    brief = findings.gather(Section("Data"), [], Section("Comparison"), [section])
    assert "FAILURE: The check failed" in findings.to_text(brief.blocks)
    assert "WARNING: Checks: Too few draws." in findings.to_text(brief.blocks)
    assert brief.headlines[0].result == "part of the analysis FAILED"


def test_couples_only(couples_only):
    model = describe_model("m", couples_only.model, couples_only)
    arguments = {"shift_surplus": "man_age == woman_age"}
    scenario = describe_counterfactual("c", arguments, {"m": couples_only})
    assert not model.flagged("failure") + scenario.flagged("failure")
    assert len(dict(scenario.tables)["counterfactual_details"].query("outcome == 'couples'")) == 72
    heading, effects = (block.content for block in scenario.findings)
    assert "over all 8 markets" in heading
    assert effects.loc["m", "Number of couples (man_age == woman_age)"].startswith("+")
    assert not plt.get_fignums()


@pytest.mark.filterwarnings("ignore:This fit is not reliable")
def test_data_that_fit_too_well_fail_the_check():
    """A table at its expected counts is smoother than any sample."""
    ages = np.arange(8)
    truth = bm.solve(-abs(ages[:, None] - ages) / 2, np.full(8, 900), np.full(8, 900))
    singles = {"men": truth.single_men.round(), "women": truth.single_women.round()}
    labels = {"man_age": ages, "woman_age": ages}
    market = bm.read_market(truth.couples.round(), singles=singles, labels=labels)
    model = bm.Model(market, "I(abs(man_age - woman_age))")
    section = describe_model("m", model, model.fit(50, chains=2, progressbar=False, random_seed=0))
    brief = findings.gather(
        Section("Data"), [section], sections.ComparisonSection("Comparison"), []
    )
    assert "NO, too well, p = 1.000" in findings.to_text(brief.blocks)
    assert "FAILS its check" in brief.headlines[-1].result


def test_fits_of_different_samples_are_not_ranked(couples_only, large):
    section = sections.describe_comparison({"a": couples_only, "b": large})
    assert "a is not ranked" in str(section)
    assert not section.tables


def warnings_among_findings(*parts):
    brief = findings.gather(Section("Data"), [], Section("Comparison"), parts)
    return " ".join(block.content for block in brief.blocks if block.kind == "warning")


def test_a_doubt_on_a_result_reaches_the_findings_and_its_method_does_not():
    couples, levels = np.array([[90, 30, 0], [20, 80, 30], [9, 25, 70]]), ["high", "low", "mid"]
    labels = {"man_edu": levels, "woman_edu": levels}
    market = bm.read_market(couples, labels=labels, couples_only=True, order={"edu": levels})
    text = warnings_among_findings(
        describe_measures("s", "sorting", {"draws": 20}, {"m": market}),
        describe_counterfactual("c", {"shift_surplus": "man_edu == 'low'"}, {"m": market}),
    )
    assert "high < low < mid, which is the order of the alphabet" in text
    assert "1 of the 9 pairs of types have no couple" in text
    assert "No model is fitted" not in text and "Choo and Siow" not in text


def test_coefficients_that_rest_on_a_dropped_column_are_flagged():
    labels = {"market": [1, 2], "man_edu": [1, 2, 3], "woman_edu": [1, 2, 3]}
    market = bm.read_market(np.arange(20, 38).reshape(2, 3, 3), labels=labels, couples_only=True)
    model = bm.Model(market, "C(man_edu) * C(woman_edu) + by_market(I(man_edu == woman_edu))")
    section = describe_model("m", model, model.mle())
    assert "depend on which is dropped" in warnings_among_findings(section)
