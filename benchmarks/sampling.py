"""Effective draws a second, on the 1970 table: python benchmarks/sampling.py

Times are by the clock, as the median of five runs and their range. They cover warm-up and sampling,
and not compilation. The scan model is run once each way. Default NUTS on it takes about a thousand
steps a draw, so it gets 2 chains of 500 draws; the others get 4 chains of 1,000.
"""

import time
import timeit
import tracemalloc
from statistics import median

import nutpie
from common import Targets, model_1970
from peer_scan import scan_model
from threadpoolctl import threadpool_limits
from timing import Timing

import bayesmatch as bm
from bayesmatch.compat import az, groups_of


def scan_rate(model, whitened, **options):
    compiled = nutpie.compile_pymc_model(scan_model(model, whitened))
    with threadpool_limits(1):
        started = time.perf_counter()
        trace = nutpie.sample(compiled, cores=2, seed=1, progress_bar=False, **options)
        taken = time.perf_counter() - started
    return float(az.ess(groups_of(trace)["posterior"])["coordinates"].min()) / taken


def shock(fit):
    return bm.counterfactual(fit, scale_men="1 - 0.1 * (man_age <= 25)").change


def sampling_time(fit):
    return fit.posterior.attrs["sampling_time"]


with Targets() as targets:
    model = model_1970("TU")
    options = {"tune": 1000, "progressbar": False}  # the warm-up of the preconditioned peer
    fits = {
        cores: [model.fit(random_seed=seed, cores=cores, **options) for seed in range(5)]
        for cores in (1, 2)
    }
    one, two = (Timing(map(sampling_time, fits[cores])) for cores in (1, 2))
    targets.check("two cores against one", one / two, 1.7, detail=f"{two} against {one}")

    fit = fits[2][0]
    bm.counterfactual(fit, draws=1)
    taken = Timing(timeit.repeat(lambda: shock(fit), repeat=5, number=1))
    targets.check("a counterfactual's time over sampling's", taken / two, at_most=1, detail=taken)
    tracemalloc.start()
    shock(fit)
    targets.check("its peak memory in GB", tracemalloc.get_traced_memory()[1] / 1e9, at_most=1)
    tracemalloc.stop()

    rates = [fit.diagnostics.ess / sampling_time(fit) for fit in fits[2]]
    ours = median(rates)
    for label, ratio, whitened, options in (
        ("preconditioned", 3, True, {"chains": 4, "tune": 1000, "target_accept": 0.85}),
        ("default NUTS", 1000, False, {"chains": 2, "tune": 500, "draws": 500}),
    ):
        theirs = scan_rate(model, whitened, **options)
        detail = f"{ours:,.0f} ({min(rates):,.0f} to {max(rates):,.0f}) against {theirs:,.4g}"
        targets.check(f"ESS a second over scan's, {label}", ours / theirs, ratio, detail=detail)
