"""A fit's markets at each posterior draw, as estimated or under a scenario."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayesmatch.data.market import Market
from bayesmatch.economics.family import GAP, MEN, SURPLUS, WOMEN
from bayesmatch.economics.frontier import Frontier
from bayesmatch.economics.tastes import Tastes
from bayesmatch.errors import SpecificationError
from bayesmatch.inference.fit import Fit, in_chunks, select_draws
from bayesmatch.inference.model import Inputs, Model
from bayesmatch.solver.problem import Equilibrium


@dataclass(frozen=True)
class World:
    """Draws of a model's parameters, and the markets in which to solve them.

    Attributes
    ----------
    market : Market
        The model's own, or one with more types.
    change : callable
        Turns the estimated inputs of the equilibrium into the scenario's.
    """

    model: Model
    draws: xr.Dataset
    market: Market
    frontier: Frontier
    heterogeneity: Tastes
    change: Callable[[Inputs], Inputs] = field(default=dict)

    @classmethod
    def of(cls, fit: Fit, draws: int | None = None) -> "World":
        """The markets as they were estimated."""
        posterior = select_draws(fit, draws)
        return cls.at(fit.model, posterior)

    @classmethod
    def at(cls, model: Any, draws: xr.Dataset) -> "World":
        """A model's markets at these draws."""
        if not isinstance(model, Model):
            raise SpecificationError(
                f"This analysis is for a bm.Model of a table of households, not for a "
                f"{type(model).__name__}."
            )
        return cls(model, draws, model.market, model.frontier, model.heterogeneity)

    @property
    def count(self) -> int:
        """The number of draws."""
        return self.draws.sizes["chain"] * self.draws.sizes["draw"]

    def solved(self) -> Iterator[tuple[slice, "Solved"]]:
        """The equilibria, a few draws at a time."""
        other = None if self.market is self.model.market else self.market
        for part, draws in in_chunks(self.model, self.draws):
            yield part, Solved(self, self.change(self.model.inputs(draws, other)))

    def dataset(
        self, arrays: dict[str, tuple[tuple, np.ndarray]], coords: Any = None
    ) -> xr.Dataset:
        """Arrays with one leading axis of draws, each with its other dimensions, as a Dataset."""
        shape = (self.draws.sizes["chain"], self.draws.sizes["draw"])
        return xr.Dataset(
            {
                name: (("chain", "draw", *dims), values.reshape(*shape, *values.shape[1:]))
                for name, (dims, values) in arrays.items()
            },
            {dim: self.draws[dim].to_numpy() for dim in ("chain", "draw")}
            | (self.market.coords if coords is None else coords),
        )


class Solved:
    """Equilibria at a few draws. Arrays have the axes (draw, market, ...)."""

    def __init__(self, world: World, inputs: Inputs) -> None:
        self.world, self.inputs = world, inputs
        self.problem = world.model.problem(inputs, world.frontier, world.heterogeneity)
        self.logs, self.households = self.problem.solve()
        self.matching = Equilibrium.unpack(self.logs, self.households, *self.problem.shape)
        self.men, self.women = inputs[MEN][..., 0], inputs[WOMEN][..., 0, :]
        self.surplus, self.gap = inputs[SURPLUS], inputs[GAP]

    @cached_property
    def _choices(self) -> tuple[np.ndarray, ...]:
        """The arguments of a taste model's utilities."""
        matching, odds = self.matching, []
        for singles in (
            matching.log_single_men[..., None],
            matching.log_single_women[..., None, :],
        ):
            odds.append(matching.log_couples - np.where(singles > -np.inf, singles, np.nan))
        return *odds, *(self.inputs[p] for p in self.world.heterogeneity.parameters)

    @cached_property
    def systematic_utilities(self) -> tuple[np.ndarray, np.ndarray]:
        """U and V in each cell. Where types are bins, they do not depend on the bins' widths."""
        men_odds, women_odds, *parameters = self._choices
        his, hers = self.world.model.log_choices or (0.0, 0.0)
        return self.world.heterogeneity.utilities(men_odds - his, women_odds - hers, *parameters)

    @cached_property
    def expected_utilities(self) -> tuple[np.ndarray, np.ndarray]:
        """Each type's expected gain from the market; NaN for a type with nobody in it."""
        return self.world.heterogeneity.expected_utilities(*self._choices)
