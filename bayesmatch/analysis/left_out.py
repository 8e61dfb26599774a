"""The test of counterfactuals: predict each market with a model that has not seen it."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from bayesmatch.analysis.arguments import Workers
from bayesmatch.analysis.comparison import fit_all
from bayesmatch.analysis.market_prediction import (
    CELLS,
    RATES,
    Intervals,
    MarketPrediction,
    predict_market,
)
from bayesmatch.analysis.solved.kinds import table_model
from bayesmatch.economics.family import SURPLUS
from bayesmatch.errors import NotIdentifiedError, SpecificationError, warn
from bayesmatch.models.fit import Fit
from bayesmatch.models.table.model import Model
from bayesmatch.notes import Note, with_code
from bayesmatch.progress import showing
from bayesmatch.summaries import Summary, interval
from bayesmatch.terms.formula_predictor import FromFormula

Predictions = Mapping[Hashable, MarketPrediction]
"""One model's, by market."""
_BY_CHANCE, _SIMULATIONS = 0.01, 10_000
_TOO_WIDE = 0.5  # the interval of the total of couples, over its median
_FIRST = {
    "misplaced": "{:.1%}".format,
    "total_error": "{:+.1%}".format,
    "inside": "{:,}".format,
    "types": "{:,}".format,
    "rates_given_total": "{:.0%}".format,
    "cells_given_total": "{:.0%}".format,
}
"""The columns that are printed first."""
_GIVEN_TOTAL = {RATES: "rates_given_total", CELLS: "cells_given_total"}


class LeftOut(Summary):
    """The result of `leave_one_market_out`, which `plot.left_out` draws from its `predictions`.

    Those are by the model's name, which is None if there is one model, and then by market.
    """

    _metadata = [*Summary._metadata, "predictions", "prob", "verdicts"]  # noqa: RUF012 (pandas expects a list)
    predictions: Mapping[Hashable, Predictions]
    prob: float
    verdicts: list[Note]

    def __repr__(self) -> str:
        shown = [name for name in _FIRST if name in self.columns]
        if not 0 < len(shown) < len(self.columns):  # after an edit in place
            return super().__repr__()
        first = pd.DataFrame({name: self[name].map(_FIRST[name]) for name in shown})
        rest, legend = self.drop(columns=shown), with_code(self.notes, "method")
        blocks = Summary.of(first, self.heading), Summary.of(rest, [], legend)
        return "\n\n".join(map(repr, blocks))


def leave_one_market_out(
    model: Model | Mapping[str, Model],
    executor: Workers = None,
    *,
    prob: float = 0.9,
    **options: Any,
) -> LeftOut:
    """Predict each market from its populations alone, with the model fitted to the others.

    This tests counterfactuals: the prediction is what the model says those populations would do.
    They are taken as observed, whatever the model's `margins`, since the households to be
    predicted are those very people. Print the result for the verdicts, and draw it with
    `plot.left_out`.

    Parameters
    ----------
    model : Model, or a dict of models of the same markets by name
        A term may be shared, pooled or a random walk, but not `by_market`.
    prob : float
        The probability inside each interval.
    executor, **options
        As in `fit_many`.

    Returns
    -------
    DataFrame with a row for each market, or for each model and market
        ``misplaced`` is the share of couples put in the wrong cell, given their total.
        ``total_error`` is the median prediction of that total over the observed one, less 1.
        Of the ``types`` of men and women, ``inside`` have a marriage rate in its predictive
        interval; without singles, these count the cells. ``rates_given_total`` and
        ``cells_given_total`` are the shares inside when the total is known. ``elpd`` is the log
        density of the households under the mean prediction, and ``deviance`` twice the shortfall
        from a perfect one. ``observed`` and ``predicted`` are the couples and their mean, with its
        interval.
    """
    ends, several = interval(prob), isinstance(model, Mapping)
    models = check_predicting(dict(model) if isinstance(model, Mapping) else {None: model})
    labels = next(iter(models.values())).market.markets["market"].tolist()
    keys = {(n, label): (n, label) if several else label for n in models for label in labels}
    jobs = {key: models[name].replace(hold_out=label) for (name, label), key in keys.items()}
    fits = fit_all(jobs, executor, options)
    predictions: dict[Hashable, dict[Hashable, MarketPrediction]] = {name: {} for name in models}
    rows = []
    for (name, label), key in keys.items():
        with showing(options.get("progressbar", True)):
            found = predict_market(fits[key], jobs[key], labels.index(label), prob)
        predictions[name][label] = found
        rows.append(_row(found, ends, fits[key].diagnostics.converged))
    index = pd.MultiIndex.from_tuples(keys, names=["model", "market"])
    table = pd.DataFrame(rows, index if several else pd.Index(labels, name="market"))

    heading = ["Each market predicted from the others."]
    if not several:
        heading[0] += f" Total elpd {table['elpd'].sum():,.1f}."
    doubts = _undetermined({pair: fits[key] for pair, key in keys.items()})
    verdicts = [Note(text) for text in _accuracy(predictions, {name for name, _ in doubts})]
    coverages = {name: _coverage(models[name], own, prob) for name, own in predictions.items()}
    remedies = {note.advice for note in coverages.values()}
    shared = remedies.pop() if several and len(remedies) == 1 else ""  # which is then said once
    for name, note in coverages.items():
        note = note.without_advice() if shared else note
        verdicts.append(note.prefixed(f"{name}: " if several else ""))
    verdicts += [Note(shared)] if shared else []
    for doubt in doubts.values():
        verdicts.append(doubt)
        warn(doubt)
    if failed := [repr(key) for key, fit in fits.items() if not fit.diagnostics.converged]:
        finding = (
            f"These fits did NOT converge, so their rows and the verdicts are not reliable: "
            f"{', '.join(failed)}."
        )
        verdicts.append(Note(finding, "not_converged", "Raise draws, or see their warnings."))
    notes = [note for note in verdicts if note.severity != "info"]
    result = LeftOut.of(table, [*heading, *verdicts], [*notes, _legend(found.has_singles, prob)])
    result.verdicts = verdicts
    result.predictions, result.prob = predictions, prob
    return result


