"""Hold a table as it is, and change what is assumed about how it would respond."""

from typing import TypeVar, cast

import numpy as np

from bayesmatch.analysis.solved.kinds import table_model
from bayesmatch.analysis.solved.sources import Source, caveats, draws_of
from bayesmatch.analysis.solved.table.anchored import Anchored, Borrowed
from bayesmatch.analysis.solved.table.people import positions, with_types
from bayesmatch.data.market import Market
from bayesmatch.economics.family import GAP, Family, Parameter
from bayesmatch.economics.frontier import Frontier
from bayesmatch.economics.logit import Logit
from bayesmatch.economics.tastes import Tastes
from bayesmatch.economics.tu import TU
from bayesmatch.errors import NotIdentifiedError, SpecificationError
from bayesmatch.estimators.resampled import SaturatedModel
from bayesmatch.fitting.point_estimate import PointEstimate
from bayesmatch.models.fit import Fit, in_chunks
from bayesmatch.notes import Note, with_code
from bayesmatch.solver.problem import check_families
from bayesmatch.terms.function import Function
from bayesmatch.terms.grid import Grid
from bayesmatch.terms.priors import Prior

FamilyT = TypeVar("FamilyT", bound=Family)


def anchor(
    source: Source,
    frontier: Frontier | None = None,
    heterogeneity: Tastes | None = None,
    like: Fit | PointEstimate | None = None,
) -> Anchored:
    """The source's table under another frontier or other tastes, with no sampling.

    At each draw of the table, the surplus is the one that reproduces it exactly. So the baseline is
    the source's own, and only the response to a scenario depends on what is assumed here.

    Parameters
    ----------
    source : Market, Fit or point estimate
        A market gives its own counts, in which an empty cell stays empty. In a thin table, anchor
        on a fit instead.
    frontier, heterogeneity : optional
        With each parameter a number, an array, an expression for its value, or a `Prior`. A prior
        is drawn from, and not updated. By default they are those of `like`, or else TU and logit
        tastes.
    like : Fit or point estimate, optional
        A fit, usually of other markets, whose frontier and tastes to take with their uncertainty.

    Returns
    -------
    An anchored table, for `outcomes`, `counterfactual` and the other analyses that take a market

    Examples
    --------
    >>> costly = anchor(market, frontier=ETU(tau=Prior("LogNormal", mu=0, sigma=1)))
    >>> counterfactual(costly, scale_men=0.9)
    >>> counterfactual(anchor(market, like=fit_of_other_markets), scale_men=0.9)
    """
    source = source.source if isinstance(source, Anchored) else source
    if not isinstance(source, Source):
        raise SpecificationError(
            f"source is a {type(source).__name__}. Give a market, a fit or a point estimate."
        )
    if not isinstance(like, Fit | PointEstimate | None):
        raise SpecificationError(
            f"like is a {type(like).__name__}. Give a fit or a point estimate, whose frontier and "
            "tastes are to be taken."
        )
    if like is not None and frontier is not None and heterogeneity is not None:
        raise SpecificationError(
            "With both frontier and heterogeneity given, nothing is taken from like. Leave one out."
        )
    check_families(frontier or TU(), heterogeneity or Logit())
    market = source if isinstance(source, Market) else table_model(source.model).market
    arguments: dict[str, object] = {}
    if like is not None:
        arguments = _Lender(like, market).arguments(frontier is None, heterogeneity is None)
    if frontier is not None:
        arguments["frontier"] = _assumed(frontier, market)
    if heterogeneity is not None:
        arguments["heterogeneity"] = _assumed(Grid(market).resolve(heterogeneity), market)
    if not isinstance(source, Market) and table_model(source.model).margins == "observed":
        arguments["margins"] = "observed"
    model = SaturatedModel.of(market, not isinstance(source, Market), **arguments)
    return Anchored(source, like, model, _notes(source, like, model))


