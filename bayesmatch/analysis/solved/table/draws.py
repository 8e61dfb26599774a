"""A table's markets at each draw, as estimated or under a scenario."""

import math
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesmatch.analysis.grouping import By, Grouping, check_size
from bayesmatch.analysis.solved.protocol import Figures, Matching, ResultT, SolvedDraws
from bayesmatch.analysis.solved.scenario import Populations, Scenario, describe
from bayesmatch.analysis.solved.table.equilibria import Equilibria
from bayesmatch.analysis.solved.table.gains import measure_gains
from bayesmatch.analysis.solved.table.outcomes import (
    NO_UTILITIES,
    OUTCOMES,
    Families,
    choose,
    compute,
)
from bayesmatch.analysis.solved.table.people import locate, people, with_types
from bayesmatch.analysis.solved.table.remembered import MAX_BYTES, Remembered, baselines_of, digest
from bayesmatch.analysis.solved.table.response import (
    join_inputs,
    mean_unit,
    note_fixed_odds,
    note_range,
    typical_draws,
)
from bayesmatch.analysis.solved.table.scaled_terms import ScaledTerms
from bayesmatch.analysis.solved.table.scenario import CHANGES, assumptions, read_change, read_terms
from bayesmatch.analysis.solved.table.sorting import sorting_of_types
from bayesmatch.analysis.tabulation import Tabulation
from bayesmatch.data.market import Market
from bayesmatch.economics.frontier import Frontier
from bayesmatch.economics.logit import Logit
from bayesmatch.economics.tastes import Tastes
from bayesmatch.errors import NotIdentifiedError
from bayesmatch.models.fit import in_chunks
from bayesmatch.models.table.model import Inputs, Model
from bayesmatch.native.cores import on_cores
from bayesmatch.notes import Note
from bayesmatch.solver.problem import check_families
from bayesmatch.terms.arrays import Draws
from bayesmatch.terms.grid import DIMS, Grid

_MAX_COPIED = 8_000_000  # numbers in one variable


