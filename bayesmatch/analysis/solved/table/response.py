"""How far a scenario's effect depends on the frontier and the tastes.

With a free surplus, every frontier and every ratio of taste scales fits one table exactly, and each
predicts another response to a change. A short list of them shows how much that matters.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import xarray as xr

from bayesmatch.analysis.solved.scenario import Scenario
from bayesmatch.analysis.solved.table.equilibria import Equilibria
from bayesmatch.data.market import Market
from bayesmatch.economics.cobb_douglas import CobbDouglas
from bayesmatch.economics.etu import ETU
from bayesmatch.economics.family import GAP, MEN, SURPLUS, WOMEN
from bayesmatch.economics.frontier import Frontier
from bayesmatch.economics.logit import Logit
from bayesmatch.economics.tastes import Tastes
from bayesmatch.economics.tu import TU
from bayesmatch.errors import ConvergenceError
from bayesmatch.estimators.resampled import exact_surplus
from bayesmatch.models.table.model import Inputs, Model
from bayesmatch.notes import Note
from bayesmatch.solver.problem import arguments
from bayesmatch.summaries import starts_at_estimate

_ASSUMPTIONS: dict[str, tuple[Frontier, Tastes]] = {
    "Choo and Siow": (TU(), Logit()),
    "Costly transfers (tau 1)": (ETU(1.0), Logit()),
    "Very costly transfers (tau 0.1)": (ETU(0.1), Logit()),
    # The scales have a mean of 1, so that a shift in the surplus is in the same units in every row.
    "Men's taste scale 4 times women's": (TU(), Logit(1.6, 0.4)),
    "Women's taste scale 4 times men's": (TU(), Logit(0.4, 1.6)),
    "Dagsvik (both exponents 1)": (TU(), CobbDouglas(1.0, 1.0)),
}
_DRAWS = 10  # of a posterior, whose mean table stands for them all
_ALIKE = 1e-6  # a share of the couples, within which the assumptions agree


def default_assumptions(market: Market) -> dict[str, tuple[Frontier, Tastes]]:
    """Those that apply to a market with singles. Continuous attributes need logit tastes."""
    return {
        name: (frontier, tastes)
        for name, (frontier, tastes) in _ASSUMPTIONS.items()
        if isinstance(tastes, Logit) or not market.bin_edges
    }


def typical_draws(draws: xr.Dataset) -> np.ndarray:
    """The places in one chain of a point estimate, or else of a few evenly spaced draws."""
    count = 1 if starts_at_estimate(draws) else min(_DRAWS, draws.sizes["draw"])
    return np.arange(count) * (draws.sizes["draw"] // count)


def join_inputs(parts: Sequence[Inputs]) -> Inputs:
    """The inputs of several chunks of draws as one. Those that are fixed have no axis of draws."""
    return {
        parameter: np.concatenate([part[parameter] for part in parts]) if value.ndim > 3 else value
        for parameter, value in parts[0].items()
    }


def note_fixed_odds(scenario: Scenario) -> list[Note]:
    """The note for couples only, where no other assumption can be tried."""
    if not scenario.changes.keys() & {"populations", "scale_men", "scale_women"}:
        return []
    finding = (
        "How couples sort among other people is assumed, and not estimated: the table's odds "
        "ratios stay as they are."
    )
    return [Note(finding, "assumed_response", "Other assumptions need the singles.")]


def note_range(scenario: Scenario, baseline: Equilibria, after: Inputs, model: Model) -> list[Note]:
    """The note that the response is assumed, with the range of the change in couples.

    `after` has the scenario's inputs, at the draws of the `baseline`.
    """
    finding = "How marriages respond is an assumption here, which the data do not determine."
    shapes = {p.name for p in (*baseline.frontier.parameters, *baseline.tastes.parameters)}
    changes = []
    if not (
        scenario.frontier or scenario.heterogeneity or shapes & {*(scenario.scale_parameters or ())}
    ):
        with suppress(ConvergenceError):
            changes = _changes_in_couples(baseline, after, model)
    if not changes:
        advice = "Other frontiers and tastes fit the table as well, and would give other effects."
        return [Note(finding, "assumed_response", advice)]
    if np.ptp(changes) <= _ALIKE * _mean(baseline.matching.couples).sum():
        return []
    finding += (
        f" Other assumptions that fit as well change the total of couples by "
        f"{_rounded(min(changes))} to {_rounded(max(changes))}."
    )
    advice = "" if scenario.scale_parameters else "bm.robustness lists them."
    return [Note(finding, "assumed_response", advice)]


def _changes_in_couples(baseline: Equilibria, after: Inputs, model: Model) -> list[float]:
    """Under each assumption, at the mean table. There are none if the scenario has new types."""
    before, market = baseline.inputs, baseline.market
    if any(((before[side] == 0) & (after[side] > 0)).any() for side in (MEN, WOMEN)):
        return []
    unit = baseline.tastes.unit(before) if baseline.tastes.has_unit else 1.0
    with np.errstate(invalid="ignore"):  # of a pair that is impossible in both
        shifts = {
            p: _mean(np.where(np.isfinite(before[p]), after[p] - before[p], 0.0) / unit)
            for p in (SURPLUS, GAP)
        }
    matching = baseline.matching
    tables = [
        part.mean(axis=0) for part in (matching.couples, matching.single_men, matching.single_women)
    ]
    changes = []
    for frontier, tastes in default_assumptions(market).values():
        fixed = arguments(0.0, 0.0, 0.0, frontier, tastes, 0.0)
        inputs = {parameter: np.full((1, 1, 1), value) for parameter, value in fixed.items()}
        surplus = exact_surplus(tables, market, frontier, tastes, inputs)
        inputs |= {SURPLUS: surplus + shifts[SURPLUS], GAP: shifts[GAP]}
        inputs |= {side: _mean(after[side]) for side in (MEN, WOMEN)}
        couples = Equilibria(model, inputs, frontier, tastes, market).matching.couples
        changes.append(float(couples.sum() - tables[0].sum()))
    return changes


def _mean(values: np.ndarray) -> np.ndarray:
    """The mean over any draws of an array over (market, man, woman)."""
    return values.mean(axis=0) if values.ndim > 3 else values


def _rounded(value: float) -> str:
    """With its sign, to three significant digits or to a tenth of a couple."""
    return f"{float(f'{value:.3g}'):+z,.1f}".removesuffix(".0")
