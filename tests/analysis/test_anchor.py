"""A table under other assumptions, against closed forms, the solver and simulated truths."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from simulated import etu_fit, tu_fit
from wrong_truths import SHORTAGE, by_age, cell_noise, covers, world

import bayesmatch as bm

MARKET = cell_noise(np.random.default_rng(0)).market
COUNTS = ["couples", "single_men", "single_women"]


def worlds(source, **scenario):
    """The couples, and the single men and women along their own axes, before and after."""
    result = bm.counterfactual(source, var_names=COUNTS, draws=20, **scenario)
    return [
        (
            own["couples"].values,
            own["single_men"].values[..., None],
            own["single_women"].values[..., None, :],
        )
        for own in (result.baseline, result.scenario)
    ]


@pytest.mark.parametrize("scales", [(1, 1), (1, 0.25), (0.7, 4)])
def test_logit_has_its_closed_form(scales):
    anchored = bm.anchor(MARKET, heterogeneity=bm.Logit(*scales))
    (couples, s, t), (after, new_s, new_t) = worlds(anchored, scale_men=SHORTAGE)
    share = scales[0] / sum(scales)
    assert_allclose(after, couples * (new_s / s) ** share * (new_t / t) ** (1 - share), rtol=1e-8)
    assert_allclose(couples[0, 0], MARKET.couples, rtol=1e-8)
    assert not np.allclose(after, couples, rtol=0.005)


@pytest.mark.parametrize("tau", [0.1, 1, 5])
def test_etu_has_its_closed_form(tau):
    (couples, s, t), (after, new_s, new_t) = worlds(
        bm.anchor(MARKET, bm.ETU(tau)), scale_men=SHORTAGE
    )
    weight = 1 / (1 + (s / t) ** (1 / tau))
    mean = weight * (new_s / s) ** (-1 / tau) + (1 - weight) * (new_t / t) ** (-1 / tau)
    assert_allclose(after, couples * mean**-tau, rtol=1e-8)
    assert_allclose(couples[0, 0], MARKET.couples, rtol=1e-8)


FAMILIES = [
    {"frontier": bm.NTU()},
    {"frontier": bm.LTU(0.3)},
    {"frontier": bm.ETU(0.4), "heterogeneity": bm.Logit(1.5, 0.6)},
    {"heterogeneity": bm.CobbDouglas(0.6, 1.3)},
    {"heterogeneity": bm.CobbDouglas(0.6, 0.9, relative=False)},
    {"heterogeneity": bm.NestedLogit([0, 0, 1], [0, 1, 1, 1], men=0.5, women=0.8)},
]


@settings(max_examples=18, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6), families=st.sampled_from(FAMILIES))
def test_it_is_the_solver_on_the_nonparametric_surplus(seed, families):
    rng = np.random.default_rng(seed)
    couples = rng.integers(1, 300, (2, 4, 3)) * (np.arange(12).reshape(4, 3) != seed % 12)
    singles = {"men": rng.integers(1, 500, (2, 4)), "women": rng.integers(1, 500, (2, 3))}
    market, factors = bm.read_market(couples, singles=singles), rng.uniform(0.5, 2, 4)
    surplus = bm.nonparametric_surplus(market, **families)["surplus"].values
    expected = bm.solve(surplus, market.men * factors, market.women, **families).couples
    result = bm.counterfactual(bm.anchor(market, **families), scale_men=factors, draws=1)
    assert_allclose(result.scenario["couples"][0, 0], expected, rtol=1e-8)
    assert_allclose(result.baseline["couples"][0, 0], couples, rtol=1e-8)


def test_a_prior_is_drawn_from_and_not_updated():
    tastes = bm.Logit(women=bm.Prior("LogNormal", mu=0.5, sigma=0.4))
    found = bm.outcomes(bm.anchor(MARKET, heterogeneity=tastes), draws=2000)
    scale = (found["utility_women"] / -np.log1p(-found["marriage_rate_women"])).isel(woman=0)
    assert float(np.log(scale).mean()) == pytest.approx(0.5, abs=0.04)
    assert float(np.log(scale).std()) == pytest.approx(0.4, abs=0.03)
    assert "is_estimate" not in found.coords


def test_a_fit_keeps_its_table_and_like_itself_keeps_its_response():
    fit = etu_fit()
    own, same, other = (
        worlds(source, scale_men=0.8) for source in (fit, bm.anchor(fit, like=fit), bm.anchor(fit))
    )
    assert_allclose(same[1][0], own[1][0], rtol=1e-8)
    assert_allclose(other[0][0], own[0][0], rtol=1e-8)
    assert not np.allclose(other[1][0], own[1][0], rtol=1e-3)


def test_like_takes_the_estimates_of_other_markets_with_their_uncertainty():
    fit, shock = etu_fit(), {"scale_men": SHORTAGE, "by": (), "var_names": "couples"}
    borrowed = bm.counterfactual(pickle.loads(pickle.dumps(bm.anchor(MARKET, like=fit))), **shock)
    tau = fit.posterior["tau"]
    prior = bm.Prior("LogNormal", mu=float(np.log(tau).mean()), sigma=float(np.log(tau).std()))
    drawn = bm.counterfactual(bm.anchor(MARKET, bm.ETU(prior)), **shock)
    assert_allclose(
        borrowed.summary()[["change", "sd"]], drawn.summary()[["change", "sd"]], rtol=0.1
    )
    assert "assumed_response" not in [note.code for note in borrowed.notes]
    assert "assumed_response" in [note.code for note in drawn.notes]


def test_like_gives_a_scale_that_varies_by_type_to_the_types_of_another_market():
    fit = tu_fit()
    estimate = fit.model.replace(heterogeneity=bm.Logit(women="0 + woman_age")).mle()
    table = fit.model.market.to_frame()
    table = table[table["woman_age"].fillna(1) > 0].assign(woman_age=lambda t: t["woman_age"] + 1)
    found = bm.outcomes(bm.anchor(bm.read_market(table), like=estimate), draws=50)
    logs = np.log(found["utility_women"] / -np.log1p(-found["marriage_rate_women"]))
    slopes = (logs / found["woman_age"]).values
    assert_allclose(slopes, np.broadcast_to(slopes[..., :1], slopes.shape), rtol=1e-6)
    assert slopes.std() > 0


def test_every_analysis_takes_the_result():
    market, tastes = etu_fit().model.market, bm.Logit(1, 2)
    anchored, few = bm.anchor(market, heterogeneity=tastes), {"draws": 5}
    ratio = bm.sorting(anchored, **few)["endogamy"] / bm.sorting(market, **few)["endogamy"]
    assert_allclose(ratio, 1.5)
    assert bm.inequality(anchored, **few)["surplus_gap"].shape == (1, 5, 3)
    parts = [
        bm.decompose(one, [2000, 2002], **few)["marriage_rate_men"] for one in (anchored, market)
    ]
    assert_allclose(*(part.sel(part="change") for part in parts))
    assert not np.allclose(*(part.sel(part="populations") for part in parts), rtol=0.01)
    response = bm.elasticities(anchored, draws=1)["men"].sum("of_man")
    small = bm.counterfactual(anchored, scale_men=1 + 1e-6, by=(), draws=1)
    assert_allclose(small.change["couples"] / small.baseline["couples"] / 1e-6, response, rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"frontier": bm.ETU()}, "give tau a number or a bm.Prior"),
        ({"frontier": bm.ETU}, "with its parentheses"),
        ({"frontier": bm.ETU(bm.Prior("Normal"))}, "lies between 0 and inf"),
        ({"frontier": bm.ETU(1), "heterogeneity": bm.CobbDouglas(1, 1)}, "cannot go with ETU"),
        ({"like": MARKET}, "like is a Market"),
        ({"source": pd.DataFrame()}, "source is a DataFrame"),
    ],
)
def test_a_mistake_is_refused(arguments, message):
    with pytest.raises(bm.SpecificationError, match=message):
        bm.anchor(**{"source": MARKET} | arguments)


def test_couples_only_cannot_take_another_frontier():
    with pytest.raises(bm.NotIdentifiedError, match="needs the singles"):
        bm.anchor(bm.read_market(MARKET.to_frame(), couples_only=True), bm.ETU(1))


@pytest.mark.slow
@pytest.mark.parametrize(
    "families",
    [{}, {"frontier": bm.ETU(0.5)}, {"heterogeneity": bm.Logit(1, 2)}],
    ids=["TU", "ETU", "scales"],
)
def test_with_the_true_parameter_its_intervals_cover(families):
    """A type's figure in 200 samples has an error of 2 points, and their mean less."""
    rng, shares = np.random.default_rng(0), []
    names = ["marriage_rate_men", "marriage_rate_women"]
    for _ in range(200):
        types, surplus, men, women = by_age(6)
        truth = world(
            rng, types, surplus + rng.normal(0, 0.3, surplus.shape), men, women, **families
        )
        anchored = bm.anchor(truth.market, **families)
        change = bm.counterfactual(anchored, scale_men=SHORTAGE, var_names=names, draws=400).change
        shares += map(covers, (change[name] for name in names), truth.rate_changes)
    print(f"Coverage: {np.mean(shares):.1%}")
    assert 0.86 <= np.mean(shares) <= 0.94
