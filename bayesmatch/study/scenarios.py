"""The ``[counterfactuals.NAME]`` tables of a study, and their check before any sampling."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayesmatch.analysis.counterfactual import counterfactual
from bayesmatch.analysis.robustness import anchored_under
from bayesmatch.analysis.solved.kinds import solved_at, table_model
from bayesmatch.analysis.solved.scenario import Scenario
from bayesmatch.data.market import Market
from bayesmatch.economics.frontier import Frontier
from bayesmatch.economics.tastes import Tastes
from bayesmatch.errors import SpecificationError
from bayesmatch.fitting.arguments import check_count
from bayesmatch.models.base import BayesianModel
from bayesmatch.models.specification import check_keys, decode_family
from bayesmatch.reporting.sections import Arguments
from bayesmatch.study.keys import Table, analysis_keys, keywords, located, texts

_FAMILIES = {"frontier": Frontier, "heterogeneity": Tastes}
_CHANGES = [key for key in keywords(counterfactual) if key in keywords(Scenario)]


def read_arguments(table: Table, where: str) -> dict[str, Any]:
    """The arguments of `bm.counterfactual` that a table gives, with any populations unread."""
    check_keys(table, ["models", "robustness", *analysis_keys(counterfactual)], where)
    arguments = {key: value for key, value in table.items() if key != "models"}
    with located(where):
        check_count("draws", table.get("draws", 1), 1)
        check_count("random_seed", table.get("random_seed", 0), 0)
        arguments |= _families(table, where)
        if not isinstance(table.get("robustness", False), bool):
            arguments["robustness"] = _assumptions(table["robustness"], f"{where}.robustness")
        for key in table.keys() & {"by", "var_names"}:
            arguments[key] = texts(table[key], key)
        if not isinstance(table.get("scale_parameters", {}), Mapping):
            raise SpecificationError("scale_parameters must be a table, as in { tau = 2 }.")
        if not table.keys() & _CHANGES:
            raise SpecificationError(f"Nothing is changed. Add one of: {', '.join(_CHANGES)}.")
    return arguments


def _families(table: Table, where: str) -> dict[str, Any]:
    """The frontier and the tastes that a table gives, if any."""
    return {
        key: decode_family(table[key], base, f"{where}.{key}")
        for key, base in _FAMILIES.items()
        if key in table
    }


def _assumptions(tables: object, where: str) -> dict[str, dict[str, Any]]:
    """The arguments of `bm.anchor` for each named assumption."""
    if not isinstance(tables, Mapping) or not tables:
        raise SpecificationError(
            f"{where} must be true, for the usual assumptions, or a table of your own by name, as "
            'in { costly = { frontier = { kind = "ETU", tau = 0.5 } } }.'
        )
    for name, table in tables.items():
        check_keys(table, _FAMILIES, f"{where}.{name}")
    return {name: _families(table, f"{where}.{name}") for name, table in tables.items()}


def check_scenario(model: BayesianModel | Market, arguments: Arguments) -> None:
    """Raise whatever the counterfactual, or its robustness, would raise at any draw."""
    arguments = dict(arguments)
    if assumptions := arguments.pop("robustness", False):
        if "scale_parameters" in arguments:
            raise SpecificationError(
                "robustness changes the frontier and the tastes, and keeps none of a model's "
                "parameters, so it cannot go with scale_parameters. Remove one of the two."
            )
        market = model if isinstance(model, Market) else table_model(model).market
        anchored_under(market, None if assumptions is True else assumptions)
    if isinstance(model, Market):
        counterfactual(model, **{"by": (), **arguments, "draws": 1, "weights": None})
        return
    scenario = Scenario(**{key: arguments.get(key) for key in _CHANGES})
    baseline, changed = solved_at(model, typical_draw(model)).under(scenario)
    changed.check_outcomes(arguments.get("var_names"), arguments.get("by", ()), [baseline, changed])


def typical_draw(model: BayesianModel) -> xr.Dataset:
    """One value of each posterior variable, near the middle of its prior."""
    prior = model.draw_prior(25, np.random.default_rng(0))
    medians = {name: np.median(draws, axis=0, keepdims=True) for name, draws in prior.items()}
    return model.to_dataset(medians, 1)
