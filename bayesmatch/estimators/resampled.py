"""A market as a model of itself: the surplus that fits each of some tables exactly."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self, cast

import numpy as np
import xarray as xr

from bayesmatch.data.market import Market
from bayesmatch.data.resampling import resample_households, resample_units
from bayesmatch.economics.cobb_douglas import CobbDouglas
from bayesmatch.economics.family import GAP, SURPLUS
from bayesmatch.economics.frontier import Frontier
from bayesmatch.economics.tastes import SIDES, Tastes
from bayesmatch.errors import NotIdentifiedError
from bayesmatch.models.table.model import Inputs, Model
from bayesmatch.solver.inverse import invert
from bayesmatch.solver.numeric import measure
from bayesmatch.solver.problem import join, split
from bayesmatch.summaries import marking_estimate
from bayesmatch.terms.arrays import Array, Draws
from bayesmatch.terms.grid import Grid
from bayesmatch.terms.predictors import Predictor, Target
from bayesmatch.terms.sources import Source

TOTALS = "households"
_ALMOST_NONE = 1e-13  # singles for each married person, of a type that has none in the data


class FromCounts(Predictor):
    """Tables whose totals are the draws. `SaturatedModel` finds their surplus.

    The totals that are 0 in the market's own table are left out, unless the tables are `fitted`.

    Attributes
    ----------
    obstacle : str or None
        Why the surplus and the utilities are not known, though the matchings that they give are.
    """

    def __init__(self, market: Market, fitted: bool = False) -> None:
        super().__init__(SURPLUS)
        self._market = market
        self._table = join(market.couples, market.single_men, market.single_women)
        self.filled = np.arange(self._table.size) if fitted else np.flatnonzero(self._table)
        self.variables = {TOTALS: {"filled_kind": range(self.filled.size)}}
        self.obstacle = None if fitted and market.has_singles else _find_obstacle(market)

    def build(self, source: Source, unit: Array | None, target: Target | None) -> Array:
        raise NotIdentifiedError("A market's own surplus has no prior. Give bm.Model a formula.")

    def tables(self, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The couples, the single men and the single women at each row of totals."""
        markets, men, women = self._market.shape
        tables = np.zeros((len(totals), self._table.size))
        tables[:, self.filled] = totals
        return split(tables.reshape(len(totals), markets, -1), (len(totals), markets), men, women)

    def evaluate(self, draws: Draws, grid: Grid | None = None, unit: Array | None = None) -> Array:
        raise NotIdentifiedError(
            "The other market has types that this one lacks, and a market's own surplus says "
            "nothing of them. Merge types, or fit a bm.Model, whose formula gives them one."
        )


class SaturatedModel(Model):
    """The model that fits every count of each draw's table, under any frontier and tastes."""

    @classmethod
    def of(cls, market: Market, fitted: bool = False, **arguments: Any) -> Self:
        """For resamples of a market, or for the tables of a fit. `arguments` are as in `Model`."""
        if market.transfers is not None:
            market = dataclasses.replace(market, transfers=None, transfer_couples=None)
        return cls(market, FromCounts(market, fitted), **arguments)  # type: ignore[arg-type]

    @property
    def counts(self) -> FromCounts:
        """The rule of the surplus."""
        return cast(FromCounts, self.predictors[SURPLUS])

    def inputs(
        self, draws: Draws, market: Market | None = None, given: Inputs | None = None
    ) -> Inputs:
        if market is not None:
            self.counts.evaluate(draws, Grid(market))
        inputs = super().inputs(draws, None, (given or {}) | {SURPLUS: np.zeros((1, 1, 1))})
        tables = self.counts.tables(draws[TOTALS])
        return inputs | {
            SURPLUS: exact_surplus(tables, self.market, self.frontier, self.tastes, inputs)
        }


def exact_surplus(
    tables: Sequence[np.ndarray], market: Market, frontier: Frontier, tastes: Tastes, inputs: Inputs
) -> np.ndarray:
    """The surplus at which these couples, single men and single women are the equilibrium.

    An empty cell is an impossible pair. A type without singles has almost none, which makes it
    marry whenever it can. With couples only, each type's people take the place of its singles.
    """
    couples, single_men, single_women = tables
    least = _ALMOST_NONE if market.has_singles else 1.0
    married = couples.sum(axis=-1, keepdims=True), couples.sum(axis=-2, keepdims=True)
    singles = [single_men[..., None], single_women[..., None, :]]
    people = [spouses + own for spouses, own in zip(married, singles, strict=True)]
    singles = [
        np.where(own > 0, own, least * spouses)
        for own, spouses in zip(singles, married, strict=True)
    ]
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(couples), *(np.log(np.where(own > 0, own, 1.0)) for own in singles)
        if isinstance(tastes, CobbDouglas):
            size = np.add(*(side.sum(axis=(-2, -1), keepdims=True) for side in people))
            fixed, his, hers = tastes.surplus_parts(logs, size)
            a, b = (inputs[parameter] for parameter in tastes.parameters)
            return fixed + a * his + b * hers
        volumes = Grid(market).log_volumes or (0.0, 0.0)
        U, V = (
            invert(tastes, side, logs[0] - logs[1 + k] - volumes[k], inputs, people[1 - k] > 0)[0]
            for k, side in enumerate(SIDES)
        )
    U, V, half_gap = np.where(couples > 0, U, 0.0), np.where(couples > 0, V, 0.0), inputs[GAP] / 2
    shape = (inputs[parameter] for parameter in frontier.parameters)
    surplus = (
        U + V
        if frontier.transferable
        else 2 * measure(frontier, U - half_gap, V + half_gap, *shape)
    )
    return np.where(couples > 0, surplus, -np.inf)


def _find_obstacle(market: Market) -> str | None:
    if not market.has_singles:
        return "with couples only, it is known only up to terms in one partner's attributes"
    sides = ("man", market.men, market.single_men), ("woman", market.women, market.single_women)
    for side, people, singles in sides:
        for where, kind in np.argwhere((people > 0) & (singles == 0))[:1]:
            label, name = market.coords[side][1][kind], market.coords["market"][1][where]
            place = f" in market {name}" if market.shape[0] > 1 else ""
            return (
                f"no {side} of the type {label} is single{place}, so the data put its gain from "
                "marriage at infinity. Merge it with a neighbour, or fit a bm.Model"
            )
    return None


def draw_tables(model: SaturatedModel, count: int, rng: np.random.Generator) -> xr.Dataset:
    """One chain of draws: the observed table, and then resamples of it."""
    rule, market, sample = model.counts, model.market, model.sample
    observed = sample.table.ravel()[rule.filled]
    if market.sampling_units is None:
        weights = 1 / sample.own_rates.ravel()[rule.filled]
        others = resample_households(observed, weights, count - 1, rng)
    else:
        others = resample_units(sample.table.ravel(), market.sampling_units, count - 1, rng)
    totals, men, women = np.vstack([observed, others]), [], []
    for part in model.chunks(count):
        couples, single_men, single_women = rule.tables(totals[part])
        men.append(single_men + couples.sum(axis=-1))
        women.append(single_women + couples.sum(axis=-2))
    draws = {TOTALS: totals, "men": np.concatenate(men), "women": np.concatenate(women)}
    return marking_estimate(model.to_dataset(draws, 1))
