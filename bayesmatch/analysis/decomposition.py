"""Split the change between two markets into what the populations and what the surplus explain."""

import dataclasses
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bayesmatch.analysis.arguments import BothSides, Names, Seed
from bayesmatch.analysis.counterfactual import without_lone_market
from bayesmatch.analysis.grouping import By
from bayesmatch.analysis.inequality import measure_inequality
from bayesmatch.analysis.measures import Measures, headline
from bayesmatch.analysis.solved.protocol import SolvedDraws
from bayesmatch.analysis.solved.scenario import Scenario
from bayesmatch.analysis.solved.sources import Source, caveats, draws_of
from bayesmatch.analysis.solved.table.people import Exchange
from bayesmatch.analysis.sorting import measure_sorting
from bayesmatch.errors import SpecificationError
from bayesmatch.fitting.arguments import UnknownNameError, generator_of, read_names
from bayesmatch.progress import showing
from bayesmatch.summaries import starts_at_estimate

_PARTS = ("before", "after", "change", "populations", "surplus")
_OF_GAINS = ("gini_gains", "gini_realised_gains", "surplus_gap")
_SHARE = "share_of_couples"
_COUNTS = (_SHARE, "couples", "matches", "men", "women", "single_men", "single_women")
_USAGE = (
    "Give one fit and two of its markets, as in decompose(fit, [1970, 1980]), or two fits of one "
    "kind with one market each, as in decompose([earlier, later]). Point estimates and markets "
    "may take the place of fits."
)


def decompose(
    fit: Source | Sequence[Source],
    markets: Sequence[Hashable] | None = None,
    *,
    attribute: BothSides | None = None,
    income: BothSides | None = None,
    var_names: Names | None = None,
    by: By | None = None,
    draws: int | None = None,
    random_seed: Seed = 0,
    progressbar: bool = True,
) -> Measures:
    """How much of a change between two markets is due to the people, and how much to the surplus.

    The equilibrium is solved for each market's people under each market's surplus. Either could be
    changed first, so each part is the mean over both orders, and the two add up to the change.

    Parameters
    ----------
    fit : Fit, point estimate or Market; or two of one kind
        Two have one market each, and come from independent samples.
    markets : two labels
        The earlier and the later market of one fit. They may be left out if it has just two.
    attribute, income : optional
        Add the measures of `sorting`, and those of `inequality`.
    var_names : str or list of str, optional
        Split these alone: any of those measures, any of `outcomes`, or ``share_of_couples``.
    by : str or list of str, optional
        Split the outcomes for each group, as in `outcomes`. With ``"man_age > woman_age"``, or any
        other property of the couple, ``share_of_couples`` is the share who have it.
    draws, random_seed, progressbar
        As in `outcomes`.

    Returns
    -------
    Measures
        By default marriage rates, or ``sorting_surplus`` and any ``wage_sd``; the measures asked
        for; and with `by`, each group's ``share_of_couples``. Each has the dimension ``part``:
        before, after, change, populations and surplus. The last takes in any other parameter that
        differs between the markets.
    """
    names = read_names(var_names)
    figures = _Figures(attribute, income, names, by or ())
    # cells[i][j] has the surplus of market i and the people of market j.
    with showing(progressbar):
        if isinstance(fit, Sequence):
            sources = list(fit) if markets is None else []
            solved = _paired_draws(sources, draws, random_seed)
            cells = [[without_lone_market(figures(a.among(b))) for b in solved] for a in solved]
            heading = "The change from the first market to the second."
        else:
            sources, solved = [fit], [draws_of(fit, draws, random_seed)]
            first, second = _two_markets(solved[0].markets, markets)
            own, swapped = map(figures, solved[0].under(Scenario(Exchange(first, second))))
            cells = [
                [part.sel(market=first, drop=True) for part in (own, swapped)],
                [part.sel(market=second, drop=True) for part in (swapped, own)],
            ]
            heading = f"The change from market {first} to {second}."
        notes = [note for row in cells for part in row for note in part.attrs["notes"]]
        notes += [note for source in sources for note in caveats(source)]
    notes += [note for one in solved for note in one.notes_on_moving_people()]
    return Measures(_split(*cells[0], *cells[1]), heading, list(dict.fromkeys(notes)))


def _split(*cells: xr.Dataset) -> xr.Dataset:
    """The parts, from the four cells row by row. A group that only some have is empty in others."""
    shared = [name for name in cells[0] if all(name in cell for cell in cells)]
    counts = {name: 0.0 for name in shared if name in _COUNTS}
    aligned = xr.align(*(cell[shared] for cell in cells), join="outer", fill_value=counts)
    before, new_people, new_surplus, after = aligned
    with np.errstate(invalid="ignore"):  # an odds ratio may be infinite in both
        populations = (new_people - before + after - new_surplus) / 2
        parts = [before, after, after - before, populations, after - before - populations]
    dataset = xr.concat(parts, pd.Index(_PARTS, name="part", dtype=object), join="exact")
    dataset.attrs = {}
    return dataset.transpose(..., "part")


