"""The TU model as a PyMC user would write it, with 50 IPFP sweeps unrolled in pytensor.scan."""

import numpy as np
import pytensor
import pytensor.tensor as pt

from bayesmatch.compat import pm
from bayesmatch.fitting.density import Density
from bayesmatch.fitting.tuning import tune
from bayesmatch.terms.arrays import ARRAYS


def published_basis():
    """The 30 terms of Galichon and Salanié (2022), cells by terms."""
    z = (np.arange(16, 41) - 28) / np.sqrt(52)
    older = z[:, None] <= z
    columns = [np.outer(z**p, z**q) * older**d for p in range(3) for q in range(5) for d in (0, 1)]
    return np.reshape(columns, (30, -1)).T


def scan_model(model, whitened):
    """Raw coefficients of the published basis, or the same coordinates as `model` samples in."""
    market, counts = model.market, model.sample.counts[0]
    men, women = market.men[0] / market.couple_weight, market.women[0] / market.couple_weight
    with pm.Model() as graph:
        if whitened:
            tuned, linear = tune(Density(model)), next(iter(model.predictors.values())).linear
            _, source = tuned.raw.read(model, ARRAYS, tuned.centre)
            shift = pm.Flat("coordinates", shape=30)
            coefficients = source.values[linear.block] + tuned.root @ shift
            pm.Potential("prior", -0.5 * (linear.block.precision * coefficients**2).sum())
            basis = linear.working.times(ARRAYS, np.eye(30)).reshape(30, -1).T
        else:
            coefficients, basis = pm.Normal("coordinates", sigma=10, shape=30), published_basis()
        half = 0.5 * (basis @ coefficients).reshape((25, 25))

        def root(offers, people):
            return 2 * people / (offers + pt.sqrt(offers**2 + 4 * people))

        def sweep(b, kernel):
            return root(root(kernel @ b, men) @ kernel, women)

        options = {"non_sequences": pt.exp(half), "n_steps": 50, "return_updates": False}
        b = pytensor.scan(sweep, outputs_info=pt.as_tensor(np.sqrt(women)), **options)[-1]
        a, b = pt.log(root(pt.exp(half) @ b, men)), pt.log(b)
        logs = pt.concatenate([(half + a[:, None] + b).ravel(), 2 * a, 2 * b])
        pm.Potential("likelihood", counts @ logs - counts.sum() * pt.log(pt.exp(logs).sum()))
    return graph
