"""Several models' results as one: their weights, their mixed draws, and where they disagree."""

from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from bayesmatch.analysis.arguments import check_known
from bayesmatch.analysis.comparison import rank, unreliable_ranks
from bayesmatch.analysis.solved.protocol import SolvedDraws
from bayesmatch.analysis.solved.sources import Anchored, Source
from bayesmatch.analysis.solved.table.draws import SolvedTable
from bayesmatch.analysis.structure import structure_of, tastes_of
from bayesmatch.errors import BayesmatchError, SpecificationError
from bayesmatch.models.fit import Fit
from bayesmatch.notes import Note, with_code
from bayesmatch.summaries import IS_ESTIMATE, ROUNDING, SAMPLE_DIMS, Summary, interval, number

Weights: TypeAlias = Mapping[str, float] | Sequence[float] | pd.Series | np.ndarray
"""A number for each model, by name or in their order."""
AVERAGE = "weighted average"
IN_TASTE_UNITS = (
    *("surplus", "welfare", "endogamy", "local_endogamy", "surplus_gap"),
    *(
        f"{name}_{side}"
        for name in ("utility", "systematic_utility", "affinity", "transfer_to")
        for side in ("men", "women")
    ),
)
"""The outcomes and measures whose unit is the scale of the unobserved tastes."""
_MAX_NAMED = 6


@contextmanager
def under_model(name: str) -> Iterator[None]:
    """Name the model in the errors raised inside."""
    try:
        yield
    except BayesmatchError as error:
        raise type(error)(f"Under the model {name}: {error}") from error


def read_weights(given: Weights, names: Sequence[str]) -> dict[str, float]:
    """A user's weights, scaled to add up to one."""
    if isinstance(given, Mapping | pd.Series):
        by_name = dict(given.items())
        check_known(by_name, names, "weights has no place for")
        values = [by_name[name] for name in names if name in by_name]
    else:
        values = list(given) if isinstance(given, list | tuple) or np.ndim(given) == 1 else []
    numbers = all(isinstance(value, Real) and 0 <= float(value) < np.inf for value in values)
    if len(values) != len(names) or not numbers or not any(values):
        raise SpecificationError(
            f"weights is {given!r}. Give a number, 0 or more, for each of the models "
            f"{list(names)}, by name or in that order. At least one must be above 0."
        )
    return {name: float(value / sum(values)) for name, value in zip(names, values, strict=True)}


def weigh(fits: Mapping[str, Source], given: Weights | None) -> tuple[dict[str, float], list[Note]]:
    """The weights that were given, or else the default ones, and what to read the average with.

    The default is the stacking weights, unless the data cannot choose between the models' frontiers
    and tastes.
    """
    names = list(fits)
    if given is not None or len(names) == 1:
        return read_weights([1] if given is None else given, names), []
    posteriors = {name: fit for name, fit in fits.items() if isinstance(fit, Fit)}
    if len(posteriors) < len(fits):
        if len({structure_of(source) for source in fits.values()}) > 1 and any(
            isinstance(source, Anchored) for source in fits.values()
        ):
            return _equally(names, "an anchored table fits its data under any assumption")
        raise SpecificationError(
            "Only fits have stacking weights, and a market or a point estimate is among these. "
            f"Give weights, as in weights={dict.fromkeys(names, 1)}."
        )
    try:
        table = rank(posteriors)
    except SpecificationError as error:
        raise SpecificationError(
            f"There are no stacking weights. {error} Or give weights, one for each model."
        ) from error
    if table.against_stacking:
        return _equally(names, table.against_stacking)
    notes = unreliable_ranks(table) + with_code(table.notes, "approximation")
    return {name: float(table["weight"][name]) for name in names}, notes


def _equally(names: list[str], reason: str) -> tuple[dict[str, float], list[Note]]:
    finding = (
        "The models have equal weights. They differ in their frontier or tastes, and prediction "
        f"cannot choose between those, since {reason}."
    )
    return dict.fromkeys(names, 1 / len(names)), [
        Note(finding, "equal_weights", "To choose others, give weights.")
    ]


def unit_of(solved: SolvedDraws) -> Hashable:
    """A key that is equal for models that measure utility in units of the same tastes."""
    return tastes_of(solved.model) if isinstance(solved, SolvedTable) else None


def units_differ(models: Iterable[SolvedDraws]) -> bool:
    """Whether the models measure utility in units of different tastes."""
    return len(set(map(unit_of, models))) > 1


def check_same_types(models: Mapping[str, SolvedDraws]) -> None:
    """Refuse models whose results would not describe the same people."""
    layouts = {
        name: (solved.markets, [table.to_dict("list") for table in solved.types])
        for name, solved in models.items()
    }
    first, *others = models
    for name in others:
        if layouts[name] != layouts[first]:
            raise SpecificationError(
                f"{first!r} and {name!r} were fitted to different data, whose markets or types "
                "differ, so their results cannot be averaged. Take one fit at a time."
            )


