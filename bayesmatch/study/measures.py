"""The ``[measures.NAME]`` tables of a study, and their check before any sampling."""

import numpy as np
import xarray as xr

from bayesmatch.compat import to_idata
from bayesmatch.errors import SpecificationError, suggest
from bayesmatch.fitting.sampling import check_count
from bayesmatch.models.base import BayesianModel
from bayesmatch.models.fit import Fit
from bayesmatch.models.specification import check_keys
from bayesmatch.reporting.measures import MEASURES
from bayesmatch.reporting.sections import Arguments
from bayesmatch.study.keys import Table, analysis_keys, located
from bayesmatch.study.scenarios import DRAWS, typical_draw


def read_measures(table: Table, where: str) -> tuple[str, Arguments]:
    """The name of the function that a table asks for, and its arguments."""
    kind = table.get("kind")
    if not isinstance(kind, str) or kind not in MEASURES:
        raise SpecificationError(f"The kind of {where} is {kind!r}. {suggest(kind, MEASURES)}")
    check_keys(table, ["kind", "models", *analysis_keys(MEASURES[kind])], where)
    arguments = {"draws": DRAWS} | {k: v for k, v in table.items() if k not in ("kind", "models")}
    with located(where):
        check_count("draws", arguments["draws"], 1)
    return kind, arguments


def check_measures(model: BayesianModel, kind: str, arguments: Arguments) -> None:
    """Raise whatever the measures would raise at any draw, by taking them at one from the prior."""
    posterior = typical_draw(model).assign_attrs(failed_solves_in_warmup=0)
    never = (("chain", "draw"), np.zeros((1, 1), bool))
    stats = xr.Dataset({"diverging": never, "failed_solve": never})
    groups = {"posterior": posterior, "prior": posterior, "sample_stats": stats}
    MEASURES[kind](Fit(model, to_idata(groups)), **arguments)
