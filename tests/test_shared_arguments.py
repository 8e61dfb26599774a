"""`draws`, `random_seed` and `var_names` mean the same in every public function."""

import inspect
import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial

import matplotlib.pyplot as plt
import numpy as np
import pytest
from continuous import small_fit
from simulated import COEFFICIENTS, etu_fit, model_of, populations, tu_fit

import bayesmatch as bm

pytestmark = pytest.mark.filterwarnings("ignore:.*not reliable")
TINY = {"tune": 10, "chains": 1, "progressbar": False}
RATES, TABLE = ["marriage_rate_women", "marriage_rate_men"], ["single_men", "couples"]
ETU = ["tau", "surplus_coefficients"]


@cache
def market():
    return model_of(market=populations(3, markets=2)).market


@cache
def shock():
    return bm.counterfactual(tu_fit(), scale_men=0.9, draws=2)


def of(function, source, *given, **options):
    return lambda **own: function(source(), *given, **options | own)


def model():
    return tu_fit().model


CALLS = {
    "Model.fit": of(bm.Model.fit, model, draws=4, **TINY),
    "fit_many": of(bm.fit_many, lambda: [model()], draws=4, **TINY),
    "check": of(bm.check, tu_fit, draws=2),
    "posterior_predictive": of(bm.posterior_predictive, tu_fit, draws=2),
    "prior_predictive": of(bm.prior_predictive, model, draws=2),
    "simulate": of(bm.simulate, model, {"surplus_coefficients": COEFFICIENTS}),
    "entropy_test": of(bm.entropy_test, model, 19),
    "outcomes": of(bm.outcomes, market, draws=3),
    "counterfactual": of(bm.counterfactual, market, scale_men=0.9, draws=3),
    "robustness": of(bm.robustness, market, scale_men=0.9, draws=3),
    "sorting": of(bm.sorting, market, draws=3),
    "inequality": of(bm.inequality, market, draws=3),
    "decompose": of(bm.decompose, market, draws=3),
    "elasticities": of(bm.elasticities, market, draws=3),
    "consumption": of(bm.consumption, tu_fit, draws=2),
    "saliency": of(bm.saliency, small_fit),
    "prior_sensitivity": of(bm.prior_sensitivity, etu_fit),
    "table": of(bm.table, etu_fit),
    "Fit.summary": of(bm.Fit.summary, etu_fit),
    "Counterfactual.summary": of(bm.Counterfactual.summary, shock),
    "plot.counterfactual": of(bm.plot.counterfactual, shock),
    "plot.prior_posterior": of(bm.plot.prior_posterior, etu_fit),
    "plot.trend": of(bm.plot.trend, lambda: bm.sorting(market(), draws=3)),
    "plot.frontier": of(bm.plot.frontier, etu_fit),
    **{
        f"plot.{name}": of(getattr(bm.plot, name), tu_fit, draws=2)
        for name in ("fitted", "residuals", "surplus", "surplus_shares")
    },
}
NAMES = {
    **dict.fromkeys(["outcomes", "counterfactual", "Counterfactual.summary"], RATES),
    **dict.fromkeys(["posterior_predictive", "prior_predictive"], TABLE),
    **dict.fromkeys(["prior_sensitivity", "table", "Fit.summary"], ETU),
}
"""Two variables of each result, against its usual order."""
REPEATED = [
    *("Model.fit", "check", "posterior_predictive", "prior_predictive", "simulate"),
    *("outcomes", "counterfactual", "sorting", "inequality", "decompose", "elasticities"),
]


def taking(argument):
    found = {name: getattr(bm, name) for name in bm.__all__}
    found |= {f"plot.{name}": getattr(bm.plot, name) for name in bm.plot.__all__}
    found |= {"Model.fit": bm.Model.fit, "Fit.summary": bm.Fit.summary}
    found |= {"Counterfactual.summary": bm.Counterfactual.summary}
    functions = {name: value for name, value in found.items() if inspect.isfunction(value)}
    return [name for name, f in functions.items() if argument in inspect.signature(f).parameters]


BAD = {
    "draws": [0, 2.0, True, "2"],
    "random_seed": [-1, 1.5, "1"],
    "var_names": [3, ["couples", None]],
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(("argument", "name"), [(k, name) for k in BAD for name in taking(k)])
def test_every_function_refuses_a_bad_value_by_name(argument, name):
    """A new function with one of these arguments needs an entry in CALLS."""
    for value in BAD[argument]:
        with pytest.raises(bm.SpecificationError, match=f"^{argument} is .*Give a"):
            CALLS[name](**{argument: value})


@pytest.mark.parametrize("name", taking("var_names"))
def test_an_unknown_name_is_refused_with_the_choices(name):
    with pytest.raises(bm.SpecificationError, match=r"'cuples'.*Choose from"):
        CALLS[name](var_names="cuples")


@pytest.mark.parametrize("name", NAMES)
def test_names_come_in_their_order_and_one_needs_no_list(name):
    call, (first, second) = CALLS[name], NAMES[name]

    def shown(var_names):
        found = call(var_names=var_names)
        found = getattr(found, "change", found)
        return " ".join(map(str, found.data_vars if hasattr(found, "data_vars") else found.index))

    both = shown((first, second, first))
    assert both.index(first) < both.index(second) and both == shown([first, second])
    assert shown(first) == shown([first]) and second not in shown(first)


def figures(result):
    for part in ("posterior", "replicated_deviance", "change", "draws"):
        result = getattr(result, part, result)
    table = getattr(result, "couples", result)
    arrays = result.values() if hasattr(result, "data_vars") else [table]
    return np.concatenate([np.ravel(array) for array in arrays]).tobytes()


@pytest.mark.parametrize("name", REPEATED)
def test_a_seed_repeats_and_a_generator_moves_on(name):
    def at(seed):
        return figures(CALLS[name](random_seed=seed))

    before, rng = pickle.dumps(np.random.get_state()), np.random.default_rng(1)  # noqa: NPY002
    assert at(1) == at(np.int32(1)) != at(None)
    assert at(np.random.default_rng(1)) == at(rng) != at(rng)
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002


@pytest.mark.parametrize(("draws", "kept"), [(np.int64(3), [0, 266, 532]), (10**6, range(800))])
def test_draws_of_a_fit_are_for_each_chain_at_equal_steps(draws, kept):
    rates = partial(bm.outcomes, var_names=RATES)
    for function in (rates, bm.posterior_predictive):
        found = function(tu_fit(), draws=draws)
        assert found.sizes["chain"] == 4 and found["draw"].to_numpy().tolist() == list(kept)


def test_a_generator_seeds_many_fits_alike_on_any_executor():
    def seeds(executor):
        rng = np.random.default_rng(0)
        fits = bm.fit_many([model()] * 2, executor, random_seed=rng, draws=4, **TINY)
        return [fit.settings["random_seed"] for fit in fits.values()]

    with ThreadPoolExecutor(2) as pool:
        assert seeds(pool) == seeds(None) and len(set(seeds(None))) == 2


def test_the_summary_of_drawn_margins_has_their_ess():
    assert (tu_fit().summary("men")["ess_bulk"] > 1000).all()
