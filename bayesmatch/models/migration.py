"""Fits saved by earlier releases.

Formats 1 and 2 kept notes as plain text. Release 0.1 also had other defaults, and read some
expressions in its own way. Draws belong to the model that was sampled. Where that model can be
written in today's language, the specification is rewritten to say so, and the fit's analyses stay
true to its draws. The user is told wherever it is not the model that they wrote.
"""

import ast
import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from bayesmatch import expressions
from bayesmatch.data.market import Market
from bayesmatch.errors import SpecificationError
from bayesmatch.expressions.syntax import is_condition, is_whole
from bayesmatch.fitting.sampling import Groups, pointwise
from bayesmatch.models.table.model import Model
from bayesmatch.notes import Note, to_json
from bayesmatch.terms.formulas import replace_factors
from bayesmatch.terms.grid import Grid

_NOT_FORMULAS = ("psi", "hold_out", "kind", "margins", "prior_rules", "function", "distribution")
_UNSAID_IN_FORMAT_1 = {"matching": {"prior_rules": "0.1"}, "affinity": {"margins": "observed"}}
_UNUSED_IN_FORMAT_2 = ": not determined by the data."
_DESCRIPTORS = ("_nests", "_positions", "_index")


def from_format_1(specification: dict[str, Any], kind: str) -> dict[str, Any]:
    """The specification with the arguments that format 1 left unsaid."""
    return _UNSAID_IN_FORMAT_1[kind] | specification


def with_coded_notes(attributes: dict[str, Any]) -> dict[str, Any]:
    """A posterior's attributes, with a code for the one kind of note that formats 1 and 2 kept."""
    kept, notes = dict(attributes), []
    for text in json.loads(kept.pop("unused_parameters", "[]")):
        listed, _, advice = text.partition(_UNUSED_IN_FORMAT_2)
        names = re.findall(r"\w+(?:\[.*?\](?=, |$))?", re.sub(r" and \d+ more$", "", listed))
        notes.append(Note(listed + _UNUSED_IN_FORMAT_2, "undetermined", advice.strip(), names))
    return kept | {"notes": to_json(notes)}


def as_sampled(specification: dict[str, Any], market: Market) -> tuple[dict[str, Any], list[str]]:
    """The specification as release 0.1 understood it, and a warning for each misreading."""
    reading = _FirstRelease(market)
    rewritten = reading.table(specification)
    remedy = "Its estimates are not of the model as it was written: fit that model again."
    found = dict.fromkeys(reading.misread)
    return rewritten, [f"This fit is from bayesmatch 0.1, which {what}. {remedy}" for what in found]


def in_todays_batches(model: Model, groups: Groups) -> xr.Dataset:
    """The saved log likelihood of a large table, which 0.1 split into batches in another way.

    Fits can only be compared batch by batch. Each draw's total stays the same.
    """
    saved, posterior = groups["log_likelihood"], groups["posterior"]
    draws = {
        name: np.concatenate(posterior[name].transpose("chain", "draw", *dims).to_numpy())
        for name, dims in model.variables.items()
    }
    before = saved["households"]
    after = pointwise(model, draws).reshape(before.shape)
    if not np.allclose(after.sum(axis=-1), before.sum("batch"), rtol=1e-8):
        return saved  # of a model that 0.1 misread, of which the user is warned
    return saved.assign(households=before.copy(data=after))


class _FirstRelease(ast.NodeTransformer):
    """In formulas, 0.1 used pandas's arithmetic on conditions and on whole numbers."""

    def __init__(self, market: Market) -> None:
        self._grid = Grid(market)
        tables = market.attributes.values()
        self._kinds = {name: table[name].dtype.kind for table in tables for name in table}
        self.misread: list[str] = []

    def table(self, table: dict[str, Any]) -> dict[str, Any]:
        """A specification, or a family inside one, with its formulas and their priors' keys."""
        if isinstance(text := table.get("function"), str) and any(_identities(ast.parse(text))):
            self.misread.append(f"took ==, != and in to be constants in the Function {text!r}")
        rewritten = dict(table)
        for key, value in table.items():
            if key == "priors" and value:
                rewritten[key] = {self._key(name): prior for name, prior in value.items()}
            elif key not in _NOT_FORMULAS and not key.endswith(_DESCRIPTORS):
                rewritten[key] = self._value(value)
        return rewritten

    def _value(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self._value(item) for item in value]
        if isinstance(value, dict):
            return self.table(value)
        return replace_factors(value, self._factor) if isinstance(value, str) else value

    def _key(self, key: str) -> str:
        parameter, bracket, term = key.partition("[")
        if bracket and parameter.isidentifier():
            return f"{parameter}[{self._value(term[:-1])}]"
        return self._value(key)

    def _factor(self, text: str) -> str:
        name, bracket, inside = text.partition("(")
        if name in ("by_market", "pooled", "random_walk"):
            return name + bracket + self._value(inside)
        if name == "smooth":  # whose arguments had today's meaning
            return text
        before = len(self.misread)
        try:
            tree = self.visit(ast.parse(text, mode="eval"))
        except (SyntaxError, KeyError, SpecificationError):
            return text
        return text if len(self.misread) == before else ast.unparse(tree)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        text = ast.unparse(node)
        self.generic_visit(node)
        conditions = self._is_condition(node.left) and self._is_condition(node.right)
        if conditions and isinstance(node.op, ast.Add):
            self.misread.append(f"read {text} as 'or'")
            return ast.BinOp(node.left, ast.BitOr(), node.right)
        if not conditions and isinstance(node.op, ast.BitAnd | ast.BitOr):
            self.misread.append(f"read {text} bit by bit, unless its numbers are all 0 or 1")
        elif is_whole(node, self._kinds) and self._overflows(text):
            self.misread.append(f"let {text} overflow")
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        text = ast.unparse(node)
        self.generic_visit(node)
        if isinstance(node.op, ast.USub) and self._is_condition(node.operand):
            self.misread.append(f"read {text} as 'not'")
            return ast.UnaryOp(ast.Invert(), node.operand)
        if isinstance(node.op, ast.Invert) and not self._is_condition(node.operand):
            self.misread.append(f"read {text} as -1 less the number")
            return ast.BinOp(ast.Constant(-1), ast.Sub(), node.operand)
        return node

    def _is_condition(self, node: ast.expr) -> bool:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
            return self._is_condition(node.left) and self._is_condition(node.right)
        return self._kinds.get(getattr(node, "id", "")) == "b" or is_condition(node)

    def _overflows(self, text: str) -> bool:
        columns = {name: self._grid.column(name) for name in self._kinds}
        return bool(np.abs(expressions.evaluate(text, columns)).max() >= 2.0**63)


def _identities(tree: ast.AST) -> Iterator[bool]:
    return (isinstance(node, ast.Eq | ast.NotEq | ast.In | ast.NotIn) for node in ast.walk(tree))
