"""A scenario for a table, as a change of the equilibrium's inputs."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from bayesmatch.analysis.solved.scenario import Scenario
from bayesmatch.analysis.solved.table.outcomes import NO_UTILITIES
from bayesmatch.analysis.solved.table.scaled_terms import ScaledTerms
from bayesmatch.data.market import Market
from bayesmatch.economics.cobb_douglas import CobbDouglas
from bayesmatch.economics.family import GAP, MEN, SURPLUS, WOMEN, Parameter
from bayesmatch.economics.frontier import Frontier
from bayesmatch.economics.tastes import Tastes
from bayesmatch.errors import NotIdentifiedError, SpecificationError, warn
from bayesmatch.models.table.model import Inputs, Model
from bayesmatch.notes import Note
from bayesmatch.solver.problem import arguments
from bayesmatch.terms.grid import Grid

CHANGES = (
    "populations",
    "scale_men",
    "scale_women",
    "frontier",
    "heterogeneity",
    "scale_parameters",
    "shift_surplus",
    "shift_gap",
    "forbid",
)


def assumptions(scenario: Scenario, model: Model) -> list[Note]:
    """What the results of a scenario should be read with."""
    replaced: list[Parameter] = []
    if scenario.frontier:
        replaced += model.frontier.parameters
    if scenario.heterogeneity:
        replaced += model.tastes.parameters
    notes = []
    if lost := [p.name for p in replaced if model.predictors[p].estimated]:
        finding = f"This scenario discards the estimate of {' and '.join(lost)}."
        advice = "To change an estimate and keep the rest, use scale_parameters."
        notes.append(Note(finding, "assumption", advice, lost))
    if not model.market.has_singles and scenario.changes.keys() & {"scale_men", "scale_women"}:
        details = (
            "Unless both sides' totals change alike, each is rescaled to the market's number of "
            "couples, so only its composition changes."
        )
        notes.append(Note("With couples only, everyone marries.", "assumption", details))
    if model.margins != "observed" and isinstance(scenario.populations, Market):
        notes.append(Note("The other market's people have the sampling error of its own design."))
    if model.margins == "observed":
        finding = (
            'Intervals take the numbers of men and women as known, because margins="observed".'
        )
        advice = "If they come from a sample, fit without it: their error can be the larger part."
        notes.append(Note(finding, "assumption", advice))
    return notes


@dataclass(frozen=True)
class Change:
    """Turns the estimated inputs of the equilibrium into a scenario's: these `parameters`."""

    parameters: list[Parameter]
    replaced: Inputs
    factors: Inputs
    shifts: Inputs
    has_singles: bool
    same_model: bool

    def __call__(self, estimated: Inputs) -> Inputs:
        values = estimated | self.replaced
        inputs = {parameter: values[parameter] for parameter in self.parameters}
        inputs |= {p: p.check(inputs[p] * factor) for p, factor in self.factors.items()}
        inputs |= {p: inputs[p] + shift for p, shift in self.shifts.items()}
        if self.has_singles:
            return inputs
        if not self.same_model:
            raise NotIdentifiedError(
                "With couples only, everyone marries, so a scenario must keep TU and the tastes. "
                "Add the singles to the data to go further."
            )
        return inputs | _balanced(inputs, estimated)


def read_change(
    scenario: Scenario, model: Model, market: Market, frontier: Frontier, tastes: Tastes
) -> Change:
    """The change that a scenario asks for, given its market, its frontier and its tastes."""
    if scenario.shift_gap is not None and not tastes.has_utilities:
        raise NotIdentifiedError(f"There is no gap to shift: {NO_UTILITIES}.")
    parameters = list(arguments(None, None, None, frontier, tastes, None))
    replaced = _replacements(scenario, market, tastes)
    factors = _factors(scenario, market, parameters)
    shifts = _shifts(scenario, market)
    gap_unknown = model.frontier.linear and model.gap is None
    if gap_unknown and scenario.frontier and not frontier.transferable:
        warn(
            "This scenario depends on the gap between the partners' affinities, which the "
            "fitted frontier does not reveal, so it is taken to be zero. State the assumption "
            "with Model(..., gap=0), or try others with shift_gap."
        )
    others = scenario.populations
    if isinstance(others, Market) and market.has_singles and not others.has_singles:
        warn(
            "The other market has couples only, so its married people are taken as the whole "
            "population, and marriages will fall for that reason. Read it with its singles."
        )
    if _changes_exponents(scenario, model, factors):
        warn(
            "This scenario changes the exponents of the matching function and keeps the surplus, "
            "whose level goes with them. Most of its effect is then a change of that level. To "
            "compare matching functions, fit each and give bm.counterfactual both fits."
        )
    same_model = frontier.transferable and scenario.heterogeneity is None
    return Change(parameters, replaced, factors, shifts, market.has_singles, same_model)


