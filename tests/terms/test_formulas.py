"""Formulas mean what their authors meant, or say that they do not."""

import numpy as np
import pandas as pd
import pytest
from formulaic import Formula
from numpy.testing import assert_allclose
from simulated import populations

import bayesmatch as bm
from bayesmatch.terms.basis import Basis
from bayesmatch.terms.grid import Grid


@pytest.fixture(scope="module")
def market():
    return populations(types=6, markets=2)


@pytest.mark.parametrize(
    "formula",
    [
        "man_age + man_age**2",
        "man_age^2",
        "(man_age - woman_age)**2",
        "man_age - woman_age",
        "man_age + woman_age - woman_age",
        "-man_age + woman_age",
        "(man_age - 1):(woman_age - 1)",
        "man_age + (woman_age - 1)",
        "man_age - 25",
        "man_age * man_age",
        "man_age:woman_age:man_age",
        "man_age / woman_age",
        "log(1 + man_age)**2",
        "woman_age + pooled(man_age**2)",
    ],
)
def test_arithmetic_outside_i_draws_a_warning(market, formula):
    with pytest.warns(bm.BayesmatchWarning, match=r"goes inside I\("):
        bm.Model(market, formula)


def test_a_wrapper_that_removes_the_shared_intercept_draws_a_warning(market):
    with pytest.warns(bm.BayesmatchWarning, match="removes the intercept"):
        bm.Model(market, "woman_age + pooled(0 + man_age)")


@pytest.mark.parametrize(
    "formula",
    [
        "man_age * woman_age - man_age",
        "man_age - 1 + woman_age",
        "(man_age + woman_age + market)**2 - 1",
        "0 + C(man_age > 2) / woman_age + 2.5:man_age",
        "C(man_age // 2) + C(floor(woman_age / 3)) + C(market, levels=[2001, 2000])",
        "poly(man_age, 2):bs(woman_age, df=4) + cr(man_age, df=3):market",
        "I(center(man_age) * scale(woman_age)) + I(poly(man_age, 2) * 2) + {woman_age**2}",
        "np.log(1 + man_age) + `woman_age` + I(man_age>=woman_age)",
    ],
)
def test_ordinary_formulas_give_formulaics_columns_and_names(market, formula):
    basis = Basis(formula, grid := Grid(market))
    wanted = Formula(formula).get_model_matrix(grid.frame(basis.dims), context={"floor": np.floor})
    assert basis.names == list(wanted.columns)
    assert_allclose(basis.matrix, wanted.to_numpy(float), atol=1e-12)


def two_by_two(**labels):
    singles = {"men": [90, 40], "women": [80, 30]}
    return bm.read_market([[50, 10], [30, 70]], singles=singles, labels=labels)


def test_products_of_whole_numbers_do_not_wrap():
    grid = Grid(two_by_two(man_x=[1, 4 * 10**9], woman_x=[1, 5 * 10**9]))
    assert Basis("0 + man_x:woman_x", grid).matrix.max() == 2e19


def test_labels_may_hold_the_syntax_of_formulas():
    labels = ["[16, 26)", "a ~ b + cells()"]
    grid = Grid(two_by_two(man_x=labels, woman_x=labels))
    formula = f"I(man_x == {labels[0]!r}) + I(woman_x == {labels[1]!r})"
    model = bm.Model(grid.market, formula)
    assert len(model.labels("surplus_coefficients")[0]) == 3


def test_names_in_any_script():
    market = two_by_two(**{"man_शिक्षा": [1, 2], "woman_µ": [1, 2]})
    found = bm.Model(market, "man_शिक्षा * woman_µ").mle()
    wanted = bm.Model(two_by_two(man_x=[1, 2], woman_x=[1, 2]), "man_x * woman_x").mle()
    assert_allclose(found.summary(), wanted.summary())


def test_a_category_that_is_not_a_number_is_named_and_read_as_the_release_read_it():
    labels, singles = {"man_k": range(4), "woman_k": [0, 1]}, {"men": [9] * 4, "women": [9, 9]}
    market = bm.read_market([[20, 20]] * 4, singles=singles, labels=labels, true_counts=True)
    with pytest.warns(bm.BayesmatchWarning, match="is NaN for some types"):
        model = bm.Model(market, "C(sqrt(man_k - 1))")
    (basis,) = (rule.linear.basis for rule in model.predictors.values() if rule.estimated)
    assert_allclose(basis.matrix[:, 1:], [[0, 0], [0, 0], [1, 0], [0, 1]])


def test_a_level_that_the_filter_emptied_gets_no_dummy():
    table = two_by_two(man_x=["low", "high"], woman_x=["low", "high"]).to_frame()
    market = bm.read_market(table, order={"x": ["none", "low", "high"]})
    assert Basis("man_x", Grid(market)).names == ["Intercept", "man_x[T.high]"]


@pytest.mark.parametrize(
    "dates",
    [
        [pd.Timestamp(2001, 1, day) for day in (1, 2, 4)],
        ["2001-07", "2001-08", "2001-10"],
        ["2001Q1", "2002Q1", "2004Q1"],
    ],
)
def test_a_random_walk_measures_the_time_between_dates(dates):
    table = two_by_two(man_x=[1, 2], woman_x=[1, 2]).to_frame()
    spreads = []
    for labels in (dates, [1, 2, 4]):
        market = bm.read_market(pd.concat(table.assign(market=label) for label in labels))
        prior = bm.prior_predictive(bm.Model(market, "random_walk(1)"), 20, random_seed=0)
        spreads.append(abs(prior["surplus_random_walk_1"]).to_numpy())
    assert_allclose(*spreads, atol=0.05 * spreads[1].max())


def test_a_date_with_two_readings_is_refused():
    table = two_by_two(man_x=[1, 2], woman_x=[1, 2]).to_frame()
    market = bm.read_market(pd.concat(table.assign(market=x) for x in ("01/02/2001", "02/01/2001")))
    with pytest.raises(bm.SpecificationError, match="needs a date"):
        bm.Model(market, "random_walk(1)")