def mix(
    parts: Sequence[xr.Dataset], weights: Sequence[float], without: Collection[str] = ()
) -> xr.Dataset:
    """The variables that all parts have, with each part's share of the draws set by its weight.

    The chains and draws are those of the smallest part that has any weight, so no draw repeats.
    Which draws are taken depends on the sizes and the weights alone, so results stay paired.
    """
    sizes = np.array([part.sizes["chain"] * part.sizes["draw"] for part in parts])
    smallest = int(np.where(np.array(weights) > 0, sizes, np.inf).argmin())
    total = sizes[smallest]
    counts = np.diff(np.rint(total * np.cumsum([0, *weights])).astype(int))
    # In a fixed disorder, any chain or any thinning of the result is the same mixture.
    source = np.random.default_rng(0).permutation(np.repeat(np.arange(len(parts)), counts))

    def mixed(name: str) -> xr.DataArray:
        like = parts[smallest][name].transpose(*SAMPLE_DIMS, ...)
        values = np.empty((total, *like.shape[2:]))
        for k in np.flatnonzero(counts).tolist():
            draws = parts[k][name].transpose(*like.dims).to_numpy()
            evenly = np.arange(counts[k]) * sizes[k] // counts[k]
            values[source == k] = draws[np.unravel_index(evenly, draws.shape[:2])]
        return like.copy(data=values.reshape(like.shape))

    shared = [str(name) for name in parts[0] if all(name in part for part in parts)]
    shared, attrs = [name for name in shared if name not in without], {}
    for key in parts[0].attrs:
        lines = (line for part in parts for line in part.attrs[key].splitlines())
        attrs[key] = "\n".join(dict.fromkeys(lines))
    mixture = xr.Dataset({name: mixed(name) for name in shared}, attrs=attrs)
    return mixture.drop_vars(IS_ESTIMATE, errors="ignore")  # no draw of a mixture is its estimate


def merge_notes(notes: Mapping[str, Sequence[Note]]) -> list[Note]:
    """The models' notes, each once, and with its models' names unless it is about them all."""
    merged = []
    for note in dict.fromkeys(note for own in notes.values() for note in own):
        names = [str(name) for name, own in notes.items() if note in own]
        is_of_all = len(names) == len(notes)
        merged.append(note if is_of_all else note.prefixed(f"Under {' and '.join(names)}: "))
    return merged


def note_omissions(parts: Mapping[str, xr.Dataset], without: Collection[str] = ()) -> list[Note]:
    """Notes of the variables that `mix` leaves out, if there are any."""
    holders: dict[str, list[str]] = {}
    in_units, notes = [], []
    for variable in map(str, dict.fromkeys(name for part in parts.values() for name in part)):
        names = [str(name) for name, part in parts.items() if variable in part]
        if len(names) < len(parts):
            holders.setdefault(" and ".join(names), []).append(variable)
        elif variable in without:
            in_units.append(variable)
    if holders:
        listed = "; ".join(f"{', '.join(found)} (only {names})" for names, found in holders.items())
        finding = f"The average leaves out what some models do not identify: {listed}."
        notes.append(Note(finding, "omitted"))
    if in_units:
        finding = (
            "The models' tastes differ, and each measures utility in units of its own taste "
            f"scales, so the average leaves out {', '.join(in_units)}."
        )
        notes.append(Note(finding, "omitted", "Each of the result's models has its own.", in_units))
    return notes


def overlapping(tables: Sequence[pd.DataFrame], prob: float) -> pd.Series:
    """For each row of the models' summaries, whether every two intervals of the change meet."""
    low, high = interval(prob)
    rows = pd.concat(tables).groupby(level=0, sort=False)
    gap = rows[low].max() - rows[high].min()
    # A change that is the same at every draw still differs between models by the solver's error.
    noise = 100 * ROUNDING * rows[["baseline", "scenario"]].max().abs().max(axis=1)
    return ~(gap > noise)


def note_disagreement(tables: Mapping[str, pd.DataFrame], prob: float) -> list[Note]:
    """A note of the rows in which the models' intervals do not overlap, if there are any."""
    meet = overlapping(list(tables.values()), prob)
    apart = sorted(meet.index[~meet], key=lambda row: not row.startswith("couples"))
    if not apart:
        return []
    first, *others = apart
    ranges = ", ".join(
        f"{_ranges(table, prob)[first]} under {name}"
        for name, table in tables.items()
        if first in table.index
    )
    finding = (
        f"The models' {prob:.0%} intervals do not overlap, so the choice of model is a larger "
        "uncertainty than any one interval shows."
    )
    details = f"The change in {first} is {ranges}."
    if others:
        more = f" and {len(others) - _MAX_NAMED} more" if len(others) > _MAX_NAMED else ""
        details += f" They also disagree on {', '.join(others[:_MAX_NAMED])}{more}."
    return [Note(finding, "models_disagree", details, apart)]


def _ranges(table: pd.DataFrame, prob: float) -> pd.Series:
    """Each row's interval in words."""
    low, high = (table[end].map(number).astype(str) for end in interval(prob))
    return low.where(low == high, low + " to " + high)


class SideBySide(Summary):
    """The summary of an average, which prints each model's intervals below its own table."""

    _metadata = [*Summary._metadata, "intervals"]  # noqa: RUF012 (pandas expects a list)
    intervals: pd.DataFrame

    @classmethod
    def beside(
        cls, average: Summary, tables: Mapping[str, pd.DataFrame], prob: float
    ) -> "SideBySide":
        """The average's summary, with the models' own."""
        summary = cls.of(average, average.heading, average.notes)
        columns = [_ranges(table, prob) for table in (*tables.values(), average)]
        summary.intervals = pd.concat(columns, axis=1, keys=[*tables, AVERAGE]).fillna("")
        return summary

    def __repr__(self) -> str:
        below = Summary.of(self.intervals, ["The interval of each change, by model:"], self.notes)
        above = "\n".join(self.heading) if self.empty else repr(Summary.of(self, self.heading))
        return f"{above}\n\n{below!r}"
