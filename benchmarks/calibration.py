"""Simulation-based calibration: python benchmarks/calibration.py [STUDY ...]

Needs Python 3.12 or later, for ArviZ's uniformity bands. Ranks are kept in benchmarks/results, and
a study that is there is not run again: empty it after changing the code. The exit status is 1 while
any study fails, as those that docs/validation.md explains do.
With --figure, the rank plots are written to that file.
"""

import argparse
import json
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from arviz_stats.ecdf_utils import ecdf_pit
from calibration_studies import STUDIES
from common import Targets
from scipy import stats

import bayesmatch as bm

RESULTS = Path(__file__).parent / "results"
SAMPLING = {"chains": 2, "draws": 400, "tune": 300}
WRONG = "couples_twice"


def run(name, replications, executor):
    """For each quantity, the share of draws below the truth in each replication."""
    ranks, divergent = {}, 0
    for seeds in np.array_split(np.arange(replications), max(replications // 25, 1)):
        cases = [STUDIES[name](int(seed)) for seed in seeds]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The fit of .* is not reliable")  # short by design
            models = [model for model, _, _ in cases]
            fits = bm.fit_many(models, executor, random_seed=seeds.tolist(), **SAMPLING)
        for error in fits.failures.values():
            raise error
        for (_, truth, draws), fit in zip(cases, fits.values(), strict=True):
            divergent += fit.diagnostics.divergences > 0
            for quantity, values in draws(fit).items():
                below = np.mean(np.asarray(values) < np.asarray(truth[quantity]).item())
                ranks.setdefault(quantity, []).append(float(below))
    return {"ranks": ranks, "divergent": int(divergent)}


def judge(results, targets, figure):
    """Each test is at the level 5% over the number of quantities in all the studies."""
    level = 0.05 / sum(len(result["ranks"]) for result in results.values())
    rows = -(-len(results) // 2)
    canvas, axes = plt.subplots(
        rows, 2, figsize=(11, 2.7 * rows), layout="constrained", squeeze=False
    )
    bands = {}
    for axis, (name, result) in zip(axes.flat, results.items(), strict=False):
        failures, shown = 0, []
        for quantity, ranks in result["ranks"].items():
            ranks, count = np.array(ranks), len(ranks)
            if count not in bands:
                bands[count] = ecdf_pit(ranks, 1 - level, 20_000)
            grid, _, lower, upper = bands[count]
            ecdf = np.mean(ranks[:, None] <= grid, axis=0)[1:-1]
            uniform = np.all((lower[1:-1] <= ecdf) & (ecdf <= upper[1:-1]))
            inside = int(np.sum((ranks > 0.05) & (ranks < 0.95)))
            covers = stats.binomtest(inside, count, 0.9).pvalue > level
            failures += not (uniform and covers)
            flags = "" if covers else " (coverage fails)", "" if uniform else " (ranks fail)"
            shown.append(f"{quantity} {inside / count:.1%}{''.join(flags)}")
            axis.plot(grid[1:-1], ecdf - grid[1:-1], linewidth=1, label=quantity)
        axis.fill_between(grid, lower - grid, upper - grid, color="0.9", zorder=0)
        axis.set(
            title=name, xlabel="Rank of the truth", ylabel="ECDF less uniform", ylim=(-0.3, 0.25)
        )
        axis.legend(fontsize=7, ncols=3, loc="lower center", frameon=False)
        detail = (
            f"{count} replications, {result['divergent']} with a divergence: {'; '.join(shown)}"
        )
        wanted = {"at_least": 1} if name == WRONG else {"at_most": 0}
        targets.check(f"{name}, quantities that fail", failures, detail=detail, **wanted)
    for axis in axes.flat[len(results) :]:
        axis.remove()
    if figure:
        canvas.savefig(figure, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=", ".join(STUDIES))
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--figure")
    options, results = parser.parse_args(), {}
    RESULTS.mkdir(exist_ok=True)
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as executor:
        for name in options.studies or STUDIES:
            file = RESULTS / f"{name}_{options.replications}.json"
            if not file.exists():
                file.write_text(json.dumps(run(name, options.replications, executor)))
            results[name] = json.loads(file.read_text())
    with Targets() as targets:
        judge(results, targets, options.figure)


if __name__ == "__main__":
    main()