def check_predicting(given: Mapping[Any, Model]) -> dict[Hashable, Model]:
    """The models to fit, each of which can predict any one market from the rest."""
    if not given:
        raise SpecificationError('There is no model. Give one, or several as in {"tu": tu}.')
    models: dict[Hashable, Model] = {name: table_model(model) for name, model in given.items()}
    first, market = next((name, model.market) for name, model in models.items())
    if market.shape[0] < 2:
        raise SpecificationError("Leaving out a market needs two or more markets.")
    labels = market.markets["market"].tolist()
    for label, couples in zip(labels, market.couples, strict=True):
        if not couples.any():
            raise SpecificationError(
                f"The market {label!r} has no couples to predict. Read the data without it."
            )
    for name, model in models.items():
        own = model.market
        if own.fingerprint != market.fingerprint or own.markets["market"].tolist() != labels:
            raise SpecificationError(
                f"{first!r} and {name!r} are models of different data: their markets, counts, "
                "types or sampling design differ. Give both the same market."
            )
        _check_predicts(model, "" if name is None else f"In {name!r}: ")
        if model.margins == "estimated":  # those of a market that is left out would have no data
            models[name] = model.replace(margins="sampled")
    return models


def _check_predicts(model: Model, where: str) -> None:
    for name in model.variables:
        if name.endswith("_by_market"):
            raise NotIdentifiedError(
                f"{where}{name} gives each market a coefficient of its own, so the others say "
                "nothing of one left out. Use pooled() or random_walk() in place of by_market()."
            )
    for rule in model.predictors.values():
        for k, label in enumerate(model.market.markets["market"].tolist()):
            if isinstance(rule, FromFormula) and (lost := rule.linear.needing(k)):
                raise NotIdentifiedError(
                    f"{where}Without the market {label!r}, nothing determines {lost[0]}. Use "
                    "pooled() or random_walk() in place of a term for each market."
                )


def _row(found: MarketPrediction, ends: dict[str, float], converged: bool) -> dict[str, object]:
    counts, observed = found.counts, found.couples.sum()
    return {
        "elpd": special.xlogy(counts, found.chances).sum(),
        "deviance": 2 * special.kl_div(counts, counts.sum() * found.chances).sum(),
        "observed": observed,
        "predicted": found.totals.mean(),
        **{column: np.quantile(found.totals, q) for column, q in ends.items()},
        "converged": converged,
        "misplaced": found.misplaced,
        "total_error": round(np.median(found.totals) / observed - 1, 9) + 0.0,
        "inside": found.inside.sum(),
        "types": found.count,
        **{
            _GIVEN_TOTAL[kind]: own.inside.sum() / own.count
            for kind, own in found.given_total.items()
        },
    }


def _undetermined(
    fits: Mapping[tuple[Hashable, Hashable], Fit],
) -> dict[tuple[Hashable, tuple], Note]:
    """By model and parameters, a note on what the other markets cannot determine at all."""
    notes: dict[tuple[Hashable, tuple], dict[Hashable, Note]] = {}
    for (name, label), fit in fits.items():
        for note in with_code(fit.model.notes, "undetermined"):
            notes.setdefault((name, note.parameters), {})[label] = note
    return {
        (name, parameters): next(iter(own.values())).prefixed(
            f"{'' if name is None else f'{name}: '}Without the market "
            f"{' or '.join(map(str, own))}, the prediction tests the PRIOR and not the model. "
        )
        for (name, parameters), own in notes.items()
    }


