"""Formulas: split into their kinds of term, and turned into columns by formulaic."""

import ast
import re
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from formulaic import Formula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor

from bayesmatch import expressions
from bayesmatch.errors import SpecificationError
from bayesmatch.inference.grid import Grid

TRANSFORMS = ("C", "I", "bs", "center", "cr", "poly", "scale")
"""Formulaic's own functions that a formula may call, besides `expressions.FUNCTIONS`."""
WRAPPERS = ("by_market", "pooled", "random_walk")
SURFACES = ("cells", "smooth")
_CALL = re.compile(rf"({'|'.join(WRAPPERS + SURFACES)})\s*\((.*)\)", re.DOTALL)
_OPENING = re.compile(rf"\b({'|'.join(WRAPPERS + SURFACES)})\s*\(")


@dataclass
class Special:
    """A term such as ``cells()``, ``pooled(1)`` or ``by_market(smooth(man_age))``."""

    text: str
    wrapper: str | None = None
    time: str | None = None
    surface: str | None = None
    arguments: list[str] = field(default_factory=list)
    """Those of the surface, or the one formula inside the wrapper."""


def split_terms(formula: str) -> tuple[str, list[Special]]:
    """The formula that formulaic reads, with every wrapped linear term, and the special terms."""
    if "~" in re.sub(r"\(.*\)", "", formula):
        raise SpecificationError(f"Write only the right-hand side of {formula!r}, with no ~.")
    if re.search(r"#|\b[ic]\.[A-Za-z_]", re.sub(r"'.*?'|\".*?\"", "", formula)):
        raise SpecificationError(
            f"{formula!r} is in Stata's syntax. Write C(x) for i.x, x for c.x, a:b for a#b and "
            "a * b for a##b, and join the terms with +."
        )
    linear, special = [], []
    for piece in _split(formula, "+-"):
        text = piece.lstrip("+").strip()
        term = _special(text)
        if term is not None:
            special.append(term)
        elif _OPENING.search(text):
            raise SpecificationError(
                f"In {text!r}, {', '.join(WRAPPERS + SURFACES)} can only be added to a formula as "
                "whole terms, as in 'man_age + by_market(1) + cells()'."
            )
        elif text:
            linear.append(piece)
    wrapped = [f"+ {term.arguments[0]}" for term in special if term.surface is None]
    shared = [
        Special(
            f"{term.surface}({', '.join(term.arguments)})", None, None, term.surface, term.arguments
        )
        for term in special
        if term.surface and term.wrapper in ("pooled", "random_walk")
    ]
    unique = {"".join(term.text.split()): term for term in shared + special}
    return " ".join(linear + wrapped).strip().lstrip("+").strip() or "1", list(unique.values())


def _special(text: str) -> Special | None:
    call = _CALL.fullmatch(text)
    if call is None or len(_split(text, "*:/")) > 1:
        return None
    name = call[1]
    arguments = [part.lstrip(",").strip() for part in _split(call[2], ",") if part.strip()]
    if name in SURFACES:
        return Special(text, surface=name, arguments=arguments)
    if not 1 <= len(arguments) <= (2 if name == "random_walk" else 1):
        raise SpecificationError(
            f"{text!r} takes the terms that vary, joined by +, as in {name}(1 + man_age)."
        )
    time = re.sub(r"^time\s*=\s*", "", arguments[1]) if arguments[1:] else "market"
    inner = _special(arguments[0]) if len(_split(arguments[0], "+-")) == 1 else None
    if inner is not None and inner.wrapper is None:
        return Special(text, name, time, inner.surface, inner.arguments)
    if _OPENING.search(arguments[0]):
        raise SpecificationError(
            f"{text!r} is nested too deeply. Give cells() and smooth() a {name}() of their own."
        )
    return Special(text, name, time, None, arguments[:1])


def _split(text: str, separators: str) -> list[str]:
    """Cut before each separator that is outside brackets and quotes."""
    pieces, depth, quote = [""], 0, ""
    for character in text:
        if quote:
            quote = "" if character == quote else quote
        elif character in "'\"`":
            quote = character
        elif character in separators and depth == 0:
            pieces.append("")
        else:
            depth += (character in "([{") - (character in ")]}")
        pieces[-1] += character
    return pieces


def parse_terms(formula: str) -> list[Any]:
    """Formulaic's terms of a formula."""
    try:
        parsed = Formula(formula)
        return list(parsed) if not hasattr(parsed, "_structure") else _refuse_parts(formula)
    except (FormulaicError, SyntaxError) as error:
        reason = re.sub(r"\x1b\[[0-9;]*m|[⧛⧚]", "", str(error)).splitlines()[0]
        raise SpecificationError(
            f"{formula!r} is not a valid formula: {reason} Put arithmetic and comparisons inside "
            "I(), as in 'man_age + I(woman_age >= man_age)'."
        ) from None


