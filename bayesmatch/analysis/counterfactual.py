"""Solve the equilibrium again under a scenario, at each draw."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from bayesmatch.analysis import averaging
from bayesmatch.analysis.arguments import ByType, Names, Seed, check_known
from bayesmatch.analysis.averaging import SideBySide, Weights, under_model
from bayesmatch.analysis.grouping import By
from bayesmatch.analysis.solved.protocol import SolvedDraws
from bayesmatch.analysis.solved.scenario import ByEntry, Populations, Scenario
from bayesmatch.analysis.solved.sources import Source, caveats, draws_of
from bayesmatch.analysis.structure import determined_structure
from bayesmatch.economics.frontier import Frontier
from bayesmatch.economics.tastes import Tastes
from bayesmatch.errors import SpecificationError
from bayesmatch.fitting.arguments import read_names
from bayesmatch.notes import Note, with_code
from bayesmatch.progress import showing
from bayesmatch.summaries import ROUNDING, Summary, describe, with_plain_notes

_MAX_UNASKED = 16_000_000  # numbers by type in each world, beyond which they wait to be read
Compute = Callable[[SolvedDraws, By | None], xr.Dataset]
"""Results in full if `by` is None, by group if it names any, and by market if it is empty."""


class Counterfactual:
    """Outcomes with and without a change, paired draw by draw.

    Attributes
    ----------
    baseline, scenario, change : Dataset
        Like the result of `outcomes`. ``change`` is the scenario less the baseline. If they are
        large and not grouped, they are computed when first read, and printing does not need them.
    description : str
        What was changed.
    notes : list of Note
        What to read the results with.
    models, weights : dict
        For several fits, each one's own Counterfactual and its share of the draws, by name.
    worlds : tuple
        The baseline and the scenario, for the analyses that take a counterfactual.
    progressbar : bool
        Whether it shows a bar when it solves again.
    """

    def __init__(
        self,
        worlds: tuple[SolvedDraws, SolvedDraws],
        compute: Compute,
        by: By | None,
        description: str,
        notes: Sequence[Note],
        progressbar: bool = True,
        deferred: bool = False,
    ) -> None:
        self.worlds, self._compute, self._by = worlds, compute, by
        self.description, self.notes = description, list(notes)
        self.progressbar, self._deferred = progressbar, deferred
        self._at_hand = (self._totals if deferred else self)._results

    @cached_property
    def _results(self) -> tuple[xr.Dataset, xr.Dataset]:
        with showing(self.progressbar):
            before, after = (self._compute(solved, self._by) for solved in self.worlds)
        found = (note for part in (before, after) for note in part.attrs.get("notes", ()))
        self.notes = list(dict.fromkeys([*self.notes, *found]))
        before, after = with_plain_notes(before), with_plain_notes(after)
        # A scenario may change which measures are defined, as when it ends transfers.
        lost, gained = before.keys() - after.keys(), after.keys() - before.keys()
        return before.drop_vars(lost), after.drop_vars(gained)

    @cached_property
    def _totals(self) -> "Counterfactual":
        return self.by(())

    @cached_property
    def baseline(self) -> xr.Dataset:
        """The results without the change."""
        return self._results[0]

    @cached_property
    def scenario(self) -> xr.Dataset:
        """The results with it."""
        return self._results[1]

    @cached_property
    def change(self) -> xr.Dataset:
        """The scenario less the baseline."""

        def difference(after: np.ndarray, before: np.ndarray) -> np.ndarray:
            # A pair that is impossible in both has not changed.
            return np.subtract(after, before, out=np.zeros(after.shape), where=after != before)

        return xr.apply_ufunc(difference, self.scenario, self.baseline, keep_attrs=True)

    def by(self, by: By) -> "Counterfactual":
        """The same results grouped by attributes or expressions, as in `outcomes`."""
        about = self.description, self.notes, self.progressbar
        return Counterfactual(self.worlds, self._compute, by, *about)

    def _with(self, names: list[str]) -> "Counterfactual":
        """One that has these outcomes, and has computed no others for their sake."""
        if not self._deferred:
            return self
        compute = partial(_outcomes, names, self.worlds)
        about = self.description, self.notes, self.progressbar
        return Counterfactual(self.worlds, compute, None, *about)

    def summary(
        self, by: By | None = None, *, var_names: Names | None = None, prob: float = 0.9
    ) -> Summary:
        """A DataFrame of the baseline and the scenario, and of the change with its interval.

        They are posterior means, or point estimates. By default it has each market's totals, or the
        groups that this result already has. `var_names` chooses among the outcomes.
        """
        shown, names = self._to_summarise(by, var_names)
        return Summary.of(shown._table(prob, names), self._heading(prob), self.notes)

    def _to_summarise(
        self, by: By | None, var_names: Names | None
    ) -> "tuple[Counterfactual, list[str] | None]":
        """The result that a summary shows, and the names of the outcomes that it is to list."""
        shown = self.by(by) if by is not None else self._totals if self._by is None else self
        names = read_names(var_names)
        if names is None:
            return shown, None
        if by is None and not {*names} <= {*shown._listable}:  # a measure by level has no total
            shown = self
        check_known(names, shown._listable, "The result has no outcome")
        return shown, names

    @property
    def _listable(self) -> list[str]:
        """The outcomes that a summary can be asked for."""
        return names_in(self)

    def _table(self, prob: float, names: list[str] | None = None) -> pd.DataFrame:
        parts = [self.baseline, self.scenario, self.change]
        parts = parts if names is None else [part[names] for part in parts]
        baseline, scenario, change = (describe(without_lone_market(part), prob) for part in parts)
        means = pd.DataFrame({"baseline": baseline["mean"], "scenario": scenario["mean"]})
        change = change.mask(change.abs().le(ROUNDING * means.abs().min(axis=1), axis=0), 0.0)
        return pd.concat([means, change.rename(columns={"mean": "change"})], axis=1)

    def _heading(self, prob: float) -> list[str]:
        return [
            f"Scenario: {self.description}.",
            f"Changes are paired by draw. Intervals hold {prob:.0%}, with equal tails.",
        ]

    def __repr__(self) -> str:
        return repr(self.summary())


class Averaged(Counterfactual):
    """Several models' counterfactuals, whose draws it mixes.

    It has what they all identify, and measure in the same units.
    """

    def __init__(
        self, models: dict[str, Counterfactual], weights: dict[str, float], doubts: Sequence[Note]
    ) -> None:
        self.models, self.weights, self._doubts = models, weights, list(doubts)
        first = next(iter(models.values()))
        self.description, self._by = first.description, first._by
        self._deferred = any(own._deferred for own in models.values())
        self.progressbar = first.progressbar
        units_differ = averaging.units_differ(own.worlds[0] for own in models.values())
        self.incomparable = averaging.IN_TASTE_UNITS if units_differ else ()
        self._at_hand = (self._totals if self._deferred else self)._results
        if not set.intersection(*({*names_in(own)} for own in models.values())):
            raise SpecificationError("No outcome is common to these models. Take one at a time.")

    @cached_property
    def _results(self) -> tuple[xr.Dataset, xr.Dataset]:
        shares, models = list(self.weights.values()), self.models.values()
        baseline = averaging.mix([own.baseline for own in models], shares, self.incomparable)
        return baseline, averaging.mix([own.scenario for own in models], shares, self.incomparable)

    @property
    def worlds(self) -> NoReturn:  # type: ignore[override]
        """Each model has its own."""
        raise SpecificationError(
            "This takes one model's counterfactual, and was given an average. Pass one of its "
            f"models, as in result.models[{next(iter(self.models))!r}]."
        )

    def map(self, analyse: Callable[[Counterfactual], Counterfactual]) -> "Averaged":
        """The average of what this makes of each model's counterfactual."""
        models = {}
        for name, own in self.models.items():
            with under_model(name):
                models[name] = analyse(own)
        return Averaged(models, self.weights, self._doubts)

    def by(self, by: By) -> "Averaged":
        return self.map(lambda own: own.by(by))

    def _with(self, names: list[str]) -> "Averaged":
        return self.map(lambda own: own._with(names)) if self._deferred else self

    @cached_property
    def _totals(self) -> "Averaged":
        return self.map(lambda own: own._totals)

    @cached_property
    def notes(self) -> list[Note]:  # type: ignore[override]
        """Those of the default summary."""
        return list(self.summary().notes)

    @property
    def _listable(self) -> list[str]:
        first = next(iter(self.models.values()))
        return [*names_in(self), *(name for name in names_in(first) if name in self.incomparable)]

    def comparable_rows(self, table: pd.DataFrame) -> pd.DataFrame:
        """One model's summary, without the rows that are in units of its own."""
        return table.loc[[row.partition("[")[0] not in self.incomparable for row in table.index]]

    def summary(
        self, by: By | None = None, *, var_names: Names | None = None, prob: float = 0.9
    ) -> SideBySide:
        """The average's DataFrame, which prints with the models' intervals side by side."""
        shown, names = self._to_summarise(by, var_names)
        assert isinstance(shown, Averaged)
        tables = {name: own._table(prob, names) for name, own in shown.models.items()}
        comparable = {name: shown.comparable_rows(table) for name, table in tables.items()}
        baselines = {name: own.baseline for name, own in shown.models.items()}
        notes = [
            *averaging.note_disagreement(comparable, prob),
            *averaging.note_omissions(baselines, self.incomparable),
            *self._doubts,
            *averaging.merge_notes(one_response({k: own.notes for k, own in shown.models.items()})),
        ]
        shares = ", ".join(f"{name} {weight:.3g}" for name, weight in self.weights.items())
        heading = [*self._heading(prob), f"The average of the models, with the weights {shares}."]
        averaged = names and [name for name in names if name not in self.incomparable]
        average = Summary.of(shown._table(prob, averaged), heading, notes)
        return SideBySide.beside(average, tables, prob)


