"""What the benchmarks share: the 1970 models, a timer, and the table of targets."""

import platform
import sys
from importlib.metadata import version

import numpy as np
from timing import seconds

import bayesmatch as bm
from bayesmatch.fitting.density import Density
from bayesmatch.fitting.tuning import for_sampling, tune

SURPLUS = "poly(man_age, 2) * poly(woman_age, 4) * I(woman_age >= man_age)"
FAMILIES = {
    "TU": {},
    "ETU": {"frontier": bm.ETU()},
    "scales": {"heterogeneity": bm.Logit(men="poly(man_age, 2)", women="1")},
    "nested": {"heterogeneity": bm.NestedLogit("woman_age > 22", "man_age > 24")},
    "flexible": {"heterogeneity": bm.FlexibleLogit("man_age + I(minimum(man_age, 21))", 0)},
}


def dataset(name):
    """A published table. Without it, the benchmark stops and says what to install."""
    try:
        return bm.dataset(name)
    except bm.DataError as error:
        sys.exit(f"This benchmark cannot go on without the data {name!r}. {error}")


def model_1970(name):
    market = bm.read_market(dataset("us_1970"), sample_size=75_265)
    return bm.Model(market, SURPLUS, **FAMILIES[name])


def gradient_seconds(callback):
    """The time of a log density and gradient, over points spread as a whitened posterior is."""
    points = np.random.default_rng(0).normal(size=(50, callback.size))
    assert all(np.isfinite(callback(point)[0]) for point in points)
    return seconds(lambda: [callback(point) for point in points]).per(len(points))


def sampler_callback(model):
    """The function that NUTS calls."""
    density = Density(model)
    return density.compile(for_sampling(model, tune(density)))


class Targets:
    """Prints each figure against its target. Leaving the block exits non-zero after a miss."""

    def __enter__(self):
        self.missed = False
        libraries = ", ".join(f"{name} {version(name)}" for name in ("pymc", "nutpie", "numba"))
        print(f"Python {platform.python_version()}, {libraries}, {platform.machine()}")
        return self

    def check(self, label, value, at_least=-np.inf, at_most=np.inf, detail=""):
        met = at_least <= value <= at_most
        self.missed |= not met
        bounds = {">=": at_least, "<=": at_most}
        ends = [f"{sign} {bound:g}" for sign, bound in bounds.items() if np.isfinite(bound)]
        verdict = "ok  " if met else "MISS"
        print(f"{verdict} {label}: {value:,.4g} (target {' and '.join(ends)}) {detail}", flush=True)

    def __exit__(self, kind, *_):
        if kind is None:
            sys.exit(int(self.missed))
