"""Who consumes what within couples, read off the marriage market (Lawogni 2021, chapter 5)."""

import numpy as np
import xarray as xr

from bayesmatch import expressions
from bayesmatch.analysis.arguments import BothSides, Seed
from bayesmatch.analysis.counterfactual import Counterfactual
from bayesmatch.analysis.grouping import By, Grouping, check_size
from bayesmatch.analysis.measures import Measures, incomes, measure
from bayesmatch.analysis.solved.kinds import require_kind
from bayesmatch.analysis.solved.protocol import Figures, SolvedDraws, concatenate
from bayesmatch.analysis.solved.sources import Source
from bayesmatch.analysis.solved.table.draws import SolvedTable
from bayesmatch.analysis.solved.table.equilibria import Equilibria
from bayesmatch.economics import consumption as theory
from bayesmatch.errors import NotIdentifiedError, SpecificationError
from bayesmatch.notes import Note
from bayesmatch.terms.grid import DIMS

_NAMES = ("public_consumption", "private_consumption_men", "private_consumption_women")
_CORNERS = 0.01


def consumption(
    fit: Source | Counterfactual,
    income: BothSides = "income",
    *,
    by: By | None = None,
    draws: int | None = None,
    random_seed: Seed = 0,
    progressbar: bool = True,
) -> Measures | Counterfactual:
    """Each couple's public consumption, and each partner's private consumption.

    Efficiency sets the public good. The market sets each partner's gain over staying single, and
    so the private consumption that delivers it. The three add up to the couple's income.

    Parameters
    ----------
    fit : Fit, point estimate or Counterfactual
        Of a model under TU, with singles, whose surplus is `consumption_surplus`.
    income : str or pair of str
        As it was given there.
    by, draws, random_seed, progressbar
        As in `outcomes`. Groups have means over their couples.

    Returns
    -------
    Measures, or a Counterfactual of the same quantities
        ``public_consumption``, ``private_consumption_men``, ``private_consumption_women`` and
        ``household_income``, over market, man and woman. It prints each market's means.
    """
    heading = "Consumption within couples, in the units of income."
    return measure(fit, _Consumption(income), heading, draws, random_seed, progressbar, by)


class _Consumption:
    """The `Compute` of `consumption`. Results by type leave ready the means that they print."""

    def __init__(self, income: BothSides) -> None:
        self._income = income
        self._means: list[tuple[SolvedDraws, xr.Dataset]] = []

    def __call__(self, solved: SolvedDraws, by: By | None) -> xr.Dataset:
        if by is None:
            by_type, means = _collect(solved, [None, ()], self._income)
            self._means.append((solved, means))
            return by_type
        known = [means for own, means in self._means if own is solved]
        if known and isinstance(by, tuple) and not by:
            return known[0]
        return _collect(solved, [by], self._income)[0]


def _collect(draws: SolvedDraws, bys: list[By | None], income: BothSides) -> list[xr.Dataset]:
    refusal = SpecificationError(
        "consumption needs the preferences of the consumption model. Fit "
        "bm.Model(market, bm.consumption_surplus())."
    )
    solved = require_kind(draws, SolvedTable, refusal)
    if not {*theory.PARAMETERS} <= solved.model.variables.keys():
        raise refusal
    if not (solved.has_utilities and solved.frontier.transferable):
        raise NotIdentifiedError(
            "Private consumption is read off each partner's gain over staying single, under "
            "transferable utility. Use data with singles, bm.TU() and bm.Logit()."
        )
    his, hers = incomes(solved, income)
    groupings = [None if by is None else Grouping(solved.market, by) for by in bys]
    if None in groupings:
        check_size(8 * 4 * solved.count * float(np.prod(solved.market.shape)))
    tastes = solved.terms.scale(
        {name: solved.draws[name].to_numpy().reshape(-1, 1, 1, 1) for name in theory.PARAMETERS}
    )

    def at(part: slice, equilibria: Equilibria) -> tuple[list[Figures], tuple[float, float]]:
        known = {name: values[part] for name, values in tastes.items()}
        found = _allocate(equilibria, known | {"his": his[:, None], "hers": hers})
        couples = equilibria.matching.couples
        negative = np.any([found[name] < 0 for name in _NAMES], axis=0)
        grouped = [
            {k: grouping.mean(v, couples, DIMS) if grouping else v for k, v in found.items()}
            for grouping in groupings
        ]
        return grouped, (np.sum(couples, where=negative), couples.sum())

    parts, counts = zip(*solved.map_equilibria(at), strict=True)
    cornered = np.sum(counts, axis=0)
    share = cornered[0] / cornered[1]
    note = Note(
        f"Some consumption is negative in {share:.0%} of couples.",
        "approximation",
        "The model allows that, since it ignores corner solutions, so do not rely on it for them.",
    )
    datasets = []
    for grouping, own in zip(groupings, zip(*parts, strict=True), strict=True):
        dims = grouping.dims(DIMS) if grouping else DIMS
        arrays = {name: (dims, values) for name, values in concatenate(own).items()}
        dataset = solved.dataset(arrays, (grouping or solved.market).coords)
        datasets.append(dataset.assign_attrs(notes=[note] if share >= _CORNERS else []))
    return datasets


def _allocate(equilibria: Equilibria, known: Figures) -> Figures:
    """Each cell's consumptions. Any gap in the affinities is utility that is not from goods."""
    expected = expressions.evaluate(theory.surplus("his", "hers"), known)
    if not np.all(
        np.isclose(equilibria.surplus, expected, 1e-8, 1e-8) | (equilibria.surplus == -np.inf)
    ):
        raise SpecificationError(
            "The surplus is not that of the consumption model for these incomes, so it does not "
            "divide into consumptions. Give the income that bm.consumption_surplus was given, and "
            "leave the surplus alone in a scenario."
        )
    public = expressions.evaluate(theory.public("his", "hers"), known)
    results = [public]
    for utility, sign, own, taste in zip(
        equilibria.systematic_utilities,
        (1, -1),
        ("his", "hers"),
        theory.PARAMETERS[2:],
        strict=True,
    ):
        gain = np.where(np.isfinite(utility), utility, np.nan) - sign * equilibria.gap / 2
        text = theory.private(own, taste, "gain", "public")
        results.append(expressions.evaluate(text, known | {"gain": gain, "public": public}))
    found = dict(zip(_NAMES, results, strict=True))
    found["household_income"] = known["his"] + known["hers"]
    return {
        name: np.broadcast_to(v, equilibria.matching.couples.shape) for name, v in found.items()
    }