@dataclass(frozen=True)
class _Figures:
    """What is to be split, as a function of solved draws. The fields are `decompose`'s."""

    attribute: BothSides | None
    income: BothSides | None
    names: list[str] | None
    by: By

    def __call__(self, solved: SolvedDraws) -> xr.Dataset:
        measures = self._measures(solved)
        if self.names is None:
            names = list(solved.headline_outcomes)
            if self.by:
                names = [*names, _SHARE] if solved.are_couples else []
        else:
            names = [name for name in self.names if not any(name in part for part in measures)]
        parts = [self._outcomes(solved, names or None)] if names or self._wants_all(solved) else []
        merged = xr.merge([*parts, *measures], join="exact", compat="override")
        merged = merged if self.names is None else merged[self.names]
        if self.by and not set(merged.dims) & {"man", "woman", "couple", "worker", "firm"}:
            raise SpecificationError(
                f"by is {self.by!r}, but none of {', '.join(map(str, merged))} has those groups. "
                "Measures of sorting and inequality describe whole markets. Leave out by, or add "
                f"an outcome such as {_SHARE} to var_names."
            )
        merged.attrs = {"notes": [note for part in measures for note in part.attrs["notes"]]}
        return merged

    def _wants_all(self, solved: SolvedDraws) -> bool:
        """Workers and firms have no share of couples, so their groups have every outcome."""
        return self.names is None and bool(self.by) and not solved.are_couples

    def _measures(self, solved: SolvedDraws) -> list[xr.Dataset]:
        found = []
        is_plain = all(table.shape[1] == 1 for table in solved.types)
        has_nothing_else = not (solved.headline_outcomes or self.by or self.names or self.income)
        if self.attribute is not None or is_plain or has_nothing_else:
            sorting = measure_sorting(solved, self.attribute, by_level=self.names is not None)
            found.append(headline(sorting) if self.names is None else sorting)
        if self.income is not None or any(name.startswith(_OF_GAINS) for name in self.names or ()):
            found.append(measure_inequality(solved, self.income))
        return found

    def _outcomes(self, solved: SolvedDraws, names: list[str] | None) -> xr.Dataset:
        needed = names and list(dict.fromkeys("couples" if k == _SHARE else k for k in names))
        try:
            found = solved.outcomes(needed, self.by)
        except UnknownNameError as error:
            raise SpecificationError(
                f"{error} A measure of sorting needs attribute=, and one of inequality income=, "
                "and must be among those that bm.sorting or bm.inequality gives."
            ) from None
        if solved.markets and found["market"].to_numpy().tolist() != solved.markets:
            raise SpecificationError(
                "A decomposition compares two markets, so by cannot group them. Name the two in "
                "markets."
            )
        if names and _SHARE in names:
            groups = [dim for dim in ("man", "woman", "couple") if dim in found["couples"].dims]
            found[_SHARE] = found["couples"] / found["couples"].sum(groups)
        return found[names] if names else found


def _two_markets(labels: list[Hashable], markets: Sequence[Hashable] | None) -> list[Hashable]:
    names = labels if markets is None else markets
    names = names.tolist() if isinstance(names, np.ndarray | pd.Series | pd.Index) else names
    if len(labels) < 2 or not isinstance(names, list | tuple) or len(names) != 2:
        raise SpecificationError(f"There are not two markets to compare. {_USAGE}")
    by_text = {str(label): label for label in labels}
    for name in names:
        if name not in labels and str(name) not in by_text:
            raise SpecificationError(f"There is no market {name!r}. Choose from {labels!r:.300}.")
    return [name if name in labels else by_text[str(name)] for name in names]


def _check_same_orders(first: SolvedDraws, second: SolvedDraws) -> None:
    """Refuse categories that the two markets rank differently, as up would then be down."""
    for one, other in zip(first.types, second.types, strict=True):
        for name in one.select_dtypes("category").columns.intersection(other.columns):
            if not hasattr(other[name], "cat"):
                continue
            own, theirs = (list(table[name].cat.categories) for table in (one, other))
            if [k for k in own if k in theirs] != [k for k in theirs if k in own]:
                raise SpecificationError(
                    f"The first market ranks {name} as {own}, and the second as {theirs}. Read "
                    "both with the same order=."
                )


def _paired_draws(sources: Sequence[Source], draws: int | None, seed: Seed) -> list[SolvedDraws]:
    """Equally many draws of two sources, paired so that fits with one seed count as independent."""
    rng = generator_of(seed)
    pair = [draws_of(source, draws, rng) for source in sources]
    kinds = {(type(source), type(solved)) for source, solved in zip(sources, pair, strict=True)}
    if len(pair) != 2 or len(kinds) > 1 or any(len(solved.markets) > 1 for solved in pair):
        raise SpecificationError(f"These are not two markets to compare. {_USAGE}")
    _check_same_orders(*pair)
    sizes = {dim: min(solved.draws.sizes[dim] for solved in pair) for dim in ("chain", "draw")}
    first, second = (solved.draws.head(sizes) for solved in pair)
    if not starts_at_estimate(second):
        second = second.roll(draw=sizes["draw"] // 2).assign_coords(draw=first["draw"])
    return [dataclasses.replace(pair[0], draws=first), dataclasses.replace(pair[1], draws=second)]
