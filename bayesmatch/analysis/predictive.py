"""Simulated tables: from the prior, from the posterior, or from known parameters."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayesmatch.analysis.arguments import ByType, Seed, check_known
from bayesmatch.analysis.solved.kinds import model_of, solved_table, table_model
from bayesmatch.analysis.solved.protocol import Variables
from bayesmatch.analysis.solved.table.draws import SolvedTable
from bayesmatch.analysis.solved.table.equilibria import Equilibria
from bayesmatch.data.market import Market
from bayesmatch.economics.family import MEN, WOMEN, as_floats
from bayesmatch.errors import SpecificationError
from bayesmatch.fitting.sampling import check_count
from bayesmatch.models.fit import Fit
from bayesmatch.models.table.misfit import generators
from bayesmatch.models.table.model import Model
from bayesmatch.models.table.transfers import TRANSFER_SD
from bayesmatch.progress import showing
from bayesmatch.solver.problem import split
from bayesmatch.terms.arrays import ARRAYS
from bayesmatch.terms.grid import LEVELS, Grid

Truth = Mapping[str, ByType | Mapping[str, float]]
"""Known parameters by name. Coefficients may be given by term."""
_TABLE = {"couples": LEVELS["cell"], "single_men": LEVELS["man"], "single_women": LEVELS["woman"]}


def prior_predictive(
    model: Model, draws: int = 500, *, random_seed: Seed = None, progressbar: bool = True
) -> xr.Dataset:
    """Tables that the model expects before it sees who married whom.

    Returns a Dataset of ``couples``, ``single_men`` and ``single_women`` in the units of the
    input table, with the parameters that produced each. With `progressbar`, a call that takes
    more than a moment shows the time left.
    """
    check_count("draws", draws, 1)
    rng, model = np.random.default_rng(random_seed), table_model(model_of(model))
    parameters = model.to_dataset(model.draw_prior(draws, rng), 1)
    with showing(progressbar):
        tables = _tables(SolvedTable.estimated(model, parameters), rng, same_rate=True)
    return tables.merge(parameters, compat="override", join="exact")


def posterior_predictive(
    fit: Fit,
    *,
    draws: int | None = None,
    random_seed: Seed = None,
    extend_inferencedata: bool = False,
    progressbar: bool = True,
) -> xr.Dataset:
    """A new sample from the same survey design at each posterior draw, or at `draws` a chain.

    Returns a Dataset of ``couples``, ``single_men`` and ``single_women`` in the units of the
    input table. With `extend_inferencedata`, ``fit.idata`` also gains these tables and the observed
    one, as the groups ``posterior_predictive`` and ``observed_data`` that ArviZ's predictive plots
    read. The groups replace any earlier ones, and hold only couples if the data have no singles.
    With `progressbar`, a call that takes more than a moment shows the time left.
    """
    solved = solved_table(fit, draws)
    with showing(progressbar):
        tables = _tables(solved, np.random.default_rng(random_seed))
    if extend_inferencedata:
        groups = {"posterior_predictive": tables, "observed_data": solved.market.to_dataset()}
        for name, dataset in groups.items():
            if name in fit.idata:
                del fit.idata[name]  # ArviZ 0 would list the group twice
            fit.idata[name] = dataset[observed_names(solved.market)].copy(deep=True)
    return tables


def as_households(rows: np.ndarray, market: Market) -> Variables:
    """Rows of households, of shape (..., markets, kinds), as the variables of a table."""
    parts = split(rows, rows.shape[:-1], *market.shape[1:])
    return {name: (dims, part) for (name, dims), part in zip(_TABLE.items(), parts, strict=True)}


def observed_names(market: Market) -> list[str]:
    """The variables of a table that this market's survey observes."""
    return list(_TABLE) if market.has_singles else ["couples"]


def _tables(solved: SolvedTable, rng: np.random.Generator, same_rate: bool = False) -> xr.Dataset:
    """Samples of the observed size, or at the observed rate where households may be far fewer."""
    sample, generator = solved.model.sample, generators(rng)
    drawn = np.empty((solved.count, *sample.table.shape))

    def fill(part: slice, equilibria: Equilibria) -> None:
        households, own = equilibria.households, generator(part.start)
        if same_rate:
            sizes = (households * sample.own_rates).sum(axis=-1)
            drawn[part] = sample.draw_households(households, own, sizes)
        else:
            drawn[part] = sample.draw(households, own)

    list(solved.map_equilibria(fill))
    return solved.dataset(as_households(drawn, solved.market), solved.market.coords)


def simulate(
    model: Model,
    parameters: Truth,
    *,
    sample_size: float | None = None,
    random_seed: Seed = None,
) -> Market:
    """Draw a sample of households from a model with known parameters.

    The model's market gives the types, the populations and the sampling rates; its couples play
    no part. The sample's own margins vary, as those of a real survey do. Transfers are drawn for
    the cells in which the model's market has them.

    Parameters
    ----------
    model : Model
    parameters : dict or Dataset
        A value for each estimated parameter: either its posterior variables, such as
        ``surplus_coefficients`` (a list, or a dict by term), or the parameter itself, such as
        ``tau`` or ``surplus`` (a number, an array or an expression). One draw of a posterior or
        of `prior_predictive` will do.
    sample_size : float, optional
        Sampled households in each market. By default, as many as the model's market has.

    Examples
    --------
    >>> market = simulate(model, {"surplus": "-abs(man_age - woman_age) / 4", "tau": 0.5})
    >>> fit = model.replace(market=market).fit()
    """
    market = table_model(model).market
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

    if sample_size is not None and not 1 <= sample_size < 1e9:
        raise SpecificationError(f"sample_size is {sample_size}. Give a number from 1 to 1e9.")
    rng = np.random.default_rng(random_seed)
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
    return dataclasses.replace(market, **parts, sampling_units=None, notes=tuple(notes))


def _one_draw(model: Model, parameters: Truth, name: str, parameter: str) -> np.ndarray:
    if name not in parameters:
        raise SpecificationError(
            f"parameters has no value for {name}. Give one, or give {parameter} itself as a "
            "number, an array or an expression."
        )
    labels = model.labels(name)
    value = parameters[name]
    if isinstance(value, Mapping) and labels and set(value) == set(labels[0]):
        by_label: dict[object, float] = dict(value.items())
        value = [by_label[label] for label in labels[0]]
    shape = tuple(map(len, labels))
    if isinstance(value, Mapping) or np.shape(value) != shape:
        raise SpecificationError(
            f"{name} needs shape {shape}" + (f", for {list(labels[-1])}." if labels else ".")
        )
    return as_floats(value, name)[None]
