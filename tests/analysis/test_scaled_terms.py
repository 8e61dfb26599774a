"""Scenarios that scale one term, and each term's coefficient by market."""

import numpy as np
import pytest
from simulated import populations

import bayesmatch as bm
from bayesmatch.analysis.coefficients import coefficients_by_market
from bayesmatch.compat import to_idata

SAME = "I(man_age == woman_age)"
AGES = np.arange(4)
IS_SAME = np.eye(4)


def prior_fit(surplus, markets=1, **options):
    """Any draws will do to check an identity, and these need no sampling."""
    model = bm.Model(populations(4, markets, 2000), surplus, margins="observed", **options)
    rng = np.random.default_rng(0)
    draws = model.draw_prior(6, rng)
    for name in draws:
        if name.startswith("surplus") and name != "surplus":
            draws[name] = rng.normal(0, 0.5, draws[name].shape)
    return bm.Fit(model, to_idata({"posterior": model.to_dataset(draws, 2)}))


@pytest.fixture(autouse=True)
def no_diagnostics(monkeypatch):
    monkeypatch.setattr("bayesmatch.analysis.counterfactual.caveats", lambda fit: [])


def coefficient(fit, name, variable="surplus_coefficients"):
    values = fit.posterior[variable]
    labels = values[values.dims[-1]].values
    return values.values[..., [label.startswith(name) for label in labels].index(True)]


@pytest.mark.parametrize("frontier", [bm.TU(), bm.ETU(tau=0.7)])
def test_switching_off_a_term_is_solving_without_it_at_each_draw(frontier):
    fit = prior_fit(f"man_age + {SAME}", frontier=frontier)
    result = bm.counterfactual(fit, scale_parameters={f"surplus[{SAME}]": 0})
    level, slope = (coefficient(fit, name)[..., None, None] for name in ("Intercept", "man_age"))
    market = fit.model.market
    without = level + slope * AGES[:, None] + np.zeros(4)
    solved = bm.solve(without, market.men[0], market.women[0], frontier=frontier)
    assert np.allclose(result.scenario["couples"][:, :, 0], solved.couples, rtol=1e-9)
    assert not np.allclose(result.baseline["couples"][:, :, 0], solved.couples, rtol=1e-3)
    assert np.allclose(result.by(()).scenario["couples"][..., 0], solved.couples.sum((2, 3)))


@pytest.mark.parametrize(
    "formula",
    [f"by_market({SAME})", f"pooled(1 + {SAME})", f"random_walk({SAME})", f"{SAME} + pooled(1)"],
)
def test_a_term_goes_with_its_deviations_and_has_that_coefficient_by_market(formula):
    fit = prior_fit(f"man_age + {formula}", 3)
    result = bm.counterfactual(fit, scale_parameters={SAME.replace(" ", ""): 0.25})
    surplus = result.baseline["surplus"].values
    whole = surplus[..., 0, 0] - surplus[..., 0, 1]
    assert np.allclose(result.change["surplus"], -0.75 * whole[..., None, None] * IS_SAME)
    found = coefficients_by_market(fit.model, fit.posterior, f"surplus[{SAME}]")
    assert np.allclose(found[..., 0], whole)


@pytest.mark.parametrize(
    "formula",
    [
        f"C(market) * {SAME}",
        f"C(market):{SAME}",
        f"{SAME} * I(market - 2000)",
        f"{SAME} + I((market - 2000) * (man_age == woman_age))",
    ],
)
@pytest.mark.filterwarnings("ignore:.*no market-level error")
def test_a_coefficient_by_market_takes_in_interactions(formula):
    fit = prior_fit(f"poly(man_age, 2) + {formula}", 3)
    surplus = bm.outcomes(fit, "surplus")["surplus"].values
    found = coefficients_by_market(fit.model, fit.posterior, SAME)
    assert np.allclose(found[..., 0], surplus[..., 0, 0] - surplus[..., 0, 1])


def test_a_wrapper_names_the_deviations_alone():
    fit = prior_fit(f"pooled({SAME})", 3)
    result = bm.counterfactual(fit, scale_parameters={f"surplus[pooled({SAME})]": 0})
    assert np.allclose(result.scenario["surplus"].diff("market"), 0)
    assert "only the differences between markets" in str(result.notes)


def test_what_may_hold_the_same_pattern_is_named():
    fit = prior_fit(f"{SAME} * man_age + cells()")
    notes = str(bm.counterfactual(fit, scale_parameters={SAME: 0}).notes)
    assert f"{SAME}:man_age, cells() is not" in notes
    everything = {SAME: 0, f"man_age:{SAME}": 0, "cells()": 0}
    result = bm.counterfactual(fit, scale_parameters=everything)
    assert "is not" not in str(result.notes)
    assert np.allclose(result.scenario["surplus"].diff("woman"), 0)


def test_scaling_a_taste_term_leaves_the_surplus_alone():
    fit = prior_fit("man_age + cells()", heterogeneity=bm.Logit(women="woman_age"))
    result = bm.counterfactual(fit, scale_parameters={"sigma_women[woman_age]": 0})
    assert np.allclose(result.change["surplus"], 0)
    market, scale = fit.model.market, np.exp(coefficient(fit, "Inter", "sigma_women_coefficients"))
    tastes = bm.Logit(women=scale[..., None] * np.ones(4))
    surplus = result.baseline["surplus"].values[:, :, 0]
    solved = bm.solve(surplus, market.men[0], market.women[0], heterogeneity=tastes)
    assert np.allclose(result.scenario["couples"][:, :, 0], solved.couples)


@pytest.mark.parametrize(
    "function",
    [
        "a + b**2 * (man_age == woman_age)",
        lambda a, b, man_age, woman_age: a + b**2 * (man_age == woman_age),
    ],
)
def test_a_function_has_its_parameter_scaled(function):
    fit = prior_fit(bm.Function(function, a=bm.Prior("Normal"), b=bm.Prior("Normal")))
    change = bm.counterfactual(fit, scale_parameters={"b": 2}).change["surplus"][:, :, 0]
    assert np.allclose(change, 3 * fit.posterior["b"].values[..., None, None] ** 2 * IS_SAME)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale_parameters": {"surplus[man_agee]": 0}}, r"surplus\[man_age\]"),
        ({"scale_parameters": {"man_age": [0, 1]}}, "one finite number"),
        ({"scale_parameters": {"man_age": "woman_age"}}, "one finite number"),
        ({"scale_parameters": {"men": 2}}, "scale_parameters has 'men'"),
        ({"scale_parameters": {"tau[Intercept]": 0}, "frontier": bm.ETU(tau=1)}, "replaces tau"),
    ],
)
def test_bad_keys_and_factors_are_refused(options, message):
    with pytest.raises(bm.SpecificationError, match=message):
        bm.counterfactual(prior_fit("man_age", frontier=bm.ETU()), **options)


def test_a_dropped_term_cannot_be_switched_off():
    market = bm.read_market(
        1 + IS_SAME, labels={"man_age": AGES, "woman_age": AGES}, couples_only=True
    )
    estimate = bm.moment_matching(bm.Model(market, f"man_age + {SAME}"))
    with pytest.raises(bm.NotIdentifiedError, match="was dropped"):
        bm.counterfactual(estimate, scale_parameters={"man_age": 0}, draws=2)
