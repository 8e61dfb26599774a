"""What flexible() stands for, alone and beside a user's terms."""

import pickle
import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from wrong_truths import FORMULA, by_age, cell_noise, households, interaction, panel

import bayesmatch as bm
from bayesmatch.economics.family import SURPLUS
from bayesmatch.models.table.design_effect import mean_design_effect
from bayesmatch.terms import flexible
from bayesmatch.terms.basis import spans

AGES, TWO, PANEL = (
    make(np.random.default_rng(0)).market for make in (cell_noise, interaction, panel)
)
FEW = {"draws": 20, "tune": 20, "chains": 1, "random_seed": 1, "progressbar": False}
GAP = "I(abs(man_age - woman_age - 2))"


def terms_of(market, surplus="flexible()"):
    return bm.Model(market, surplus).predictors[SURPLUS].flexible.terms


def market_of(men, women, markets=1, **options):
    """Random counts for these tables of types."""
    men, women = pd.DataFrame(men).add_prefix("man_"), pd.DataFrame(women).add_prefix("woman_")
    one = pd.concat([men.merge(women, how="cross"), men, women])
    table = pd.concat(one.assign(market=market) for market in range(markets))
    counts = np.random.default_rng(0).integers(1, 200, len(table))
    return bm.read_market(table.assign(count=counts), true_counts=True, **options)


def test_it_is_the_default_and_the_printed_model_says_what_it_stands_for():
    model = bm.Model(AGES)
    expected = f"C(man_age) + C(woman_age) + {GAP} + smooth(man_age, woman_age, k=8) + cells()"
    assert model.surplus == "flexible()" and terms_of(AGES) == expected
    assert f"where flexible() is {expected}" in " ".join(repr(model).split())


def test_several_markets_get_an_error_in_the_level_the_types_the_likeness_and_the_cells():
    alike = "I(man_age == woman_age) + I(abs(man_age - woman_age))"
    pooled = f"pooled(1) + pooled(C(man_age) + C(woman_age)) + pooled({alike}) + pooled(cells())"
    assert terms_of(PANEL).endswith(f"cells() + {pooled}")


def test_each_attribute_gets_the_terms_that_its_order_allows():
    types = list(product("vwxyz", "abc"))
    side = {"school": [k for k, _ in types], "race": [k for _, k in types]}
    likeness = "I(man_school == woman_school) + I(man_race == woman_race)"
    own = "C(man_school, man_race) + C(woman_school, woman_race)"
    race = "cells(man_race, woman_race) + cells()"
    ordered = market_of(side, side, order={"school": list("zyxwv")})
    assert (
        terms_of(ordered) == f"{own} + {likeness} + smooth(man_school, woman_school, k=5) + {race}"
    )
    unordered = f"{likeness} + cells(man_school, woman_school) + {race}"
    assert terms_of(market_of(side, side)) == f"{own} + {unordered}"
    assert terms_of(market_of(side, side, couples_only=True)) == unordered


@pytest.mark.parametrize(
    ("own", "kept", "gone"),
    [
        ("man_age", ["cells(man_age)", "C(woman_age)"], ["C(man_age)"]),
        ("C(man_age)", ["C(woman_age)"], ["C(man_age)", "cells(man_age)"]),
        ("I(man_age - woman_age)", ["C(man_age)", "cells(woman_age)"], [GAP]),
        ("I((man_age - woman_age)**2)", ["C(man_age)", "C(woman_age)"], [GAP]),
        ("smooth(woman_age, man_age, k=5) + cells()", [GAP], ["cells()", "smooth"]),
    ],
)
def test_the_users_terms_come_first(own, kept, gone):
    terms = terms_of(AGES, f"flexible() + {own}")
    assert all(term in terms for term in kept) and not any(term in terms for term in gone)


