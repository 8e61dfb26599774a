"""Do intervals cover, and verdicts hold, when the user's formula is wrong?

    python benchmarks/wrong_formulas.py [TRUTH ...] [--samples 100] [--jobs 2]

Every truth is TU with logit tastes, and has a surplus that the formula lacks, drawn anew for each
sample. The formula is fitted with flexible(), under TU and under one rival: ETU, a taste scale and
free exponents take turns. No rival should have a clear lead. The formula alone is fitted to the
first 30 samples, for comparison.
"""

import argparse
import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from common import Targets

import bayesmatch as bm

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from wrong_truths import TRUTHS, coverage, covers

FIT = {"draws": 400, "tune": 150, "chains": 1, "cores": 1, "progressbar": False}
RIVALS = {
    "ETU": {"frontier": bm.ETU()},
    "scales": {"heterogeneity": bm.Logit(women="1")},
    "exponents": {"heterogeneity": bm.CobbDouglas()},
}


def one_sample(truth, seed):
    warnings.simplefilter("ignore", bm.BayesmatchWarning)
    world = TRUTHS[truth](np.random.default_rng([list(TRUTHS).index(truth), seed]))
    model = bm.Model(world.market, f"{world.formula} + flexible()")
    fit = model.fit(random_seed=seed, **FIT)
    found = coverage(fit, world) | {"misfit": bool(fit.misfit)}
    name = list(RIVALS)[seed % len(RIVALS)]
    rival = model.replace(**RIVALS[name]).fit(random_seed=seed, **FIT)
    compared = bm.compare({"truth": fit, name: rival}, progressbar=False)
    found["false lead"] = compared.clear_lead and compared.index[0] == name
    if name == "exponents" and not rival.undetermined:
        pair = [rival.posterior[f"exponent_{side}"] for side in ("men", "women")]
        found["exponents"] = np.mean([covers(draws, 0.5) for draws in pair])
    if seed < 30:
        alone = model.replace(surplus=world.formula).fit(random_seed=seed, **FIT)
        figures = coverage(alone, world) | {"misfit": bool(alone.misfit)}
        found |= {f"{key}, formula alone": value for key, value in figures.items()}
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("truths", nargs="*", default=list(TRUTHS), metavar="|".join(TRUTHS))
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    context = multiprocessing.get_context("spawn")
    with Targets() as targets, ProcessPoolExecutor(arguments.jobs, context) as pool:
        for truth in arguments.truths:
            seeds = range(arguments.samples)
            table = pd.DataFrame(pool.map(one_sample, [truth] * len(seeds), seeds)).astype(float)
            shares = pd.DataFrame({"share": table.mean(), "se": table.sem(), "n": table.count()})
            print(f"\n{truth}\n{shares.round(3)}")
            for name in table.columns.intersection(["utilities", "counterfactual", "policy"]):
                targets.check(f"{truth}: coverage of {name}", table[name].mean(), 0.85, 0.95)
            targets.check(f"{truth}: false clear leads", table["false lead"].mean(), at_most=0.05)
