"""A user's whole wait, against a small PyMC regression: python benchmarks/startup.py

Each script runs in a new process, with caches of its own that start empty.
"""

import os
import subprocess
import sys
import tempfile
import time
from statistics import median

from common import SURPLUS, Targets

REGRESSION = """
import arviz as az, numpy as np, pymc as pm
x, noise = np.random.default_rng(0).normal(size=(2, 100))
with pm.Model():
    mean = pm.Normal("a") + pm.Normal("b") * x
    pm.Normal("y", mean, pm.HalfNormal("sd"), observed=1 + 2 * x + noise)
    print(az.summary(pm.sample(1000, chains=4, random_seed=1, nuts_sampler="nutpie")))
"""
OURS = """
import bayesmatch as bm
market = bm.read_market(bm.dataset("us_1970"), sample_size=75_265)
print(bm.Model(market, {!r}).fit(random_seed=1).summary())
"""

with Targets() as targets, tempfile.TemporaryDirectory() as folder:
    caches = {"NUMBA_CACHE_DIR": f"{folder}/numba", "PYTENSOR_FLAGS": f"base_compiledir={folder}"}

    def run(*arguments, times=1):
        taken = []
        for _ in range(times):
            started = time.perf_counter()
            command = [sys.executable, *arguments]
            subprocess.run(command, check=True, capture_output=True, env=os.environ | caches)
            taken.append(time.perf_counter() - started)
        return median(taken)

    cold, _ = run("-c", OURS.format(SURPLUS)), run("-c", REGRESSION)
    warm, regression = (run("-c", script, times=3) for script in (OURS.format(SURPLUS), REGRESSION))
    print(f"The regression takes {regression:.1f} s with warm caches.")
    targets.check("warm, over the regression", warm / regression, at_most=2, detail=f"{warm:.1f} s")
    targets.check("cold, over the regression", cold / regression, at_most=6, detail=f"{cold:.1f} s")
    other = run("-c", OURS.format("poly(man_age, 3) * poly(woman_age, 3)"))
    targets.check("a second model's first run, over warm", other / warm, at_most=1.3)
    targets.check("seconds for --help", run("-m", "bayesmatch", "--help", times=5), at_most=0.5)