def test_an_overlapped_coefficient_is_explained_and_is_the_only_one_listed():
    model = bm.Model(AGES, "man_age + flexible()")
    (note,) = (note for note in model.notes if note.code == "overlap")
    assert note.parameters == ("surplus_coefficients[man_age]",)
    with pytest.warns(bm.BayesmatchWarning, match="not reliable"):
        fit = model.fit(**FEW)
    assert [row for row in fit.summary().index if "[" in row] == list(note.parameters)
    assert len(fit.summary("surplus_coefficients")) == 10


ATTRIBUTES = {
    "age": [20, 24, 28, 32, 36],
    "code": [1, 2, 3],
    "race": ["a", "b"],
    "own": [True, False],
}
OWN_TERMS = ["man_{0}", "C(woman_{0})", "I(man_{0} == woman_{0})", "C(man_{0}):C(woman_{0})"]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    names=st.lists(st.sampled_from(list(ATTRIBUTES)), min_size=1, max_size=2, unique=True),
    own=st.sampled_from(["", "0", *OWN_TERMS]),
    markets=st.sampled_from([1, 3]),
    couples_only=st.booleans(),
    lacks_a_type=st.booleans(),
)
def test_any_table_and_any_term_give_a_model_with_no_arbitrary_coefficient(
    names, own, markets, couples_only, lacks_a_type
):
    types = pd.DataFrame(product(*(ATTRIBUTES[name] for name in names)), columns=names)
    men = types.iloc[1:] if lacks_a_type and len(names) > 1 else types
    market = market_of(men, types, markets, couples_only=couples_only)
    own = own.format(names[0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        alone = bm.Model(market, f"{own} + cells()")
    model = bm.Model(market, f"{own} + flexible()")
    rule, before = model.predictors[SURPLUS], alone.predictors[SURPLUS]
    assert len(rule.linear.aliased.dropped) == len(before.linear.aliased.dropped)
    assert any(term.term.is_every_cell for term in rule.shrunk)
    if not couples_only and not own:
        effects = np.random.default_rng(0).normal(size=(1, market.shape[1], 1))
        assert spans(rule.linear.basis.columns, effects)


def test_a_saved_fit_keeps_the_terms_whatever_a_later_release_would_choose(tmp_path, monkeypatch):
    with pytest.warns(bm.BayesmatchWarning, match="not reliable"):
        fit = bm.Model(AGES, "flexible() + man_age").fit(**FEW)
    fit.save(tmp_path / "fit.nc")
    monkeypatch.setattr(flexible, "_choose_terms", lambda own, grid: ["cells()"])
    again = bm.load(tmp_path / "fit.nc")
    assert repr(again.model) == repr(pickle.loads(pickle.dumps(again.model))) == repr(fit.model)
    assert again.model.specification == fit.model.specification
    assert repr(again.model.replace(market=PANEL)) == repr(fit.model.replace(market=PANEL))
    assert bm.outcomes(again, "couples").identical(bm.outcomes(fit, "couples"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"surplus": "flexible(man_age)"}, "with no arguments"),
        ({"surplus": "man_age * flexible()"}, "out of place"),
        ({"surplus": "pooled(flexible())"}, "out of place"),
        ({"surplus": "flexible() + flexible()"}, "out of place"),
        ({"frontier": bm.ETU("flexible()")}, "out of place"),
        ({"surplus": "pooled(1) + pooled(0 + man_age)"}, "Leave out the 0"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*also removes the intercept")
def test_a_misuse_is_refused(arguments, message):
    with pytest.raises(bm.SpecificationError, match=message):
        bm.Model(PANEL, **arguments)


def test_cells_of_some_attributes_has_one_value_for_each_combination():
    model = bm.Model(TWO, "cells(man_school, woman_school)")
    draws = model.draw_prior(3, np.random.default_rng(0))
    values = draws["surplus_cells_man_school_woman_school"]
    his, hers = TWO.man_types["man_school"], TWO.woman_types["woman_school"]
    expected = (
        values.reshape(3, 3, 3)[:, his][:, :, hers] + draws["surplus_coefficients"][..., None]
    )
    assert_allclose(model.inputs(draws)[SURPLUS][:, 0], expected)
    assert_allclose(values.sum(axis=1), 0, atol=1e-12)


@pytest.mark.parametrize(
    "surplus",
    ["market_treated", "market_treated + by_market(cells())", "C(market_state) + pooled(man_age)"],
)
def test_a_term_of_the_markets_with_no_error_draws_a_warning(surplus):
    with pytest.warns(bm.BayesmatchWarning, match=r"no market-level error.*pooled\(1\)"):
        model = bm.Model(PANEL, surplus)
    assert "no_market_error" in [note.code for note in model.notes]


@pytest.mark.parametrize(
    "surplus",
    [
        "market_treated + pooled(1)",
        "market_treated + random_walk(1)",
        "C(market) * man_age",
        f"market_treated * {GAP} + market_post:woman_age + flexible()",
    ],
)
def test_a_term_with_its_error_or_a_free_value_in_each_market_does_not(surplus):
    assert "no_market_error" not in [note.code for note in bm.Model(PANEL, surplus).notes]


def test_an_interaction_with_a_policy_needs_its_own_error():
    (note,) = bm.Model(PANEL, f"market_treated * {GAP} + pooled(1)").notes
    assert note.code == "no_market_error" and f"pooled({GAP})" in note.advice


def clustered(rng, design_effect, clusters=60, sizes=1.0):
    """The formula is right, and each cluster's counts vary so many times as much as Poisson's."""
    types, surplus, men, women = by_age(6)
    rows = households(types, bm.solve(surplus[0], men[0], women[0]))
    parts = [
        rows.assign(
            psu=psu,
            count=design_effect * rng.poisson(rows["count"] * size / clusters / design_effect),
        )
        for psu, size in enumerate(np.broadcast_to(sizes, clusters))
    ]
    return bm.read_market(pd.concat(parts), cluster="psu", true_counts=True)


@pytest.mark.parametrize("effect", [1, 4])
def test_the_design_effect_is_that_of_the_cells_and_not_of_the_clusters_sizes(effect):
    rng = np.random.default_rng(0)
    market = clustered(rng, effect, 300, rng.lognormal(0, 0.5, 300))
    assert mean_design_effect(bm.Model(market, "1").sample) == pytest.approx(effect, rel=0.12)
    assert bm.Model(market, FORMULA).design_effect == 1


@pytest.mark.slow
def test_a_designs_noise_is_not_taken_for_signal_nor_held_against_the_model():
    """A sample a quarter the size, with no clusters, holds the same information."""
    market = clustered(np.random.default_rng(1), 4)
    table = market.to_dataset()
    singles = {"men": table["single_men"][0] / 4, "women": table["single_women"][0] / 4}
    labels = {f"{side}_age": market.man_types["man_age"].tolist() for side in ("man", "woman")}
    plain = bm.read_market(market.couples[0] / 4, singles=singles, labels=labels, true_counts=True)
    sds, shortfalls = [], []
    for own in (market, plain):
        models = {"free": bm.Model(own, f"{FORMULA} + cells()"), "true": bm.Model(own, FORMULA)}
        fits = bm.fit_many(models, random_seed=1, progressbar=False)
        sds.append(float(fits["free"].posterior["surplus_cells_sd"].median()))
        elpd = bm.compare(fits)["elpd"]
        shortfalls.append(elpd["true"] - elpd["free"])
    assert sds[0] == pytest.approx(sds[1], rel=0.25)
    assert abs(shortfalls[0] / 4 - shortfalls[1]) < 3


@pytest.mark.slow
def test_one_market_leaves_the_exponents_near_their_prior():
    """The type effects' priors would otherwise push both to about 4. Their median is 1."""
    fit = bm.Model(AGES, heterogeneity=bm.CobbDouglas()).fit(random_seed=1, progressbar=False)
    assert fit.undetermined
    for side in ("men", "women"):
        logs = np.log(fit.posterior[f"exponent_{side}"])
        assert abs(logs.mean()) < 0.3 and 0.5 < logs.std() < 0.9
