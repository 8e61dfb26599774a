import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from random_markets import assert_same, easy_market, log_uniform, psi
from scipy import optimize, stats

import bayesmatch as bm
from bayesmatch.solver.inverse import invert

pytestmark = pytest.mark.filterwarnings("ignore:.*nodes are too few")  # the mixture is still exact
quick = settings(max_examples=25, deadline=None, derandomize=True)
seeds = st.integers(0, 2**32 - 1)
FRONTIERS = [bm.TU(), bm.ETU(tau=0.6), bm.NTU(), bm.LTU(weight=0.3)]
TASTES = [
    bm.NestedLogit(list("aab"), [0, 1, 0, 1], 0.4, [0.5, 0.7, 1.0]),
    bm.FlexibleLogit([0, 0.5, 2, 1], 0.7),
    bm.RandomCoefficients([-1, 0.2, 1], [0, 1, 2, 3], 1.5, 0.4),
]
names = {"ids": lambda family: type(family).__name__}


@quick
@given(seeds, st.sampled_from(FRONTIERS))
@pytest.mark.parametrize(
    ("tastes", "logit"),
    [
        (bm.NestedLogit([0, 0, 1], [0, 1, 1, 1], 1, 1), bm.Logit()),
        (bm.FlexibleLogit(0, 0, t=1), bm.Logit()),
        (bm.FlexibleLogit(0, 0, t=1.25), bm.Logit(0.8, 0.8)),
        (bm.RandomCoefficients([1, 2, 3], [1, 2, 3, 4], 0, 0), bm.Logit()),
        (bm.RandomCoefficients([1, 2, 3], [1, 2, 3, 4], 0, 0, logit_scale=2), bm.Logit(2, 2)),
    ],
)
def test_each_family_is_logit_at_its_boundary(tastes, logit, seed, frontier):
    market = easy_market(seed) | {"frontier": frontier}
    assert_same(bm.solve(**market, heterogeneity=tastes), bm.solve(**market, heterogeneity=logit))


@pytest.mark.parametrize("tastes", TASTES, **names)
def test_an_impossible_cell_is_the_limit_of_a_bad_one(tastes):
    market, results = easy_market(1) | {"heterogeneity": tastes, "frontier": bm.ETU(2.0)}, []
    for bad in (-np.inf, -300):
        market["surplus"][0, 1] = bad
        results.append(bm.solve(**market))
    assert results[0].couples[0, 1] == 0
    assert_allclose(results[0].couples, results[1].couples, rtol=1e-9, atol=1e-20)


@pytest.mark.parametrize(
    "make",
    [
        lambda ages: bm.NestedLogit(ages > 1, None, 0.4, 0.7),
        lambda ages: bm.FlexibleLogit(2, 0.7, men_positions=ages),
        lambda ages: bm.RandomCoefficients(ages, [0, 1, 2, 3], 1.5, 0.4),
    ],
    ids=["nested", "flexible", "random"],
)
def test_an_empty_type_is_the_same_as_no_such_type(make):
    market, ages, keep = easy_market(1), np.arange(3), [0, 2]
    market["women"][1] = 0
    smaller = {name: value if name == "men" else value[..., keep] for name, value in market.items()}
    result = bm.solve(**market, heterogeneity=make(ages))
    assert_allclose(
        result.couples[:, keep], bm.solve(**smaller, heterogeneity=make(ages[keep])).couples, 1e-10
    )
    assert not result.couples[:, 1].any()


def test_a_coarse_quadrature_warns():
    market, ages = easy_market(0), ([20, 30, 40], [20, 30, 40, 50])
    with pytest.warns(bm.BayesmatchWarning, match="21 nodes are too few"):
        bm.solve(**market, heterogeneity=bm.RandomCoefficients(*ages, 1, 0))
    tastes = [bm.RandomCoefficients(*ages, 0.17, 0, nodes=nodes) for nodes in (21, 200)]
    assert not tastes[0].doubts(0.17, 0)
    assert_same(*(bm.solve(**market, heterogeneity=one) for one in tastes), rtol=0.02)


def test_random_markets_meet_their_margins_and_frontier():
    for seed in range(300):
        rng = np.random.default_rng(seed)
        X, Y = rng.integers(1, 12, size=2)
        market = {
            "surplus": rng.uniform(-1, 1, (X, Y)) * rng.choice([2, 10]) + rng.choice([-5, 0, 8]),
            "men": log_uniform(rng, 1, 1e3, X),
            "women": log_uniform(rng, 1, 1e3, Y),
            "gap": rng.normal(0, 2, (X, Y)),
            "frontier": FRONTIERS[seed % 4],
        }
        tastes = [
            bm.NestedLogit(
                *(rng.integers(3, size=n) for n in (Y, X)),
                *(rng.uniform(0.1, 1, n) for n in (X, Y)),
            ),
            bm.FlexibleLogit(*log_uniform(rng, 0.01, 20, 2)),
            bm.RandomCoefficients(rng.normal(size=Y), rng.normal(size=X), *rng.uniform(0, 2, 2)),
        ][seed % 3]
        result = bm.solve(**market, heterogeneity=tastes)
        assert_allclose(result.single_men + result.couples.sum(1), market["men"], 1e-9)
        assert_allclose(result.single_women + result.couples.sum(0), market["women"], 1e-9)
        if isinstance(tastes, bm.NestedLogit):
            logs = result.log_couples
            U = invert(tastes, "men", logs - result.log_single_men[:, None], tastes.men[:, None])[0]
            V = invert(tastes, "women", logs - result.log_single_women, tastes.women[None])[0]
            alpha, gamma = ((market["surplus"] + sign * market["gap"]) / 2 for sign in (1, -1))
            assert np.abs(psi(market["frontier"], U - alpha, V - gamma)).max() < 1e-9, seed


