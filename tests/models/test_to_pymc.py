"""`to_pymc` is the model that `fit` samples, and PyMC's own tools work on it."""

import re
from functools import cache
from pathlib import Path

import catalogue
import numpy as np
import pandas as pd
import pytest
from densities import whitened
from numpy.testing import assert_allclose
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats
from simulated import COEFFICIENTS, QUICK, SURPLUS, model_of, populations, tu_fit

import bayesmatch as bm
from bayesmatch.compat import groups_of, pm, to_idata
from bayesmatch.study.example import write_example
from bayesmatch.terms.arrays import ARRAYS

UNCOMPILED = {"mode": "FAST_COMPILE"}
SAVED = sorted(Path(__file__).parents[1].glob("fixtures/format_*/*.nc"))
FAMILIES = {
    "TU": ({}, {}),
    "ETU": ({"tau": 0.5}, {"frontier": bm.ETU()}),
    "scaled": ({"sigma_women": 0.6}, {"heterogeneity": bm.Logit(women="1")}),
}


@cache
def family(name):
    truth, options = FAMILIES[name]
    return model_of(truth, market=populations(types=4, markets=3, size=3000), **options)


@cache
def affinity(**options):
    values = np.random.default_rng(0).normal(size=(60, 4)) @ (np.eye(4) + 0.3)
    table = pd.DataFrame(values, columns=["man_x", "man_y", "woman_x", "woman_y"])
    table = table.assign(weight=1 + np.arange(60) % 2)
    return bm.AffinityModel(table, ["man_x", "man_y"], ["woman_x", "woman_y"], **options)


def weighted():
    """Its sampled counts are not whole numbers."""
    return bm.Model(bm.read_market(family("TU").market.to_frame(), sample_size=777), SURPLUS)


OTHERS = {
    "weighted": weighted,
    "priors as written": lambda: family("TU").replace(priors={"surplus": catalogue.NORMAL}),
    "margins with a market held out": lambda: family("TU").replace(
        margins="estimated", hold_out=2001
    ),
    "affinity": affinity,
    "gaussian affinity": lambda: affinity(likelihood="gaussian"),
    "sparse affinity": lambda: affinity(sparse=True),
}


@pytest.mark.parametrize("kind", [*catalogue.MARKED_KINDS, *OTHERS])
def test_the_density_is_the_sampled_one_up_to_a_constant_and_the_jacobian(kind):
    model = OTHERS[kind]() if kind in OTHERS else catalogue.model(kind)
    coordinates, sampled = whitened(model)
    original = model.to_pymc()
    graph = remove_value_transforms(original)
    logp = graph.compile_logp(**UNCOMPILED)

    def unknowns(vectors):
        """The values of the random variables, which are made in the order of the blocks."""
        _, source = coordinates.read(model, ARRAYS, vectors)
        sds = {block: sd for block, (sd, _) in source.spreads.items()}
        return np.hstack([value / sds.get(block, 1) for block, value in source.values.items()])

    gaps, steps = [], 1e-4 * np.eye(coordinates.size)
    created = original.free_RVs
    ends = np.cumsum([np.prod(rv.type.shape, dtype=int) for rv in created])
    for vector in np.random.default_rng(0).normal(0, 0.5, (3, coordinates.size)):
        parts = np.split(unknowns(vector[None])[0], ends[:-1])
        point = {rv.name: x.reshape(rv.type.shape) for rv, x in zip(created, parts, strict=True)}
        jacobian = (unknowns(vector + steps) - unknowns(vector - steps)) / 2e-4
        gaps.append(logp(point) + np.linalg.slogdet(jacobian)[1] - sampled(vector)[0])
    assert np.isfinite(gaps).all() and np.ptp(gaps) < 1e-5


def assert_the_trace_decides_every_variable(fit):
    """The free variables in `fit.idata` give back its other ones, so none is left to its prior."""
    graph = remove_value_transforms(fit.model.to_pymc())
    point = groups_of(fit.idata)["posterior"].isel(chain=0, draw=-1)
    names = [name for name in fit.model.variables if name in graph.named_vars]
    outputs = graph.replace_rvs_by_values([graph[name] for name in names])
    function = graph.compile_fn(
        outputs, inputs=graph.value_vars, on_unused_input="ignore", **UNCOMPILED
    )
    found = function({rv.name: point[rv.name].to_numpy() for rv in graph.free_RVs})
    assert names
    for name, values in zip(names, found, strict=True):
        assert_allclose(values, point[name], rtol=1e-6, atol=1e-8, err_msg=name)


MORE = {"low rank": lambda: affinity(rank=1)}


