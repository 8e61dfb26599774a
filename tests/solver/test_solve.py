import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from published import EQUILIBRIA
from random_markets import assert_same, easy_market, errors, hard_market

import bayesmatch as bm

FIELDS = ("couples", "single_men", "single_women")
FRONTIERS = [bm.TU(), bm.ETU(tau=0.6), bm.NTU(), bm.LTU(weight=0.3)]
seeds = st.integers(0, 2**32 - 1)
quick = settings(max_examples=60, deadline=None, derandomize=True)


@pytest.mark.parametrize("case", EQUILIBRIA, ids=lambda case: case["name"])
def test_agrees_with_an_independent_solver(case):
    options = dict(case["frontier"])
    result = bm.solve(
        case["surplus"],
        case["men"],
        case["women"],
        frontier=getattr(bm, options.pop("kind"))(**options),
        heterogeneity=bm.NestedLogit(**case["nested"])
        if "nested" in case
        else bm.Logit(case["sigma_men"], case["sigma_women"]),
        gap=case["gap"],
    )
    for field in FIELDS:
        assert_allclose(getattr(result, field), case["expected"][field], rtol=1e-9)


def test_two_thousand_hard_markets_meet_their_margins_and_frontier():
    married = []
    for seed in range(2000):
        market = hard_market(seed)
        result = bm.solve(**market)
        assert max(errors(result, **market)) < 1e-9, seed
        married.append(2 * result.couples.sum() / (market["men"].sum() + market["women"].sum()))
    assert np.sum(np.array(married) > 0.9999) > 100


@pytest.mark.parametrize("frontier", FRONTIERS, ids=repr)
@pytest.mark.parametrize("surplus", [-40.0, 0.0, 25.0, 50.0])
def test_one_type_a_side_has_a_closed_form_even_when_singles_are_rare(frontier, surplus):
    result = bm.solve([[surplus]], [3.0], [3.0], frontier=frontier)
    single = 3 / (1 + np.exp(surplus / 2))
    assert_allclose([result.single_men[0], result.single_women[0]], single, rtol=1e-7)


@quick
@given(seeds)
def test_etu_tends_to_tu_and_to_ntu(seed):
    market = easy_market(seed) | {"heterogeneity": bm.Logit([0.5, 1, 2, 1], 0.7)}
    for tau, limit in ((1e9, bm.TU()), (1e-9, bm.NTU())):
        assert_same(
            bm.solve(**market, frontier=bm.ETU(tau)), bm.solve(**market, frontier=limit), 1e-6
        )


@quick
@given(seeds, st.sampled_from(FRONTIERS))
def test_swapping_the_sides_transposes_the_matching(seed, frontier):
    market = easy_market(seed)
    mirrored = bm.LTU(1 - frontier.weight) if isinstance(frontier, bm.LTU) else frontier
    result = bm.solve(**market, frontier=frontier, heterogeneity=bm.Logit(0.5, 2))
    swapped = bm.solve(
        market["surplus"].T,
        market["women"],
        market["men"],
        gap=-market["gap"].T,
        frontier=mirrored,
        heterogeneity=bm.Logit(2, 0.5),
    )
    assert_allclose(swapped.couples.T, result.couples, rtol=1e-9)


@quick
@given(seeds, st.sampled_from(FRONTIERS), st.sampled_from([1e-12, 2.0, 1e12]))
def test_counts_scale_with_the_population(seed, frontier, factor):
    market = easy_market(seed)
    scaled = market | {"men": market["men"] * factor, "women": market["women"] * factor}
    assert_allclose(
        bm.solve(**scaled, frontier=frontier).couples,
        bm.solve(**market, frontier=frontier).couples * factor,
        rtol=1e-9,
    )


@pytest.mark.parametrize("frontier", FRONTIERS, ids=repr)
def test_an_empty_type_is_the_same_as_no_such_type(frontier):
    market = easy_market(1)
    market["men"][1] = 0
    keep = [0, 2, 3]
    smaller = {name: value if name == "women" else value[keep] for name, value in market.items()}
    result = bm.solve(**market, frontier=frontier)
    assert_allclose(result.couples[keep], bm.solve(**smaller, frontier=frontier).couples, 1e-10)
    assert not result.couples[1].any()
    assert result.log_single_men[1] == -np.inf


@pytest.mark.parametrize("frontier", FRONTIERS, ids=repr)
@pytest.mark.parametrize("scale", [1.0, 0.5])
def test_an_impossible_cell_is_the_limit_of_a_bad_one(frontier, scale):
    market = easy_market(2) | {"frontier": frontier, "heterogeneity": bm.Logit(women=scale)}
    closed = np.zeros((4, 3), bool)
    closed[0] = closed[2, 1] = True
    result = bm.solve(**market | {"surplus": np.where(closed, -np.inf, market["surplus"])})
    limit = bm.solve(**market | {"surplus": np.where(closed, -200, market["surplus"])})
    assert (result.log_couples[closed] == -np.inf).all()
    assert_allclose(result.couples, limit.couples, rtol=1e-10, atol=1e-30)


@pytest.mark.parametrize("frontier", FRONTIERS, ids=repr)
def test_with_nobody_on_one_side_everyone_is_single(frontier):
    result = bm.solve(np.ones((2, 1)), [3, 4], [0], frontier=frontier)
    assert_allclose(result.single_men, [3, 4])
    assert not bm.solve(np.ones((1, 1)), [0], [0], frontier=frontier).couples.any()


def test_leading_axes_are_markets():
    market, tau = easy_market(3), np.array([0.3, 3.0])
    men = np.stack([market["men"], market["men"][::-1]])
    batch = bm.solve(**market | {"men": men}, frontier=bm.ETU(tau[:, None, None]))
    for k in range(2):
        one = bm.solve(**market | {"men": men[k]}, frontier=bm.ETU(tau[k]))
        assert_allclose(batch.couples[k], one.couples, rtol=1e-12)


def test_a_market_beyond_floating_point_raises():
    with pytest.raises(bm.ConvergenceError, match="No equilibrium"):
        bm.solve([[1e15, 0], [0, -1e15]], [1, 2], [2, 3], frontier=bm.ETU(1.0))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"men": [1, -1, 1, 1]}, r"men must be zero or more.*-1 at position \(1,\)"),
        ({"women": [1, np.nan, 1]}, "women must be"),
        ({"men": 5}, "list the number of people"),
        ({"surplus": np.zeros((3, 4))}, r"surplus has shape \(3, 4\).*men in rows"),
        ({"surplus": np.full((4, 3), np.inf)}, "surplus must be finite"),
        ({"gap": np.zeros(3)}, "gap has shape"),
        ({"gap": np.zeros((2, 4, 3)), "men": np.ones((3, 4))}, "leading axes"),
        ({"heterogeneity": bm.Logit(men=[1, 2])}, "sigma_men has shape"),
        ({"frontier": bm.ETU()}, "tau must be a number.*bm.Model"),
        ({"frontier": bm.NTU}, "parentheses"),
    ],
)
def test_bad_input_names_the_cause(change, message):
    with pytest.raises(bm.SpecificationError, match=message):
        bm.solve(**easy_market(0) | change)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bm.ETU(tau=0), "tau must be positive"),
        (lambda: bm.ETU(tau=[[1, -2]]), "tau must be positive"),
        (lambda: bm.LTU(weight=1), "strictly between 0 and 1"),
        (lambda: bm.Logit(women=0), "sigma_women must be positive"),
    ],
)
def test_parameters_are_checked_when_made(make, message):
    with pytest.raises(bm.SpecificationError, match=message):
        make()
