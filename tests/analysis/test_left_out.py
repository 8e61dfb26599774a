import dataclasses
import json
import pickle
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest
from log_linear import ASSOCIATION, SAME, education_table, read
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from simulated import COEFFICIENTS, QUICK, SURPLUS, model_of, populations

import bayesmatch as bm
from bayesmatch.analysis.market_prediction import predict_market
from bayesmatch.compat import to_idata
from bayesmatch.data.survey import SamplingUnits

RELEASED = ["elpd", "deviance", "observed", "predicted", "5%", "95%", "converged"]
AGES = np.arange(5.0)


def fit_at(model, coefficients):
    """A fit whose draws are these rows, so that a prediction can be tested with no sampling."""
    posterior = model.to_dataset({"surplus_coefficients": np.array(coefficients)}, 1)
    posterior.attrs["settings"] = json.dumps({"random_seed": 0})
    return bm.Fit(model, to_idata({"posterior": posterior}))


@cache
def frontiers():
    etu = model_of({"tau": 0.4}, market=populations(markets=3), frontier=bm.ETU())
    return bm.leave_one_market_out({"tu": etu.replace(frontier=bm.TU()), "etu": etu}, **QUICK)


@pytest.mark.slow
def test_the_true_frontier_wins_and_the_other_fails_to_cover():
    table = frontiers()
    right, wrong = table.loc["etu"], table.loc["tu"]
    assert right["elpd"].sum() > wrong["elpd"].sum() + 50
    assert_allclose(right["predicted"], right["observed"], rtol=0.03)
    assert right["misplaced"].mean() < wrong["misplaced"].mean()
    assert table.heading[1].startswith("etu misplaces the fewest")
    of_tu, of_etu = table.heading[-2:]
    assert "FAIL to cover" in of_tu
    assert "Add flexible()" in of_tu
    assert "FAIL" not in of_etu
    assert "too wide" not in of_etu
    assert max(map(len, repr(table).splitlines())) <= 100


@pytest.mark.slow
def test_the_plot_shows_each_market_s_figures():
    table = pickle.loads(pickle.dumps(frontiers()))
    figure, found = bm.plot.left_out(table, markets=2001), table.predictions["etu"][2001]
    shares, rates = figure.axes[2:]
    observed, predicted = shares.lines[0].get_data()
    assert_allclose(abs(observed - predicted).sum() / 2, table.loc[("etu", 2001), "misplaced"])
    assert_allclose(rates.lines[2].get_data(), [found.observed[5:], found.median[5:]])
    plt.close(figure)
    with pytest.raises(bm.SpecificationError, match="Pass that table whole"):
        bm.plot.left_out(table.loc["etu"])


@pytest.mark.parametrize(
    "options", [{}, {"frontier": bm.ETU(0.5), "heterogeneity": bm.Logit(3, 1)}]
)
def test_doubt_about_the_level_does_not_blur_the_pattern(options):
    model = model_of(market=populations(markets=3)).replace(**options)
    market, levels = model.market, np.linspace(-6, 6, 9)
    found = predict_market(fit_at(model, [[c, 0.1, -0.1, -0.5] for c in levels]), model, 2, 0.9)

    def couples(level):
        surplus = level + 0.1 * AGES[:, None] - 0.1 * AGES - 0.5 * abs(AGES[:, None] - AGES)
        return bm.solve(surplus, market.men[2], market.women[2], **options).couples

    total = market.couples[2].sum()
    pattern = couples(optimize.brentq(lambda level: couples(level).sum() - total, -20, 20))
    assert_allclose(found.misplaced, abs(pattern - market.couples[2]).sum() / (2 * total), 1e-4)
    assert_allclose(found.totals, [couples(level).sum() for level in levels])


def test_at_the_truth_intervals_cover_and_only_noise_is_misplaced():
    truth = [1.0, 0.0, 0.0, -0.3]  # most marry, so the sample's own margins matter
    blank = populations(types=20, markets=2, size=100_000)
    model, found = bm.Model(blank, SURPLUS), []
    for seed in range(8):
        own = model.replace(
            market=bm.simulate(model, {"surplus_coefficients": truth}, random_seed=seed)
        )
        found += [predict_market(fit_at(own, [truth] * 200), own, k, 0.8) for k in range(2)]
    inside = np.concatenate([one.inside for one in found])
    assert_allclose(inside.mean(), 0.8, atol=0.06)
    assert_allclose(*np.mean([(one.misplaced, one.noise) for one in found], axis=0), rtol=0.05)


