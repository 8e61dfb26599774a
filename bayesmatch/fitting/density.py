"""A model's posterior density in given coordinates: as a PyMC model, and compiled."""

import threading
from functools import partial

import numpy as np

from bayesmatch.compat import pm
from bayesmatch.fitting.compilation import VARIABLE, Backend, CompiledDensity, Compiler
from bayesmatch.fitting.coordinates import Coordinates
from bayesmatch.fitting.protocol import ProbabilityModel
from bayesmatch.terms.random_variables import deterministic
from bayesmatch.terms.tensors import SharedTensors

_ONE_AT_A_TIME = threading.RLock()  # PyTensor changes its global settings while it compiles


def build_graph(
    model: ProbabilityModel,
    coordinates: Coordinates,
    prior_weight: float = 1.0,
    named: bool = False,
) -> tuple[pm.Model, dict[str, np.ndarray]]:
    """The PyMC model of one free vector, and the values of its shared variables.

    If `named`, it has the posterior variables too, and its likelihood is computed from them.
    """
    xp, publish = SharedTensors(), partial(deterministic, model.dimensions) if named else None
    with pm.Model(model=None) as graph:
        vector = pm.Flat(VARIABLE, shape=coordinates.size)
        inputs, source = coordinates.read(model, xp, vector, publish)
        start = coordinates.start
        inputs = model.starting_at(inputs, start.at(xp, vector), xp.data(np.array(start.slack)))
        pm.Potential("prior", xp.data(np.array(prior_weight)) * source.log_density)
        pm.Potential("likelihood", model.log_likelihood(xp, inputs))
    return graph, xp.arrays


class Density:
    """Compiles one model's density, for one fit. Only the first call builds a gradient."""

    def __init__(self, model: ProbabilityModel, backend: Backend = "tape") -> None:
        self.model, self.backend = model, backend
        self._compiler: Compiler | None = None

    def compile(
        self,
        coordinates: Coordinates,
        prior_weight: float = 1.0,
        check_at: np.ndarray | None = None,
    ) -> CompiledDensity:
        """The log density and its gradient, compared with PyTensor's at the rows of `check_at`."""
        with _ONE_AT_A_TIME:
            graph, data = build_graph(self.model, coordinates, prior_weight)
            if self._compiler is None:
                self._compiler = Compiler(graph, self.backend)
            return self._compiler(data, check_at)
