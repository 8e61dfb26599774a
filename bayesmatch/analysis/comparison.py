"""Which model predicts better: new households, or a market that it has not seen."""

import warnings
from collections.abc import Mapping
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy import special

from bayesmatch import compat
from bayesmatch.analysis.arguments import Workers
from bayesmatch.analysis.comparison_design import design_correction
from bayesmatch.analysis.solved.kinds import table_model
from bayesmatch.analysis.solved.table.draws import SolvedTable
from bayesmatch.analysis.solved.table.equilibria import Equilibria
from bayesmatch.analysis.stacking import stacking_weights
from bayesmatch.errors import NotIdentifiedError, SpecificationError, warn
from bayesmatch.models.base import BayesianModel
from bayesmatch.models.fit import Fit
from bayesmatch.models.fit_many import fit_many
from bayesmatch.models.table.model import Model
from bayesmatch.progress import showing
from bayesmatch.summaries import Summary, interval
from bayesmatch.terms.basis import redundant
from bayesmatch.terms.formula_predictor import FromFormula

Key = TypeVar("Key")
_LOO: WeakKeyDictionary[Fit, compat.Loo] = WeakKeyDictionary()


def compare(fits: Mapping[str, Fit]) -> Summary:
    """Rank fits of one sample by leave-one-out cross-validation, under its survey design.

    Returns
    -------
    DataFrame, best model first
        ``elpd`` is the expected log predictive density of a new sample, ``se`` its standard error
        and ``p`` the effective number of parameters. ``elpd_diff`` is the model's elpd less the
        best one's, and ``dse`` its standard error. ``weight`` is the stacking weight, and
        ``pareto_k`` the largest shape, which should be below 0.7. Nothing is rounded.
    """
    if (
        not isinstance(fits, Mapping)
        or len(fits) < 2
        or not all(isinstance(f, Fit) for f in fits.values())
    ):
        raise SpecificationError(
            'compare takes two or more fits by name, as in {"tu": tu, "etu": etu}.'
        )
    table, doubts = rank(fits)
    for doubt in doubts:
        warn(doubt)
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
                "sampling design or held-out markets differ, or only one estimates its margins. "
                "Fit both to the same market, in the same way."
            )


def _loo(fit: Fit) -> compat.Loo:
    """`compat.loo`, once for each fit, since every average of counterfactuals asks for it."""
    if fit not in _LOO:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*shape parameter of Pareto")  # `rank` names the fit
            _LOO[fit] = compat.loo(fit.idata)
    return _LOO[fit]


def rank(fits: Mapping[str, Fit]) -> tuple[Summary, list[str]]:
    """The table of `compare`, and those of its notes that call for a warning."""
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
    doubts = [
        f"The fit of {name} did not converge, so its place is not reliable."
        for name, fit in fits.items()
        if not fit.diagnostics.converged
    ]
    doubts += [
        f"For {name}, {np.sum(shapes > 0.7)} of {shapes.size} Pareto shapes are above 0.7, so its "
        "elpd may be too high. The model has many parameters for this sample, or for its clusters."
        for name, shapes in zip(fits, pareto, strict=True)
        if shapes.max() > 0.7
    ]
    best, second = table.index[:2]
    lead, error = -table["elpd_diff"].iloc[1], table["dse"].iloc[1]
    clear = "a clear lead" if lead > max(2 * error, 4) else "too little to separate them"
    heading = f"{best} predicts best: {lead:.1f} ± {error:.1f} log points above {second}, {clear}."
    return Summary.of(table, [heading, *design.heading], doubts + design.notes), doubts


def fit_all(
    models: Mapping[Key, BayesianModel], executor: Workers, options: dict
) -> dict[Key, Fit]:
    """`fit_many`, except that the first failure is raised."""
    fits = fit_many(models, executor, **options)
    if fits.failures:
        raise next(iter(fits.failures.values()))
    return fits


def leave_one_market_out(
    model: Model, executor: Workers = None, *, prob: float = 0.9, **options: Any
) -> Summary:
    """Predict each market from its populations alone, with the model fitted to the others.

    This tests counterfactuals: the prediction is what the model says those populations would do.
    They are taken as observed, whatever the model's `margins`, since the households to be
    predicted are those very people.

    Parameters
    ----------
    model : Model
        With several markets. A term may be shared, pooled or a random walk, but not `by_market`.
    executor, **options
        As in `fit_many`.

    Returns
    -------
    DataFrame with a row for each market
        ``elpd``, the log density of its households under the mean prediction; ``deviance``, twice
        the shortfall from a perfect prediction; its ``observed`` couples; and the ``predicted``
        ones with their interval. Compare models by the sum of ``elpd``.
    """
    labels, ends = table_model(model).market.markets["market"].tolist(), interval(prob)
    if len(labels) < 2:
        raise SpecificationError("Leaving out a market needs two or more markets.")
    if model.margins == "estimated":  # those of a market that is left out would have no data
        model = model.replace(margins="sampled")
    for name in model.variables:
        if name.endswith("_by_market"):
            raise NotIdentifiedError(
                f"{name} gives each market a coefficient of its own, so the others say nothing of "
                "one left out. Use pooled() or random_walk() in place of by_market()."
            )
    for rule in model.predictors.values():
        if isinstance(rule, FromFormula) and "market" in rule.linear.basis.dims:
            basis = rule.linear.basis
            for k, label in enumerate(labels):
                lost = redundant(
                    basis.columns.in_markets(np.delete(range(len(labels)), k).tolist())
                )
                if lost:
                    raise NotIdentifiedError(
                        f"Without the market {label!r}, nothing determines {basis.names[lost[0]]}. "
                        "Use pooled() or random_walk() in place of a term for each market."
                    )
    fits = fit_all({label: model.replace(hold_out=label) for label in labels}, executor, options)
    rows = []
    for k, fit in enumerate(fits.values()):
        with showing(options.get("progressbar", True)):
            chances, predicted = _predict(fit, k)
        counts = model.sample.table[k] * model.sample.rates[k]
        rows.append(
            {
                "elpd": special.xlogy(counts, chances).sum(),
                "deviance": 2 * special.kl_div(counts, counts.sum() * chances).sum(),
                "observed": model.market.couples[k].sum(),
                "predicted": predicted.mean(),
                **{column: np.quantile(predicted, q) for column, q in ends.items()},
                "converged": fit.diagnostics.converged,
            }
        )
    table = pd.DataFrame(rows, pd.Index(labels, name="market"))
    heading = f"Each market predicted from the others. Total elpd {table['elpd'].sum():,.1f}."
    return Summary.of(table, [heading])


def _predict(fit: Fit, market: int) -> tuple[np.ndarray, np.ndarray]:
    """A market's mean chance of each kind of household, and its couples at each draw."""
    model = table_model(fit.model)
    solved = SolvedTable.estimated(model, fit.posterior.drop_vars(list(model.drawn_margins)))

    def at(_: slice, equilibria: Equilibria) -> tuple[np.ndarray, np.ndarray]:
        own = model.sample.probabilities(equilibria.households)[:, market]
        return own.sum(axis=0), equilibria.matching.couples[:, market].sum(axis=(1, 2))

    chances, couples = np.zeros(model.sample.table.shape[1]), []
    for total, predicted in solved.map_equilibria(at):
        chances += total / solved.count
        couples.append(predicted)
    return chances, np.concatenate(couples)
