"""How far a scenario's effect depends on the frontier and the tastes.

With a free surplus, every frontier and every ratio of taste scales fits one table exactly, and each
predicts another response to a change. A short list of them shows how much that matters.
"""

from collections.abc import Collection, Sequence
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


def mean_unit(tastes: Tastes, inputs: Inputs) -> float:
    """The mean size of the taste shocks, which is 1 under every default assumption."""
    return float(np.mean(tastes.unit(inputs))) if tastes.has_unit else 1.0


def note_range(
    scenario: Scenario,
    baseline: Equilibria,
    after: Inputs,
    model: Model,
    estimated: Collection[str],
) -> list[Note]:
    """The note that the response is assumed, with the range of the change in couples.

    `after` has the scenario's inputs, at the draws of the `baseline`. A frontier or tastes with a
    parameter that is `estimated` stay as they are, and the range is over the other of the two.
    """
    families = {"frontier": baseline.frontier, "tastes": baseline.tastes}
    names = {key: {p.name for p in family.parameters} for key, family in families.items()}
    assumed = [key for key in families if not names[key] & {*estimated}]
    changes = np.empty((0, 0))
    is_reshaped = names["frontier"].union(names["tastes"]) & {*(scenario.scale_parameters or ())}
    is_replaced = scenario.frontier or scenario.heterogeneity
    if not assumed or (estimated and is_replaced):
        return []
    if not (is_replaced or is_reshaped):
        with suppress(ConvergenceError):
            changes = _changes_in_couples(baseline, after, model, assumed)
    if changes.size and _spread(changes).max() <= _ALIKE * _total(baseline):
        return []
    if estimated:
        finding = (
            f"The response rests on the estimate of {' and '.join(estimated)}, and on "
            f"{'a frontier that is' if assumed == ['frontier'] else 'tastes that are'} assumed."
        )
        others = f" Others change {_range(changes, baseline.market)}." if changes.size else ""
        return [Note(finding + others, "partly_assumed", "Estimating both would test that.")]
    finding = "How marriages respond is an assumption here, which the data do not determine."
    if not changes.size:
        advice = "Other frontiers and tastes fit the table as well, and would give other effects."
        return [Note(finding, "assumed_response", advice)]
    finding += f" Other assumptions that fit as well change {_range(changes, baseline.market)}."
    advice = "" if scenario.scale_parameters else "bm.robustness lists them."
    return [Note(finding, "assumed_response", advice)]


def _range(changes: np.ndarray, market: Market) -> str:
    """That of the market in which it is widest."""
    widest = _spread(changes).argmax()
    place = f" in the market {market.coords['market'][1][widest]}" if market.shape[0] > 1 else ""
    low, high = changes[:, widest].min(), changes[:, widest].max()
    return f"the total of couples{place} by {_rounded(low)} to {_rounded(high)}"


def _spread(changes: np.ndarray) -> np.ndarray:
    return np.ptp(changes, axis=0)


def _total(baseline: Equilibria) -> float:
    return float(_mean(baseline.matching.couples).sum())


def _changes_in_couples(
    baseline: Equilibria, after: Inputs, model: Model, assumed: Collection[str]
) -> np.ndarray:
    """By assumption and market, at the mean table. There are none if the scenario has new types."""
    before, market, matching = baseline.inputs, baseline.market, baseline.matching
    if any(((before[side] == 0) & (after[side] > 0)).any() for side in (MEN, WOMEN)):
        return np.empty((0, 0))
    unit = mean_unit(baseline.tastes, before) if "tastes" in assumed else 1.0
    with np.errstate(invalid="ignore"):  # of a pair that is impossible in both
        shifts = {
            p: _mean(np.where(np.isfinite(before[p]), after[p] - before[p], 0.0)) / unit
            for p in (SURPLUS, GAP)
        }
    tables = [
        part.mean(axis=0) for part in (matching.couples, matching.single_men, matching.single_women)
    ]
    kept = [] if "frontier" in assumed else [GAP, *baseline.frontier.parameters]
    kept += [] if "tastes" in assumed else baseline.tastes.parameters
    changes = []
    for frontier, tastes in _alternatives(baseline, assumed):
        given = arguments(0.0, 0.0, 0.0, frontier, tastes, 0.0)
        inputs = {
            parameter: _mean(before[parameter]) if parameter in kept else np.full((1, 1, 1), value)
            for parameter, value in given.items()
        }
        surplus = exact_surplus(tables, market, frontier, tastes, inputs)
        inputs |= {SURPLUS: surplus + shifts[SURPLUS], GAP: inputs[GAP] + shifts[GAP]}
        inputs |= {side: _mean(after[side]) for side in (MEN, WOMEN)}
        couples = Equilibria(model, inputs, frontier, tastes, market).matching.couples
        changes.append((couples - tables[0]).sum(axis=(-2, -1)))
    return np.array(changes)


def _alternatives(baseline: Equilibria, assumed: Collection[str]) -> list[tuple[Frontier, Tastes]]:
    """The default assumptions, with the baseline's own frontier or tastes if not `assumed`."""
    pairs = [
        (
            frontier if "frontier" in assumed else baseline.frontier,
            tastes if "tastes" in assumed else baseline.tastes,
        )
        for frontier, tastes in default_assumptions(baseline.market).values()
    ]
    distinct = {repr(pair): pair for pair in pairs}.values()
    return [pair for pair in distinct if pair[0].transferable or pair[1].has_utilities]


def _mean(values: np.ndarray) -> np.ndarray:
    """The mean over any draws of an array over (market, man, woman)."""
    return values.mean(axis=0) if values.ndim > 3 else values


def _rounded(value: float) -> str:
    """With its sign, to three significant digits or to a tenth of a couple."""
    text = f"{float(f'{value:.3g}'):+z,.1f}".removesuffix(".0")
    return "0" if text == "+0" else text
