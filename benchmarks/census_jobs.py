"""One measurement of `census.py`, printed as JSON. The fits use only the release's public names."""

import json
import resource
import sys
import time
from functools import partial

import arviz as az
import numpy as np
from threadpoolctl import threadpool_limits
from timing import seconds
from workloads import SHAPES, census, census_model

import bayesmatch as bm

SCENARIO = {"scale_men": "1 + 0.2 * (man_education == 3)", "by": ()}
"""Without `by`, the release refuses these tables' outcomes as too large."""


FITS = {
    "Types": (SHAPES["Types"], bm.TU(), bm.TU()),
    "Types under ETU": (SHAPES["Types"], bm.ETU(1.0), bm.ETU()),
    "States": (SHAPES["States"], bm.TU(), bm.TU()),
}
"""By name, the table's shape, its true frontier, and the one that is fitted."""


def timed(function):
    started = time.perf_counter()
    return function(), time.perf_counter() - started


def gigabytes():
    """The peak resident memory of this process."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e9 if sys.platform == "darwin" else peak * 1024 / 1e9


def load_the_kernels(**options):
    """On a smaller table, which still takes the paths of a large one."""
    model = census_model(census(1, 6, 20_000), **options)
    fit = model.fit(10, tune=10, chains=2, progressbar=False)
    repr((fit, bm.check(fit), bm.counterfactual(fit, **SCENARIO)))


def whole_fit(job, as_released=None):
    """From the data to the printed summary; then the analyses, each printed."""
    shape, truth, frontier = FITS[job]
    options = {"margins": "observed", "prior_rules": "0.1"} if as_released else {}
    market = census(**shape, frontier=truth)
    load_the_kernels(frontier=frontier)
    model, building = timed(lambda: census_model(market, frontier=frontier, **options))
    # The first use of pymc_model finds the mode, which the fit then reuses.
    found = {"mode": timed(lambda: model.pymc_model)[1] if job == "States" else 0.0}
    fit, fitting = timed(lambda: model.fit(random_seed=1))
    found["fit"] = building + found["mode"] + fitting + timed(lambda: repr(fit))[1]
    if job in SHAPES and not as_released:
        found["counterfactual"] = timed(lambda: repr(bm.counterfactual(fit, **SCENARIO)))[1]
    if job == "Types" and not as_released:
        found["check"] = timed(lambda: repr(bm.check(fit)))[1]
    found["gigabytes"] = gigabytes()
    name = "surplus_coefficients"
    draws = fit.posterior[[name]]
    found["mean"] = draws[name].mean(("chain", "draw")).to_numpy().ravel().tolist()
    found["error"] = az.mcse(draws)[name].to_numpy().ravel().tolist()
    mixing = {"r_hat": fit.diagnostics.r_hat, "ess": fit.diagnostics.ess}
    return found | mixing | {"tune": fit.settings["tune"]}


def gradient():
    """The floor is one exponential for each cell, and 20 products of the table with a vector."""
    from common import gradient_seconds, sampler_callback

    market = census(**SHAPES["Types"])
    table = np.random.default_rng(0).normal(size=market.shape[1:])
    vector, out = np.ones(len(table)), np.empty(table.shape)
    with threadpool_limits(1):
        floor = seconds(lambda: (np.exp(table, out=out), [table @ vector for _ in range(20)]))
        ours = gradient_seconds(sampler_callback(census_model(market)))
    return {"gradient": str(ours), "floor": str(floor), "ratio": ours / floor}


def no_singles():
    found = {}
    for label, singles in (("with", True), ("without", False)):
        model = census_model(census(**SHAPES["Types"], singles=singles))
        fit = model.fit(250, random_seed=1)  # which is as many draws as the check takes
        bm.check(fit, draws=2)
        found[label] = np.median([timed(lambda f=fit: repr(bm.check(f)))[1] for _ in range(3)])
    return found


def size(markets, ages):
    """The memory is what the fit adds to that of the imports and the kernels."""
    market = census(int(markets), int(ages))
    load_the_kernels()
    before = gigabytes()
    _, taken = timed(lambda: repr(census_model(market).fit(random_seed=1)))
    return {"seconds": taken, "gigabytes": gigabytes() - before}


if __name__ == "__main__":
    job, *arguments = sys.argv[1:]
    others = {"gradient": gradient, "no singles": no_singles, "size": size}
    print(json.dumps(others.get(job, partial(whole_fit, job))(*arguments)))
