"""The value of one factor of a formula, such as ``C(man_race)`` or ``bs(man_age, df=4)``."""

import ast
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic import transforms

from bayesmatch import expressions
from bayesmatch.errors import SpecificationError
from bayesmatch.expressions.evaluation import Evaluator, Value, as_value
from bayesmatch.expressions.labels import Labels, read_column
from bayesmatch.expressions.syntax import LISTS, function_name, is_whole
from bayesmatch.terms.limits import check_entries, spell_count

TRANSFORMS = {name: transforms.TRANSFORMS[name] for name in ("bs", "center", "cr", "poly", "scale")}
"""The functions that turn a vector of numbers into columns: a vector, a matrix, or a dict of them.

Each is called as ``f(numbers, *options, _state=state)``. It keeps what it learns from the types,
such as a mean or knots, in the dict `state`, and reuses that for the types of a scenario.
"""
_MANY = 100  # columns of one transform. Up to here, a check of the columns gives a better message.


class FactorEvaluator(Evaluator):
    """Expressions that may also call ``I``, ``C`` and formulaic's transforms.

    Values have a row for each row of the frame and one column, so that they broadcast against a
    transform's several. `states` holds what each transform learned at its first call, when each
    row stood for `repeats` cells.
    """

    def __init__(
        self, formula: str, frame: pd.DataFrame, states: dict[str, dict], repeats: int = 1
    ) -> None:
        super().__init__(formula, {name: read_column(frame[name], (-1, 1)) for name in frame})
        self._frame, self._states, self._repeats = frame, states, repeats

    def factor(self, node: ast.expr) -> Any:
        """A factor as formulaic takes it: numbers, categories, or what a transform returns."""
        if isinstance(node, ast.Name) and self._frame[node.id].dtype.kind not in "biuf":
            return _categories_in_use(self._frame[node.id])
        if isinstance(node, ast.Call) and function_name(node) not in expressions.FUNCTIONS:
            return self._transform(node)
        values = self._rows(self.value(node))
        return values.astype(float) if values.dtype == bool else values

    def call(self, node: ast.Call) -> Value:
        if function_name(node) in expressions.FUNCTIONS:
            return super().call(node)
        if function_name(node) in ("I", "C") and node.args:
            return self.value(node.args[0])
        result = self._transform(node)
        columns = list(result.values()) if isinstance(result, dict) else [np.asarray(result)]
        return as_value(np.column_stack(columns))

    def _transform(self, node: ast.Call) -> Any:
        name = function_name(node)
        if not node.args or (name == "I" and (node.args[1:] or node.keywords)):
            raise TypeError(f"{ast.unparse(node)} needs one expression, as in {name}(man_age)")
        first, *others = node.args
        if name == "I":
            return self.factor(first)
        values = [self._option(argument) for argument in others]
        options = {str(keyword.arg): self._option(keyword.value) for keyword in node.keywords}
        if name == "C":
            return transforms.C(self._levels(first), *values, **options)
        numbers = self._rows(self.value(ast.UnaryOp(ast.UAdd(), first)))
        state = self._states[ast.dump(node)]
        given = _named(name, values) | options
        _check_size(ast.unparse(node), name, given, numbers, is_new=not state)
        if not state and name in _REPEATED:
            _REPEATED[name](numbers, given, self._repeats, state)
        return TRANSFORMS[name](numbers, *values, _state=state, **options)

    def _levels(self, node: ast.expr) -> pd.Series:
        """The argument of ``C``, typed so that its levels read True, 2 or 2.5."""
        if isinstance(node, ast.Call) and function_name(node) in ("I", "C") and node.args:
            return self._levels(node.args[0])
        if isinstance(node, ast.Name):
            return _categories_in_use(self._frame[node.id])
        values = self._rows(self.value(node))
        kinds = {name: column.dtype.kind for name, column in self._frame.items()}
        if values.dtype == float and is_whole(node, kinds) and np.all(values == values.astype(int)):
            return pd.Series(values.astype(int))
        return pd.Series(values)

    def _option(self, node: ast.expr) -> Any:
        """A later argument of a transform, such as a degree or a list of knots."""
        if isinstance(node, LISTS):
            return [self._option(item) for item in node.elts]
        if isinstance(node, ast.Constant):
            return node.value
        value = self.value(node)
        if isinstance(value, Labels) or np.ndim(value):
            raise TypeError(f"{ast.unparse(node)} must be one number here")
        return int(value) if is_whole(node, {}) else float(value)

    def _rows(self, value: Value) -> np.ndarray | pd.Series:
        """A vector, or a matrix if the value has several columns."""
        array = value.values if isinstance(value, Labels) else np.asarray(value)
        if array.ndim == 2 and array.shape[1] > 1:
            return array
        vector = np.broadcast_to(array.ravel(), len(self._frame)).copy()
        return pd.Series(vector, dtype=object) if vector.dtype == object else vector