def _assumed(family: FamilyT, market: Market) -> FamilyT:
    """The family with its expressions evaluated. Nothing in it may be left to estimate."""
    values = dict(family.values)
    for parameter, value in values.items():
        if isinstance(value, Function) or (isinstance(value, str) and value.strip() == "1"):
            raise SpecificationError(
                f"An anchored table estimates nothing, so give {parameter.name} a number or a "
                f"bm.Prior, as in {type(family).__name__}({parameter.argument}=0.5). To take an "
                "estimate from a fit, give that fit as like."
            )
        if isinstance(value, str):
            array = Grid(market, parameter.level).array(value, parameter.name)
            values[parameter] = _by_level(array, parameter)
    return family.with_values(values)


def _by_level(array: np.ndarray, parameter: Parameter) -> np.ndarray:
    """An array over (market, man, woman), with only the axes that a user gives this parameter."""
    return {"cell": array, "man": array[..., 0], "woman": array[..., 0, :]}[parameter.level]


class _Lender:
    """A fit's frontier and tastes, for the types of another market."""

    def __init__(self, fit: Fit | PointEstimate, market: Market) -> None:
        self._model, self._market = table_model(fit.model), market
        if isinstance(fit, PointEstimate) and not fit.converged:
            raise SpecificationError("like is an estimate that was not found. Use a fit of it.")
        self._chunks = [part for _, part in in_chunks(self._model, draws_of(fit, None, 0).draws)]

    def arguments(self, frontier: bool, tastes: bool) -> dict[str, object]:
        """Those of `Model` that give the frontier with its gap, or the tastes, or both."""
        model, found = self._model, dict[str, object]()
        if frontier:
            found["frontier"] = self._family(model.frontier)
            if model.gap is not None:
                found["gap"] = self._value(GAP)
        if tastes:
            resolved = Grid(self._market).resolve(model.heterogeneity)
            if resolved.parameters != model.tastes.parameters:
                raise NotIdentifiedError(
                    "This market's types make other nests than those of like. Read both with the "
                    "same types."
                )
            found["heterogeneity"] = self._family(resolved)
        return found

    def _family(self, family: FamilyT) -> FamilyT:
        return family.with_values({p: self._value(p) for p in family.parameters})

    def _value(self, parameter: Parameter) -> Prior | np.ndarray | float:
        values = self._evaluate(parameter, None)
        own, other = self._model.market, self._market
        if values.shape[-3] > 1 and not own.markets["market"].equals(other.markets["market"]):
            raise NotIdentifiedError(
                f"In like, {parameter.name} differs between its markets, so it has no value for "
                "another. Fit one that the markets share."
            )
        if values.shape[-2:] != (1, 1):
            both = with_types(own, other)
            values = values if both is own else self._evaluate(parameter, both)
            for axis, dim in ((-2, "man"), (-1, "woman")):
                if values.shape[axis] > 1:
                    values = values.take(
                        positions(other.attributes[dim], both.attributes[dim]), axis
                    )
        if self._model.predictors[parameter].estimated:
            return cast(Prior, Borrowed(parameter, values))
        return values.item() if values.size == 1 else _by_level(values, parameter)

    def _evaluate(self, parameter: Parameter, market: Market | None) -> np.ndarray:
        """At every draw if it is estimated, and for the types of another market if one is given."""
        model, grid = self._model, None if market is None else Grid(market, parameter.level)
        rule = model.predictors[parameter]
        if not rule.estimated:
            return rule.evaluate({}, grid)
        if parameter is GAP:  # which is in units of the tastes
            return np.concatenate([model.inputs(part, market)[GAP] for part in self._chunks])
        return np.concatenate([rule.evaluate(part, grid) for part in self._chunks])


def _notes(source: Source, like: Fit | PointEstimate | None, model: SaturatedModel) -> list[Note]:
    """The source's notes on its table, and the lender's on its estimates."""
    method = Note(f"The table is anchored under {model.frontier} and {model.heterogeneity}.")
    table = [note for note in caveats(source) if note.code not in ("undetermined", "rival_mode")]
    if like is None:
        return [method, *table]
    lent = [note for note in caveats(like) if note.severity == "warning"]
    lent += with_code(like.model.notes, "functional_form")
    whose = "" if like is source else "In the fit that lends its estimates: "
    return list(dict.fromkeys([method, *table, *(note.prefixed(whose) for note in lent)]))
