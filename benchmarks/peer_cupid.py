"""cupid_matching 1.3 as a peer. It pins an old NumPy, so it runs in an environment of its own."""

import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

import numpy as np
from timing import seconds

ENVIRONMENT = Path(__file__).parent / ".peers" / "cupid"


def margin_error(couples, single_men, single_women, men, women):
    totals = np.r_[single_men + couples.sum(1), single_women + couples.sum(0)]
    return np.abs(totals / np.r_[men, women] - 1).max()


def cupid_seconds(accuracy, **arrays):
    """Its time on one thread, and its couples, at the loosest tolerance that is this accurate."""
    python = ENVIRONMENT / "bin" / "python"
    if not list(ENVIRONMENT.glob("lib/*/site-packages/cupid_matching")):
        venv.create(ENVIRONMENT, with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "-q", "cupid_matching==1.3"], check=True)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "work.npz")
        np.savez(file, accuracy=accuracy, **arrays)
        threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        subprocess.run([python, __file__, file], check=True, timeout=300, env=os.environ | threads)
        with np.load(file) as result:
            return float(result["seconds"]), result["couples"]


def _serve(file):
    from cupid_matching import ipfp_solvers

    given = dict(np.load(file))
    inputs = [given[name] for name in ("surplus", "men", "women")]
    solver = ipfp_solvers.ipfp_homoskedastic_solver
    if "sigma_men" in given:
        solver = ipfp_solvers.ipfp_heteroskedastic_solver
        inputs += [given["sigma_men"], given["sigma_women"]]
    for tolerance in 10.0 ** -np.arange(4, 15):
        matching, *errors = solver(*inputs, tol=tolerance)
        worst = max(
            np.abs(error / people).max() for error, people in zip(errors, inputs[1:3], strict=True)
        )
        if worst <= given["accuracy"]:
            break
    else:
        sys.exit(f"cupid_matching meets the margins only to {worst:.1e}.")
    taken = seconds(lambda: solver(*inputs, tol=tolerance, gr="derivatives" in given))
    np.savez(file, seconds=taken, couples=matching.muxy)


if __name__ == "__main__":
    _serve(sys.argv[1])
