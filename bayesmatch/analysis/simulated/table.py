"""Tables of households simulated from a `Model`."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from bayesmatch.analysis.arguments import check_known
from bayesmatch.analysis.simulated.protocol import Simulator, Truth, known_value
from bayesmatch.analysis.simulated.verdict import Check
from bayesmatch.analysis.solved.protocol import Variables
from bayesmatch.analysis.solved.table.draws import SolvedTable
from bayesmatch.analysis.solved.table.equilibria import Equilibria
from bayesmatch.analysis.tails import Tails
from bayesmatch.data.market import Market
from bayesmatch.economics.family import MEN, SURPLUS, WOMEN
from bayesmatch.errors import SpecificationError
from bayesmatch.models.fit import in_chunks
from bayesmatch.models.table.misfit import generators, remedy
from bayesmatch.models.table.model import Model
from bayesmatch.models.table.transfers import TRANSFER_SD
from bayesmatch.notes import Note
from bayesmatch.solver.problem import split
from bayesmatch.terms.arrays import ARRAYS
from bayesmatch.terms.grid import LEVELS, Grid

_TABLE = {"couples": LEVELS["cell"], "single_men": LEVELS["man"], "single_women": LEVELS["woman"]}


class TableSimulator(Simulator[Model]):
    """Households are sampled under the market's own design."""

    def samples(self, draws: xr.Dataset, rng: np.random.Generator, of_prior: bool) -> xr.Dataset:
        """Of the observed size. A prior's households may be far fewer, so it keeps the rate."""
        solved = SolvedTable.estimated(self.model, draws)
        sample, generator = solved.model.sample, generators(rng)
        drawn = np.empty((solved.count, *sample.table.shape))

        def fill(part: slice, equilibria: Equilibria) -> None:
            households, own = equilibria.households, generator(part.start)
            if of_prior:
                sizes = (households * sample.own_rates).sum(axis=-1)
                drawn[part] = sample.draw_households(households, own, sizes)
            else:
                drawn[part] = sample.draw(households, own)

        list(solved.map_equilibria(fill))
        return solved.dataset(_as_households(drawn, solved.market), solved.market.coords)

    def beside_data(self, samples: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
        names = _observed_names(self.model.market)
        return samples[names], self.model.market.to_dataset()[names]

    def check(self, posterior: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator) -> Check:
        """The model meets the margins, so each table's deviance is measured at its own."""
        solved = SolvedTable.estimated(self.model, draws)
        model, sample, market = solved.model, solved.model.sample, solved.market
        tails = Tails(solved.count, sample.table.shape, (0.05, 0.95))
        expected, deviances = np.zeros(sample.table.shape), []
        for found in model.replicate((part for _, part in in_chunks(model, solved.draws)), rng):
            deviances.append([found.deviance, found.replicated_deviance])
            tails.add(found.table)
            expected += found.households.sum(axis=0)
        lower, upper = tails.ends()
        expected /= solved.count
        fitted = sample.sizes[:, None] * sample.probabilities(expected) / sample.rates
        precision = sample.own_rates / sample.rates / sample.design_effects
        residuals = np.sign(sample.table - fitted) * np.sqrt(
            np.abs(sample.deviance(sample.table, expected)) * precision
        )
        # Simulated samples hold whole households, and weighted data need not.
        slack = 0.5 / sample.own_rates
        inside = (sample.table >= lower - slack) & (sample.table <= upper + slack)

        def dataset(rows: np.ndarray) -> xr.Dataset:
            return xr.Dataset(_as_households(rows, market), market.coords)[_observed_names(market)]

        residuals = np.where(expected > 0, residuals, np.nan)
        deviance, replicated = np.concatenate(deviances, axis=1)
        return Check(
            observed=dataset(sample.table),
            fitted=dataset(fitted),
            lower=dataset(lower),
            upper=dataset(upper),
            residuals=dataset(residuals),
            deviance=deviance,
            replicated_deviance=replicated,
            coverage=float(inside[(expected > 0) & model.observed[:, None]].mean()),
            remedy=remedy(sample, model.predictors[SURPLUS]),
        )

    def simulate(
        self, parameters: Truth, sample_size: float | None, rng: np.random.Generator
    ) -> Market:
        model, market = self.model, self.model.market
        known = [*model.variables, *(parameter.name for parameter in model.predictors)]
        if not isinstance(parameters, xr.Dataset):
            check_known(parameters, known, "The model has no parameter")
        draws, direct = {}, {}
        for parameter, predictor in model.predictors.items():
            grid = Grid(market, parameter.level)
            needed = [name for name in predictor.variables if name != parameter.name]
            if parameter.name in parameters:
                direct[parameter] = parameter.check(
                    grid.array(parameters[parameter.name], parameter.name)
                )
            elif parameter in (MEN, WOMEN):
                direct[parameter] = grid.array(getattr(market, parameter.name), parameter.name)
            elif predictor.estimated:
                for name in needed or [parameter.name]:
                    draws[name] = _one_draw(model, parameters, name, parameter.name)
        inputs = model.inputs(draws, given=direct)
        problem = model.problem(inputs)
        households = problem.solve()[1].reshape(market.shape[0], -1)

        table = model.sample.draw_households(households, rng, sample_size)
        counts = split(table, market.shape[:1], *market.shape[1:])
        parts: dict[str, Any] = dict(zip(_TABLE, counts, strict=True))
        if model.transfers is not None:
            couples = np.where(model.transfers.couples > 0, parts["couples"], 0.0)
            means = model.transfers.predict(ARRAYS, inputs, problem.rows)
            with np.errstate(divide="ignore", invalid="ignore"):
                sd = inputs[TRANSFER_SD] / np.sqrt(couples / model.transfers.weights)
                means = means + sd * rng.normal(size=market.shape)
            means = np.where(couples > 0, means.reshape(market.shape), np.nan)
            parts |= {"transfers": means, "transfer_couples": couples}
        notes = ["These data are simulated."]
        if market.sampling_units is not None:
            notes.append("Households are drawn one by one, with no clusters, strata or replicates.")
        return dataclasses.replace(
            market, **parts, sampling_units=None, notes=tuple(Note(text, "data") for text in notes)
        )


def _as_households(rows: np.ndarray, market: Market) -> Variables:
    """Rows of households, of shape (..., markets, kinds), as the variables of a table."""
    parts = split(rows, rows.shape[:-1], *market.shape[1:])
    return {name: (dims, part) for (name, dims), part in zip(_TABLE.items(), parts, strict=True)}


def _observed_names(market: Market) -> list[str]:
    """The variables of a table that this market's survey observes."""
    return list(_TABLE) if market.has_singles else ["couples"]


def _one_draw(model: Model, parameters: Truth, name: str, parameter: str) -> np.ndarray:
    if name not in parameters:
        raise SpecificationError(
            f"parameters has no value for {name}. Give one, or give {parameter} itself as a "
            "number, an array or an expression."
        )
    return known_value(parameters[name], model.labels(name), name)[None]
