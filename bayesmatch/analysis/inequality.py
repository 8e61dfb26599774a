"""Inequality within couples and between households (Lawogni 2021, sections 3.3.2 and 3.3.3)."""

from functools import partial

import numpy as np
import xarray as xr

from bayesmatch.analysis.arguments import BothSides, Seed
from bayesmatch.analysis.bias import is_notable, recentred
from bayesmatch.analysis.counterfactual import Counterfactual
from bayesmatch.analysis.gini import gini
from bayesmatch.analysis.measures import ByMarket, Measures, incomes, measure
from bayesmatch.analysis.partners import for_both_partners, same_sex_couples
from bayesmatch.analysis.solved.protocol import BY_TYPE, Figures, Matching, SolvedDraws, concatenate
from bayesmatch.analysis.solved.sources import Source
from bayesmatch.errors import NotIdentifiedError, SpecificationError
from bayesmatch.models.affinity.likelihood import check_pairs
from bayesmatch.notes import Note
from bayesmatch.summaries import SAMPLE_DIMS, starts_at_estimate


def inequality(
    fit: Source | Counterfactual,
    income: BothSides | None = None,
    *,
    draws: int | None = None,
    random_seed: Seed = 0,
    progressbar: bool = True,
) -> Measures | Counterfactual:
    """Gini indices of income and of the gains from marriage, and the gap between partners.

    Parameters
    ----------
    fit : Fit, point estimate, Market or Counterfactual
    income : str or pair of str, optional
        ``"income"`` for ``man_income`` and ``woman_income``, or an expression for each side.
        For same-sex couples, either partner's column will do. Without it, only the gains are
        measured.
    draws, random_seed, progressbar
        As in `outcomes`.

    Returns
    -------
    Measures, or a Counterfactual of the same quantities
        For each market, those of these that apply. The notes say why any other is missing.

        - ``gini_household_income``: over couples, with both incomes, and any singles
        - ``random_gini_household_income``: the same if those who marry did so at random
        - ``gini_gains_men``, ``gini_gains_women``: of the expected gain over staying single, which
          varies only between types
        - ``gini_gains``: the same over both sides
        - ``gini_realised_gains``: over both sides, with each person's own tastes; singles gain 0
        - ``surplus_gap``: the mean over couples of the wife's systematic utility less the husband's
    """
    compute = ByMarket(partial(measure_inequality, income=income))
    heading = "Inequality of incomes and of the gains from marriage."
    return measure(fit, compute, heading, draws, random_seed, progressbar)


def measure_inequality(solved: SolvedDraws, income: BothSides | None) -> xr.Dataset:
    """The figures of `inequality`, with the attribute ``notes``."""
    notes = solved.unmeasured_gains
    if income is None and not solved.has_utilities:
        raise NotIdentifiedError(f"{notes[0]} Give income= to measure its inequality.")
    households = None if income is None else _Households(solved, income)

    def of(matching: Matching) -> Figures:
        return (households.ginis(matching) if households else {}) | matching.measure_gains()

    with np.errstate(invalid="ignore", divide="ignore"):
        figures = concatenate(solved.map_matchings(of))
    between = [name for name in figures if name + BY_TYPE in figures]
    sums = {name: figures.pop(name + BY_TYPE).sum(axis=0) for name in between}
    found = solved.by_market(figures)
    notes += _note_noise(found, sums)
    found.update({name: recentred(found[name]).clip(min=0) for name in between})
    return found.assign_attrs(notes=notes)


def _note_noise(found: xr.Dataset, sums: Figures) -> list[Note]:
    """A note of the indices whose draws lie well above the index of the types' mean gains."""
    raised = []
    for name, by_type in sums.items():
        of_means = gini(by_type[..., 0], by_type[..., 1])
        if is_notable(found[name].mean(SAMPLE_DIMS, skipna=False) - of_means, found[name]):
            raised.append(name)
    if not raised:
        return []
    allowance = "Intervals allow for that only if the gains really differ. "
    finding = (
        "Sampling noise makes the types' gains look more unequal than they are, which raises "
        f"{', '.join(raised)}."
    )
    advice = allowance if starts_at_estimate(found) else ""
    advice += "Merge types, or fit a formula with fewer terms."
    return [Note(finding, "small_sample", advice, raised)]


class _Households:
    """The distinct incomes of households in order, and which of them each kind has."""

    def __init__(self, solved: SolvedDraws, income: BothSides) -> None:
        men, women = incomes(solved, for_both_partners(solved, income, "income") or income)
        same_sex = same_sex_couples(solved) is not None
        if same_sex and not np.allclose(men, women, rtol=1e-9, atol=0):
            raise SpecificationError(
                f"income is {income!r}, which depends on who is listed first, and same-sex "
                "partners have no order. Give the same expression in each partner's columns."
            )
        check_pairs(men.size, women.size, "Fit a random sample of the couples.", same_sex)
        totals = np.add.outer(men, women).ravel()
        if solved.has_singles:
            totals = np.concatenate([totals, men, women])
        self._incomes, self._level = np.unique(totals, return_inverse=True)

    def ginis(self, matching: Matching) -> Figures:
        couples, singles = matching.couples, matching.singles
        wives = couples.sum(axis=-2, keepdims=True)
        random = couples.sum(axis=-1, keepdims=True) * (wives / wives.sum(axis=-1, keepdims=True))
        results = {}
        for prefix, table in (("", couples), ("random_", random)):
            counts = np.concatenate([table.reshape(*table.shape[:2], -1), *singles], axis=-1)
            rows = [np.bincount(self._level, row) for row in counts.reshape(-1, self._level.size)]
            ordered = np.reshape(rows, (*counts.shape[:2], -1))
            results[f"{prefix}gini_household_income"] = gini(self._incomes, ordered, in_order=True)
        return results
