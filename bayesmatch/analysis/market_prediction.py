"""What a fit predicts of one market from its populations, beside what happened there."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayesmatch.analysis.solved.table.draws import SolvedTable
from bayesmatch.data.market import Market
from bayesmatch.economics.family import MEN, SURPLUS, WOMEN
from bayesmatch.models.fit import Fit, select_draws
from bayesmatch.models.table.likelihood import Sample
from bayesmatch.models.table.misfit import generators
from bayesmatch.models.table.model import Inputs, Model
from bayesmatch.solver.problem import split
from bayesmatch.summaries import interval

RATES, CELLS = "marriage rates", "cells"
_PATTERN_DRAWS, _INTERVAL_DRAWS = 200, 2_000
_MAX_FLOATS = 10_000_000  # in the draws of intervals
_MAX_STEPS, _LONGEST_STEP, _CLOSE = 40, 10.0, 1e-6


@dataclass(frozen=True)
class Intervals:
    """Some of a market's figures, and their predictive intervals in a new sample.

    Attributes
    ----------
    observed, lower, median, upper, inside : ndarray
        Of each figure. Types with nobody are NaN.
    replicated_inside : ndarray
        How many figures of a sample simulated at each draw are inside.
    """

    observed: np.ndarray
    lower: np.ndarray
    median: np.ndarray
    upper: np.ndarray
    inside: np.ndarray
    replicated_inside: np.ndarray

    @classmethod
    def of(
        cls, observed: np.ndarray, replicated: np.ndarray, slack: np.ndarray, prob: float
    ) -> Self:
        """From the figures of simulated samples. One within `slack` of an interval is inside it."""
        low, high = interval(prob).values()
        lower, median, upper = np.quantile(replicated, [low, 0.5, high], axis=0)
        inside = [(own >= lower - slack) & (own <= upper + slack) for own in (observed, replicated)]
        return cls(observed, lower, median, upper, inside[0], inside[1].sum(axis=1))

    @property
    def count(self) -> int:
        """The number of figures."""
        return int(np.isfinite(self.observed).sum())


@dataclass(frozen=True)
class MarketPrediction(Intervals):
    """Its own figures are marriage rates, men's first; or the cells, if there are no singles.

    Attributes
    ----------
    counts, chances : ndarray
        The sampled households of each kind, and their mean predicted probabilities.
    totals : ndarray
        The predicted number of couples at each draw.
    couples, pattern : ndarray, shape (men, women)
        As observed, and as predicted given their total.
    noise : float
        The share that a true `pattern` would misplace in a sample of this design.
    given_total : dict of Intervals
        Of the marriage rates and of the cells, when the market's number of couples is known. It is
        empty if there are no singles, since that number is then always known.
    """

    counts: np.ndarray
    chances: np.ndarray
    totals: np.ndarray
    couples: np.ndarray
    pattern: np.ndarray
    noise: float
    has_singles: bool
    given_total: dict[str, Intervals]

    @property
    def misplaced(self) -> float:
        """Half the sum of the absolute differences between the two tables' shares of couples."""
        return float(_misplaced(self.couples, self.pattern))


