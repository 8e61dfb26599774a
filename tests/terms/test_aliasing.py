import numpy as np
import pytest
from log_linear import ASSOCIATION, SAME, education_table, figures, poisson_regression, read
from numpy.testing import assert_allclose
from simulated import populations

import bayesmatch as bm
from bayesmatch.economics.family import SURPLUS
from bayesmatch.terms.arrays import ARRAYS

CORNER = "C(man_edu)[T.3]:C(woman_edu)[T.3]"
NORMAL = bm.Prior("Normal", sigma=3)
SPELLINGS = {
    f"by_market({SAME})": CORNER,
    f"C(market):{SAME}": f"C(market)[3]:{SAME}",
    f"C(market) * {SAME}": SAME,
}


@pytest.mark.parametrize("change", SPELLINGS)
def test_a_changing_term_beside_a_constant_association_is_the_poisson_regression(change):
    table = education_table()
    model = bm.Model(read(table), f"{ASSOCIATION} + {change}")
    estimate = model.mle()
    expected = poisson_regression(table, f"{ASSOCIATION} + C(market):{SAME}")
    assert_allclose(figures(estimate), expected, rtol=1e-5)
    assert f"surplus[{SPELLINGS[change]}]" in repr(model)
    assert any(f"dropped: {SPELLINGS[change]}." in note for note in estimate.summary().notes)


@pytest.mark.parametrize("singles", [False, True])
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.filterwarnings("ignore:.*no market-level error")
def test_what_is_kept_is_a_basis_of_what_was_written(seed, singles):
    rng = np.random.default_rng(seed)
    market = read(education_table(rng.integers(4, 7), rng.integers(2, 4), singles=singles))
    constant = rng.choice([ASSOCIATION, f"C(abs(man_edu - woman_edu)) + C(man_edu):{SAME}"])
    term = rng.choice([SAME, f"C(man_edu):{SAME}", "I(abs(man_edu - woman_edu))"])
    change = rng.choice(["by_market({})", "C(market):{}", "market * {}"]).format(term)
    linear = bm.Model(market, f"{constant} + {change}").predictors[SURPLUS].linear
    basis = linear.basis
    written = np.broadcast_to(basis.columns.toarray(), (*market.shape, len(basis.names)))

    def rank(names):
        places = [basis.names.index(name) for name in names]
        columns = written[..., places]
        is_own = [f"by_market({basis.term_name(k)})" == change for k in places]
        each = [columns[..., is_own] * one[:, None, None, None] for one in np.eye(len(columns))]
        columns = np.concatenate([columns, *each], axis=-1)
        for axis in () if singles else (1, 2):
            columns = columns - columns.mean(axis, keepdims=True)
        return np.linalg.matrix_rank(columns.reshape(-1, columns.shape[-1]))

    assert rank(basis.names) == rank(list(linear.priors)) == linear.block.size


@pytest.mark.parametrize(
    ("formula", "term"),
    [
        (f"{ASSOCIATION} + {SAME}", "I.man_edu == woman_edu."),
        (f"{SAME} + {ASSOCIATION} + by_market(I(man_edu > woman_edu))", "I.man_edu == woman_edu."),
        ("man_edu + C(man_edu)", "man_edu"),
        ("market + C(market)", "market"),
        ("by_market(man_edu) + market:man_edu", "market:man_edu"),
        ("by_market(man_edu + I(2 * man_edu))", r"I\(2 \* man_edu\)"),
        ("I(man_edu > 9)", "I.man_edu > 9."),
    ],
)
def test_a_term_that_adds_nothing_is_refused(formula, term):
    with pytest.raises(bm.SpecificationError, match=f"the term {term} is (collinear|zero)"):
        bm.Model(read(education_table(singles=True)), formula)


def test_a_column_that_is_empty_only_by_chance_is_refused():
    table = education_table(singles=True).query("not (market == 2 and man_edu in [3])")
    with pytest.raises(bm.SpecificationError, match="zero for every type"):
        bm.Model(read(table), "C(market) * C(man_edu)")


def test_dropping_a_term_that_the_user_wrote_draws_a_warning():
    with pytest.warns(bm.BayesmatchWarning, match=r"woman_edu\) is aliased.*Leave it out"):
        bm.Model(read(education_table()), f"{ASSOCIATION} + {SAME} + C(market):{SAME}")


def test_no_prior_is_lost_in_silence():
    model = bm.Model(read(education_table()), f"{ASSOCIATION} + by_market({SAME})")
    with pytest.raises(bm.SpecificationError, match="is dropped, so it cannot have a prior"):
        model.replace(priors={CORNER: NORMAL})
    with pytest.raises(bm.SpecificationError, match="is dropped, so it cannot have a prior"):
        model.replace(surplus=f"{ASSOCIATION} + pooled({SAME})", priors={SAME: NORMAL})
    for key in ("surplus", "C(man_edu):C(woman_edu)"):
        with pytest.warns(bm.BayesmatchWarning, match="does not have your prior"):
            model.replace(priors={key: NORMAL})
    assert model.replace(priors={SAME: NORMAL}).predictors[SURPLUS].linear.priors[SAME][0] == NORMAL


def test_the_default_prior_does_not_depend_on_which_column_is_dropped():
    market, spreads = read(education_table()), []
    for levels in ([0, 1, 2, 3], [3, 1, 0, 2]):
        formula = f"C(man_edu, levels={levels}) * C(woman_edu, levels={levels}) + by_market({SAME})"
        linear = bm.Model(market, formula).predictors[SURPLUS].linear
        cells = linear.working.times(ARRAYS, np.eye(linear.block.size))
        contrasts = np.diff(np.diff(cells, axis=-1), axis=-2).reshape(len(cells), -1)
        spreads.append(contrasts.T @ contrasts)
    assert_allclose(*spreads, atol=1e-6 * spreads[0].max())


def test_a_held_out_market_that_rests_on_the_prior_is_named():
    market = read(education_table())
    for label in (1, 3):  # the second is the market whose column is dropped
        model = bm.Model(market, f"{ASSOCIATION} + C(market):{SAME}", hold_out=label)
        assert "not determined by the data in the market that is held out" in model.notes[-1]
    trend = bm.Model(market, f"{ASSOCIATION} + market * {SAME}", hold_out=3)
    assert not any("held out" in note for note in trend.notes)


def test_new_types_are_refused_only_if_they_would_depend_on_the_choice():
    table = education_table(levels=2)
    wider = read(education_table(levels=3))
    point = {"surplus_by_market": np.ones((1, 3, 1))}
    model = bm.Model(read(table), f"man_edu * woman_edu + by_market({SAME})")
    with pytest.raises(bm.NotIdentifiedError, match="would rest on which was dropped"):
        model.inputs(point, wider)
    model = bm.Model(read(table), "man_edu * woman_edu + by_market(I((man_edu - woman_edu)**2))")
    assert model.inputs(point, wider)[SURPLUS].shape == (1, 3, 3, 3)


@pytest.mark.parametrize("term", ["pooled(man_age * woman_age)", "random_walk(man_age)"])
def test_a_changing_term_may_hold_a_column_that_is_both_aliased_and_one_sided(term):
    table = populations(types=3, markets=3).to_frame().dropna()
    market = bm.read_market(table, couples_only=True, true_counts=True)
    model = bm.Model(market, f"C(man_age) * C(woman_age) + {term}")
    assert np.isfinite(bm.prior_predictive(model, 3, random_seed=0)["couples"]).all()
