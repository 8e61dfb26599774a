"""A model's unknowns and variables inside the current ``pm.Model``."""

import math
from collections.abc import Mapping, Sequence
from itertools import groupby

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesmatch.compat import pm
from bayesmatch.terms.arrays import Array
from bayesmatch.terms.priors import Prior
from bayesmatch.terms.sources import Source
from bayesmatch.terms.tensors import Tensors
from bayesmatch.terms.unknowns import Independent, Quadratic, Shrunk

Dimensions = Mapping[str, Mapping[str, Sequence[object]]]
"""For each posterior variable, the labels along each of its dimensions."""


def deterministic(dimensions: Dimensions, name: str, value: TensorVariable) -> TensorVariable:
    """A posterior variable under its name, unless a random variable already has that name."""
    graph = pm.modelcontext(None)
    if name in graph.named_vars:
        return graph[name]
    return pm.Deterministic(name, value, dims=declare(dimensions[name]))


def declare(dims: Mapping[str, Sequence[object]]) -> tuple[str, ...] | None:
    """The names of these dimensions, after adding their labels to the model."""
    pm.modelcontext(None).add_coords(dims)
    return tuple(dims) or None


class FromRandomVariables(Source):
    """A random variable for each block.

    It has the name of the posterior variable where the two are the same. Where the variable is
    computed from it, as coefficients are from standardised ones, its name ends in ``_raw``.
    """

    def __init__(self, dimensions: Dimensions) -> None:
        super().__init__(Tensors(), lambda name, value: deterministic(dimensions, name, value))
        self._dimensions = dimensions

    def independent(
        self, block: Independent, offset: Array | None = None, variables: Sequence[str] = ()
    ) -> Array:
        if raw := raw_parts(block, variables):
            parts = [_draw(name, run, (len(run),)) for name, run in raw.items()]
        elif len(variables) == block.size:
            parts = list(map(self._variable, variables, [[prior] for prior in block.priors]))
        else:
            parts = [self._variable(variables[0], block.priors)]
        flat = [part.reshape((math.prod(part.type.shape),)) for part in parts]
        return pt.specify_shape(self.xp.concatenate(flat), block.size)

    def shrunk(self, block: Shrunk, sd: Array, likelihood: Quadratic | None = None) -> Array:
        return sd * pm.Normal(f"{block.name}_raw", shape=block.size)

    def _variable(self, name: str, priors: Sequence[Prior]) -> TensorVariable:
        dims = self._dimensions[name]
        return _draw(name, priors, tuple(map(len, dims.values())), declare(dims))


def raw_parts(block: Independent, variables: Sequence[str]) -> dict[str, list[Prior]]:
    """The block's random variables, with their priors, unless they are these `variables`."""
    runs = [list(alike) for _, alike in groupby(block.priors, _form)]
    if len(variables) == block.size or len(variables) == len(runs) == 1:
        return {}
    name = f"{block.name}_raw"
    return {name: runs[0]} if len(runs) == 1 else {f"{name}_{k}": r for k, r in enumerate(runs)}


def _form(prior: Prior) -> tuple[str, ...]:
    """Priors of one form can be the entries of one random variable."""
    return (prior.distribution, *prior.pymc_arguments)


def _draw(
    name: str, priors: Sequence[Prior], shape: tuple[int, ...], dims: tuple[str, ...] | None = None
) -> TensorVariable:
    arguments = {}
    for key in priors[0].pymc_arguments:
        values = np.array([prior.pymc_arguments[key] for prior in priors])
        arguments[key] = values[0] if np.ptp(values) == 0 else values.reshape(shape)
    return getattr(pm, priors[0].distribution)(name, **arguments, shape=shape, dims=dims)
