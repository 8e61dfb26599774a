"""The model of wages, against the published estimates and an independently solved market."""

import pickle

import numpy as np
import pandas as pd
import pytest
from published import US_JOBS, us_jobs_model
from real_data import data_file
from scipy import stats
from simulated_jobs import SPECIFICATION, TRUTH, equilibrium, simulate

import bayesmatch as bm
from bayesmatch.compat import pm
from bayesmatch.fitting.coordinates import Coordinates
from bayesmatch.fitting.density import Density
from bayesmatch.terms.arrays import ARRAYS

JOBS = simulate(600, seed=0)


def model_of(jobs=JOBS, **changes):
    return bm.WageModel(jobs, **SPECIFICATION | changes)


def mle(model):
    return model.mle(progressbar=False).summary()


def at_truth(model, **changes):
    """One draw of the posterior variables."""
    values = TRUTH | {"mean_wage": 3.0, "r_squared": 0.0} | changes
    return {
        name: np.array(
            [[values[f"{name}[{t}]"] for t in model.labels(name)[0]] if d else values[name]]
        )
        for name, d in model.variables.items()
    }


def by_hand(jobs, weights):
    """Each row's log likelihood at the truth, in a market with a worker and a firm for each row."""
    sides = (jobs[SPECIFICATION[side]].assign(share=weights) for side in ("workers", "firms"))
    own, shares = equilibrium(*sides).iloc[:: len(jobs) + 1], weights / weights.sum()
    wages = own["wage"].to_numpy() - shares @ own["wage"] + 3
    noise = stats.norm.logpdf(jobs["wage"], wages, TRUTH["residual_sd"])
    return np.log(own["share"].to_numpy() / shares**2) + noise


def test_the_likelihood_is_the_papers_with_nobody_merged():
    jobs = simulate(200, seed=1, design="weighted")
    model, weights = model_of(jobs), jobs["weight"].to_numpy()
    expected = by_hand(jobs, weights) * weights * weights.sum() / (weights @ weights)
    np.testing.assert_allclose(model.pointwise(at_truth(model))[0], expected, atol=1e-4)


