"""Formulas on a simulated table of 900 types a side, with the address space capped at 4 GB.

A dummy for every type must give a gradient, and what cannot be held must be refused at once.
"""

import resource
import time

import numpy as np
from common import Targets

import bayesmatch as bm
from bayesmatch.fitting.coordinates import Coordinates
from bayesmatch.fitting.density import Density
from bayesmatch.native.threads import one_blas_thread

TYPES = 900
CAP = 4 * 10**9
TOO_LARGE = [
    "C(man_x) * C(woman_x)",
    "C(man_x):C(woman_x)",
    "C(man_x):woman_x",
    "C(1000 * man_x + woman_x)",
    "poly(man_x, 100000000)",
    "bs(man_x, df=10**8)",
    "bs(man_x, degree=100000000)",
    "cr(man_x, df=10**8)",
    "I(2 * scale(poly(man_x - woman_x, 100000000)))",
    "by_market(poly(man_x, 100000000))",
    "(" + " + ".join(f"I(man_x > {k})" for k in range(40)) + ")**10",
]


def table(types):
    rng, x = np.random.default_rng(0), np.arange(types)
    couples = rng.poisson(5 * np.exp(-abs(x[:, None] - x) / 100))
    singles = {side: rng.poisson(500, types) for side in ("men", "women")}
    labels = {"man_x": x, "woman_x": x}
    return bm.read_market(couples, singles=singles, labels=labels, true_counts=True)


def seconds_to_refuse(market, formula):
    start = time.perf_counter()
    try:
        bm.Model(market, formula)
    except bm.SpecificationError:
        return time.perf_counter() - start
    return np.inf


def slope_error(value, gradient, point):
    """The gradient's relative error along itself, against a central difference."""
    step = 1e-4 * gradient / np.linalg.norm(gradient)
    return abs((value(point + step) - value(point - step)) / (2 * step @ gradient) - 1)


def error_of_the_samplers_gradient(model):
    coordinates = Coordinates.untuned(model)
    function, point = Density(model).compile(coordinates), coordinates.locate(model, {})
    return slope_error(lambda x: function(x)[0], function(point)[1], point)


def error_of_pymcs_gradient(model):
    graph = model.to_pymc()
    ((name, point),) = graph.initial_point().items()
    value, gradient = graph.compile_logp(), graph.compile_dlogp()
    return slope_error(lambda x: value({name: x}), gradient({name: point}), point)


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    with Targets() as targets, one_blas_thread():
        market = table(TYPES)
        for formula in TOO_LARGE:
            targets.check(
                f"seconds to refuse {formula:.50}", seconds_to_refuse(market, formula), at_most=5
            )
        start = time.process_time()
        model = bm.Model(market, "C(man_x) + C(woman_x)")
        print(f"C(man_x) + C(woman_x) is built in {time.process_time() - start:.1f} s")
        targets.check(
            "error of the sampler's gradient", error_of_the_samplers_gradient(model), at_most=1e-4
        )
        targets.check("error of to_pymc's gradient", error_of_pymcs_gradient(model), at_most=1e-4)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        targets.check("peak memory, GB", peak, at_most=CAP / 1e9)