def counterfactual(
    fit: Source | Mapping[str, Source],
    *,
    scale_men: ByType | None = None,
    scale_women: ByType | None = None,
    populations: Populations = None,
    shift_surplus: ByType | None = None,
    shift_gap: ByType | None = None,
    forbid: ByType | None = None,
    frontier: Frontier | None = None,
    heterogeneity: Tastes | None = None,
    scale_parameters: Mapping[str, ByType | ByEntry] | None = None,
    shift_affinity: ByEntry | None = None,
    set_attributes: Mapping[str, ByType] | None = None,
    var_names: Names | None = None,
    by: By | None = None,
    draws: int | None = None,
    random_seed: Seed = 0,
    weights: Weights | None = None,
    progressbar: bool = True,
) -> Counterfactual:
    """What would happen under a scenario, with its uncertainty.

    Each change is a number, an array, or an expression in the attributes. Changes combine:
    replacements apply first, then factors, then shifts.

    One table does not show how marriages respond to a change. Where the data leave that open, a
    note gives the range under other assumptions, and `robustness` lists them.

    Parameters
    ----------
    fit : Fit, point estimate, Market or anchored table; or several by name
        As in `outcomes`. With several, the result's draws mix theirs, and it prints the models side
        by side.
    scale_men, scale_women
        Multiply the number of people of each type. In a wage fit, the workers and the firms.
    populations : Market or label
        Take the people from another market, or from one of the fit's. New types get the surplus
        that the formula gives them, with its transforms frozen as they were at the fit. For an
        affinity or a wage fit, another table of couples or of matches.
    shift_surplus, shift_gap
        Add to the joint surplus, or to the gap α − γ. Moving s from husbands to wives before
        they bargain is ``shift_gap=-2 * s``.
    forbid
        True for the pairs that may not marry.
    frontier, heterogeneity
        Replace the frontier or the tastes with ones whose parameters are given, as in
        ``ETU(tau=5)``.
    scale_parameters : dict
        Multiply parameters by name, draw by draw, as in ``{"tau": 2, "sigma_men": 0.5}``.
        Any key of the model's `priors` names one term, or a `Function`'s parameter, so
        ``{"surplus[I(man_race == woman_race)]": 0}`` switches that term off. An affinity fit also
        has ``"affinity"``, whose factor is given like `shift_affinity`.
    shift_affinity : float, matrix or dict
        Add to an affinity fit's matrix, or to entries, as in ``{"man_age, woman_age": 0.2}``.
    set_attributes : dict
        New attributes in an affinity or a wage fit, as in ``{"man_age": "minimum(man_age, 50)"}``.
        The surplus keeps the fit's means and standard deviations, and `by` the old attributes.
    var_names, by, draws, random_seed
        As in `outcomes`.
    weights : dict or list, optional
        Each fit's share of the mixture. By default, the stacking weights of `compare`. Fits that
        differ in frontier or tastes have equal weights, unless one of them has a clear lead.
    progressbar : bool
        Show a bar, with the time left, if this takes more than a moment. The result keeps to
        this choice when it solves again.

    Examples
    --------
    >>> shock = counterfactual(fit, scale_men="1 - 0.1 * (man_age <= 25)")
    >>> shock.summary(by="woman_age <= 25")
    >>> shock.change["couples"]
    >>> counterfactual({"tu": tu, "etu": etu}, scale_men=0.9).models["tu"]
    """
    if not isinstance(scale_parameters, Mapping | None):
        raise SpecificationError('scale_parameters must map names to factors, as in {"tau": 2}.')
    scenario = Scenario(
        populations=populations,
        scale_men=scale_men,
        scale_women=scale_women,
        set_attributes=set_attributes,
        frontier=frontier,
        heterogeneity=heterogeneity,
        scale_parameters=scale_parameters,
        shift_surplus=shift_surplus,
        shift_affinity=shift_affinity,
        shift_gap=shift_gap,
        forbid=forbid,
    )
    names = read_names(var_names)
    if not isinstance(fit, Mapping):
        if weights is not None:
            raise SpecificationError(
                'weights are for several fits by name, as in {"tu": tu, "etu": etu}.'
            )
        estimated = draws_of(fit, draws, random_seed)
        return _of_one_fit(fit, estimated, scenario, names, by, progressbar)
    if not fit:
        raise SpecificationError('There is no fit. Give some by name, as in {"tu": tu}.')
    solved, results = {}, {}
    for name, one in fit.items():
        with under_model(name):
            solved[name] = draws_of(one, draws, random_seed)
    averaging.check_same_types(solved)
    with showing(progressbar):
        shares, doubts = averaging.weigh(fit, weights)
    for name, one in fit.items():
        with under_model(name):
            results[name] = _of_one_fit(one, solved[name], scenario, names, by, progressbar)
    return Averaged(results, shares, doubts)


