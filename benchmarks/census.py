"""Large tables beside the first release: python benchmarks/census.py [JOB...] [--keep FOLDER]

Each job of `census_jobs.py` runs in a process of its own, first with the release and then with this
checkout, with default calls and warm caches. The release's take about 20 minutes in all. FOLDER
keeps its results, and a later run reuses them.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
from census_jobs import FITS
from common import Targets
from release import ROOT, run, unpack

FASTER = {
    "Types": {"fit": 6, "counterfactual": 6, "check": 6},
    "Types under ETU": {"fit": 3},
    "States": {"fit": 6, "mode": 20, "counterfactual": 6},
}
GIGABYTES = {"Types": 1.0, "Types under ETU": 1.0, "States": 1.5}


def measure(tree, job, *arguments):
    script = ROOT / "benchmarks/census_jobs.py"
    return json.loads(run(tree, script, job, *arguments).splitlines()[-1])


def beside_the_release(targets, job, folder):
    kept = folder / f"{job}.json"
    if not kept.exists():
        kept.write_text(json.dumps(measure(unpack(folder / "release"), job)))
    old, new = json.loads(kept.read_text()), measure(ROOT, job)
    for step, wanted in FASTER[job].items():
        detail = f"{old[step]:.3g} s, now {new[step]:.3g} s"
        targets.check(f"{job}, {step}", old[step] / new[step], at_least=wanted, detail=detail)
    limit, detail = GIGABYTES[job], f"the release took {old['gigabytes']:.2f}"
    targets.check(f"{job}, peak GB", new["gigabytes"], at_most=limit, detail=detail)
    targets.check(f"{job}, R-hat", new["r_hat"], at_most=1.01, detail=f"warm-up {new['tune']}")
    targets.check(f"{job}, bulk ESS", new["ess"], at_least=1000)
    # Chance takes one of 33 coefficients beyond 4 in one run of 500.
    same = measure(ROOT, job, "as released")
    gaps = np.subtract(same["mean"], old["mean"]) / np.hypot(same["error"], old["error"])
    targets.check(f"{job}, largest change in Monte Carlo errors", abs(gaps).max(), at_most=4)


def gradient(targets):
    found = measure(ROOT, "gradient")
    detail = f"{found['gradient']} against {found['floor']}"
    targets.check("Types, gradient over its floor", found["ratio"], at_most=3, detail=detail)


def no_singles(targets):
    found = measure(ROOT, "no singles")
    detail = f"{found['without']:.3g} s against {found['with']:.3g} s"
    ratio = found["without"] / found["with"]
    targets.check("check without singles over with", ratio, at_most=2, detail=detail)


def growth(targets):
    for label, small, large in (("markets", "5 5", "50 5"), ("cells", "1 6", "1 19")):
        few, many = (measure(ROOT, "size", *size.split()) for size in (small, large))
        for key in ("seconds", "gigabytes"):
            detail = f"{few[key]:.3g}, then {many[key]:.3g}"
            ratio = many[key] / few[key]
            targets.check(f"ten times the {label}, {key}", ratio, at_most=12, detail=detail)


ALONE = {"gradient": gradient, "no singles": no_singles, "growth": growth}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("jobs", nargs="*", help=f"any of: {', '.join([*FITS, *ALONE])}")
parser.add_argument("--keep", type=Path)
options = parser.parse_args()
with Targets() as targets, tempfile.TemporaryDirectory() as scratch:
    folder = (options.keep or Path(scratch)).resolve()
    folder.mkdir(exist_ok=True)
    for job in options.jobs or [*FITS, *ALONE]:
        if job in ALONE:
            ALONE[job](targets)
        else:
            beside_the_release(targets, job, folder)
