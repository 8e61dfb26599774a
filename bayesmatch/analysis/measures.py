"""Results with intervals, computed alike for a fit and for both sides of a counterfactual."""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from bayesmatch import expressions
from bayesmatch.analysis.arguments import BothSides, Names, Seed
from bayesmatch.analysis.counterfactual import (
    Averaged,
    Compute,
    Counterfactual,
    without_lone_market,
)
from bayesmatch.analysis.grouping import By
from bayesmatch.analysis.solved.protocol import SolvedDraws
from bayesmatch.analysis.solved.sources import Source, caveats, draws_of
from bayesmatch.data.read.names import matching
from bayesmatch.errors import SpecificationError, suggest
from bayesmatch.fitting.arguments import read_names
from bayesmatch.notes import Note
from bayesmatch.progress import showing
from bayesmatch.summaries import Summary, describe, starts_at_estimate, with_plain_notes


class Measures:
    """Draws of some quantities. Print it for their intervals, or index it by name for the draws.

    Attributes
    ----------
    draws : Dataset
        Over chain, draw and each quantity's own dimensions.
    notes : list of Note
        What was left out and why, and what to read the rest with.
    """

    def __init__(
        self,
        draws: xr.Dataset,
        heading: str,
        notes: Sequence[Note] = (),
        listed: xr.Dataset | None = None,
    ) -> None:
        self.draws, self.notes = with_plain_notes(draws), list(notes)
        self._heading, self._listed = heading, listed if listed else draws

    def __getitem__(self, name: str) -> xr.DataArray:
        if name not in self.draws:
            hint = " ".join([suggest(name, self.draws.data_vars), *self.notes])
            raise SpecificationError(f"This result has no {name!r}. {hint}")
        return self.draws[name]

    @property
    def headline(self) -> list[str]:
        """The names of the quantities that it prints."""
        return [str(name) for name in self._listed]

    def summary(self, var_names: Names | None = None, *, prob: float = 0.9) -> Summary:
        """A DataFrame of means, or point estimates, with intervals.

        It has the headline figures, or those named.
        """
        heading = [self._heading, f"Intervals hold {prob:.0%}, with equal tails."]
        table = describe(self._select(var_names), prob)
        if starts_at_estimate(self.draws):
            table = table.rename(columns={"mean": "estimate"})
        return Summary.of(table, heading, self.notes)

    def _select(self, var_names: Names | None) -> xr.Dataset:
        names = read_names(var_names)
        if names is None:
            return without_lone_market(self._listed)
        return without_lone_market(xr.Dataset({name: self[name] for name in names}))

    def __repr__(self) -> str:
        summary = self.summary()
        if rest := [str(name) for name in self.draws if name not in self._listed]:
            hint = Note(f"Name these in summary() to list them: {', '.join(rest)}.", "unlisted")
            summary.notes = [*summary.notes, hint]
        return repr(summary)


def measure(
    source: Source | Counterfactual,
    compute: Compute,
    heading: str,
    draws: int | None,
    random_seed: Seed,
    progressbar: bool,
    by: By | None = None,
) -> Measures | Counterfactual:
    """A fit's measures, or a counterfactual whose outcomes are those measures.

    A Dataset's attribute ``notes`` has a `Note` for each thing that it leaves out or warns of.
    """
    if not isinstance(source, Counterfactual):
        solved = draws_of(source, draws, random_seed)
        with showing(progressbar):
            found = compute(solved, by)
            listed = compute(solved, ()) if by is None else None
            notes = [*caveats(source), *found.attrs["notes"]]
        return Measures(found, heading, notes, listed)
    if draws is not None:
        raise SpecificationError(
            "A counterfactual has its draws already. Give draws to it instead."
        )
    if isinstance(source, Averaged):
        return source.map(lambda own: _measure_both_worlds(own, compute, by, progressbar))
    return _measure_both_worlds(source, compute, by, progressbar)


def _measure_both_worlds(
    source: Counterfactual, compute: Compute, by: By | None, progressbar: bool
) -> Counterfactual:
    shown = progressbar and source.progressbar
    return Counterfactual(source.worlds, compute, by, source.description, source.notes, shown)


class ByMarket:
    """A `Compute` for figures that describe whole markets. It solves each set of draws once."""

    def __init__(self, compute: Callable[[SolvedDraws], xr.Dataset]) -> None:
        self._compute = compute
        self._known: list[tuple[SolvedDraws, xr.Dataset]] = []

    def __call__(self, solved: SolvedDraws, by: By | None) -> xr.Dataset:
        if by:
            raise SpecificationError(
                "These measures describe whole markets. Leave out by, and to choose among them, "
                "use var_names=."
            )
        found = next((figures for known, figures in self._known if known is solved), None)
        if found is None:
            found = self._compute(solved)
            self._known.append((solved, found))
        return found if by is None else headline(found)


def headline(dataset: xr.Dataset) -> xr.Dataset:
    """The variables that have one value in each market."""
    return dataset.drop_dims(
        [dim for dim in dataset.dims if dim not in ("chain", "draw", "market")]
    )


def both_sides(solved: SolvedDraws, given: BothSides | None, argument: str) -> tuple[str, str]:
    """What ``"age"``, or a pair such as ``("man_age", "woman_age")``, stands for on each side."""
    men, women = solved.types
    if isinstance(given, str):
        found = [matching(table, given) for table in (men, women)]
        if all(found):
            return found[0][0], found[1][0]
    elif isinstance(given, list | tuple) and [type(item) for item in given] == [str, str]:
        return given[0], given[1]
    raise SpecificationError(
        f"{argument} is {given!r}, which does not name an attribute of both sides. Give what "
        f"follows man_ and woman_, or a pair, as in {(men.columns[0], women.columns[0])}. The "
        f"attributes are {', '.join([*men, *women])}."
    )


def incomes(solved: SolvedDraws, income: BothSides) -> tuple[np.ndarray, np.ndarray]:
    """Each man's income and each woman's, from an attribute or a pair of expressions."""
    found = []
    for table, text in zip(solved.types, both_sides(solved, income, "income"), strict=True):
        values = np.asarray(table[text] if text in table else expressions.evaluate(text, table))
        if values.dtype.kind not in "iuf" or not (np.isfinite(values) & (values >= 0)).all():
            raise SpecificationError(
                f"The income {text} must be a number, 0 or more, for everyone. If it is a log or "
                "a category, give a pair of expressions, as in ('exp(man_x)', 'exp(woman_x)')."
            )
        found.append(np.broadcast_to(values.astype(float), len(table)))
    return found[0], found[1]