def _categories_in_use(column: pd.Series) -> pd.Series:
    """A category that no type has would get a dummy that is zero everywhere."""
    return column.cat.remove_unused_categories() if hasattr(column, "cat") else column


def _named(name: str, values: list[Any]) -> dict[str, Any]:
    """A transform's options that were given by position."""
    names = list(inspect.signature(TRANSFORMS[name]).parameters)[1:]
    return dict(zip(names, values, strict=False))


def _check_size(
    text: str, name: str, given: Mapping[str, Any], numbers: np.ndarray, is_new: bool
) -> None:
    """Refuse a degree or a df that no data could determine, or that would fill the memory."""
    df, degree = (given.get(key) for key in ("df", "degree"))
    df, degree = (value if isinstance(value, int | float) else 0 for value in (df, degree))
    knots = given.get("knots")
    width = max(df, degree + (len(knots) if isinstance(knots, list) else 0))
    remedy = "Use a degree or a df of about 3 to 10, or smooth() for a curve that the data shape."
    if is_new and width > _MANY:
        distinct = len(np.unique(numbers))
        if width > distinct:
            raise SpecificationError(
                f"{text} has {spell_count(width)} columns for {distinct:,} distinct values, so "
                f"no data could determine them. {remedy}"
            )
        if name == "bs" and degree > _MANY:
            raise SpecificationError(
                f"{text} has a degree of {spell_count(degree)}. Past {_MANY}, rounding makes its "
                f"columns collinear. {remedy}"
            )
    check_entries(numbers.size * width, text, remedy)


def _learn_poly(numbers: np.ndarray, given: Mapping[str, Any], repeats: int, state: dict) -> None:
    TRANSFORMS["poly"](numbers, _state=state, **given)
    if "norms2" in state:
        state["norms2"] = {degree: repeats * norm for degree, norm in state["norms2"].items()}


def _learn_scale(numbers: np.ndarray, given: Mapping[str, Any], repeats: int, state: dict) -> None:
    state["ddof"] = given.get("ddof", 1) / repeats


def _learn_bs(numbers: np.ndarray, given: Mapping[str, Any], repeats: int, state: dict) -> None:
    """The inner knots are quantiles, which fall on a value, not between two, if it is repeated."""
    TRANSFORMS["bs"](np.unique(numbers), _state=state, **given)
    if given.get("df"):
        if given.get("extrapolation") != "extend":
            numbers = numbers[(numbers >= state["lower_bound"]) & (numbers <= state["upper_bound"])]
        ends = given.get("degree", 3) + 1
        shares = np.linspace(0, 1, len(state["knots"]) - 2 * ends + 2)[1:-1]
        state["knots"][ends:-ends] = np.nanquantile(np.repeat(numbers, repeats), shares).tolist()


_REPEATED: dict[str, Callable[[np.ndarray, Mapping[str, Any], int, dict], None]] = {
    "poly": _learn_poly,
    "scale": _learn_scale,
    "bs": _learn_bs,
}
"""Fills a transform's state as if each number were repeated, where that would change it."""