def _refuse_parts(formula: str) -> list[Any]:
    raise SpecificationError(f"{formula!r} has several parts. Join its terms with +, not | or ~.")


class Basis:
    """The columns of a linear formula. Transforms such as `poly` are frozen when it is made.

    Attributes
    ----------
    names, terms : list
        Each column's name, and the formulaic term that it belongs to.
    column_dims : list of set
        The dimensions along which each column varies.
    """

    def __init__(self, formula: str, grid: Grid) -> None:
        self.formula = formula
        term_dims = {term: self._check(term, grid) for term in parse_terms(formula)}
        self.dims: set[str] = set().union(*term_dims.values())
        self._spec: Any = Formula(formula)
        matrix = self._materialise(grid)
        self._spec = matrix.model_spec
        self.names: list[str] = list(self._spec.column_names)
        self.terms = [term for term, columns in self._spec.term_indices.items() for _ in columns]
        self.column_dims = [term_dims[term] for term in self.terms]
        self.matrix = self._finite(matrix, grid)

    def on(self, grid: Grid) -> np.ndarray:
        """The same columns for other types: a row for each row of ``grid.frame(self.dims)``."""
        return self._finite(self._materialise(grid), grid)

    def _check(self, term: Any, grid: Grid) -> set[str]:
        dims: set[str] = set()
        for factor in term.factors:
            if factor.eval_method == Factor.EvalMethod.LITERAL:
                continue
            tree = expressions.parse(
                factor.expr, grid.all_columns, (*expressions.FUNCTIONS, *TRANSFORMS)
            )
            dims |= grid.dims_of(tree, self.formula)
            for node in ast.walk(tree):
                # Python would work out a power of two whole numbers to its last digit.
                if isinstance(node, ast.BinOp) and not grid.dims_of(node, self.formula):
                    size = np.abs(expressions.evaluate(ast.unparse(node), {}))
                    if not np.all(size < 1e18):
                        raise SpecificationError(f"{ast.unparse(node)} in a formula is too large.")
        return dims

    def _materialise(self, grid: Grid) -> Any:
        frame = grid.frame(self.dims)
        options = {} if hasattr(self._spec, "column_names") else {"na_action": "ignore"}
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                return self._spec.get_model_matrix(frame, context=expressions.FUNCTIONS, **options)
        except (FormulaicError, ValueError, TypeError, DataMismatchWarning) as error:
            raise SpecificationError(
                f"The formula {self.formula!r} cannot be evaluated on these types: {error} Check "
                "that arithmetic is applied to numeric columns, that conditions are joined with & "
                "or |, and that every category was among those of the fit."
            ) from None

    def _finite(self, matrix: Any, grid: Grid) -> np.ndarray:
        values = np.asarray(matrix, dtype=float).reshape(len(grid.frame(self.dims)), -1)
        for row, column in np.argwhere(~np.isfinite(values))[:1]:
            place = grid.frame(self.dims).iloc[row]
            where = [f"{k} = {v}" for k, v in place.items() if grid.all_columns[k] in self.dims]
            raise SpecificationError(
                f"The term {self.names[column]} is {values[row, column]} where {', '.join(where)}. "
                "Avoid logs of zero, division by zero, and a polynomial whose degree is not below "
                "the number of distinct values."
            )
        return values


def triangle(columns: np.ndarray, names: list[str], formula: str) -> np.ndarray:
    """R in columns = Q R, for orthogonal Q with a mean square of one. Names collinear terms."""
    for k in dependent(columns)[:1]:
        sizes = np.linalg.norm(columns[:, : k + 1], axis=0)
        shares = np.linalg.lstsq(columns[:, :k] / sizes[:k], columns[:, k])[0]
        others = [names[j] for j in range(k) if abs(shares[j]) > 1e-6 * sizes[k]]
        listed = ", ".join(others[:8]) + ", ..." * (len(others) > 8)
        cause = f"is collinear with {listed}" if others else "is zero for every type"
        raise SpecificationError(
            f"In {formula!r}, the term {names[k]} {cause}, so no data could determine it. "
            "Remove one of these terms, or use fewer than there are types."
        )
    factor = np.linalg.qr(columns, mode="r") / np.sqrt(len(columns))
    return factor * np.sign(np.diag(factor))[:, None]


def dependent(columns: np.ndarray, sizes: np.ndarray | None = None) -> list[int]:
    """The columns that earlier ones explain, relative to `sizes` or else to their own norms."""
    sizes = np.linalg.norm(columns, axis=0) if sizes is None else sizes
    kept, found = np.empty((0, len(columns))), []
    for k, column in enumerate(columns.T):
        for _ in range(2):
            column = column - (kept @ column) @ kept
        norm = np.linalg.norm(column)
        if norm <= 1e-11 * sizes[k]:
            found.append(k)
        else:
            kept = np.vstack([kept, column / norm])
    return found