def predict_market(fit: Fit, model: Model, position: int, prob: float) -> MarketPrediction:
    """For the market at this position, whose populations are taken as observed."""
    one, seed = _OneMarket(model, position), fit.settings["random_seed"]
    sample, generator = one.sample, generators(np.random.default_rng([seed, position]))

    def at(most: int | None) -> SolvedTable:
        draws = select_draws(fit, most and max(most // fit.posterior.sizes["chain"], 1))
        return SolvedTable.estimated(model, draws[list(model.variables)])

    def plain(_: slice, inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
        households = one.solve(one.own(inputs))
        chances = sample.probabilities(households).sum(axis=(0, 1), keepdims=True)[0]
        return chances, one.couples(households).sum(axis=(1, 2))

    def given_total(part: slice, inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
        inputs, households = one.meeting_total(one.own(inputs))
        pair = map(one.couples, one.resample(inputs, households, generator(2 * part.start)))
        return one.couples(households).sum(axis=0, keepdims=True), _misplaced(*pair)

    def new_sample(part: slice, inputs: Inputs) -> np.ndarray:
        households = one.solve(inputs := one.own(inputs))
        table, again = one.resample(inputs, households, generator(2 * part.start + 1))
        return one.with_noise(main, households, table, again)

    def new_sample_given_total(part: slice, inputs: Inputs) -> list[np.ndarray]:
        inputs, households = one.meeting_total(one.own(inputs))
        table, again = one.resample(inputs, households, generator(2 * part.start + 1))
        return [one.with_noise(kind, households, table, again) for kind in (RATES, CELLS)]

    def intervals(kind: str, parts: Iterable[np.ndarray]) -> Intervals:
        observed = one.figures(kind, sample.table[None])[0]
        return Intervals.of(observed, np.concatenate(list(parts)), one.half_a_household(kind), prob)

    chances, totals = map(np.concatenate, zip(*at(None).map_inputs(plain), strict=True))
    patterns = at(_PATTERN_DRAWS).map_inputs(given_total)
    pattern, noise = map(np.concatenate, zip(*patterns, strict=True))
    couples, main = sample.market.couples[0], RATES if one.has_singles else CELLS
    most = int(np.clip(_MAX_FLOATS // couples.size, _PATTERN_DRAWS, _INTERVAL_DRAWS))
    conditional = {}
    if one.has_singles:
        parts = zip(*at(most).map_inputs(new_sample_given_total), strict=True)
        conditional = {k: intervals(k, own) for k, own in zip((RATES, CELLS), parts, strict=True)}
    return MarketPrediction(
        **vars(intervals(main, at(most).map_inputs(new_sample))),
        counts=sample.counts[0],
        chances=chances.sum(axis=0) / len(totals),
        totals=totals,
        couples=couples,
        pattern=pattern.sum(axis=0) * (couples.sum() / pattern.sum()),
        noise=float(np.nanmean(noise)),
        has_singles=one.has_singles,
        given_total=conditional,
    )


def _misplaced(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # of a sample with no couple
        first, second = (table / table.sum(axis=(-2, -1), keepdims=True) for table in (one, other))
    return np.abs(first - second).sum(axis=(-2, -1)) / 2


class _OneMarket:
    """One of a model's markets. Households have the shape (draws, 1, kinds)."""

    def __init__(self, model: Model, position: int) -> None:
        self._model, self._position = model, position
        market = _alone(model.market, position)
        self.sample, self.has_singles = Sample(market, np.ones(1, bool)), market.has_singles

    def own(self, inputs: Inputs) -> Inputs:
        """This market's part of every market's inputs."""
        return {
            parameter: value.take([self._position], axis=-3) if value.shape[-3] > 1 else value
            for parameter, value in inputs.items()
        }

    def solve(self, inputs: Inputs) -> np.ndarray:
        return self._model.solve(inputs)[1]

    def _split(self, households: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return split(households[:, 0], households.shape[:1], *self.sample.market.shape[1:])

    def couples(self, households: np.ndarray) -> np.ndarray:
        return self._split(households)[0]

    def figures(self, kind: str, households: np.ndarray) -> np.ndarray:
        """The marriage rates or the cells, with a row for each draw."""
        couples, men, women = self._split(households)
        if kind == CELLS:
            market = self.sample.market
            present = np.outer(market.men > 0, market.women > 0)
            return np.where(present, couples, np.nan).reshape(len(couples), -1)
        married = np.hstack([couples.sum(axis=2), couples.sum(axis=1)])
        with np.errstate(invalid="ignore"):
            return married / (married + np.hstack([men, women]))

    def with_noise(
        self, kind: str, households: np.ndarray, table: np.ndarray, again: np.ndarray
    ) -> np.ndarray:
        """The figures of these households, plus the sampling error that `resample` drew."""
        error = np.nan_to_num(self.figures(kind, table) - self.figures(kind, again))
        return np.clip(self.figures(kind, households) + error, 0, 1 if kind == RATES else None)

    def half_a_household(self, kind: str) -> np.ndarray:
        """In each figure. Simulated samples hold whole ones, and weighted data need not."""
        market = self.sample.market
        if kind == CELLS:
            return 0.5 / self.sample.own_rates[0, : market.couples.size]
        people = np.hstack([market.men, market.women])[0]
        return 0.5 * market.couple_weight[0] / np.where(people > 0, people, np.nan)

    def resample(
        self, inputs: Inputs, households: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """A sample under the design, and the equilibrium among that sample's own people.

        The real table is predicted from its own people too, so its noise is the two's difference.
        """
        table = self.sample.draw(households, rng)
        couples, men, women = self._split(table)
        people = {
            MEN: (men + couples.sum(axis=2))[:, None, :, None],
            WOMEN: (women + couples.sum(axis=1))[:, None, None, :],
        }
        return table, self.solve(inputs | people)

    def meeting_total(self, inputs: Inputs) -> tuple[Inputs, np.ndarray]:
        """The inputs and the solution, with each draw's surplus shifted to give the true total.

        The secant method needs few steps, since Choo and Siow's statistic of the whole market is
        nearly linear in the shift.
        """
        households, wanted = self.solve(inputs), self.sample.market.couples.sum()
        if not self.has_singles:
            return inputs, households

        def statistic(rows: np.ndarray) -> np.ndarray:
            couples, men, women = (part.reshape(len(rows), -1).sum(1) for part in self._split(rows))
            floor = wanted * _CLOSE**2
            return 2 * np.log(couples + floor) - np.log(men + floor) - np.log(women + floor)

        target, found = statistic(self.sample.table[None]), statistic(households)
        slope = np.ones(len(households))
        for _ in range(_MAX_STEPS):
            is_off = np.abs(self.couples(households).sum(axis=(1, 2)) / wanted - 1) > _CLOSE
            if not is_off.any():
                break
            step = is_off * np.clip((target - found) / slope, -_LONGEST_STEP, _LONGEST_STEP)
            inputs = inputs | {SURPLUS: inputs[SURPLUS] + step[:, None, None, None]}
            households, before = self.solve(inputs), found
            found = statistic(households)
            slope = np.maximum((found - before) / np.where(step == 0, 1.0, step), 1e-3)
        return inputs, households


def _alone(market: Market, position: int) -> Market:
    """One market's table and design."""
    rows, units = [position], market.sampling_units
    if units is not None:
        entries = slice(position * market.kinds, (position + 1) * market.kinds)
        units = replace(units, totals=units.totals[:, entries])
    arrays = ("couples", "single_men", "single_women", "couple_weight", "single_weight")
    return replace(
        market,
        **{name: getattr(market, name)[rows] for name in arrays},
        markets=market.markets.iloc[rows],
        transfers=None,
        transfer_couples=None,
        cell_weights=None if market.cell_weights is None else market.cell_weights[rows],
        sampling_units=units,
    )
