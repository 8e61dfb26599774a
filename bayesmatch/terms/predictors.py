"""How each input of the equilibrium gets its value. Formulas and functions have their own files."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesmatch.economics.family import Parameter
from bayesmatch.errors import SpecificationError
from bayesmatch.terms.arrays import ARRAYS, Array, Draws
from bayesmatch.terms.design import Regression
from bayesmatch.terms.grid import DIMS, Grid
from bayesmatch.terms.limits import check_coefficients
from bayesmatch.terms.priors import Prior
from bayesmatch.terms.sources import Source
from bayesmatch.terms.unknowns import Independent

Variables = dict[str, Mapping[str, Sequence[object] | None]]
"""The dimensions of each posterior variable, with their labels, or None for the data's own."""


@dataclass(frozen=True)
class Contrasts:
    """Combinations of a market's cells that its counts inform one at a time.

    They are the columns of the orthogonal `rotation`. `information` has the shape of the table.
    """

    rotation: np.ndarray
    information: np.ndarray


@dataclass(frozen=True)
class Target:
    """The value of a parameter at which each cell would fit its count.

    Attributes
    ----------
    value : array or tensor
        A NumPy array, unless it `moves` with estimated parameters.
    information : ndarray
        How precisely each cell's count determines it.
    regression : Regression, optional
        On the parameter's linear terms, weighted by that information.
    contrasts : Contrasts, optional
        Where no count says anything of its own cell alone.
    parts : tuple of pairs
        If the value is a sum of fixed tables, each times one number, those numbers and tables.
    """

    value: Array
    moves: bool
    information: np.ndarray
    regression: Regression | None
    contrasts: Contrasts | None
    parts: tuple[tuple[Array, np.ndarray], ...] = ()

    @cached_property
    def coefficients(self) -> np.ndarray:
        """The regression's, for a value that does not move."""
        assert self.regression is not None
        return self.regression(ARRAYS, self.value)


class Predictor(ABC):
    """The rule for one parameter.

    Attributes
    ----------
    variables, unknowns : dict
        Its part of those of `fitting.protocol.ProbabilityModel`.
    estimated : bool
    has_level : bool
        Whether the data can move all of its values together.
    joint : dict
        The number of unknowns that are whitened together, by the name of each part.
    is_derived : bool
        Whether `evaluate` reads its value from the draws, although other variables determine it.
    """

    estimated = has_level = True
    is_derived = False

    def __init__(self, parameter: Parameter) -> None:
        self.parameter = parameter
        self.variables: Variables = {}
        self.unknowns: dict[str, bool] = {}
        self.joint: dict[str, int] = {}

    @abstractmethod
    def build(self, source: Source, unit: Array | None, target: Target | None) -> Array:
        """The value over (market, man, woman).

        `unit` is the mean taste scale where that is estimated: priors and `target` are then in
        that unit. `target` places the sampler's coordinates, and has no effect on the posterior.
        """

    @abstractmethod
    def evaluate(self, draws: Draws, grid: Grid | None = None, unit: Array | None = None) -> Array:
        """The value at posterior draws; on a grid with more types, if one is given."""

    def unknowns_at(self, draws: Draws, unit: Array | None) -> Draws:
        """Its part of `ModelInterface.unknowns_at`."""
        return {}

    def describe(self) -> list[tuple[str, str]]:
        """Rows for the printed model: a key of `priors`, and its prior."""
        return []

    def _report(self, source: Source, value: Array, shape: tuple[int, ...]) -> Array:
        """Report a value of this shape under the parameter's own name, and return it."""
        dims = self.variables[self.parameter.name]
        lengths = tuple(n for n, dim in zip(shape, DIMS, strict=True) if dim in dims)
        named = source.report(self.parameter.name, source.xp.reshape(value, 3, lengths))
        return source.xp.reshape(named, len(lengths), shape) if source.publish else value


class Fixed(Predictor):
    """A number or an array."""

    estimated = has_level = False

    def __init__(self, parameter: Parameter, value: np.ndarray) -> None:
        super().__init__(parameter)
        self.value = value

    def build(self, source: Source, unit: Array | None, target: Target | None) -> Array:
        return source.xp.data(self.value)

    def evaluate(self, draws: Draws, grid: Grid | None = None, unit: Array | None = None) -> Array:
        if grid is not None and self.value.shape[1:] != (1, 1):
            raise SpecificationError(
                f"{self.parameter.name} was fixed type by type, so it has no value for types that "
                "were not in the fit. Keep to the fitted types."
            )
        return self.value


