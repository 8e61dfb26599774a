"""A wage model's matches and wages at each draw, as estimated or under a scenario."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import repeat
from typing import NoReturn, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesmatch.analysis.arguments import check_known
from bayesmatch.analysis.grouping import By, Grouping, check_size
from bayesmatch.analysis.solved.affinity.scenario import checked, entries_in_brief
from bayesmatch.analysis.solved.protocol import Figures, SolvedDraws
from bayesmatch.analysis.solved.scenario import Scenario, describe
from bayesmatch.analysis.solved.wages import scenario as changes
from bayesmatch.analysis.solved.wages.equilibrium import Equilibrium
from bayesmatch.analysis.solved.wages.scenario import People
from bayesmatch.analysis.tabulation import Tabulation
from bayesmatch.data.couples import Couples
from bayesmatch.errors import SpecificationError
from bayesmatch.models.wages.likelihood import Parameters
from bayesmatch.models.wages.market import LabourMarket
from bayesmatch.models.wages.matches import Matches
from bayesmatch.models.wages.model import WageModel
from bayesmatch.models.wages.sampling_error import MARGINS
from bayesmatch.native.cores import count_cores, on_cores, using_cores
from bayesmatch.notes import Note
from bayesmatch.summaries import SAMPLE_DIMS, starts_at_estimate

_DIMS = {"man": "worker", "woman": "firm"}
_TOTALS = ("wage_sd", "sorting_surplus")
_WAGES = {"relative_wage_workers": "man", "relative_wage_firms": "woman"}
_PAIRS_AT_A_TIME, _DRAWS_IN_A_TASK = 25_000_000, 10
_NO_HOUSEHOLDS = (
    "A worker and a firm are no household, and their gains are not identified. For the inequality "
    'of wages, use bm.outcomes(fit, "wage_sd") or the same row of a counterfactual.'
)


@dataclass(frozen=True)
class SolvedWages(SolvedDraws):
    """Draws of a wage model's parameters, times any `factors`, and its workers and firms.

    Attributes
    ----------
    others : Matches, optional
        Whose people take the place of the model's own.
    lender : SolvedWages, optional
        A fit of those `others`, whose draws hold their sampling error.
    """

    model: WageModel
    people: tuple[People, People]
    factors: dict | None = None
    others: Matches | None = None
    lender: "SolvedWages | None" = None
    are_couples = False

    @classmethod
    def estimated(cls, model: WageModel, draws: xr.Dataset) -> Self:
        """The model's own people at these draws."""
        table = model.matches.table
        people = People.of("workers", table[model.workers]), People.of("firms", table[model.firms])
        return cls(draws, model, people)

    @property
    def attributes(self) -> dict[str, pd.DataFrame]:
        """The tables that `Grouping` reads."""
        markets, (workers, firms) = pd.DataFrame({"market": ["all"]}), self.people
        return {"market": markets, "man": workers.before, "woman": firms.before}

    def _flat(self, name: str) -> np.ndarray:
        values = self.draws[name].transpose(*SAMPLE_DIMS, ...).to_numpy()
        return values.reshape(self.count, *values.shape[2:])

    @cached_property
    def _parameters(self) -> Parameters:
        own = self.model.parameters({name: self._flat(name) for name in self.model.variables})
        return changes.scaled(self.model, own, self.factors)

    @cached_property
    def _present(self) -> list[np.ndarray]:
        return [side.factor > 0 for side in self.people]

    def _shares(self, rows: np.ndarray) -> list[np.ndarray]:
        """Of those on each side who are present, given the shares of their sample's rows."""
        absent = len(self.people[0].factor) - len(rows)
        rows = np.pad(rows, (0, absent) if self.others is None else (absent, 0))
        totals = [(rows * side.factor)[side.factor > 0] for side in self.people]
        return [own / own.sum() for own in totals]

    @property
    def _sample(self) -> Couples:
        return (self.others or self.model.matches).coded

    @cached_property
    def _market(self) -> LabourMarket:
        tables = [side.after[side.factor > 0] for side in self.people]
        return self.model.market_of(tables, self._shares(self._sample.men.shares))

    def _populations(self) -> Iterator[np.ndarray]:
        """Each draw's shares of the rows: a Bayesian bootstrap, tilted to the draw's margins."""
        if self.lender is not None:
            yield from self.lender._populations()
            return
        if MARGINS not in self.draws:
            yield from repeat(self._sample.men.shares, self.count)
            return
        resampled = self.count, starts_at_estimate(self.draws)
        if self.others is not None:  # whose errors are independent of the fit's
            yield from (self._sample.batches.T @ w for w in self._sample.bootstrap(*resampled))
            return
        survey, moments = self.model.sample.survey, self.model.moments
        by_row = survey.batches.T / survey.sample_size
        for errors, weights in zip(self._flat(MARGINS), survey.bootstrap(*resampled), strict=True):
            drawn = by_row @ weights
            yield drawn * np.exp(moments @ (errors - drawn @ moments / drawn.sum()))

    def _solve(self, function: Callable[[Equilibrium], Figures]) -> Figures:
        """A function of each draw's equilibrium, which runs on every core."""
        market, parameters, populations = self._market, self._parameters, list(self._populations())

        def solve_some(draws: range) -> list[Figures]:
            solved = (
                Equilibrium(
                    market, self._shares(populations[k]), Parameters(*(v[k] for v in parameters))
                )
                for k in draws
            )
            return list(map(function, solved))

        size, pairs = _DRAWS_IN_A_TASK, market.sides.men.size * market.sides.women.size
        tasks = [range(self.count)[k : k + size] for k in range(0, self.count, size)]
        with using_cores(min(count_cores(), max(_PAIRS_AT_A_TIME // pairs, 1))):
            found = [f for part in on_cores(solve_some, tasks, "Solving each draw") for f in part]
        return {name: np.array([figures[name] for figures in found]) for name in found[0]}

    @property
    def data(self) -> Matches:
        return self.model.matches

    @property
    def types(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        workers, firms = (side.after.drop_duplicates() for side in self.people)
        return workers, firms

    @property
    def unmeasured_gains(self) -> NoReturn:
        raise SpecificationError(_NO_HOUSEHOLDS)

    def map_matchings(self, function: object) -> NoReturn:
        raise SpecificationError(_NO_HOUSEHOLDS)

    @property
    def headline_outcomes(self) -> list[str]:
        return list(_TOTALS)

    def under(self, scenario: Scenario) -> tuple[Self, Self]:
        model, baseline, others, (workers, firms) = self.model, self, None, self.people
        scenario.check_applies(model, changes.CHANGES)
        if scenario.populations is not None:
            others = changes.read_others(scenario.populations, model)
        if others is not None:
            own, (workers, firms) = zip(
                *(s.with_others(others.table) for s in self.people), strict=True
            )
            baseline = replace(self, people=own)
        values = checked(scenario.set_attributes, "set_attributes", model.workers + model.firms)
        people = (
            workers.changed(scenario.scale_men, "scale_men", values),
            firms.changed(scenario.scale_women, "scale_women", values),
        )
        factors = dict(scenario.scale_parameters or {})
        return baseline, replace(self, people=people, factors=factors, others=others)

    def among(self, other: Self) -> Self:
        return replace(super().among(other), lender=other)

    def explain(self, scenario: Scenario) -> tuple[str, list[Note]]:
        texts = {name: entries_in_brief(value) for name, value in scenario.changes.items()}
        texts |= {"populations": "those of other matches"} if "populations" in texts else {}
        rescaled = scenario.changes.keys() & {"populations", "scale_men", "scale_women"}
        methods = [changes.LEVEL, changes.RESCALED] if rescaled else [changes.LEVEL]
        return describe(texts), [Note(text) for text in methods]

    def outcomes(
        self, names: list[str] | None, by: By | None, beside: Sequence[Self] = ()
    ) -> xr.Dataset:
        grouping = Grouping(self, by or ())
        if by is None and (ungrouped := sorted(set(names or ()) & {*_WAGES, "matches"})):
            raise SpecificationError(
                f"{ungrouped[0]} is for groups of workers or of firms. Name their columns, as in "
                f"by={[self.model.workers[0], self.model.firms[0]]}."
            )
        names, sides = _choose(names, grouping), list(_DIMS)
        members = [grouping.members[dim][self._present[k]] for k, dim in enumerate(sides)]
        check_size(8.0 * self.count * members[0].shape[1] * members[1].shape[1])

        def measure(solved: Equilibrium) -> Figures:
            found = {name: getattr(solved, name) for name in _TOTALS if name in names}
            for side, name in enumerate(_WAGES):
                if name in names:
                    shares = solved.shares[side]
                    with np.errstate(invalid="ignore"):  # a group with nobody in it
                        total = (shares * solved.relative_wages(side)) @ members[side]
                        means = total / (shares @ members[side])
                    found[name] = means.reshape(grouping.shape([sides[side]]))
            if "matches" in names:
                table = solved.cross(*members) * self.model.sample.survey.total
                found["matches"] = table.reshape(grouping.shape(sides))
            return found

        own = {name: [dim] for name, dim in _WAGES.items()} | {"matches": sides}
        dims = {name: tuple(_DIMS[dim] for dim in grouping.dims(own[name])) for name in own}
        found = self._solve(measure)
        variables = {name: (dims.get(name, ()), found[name]) for name in names}
        used = {dim for own, _ in variables.values() for dim in own}
        coords = {new: grouping.coords[dim][1] for dim, new in _DIMS.items() if new in used}
        return self.dataset(variables, coords)

    def count_outcomes(self, names: list[str] | None, beside: Sequence[Self]) -> int:
        return self.count * len(_TOTALS)

    def check_outcomes(self, names: list[str] | None, by: By, beside: Sequence[Self]) -> None:
        _choose(names, Grouping(self, by))
        _ = self._market, self._parameters

    def sorting(self, tabulation: Tabulation) -> xr.Dataset:
        values, columns = [], tabulation.columns
        for side, name, present in zip(self.people, columns, self._present, strict=True):
            column = side.after[name][present]
            if hasattr(column, "cat") and not column.cat.ordered and column.nunique() > 2:
                raise SpecificationError(
                    f"{name} has categories with no order, so it has no correlation. For who "
                    f'holds which job, use bm.outcomes(fit, "matches", by={list(columns)}).'
                )
            values.append(np.asarray(column.cat.codes if hasattr(column, "cat") else column, float))

        def measure(solved: Equilibrium) -> Figures:
            centred = [own - f @ own for own, f in zip(values, solved.shares, strict=True)]
            unit = [c / np.sqrt(f @ c**2) for c, f in zip(centred, solved.shares, strict=True)]
            return {"correlation": solved.cross(unit[0][:, None], unit[1][:, None])[0]}

        note = "A wage fit has only the correlation. Its interactions are in fit.summary()."
        return self.by_market(self._solve(measure)).assign_attrs(notes=[Note(note, "omitted")])


def _choose(names: list[str] | None, grouping: Grouping) -> list[str]:
    """The outcomes to compute. By default, those by group only where there are groups."""
    if "couple" in grouping.coords:
        raise SpecificationError(
            "In a wage fit, each item of by describes the workers or the firms. List one for each."
        )
    grouped = [name for name, dim in _WAGES.items() if dim in grouping.coords]
    if names is None:
        return [*_TOTALS, *grouped, *(["matches"] if len(grouped) == 2 else [])]
    check_known(names, [*_TOTALS, *_WAGES, "matches"], "A wage fit has no outcome")
    return names
