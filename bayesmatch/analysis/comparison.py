"""Which model predicts new households better."""

import warnings
from collections.abc import Mapping
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from bayesmatch import compat
from bayesmatch.analysis.arguments import Workers
from bayesmatch.analysis.comparison_design import design_correction
from bayesmatch.analysis.stacking import stacking_weights
from bayesmatch.analysis.structure import (
    has_own_cells,
    obstacle_to_a_lead,
    structure_notes,
    structure_of,
)
from bayesmatch.errors import SpecificationError, warn
from bayesmatch.models.base import BayesianModel
from bayesmatch.models.fit import Fit
from bayesmatch.models.fit_many import fit_many
from bayesmatch.notes import Note, with_code
from bayesmatch.progress import showing
from bayesmatch.summaries import Summary

Key = TypeVar("Key")
_LOO: WeakKeyDictionary[Fit, compat.Loo] = WeakKeyDictionary()


class Comparison(Summary):
    """The result of `compare`.

    Attributes
    ----------
    clear_lead : bool
        Whether the data single out the first model.
    against_stacking : str or None
        Why the stacking weights should not average the models' counterfactuals, if there is a
        reason.
    """

    _metadata = [*Summary._metadata, "clear_lead", "against_stacking"]  # noqa: RUF012 (pandas expects a list)
    clear_lead: bool
    against_stacking: str | None


def compare(fits: Mapping[str, Fit], *, progressbar: bool = True) -> Comparison:
    """Rank fits of one sample by leave-one-out cross-validation, under its survey design.

    Better prediction is not always evidence for a frontier or for tastes, since those can stand in
    for terms that a surplus lacks. Between models that differ in them, no lead is called clear if
    the leader misfits, or if the data do not determine the difference.

    With `progressbar`, a comparison that takes more than a moment shows the time left.

    Returns
    -------
    DataFrame, best model first
        ``elpd`` is the expected log predictive density of a new sample, ``se`` its standard error
        and ``p`` the effective number of parameters. ``elpd_diff`` is the model's elpd less the
        best one's, and ``dse`` its standard error. ``weight`` is the stacking weight, and
        ``pareto_k`` the largest shape, which should be below 0.7. Nothing is rounded. Its
        ``clear_lead`` is the verdict, and its ``notes`` give the reasons.
    """
    if (
        not isinstance(fits, Mapping)
        or len(fits) < 2
        or not all(isinstance(f, Fit) for f in fits.values())
    ):
        raise SpecificationError(
            'compare takes two or more fits by name, as in {"tu": tu, "etu": etu}.'
        )
    with showing(progressbar):
        table = rank(fits)
    for note in unreliable_ranks(table):
        warn(note)
    return table


def _check_comparable(fits: Mapping[str, Fit]) -> None:
    for name, fit in fits.items():
        if fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"] < 25:  # ArviZ's least
            raise SpecificationError(f"{name!r} has too few draws to compare. Fit it with more.")
    first, *others = fits
    for name in others:
        if fits[name].model.fingerprint != fits[first].model.fingerprint:
            raise SpecificationError(
                f"{first!r} and {name!r} were fitted to different data: their counts, types, "
                "sampling design or held-out markets differ, or only one estimates its margins or "
                "has same_sex=True. Fit both to the same market, in the same way."
            )


def _loo(fit: Fit) -> compat.Loo:
    """`compat.loo`, once for each fit, since every average of counterfactuals asks for it."""
    if not fit.model.has_unknowns:  # so leaving out a batch changes no prediction
        elpd = fit.groups["log_likelihood"]["households"][0, 0].to_numpy()
        return compat.Loo(0.0, elpd, np.zeros(elpd.size), float(np.sqrt(elpd.size * elpd.var())))
    if fit not in _LOO:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*shape parameter of Pareto")  # `rank` names the fit
            _LOO[fit] = compat.loo(compat.to_idata(fit.groups))
    return _LOO[fit]


