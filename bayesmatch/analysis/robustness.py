"""One scenario under several assumptions, or under several fits."""

from collections.abc import Mapping, Sequence
from inspect import signature
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd

from bayesmatch.analysis.anchor import anchor
from bayesmatch.analysis.arguments import Names, check_known
from bayesmatch.analysis.averaging import IN_TASTE_UNITS, merge_notes, under_model, units_differ
from bayesmatch.analysis.counterfactual import Counterfactual, counterfactual, names_in
from bayesmatch.analysis.grouping import By
from bayesmatch.analysis.solved.sources import Anchored, Source, caveats
from bayesmatch.analysis.solved.table.draws import SolvedTable
from bayesmatch.analysis.solved.table.response import default_assumptions
from bayesmatch.analysis.structure import assumes_response
from bayesmatch.data.market import Market
from bayesmatch.economics.frontier import Frontier
from bayesmatch.economics.tastes import Tastes
from bayesmatch.errors import NotIdentifiedError, SpecificationError
from bayesmatch.fitting.arguments import read_names
from bayesmatch.fitting.point_estimate import PointEstimate
from bayesmatch.models.fit import Fit
from bayesmatch.notes import RESPONSES, Note
from bayesmatch.summaries import Summary, interval, number

Assumption: TypeAlias = Frontier | Tastes | Fit | PointEstimate | Mapping[str, Any] | tuple
"""A frontier, tastes, a fit to take them from, several of those, or the arguments of `anchor`."""
Assumptions: TypeAlias = Mapping[str, Assumption] | Sequence[Assumption]
_ARGUMENTS: dict[str, Any] = {
    "frontier": Frontier,
    "heterogeneity": Tastes,
    "like": Fit | PointEstimate,
}
_SHIFTS = ("shift_surplus", "shift_gap")
_SCENARIO = [
    name for name in signature(counterfactual).parameters if name not in ("fit", "weights")
]


class Robustness(Summary):
    """The result of `robustness`.

    `models` has each assumption's own Counterfactual by name, and `outcomes` the figures shown.
    """

    _metadata = [*Summary._metadata, "models", "prob", "outcomes"]  # noqa: RUF012 (pandas expects a list)
    models: dict[str, Counterfactual]
    prob: float
    outcomes: list[str]


def robustness(
    source: Source | Mapping[str, Source],
    assumptions: Assumptions | None = None,
    by: By | None = None,
    var_names: Names | None = None,
    *,
    prob: float = 0.9,
    **scenario: Any,
) -> Robustness:
    """One scenario's effect, with a row for each assumption or each fit.

    Each assumption is `anchor` of the source, so all rows fit its table equally well. Their spread
    is an uncertainty that no sample of that table can reduce.

    Parameters
    ----------
    source : Market, Fit, point estimate or anchored table; or several by name
        A fit has a row of its own. Several are each taken as they are, unless `assumptions` are
        given too.
    assumptions : list or dict by name, optional
        Each is a frontier, a taste model, a fit whose estimates to take, a tuple of those, or a
        dict of `anchor`'s arguments. By default they are Choo and Siow's model, ETU with τ of 1 and
        of 0.1, either side's taste scale at four times the other's, and Dagsvik's function.
    by : str or list of str, optional
        Groups, as in `outcomes`. By default, each market's total.
    var_names : str or list of str, optional
        The outcomes. By default, ``couples``.
    prob : float
        The probability inside each interval.
    **scenario
        The other arguments of `counterfactual`.

    Returns
    -------
    DataFrame
        The columns of a counterfactual's summary, and ``assumed``: whether the row's response is an
        assumption, and not an estimate. With several outcomes, the index has a level for them.

    Examples
    --------
    >>> robustness(market, scale_men="1 - 0.1 * (man_age <= 25)")
    >>> robustness(fit, [ETU(0.5), Logit(women=2)], by="woman_age", scale_men=0.9)
    >>> robustness({"flexible": fit, "quadratic": other_fit}, scale_men=0.9)
    """
    check_known(scenario, _SCENARIO, "robustness has no argument")
    sources = _sources(source, assumptions)
    if scenario.get("scale_parameters") and (assumptions or not isinstance(source, Mapping)):
        raise SpecificationError(
            "Another assumption keeps none of a model's parameters, so it cannot go with "
            "scale_parameters. Use shift_surplus, or give several fits by name."
        )
    has_defaults = assumptions is None and not isinstance(source, Mapping)
    first, *others = sources
    defaults = dict.fromkeys(others if has_defaults else [], first)
    return tabulate(sources, defaults, by=by, var_names=var_names, prob=prob, **scenario)


