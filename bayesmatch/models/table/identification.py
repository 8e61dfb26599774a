"""What marriage data can and cannot determine, said before any sampling."""

import numpy as np

from bayesmatch.data.market import Market
from bayesmatch.economics.cobb_douglas import CobbDouglas
from bayesmatch.economics.family import GAP, SURPLUS, Parameter
from bayesmatch.economics.frontier import Frontier
from bayesmatch.economics.logit import Logit
from bayesmatch.economics.tastes import SIDES, Tastes
from bayesmatch.economics.tax import Tax
from bayesmatch.errors import NotIdentifiedError
from bayesmatch.models.table.exponents import check_exponents
from bayesmatch.models.table.formula_notes import formula_notes
from bayesmatch.models.table.freedom import Freedom, count_populations
from bayesmatch.notes import Note, undetermined
from bayesmatch.terms.formula_predictor import FromFormula
from bayesmatch.terms.predictors import Predictor


def check(
    market: Market,
    frontier: Frontier,
    heterogeneity: Tastes,
    predictors: dict[Parameter, Predictor],
    observed: np.ndarray,
) -> list[Note]:
    """Refuse what is never identified, and return notes on what is identified only in part."""
    estimated = [parameter for parameter, rule in predictors.items() if rule.estimated]
    shapes = [p.name for p in (*frontier.parameters, *heterogeneity.parameters) if p in estimated]
    seen = market.transfers is not None
    offset = []
    if isinstance(heterogeneity, CobbDouglas):
        offset = check_exponents(market, predictors, observed)
    if seen and not frontier.allows_transfers:
        raise NotIdentifiedError(
            "The data have transfers, which this frontier rules out. Drop the transfer column, or "
            "use another frontier."
        )
    if GAP in estimated and frontier.transferable and not seen:
        raise NotIdentifiedError(
            "The gap cannot be estimated under TU: transfers undo it, so it has no effect on who "
            "marries whom. Leave gap out or fix it at a number, use a frontier such as bm.ETU(), "
            "or add a column of observed transfers to the data."
        )
    surplus, notes = predictors[SURPLUS], []
    if not market.has_singles:
        if seen:
            raise NotIdentifiedError(
                "A table of couples only has no singles to set the outside options, from which "
                "bm.Model predicts transfers. For transfers or wages without singles, give "
                "bm.WageModel a row for each match. Or add the singles, or drop the transfer "
                "column to fit the matching alone."
            )
        logit = isinstance(heterogeneity, Logit)
        if not (frontier.transferable and logit) or set(estimated) - {SURPLUS}:
            raise NotIdentifiedError(
                "A sample of couples only is supported under TU with fixed logit tastes, and "
                "margins that are not estimated. Anything more needs the singles, who set each "
                "partner's outside option: add them to the data."
            )
        dropped = surplus.linear.one_sided if isinstance(surplus, FromFormula) else []
        finding = "Without singles, terms in one partner's attributes drop out"
        finding += f": {', '.join(dropped)}." if dropped else "."
        notes.append(Note(finding, "omitted", "The surplus is known only up to such terms."))
    for rule in predictors.values():
        if isinstance(rule, FromFormula):
            notes += formula_notes(rule, market)
    if seen:
        advice = "" if shapes else "If they are in money, estimate both sides' taste scales."
        if GAP not in estimated:
            advice += " The gap is fixed: give it a formula to estimate both affinities."
        finding = "Observed transfers are taken to be in units of utility."
        notes.append(Note(finding, "method", advice.strip()))
    notes += _note_confounded(frontier, heterogeneity, estimated, seen)
    for side, options in zip(SIDES, market.shape[:0:-1], strict=True):
        heterogeneity.check_estimable(side, options, estimated)
    names = [*shapes, "gap"] if GAP in estimated and not seen else shapes
    if names:
        # Transfers are a second table, which takes a free gap to fit.
        tables = [surplus, predictors[GAP]] if seen else [surplus]
        freedom = Freedom(*np.all([Freedom.of(rule, market) for rule in tables], axis=0))
        needed = 1 + bool(shapes) + (names != shapes)
        markets = count_populations(market, observed)
        notes += (
            _note_free_surplus(names, surplus, freedom, markets, needed)
            or offset
            or _note_source(names, freedom, markets)
        )
    return notes


def _note_confounded(
    frontier: Frontier, tastes: Tastes, estimated: list[Parameter], has_transfers: bool
) -> list[Note]:
    """On parameters that act alike, and on what a family takes for granted."""
    texts, bends = [], {*frontier.parameters} & {*estimated}
    if GAP in estimated and frontier.linear and not has_transfers:
        texts.append(
            "Under a linear frontier with weight w, the matching depends on surplus + (2w - 1) gap "
            "alone, so only the formulas and the priors tell the two apart."
        )
    scales = tastes.has_scales and {*tastes.parameters} & {*estimated}
    if frontier.linear and bends and scales and not has_transfers:
        texts.append(
            "A linear frontier's slope and the ratio of the taste scales have the same effect on "
            "the matching, so only the formulas and the priors tell them apart."
        )
    if isinstance(tastes, CobbDouglas) and not tastes.relative:
        texts.append(
            "With relative=False, marriage rates depend on a market's size. So counts must stand "
            "for people, or be sampled at one rate in every market, those of a scenario too."
        )
    if isinstance(frontier, Tax) and len(frontier.rates) > 1 and bends:
        texts.append("Nothing but their priors keeps estimated tax rates in a progressive order.")
    return [Note(text, "assumption") for text in texts]


def _note_free_surplus(
    names: list[str], surplus: Predictor, freedom: Freedom, markets: int, needed: int
) -> list[Note]:
    """A note if the surplus can fit the table whatever the values of these parameters."""
    if not (freedom.in_each_market or (freedom.shared and markets < needed)):
        return []
    reason = (
        "The surplus is free in every cell, so it can fit the table whatever the value, and the "
        "posterior reflects the priors."
    )
    if isinstance(surplus, FromFormula) and not surplus.linear.is_saturated:
        reason = (
            "With cells() any value fits the table, so the estimate rests on the assumption that "
            "the cells' own effects are small."
        )
    advice = f"This needs {needed} or more markets that share a surplus, with different sex ratios."
    return [undetermined(names, reason, advice)]


def _note_source(names: list[str], freedom: Freedom, markets: int) -> list[Note]:
    """What identifies these parameters, where it is not plainly the data."""
    listed = " and ".join(names)
    if markets == 1:
        finding = (
            f"In a single market, only the restrictions of the surplus formula identify {listed}."
        )
        advice = "Try other formulas, or add markets, before relying on the estimate."
        return [Note(finding, "functional_form", advice, names)]
    if freedom.by_shrinkage:
        finding = (
            f"Each market has its own value in every cell, so only their shrinkage identifies "
            f"{listed}."
        )
        advice = (
            "It takes the surplus to differ between markets by chance, and not with their people."
        )
        return [Note(finding, "method", advice, names)]
    return []
