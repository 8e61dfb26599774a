"""A surplus, or any other parameter, as the user's own function of attributes and parameters."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from bayesmatch import expressions
from bayesmatch.economics.family import Parameter
from bayesmatch.errors import SpecificationError, suggest
from bayesmatch.inference.base import Draws
from bayesmatch.inference.blocks import Independent, Source
from bayesmatch.inference.grid import DIMS, Grid
from bayesmatch.inference.predictors import Guide, Predictor
from bayesmatch.inference.priors import Prior, as_prior


class Function:
    """A function of the attributes and of named parameters, each with a prior.

    Parameters
    ----------
    function : str or callable
        An expression, or a Python function that uses PyTensor operations. A function's arguments
        are named after numeric columns and parameters, and arrive as tensors that broadcast over
        (market, man, woman).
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

    def __repr__(self) -> str:
        text = isinstance(self.function, str)
        shown = repr(self.function) if text else getattr(self.function, "__name__", "<not saved>")
        return f"Function({shown}, {', '.join(self.priors)})"


class FromFunction(Predictor):
    """The predictor of a `Function`."""

    def __init__(self, parameter: Parameter, given: Function, grid: Grid) -> None:
        super().__init__(parameter)
        self.given, self._grid = given, grid
        self.block = Independent(f"{parameter.name}_parameters", list(given.priors.values()))
        self.variables = {name: {} for name in given.priors}
        self._stored = not isinstance(given.function, str) or parameter.link != "identity"
        self._dims = [dim for dim in DIMS if grid.level in ("cell", dim) or dim == "market"]
        if self._stored:
            self.variables[parameter.name] = dict.fromkeys(self._dims)
        known = [*grid.all_columns, *given.priors]
        if isinstance(given.function, str):
            used = expressions.columns_used(expressions.parse(given.function, known), known)
        else:
            used = set(
                inspect.signature(given.function).parameters if given.function else given.priors
            )
        for name in sorted(used - set(known)):
            raise SpecificationError(
                f"The function's argument {name!r} is neither a column nor a parameter with a "
                f"prior. {suggest(name, known)}"
            )
        for name in given.priors:
            if name not in used or name in grid.all_columns:
                raise SpecificationError(
                    f"The parameter {name!r} is not used by the function, or is also a column. "
                    "Remove its prior, or rename it."
                )
        self._columns = self._read_columns(sorted(used - set(given.priors)), grid)

    @staticmethod
    def _read_columns(names: list[str], grid: Grid) -> dict[str, np.ndarray]:
        for name in names:
            if grid.frame([])[name].dtype.kind not in "biuf":
                raise SpecificationError(
                    f"bm.Function takes numeric columns, and {name} holds categories. Code it as "
                    "numbers, or use a formula."
                )
        return {name: grid.array(name, name) for name in names}

    def _call(self, arguments: dict[str, Any], symbolic: bool) -> Any:
        import pytensor.tensor as pt
        from pytensor.graph.replace import vectorize_graph

        function = self.given.function
        if isinstance(function, str):
            math = pt if symbolic else np
            functions = {name: getattr(math, name) for name in expressions.FUNCTIONS}
            return expressions.evaluate(function, arguments, functions)
        if function is None:
            raise SpecificationError(
                f"{self.parameter.name} was a Python function, which a saved fit cannot hold. The "
                "fit's draws can be analysed, but this needs the model to be built again."
            )
        if symbolic:
            return pt.as_tensor(function(**arguments))
        scalars = {name: pt.dscalar(name) for name in self.given.priors}
        one = function(
            **{k: scalars[k] if k in scalars else pt.as_tensor(v) for k, v in arguments.items()}
        )
        draws = {scalars[k]: pt.as_tensor(arguments[k][..., 0, 0, 0]) for k in scalars}
        many = vectorize_graph(pt.atleast_3d(pt.atleast_Nd(one, n=3)), draws)
        return many.eval(mode="FAST_COMPILE")

    def build(self, source: Source, guide: Guide) -> tuple[Any, dict[str, Any]]:
        xp, values = source.xp, source.independent(self.block)
        reported = {name: values[..., k] for k, name in enumerate(self.given.priors)}
        arguments = {k: v if xp.symbolic else v[..., None, None, None] for k, v in reported.items()}
        arguments |= {name: xp.data(column) for name, column in self._columns.items()}
        value = self._call(arguments, xp.symbolic)
        if xp.symbolic:
            value = xp.math.atleast_Nd(value, n=3)
        if self._stored:
            shape = self._grid.shape(self._dims)
            lengths = tuple(n for n, dim in zip(shape, DIMS, strict=True) if dim in self._dims)
            reported[self.parameter.name] = xp.reshape(value + np.zeros(shape), 3, lengths)
        return value, reported

    def evaluate(self, draws: Draws, grid: Grid | None = None, unit: Any = None) -> np.ndarray:
        if self.parameter.name in draws and grid is None:
            return draws[self.parameter.name].reshape(-1, *self._grid.shape(self._dims))
        columns = self._columns if grid is None else self._read_columns(list(self._columns), grid)
        values = {name: draws[name][:, None, None, None] for name in self.given.priors}
        return self._call(values | columns, symbolic=False)

    def describe(self) -> list[tuple[str, str]]:
        return [(name, repr(prior)) for name, prior in self.given.priors.items()]
