"""One solve, against cupid_matching: python benchmarks/solving.py"""

import numpy as np
from common import Targets, model_1970
from peer_cupid import cupid_seconds, margin_error
from threadpoolctl import threadpool_limits
from timing import seconds

import bayesmatch as bm


def compare(targets, label, ratio, surplus, men, women, **scales):
    tastes = bm.Logit(*scales.values())
    result = bm.solve(surplus, men, women, heterogeneity=tastes)
    error = margin_error(result.couples, result.single_men, result.single_women, men, women)
    ours = seconds(lambda: bm.solve(surplus, men, women, heterogeneity=tastes))
    theirs, couples = cupid_seconds(
        max(error, 1e-12), surplus=surplus, men=men, women=women, **scales
    )
    np.testing.assert_allclose(result.couples, couples, rtol=1e-8)
    detail = f"{ours * 1e3:.3g} ms against {theirs * 1e3:.3g} ms, margins to {error:.0e}"
    targets.check(label, theirs / ours, at_least=ratio, detail=detail)


with Targets() as targets, threadpool_limits(1):
    rng = np.random.default_rng(0)
    for types, ratio in ((100, 15), (1000, 6)):
        margins = rng.uniform(1, 100, (2, types))
        compare(targets, f"TU, {types} types", ratio, rng.normal(size=(types, types)), *margins)
    model = model_1970("scales")
    best = model.mle().estimates
    inputs = model.inputs({name: array.to_numpy()[None] for name, array in best.items()})
    surplus, _, sigma_men, sigma_women, men, women = (value.squeeze() for value in inputs.values())
    scales = {"sigma_men": sigma_men, "sigma_women": np.full(25, sigma_women)}
    # cupid_matching's inner tolerance is absolute, so it never stops on counts in the millions.
    compare(targets, "scales by age, 1970", 25, surplus, men / 1e6, women / 1e6, **scales)