def _accuracy(predictions: Mapping[Hashable, Predictions], doubted: set[Hashable]) -> list[str]:
    """How many couples are misplaced, and which model misplaces the fewest."""
    shares = {k: np.array([p.misplaced for p in own.values()]) for k, own in predictions.items()}
    best, *others = sorted(shares, key=lambda name: shares[name].mean())
    noise = np.mean([found.noise for found in predictions[best].values()])
    floor = f"Sampling noise alone would misplace {noise:.1%}."
    if not others:
        return [f"On average, {shares[best].mean():.1%} of couples are misplaced. {floor}"]
    leads = 100 * (shares[others[0]] - shares[best])
    is_clear = leads.mean() > stats.t.ppf(0.975, len(leads) - 1) * stats.sem(leads)
    rest = ", ".join(f"{shares[name].mean():.1%} for {name}" for name in others)
    verdict = "a clear lead" if is_clear else f"too little for {len(leads)} markets to show a lead"
    if doubted:
        verdict = "but see below what these markets cannot determine"
    return [
        f"{best} misplaces the fewest couples: {shares[best].mean():.1%} on average, against "
        f"{rest}. {floor}",
        f"It beats {others[0]} in {np.sum(leads > 0)} of {len(leads)} markets, by "
        f"{leads.mean():.2f} ± {stats.sem(leads):.2f} points on average, {verdict}.",
    ]


def _coverage(model: Model, predictions: Predictions, prob: float) -> Note:
    """Whether the intervals cover, with a remedy if they do not, or are too wide to be of use.

    A vague level makes every interval wide. So they are also judged given the market's total.
    """
    found = list(predictions.values())
    inside, count, fails = _tally(found, prob)
    figures = RATES if model.market.has_singles else CELLS
    text = f"The {prob:.0%} intervals hold {inside:,} of {count:,} {figures} ({inside / count:.0%})"
    if fails:
        shares = {label: one.inside.sum() / one.count for label, one in predictions.items()}
        worst = min(shares, key=shares.__getitem__)
        text += f", and {shares[worst]:.0%} in the market {worst}."
    else:
        text += ", a shortfall that chance can explain." if inside < prob * count else "."
    given = {
        kind: _tally([one.given_total[kind] for one in found], prob)
        for kind in found[0].given_total
    }
    if given:
        held = " and ".join(f"{own[0] / own[1]:.0%} of {kind}" for kind, own in given.items())
        text += f" Given each market's total of couples, they hold {held}."
    if fails or any(own[2] for own in given.values()):
        text += (
            " They FAIL to cover, so this model's intervals for another market, or for a "
            "counterfactual, are too narrow."
        )
        return Note(text, "poor_coverage", _remedy(model))
    ends = [np.quantile(one.totals / np.median(one.totals), [0.05, 0.95]) for one in found]
    low, high = np.median(ends, axis=0)
    if high - low <= _TOO_WIDE:
        return Note(text)
    text += (
        f" But they are too wide to say much: a market's total could be from {low:.2f} to "
        f"{high:.2f} times its prediction."
    )
    advice = (
        "To narrow them, add markets, or a market_* column that explains their levels, or give "
        "the spread between markets a prior."
    )
    return Note(text, "small_sample", advice)


def _tally(markets: Sequence[Intervals], prob: float) -> tuple[int, int, bool]:
    """How many figures are inside their intervals, out of how many, and whether that is too few.

    A market's types tend to miss together. So the count inside is set against the counts of
    simulated samples, and not against a binomial's.
    """
    rng = np.random.default_rng(0)
    inside, count = sum(int(one.inside.sum()) for one in markets), sum(one.count for one in markets)
    simulated = sum(rng.choice(one.replicated_inside, _SIMULATIONS) for one in markets)
    return inside, count, inside < prob * count and bool(np.mean(simulated <= inside) < _BY_CHANCE)


def _remedy(model: Model) -> str:
    """What lets the markets differ as much as they do."""
    surplus, has_singles = model.predictors[SURPLUS], model.market.has_singles
    other = " Another frontier or tastes may also help." if has_singles else ""
    if not isinstance(surplus, FromFormula):
        return f"Let the surplus differ between markets, as a formula with flexible() does.{other}"
    if surplus.flexible:
        return (
            "The markets differ in a pattern, and not by chance. Add market_* columns that explain "
            f"it, and check that read_market was given the weights and clusters.{other}"
        )
    level = "pooled(1), " if has_singles else ""
    return (
        f"Add flexible() to the surplus. It lets markets differ by chance, through {level}"
        f"pooled(cells()) and the like.{other}"
    )


def _legend(has_singles: bool, prob: float) -> Note:
    if not has_singles:
        return Note(
            "misplaced: the share of couples in the wrong cell. inside: how many of the types of "
            f"couple have a count in its {prob:.0%} interval, which allows for sampling noise."
        )
    return Note(
        "misplaced: the share of couples in the wrong cell, given the market's total of couples. "
        "total_error: that of the median prediction of the total. inside: how many of the types "
        f"have a marriage rate in its {prob:.0%} interval, which allows for sampling noise. The "
        "next two are the shares of marriage rates and of cells that are inside, given the total."
    )
