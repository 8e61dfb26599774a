"""Columns that are held in parts give what the whole matrix gives."""

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from formulaic import Formula
from numpy.testing import assert_allclose
from scipy import linalg
from scipy.interpolate import BSpline

import bayesmatch as bm
from bayesmatch.economics.family import SURPLUS
from bayesmatch.fitting.tape.lowering import lower
from bayesmatch.terms import columns, products, triangular
from bayesmatch.terms.arrays import ARRAYS
from bayesmatch.terms.basis import Basis
from bayesmatch.terms.grid import Grid
from bayesmatch.terms.tensors import Tensors

TERMS = [
    "poly(man_age, 2)",
    "bs(woman_age, df=5, degree=2)",
    "bs(woman_age - man_age, df=4, lower_bound=-20, extrapolation='clip'):man_school",
    "cr(man_age, df=3, constraints='center'):I(woman_age > 30)",
    "scale(woman_school):center(man_age)",
    "I(abs(man_age - woman_age))",
    "I((man_age - woman_age)**2):market_year",
    "C(man_school):C(woman_school > 0)",
    "man_race:woman_school:market_year",
    "2.5:I(man_race == woman_race)",
    "I(woman_age * woman_school)",
]
OWN = ["1", "I(man_age > woman_age)", "1 + I(man_school * woman_age)"]


@pytest.fixture
def in_parts(monkeypatch):
    """Small tables are then treated as large ones are."""
    monkeypatch.setattr(columns, "_SMALL", 0)
    monkeypatch.setattr(products, "_STEP", 0)
    monkeypatch.setattr(products, "_MULTIPLY", 0.02)


def unbalanced(rng, markets=3, singles=True, ages=(20, 23, 27, 34, 40, 51)):
    """Two thirds of the combinations of three attributes, and other ones on each side."""
    levels = {"age": ages, "school": range(3), "race": ["a", "b"]}
    types = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    men, women = (
        types.sample(frac=0.66, random_state=rng).add_prefix(side) for side in ("man_", "woman_")
    )
    couples = men.merge(women, how="cross")
    couples["mean"] = 20 * np.exp(-abs(couples["man_age"] - couples["woman_age"]) / 4)
    parts = [couples, men.assign(mean=50), women.assign(mean=50)] if singles else [couples]
    table = pd.concat(
        part.assign(market=k, market_year=k * k + 1) for part in parts for k in range(markets)
    )
    table["count"] = rng.poisson(table.pop("mean"))
    return bm.read_market(table, true_counts=True, couples_only=not singles)


def random_formula(rng):
    return " + ".join([str(rng.integers(2)), *rng.choice(TERMS, 4, replace=False)])


@pytest.mark.parametrize("seed", range(5))
def test_columns_are_formulaics_on_every_cell_and_on_other_types(seed, in_parts):
    rng = np.random.default_rng(seed)
    grid, formula = Grid(unbalanced(rng)), random_formula(rng)
    basis = Basis(formula, grid)
    wanted = Formula(formula).get_model_matrix(grid.frame(basis.dims))
    assert basis.names == list(wanted.columns)
    assert_allclose(basis.matrix, wanted.to_numpy(float), atol=1e-11)
    other = Grid(unbalanced(rng, ages=(25, 30, 33)))
    wanted = wanted.model_spec.get_model_matrix(other.frame(basis.dims)).to_numpy(float)
    assert_allclose(basis.on(other).toarray().reshape(wanted.shape), wanted, atol=1e-11)


def whole_matrix(linear, shape):
    """Of the working coefficients, with a row for each cell of every market."""
    basis, own = linear.basis, len(linear.own_names)
    order = [basis.names.index(name) for name in linear.own_names + linear.shared_names]
    cells = basis.columns.toarray()[..., order] @ linear._from_working
    cells = np.broadcast_to(cells, (*shape, len(order))).reshape(shape[0], -1, len(order))
    return np.hstack([linalg.block_diag(*cells[..., :own]), np.vstack(cells[..., own:])])


