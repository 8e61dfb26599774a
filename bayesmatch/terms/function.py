"""A surplus, or any other parameter, as the user's own function of attributes and parameters."""

import inspect
import threading
from collections.abc import Callable, Mapping
from typing import Any

import cloudpickle
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.tensor import TensorVariable

from bayesmatch import expressions
from bayesmatch.economics.family import Parameter
from bayesmatch.errors import SpecificationError, suggest
from bayesmatch.expressions.labels import Labels
from bayesmatch.expressions.tracing import trace
from bayesmatch.terms.arrays import Array, Draws
from bayesmatch.terms.grid import LEVELS, Grid
from bayesmatch.terms.predictors import Predictor, Target
from bayesmatch.terms.priors import Prior, as_prior
from bayesmatch.terms.sources import Source
from bayesmatch.terms.unknowns import Independent

Columns = Mapping[str, np.ndarray | Labels]
_ONE_AT_A_TIME = threading.RLock()  # PyTensor changes its global settings while it evaluates


class Function:
    """A function of the attributes and of named parameters, each with a prior.

    Parameters
    ----------
    function : str or callable
        An expression, or a Python function that uses PyTensor operations. A function's arguments
        are named after numeric columns and parameters, and arrive as tensors that broadcast over
        (market, man, woman). ``==`` and ``!=`` compare them cell by cell, and a condition counts as
        0 or 1.
    **priors : Prior
        One for each parameter. The posterior uses the same names.

    Notes
    -----
    A saved fit keeps an expression as text. It cannot keep code, so for a Python function it
    keeps the function's value at each draw.

    Examples
    --------
    >>> surplus = Function(
    ...     "size * man_income**a * woman_income**b",
    ...     size=Prior("Normal", sigma=5),
    ...     a=Prior("Normal", sigma=0.5),
    ...     b=Prior("Normal", sigma=0.5),
    ... )
    """

    def __init__(self, function: str | Callable[..., Any] | None, /, **priors: Prior) -> None:
        self.function = function
        self.priors = {name: as_prior(prior, name) for name, prior in priors.items()}
        if not priors or not (function is None or isinstance(function, str) or callable(function)):
            raise SpecificationError(
                "bm.Function takes an expression or a function, and a prior for each of its "
                'parameters, as in bm.Function("a * man_age", a=bm.Prior("Normal")).'
            )

    def __getstate__(self) -> dict[str, Any]:
        """Plain pickle cannot hold a lambda, or a function that was defined inside another."""
        return vars(self) | {"function": cloudpickle.dumps(self.function)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, function=cloudpickle.loads(state["function"]))

    def __repr__(self) -> str:
        text = isinstance(self.function, str)
        shown = repr(self.function) if text else getattr(self.function, "__name__", "<not saved>")
        return f"Function({shown}, {', '.join(self.priors)})"


