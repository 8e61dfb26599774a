"""The value of one factor of a formula, such as ``C(man_race)`` or ``bs(man_age, df=4)``."""

import ast
import inspect
from collections.abc import Mapping, Sequence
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
_REMEDY = "Use a degree or a df of about 3 to 10, or smooth() for a curve that the data shape."

State = dict[str, Any]
Options = Mapping[str, Any]


class FactorEvaluator(Evaluator):
    """Expressions that may also call ``I``, ``C`` and formulaic's transforms.

    Values have a row for each row of the frame and one column, so that they broadcast against a
    transform's several. `states` holds what each transform has learned. A new one learns from
    every cell, and `cells` gives each cell's row of the frame.
    """

    def __init__(
        self,
        formula: str,
        frame: pd.DataFrame,
        states: dict[str, State],
        cells: np.ndarray | None = None,
    ) -> None:
        super().__init__(formula, {name: read_column(frame[name], (-1, 1)) for name in frame})
        self._frame, self._states, self._cells = frame, states, cells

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
        if name == "C" and others and all(isinstance(item, ast.Name) for item in node.args):
            if node.keywords:
                raise TypeError(f"{ast.unparse(node)} of several attributes takes no options")
            return transforms.C(combinations([self._levels(item) for item in node.args]))
        values = [self._option(argument) for argument in others]
        options = {str(keyword.arg): self._option(keyword.value) for keyword in node.keywords}
        if name == "C":
            return transforms.C(self._levels(first), *values, **options)
        numbers = self._rows(self.value(ast.UnaryOp(ast.UAdd(), first)))
        names = list(inspect.signature(TRANSFORMS[name]).parameters)[1:]
        given, key = dict(zip(names, values, strict=False)) | options, ast.dump(node)
        if self._cells is not None:
            _check_width(node, numbers, given)
        check_entries(numbers.size * _width(given), ast.unparse(node), _REMEDY)
        if self._cells is not None and key not in self._states:
            self._states[key] = _learn(node, numbers, self._cells.ravel(), given)
        return TRANSFORMS[name](numbers, *values, _state=self._states[key], **options)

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


def combinations(columns: Sequence[pd.Series]) -> pd.Series:
    """Each row's values in these columns as one category. Only those that occur are listed."""
    places, rows = pd.MultiIndex.from_arrays(list(columns)).factorize(sort=True)
    labels = [", ".join(map(str, row)) for row in rows]
    return pd.Series(pd.Categorical.from_codes(places, pd.Index(labels, dtype=object)))


def _categories_in_use(column: pd.Series) -> pd.Series:
    """A category that no type has would get a dummy that is zero everywhere."""
    return column.cat.remove_unused_categories() if hasattr(column, "cat") else column


def _learn(call: ast.Call, numbers: np.ndarray, cells: np.ndarray, given: Options) -> State:
    """The state that a transform learns from every cell, whose rows in `numbers` are `cells`.

    A spline is spared its columns over all of them, where its knots do not need those.
    """
    name, state = function_name(call), State()
    if name == "bs":
        TRANSFORMS[name](numbers, _state=state, **given)
        if given.get("df"):
            state["knots"] = _quantile_knots(numbers[cells], given, state)
    elif name != "cr" or given.get("constraints") is not None:
        check_entries(cells.size * numbers[0].size * _width(given), ast.unparse(call), _REMEDY)
        TRANSFORMS[name](numbers[cells], _state=state, **given)
    return state


def _quantile_knots(numbers: np.ndarray, given: Options, state: State) -> list[float]:
    """The knots in a state of ``bs``, with the inner ones at quantiles of these numbers."""
    if given.get("extrapolation") != "extend":
        numbers = numbers[(numbers >= state["lower_bound"]) & (numbers <= state["upper_bound"])]
    knots, ends = state["knots"], given.get("degree", 3) + 1
    shares = np.linspace(0, 1, len(knots) - 2 * ends + 2)[1:-1]
    return [*knots[:ends], *np.nanquantile(numbers, shares).tolist(), *knots[-ends:]]


def _width(given: Options) -> float:
    """About how many columns a transform gives."""
    df, degree = (x if isinstance(x, int | float) else 0 for x in map(given.get, ("df", "degree")))
    knots = given.get("knots")
    return max(df, degree + (len(knots) if isinstance(knots, list) else 0))


def _check_width(call: ast.Call, numbers: np.ndarray, given: Options) -> None:
    """Refuse a degree or a df that no data could determine."""
    width, text = _width(given), ast.unparse(call)
    if width > _MANY and width > (distinct := len(np.unique(numbers))):
        raise SpecificationError(
            f"{text} has {spell_count(width)} columns for {distinct:,} distinct values, so no data "
            f"could determine them. {_REMEDY}"
        )
    if function_name(call) == "bs" and (degree := _width({"degree": given.get("degree")})) > _MANY:
        raise SpecificationError(
            f"{text} has a degree of {spell_count(degree)}. Past {_MANY}, rounding makes its "
            f"columns collinear. {_REMEDY}"
        )