def tabulate(
    sources: Mapping[str, Source],
    defaults: Mapping[str, str],
    by: By | None = None,
    var_names: Names | None = None,
    prob: float = 0.9,
    **scenario: Any,
) -> Robustness:
    """A row for each source.

    `defaults` has the rows that are default assumptions, each with the earlier row whose table it
    holds. They take a shift in that row's units, and are left out if the scenario does not apply.
    """
    interval(prob)
    names, notes = read_names(var_names) or ["couples"], []
    results: dict[str, Counterfactual] = {}
    for name, one in sources.items():
        own = _in_units_of(results[defaults[name]], scenario) if name in defaults else scenario
        try:
            with under_model(name):
                results[name] = counterfactual(one, by=by or (), var_names=names, **own)
        except (NotIdentifiedError, SpecificationError) as error:
            if name not in defaults:
                raise
            notes.append(Note(f"A default assumption is left out. {error}", "omitted"))
    tables = {
        name: pd.DataFrame(own.summary(prob=prob)).assign(assumed=assumes_response(sources[name]))
        for name, own in results.items()
    }
    table = pd.concat(tables, names=["assumption", "outcome"])
    moves = table[["change", "sd"]].fillna(0).ne(0).any(axis=1).groupby("outcome", sort=False).any()
    outcomes = list(moves.index[moves] if moves.any() else moves.index)
    if len(outcomes) < len(moves):
        notes.append(Note("The outcomes that change in no row are left out.", "omitted"))
    table = table.loc[
        [(name, row) for row in outcomes for name in tables if row in tables[name].index]
    ]
    heading = [
        f"Scenario: {next(iter(results.values())).description}.",
        _spread(table),
        f"Intervals hold {prob:.0%}, with equal tails, and show only the error within each row.",
    ]
    shown = table.droplevel("outcome") if len(outcomes) == 1 else table
    given = [own.worlds[0] for name, own in results.items() if name not in defaults]
    if any(scenario.get(key) is not None for key in _SHIFTS) and units_differ(given):
        finding = "The shift is in units of each row's own taste scales, so its size differs too."
        notes.append(Note(finding, "assumption"))
    result = Robustness.of(shown, heading, [*_notes(sources, results), *notes])
    result.models, result.prob, result.outcomes = results, prob, outcomes
    return result


def _in_units_of(result: Counterfactual, scenario: Mapping[str, Any]) -> dict[str, Any]:
    """The scenario for tastes of size 1, with shifts as large as they are in this result."""
    found = dict(scenario)
    for key in (key for key in _SHIFTS if found.get(key) is not None):
        unit = cast(SolvedTable, result.worlds[0]).mean_unit
        is_text = isinstance(found[key], str)
        found[key] = f"({found[key]}) / {unit!r}" if is_text else np.divide(found[key], unit)
    return found


def _sources(source: Source | Mapping[str, Source], given: Assumptions | None) -> dict[str, Source]:
    """What each row is a counterfactual of, by its name."""
    if isinstance(source, Mapping):
        if not source:
            raise SpecificationError('There is no fit. Give some by name, as in {"tu": tu}.')
        if given is None:
            return dict(source)
        return {
            f"{name}: {row}": one
            for name, own in source.items()
            for row, one in _sources(own, given).items()
        }
    own = "As anchored" if isinstance(source, Anchored) else "As fitted"
    anchors = anchored_under(source, given)
    return anchors if isinstance(source, Market) else {own: source, **anchors}


