"""The affinity model on the Dutch couples of Dupuy and Galichon (2014), and at its size limit.

    python benchmarks/affinity.py [posterior] [gradient] [limits] [--release FOLDER] [--save FIT.nc]

With no part named, all three run. It needs the data extra, and exits with 1 if a target is missed.
The first release is unpacked into FOLDER, and its fit is then timed and compared too. Gradients are
in processor time on one thread: the median of the rounds, and their range.
"""

import argparse
import json
import time
import timeit
from pathlib import Path

import numpy as np
import pandas as pd
from common import Targets, dataset
from peer_sinkhorn import PRECISIONS, SOLVERS, peer_gradients
from release import ROOT, run, unpack
from threadpoolctl import threadpool_limits
from timing import Timing, seconds

import bayesmatch as bm
from bayesmatch.fitting.density import Density
from bayesmatch.fitting.tuning import tune
from bayesmatch.solver.affinity.sinkhorn import MOMENTS

PUBLISHED = ROOT / "tests" / "reference" / "dutch_couples_published.json"
FIT = """
import json, resource, sys, time
import arviz as az
import bayesmatch as bm

couples = bm.dataset("dutch_couples")
men, women = list(couples)[:10], list(couples)[10:]
bm.AffinityModel(couples[:50], men[:1], women[:1]).fit(progressbar=False)  # which loads the kernels
wall, cpu = time.perf_counter(), time.process_time()
fit = bm.AffinityModel(couples, men, women).fit(random_seed=1, cores=2, progressbar=False)
found = {"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu}
memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
found["memory"] = memory / (1e6 if sys.platform == "darwin" else 1e3)
found |= {"r_hat": fit.diagnostics.r_hat, "ess": fit.diagnostics.ess}
found["failures"] = int(fit.diagnostics.divergences + fit.diagnostics.failed_solves)
found["mean"] = fit.posterior["affinity"].mean(("chain", "draw")).values.tolist()
found["error"] = az.mcse(fit.posterior[["affinity"]])["affinity"].values.tolist()
for path in sys.argv[1:]:
    fit.save(path)
print(json.dumps(found))
"""


def dutch_model():
    couples = dataset("dutch_couples")
    return bm.AffinityModel(couples, men=list(couples)[:10], women=list(couples)[10:])


def gradient(targets):
    """The sampler's whole gradient against each peer's solve, at points like the posterior's."""
    model = dutch_model()
    density = Density(model)
    compiled = density.compile(tuned := tune(density))
    sides, tolerance = tuned.guide
    points = np.random.default_rng(0).normal(size=(10, tuned.size))
    assert all(np.isfinite(compiled(point)[0]) for point in points)
    draws = tuned.expand(model, np.vstack([np.zeros(tuned.size), points]))[0]
    mode, *matrices = model.whitened(draws["affinity"])
    start = sides.solve(mode)
    market = {"x": sides.x, "y": sides.y, "men": sides.men, "women": sides.women}
    market["u"] = sides.men * np.exp(-start.men_potentials)
    market["v"] = sides.women * np.exp(-start.women_potentials)
    solved = [sides.solve(matrix, tolerance, MOMENTS) for matrix in matrices]
    moments, sweeps = [one.moments for one in solved], np.mean([one.sweeps for one in solved])
    print(f"Each margin is within a relative {tolerance:.1e}, after {sweeps:.1f} sweeps of ours.")
    for peer in SOLVERS:
        found = peer_gradients(peer, matrices=np.array(matrices), tolerance=tolerance, **market)
        if found is None:
            continue
        ours = seconds(lambda: [compiled(point) for point in points]).per(len(points))
        for k, precision in enumerate(PRECISIONS):
            theirs = Timing(found["rounds"][k]).per(len(points))
            targets.check(
                f"{peer} {found['version']} in {precision} precision",
                theirs / ours,
                at_least=3 if precision == "double" else 1,
                detail=f"{ours} against {theirs} for {np.mean(found['sweeps'][k]):.1f} sweeps",
            )
        gap = np.abs(np.asarray(found["moments"]) - moments).max()
        targets.check("    the largest gap in a moment", gap, at_most=tolerance)


def default_fit(tree, *save):
    """The figures of a fit by the checkout in this folder, in a process of its own."""
    return json.loads(run(tree, "-c", FIT, *save))


def posterior(targets, release, save):
    dataset("dutch_couples")
    fit = default_fit(ROOT, *([save.resolve()] if save else []))
    detail = f"{fit['cpu']:.0f} s of processor time"
    targets.check("seconds for the whole fit on two cores", fit["wall"], at_most=300, detail=detail)
    targets.check("peak memory in MB", fit["memory"], at_most=1000)
    targets.check("largest R-hat", fit["r_hat"], at_most=1.01)
    targets.check("smallest bulk ESS", fit["ess"], at_least=1000)
    targets.check("divergences and failed solves", fit["failures"], at_most=0)
    gap = np.abs(np.subtract(fit["mean"], json.loads(PUBLISHED.read_text())["affinity"])).max()
    targets.check("largest gap of a mean from table 3", gap, at_most=0.03)
    if release:
        old = default_fit(unpack(release.resolve()))
        detail = f"{old['wall']:.0f} s, and {old['cpu']:.0f} s of processor time"
        targets.check("the release's time over ours", old["wall"] / fit["wall"], 3, detail=detail)
        # The largest of 100 standard normal errors is beyond 4 in one run of 160.
        gaps = np.subtract(fit["mean"], old["mean"]) / np.hypot(fit["error"], old["error"])
        label = "largest gap of a mean from the release's, in Monte Carlo errors"
        targets.check(label, np.abs(gaps).max(), at_most=4)


def limits(targets):
    """Simulated couples with three attributes a side: 5,000 exactly, and a million by formula."""
    affinity = np.diag([0.6, 0.3, 0.0])
    cross = bm.gaussian_equilibrium(affinity)
    covariance = np.block([[np.eye(3), cross], [cross.T, np.eye(3)]])
    values = np.random.default_rng(0).multivariate_normal(np.zeros(6), covariance, 1_000_000)
    men, women = ([f"{side}_{k}" for k in range(3)] for side in ("man", "woman"))
    couples = pd.DataFrame(values, columns=men + women)
    sides, tolerance = bm.AffinityModel(couples[:5000], men, women).sample.start_near(affinity)
    nearby = affinity + np.random.default_rng(1).normal(0, 5000**-0.5, affinity.shape)

    def gaussian_fit():
        model = bm.AffinityModel(couples, men, women, likelihood="gaussian")
        return model.fit(random_seed=1, progressbar=False)

    mean = gaussian_fit().posterior["affinity"].mean(("chain", "draw")).to_numpy()
    whole = Timing(timeit.repeat(gaussian_fit, timer=time.process_time, repeat=3, number=1))
    one = seconds(lambda: sides.solve(nearby, tolerance, MOMENTS))
    print(f"A gradient at 5,000 couples takes {one}, and a Gaussian fit of 1,000,000 {whole}.")
    targets.check("its largest gap from the truth", np.abs(mean - affinity).max(), at_most=0.005)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help="posterior, gradient or limits")
    parser.add_argument("--release", type=Path, help="a folder for the first release")
    parser.add_argument("--save", type=Path, help="where to keep the fit of the Dutch couples")
    arguments = parser.parse_args()
    parts = {
        "posterior": lambda targets: posterior(targets, arguments.release, arguments.save),
        "gradient": gradient,
        "limits": limits,
    }
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part: {', '.join(unknown)}")
    with Targets() as targets, threadpool_limits(1):
        for name in arguments.parts or parts:
            parts[name](targets)