class FromFunction(Predictor):
    """The predictor of a `Function`."""

    def __init__(self, parameter: Parameter, given: Function, grid: Grid) -> None:
        super().__init__(parameter)
        self.given = given
        self.block = Independent(f"{parameter.name}_parameters", list(given.priors.values()))
        self.variables = {name: {} for name in given.priors}
        self.unknowns = dict.fromkeys(given.priors, True)
        self.is_derived = not isinstance(given.function, str) or parameter.link != "identity"
        self._shape = grid.shape(LEVELS[grid.level])
        if self.is_derived:
            self.variables[parameter.name] = dict.fromkeys(LEVELS[grid.level])
        self._columns = self._read_columns(self._column_names(grid), grid)
        self._graph = None if isinstance(given.function, str | None) else self._trace()

    def _column_names(self, grid: Grid) -> list[str]:
        """The columns that the function uses, once its names have been checked."""
        function, priors = self.given.function, self.given.priors
        known = [*grid.all_columns, *priors]
        if isinstance(function, str):
            tree = expressions.parse(function, known)
            grid.dims_of(tree, function)
            used = expressions.columns_used(tree, known)
        else:
            used = set(inspect.signature(function).parameters if function else priors)
        if unknown := sorted(used - set(known)):
            raise SpecificationError(
                f"The function's argument {unknown[0]!r} is neither a column nor a parameter with "
                f"a prior. {suggest(unknown[0], known)}"
            )
        if idle := [name for name in priors if name not in used or name in grid.all_columns]:
            raise SpecificationError(
                f"The parameter {idle[0]!r} is not used by the function, or is also a column. "
                "Remove its prior, or rename it."
            )
        return sorted(used - set(priors))

    def _read_columns(self, names: list[str], grid: Grid) -> Columns:
        columns = {name: grid.column(name) for name in names}
        if isinstance(self.given.function, str):
            return columns
        for name, column in columns.items():
            if isinstance(column, Labels):
                raise SpecificationError(
                    f"A Python function takes numeric columns, and {name} holds categories. Write "
                    "the function as an expression in quotes, which can compare them."
                )
        return {name: grid.array(name, name) for name in names}

    def _trace(self) -> tuple[dict[str, TensorVariable], TensorVariable]:
        """A Python function's scalar parameters, and its value in terms of them."""
        scalars = {name: pt.dscalar(name) for name in self.given.priors}
        return scalars, self._traced_on(scalars, self._columns)

    def _traced_on(self, scalars: dict[str, Array], columns: Columns) -> TensorVariable:
        assert callable(self.given.function)
        tensors = {name: pt.as_tensor(column) for name, column in columns.items()}
        subject = f"The function of {self.parameter.name}"
        value = trace(self.given.function, subject, **scalars, **tensors)
        return pt.atleast_Nd(value.astype("float64"), n=3)

    def _value(self, parameters: dict[str, Array], columns: Columns, symbolic: bool) -> Array:
        """The function over (..., market, man, woman), for one tensor or many draws of each."""
        function = self.given.function
        if isinstance(function, str):
            spread = {name: value[..., None, None, None] for name, value in parameters.items()}
            value = expressions.evaluate(function, {**spread, **columns})
            return value.astype("float64")
        if self._graph is None:
            raise SpecificationError(
                f"{self.parameter.name} was a Python function, which a saved fit cannot hold. The "
                "fit's draws can be analysed, but this needs the model to be built again."
            )
        scalars, value = self._graph
        if columns is not self._columns:
            value = self._traced_on(scalars, columns)
        given = {scalars[name]: pt.as_tensor(parameters[name]) for name in scalars}
        if symbolic:
            return graph_replace(value, given, strict=False)
        draws = np.shape(next(iter(parameters.values())))
        found = vectorize_graph(value, given).eval(mode="FAST_COMPILE")
        return np.broadcast_to(found, (*draws, *found.shape[-3:]))

    def build(self, source: Source, unit: Array | None, target: Target | None) -> Array:
        names = list(self.given.priors)
        values = source.independent(self.block, variables=names)
        parameters = {name: source.report(name, values[..., k]) for k, name in enumerate(names)}
        value = self._value(parameters, self._columns, source.xp.symbolic)
        if not self.is_derived:
            return value
        reported = self._report(source, value + np.zeros(self._shape), self._shape)
        return reported if source.publish else value

    def evaluate(self, draws: Draws, grid: Grid | None = None, unit: Array | None = None) -> Array:
        if self.parameter.name in draws and grid is None:
            return draws[self.parameter.name].reshape(-1, *self._shape)
        columns = self._columns if grid is None else self._read_columns(list(self._columns), grid)
        values = {name: draws[name] for name in self.given.priors}
        with _ONE_AT_A_TIME:
            return self._value(values, columns, symbolic=False)

    def describe(self) -> list[tuple[str, str]]:
        return [(name, repr(prior)) for name, prior in self.given.priors.items()]