@pytest.mark.parametrize("kind", [*catalogue.MARKED_KINDS, *OTHERS, *MORE])
def test_a_fit_has_the_free_variables_of_its_pymc_model(kind):
    model = (OTHERS | MORE)[kind]() if kind in OTHERS | MORE else catalogue.model(kind)
    draws = model.to_dataset(model.draw_prior(3, np.random.default_rng(0)), 1)
    assert_the_trace_decides_every_variable(bm.Fit(model, to_idata({"posterior": draws})))


@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name} {path.stem}")
def test_a_saved_fit_has_them_too(path):
    assert_the_trace_decides_every_variable(bm.load(path))


def test_pymcs_predictive_draws_of_a_fit_are_from_its_posterior():
    fit = tu_fit()
    few = groups_of(fit.idata)["posterior"].isel(chain=[0], draw=slice(100))
    drawn = pm.sample_posterior_predictive(
        to_idata({"posterior": few}),
        model=fit.model.to_pymc(),
        random_seed=1,
        progressbar=False,
        compile_kwargs=dict(UNCOMPILED),  # which PyMC adds to
    )
    tables, counts = groups_of(drawn)["posterior_predictive"]["households"], fit.model.sample.counts
    assert (abs(tables.mean(("chain", "draw")) - counts) < 5 * np.sqrt(counts + 1)).all()
    assert (tables.std(("chain", "draw")) < 2 * np.sqrt(counts + 4)).all()


def test_the_observed_variable_is_a_multinomial():
    model, beta = family("TU"), np.array(COEFFICIENTS)
    graph = pm.do(model.to_pymc(), {"surplus_coefficients": beta})
    age = np.arange(4)
    surplus = beta[0] + beta[1] * age[:, None] + beta[2] * age + beta[3] * abs(age[:, None] - age)
    market = model.market
    solved = bm.solve(surplus, market.men, market.women)
    expected, counts = (
        np.hstack([x.couples.reshape(3, -1), x.single_men, x.single_women])
        for x in (solved, market)
    )
    wanted = stats.multinomial.logpmf(counts, counts.sum(1), expected / expected.sum(1)[:, None])
    assert likelihood(graph) == pytest.approx(wanted.sum(), abs=1e-6)


def likelihood(graph, name="households"):
    return float(graph.compile_logp([graph[name]], **UNCOMPILED)(graph.initial_point()))


@pytest.mark.parametrize(
    ("name", "variable", "values"),
    [
        *((name, "surplus_coefficients", (COEFFICIENTS, [0.0] * 4)) for name in FAMILIES),
        ("ETU", "tau", (0.5, 5.0)),
        ("ETU", "tau_coefficients", ([0.0], [1.0])),
        ("scaled", "sigma_women", (0.6, 2.0)),
    ],
)
def test_an_intervention_changes_the_likelihood_as_it_does_the_analyses(name, variable, values):
    model, found, wanted = family(name), [], []
    fixed = {k: np.zeros(1) for k in model.variables if k.endswith("_coefficients")}
    fixed["surplus_coefficients"] = np.array(COEFFICIENTS)
    for value in values:
        found.append(likelihood(pm.do(model.to_pymc(), fixed | {variable: np.array(value)})))
        if variable not in fixed:
            given = {f"{variable}_coefficients": np.log([value])}
        else:
            given = {variable: np.array(value)}
        wanted.append(model.pointwise({k: v[None] for k, v in (fixed | given).items()}).sum())
    assert abs(np.diff(found)) > 1
    assert np.diff(found) == pytest.approx(np.diff(wanted), abs=1e-6)


def test_an_intervention_reaches_the_whitened_model_too():
    graph = family("ETU").pymc_model
    changed = pm.do(graph, {"surplus_coefficients": np.zeros(4)})
    first, second = (g.compile_logp(**UNCOMPILED)(g.initial_point()) for g in (graph, changed))
    assert first - second > 100


@pytest.mark.filterwarnings("ignore:Intervention expression references")
def test_a_users_term_is_added_to_the_surplus():
    graph, same = family("TU").to_pymc(), np.eye(4)
    with graph:
        premium = pm.Normal("premium")
    extended = pm.do(graph, {"surplus": graph["surplus"] + premium * same})
    fixed = {"surplus_coefficients": np.array(COEFFICIENTS), "premium": 0.3}
    longer = family("TU").replace(surplus=f"{SURPLUS} + I(man_age == woman_age)").to_pymc()
    wanted = likelihood(pm.do(longer, {"surplus_coefficients": np.array([*COEFFICIENTS, 0.3])}))
    assert likelihood(pm.do(extended, fixed)) == pytest.approx(wanted)