def test_the_flexible_logit_has_the_expected_utility_of_the_paper():
    odds, b, s, t = np.array([[0.3, -1.0, 0.8, -2.0]]), 1.7, 0.4, 1.3
    U, G = invert(bm.FlexibleLogit(b, 0, s, t), "men", odds, np.array([[b]]))

    def expected(U):
        apart = np.abs(np.subtract.outer(np.arange(4), np.arange(4)))
        weights = np.where(apart, b / np.maximum(apart, 1), 1)
        return np.log1p(np.sum(weights * (np.add.outer(*[np.exp(U / s)] * 2) / 2) ** (t * s))) / t

    chances = [expected(U[0] + 1e-20j * step).imag / 1e-20 for step in np.eye(4)]
    assert_allclose(G, expected(U[0]), rtol=1e-12)
    assert_allclose(chances, np.exp(odds[0]) / (1 + np.exp(odds).sum()), rtol=1e-10)


def test_random_coefficients_tend_to_the_mixed_model():
    """Galichon and Salanié (2012, Example 3): U_y = E max(φ_Y, φ_0) − E max(φ_Y, φ_y)."""
    index, chances = np.array([0.5, 1.0, 2.0, 0.0]), np.array([0.2, 0.3, 0.15, 0.35])
    highest = np.maximum.outer(index, index) @ chances
    odds = np.log(chances[None, :3] / chances[3])
    errors = []
    for scale in (0.1, 0.01):
        tastes = bm.RandomCoefficients(index[:3], [0], 1, 0, "uniform", scale, nodes=400)
        U = invert(tastes, "men", odds, np.ones((1, 1)))[0]
        errors.append(np.abs(U[0] - (highest[3] - highest[:3])).max())
    assert errors[1] < 1e-4 < errors[0]


@pytest.mark.parametrize(
    "tastes",
    [
        bm.Logit(),
        bm.Logit([0.4, 1, 2.5], [2, 0.5, 0.3, 1]),
        bm.RandomCoefficients([-1.5, 0, 1, 2], [2, 0.5, -1], 1.5, 1.0, nodes=41),
    ],
    ids=["logit", "scaled logit", "random coefficients"],
)
def test_agents_assigned_one_by_one_give_the_same_table(tastes):
    """Nothing here uses a formula of the theory: people draw tastes, and are matched optimally."""
    rng = np.random.default_rng(0)
    surplus, men, women = rng.normal(-1.5, 1.5, (3, 4)), [500, 900, 600], [400, 700, 300, 500]
    x, y = np.repeat(range(3), men), np.repeat(range(4), women)

    def shocks(types, options, parameter, index):
        """For each option, less that for staying single."""
        gumbel = rng.gumbel(size=(len(types), options + 1))
        gumbel, own = gumbel[:, 1:] - gumbel[:, :1], np.broadcast_to(parameter, types.max() + 1)
        if index is None:
            return own[types, None] * gumbel
        return gumbel + np.outer(own[types] * rng.normal(size=len(types)), index)

    his = shocks(x, 4, tastes.men, getattr(tastes, "men_index", None))
    hers = shocks(y, 3, tastes.women, getattr(tastes, "women_index", None))
    gains = np.maximum(surplus[x][:, y] + his[:, y] + hers[:, x].T, 0)
    i, j = optimize.linear_sum_assignment(gains, maximize=True)
    table = np.zeros((3, 4))
    np.add.at(table, (x[i], y[j]), gains[i, j] > 0)

    def p_value(tastes):
        expected = bm.solve(surplus, men, women, heterogeneity=tastes).couples
        return stats.chi2.sf(np.sum((table - expected) ** 2 / expected), table.size)

    assert p_value(tastes) > 0.05
    assert p_value(bm.Logit(0.6, 0.6)) < 1e-4


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bm.NestedLogit(men=0), "above 0 and at most 1"),
        (lambda: bm.NestedLogit([0, 1], None, 0.5, 0.5), "men_nests.*each of the 3 types"),
        (lambda: bm.NestedLogit("woman_age", None, 0.5, 0.5), "In bm.Model"),
        (lambda: bm.FlexibleLogit(-1, 0), "zero or more"),
        (lambda: bm.FlexibleLogit(s=1, t=1.1), r"t \* s at most 1"),
        (lambda: bm.FlexibleLogit(1, 1, men_positions=[1, 1, 2]), "same place"),
        (lambda: bm.RandomCoefficients([1, 2, np.nan], [1] * 4, 1, 1), "finite"),
        (lambda: bm.RandomCoefficients([], [], nodes=1), "nodes"),
    ],
)
def test_bad_tastes_name_the_cause(make, message):
    with pytest.raises(bm.SpecificationError, match=message):
        bm.solve(**easy_market(0), heterogeneity=make())