def test_the_gradient_in_the_margins_is_that_of_a_reweighted_market():
    jobs = simulate(200, seed=1)
    model = model_of(jobs)
    _, (found,) = model.sampling_error().gradients(at_truth(model))
    direction = np.random.default_rng(0).normal(size=found.size)
    up, down = (by_hand(jobs, np.exp(model.moments @ direction * h)).sum() for h in (1e-6, -1e-6))
    assert found @ direction == pytest.approx((up - down) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("backend", ["tape", pytest.param("pytensor", marks=pytest.mark.slow)])
def test_the_gradient_agrees_with_finite_differences(backend):
    model = model_of(priors={"productivity[risk:female]": bm.Prior("Normal", mu=0, sigma=1)})
    coordinates = Coordinates.untuned(model)
    function = Density(model, backend).compile(coordinates)
    point = np.random.default_rng(0).normal(0, 0.1, coordinates.size)
    steps = 1e-5 * np.eye(point.size)
    expected = [(function(point + h)[0] - function(point - h)[0]) / 2e-5 for h in steps]
    assert function.backend == backend
    np.testing.assert_allclose(function(point)[1], expected, rtol=1e-5, atol=1e-3)


@pytest.mark.slow
@pytest.mark.long
def test_a_design_makes_the_errors_robust_to_unequal_variances():
    jobs = simulate(1500, seed=5)
    jobs["wage"] += (jobs["risk"] > 3) * np.random.default_rng(0).normal(0, 0.6, len(jobs))
    model = model_of(jobs, margins="observed")
    plain = model.mle(progressbar=False)
    at = {name: values.to_numpy() for name, values in plain.estimates.items()}
    up, down = (
        model.pointwise({name: at[name] + h * plain.deviations[name] for name in at})
        for h in (0.05, -0.05)
    )
    sandwich = np.linalg.norm((up - down).T / 0.1 @ plain.deviations["amenities"], axis=0)
    robust = model.replace(cluster=np.arange(len(jobs))).mle(progressbar=False)
    assert sandwich[0] > 1.2 * plain.standard_errors["amenities"][0]
    np.testing.assert_allclose(robust.standard_errors["amenities"], sandwich, rtol=0.05)


def test_simulated_wages_recover_both_affinities_and_both_scales():
    found = mle(model_of(simulate(40_000, seed=2))).loc[list(TRUTH)]
    truth = pd.Series(TRUTH)
    assert (abs(found["estimate"] - truth) < 3.5 * found["se"]).all()
    assert (found["se"] < 0.15 * truth.abs()).all()


@pytest.mark.slow
def test_the_published_estimates_of_dupuy_and_galichon():
    model = us_jobs_model(pd.read_csv(data_file("us_jobs/jobs.csv")))
    assert "541 types of worker and 648 of firm" in repr(model)
    values, errors = (pd.Series(US_JOBS[k]) for k in ("published", "curvature_standard_errors"))
    found = mle(model)
    estimates, own_errors = found[["estimate", "se"]].to_numpy()[:19].T
    assert (abs(estimates - values) <= np.maximum(0.002, 0.02 * errors)).all()
    np.testing.assert_allclose(own_errors, errors, rtol=0.01)
    assert found.loc["r_squared", "estimate"] == pytest.approx(
        US_JOBS["published_r_squared"], abs=5e-4
    )


def test_default_priors_do_not_depend_on_units_or_origins():
    other = JOBS.assign(wage=5e4 * JOBS["wage"] + 1e6, risk=JOBS["risk"] / 1e3)
    models = model_of(), model_of(other.assign(schooling=other["schooling"] + 2000))
    draws = [model.draw_prior(5, np.random.default_rng(0)) for model in models]
    first, second = (
        m.sample.fitted(ARRAYS, m.parameters(d), m.sample.cold)
        for m, d in zip(models, draws, strict=True)
    )
    np.testing.assert_allclose(first.log_ratio, second.log_ratio, atol=1e-6)
    np.testing.assert_allclose(first.wages, (second.wages - 1e6) / 5e4, atol=1e-5)


def test_a_given_prior_is_in_the_units_of_the_posterior():
    keys = ["amenities[risk]", "productivity[schooling:risk]", "amenities[sector:schooling]"]
    model = model_of(priors=dict.fromkeys([*keys, "mean_wage"], bm.Prior("Uniform", 7, 8)))
    draws = model.draw_prior(50, np.random.default_rng(0))
    values = np.column_stack([draws["amenities"], draws["productivity"], draws["mean_wage"]])
    assert np.flatnonzero(((values > 7) & (values < 8)).all(axis=0)).tolist() == [0, 2, 5, 8]


def test_counts_and_files_give_the_same_likelihood(tmp_path):
    JOBS.assign(count=2).to_stata(tmp_path / "jobs.dta", write_index=False)
    models = model_of(tmp_path / "jobs.dta"), model_of(pd.concat([JOBS, JOBS]))
    first, second = (model.pointwise(at_truth(model)).sum() for model in models)
    assert first == pytest.approx(second)


def test_categories_get_the_contrasts_that_are_identified():
    model = model_of(amenities="sector", productivity="schooling + risk:schooling + risk:C(female)")
    assert model.labels("productivity") == [["schooling", "risk:schooling", "risk:C(female)[T.1]"]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"amenities": "risk + female"}, "In amenities, female is not identified"),
        ({"productivity": "risk * schooling"}, "In productivity, risk is not identified"),
        ({"amenities": "risk", "productivity": "female"}, "sigma_workers and sigma_firms are not"),
        ({"amenities": "risk + I(2 * risk)"}, r"just as amenities\[risk\]"),
        ({"productivity": "risk:female + risk:I(1 - female)"}, r"as productivity\[risk:female\]"),
        (
            {"amenities": "risk:I(female < 2)"},
            "same for every",
        ),
        (
            {"amenities": "sector", "productivity": "female + I(risk > 1):female"},
            "sigma_firms is not",
        ),
        (
            {
                "amenities": "I(risk > 1) + I(risk > 1):female",
                "productivity": "female + I(risk > 1):female",
            },
            "sigma_workers is not",
        ),
        ({"amenities": "I(abs(risk - schooling))"}, "mixes a worker's columns with a firm's"),
        ({"amenities": "wage"}, "not computed from the columns listed"),
        ({"amenities": "smooth(risk)"}, "use bs"),
        ({"amenities": "log(risk)"}, "not finite"),
        ({"wage": "log(wage - 3)"}, "not finite in"),
        ({"wage": "pay"}, "Name it in wage="),
        ({"wage": "0 * wage + schooling"}, r"exact function of productivity\[schooling\]"),
        ({"wage": "risk"}, "uses no column but"),
        ({"firms": ["risk", "female"]}, "twice"),
        ({"firms": ["risc"]}, "Did you mean 'risk'"),
        ({"sigma_workers": 0, "sigma_firms": 0}, "Both scales are 0"),
        ({"priors": {"sigma_firms": bm.Prior("Normal")}}, "allows negative"),
        ({"priors": {"amenities[female]": bm.Prior("Normal")}}, "not an estimated term"),
        ({"jobs": JOBS.assign(sector=JOBS["sector"].mask(JOBS.index == 3))}, "sector is blank"),
    ],
)
def test_refusals_name_the_cause(changes, message):
    with pytest.raises(bm.BayesmatchError, match=message):
        model_of(**changes)