def anchored_under(source: Source, assumptions: Assumptions | None) -> dict[str, Source]:
    """The source's table under each of these assumptions, or of the default ones, by name."""
    if assumptions is None:
        market = anchor(source).model.market
        if not market.has_singles:
            raise NotIdentifiedError(
                "Other frontiers and tastes need the singles, and this sample has couples only. "
                "Add the singles, or compare several fits by name."
            )
        assumptions = default_assumptions(market)
    anchors: dict[str, Source] = {}
    for name, arguments in _read(assumptions).items():
        with under_model(name):
            anchors[name] = anchor(source, **arguments)
    return anchors


def _read(given: Assumptions) -> dict[str, dict[str, Any]]:
    """The arguments of `anchor` for each assumption, by its name."""
    if isinstance(given, Frontier | Tastes | Fit | PointEstimate):
        given = [given]
    if not isinstance(given, Mapping | list | tuple) or not given:
        raise SpecificationError(
            f"assumptions is {given!r:.60}. Give a list or a dict of them, as in "
            "[bm.ETU(0.5), bm.Logit(women=2)], or leave it out for the usual ones."
        )
    if isinstance(given, Mapping):
        return {str(name): _arguments(one) for name, one in given.items()}
    found: dict[str, dict[str, Any]] = {}
    for place, arguments in enumerate(map(_arguments, given), 1):
        parts = ("Like a fit" if key == "like" else repr(one) for key, one in arguments.items())
        name = ", ".join(parts) or "Choo and Siow"
        found[f"{name} ({place})" if name in found else name] = arguments
    return found


def _arguments(assumption: Assumption) -> dict[str, Any]:
    if isinstance(assumption, Mapping):
        check_known(assumption, _ARGUMENTS, "An assumption has no argument")
        return dict(assumption)
    parts = assumption if isinstance(assumption, tuple | list) else [assumption]
    found = {key: one for one in parts for key, kind in _ARGUMENTS.items() if isinstance(one, kind)}
    if len(found) < len(parts):
        raise SpecificationError(
            f"An assumption is {assumption!r:.60}. Give a frontier, a taste model or a fit, with "
            "at most one of each, as in (bm.ETU(0.5), bm.Logit(women=2))."
        )
    return found


def _spread(table: pd.DataFrame) -> str:
    """The range over the rows, of the outcome for which it is widest."""
    changes = table["change"].groupby(level="outcome", sort=False).agg(["min", "max"])
    first = changes.index[0].partition("[")[0]
    changes = changes[[row.partition("[")[0] == first for row in changes.index]]
    row = (changes["max"] - changes["min"]).fillna(0).idxmax()
    low, high = map(number, changes.loc[row])
    return f"Across the rows, the change in {row} runs from {low} to {high}."


def _notes(sources: Mapping[str, Source], results: Mapping[str, Counterfactual]) -> list[Note]:
    """Those of the rows, but for the ones that say what a row assumes."""
    own = {}
    for name, result in results.items():
        source = sources[name]
        said = caveats(source)[:1] if isinstance(source, Anchored) else []
        own[name] = [n for n in result.notes if n.code not in RESPONSES and n not in said]
    notes = merge_notes(own)
    in_units = [name for name in names_in(next(iter(results.values()))) if name in IN_TASTE_UNITS]
    if in_units and units_differ(result.worlds[0] for result in results.values()):
        finding = (
            f"Each row measures {' and '.join(in_units)} in units of its own taste scales, so "
            "compare their signs and not their sizes."
        )
        notes.insert(0, Note(finding, "assumption", parameters=in_units))
    return notes
