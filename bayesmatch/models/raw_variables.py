"""The free variables of ``to_pymc`` that a posterior lacks, derived from those that it has.

PyMC draws from the prior any free variable that a trace lacks. So ``fit.idata`` must have them all
for its predictive draws to be the posterior's.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bayesmatch.fitting.protocol import join_draws
from bayesmatch.models.interface import ModelInterface
from bayesmatch.summaries import SAMPLE_DIMS
from bayesmatch.terms.arrays import ARRAYS, Array, Draws
from bayesmatch.terms.random_variables import raw_parts
from bayesmatch.terms.sources import Source
from bayesmatch.terms.unknowns import Independent, Quadratic, Shrunk


class FromPosterior(Source):
    """Values at some posterior draws. `raw` collects them as `FromRandomVariables` names them."""

    def __init__(self, model: ModelInterface, draws: Draws) -> None:
        super().__init__(ARRAYS)
        self._draws, self._unknowns = draws, model.unknowns_at(draws)
        self.raw: Draws = {}

    def independent(
        self, block: Independent, offset: Array | None = None, variables: Sequence[str] = ()
    ) -> Array:
        if variables:
            columns = [self._draws[name].reshape(len(self._draws[name]), -1) for name in variables]
            values = np.hstack(columns)
        else:
            values = self._unknowns[block.name]
        parts = raw_parts(block, variables)
        ends = np.cumsum([len(priors) for priors in parts.values()], dtype=int)
        self.raw |= dict(zip(parts, np.split(values, ends, axis=-1), strict=False))
        return values

    def shrunk(self, block: Shrunk, sd: Array, likelihood: Quadratic | None = None) -> Array:
        values = self._unknowns[block.name]
        self.raw[f"{block.name}_raw"] = values / sd
        return values


def raw_variables(model: ModelInterface, posterior: xr.Dataset) -> dict[str, xr.Variable]:
    """Each of those variables at every draw."""
    if not model.has_unknowns:
        return {}
    shape, draws = [posterior.sizes[dim] for dim in SAMPLE_DIMS], {}
    for name, dims in model.variables.items():
        draws[name] = np.concatenate(posterior[name].transpose(*SAMPLE_DIMS, *dims).to_numpy())
    parts = []
    for part in model.chunks(shape[0] * shape[1], light=True):
        source = FromPosterior(model, {name: values[part] for name, values in draws.items()})
        model.build(source)
        parts.append(source.raw)
    return {
        name: xr.Variable((*SAMPLE_DIMS, f"{name}_dim_0"), values.reshape(*shape, -1))
        for name, values in join_draws(parts, parts[0]).items()
    }