def rank(fits: Mapping[str, Fit]) -> Comparison:
    """`compare` without its warnings."""
    _check_comparable(fits)
    parameters, elpd, pareto, se = map(np.array, zip(*map(_loo, fits.values()), strict=True))
    design, batches = design_correction(list(fits.values())), elpd.shape[1]
    elpd = elpd - design.penalties[:, None] / batches
    each = np.eye(len(fits))
    less_best = each - each[elpd.sum(axis=1).argmax()]
    differences = less_best @ elpd
    columns = {
        "elpd": elpd.sum(axis=1),
        "se": se * design.widening(each),
        "p": parameters + design.penalties,
        "elpd_diff": differences.sum(axis=1),
        "dse": np.sqrt(batches * differences.var(axis=1)) * design.widening(less_best),
        "weight": stacking_weights(elpd.T),
        "pareto_k": pareto.max(axis=1),
    }
    table = pd.DataFrame(columns, list(fits)).sort_values("elpd", ascending=False, kind="stable")
    table.insert(0, "rank", range(len(table)))
    notes = [
        Note(f"The fit of {name} did not converge, so its place is not reliable.", "not_converged")
        for name, fit in fits.items()
        if not fit.diagnostics.converged
    ]
    notes += [
        Note(
            f"For {name}, {np.sum(shapes > 0.7)} of {shapes.size} Pareto shapes are above 0.7, so "
            "its elpd may be too high.",
            "unreliable_elpd",
            "The model has many parameters for this sample, or for its clusters.",
        )
        for name, shapes in zip(fits, pareto, strict=True)
        if shapes.max() > 0.7
    ]
    best, second = table.index[:2]
    lead, error = -table["elpd_diff"].iloc[1], table["dse"].iloc[1]
    is_wide, obstacle = bool(_is_beaten(table).iloc[1]), obstacle_to_a_lead(fits, best, second)
    verdict = "a clear lead" if is_wide else "too little to separate them"
    if is_wide and obstacle:
        verdict = f"but that is no evidence for its frontier or tastes, since {obstacle}"
    elif is_wide and _rivals(fits, best) and has_own_cells(fits[best]):
        verdict += (
            " in describing these markets. That does not test counterfactuals, as leaving out a "
            "market would"
        )
    heading = (
        f"{best} predicts best: {lead:.1f} ± {error:.1f} log points above {second}, {verdict}."
    )
    result = Comparison.of(
        table, [heading, *design.heading], notes + design.notes + structure_notes(fits)
    )
    result.clear_lead = is_wide and not obstacle
    result.against_stacking = _against_stacking(fits, table)
    return result


def _is_beaten(table: pd.DataFrame) -> pd.Series:
    """Whether each model predicts worse than the best, beyond chance."""
    return -table["elpd_diff"] > np.maximum(2 * table["dse"], 4)


def _rivals(fits: Mapping[str, Fit], best: str) -> list[str]:
    """The models whose frontier or tastes are not those of the best."""
    return [name for name, fit in fits.items() if structure_of(fit) != structure_of(fits[best])]


def _against_stacking(fits: Mapping[str, Fit], table: pd.DataFrame) -> str | None:
    best = table.index[0]
    rivals = _rivals(fits, best)
    reasons = [obstacle_to_a_lead(fits, best, rival) for rival in rivals]
    if rivals and any(map(has_own_cells, fits.values())):
        reasons.append("a surplus with its own cells in each market fits under any of them")
    close = (rival for rival in rivals if not _is_beaten(table)[rival])
    reasons += [f"{best} and {rival} predict about equally well" for rival in close]
    return next(filter(None, reasons), None)


def unreliable_ranks(table: Comparison) -> list[Note]:
    """The notes that put the figures themselves in doubt."""
    return with_code(table.notes, "not_converged", "unreliable_elpd")


def fit_all(
    models: Mapping[Key, BayesianModel], executor: Workers, options: dict
) -> dict[Key, Fit]:
    """`fit_many`, except that the first failure is raised."""
    fits = fit_many(models, executor, **options)
    if fits.failures:
        raise next(iter(fits.failures.values()))
    return fits