def own_effects(shape):
    markets, X, Y = shape
    one = np.hstack([np.repeat(np.eye(X), Y, axis=0), np.tile(np.eye(Y), (X, 1))])
    return linalg.block_diag(*[one] * markets)


@pytest.mark.parametrize("seed", range(4))
def test_products_are_those_of_the_whole_matrix(seed, in_parts):
    rng = np.random.default_rng(seed)
    market, own = unbalanced(rng), f" + by_market({OWN[seed - 1]})" * bool(seed)
    linear = bm.Model(market, random_formula(rng) + own).predictors[SURPLUS].linear
    design, matrix = linear.working, whole_matrix(linear, market.shape)
    points, weights = rng.normal(size=(2, design.size)), rng.lognormal(size=market.shape)
    cells = np.broadcast_to(design.times(ARRAYS, points), (2, *market.shape))
    assert_allclose(cells.reshape(2, -1), points @ matrix.T, atol=1e-8)
    assert_allclose(design.transposed_times(ARRAYS, cells), points @ matrix.T @ matrix, atol=1e-6)
    rows, effects = (
        np.sqrt(weights).reshape(-1, 1) * x for x in (matrix, own_effects(market.shape))
    )
    assert_allclose(design.gram(weights), rows.T @ rows, atol=1e-6)
    rows = rows - effects @ np.linalg.lstsq(effects, rows)[0]
    assert_allclose(design.without_own_effects(weights).gram(weights), rows.T @ rows, atol=1e-6)

    xp, point = Tensors(), pt.vector(shape=(design.size,))
    totals = design.transposed_times(xp, xp.data(weights) * design.times(xp, point))
    value = 0.5 * (totals * point).sum()
    _, gradient = lower(point, value, pytensor.grad(value, point), {})(points[0])
    assert_allclose(gradient, design.gram(weights) @ points[0], rtol=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_priors_are_those_of_the_whole_matrix(seed, request):
    rng = np.random.default_rng(seed)
    market = unbalanced(rng, singles=bool(seed % 2))
    formula = f"{random_formula(rng)} + pooled({OWN[seed % 3]})"
    whole = bm.Model(market, formula)
    assert len(whole.predictors[SURPLUS].linear.basis.columns.lookups) == 1
    request.getfixturevalue("in_parts")
    parts = whole.replace()
    assert len(parts.predictors[SURPLUS].linear.basis.columns.lookups) > 1
    assert repr(parts) == repr(whole)
    wanted, found = (model.draw_prior(5, np.random.default_rng(0)) for model in (whole, parts))
    for name, values in wanted.items():
        assert_allclose(found[name], values, rtol=1e-6, atol=1e-9, err_msg=name)


def born(rng, singles=True):
    return unbalanced(rng, 1, singles, ages=range(1950, 1990, 6))


ILL = "C(man_school) + man_age * woman_age + I(man_age**2) + I(man_age**3) + man_age:woman_race"


def test_ill_conditioned_columns_have_the_factor_and_the_leverage_of_a_qr(in_parts):
    rng = np.random.default_rng(0)
    basis = Basis(ILL, Grid(born(rng)))
    weights = rng.lognormal(0, 3, basis.columns.shape)
    rows = np.sqrt(weights).reshape(-1, 1) * basis.matrix
    assert np.linalg.cond(rows / np.linalg.norm(rows, axis=0)) > 1e7  # whose square leaves no digit
    orthonormal, factor = np.linalg.qr(rows)
    found = triangular.condition([basis.columns], [weights])
    assert_allclose(np.diag(found.factor), abs(np.diag(factor)), rtol=1e-6)
    leverage = weights * found.parts[0].quadratic(found.whitening @ found.whitening.T)
    assert_allclose(leverage.ravel(), np.sum(orthonormal**2, axis=1), rtol=1e-5)


def test_ill_conditioned_columns_add_no_noise_to_the_surplus(in_parts):
    rng = np.random.default_rng(0)
    design = bm.Model(born(rng), ILL).predictors[SURPLUS].linear.working
    one, other = rng.normal(size=(2, design.size))
    first, second, both = (design.times(ARRAYS, point) for point in (one, other, one + other))
    assert_allclose(first + second, both, atol=1e-11)


def test_a_gap_between_many_ages_is_kept_apart_from_each_sides_splines():
    market = unbalanced(np.random.default_rng(0), 1, ages=range(20, 80))
    formula = "I(abs(man_age - woman_age)) + bs(man_age, df=3) + woman_age + man_race:woman_school"
    linear = bm.Model(market, formula).predictors[SURPLUS].linear
    design, matrix = linear.working, whole_matrix(linear, market.shape)
    assert sorted(product.steps[-1].shape[1] for product in design._shared_products) == [1, 8]
    assert_allclose(design.times(ARRAYS, np.eye(8)).reshape(8, -1), matrix.T, atol=1e-9)


@pytest.mark.parametrize("room", [0, 10**6])
def test_collinear_terms_in_different_parts_are_named(room, in_parts, monkeypatch):
    monkeypatch.setattr(triangular, "_ROOM", room)
    with pytest.raises(bm.SpecificationError, match="is collinear with man_age, woman_school, so"):
        formula = "man_age + woman_school + C(man_race) + I(man_age / 3 - woman_school)"
        bm.Model(unbalanced(np.random.default_rng(0)), formula)


def test_without_singles_only_what_own_effects_explain_is_dropped(in_parts):
    formula = "I(man_age - woman_school) + man_age:woman_age + I((man_age - woman_age)**2)"
    model = bm.Model(born(np.random.default_rng(0), False), f"{formula} + man_race:woman_school")
    assert model.predictors[SURPLUS].linear.dropped == [
        "Intercept",
        "I(man_age - woman_school)",
        "man_age:woman_age",
        "man_race[b]:woman_school",
    ]


@pytest.mark.parametrize(
    "attributes",
    [("man_age", "woman_age"), ("woman_age", "man_school"), ("man_age - woman_age", "man_school")],
)
def test_a_smooth_term_is_the_product_of_its_splines(attributes):
    rng = np.random.default_rng(0)
    market = unbalanced(rng, 1)
    (term,) = bm.Model(market, f"smooth({', '.join(attributes)}, k=5)").predictors[SURPLUS].shrunk
    first, second = (
        BSpline.design_matrix(2 * (x - x.min()) / np.ptp(x), np.arange(-3.0, 6), 3).toarray()
        for x in Grid(market).rows(attributes)[1]
    )
    root = term.surface.root
    wanted = np.einsum("ci,cj,iju->uc", first, second, root.reshape(5, 5, -1))
    assert_allclose(term.evaluate({term.name: root.T}, None).reshape(24, -1), wanted, atol=1e-12)
    assert_allclose(wanted.mean(axis=1), 0, atol=1e-12)
    assert_allclose(np.sum(wanted**2, axis=0).mean(), 1)


def test_each_model_is_evaluated_on_each_markets_own_types(in_parts):
    rng = np.random.default_rng(0)
    fitted, *others = (unbalanced(rng, ages=ages) for ages in ((20, 30), (21, 25), (22, 28, 29)))
    for term in ("man_age", "woman_school"):
        model = bm.Model(fitted, f"pooled({term})")
        draws = model.draw_prior(2, rng)
        level, slope = draws["surplus_coefficients"].T[..., None, None, None]
        slope = slope + draws[f"surplus_pooled_{term}"][..., None]
        for other in others * 2:
            wanted = level + slope * Grid(other).column(term)
            assert_allclose(model.inputs(draws, other)[SURPLUS], wanted, err_msg=term)


def test_a_pooled_intercept_is_one_number_for_each_market():
    model = bm.Model(unbalanced(np.random.default_rng(0)), "man_age:woman_age + pooled(1)")
    (term,) = model.predictors[SURPLUS].shrunk
    assert term.evaluate({term.name: np.ones((7, 3, 1))}, None).shape == (7, 3, 1, 1)
