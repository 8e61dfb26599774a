"""Expressions in a table's columns, such as ``1 - 0.1 * (man_age <= 25)``.

Expressions come from study files and saved fits, which people exchange. They may hold columns,
literals, operators and the functions listed here, and nothing else, so reading one runs no code
of its author's.
"""

import ast
import operator
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from bayesmatch.errors import SpecificationError, suggest

FUNCTIONS: dict[str, Callable[..., Any]] = {
    name: getattr(np, name)
    for name in (
        *("abs", "ceil", "clip", "exp", "floor", "log", "log10", "log1p"),
        *("maximum", "minimum", "sign", "sqrt", "tanh", "where"),
    )
}


def _is_in(values: Any, choices: Any) -> Any:
    return np.isin(np.asarray(values, dtype=object), np.asarray(choices, dtype=object))


_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: lambda value: value,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Not: np.logical_not,
    ast.Invert: np.logical_not,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: _is_in,
    ast.NotIn: lambda values, choices: ~_is_in(values, choices),
}
_COMPOUNDS = (ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.List, ast.Tuple, ast.keyword)


def parse(
    text: str, columns: Collection[str], functions: Collection[str] = FUNCTIONS.keys()
) -> ast.expr:
    """The syntax tree of an expression, checked to use only these columns and functions."""
    try:
        tree = ast.parse(text.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError) as error:
        raise SpecificationError(
            f"{text!r} is not an expression ({getattr(error, 'msg', error)}). "
            "Write it as in Python, for example: (man_age <= 25) & (woman_age == 20)."
        ) from None
    _check(tree, text, columns, functions)
    return tree


def _check(node: ast.AST, text: str, columns: Collection[str], functions: Collection[str]) -> None:
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Name):
        if node.id not in columns:
            raise SpecificationError(
                f"Unknown column {node.id!r} in {text!r}. {suggest(node.id, columns)}"
            )
    elif isinstance(node, ast.Call):
        name = _function_name(node)
        if name not in functions:
            raise SpecificationError(
                f"{name!r} in {text!r} is not one of the allowed functions. "
                f"{suggest(name, sorted(functions))}"
            )
        children = [*node.args, *node.keywords]
    elif not isinstance(node, (*_COMPOUNDS, *_OPERATORS, ast.Constant, ast.Load)):
        raise SpecificationError(
            f"{ast.unparse(node) or type(node).__name__!r} is not allowed in {text!r}. Use only "
            "columns, numbers, quoted text, arithmetic, comparisons and the listed functions."
        )
    elif isinstance(node, ast.Compare) and any(
        isinstance(part, ast.BinOp) and isinstance(part.op, ast.BitAnd | ast.BitOr)
        for part in children
    ):
        raise SpecificationError(
            f"In {text!r}, & and | would apply before the comparisons. Put each comparison in "
            "parentheses, as in (man_age <= 25) & (woman_age <= 25)."
        )
    for child in children:
        _check(child, text, columns, functions)


def _function_name(call: ast.Call) -> str:
    """`np.log` is accepted as a spelling of `log`."""
    name = ast.unparse(call.func)
    return name[3:] if name.startswith("np.") and name[3:] in FUNCTIONS else name


def columns_used(tree: ast.AST, columns: Collection[str]) -> set[str]:
    """Those of the columns that a parsed expression mentions."""
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and node.id in columns}


def check_comparisons(tree: ast.AST, columns: Any, subject: str) -> list[str]:
    """Refuse comparisons that mean nothing, and return a doubt for each label that is not there.

    `columns` maps names to pandas columns, and `subject` is how messages name the expression.
    """
    doubts = []
    for node in (node for node in ast.walk(tree) if isinstance(node, ast.Compare)):
        for op, pair in zip(node.ops, pairwise([node.left, *node.comparators]), strict=True):
            for name, other in (pair, pair[::-1]):
                if isinstance(name, ast.Name) and len(column := columns[name.id]):
                    doubts += _check_comparison(f"{subject} compares {name.id}", column, op, other)
    return doubts


def _check_comparison(about: str, column: Any, op: ast.cmpop, other: ast.expr) -> list[str]:
    held = column.drop_duplicates().tolist()
    is_text, categories = isinstance(held[0], str), getattr(column, "cat", None)
    holds = f"it holds {', '.join(map(repr, held[:8]))}{', ...' * (len(held) > 8)}"
    ranks = isinstance(op, ast.Lt | ast.LtE | ast.Gt | ast.GtE)
    if is_text and ranks and not getattr(categories, "ordered", False):
        raise SpecificationError(
            f"{about} with < or >, but {holds}, which have no order. Give them one when reading, "
            "with order=."
        )
    items = other.elts if isinstance(other, ast.List | ast.Tuple) else [other]
    values = [item.value for item in items if isinstance(item, ast.Constant)]
    for value in (value for value in values if isinstance(value, str) != is_text):
        raise SpecificationError(
            f"{about} with {value!r}, but {holds}. Quote labels, and not numbers."
        )
    known = held if categories is None else categories.categories
    missing = [value for value in values if is_text and value not in known]
    return [f"{about} with {value!r}, but {holds}. Check the spelling." for value in missing]


def evaluate(
    text: str, columns: Any, functions: Mapping[str, Callable[..., Any]] = FUNCTIONS
) -> Any:
    """The value of an expression, row by row, in a DataFrame or a mapping of arrays.

    ``and``, ``or``, ``not``, ``in`` and chained comparisons apply to each row, and a condition
    counts as 0 or 1 in arithmetic.
    """
    tree = parse(text, list(columns), functions)

    def number(node: ast.expr) -> Any:
        result = value(node)
        if isinstance(result, str | bytes | list):
            raise TypeError(f"{result!r} is not a number")
        # Floats keep conditions additive and stop whole numbers from wrapping or growing unbounded.
        return np.float64(result) if isinstance(result, int | float) else result * 1.0

    def value(node: ast.expr) -> Any:
        match node:
            case ast.Name():
                return columns[node.id]
            case ast.Constant():
                return node.value
            case ast.List() | ast.Tuple():
                return [value(item) for item in node.elts]
            case ast.UnaryOp():
                return _OPERATORS[type(node.op)](number(node.operand))
            case ast.BinOp():
                return _OPERATORS[type(node.op)](number(node.left), number(node.right))
            case ast.BoolOp():
                return reduce(_OPERATORS[type(node.op)], map(number, node.values))
            case ast.Compare():
                sides = [value(side) for side in (node.left, *node.comparators)]
                pairs = zip(node.ops, sides, sides[1:], strict=False)
                return reduce(np.logical_and, (_compare(op, a, b) for op, a, b in pairs))
        assert isinstance(node, ast.Call)
        keywords = {str(keyword.arg): value(keyword.value) for keyword in node.keywords}
        return functions[_function_name(node)](*map(value, node.args), **keywords)

    try:
        with np.errstate(all="ignore"):
            return value(tree)
    except (TypeError, ValueError, OverflowError) as error:
        raise SpecificationError(
            f"{text!r} cannot be evaluated: {error}. Check that arithmetic is applied to numeric "
            "columns only, and that categories compared with < or > have an order."
        ) from None


def _compare(op: ast.cmpop, left: Any, right: Any) -> Any:
    if isinstance(op, ast.Eq | ast.NotEq) and all(hasattr(side, "cat") for side in (left, right)):
        # pandas refuses to compare categoricals whose lists of categories differ.
        left, right = left.astype(object), right.astype(object)
    return _OPERATORS[type(op)](left, right)