def test_priors_given_as_written_are_on_variables_of_the_same_names():
    priors = {"surplus": catalogue.NORMAL}
    model = family("TU").replace(priors=priors, frontier=bm.ETU(bm.Prior("LogNormal")))
    assert [rv.name for rv in model.to_pymc().free_RVs] == ["tau", "surplus_coefficients"]
    assert [rv.name for rv in affinity().to_pymc().free_RVs] == ["affinity"]


@pytest.mark.parametrize("name", FAMILIES)
def test_the_graph_can_be_drawn(name):
    source = pm.model_to_graphviz(family(name).to_pymc()).source
    assert "surplus_coefficients -> surplus" in source and "-> households" in source


@pytest.mark.parametrize("options", [{"rank": 1}, {"likelihood": "gaussian"}])
def test_an_affinity_model_draws_its_prior_and_its_couples(options):
    model = affinity(**options)
    graph = model.to_pymc()
    found = pm.draw(graph["affinity"], 2000, random_seed=0, **UNCOMPILED)
    wanted = model.draw_prior(2000, np.random.default_rng(0))["affinity"]
    assert stats.ks_2samp(found[:, 0, 1], wanted[:, 0, 1]).pvalue > 0.001
    best = affinity(likelihood=model.likelihood).mle().estimates["affinity"].to_numpy()
    tables = pm.draw(
        pm.do(graph, {"affinity": best})["households"], 300, random_seed=0, **UNCOMPILED
    )
    men, women = model.couples.men, model.couples.women
    his, hers = men.standardise(men.table), (tables[..., 2:].mean(0) - women.mean) / women.sd
    observed = his.T * men.shares @ women.standardise(women.table)
    assert_allclose(his.T * men.shares @ hers, observed, atol=0.03)


def test_an_affinity_model_observes_each_couple_and_no_others():
    model = affinity()
    table = pd.concat([model.couples.men.table, model.couples.women.table], axis=1)
    graph = model.replace(couples=table.assign(count=3)).to_pymc()
    drawn = pm.draw(graph["households"], random_seed=0, **UNCOMPILED)
    assert drawn.shape == (180, 4) and (drawn[::3, 2:] != drawn[1::3, 2:]).any()
    with pytest.raises(AssertionError, match="other couples"):
        likelihood(pm.observe(graph, {"households": drawn}))


def test_estimated_margins_draw_tables_of_the_size_that_they_draw():
    graph = family("TU").replace(margins="estimated").to_pymc()
    size, table = pm.draw([graph["sample_size"], graph["households"]], random_seed=0, **UNCOMPILED)
    assert_allclose(table.sum(axis=1), size)


@pytest.mark.slow
@pytest.mark.both_stacks
@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=[] if k == "TU" else [pytest.mark.long]) for k in FAMILIES]
)
def test_pymcs_workflow_gives_the_posterior_of_fit(name):
    model = family(name)
    with model.to_pymc():
        prior = groups_of(pm.sample_prior_predictive(20, random_seed=1))["prior_predictive"]
        idata = pm.sample(300, tune=400, chains=2, cores=1, random_seed=1, progressbar=False)
        pm.compute_log_likelihood(idata, progressbar=False)
        pm.sample_posterior_predictive(idata, extend_inferencedata=True, progressbar=False)
    groups, fit = groups_of(idata), model.fit(**QUICK | {"draws": 2500})
    for variable in model.variables:
        found, wanted = groups["posterior"][variable], fit.posterior[variable]
        distance = found.mean(("chain", "draw")) - wanted.mean(("chain", "draw"))
        assert (abs(distance) <= 0.5 * wanted.std(("chain", "draw"))).all(), variable
    assert groups["log_likelihood"]["households"].shape == (2, 300, 3)
    for tables in (prior["households"], groups["posterior_predictive"]["households"]):
        assert (tables.sum("household") == model.sample.sizes).all()
    errors = tables.mean(("chain", "draw")) - model.sample.counts
    assert (abs(errors) < 5 * np.sqrt(model.sample.counts + 1)).all()


@pytest.mark.slow
@pytest.mark.both_stacks
def test_the_manuals_own_model_gives_predictive_draws(tmp_path, monkeypatch):
    monkeypatch.chdir(write_example(tmp_path).parent)
    page = (Path(__file__).parents[2] / "docs/fitting.md").read_text(encoding="utf-8")
    (code,) = [x for x in re.findall(r"```python\n(.*?)```", page, re.DOTALL) if "as own" in x]
    names = {"bm": bm, "pm": pm, "np": np, "market": bm.read_market("households.csv")}
    exec(code, names)
    drawn = groups_of(pm.sample_prior_predictive(5, model=names["own"], random_seed=1))
    assert (
        drawn["prior_predictive"]["households"].to_numpy().sum(-1) == names["counts"].sum()
    ).all()