class OneNumber(Predictor):
    """The same value in every cell, with a prior."""

    def __init__(self, parameter: Parameter, prior: Prior) -> None:
        super().__init__(parameter)
        low, high = parameter.bounds
        if prior.bounds[0] < low or prior.bounds[1] > high:
            example = "LogNormal or Gamma" if parameter.link == "log" else "Beta"
            raise SpecificationError(
                f"{parameter.name} lies between {low:g} and {high:g}, but {prior} goes beyond "
                f"that. Use a prior such as {example}."
            )
        self.block = Independent(parameter.name, [prior])
        self.variables = {parameter.name: {}}
        self.unknowns = {parameter.name: True}

    def build(self, source: Source, unit: Array | None, target: Target | None) -> Array:
        value = source.independent(self.block, variables=[self.parameter.name])
        return self._report(source, value[..., None, None], (1, 1, 1))

    def evaluate(self, draws: Draws, grid: Grid | None = None, unit: Array | None = None) -> Array:
        return draws[self.parameter.name][:, None, None, None]

    def describe(self) -> list[tuple[str, str]]:
        return [(self.parameter.name, repr(self.block.priors[0]))]


class EstimatedMargin(Predictor):
    """The people of each type, as unknowns whose prior is wide about the observed number."""

    def __init__(self, parameter: Parameter, observed: np.ndarray) -> None:
        super().__init__(parameter)
        self._observed = observed
        self._present = np.flatnonzero(observed)  # a type with nobody in it stays empty
        self.block = Independent(
            parameter.name, [Prior("Normal", mu=0, sigma=3)] * self._present.size
        )
        self.variables = {parameter.name: {"market": None, parameter.level: None}}
        self.joint = {f"the estimated margins of {parameter.name}": self.block.size}

    @cached_property
    def _places(self) -> np.ndarray:
        """Ones that put each unknown at its type."""
        return 1.0 * (np.arange(self._observed.size)[:, None] == self._present)

    def build(self, source: Source, unit: Array | None, target: Target | None) -> Array:
        xp, shape = source.xp, self._observed.shape
        logs = source.independent(self.block)
        if self.block.size < self._observed.size:
            logs = xp.apply(self._places, logs)
        factor = xp.reshape(xp.math.exp(logs), 1, shape)
        return self._report(source, xp.data(self._observed) * factor, shape)

    def evaluate(self, draws: Draws, grid: Grid | None = None, unit: Array | None = None) -> Array:
        return draws[self.parameter.name].reshape(-1, *self._observed.shape)

    def unknowns_at(self, draws: Draws, unit: Array | None) -> Draws:
        people = draws[self.parameter.name].reshape(-1, self._observed.size)[:, self._present]
        return {self.block.name: np.log(people / self._observed.ravel()[self._present])}

    def describe(self) -> list[tuple[str, str]]:
        return [(self.parameter.name, f"{self.block.priors[0]}  log of estimated over observed")]


def check_size(predictors: Mapping[Parameter, Predictor]) -> None:
    """Refuse a model whose parts have too many unknowns between them."""
    joint = {name: size for rule in predictors.values() for name, size in rule.joint.items()}
    if joint:
        largest = max(joint, key=joint.__getitem__)
        check_coefficients(
            sum(joint.values()),
            f"With {joint[largest]:,} in {largest}, the model has",
            "Use fewer terms, a smaller k in smooth(), or fewer types or markets. Only the surplus "
            'can have cells() on a large table, and margins="sampled" needs no coefficient.',
        )


def collect_variables(predictors: dict[Parameter, Predictor], coords: Collection[str]) -> Variables:
    """Every predictor's posterior variables, whose names must not clash."""
    variables: Variables = {}
    for parameter, predictor in predictors.items():
        reserved = {"chain", "draw", "coordinates", "prior", "likelihood", *coords, *variables}
        reserved |= {other.name for other in predictors if other is not parameter}
        if taken := sorted(reserved & predictor.variables.keys()):
            raise SpecificationError(f"The name {taken[0]!r} is taken. Rename that parameter.")
        variables |= predictor.variables
    if not variables:
        raise SpecificationError(
            "This model has nothing to estimate. Give the surplus a formula with a term that the "
            "data can reveal, or use bm.solve for a known surplus. Independence is the surplus "
            '"1", on a market read with couples_only=True.'
        )
    return variables
