"""What marriage data can and cannot determine, said before any sampling."""

from bayesmatch.data.market import Market
from bayesmatch.economics.family import GAP, SURPLUS, Parameter
from bayesmatch.economics.frontier import Frontier
from bayesmatch.economics.logit import Logit
from bayesmatch.economics.tastes import Tastes
from bayesmatch.errors import NotIdentifiedError
from bayesmatch.inference.diagnostics import UNDETERMINED
from bayesmatch.inference.predictors import FromFormula, Predictor


def check(
    market: Market,
    frontier: Frontier,
    heterogeneity: Tastes,
    predictors: dict[Parameter, Predictor],
    markets: int,
) -> list[str]:
    """Refuse what is never identified, and return notes on what is identified only in part."""
    estimated = [parameter for parameter, rule in predictors.items() if rule.estimated]
    shapes = [p.name for p in (*frontier.parameters, *heterogeneity.parameters) if p in estimated]
    seen = market.transfers is not None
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
        logit = isinstance(heterogeneity, Logit)
        if not (frontier.transferable and logit) or set(estimated) - {SURPLUS} or seen:
            raise NotIdentifiedError(
                "A sample of couples only is supported under TU with fixed logit tastes, observed "
                "margins and no transfers. Anything more needs the singles, who set each partner's "
                "outside option: add them to the data."
            )
        dropped = surplus.linear.dropped if isinstance(surplus, FromFormula) else []
        notes.append(
            "Without singles, terms in one partner's attributes drop out"
            + (f": {', '.join(dropped)}" if dropped else "")
            + ". The surplus is known only up to such terms."
        )
    if seen:
        notes.append(
            "Observed transfers are taken to be in units of utility."
            + " If they are in money, estimate both sides' taste scales." * (not shapes)
            + " The gap is fixed: give it a formula to estimate both affinities."
            * (GAP not in estimated)
        )
        return notes
    if GAP in estimated and frontier.linear:
        notes.append(
            "Under a linear frontier the gap shifts the matching just as the surplus does, so only "
            "the formulas and the priors tell them apart."
        )
    sloped = frontier.linear and {*frontier.parameters} & {*estimated}
    if sloped and heterogeneity.has_scales and len(shapes) > 1:
        notes.append(
            "A linear frontier's slope and the ratio of the taste scales have the same effect on "
            "the matching, so only the formulas and the priors tell them apart."
        )
    listed = " and ".join(shapes)
    needed = 3 if GAP in estimated else 2
    if shapes and markets < needed and _is_free(surplus, market):
        notes.append(
            f"{listed}{UNDETERMINED}. The surplus is free in every cell, so it can "
            f"fit the table whatever the value, and the posterior reflects the priors. This needs "
            f"{needed} or more markets with different sex ratios."
        )
    elif shapes and markets == 1:
        notes.append(
            f"In a single market, only the restrictions of the surplus formula identify {listed}. "
            "Try other formulas, or add markets, before relying on the estimate."
        )
    return notes


def _is_free(surplus: Predictor, market: Market) -> bool:
    if not isinstance(surplus, FromFormula):
        return False
    saturated = len(surplus.linear.priors) >= market.couples[0].size
    return saturated or any(term.term.surface == "cells" for term in surplus.shrunk)
