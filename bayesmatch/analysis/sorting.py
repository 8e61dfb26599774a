"""How strongly couples sort on one attribute: in the surplus, and in the matching."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from bayesmatch.analysis.arguments import BothSides, Seed, check_known
from bayesmatch.analysis.counterfactual import Counterfactual
from bayesmatch.analysis.measures import ByMarket, Measures, both_sides, measure
from bayesmatch.analysis.partners import for_both_partners, same_sex_couples
from bayesmatch.analysis.solved.protocol import SolvedDraws
from bayesmatch.analysis.solved.sources import Source
from bayesmatch.analysis.tabulation import Tabulation
from bayesmatch.data.rows import is_alphabetical
from bayesmatch.errors import SpecificationError
from bayesmatch.notes import Note
from bayesmatch.solver.affinity.gain import MAX_PAIRS

_MAX_NAMED = 8
_MAX_FRACTIONAL_LEVELS, _MAX_WHOLE_LEVELS = 20, 100
"""Numbers with more distinct values than these are taken to be continuous."""


def sorting(
    fit: Source | Counterfactual,
    attribute: BothSides | None = None,
    *,
    draws: int | None = None,
    random_seed: Seed = 0,
    progressbar: bool = True,
) -> Measures | Counterfactual:
    """How strongly couples sort on one attribute, by the usual measures, with intervals.

    Parameters
    ----------
    fit : Fit, point estimate, Market or Counterfactual
    attribute : str or pair of str, optional
        ``"age"`` for ``man_age`` and ``woman_age``, or the two columns. It may be left out if each
        side has one attribute. For same-sex couples, either partner's column will do.
    draws, random_seed, progressbar
        As in `outcomes`.

    Returns
    -------
    Measures, or a Counterfactual of the same quantities
        For each market, those of these that apply. The notes say why any other is missing.

        - ``local_endogamy``: Δ²Φ / Δx Δy from each pair of levels to the next, with the other
          attributes held (Lawogni 2021, section 2.5.2). Categories are one step apart.
        - ``endogamy``: its mean over couples. It does not depend on the populations, except
          through those weights.
        - ``homogamy``: the share of couples whose partners are alike in the attribute
        - ``random_homogamy``: that share if the same people married at random
        - ``homogamy_ratio``: the first over the second
        - ``women_marry_up``, ``women_marry_down``: the shares of couples in which the husband's
          value is the higher, and in which the wife's is
        - ``correlation``: between the partners
        - ``ratio_to_random``: for each pair of levels, its share of couples over that under random
          matching (Eika, Mogstad and Zafar 2019)
        - ``odds_ratio``: among the couples at a pair of levels and the next ones up
        - ``collapsed_odds_ratio``: among all couples, with each side cut in two above its level
          (both as in Chiappori, Costa Dias and Meghir 2020)
    """
    compute = ByMarket(partial(measure_sorting, attribute=attribute))
    return measure(fit, compute, "Sorting of couples.", draws, random_seed, progressbar)


def measure_sorting(
    solved: SolvedDraws, attribute: BothSides | None, by_level: bool = True
) -> xr.Dataset:
    """The figures of `sorting`, with the attribute ``notes``. `by_level` asks for its tables."""
    tables = solved.types
    if attribute is None and all(table.shape[1] == 1 for table in tables):
        attribute = tuple(table.columns[0] for table in tables)
    names = both_sides(solved, for_both_partners(solved, attribute, "attribute"), "attribute")
    for table, name in zip(tables, names, strict=True):
        check_known([name], table.columns, "That side has no attribute")
    alike, notes = _alike(solved, names) if solved.are_couples else (None, [])
    columns = [table[name] for table, name in zip(tables, names, strict=True)]
    # A sample of people is solved pair by pair, which a table of levels must not ask for alone.
    by_level &= bool(solved.markets) or (alike is not None and not _is_continuous(*columns))
    matchings = solved.count * max(len(solved.markets), 1) if by_level else 0
    tabulation = Tabulation(
        columns[0], columns[1], alike, matchings, same_sex_couples(solved) is None
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        dataset = solved.sorting(tabulation)
    notes += [*dataset.attrs["notes"], *tabulation.notes]
    if solved.markets:
        notes += _note_order(columns[0], columns[1], dataset)
    if not dataset:
        raise SpecificationError(f"There is no sorting to measure. {' '.join(notes)}")
    return dataset.assign_attrs(notes=notes)


def _alike(solved: SolvedDraws, names: tuple[str, str]) -> tuple[np.ndarray | None, list[Note]]:
    """Ones where a man and a woman have the same value, if homogamy has a meaning; and notes."""
    columns = [table[name] for table, name in zip(solved.types, names, strict=True)]
    (his, hers), unshared = (column.to_numpy() for column in columns), _unshared(*columns)
    if not pd.Series(his).isin(hers).any():
        finding = f"No homogamy: no value of {names[0]} is one of {names[1]}."
        return None, [Note(finding, "omitted", unshared)]
    if _is_unique(solved, names[0]):
        return None, [Note(f"No homogamy: no two people have the same {names[0]}.", "omitted")]
    if his.size * hers.size > MAX_PAIRS:
        finding = "No homogamy: there are too many distinct people to match them one by one."
        return None, [Note(finding, "omitted")]
    finding = (
        "Homogamy counts partners with equal values, so anyone whose value the other side lacks is "
        "counted as marrying out, and so up or down."
    )
    notes = [Note(finding, "assumption", unshared)] if unshared else []
    return (his[:, None] == hers).astype(float), notes


def _note_order(his: pd.Series, hers: pd.Series, figures: xr.Dataset) -> list[Note]:
    """The order of categories, which may be only that of a file's codes."""
    if "correlation" not in figures:
        return []
    notes = []
    for column in (his, hers):
        if hasattr(column, "cat") and column.nunique() > 1:
            levels = [str(level) for level in pd.factorize(column, sort=True)[1]]
            shown = levels if len(levels) <= _MAX_NAMED else [*levels[:4], "...", *levels[-3:]]
            doubt = ", which is the order of the alphabet" if is_alphabetical(levels) else ""
            finding = f"Levels rank as {' < '.join(shown)}{doubt}."
            advice = "If that is not their ranking, read the data with order=."
            notes.append(Note(finding, "assumption" if doubt else "method", advice))
    return list(dict.fromkeys(notes))