def test_random_matching_leaves_the_scales_undetermined():
    shuffled = JOBS[["risk", "sector"]].sample(frac=1, random_state=0).reset_index(drop=True)
    with pytest.warns(bm.BayesmatchWarning, match="sigma_workers and sigma_firms: not determined"):
        model_of(JOBS.assign(**shuffled))


@pytest.mark.slow
@pytest.mark.long
def test_a_scale_whose_maximum_is_zero_is_named_and_can_be_fixed():
    model = model_of(
        simulate(3000, seed=3, truth=TRUTH | {"sigma_workers": -0.1, "sigma_firms": 0.9})
    )
    with pytest.warns(bm.BayesmatchWarning) as caught:
        found = model.mle(progressbar=False)
    assert any("replace(sigma_workers=0)" in str(warning.message) for warning in caught)
    at_zero = model.replace(sigma_workers=0).mle(progressbar=False)
    assert at_zero.converged
    assert at_zero.loglik == pytest.approx(found.loglik, abs=0.01)


@pytest.mark.slow
def test_to_pymc_has_the_same_likelihood():
    model = model_of(simulate(200, seed=1, design="weighted"))
    graph = model.to_pymc()
    names = [name for name in model.variables if name != "r_squared"]
    values = at_truth(model)
    fixed = pm.do(graph, {name: values[name][0] for name in names})
    found = pm.logp(fixed["wages"], model.sample.wages).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(found, model.pointwise(values)[0], atol=1e-4)
    assert pm.draw(fixed["wages"], random_seed=0, mode="FAST_COMPILE").shape == (200,)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Pareto shapes")  # of so few clusters
def test_a_fit_is_compared_saved_and_pickled(tmp_path):
    full = model_of(simulate(600, seed=4, design="clusters"), cluster="town")
    models = {"full": full, "less": full.replace(amenities="sector + sector:schooling")}
    fits = bm.fit_many(models, random_seed=1, progressbar=False)
    assert bm.compare(fits).index[0] == "full"
    fit = fits["full"]
    summary = fit.summary().loc[list(TRUTH)]
    assert (abs(summary["mean"] - pd.Series(TRUTH)) < 3.5 * summary["sd"]).all()
    assert len(bm.prior_sensitivity(fit)) == len(fit.summary())
    fit.save(tmp_path / "fit.nc")
    for copy in (bm.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert repr(copy.model) == repr(full)
        assert copy.model.fingerprint == full.fingerprint
        found, expected = (bm.outcomes(f, by="sector", draws=3) for f in (copy, fit))
        assert found.equals(expected)


def test_value_labels_of_a_stata_file_are_categories(tmp_path):
    jobs = simulate(300, seed=0)
    jobs.astype({"sector": "category"}).to_stata(tmp_path / "jobs.dta", write_index=False)
    from_file, own = (bm.WageModel(one, **SPECIFICATION) for one in (tmp_path / "jobs.dta", jobs))
    assert from_file.keys == own.keys
    np.testing.assert_allclose(from_file.sample.own_pay, own.sample.own_pay)


@pytest.mark.parametrize(("column", "code"), [("schooling", -9), ("wage", 999_999)])
def test_a_code_for_no_answer_warns(column, code):
    jobs = simulate(300, seed=0)
    jobs.loc[:9, column] = code
    with pytest.warns(bm.BayesmatchWarning, match=f"{column} holds {code} in 10 rows"):
        bm.WageModel(jobs, **SPECIFICATION)


def test_a_wage_with_the_wrong_sign_is_said_to_contradict_the_matches():
    model = bm.WageModel(simulate(1500, seed=0), **SPECIFICATION)
    assert "contradict" not in repr(model.mle())
    with pytest.warns(bm.BayesmatchWarning) as said:
        model.replace(wage=f"-({model.wage})").mle()
    assert any("the wages contradict the matches" in str(one.message) for one in said)