def test_clusters_widen_the_intervals():
    model = model_of(market=populations(markets=2))
    rng, counts = np.random.default_rng(0), model.sample.table.ravel().astype(int)
    fours = 4.0 * rng.multinomial(counts // 4, np.full(500, 1 / 500)).T
    units = SamplingUnits.of_clusters(sparse.csr_array(fours), np.zeros(500, int), np.array([500]))
    clustered = model.replace(market=dataclasses.replace(model.market, sampling_units=units))
    plain, wide = (
        predict_market(fit_at(one, [COEFFICIENTS] * 1000), one, 1, 0.9)
        for one in (model, clustered)
    )
    assert_allclose(np.mean((wide.upper - wide.lower) / (plain.upper - plain.lower)), 2, rtol=0.1)


def test_without_singles_the_cells_are_checked():
    table = education_table(size=300).query("not (market == 1 and man_edu == 2)")
    model = bm.Model(read(table), "1")
    found = bm.leave_one_market_out(model, **QUICK | {"draws": 50})
    assert list(found)[:7] == RELEASED
    assert (found.index.name, found.index.tolist()) == ("market", [1, 2, 3])
    assert found["types"].tolist() == [12, 16, 16]
    held = model.replace(market=read(table.query("market == 3"))).mle()
    assert_allclose(
        found.loc[3, ["deviance", "misplaced"]].tolist(), [held.deviance, held.dissimilarity]
    )
    assert "FAIL to cover" in found.heading[-1]
    assert "pooled(1)" not in found.heading[-1]
    figure = bm.plot.left_out(found)
    assert len(figure.axes) == 1
    plt.close(figure)


@pytest.mark.slow
def test_wide_intervals_and_fits_that_did_not_converge_are_named():
    levels = np.array([-4.0, -1.5, -3.0])[:, None, None]
    truth = {"surplus": levels - abs(AGES[:, None] - AGES)}
    formula = "I(abs(man_age - woman_age)) + pooled(1)"
    model = model_of(truth, market=populations(markets=3), surplus=formula)
    with pytest.warns(bm.BayesmatchWarning, match="is not reliable"):
        found = bm.leave_one_market_out(model, **QUICK | {"draws": 400, "tune": 100, "chains": 1})
    assert "too wide to say much" in found.heading[-2]
    assert "did NOT converge" in found.heading[-1]
    assert not found["converged"].any()


def test_models_that_cannot_be_tested_are_refused_before_any_fit():
    model = model_of(market=populations(markets=3))
    changing = bm.Model(read(education_table()), f"{ASSOCIATION} + C(market):{SAME}")
    mistakes = {
        "Use pooled.* in place of by_market": model.replace(surplus="by_market(1)"),
        r"In 'b'.*nothing determines C\(market\)": {
            "a": model,
            "b": model.replace(surplus="C(market)"),
        },
        "Without the market 1, nothing determines": changing,
        "different data": {"a": model, "b": model_of(market=populations(markets=3), seed=1)},
        "two or more markets": model_of(),
        "There is no model": {},
        "not for a list": [model, model],
    }
    for message, given in mistakes.items():
        with pytest.raises(bm.SpecificationError, match=message):
            bm.leave_one_market_out(given)


@pytest.mark.slow
def test_a_prediction_that_rests_on_the_prior_is_not_called_a_clear_loss():
    market = model_of(market=populations(types=2, markets=2)).market
    logit = bm.Model(market, "C(man_age) * C(woman_age)")
    models = {"logit": logit, "free": logit.replace(heterogeneity=bm.CobbDouglas())}
    with pytest.warns(bm.BayesmatchWarning) as said:
        result = bm.leave_one_market_out(models, **QUICK | {"draws": 50, "chains": 2})
    (doubt,) = (str(one.message) for one in said if "PRIOR" in str(one.message))
    assert doubt.startswith("free: Without the market 2000 or 2001")
    assert doubt in result.heading
    assert "clear lead" not in " ".join(result.heading)


def test_terms_for_a_type_that_only_the_market_held_out_has_are_named():
    table = populations(types=3, markets=3).to_frame()
    market = bm.read_market(
        table[~table["man_age"].isin([2]) | (table["market"] == 2002)], true_counts=True
    )

    def doubts(surplus, held):
        return [n for n in bm.Model(market, surplus, hold_out=held).notes if "not determined" in n]

    assert "C(man_age)[T.2]" in doubts("C(man_age) + woman_age", 2002)[0]
    assert not doubts("C(man_age) + woman_age", 2001)
    assert not doubts("man_age + woman_age", 2002)