def read_terms(scenario: Scenario, model: Model, change: Change) -> ScaledTerms:
    """The scenario's factors on single terms, of the parameters that it does not replace."""
    given = scenario.scale_parameters or {}
    terms = ScaledTerms.read(model, given, change.parameters)
    for parameter in terms.parameters:
        if parameter in change.replaced:
            raise SpecificationError(
                f"The scenario replaces {parameter.name}, so it has no estimated term to scale. "
                "Give one change or the other."
            )
    return terms


def _changes_exponents(scenario: Scenario, model: Model, factors: Inputs) -> bool:
    if scenario.heterogeneity is None:
        return any(parameter in factors for parameter in CobbDouglas.parameters)
    return any(isinstance(one, CobbDouglas) for one in (model.tastes, scenario.heterogeneity))


def _array(value: object, market: Market, parameter: Parameter, name: str) -> np.ndarray:
    found = Grid(market, parameter.level).array(value, name)
    neutral = {"scale": 1, "shift": 0, "forbid": 0}.get(name.partition("_")[0])
    if isinstance(value, str) and np.all(found == neutral):
        warn(f"{name} is {value!r}, which changes nothing for any type. Check its values.")
    return found.copy()  # a counterfactual may solve again after the caller has edited an array


def _replacements(scenario: Scenario, market: Market, tastes: Tastes) -> Inputs:
    replaced = {}
    for family in filter(None, (scenario.frontier, scenario.heterogeneity and tastes)):
        for parameter, value in family.values.items():
            if isinstance(value, str) and value == "1":
                raise SpecificationError(
                    f"A scenario estimates nothing, so give {parameter.name} a value, as in "
                    f"{type(family).__name__}({parameter.argument}=0.5). To change the "
                    "estimated one, use scale_parameters."
                )
            replaced[parameter] = parameter.check(_array(value, market, parameter, parameter.name))
    return replaced


def _factors(scenario: Scenario, market: Market, parameters: list[Parameter]) -> Inputs:
    scalable = {p.name: p for p in parameters if p not in (MEN, WOMEN)}
    factors = {}
    for name, value in (scenario.scale_parameters or {}).items():
        if name in scalable:
            factors[scalable[name]] = _array(value, market, scalable[name], name)
    for side, factor in ((MEN, scenario.scale_men), (WOMEN, scenario.scale_women)):
        if factor is not None:
            named = dataclasses.replace(side, name=f"scale_{side.name}")
            factors[side] = named.check(_array(factor, market, side, named.name))
    return factors


def _shifts(scenario: Scenario, market: Market) -> Inputs:
    shifts = {
        parameter: parameter.check(_array(value, market, parameter, f"shift_{parameter.name}"))
        for parameter, value in ((SURPLUS, scenario.shift_surplus), (GAP, scenario.shift_gap))
        if value is not None
    }
    if scenario.forbid is not None:
        forbidden = _array(scenario.forbid, market, SURPLUS, "forbid")
        if not np.isin(forbidden, (0, 1)).all():
            raise SpecificationError(
                "forbid must be true or false for each pair, as in 'man_age > woman_age + 10'."
            )
        shifts[SURPLUS] = shifts.get(SURPLUS, 0.0) + np.where(forbidden, -np.inf, 0.0)
    return shifts


def _balanced(scaled: Inputs, unscaled: Inputs) -> Inputs:
    """As many men as women in each market: as scaled if they are, or else as many as before."""
    men, women, before = (
        people.sum(axis=(-2, -1), keepdims=True)
        for people in (scaled[MEN], scaled[WOMEN], unscaled[MEN])
    )
    if not (men.all() and women.all()):
        raise SpecificationError("The scenario leaves a market with no men or no women to marry.")
    total = np.where(np.isclose(men, women, rtol=1e-12, atol=0), men, before)
    return {MEN: scaled[MEN] * (total / men), WOMEN: scaled[WOMEN] * (total / women)}