def _is_unique(solved: SolvedDraws, name: str) -> bool:
    """Whether everyone in one population has a value of their own, and so is like nobody else."""
    couples = same_sex_couples(solved)
    if couples is None:
        return False
    return couples.as_read.counts.max() == 1 and couples.men.table[name].is_unique


def _is_continuous(his: pd.Series, hers: pd.Series) -> bool:
    if his.dtype.kind not in "iuf" or hers.dtype.kind not in "iuf":
        return False
    values = np.union1d(his, hers)
    return values.size > (_MAX_FRACTIONAL_LEVELS if (values % 1).any() else _MAX_WHOLE_LEVELS)


def _unshared(his: pd.Series, hers: pd.Series) -> str:
    """Sentences that name the values of one side alone, unless the attribute is continuous."""
    if _is_continuous(his, hers):
        return ""
    sentences = []
    for own, other in ((his, hers), (hers, his)):
        levels, theirs = pd.factorize(own, sort=True)[1].tolist(), set(other)
        if alone := [level for level in levels if level not in theirs]:
            sentences.append(f"Only {own.name} has {_in_brief(alone)}.")
    return " ".join(sentences)


def _in_brief(levels: list) -> str:
    """The first few levels, with whole numbers in a row as a range."""
    runs: list[list] = []
    for level in levels:
        whole = isinstance(level, int | float) and level % 1 == 0
        if whole and runs and runs[-1][-1] == level - 1:
            runs[-1].append(level)
        else:
            runs.append([level])
    texts = []
    for run in runs[:_MAX_NAMED]:
        names = [f"{level:.10g}" if isinstance(level, float) else repr(level) for level in run]
        texts += [f"{names[0]} to {names[-1]}"] if len(run) > 2 else names
    rest = sum(map(len, runs[_MAX_NAMED:]))
    return ", ".join(texts) + (f" and {rest} more" if rest else "")
