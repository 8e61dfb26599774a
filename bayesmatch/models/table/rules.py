"""From what a user gave for each input of the equilibrium, the `Predictor` that stands for it."""

from typing import Any

import numpy as np

from bayesmatch.data.market import Market
from bayesmatch.economics.family import MEN, SURPLUS, WOMEN, Parameter, is_fixed
from bayesmatch.economics.tastes import Tastes
from bayesmatch.errors import SpecificationError
from bayesmatch.notes import Note
from bayesmatch.terms.formula_predictor import FromFormula
from bayesmatch.terms.function import FromFunction, Function
from bayesmatch.terms.grid import Grid
from bayesmatch.terms.predictors import EstimatedMargin, Fixed, OneNumber, Predictor
from bayesmatch.terms.priors import PriorTable, as_prior


class Rules:
    """A model's `predictors`, in the order of `given`. `observed` marks the markets in its fit."""

    def __init__(
        self,
        market: Market,
        given: dict[Parameter, Any],
        tastes: Tastes,
        priors: PriorTable,
        observed: np.ndarray,
        free_margins: bool,
    ) -> None:
        self._market, self._given, self._tastes = market, given, tastes
        self._priors, self._observed, self._free_margins = priors, observed, free_margins
        self.predictors = self._predictors()

    def _predictors(self) -> dict[Parameter, Predictor]:
        """The surplus comes last, since the size of the tastes widens its default prior."""
        found = {p: self._predictor(p) for p in self._given if p is not SURPLUS}
        market, scales = self._market, {p: found[p] for p in self._tastes.parameters}
        width = self._tastes.surplus_width((market.men.sum(1) + market.women.sum(1)).max())
        if self._tastes.has_unit:
            if any(scale.estimated for scale in scales.values()):
                width = 2.0  # uneven scales spread the surplus further than their mean does
            else:
                unit = self._tastes.unit({p: scale.evaluate({}) for p, scale in scales.items()})
                width = max(1.0, float(np.asarray(unit).mean()))
        found[SURPLUS] = self._predictor(SURPLUS, width=width)
        return {parameter: found[parameter] for parameter in self._given}

    def _predictor(
        self, parameter: Parameter, normalised: bool = False, width: float = 1.0
    ) -> Predictor:
        value, grid = self._given[parameter], Grid(self._market, parameter.level)
        if parameter in (MEN, WOMEN):
            kind = EstimatedMargin if self._free_margins else Fixed
            return kind(parameter, grid.array(value, parameter.name))
        if isinstance(value, Predictor):
            return value
        if isinstance(value, bool) or (isinstance(value, str) and not value.strip()):
            raise SpecificationError(
                f'{parameter.name} is {value!r}. Give a number to fix it, or a formula such as "1" '
                "to estimate it."
            )
        if is_fixed(value):
            return Fixed(parameter, parameter.check(grid.array(value, parameter.name)))
        if isinstance(value, Function):
            return FromFunction(parameter, value, grid)
        if isinstance(value, str):
            priors, observed = self._priors, self._observed
            return FromFormula(parameter, value, grid, priors, observed, normalised, width)
        return OneNumber(parameter, as_prior(value, parameter.name))

    def normalise_scales(self) -> list[Note]:
        """Multiplying every utility and both scales by one number changes no marriage."""
        scales = self._tastes.parameters
        if not self._tastes.has_scales or not all(self.predictors[p].has_level for p in scales):
            return []
        for parameter in scales:
            if isinstance(self._given[parameter], str):
                self._priors.forget(parameter.name)
                found = self._predictor(parameter, normalised=True)
                self.predictors[parameter] = (
                    found if found.estimated else Fixed(parameter, np.ones((1, 1, 1)))
                )
                text = (
                    f"One taste scale is a normalisation: {parameter.name} is set to a geometric "
                    "mean of 1 over types, and utilities are in that unit."
                )
                return [Note(text, parameters=[parameter.name])]
        return [
            Note("One taste scale is a normalisation, so only their priors set the level of both.")
        ]