@dataclass(frozen=True)
class SolvedTable(SolvedDraws):
    """Draws of a `Model`'s parameters, and the markets in which to solve them.

    Attributes
    ----------
    market : Market
        The model's own, or one with more types.
    change : callable, optional
        Turns the estimated inputs of the equilibrium into the scenario's.
    terms : ScaledTerms
        Factors on single terms, which apply before that change.
    populations : Market or label, optional
        Whose people take the place of each market's own.
    lender : SolvedTable, optional
        A fit of those `populations`, whose draws hold the people.
    """

    model: Model
    market: Market
    frontier: Frontier
    heterogeneity: Tastes
    change: Callable[[Inputs], Inputs] | None = None
    populations: Populations = None
    lender: "SolvedTable | None" = None
    terms: ScaledTerms = field(default_factory=ScaledTerms)

    @classmethod
    def estimated(cls, model: Model, draws: xr.Dataset) -> Self:
        """The model's own markets at these draws."""
        return cls(draws, model, model.market, model.frontier, model.tastes)

    @property
    def _families(self) -> Families:
        return self.frontier, self.heterogeneity

    @property
    def has_utilities(self) -> bool:
        both = self.heterogeneity, self.model.tastes
        return self.has_singles and all(tastes.has_utilities for tastes in both)

    @cached_property
    def _people(self) -> Inputs:
        source = self.lender or self
        return people(source.draws, source.model.market, self.market, self.populations)

    def _inputs(self, part: slice, draws: Draws, everyone: Inputs) -> Inputs:
        other = None if self.market is self.model.market else self.market
        margins = {side: values[part] for side, values in everyone.items()}
        estimated = self.model.inputs(draws, other, margins)
        if self.terms.parameters:
            estimated = self.terms.apply(self.model, draws, other, estimated)
        return self.change(estimated) if self.change else estimated

    def map_inputs(self, function: Callable[[slice, Inputs], ResultT]) -> Iterator[ResultT]:
        """A function of the place of a few draws and their inputs, in order, run on every core."""
        everyone, chunks = self._people, list(in_chunks(self.model, self.draws))
        label = "Solving the scenario" if self.change else "Solving each draw"
        return on_cores(
            lambda chunk: function(chunk[0], self._inputs(*chunk, everyone)), chunks, label
        )

    def map_equilibria(self, function: Callable[[slice, Equilibria], ResultT]) -> Iterator[ResultT]:
        """`map_inputs` for a function of their solution."""
        return self.map_inputs(lambda part, inputs: function(part, self._equilibria(inputs)))

    def _equilibria(self, inputs: Inputs) -> Equilibria:
        return Equilibria(self.model, inputs, self.frontier, self.heterogeneity, self.market)

    @property
    def data(self) -> Market:
        return self.model.market

    @property
    def types(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        return self.market.man_types, self.market.woman_types

    @property
    def markets(self) -> list[Hashable]:
        return self.market.markets["market"].tolist()

    @property
    def has_singles(self) -> bool:
        return self.market.has_singles

    @property
    def unmeasured_gains(self) -> list[Note]:
        if not self.has_singles:
            return super().unmeasured_gains
        if not self.has_utilities:
            return [Note(f"No figure on the gains from marriage: {NO_UTILITIES}.", "omitted")]
        if not self.frontier.transferable:
            text = (
                "No surplus_gap, gini_gains or gini_realised_gains: without one-for-one transfers "
                "the partners' utilities have no common unit."
            )
            return [Note(text, "omitted")]
        if not isinstance(self.heterogeneity, Logit):
            return [Note("No gini_realised_gains: it needs logit tastes.", "omitted")]
        return []

    @property
    def headline_outcomes(self) -> list[str]:
        return ["marriage_rate_men", "marriage_rate_women"] if self.has_singles else []

    def under(self, scenario: Scenario) -> tuple[Self, Self]:
        scenario.check_applies(self.model, CHANGES)
        market, tastes = self.market, self.heterogeneity
        locate(self.model.market, scenario.populations)
        if isinstance(scenario.populations, Market):
            market = with_types(market, scenario.populations)
            tastes = Grid(market).resolve(self.model.heterogeneity)
            if tastes.parameters != self.model.tastes.parameters:
                raise NotIdentifiedError(
                    "The other market's types make a nest for which the fit has no dissimilarity. "
                    "Keep to the fitted types, or fit without by_nest."
                )
        # Results may be computed later, so they must not follow an edit of the posterior.
        copies = {k: array.copy() for k, array in self.draws.items() if array.size <= _MAX_COPIED}
        draws = self.draws.assign(copies)
        baseline = replace(self, draws=draws, market=market, heterogeneity=tastes)
        frontier = scenario.frontier or self.frontier
        check_families(frontier, scenario.heterogeneity or tastes)
        if scenario.heterogeneity:
            tastes = Grid(market).resolve(scenario.heterogeneity)
        change = read_change(scenario, self.model, market, frontier, tastes)
        changed = replace(baseline, frontier=frontier, heterogeneity=tastes, change=change)
        terms = read_terms(scenario, self.model, change)
        return baseline, replace(changed, populations=scenario.populations, terms=terms)

    def among(self, other: Self) -> Self:
        return replace(super().among(other), lender=other)

    def explain(self, scenario: Scenario) -> tuple[str, list[Note]]:
        changes = scenario.changes
        if isinstance(scenario.populations, Market):
            changes["populations"] = "another market's"
        return describe(changes), [*assumptions(scenario, self.model), *self.terms.notes]

    def note_response(
        self, scenario: Scenario, changed: Self, estimated: Collection[str]
    ) -> list[Note]:
        if not self.has_singles:
            return note_fixed_odds(scenario)
        baseline = self._equilibria(self._typical_inputs())
        return note_range(scenario, baseline, changed._typical_inputs(), self.model, estimated)

    @property
    def mean_unit(self) -> float:
        """The mean size of the taste shocks, relative to which the surplus is measured."""
        return mean_unit(self.heterogeneity, self._typical_inputs())

    def _typical_inputs(self) -> Inputs:
        few = replace(self, draws=self.draws.isel(chain=[0], draw=typical_draws(self.draws)))
        return join_inputs(list(few.map_inputs(lambda _, inputs: inputs)))

    def map_matchings(self, function: Callable[[Matching], ResultT]) -> list[ResultT]:
        def of(_: slice, equilibria: Equilibria) -> ResultT:
            found = equilibria.matching
            if not self.has_singles:
                return function(Matching(found.couples))
            singles = found.single_men, found.single_women
            gains = partial(measure_gains, equilibria) if self.has_utilities else dict
            return function(Matching(found.couples, singles, gains))

        return list(self.map_equilibria(of))

    def outcomes(
        self, names: list[str] | None, by: By | None, beside: Sequence[Self] = ()
    ) -> xr.Dataset:
        names, reasons = choose(names, self.model, [one._families for one in beside or [self]])
        grouping = None if by is None else Grouping(self.market, by)
        figures = self._figures(names, grouping, beside)
        dims = {name: OUTCOMES[name].dims for name in names}
        variables = {k: (grouping.dims(v) if grouping else v, figures[k]) for k, v in dims.items()}
        dataset = self.dataset(variables, (grouping or self.market).coords)
        lines = [f"{name}: {reason}." for name, reason in reasons.items()]
        return dataset.assign_attrs(not_identified="\n".join(lines))

    @cached_property
    def _remembered(self) -> Remembered:
        """Where grouped outcomes are kept."""
        is_baseline = self.change is None and self.market is self.model.market
        return baselines_of(self.model) if is_baseline else Remembered()

    def _figures(
        self, names: list[str], grouping: Grouping | None, beside: Sequence[Self]
    ) -> Figures:
        """The outcomes. A counterfactual prints totals, so those by type can leave them ready."""
        if grouping is None and not beside:
            return self._solve(names, [None])[0]
        groups = grouping or Grouping(self.market, ())
        key = digest(self.draws), groups.key
        known = self._remembered.recall(key, names)
        if known is not None:
            return known if grouping else self._solve(names, [None])[0]
        if grouping and (scenario := self._follower(beside, self._size(names, groups))):
            own, its = self._solve(names, [groups], scenario)
            scenario._remembered.keep(key, its)
            self._remembered.keep(key, own)
            return own
        found = self._solve(names, [groups] if grouping else [None, groups])
        self._remembered.keep(key, found[-1])
        return found[0]

    def _follower(self, beside: Sequence[Self], size: int) -> Self | None:
        """This baseline's scenario, if it can be solved from the same inputs and remembered."""
        if len(beside) != 2 or self is not beside[0] or self.change or size > MAX_BYTES:
            return None
        other = beside[1]
        same = other.draws is self.draws and other.market is self.market
        borrows = any(one.populations is not None or one.lender is not None for one in beside)
        return other if same and other.change and not (borrows or other.terms.parameters) else None

    def _solve(
        self, names: list[str], groupings: Sequence[Grouping | None], follower: Self | None = None
    ) -> list[Figures]:
        """The outcomes under each grouping, from one solution of each draw; then a follower's."""
        worlds = [self] if follower is None else [self, follower]
        for grouping in groupings:
            check_size(self._size(names, grouping))
        found = [
            [{name: np.empty(self._shape(name, one)) for name in names} for one in groupings]
            for _ in worlds
        ]

        def fill(part: slice, inputs: Inputs) -> None:
            for world, results in zip(worlds, found, strict=True):
                own = world.change(inputs) if world is follower and world.change else inputs
                equilibria = world._equilibria(own)
                for figures, grouping in zip(results, groupings, strict=True):
                    for name, values in compute(names, equilibria, grouping).items():
                        figures[name][part] = values

        list(self.map_inputs(fill))
        return [figures for results in found for figures in results]

    def _size(self, names: list[str], grouping: Grouping | None) -> int:
        """In bytes."""
        return 8 * sum(math.prod(self._shape(name, grouping)) for name in names)

    def _shape(self, name: str, grouping: Grouping | None) -> tuple[int, ...]:
        dims, lengths = OUTCOMES[name].dims, dict(zip(DIMS, self.market.shape, strict=True))
        return (self.count, *(grouping.shape(dims) if grouping else (lengths[d] for d in dims)))

    def count_outcomes(self, names: list[str] | None, beside: Sequence[Self]) -> int:
        names, _ = choose(names, self.model, [one._families for one in beside])
        return self._size(names, None) // 8

    def check_outcomes(self, names: list[str] | None, by: By, beside: Sequence[Self]) -> None:
        choose(names, self.model, [one._families for one in beside])
        Grouping(self.market, by)
        self._inputs(*next(in_chunks(self.model, self.draws)), self._people)

    def sorting(self, tabulation: Tabulation) -> xr.Dataset:
        return sorting_of_types(self, self.map_equilibria, tabulation)

    @property
    def market_coords(self) -> dict[str, tuple[str, np.ndarray]]:
        return {name: pair for name, pair in self.market.coords.items() if pair[0] == "market"}