def _of_one_fit(
    fit: Source,
    estimated: SolvedDraws,
    scenario: Scenario,
    names: list[str] | None,
    by: By | None,
    progressbar: bool,
) -> Counterfactual:
    worlds = estimated.under(scenario)
    description, assumptions = worlds[1].explain(scenario)
    compute = partial(_outcomes, names, worlds)
    with showing(progressbar):
        response = worlds[0].note_response(scenario, worlds[1], determined_structure(fit))
        notes = response + caveats(fit) + assumptions
    deferred = by is None and worlds[1].count_outcomes(names, worlds) > _MAX_UNASKED
    return Counterfactual(worlds, compute, by, description, notes, progressbar, deferred)


def one_response(notes: Mapping[str, list[Note]]) -> dict[str, list[Note]]:
    """Each model's notes, with one range for all whose response is assumed.

    The ranges are those of one table, and differ only by the noise of each fit.
    """
    ranges = [note for own in notes.values() for note in with_code(own, "assumed_response")]
    return {
        name: [ranges[0] if note.code == "assumed_response" else note for note in own]
        for name, own in notes.items()
    }


def names_in(result: Counterfactual) -> list[str]:
    """Those of its outcomes, without computing any that wait to be read."""
    return [str(name) for name in result._at_hand[0]]


def summarised_changes(result: Counterfactual, names: list[str] | None) -> xr.Dataset:
    """The draws of the changes that its summary lists."""
    shown, _ = result._to_summarise(None, names)
    return shown.change if names is None else shown.change[names]


def narrowed(result: Counterfactual, names: list[str]) -> Counterfactual:
    """The result, in a form from which these outcomes can be read without computing the rest."""
    return result._with(names)


def _outcomes(
    names: list[str] | None, both: Sequence[SolvedDraws], solved: SolvedDraws, by: By | None
) -> xr.Dataset:
    return solved.outcomes(names, by, beside=both)


def without_lone_market(results: xr.Dataset) -> xr.Dataset:
    """Results without the dimension of markets, if there is only one."""
    return results.squeeze("market", drop=True) if results.sizes.get("market") == 1 else results
