"""Does flexible() converge with the default settings, on every real table and under each model?

python benchmarks/real_tables.py [TABLE ...] [--models MODEL ...]
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

from common import Targets

import bayesmatch as bm

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import real_data

TABLES = {
    "japan_education": real_data.japan_education,
    "us_jobs": real_data.us_jobs,
    "spain": real_data.spain,
    "us_1970": lambda: bm.read_market(
        real_data.table_1970("replication"), weighted_by={"couples": 12.6, "singles": 50.2}
    ),
    "us_four_markets": real_data.four_markets,
    "japan_sibship": real_data.japan_sibship,
    "spain_by_region": lambda: real_data.spain(by_region=True),
}
MODELS = {
    "TU": {},
    "ETU": {"frontier": bm.ETU()},
    "scales": {"heterogeneity": bm.Logit(women="1")},
    "CobbDouglas": {"heterogeneity": bm.CobbDouglas()},
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(TABLES), metavar="|".join(TABLES))
    parser.add_argument("--models", nargs="*", default=list(MODELS), choices=list(MODELS))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bm.BayesmatchWarning)
    with Targets() as targets:
        for table in arguments.tables:
            market = TABLES[table]()
            for name in [name for name in arguments.models if market.has_singles or name == "TU"]:
                started = time.perf_counter()
                fit = bm.Model(market, **MODELS[name]).fit(random_seed=1, progressbar=False)
                found, seconds = fit.diagnostics, time.perf_counter() - started
                estimates = "".join(
                    f", {key} {float(fit.posterior[key].median()):.2f}" for key in fit.model.watched
                )
                detail = (
                    f"{seconds:.0f} s, R-hat {found.r_hat:.3f}, ESS {found.ess:,.0f}, "
                    f"{found.divergences} divergences ({found.earlier_divergences} in a first run)"
                    f"{', misfits' if fit.misfit else ''}{estimates}. {' '.join(found.problems)}"
                )
                targets.check(f"{table}, {name}", len(found.problems), at_most=0, detail=detail)
