"""The columns of a linear formula, and whether any of them is redundant."""

import ast
import math
import threading
import warnings
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelMatrix, ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term
from scipy import linalg

from bayesmatch import expressions
from bayesmatch.errors import SpecificationError, warn
from bayesmatch.terms.columns import Columns, Lookup, classify, is_small
from bayesmatch.terms.factors import TRANSFORMS, FactorEvaluator, State
from bayesmatch.terms.formulas import lost_arithmetic, parse_terms
from bayesmatch.terms.grid import DIMS, Grid
from bayesmatch.terms.limits import check_coefficients, check_entries
from bayesmatch.terms.triangular import ROUNDING, Conditioned, condition

_LARGEST = 1e140  # whose squares can still be summed
_ONLY_NAN = r".*: \{(np\.float64\()?nan\)?\}"
_WARNINGS = threading.Lock()  # the filters of warnings belong to the whole process


class CollinearError(SpecificationError):
    """Some of a formula's columns are combinations of the others."""


class Basis:
    """The columns of a linear formula. Transforms such as `poly` are frozen when it is made.

    Each term is evaluated only where the attributes that it uses differ. The result is that of
    evaluating the formula on all of ``grid.frame(self.dims)``.

    Attributes
    ----------
    columns : Columns
        Over ``grid.shape(self.dims)``.
    names, terms : list
        Each column's name, and the formulaic term that it belongs to.
    column_dims : list of set
        The dimensions along which each column varies.
    """

    def __init__(self, formula: str, grid: Grid) -> None:
        self.formula = formula
        terms = parse_terms(formula)
        functions = (*expressions.FUNCTIONS, "C", "I", *TRANSFORMS)
        self._trees = {
            name: expressions.parse(text, grid.all_columns, functions)
            for name, text in {
                factor.expr: factor.metadata["text"]
                for term in terms
                for factor in term.factors
                if factor.eval_method != Factor.EvalMethod.LITERAL
            }.items()
        }
        factor_dims = {name: grid.dims_of(tree, formula) for name, tree in self._trees.items()}
        self._factor_dims = factor_dims
        self._attributes = {
            name: expressions.columns_used(tree, grid.all_columns)
            for name, tree in self._trees.items()
        }
        self.dims: set[str] = set().union(*factor_dims.values())
        self._states: dict[str, State] = {}
        self._has_nan = False
        self._spec = self._learn(terms, grid)
        self.names: list[str] = list(self._spec.column_names)
        check_coefficients(len(self.names), f"{formula!r} has")
        self._places = self._spec.term_indices
        self.terms: list[Term] = [term for term, columns in self._places.items() for _ in columns]
        self.column_dims: list[set[str]] = [
            set().union(*(factor_dims.get(factor.expr, ()) for factor in term.factors))
            for term in self.terms
        ]
        self.columns = self.on(grid)
        for message in lost_arithmetic(formula, self._is_numeric):
            warn(message)

    @property
    def matrix(self) -> np.ndarray:
        """The whole matrix, with a row for each row of ``grid.frame(self.dims)``."""
        return self.columns.toarray().reshape(self.columns.cells, len(self.names))

    def term_name(self, column: int) -> str:
        """The term of a column, as the keys of priors spell it."""
        return "Intercept" if self.names[column] == "Intercept" else str(self.terms[column])

    def attributes_of(self, term: Term) -> frozenset[str]:
        """The columns of the data that a term uses."""
        return self._used([term])

    def text_of(self, term: Term, market: bool = True) -> str:
        """A term as it was written; or, without `market`, only its factors of the partners."""
        factors = [factor for factor in term.factors if factor.expr in self._trees]
        kept = [f for f in factors if market or "market" not in self._factor_dims[f.expr]]
        return ":".join(factor.metadata["text"] for factor in kept) or "1"

    def has_market_dummies(self, term: Term) -> bool:
        """Whether one of a term's factors has a free value in each market."""
        for name in self._factors([term]):
            _, state = self._spec.encoder_state.get(name, (None, {}))
            values = 2 if self._attributes[name] == {"market"} else 0  # a line through two markets
            values = len(state["categories"]) if "categories" in state else values
            if self._factor_dims[name] == {"market"} and values == self.columns.shape[0]:
                return True
        return False

    def implied_terms(self) -> list[str]:
        """What is left of its terms without their factors of the market, where that is new."""
        present, found = {frozenset(self._factors([term])) for term in self._places}, []
        for term in self._places:
            factors = [factor for factor in term.factors if factor.expr in self._trees]
            kept = [f for f in factors if "market" not in self._factor_dims[f.expr]]
            if (names := frozenset(factor.expr for factor in kept)) not in present:
                present.add(names)
                found.append(self.text_of(term, market=False))
        return found

    def on(self, grid: Grid) -> Columns:
        """The same columns for other types."""
        shape, count = grid.shape(self.dims), len(self.names)
        together = self._used(self._places) if is_small(math.prod(shape), count) else None
        groups: dict[frozenset[str], list[Term]] = defaultdict(list)
        for term, places in self._places.items():
            if places:
                groups[together or self._used([term])].append(term)
        classes = {used: _classes(grid, used) for used in groups}
        sizes = {
            term: len(self._places[term]) * math.prod(len(first) for _, first in classes[used])
            for used, terms in groups.items()
            for term in terms
        }
        check_entries(
            sum(sizes.values()),
            f"The columns of {self.formula!r}",
            f"Most are in {max(sizes, key=sizes.__getitem__, default='')}, which has a number for "
            "each of its columns at each combination of the attributes that it uses. Give it fewer "
            "columns, use smooth(), or merge types.",
        )
        lookups = [self._lookup(grid, terms, classes[used]) for used, terms in groups.items()]
        self._check_finite(lookups, grid)
        return Columns(shape, count, lookups).plus()

    def _used(self, terms: Iterable[Term]) -> frozenset[str]:
        return frozenset().union(*(self._attributes[name] for name in self._factors(terms)))

    def _factors(self, terms: Iterable[Term]) -> list[str]:
        names = dict.fromkeys(factor.expr for term in terms for factor in term.factors)
        return [name for name in names if name in self._trees]

    def _is_numeric(self, factor: Factor) -> bool:
        kind, _ = self._spec.encoder_state.get(factor.expr, (None, None))
        return kind == Factor.Kind.NUMERICAL

    def _learn(self, terms: list[Term], grid: Grid) -> ModelSpec:
        """The transforms' states and the categories, and from those the columns' names."""
        encoders, widths = {}, {}
        for name, tree in self._trees.items():
            classes, types = zip(*_classes(grid, self._attributes[name]), strict=True)
            frame = grid.crossed(types, self._attributes[name])
            rows = np.arange(len(frame)).reshape([*map(len, types)])[np.ix_(*classes)]
            cells = np.broadcast_to(rows, grid.shape(self.dims))
            evaluator = FactorEvaluator(self.formula, frame, self._states, cells)
            with self._explaining():
                value = evaluator.factor(tree)
                categories = _categories(value)
            if categories is not None and pd.isna(getattr(value, "__wrapped__", value)).any():
                self._has_nan = True
                warn(
                    f"In {self.formula!r}, {name} is NaN for some types, as is the log of a "
                    "negative number. They get none of its dummies, and so count as its first "
                    "level. Give them a level of their own, as with where()."
                )
            if categories is None:
                width = len(value) if isinstance(value, dict) else np.size(value) // len(frame)
                widths[name] = (width - isinstance(value, dict), width)
            else:
                encoders[name] = (Factor.Kind.CATEGORICAL, {"categories": categories})
                widths[name] = (
                    (1, 1) if _has_contrasts(tree) else (len(categories) - 1, len(categories))
                )
        self._check_widths(terms, widths)
        spec = ModelSpec(
            formula=Formula(terms), na_action="ignore", output="numpy", encoder_state=encoders
        )
        return self._materialise(spec, terms, grid, [np.arange(1)] * 3).model_spec

    def _check_widths(self, terms: list[Term], widths: dict[str, tuple[int, int]]) -> None:
        """Each factor gives its fewest columns where other terms give the rest, up to its most."""
        fewest = 0
        for term in terms:
            factors = [widths[name] for name in self._factors([term])]
            fewest += math.prod(least for least, _ in factors)
            spanned = math.prod(most for _, most in factors)
            check_coefficients(spanned, f"In {self.formula!r:.200}, the term {term} needs")
        check_coefficients(fewest, f"{self.formula!r:.200} has at least")

    def _lookup(
        self, grid: Grid, terms: list[Term], classes: Sequence[tuple[np.ndarray, np.ndarray]]
    ) -> Lookup:
        types = [first for _, first in classes]
        spec = self._spec.subset(terms)
        values = np.ascontiguousarray(self._materialise(spec, terms, grid, types), dtype=float)
        places = np.concatenate([self._places[term] for term in spec.formula])
        return Lookup(values.reshape(*map(len, types), -1), places, classes[1][0], classes[2][0])

    def _materialise(
        self, spec: ModelSpec, terms: list[Term], grid: Grid, types: Sequence[np.ndarray]
    ) -> ModelMatrix:
        frame = grid.crossed(types, self._used(terms))
        evaluator = FactorEvaluator(self.formula, frame, self._states)
        with self._explaining():
            factors = {name: evaluator.factor(self._trees[name]) for name in self._factors(terms)}
            return spec.get_model_matrix(frame[[]], context=factors)

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            with _WARNINGS, np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                if self._has_nan:  # of which the user has been warned
                    warnings.filterwarnings("ignore", _ONLY_NAN, DataMismatchWarning)
                yield
        except SpecificationError:
            raise
        except (
            FormulaicError,
            ValueError,
            TypeError,
            ArithmeticError,
            DataMismatchWarning,
        ) as error:
            raise SpecificationError(
                f"The formula {self.formula!r} cannot be evaluated on these types: {error}. Check "
                "that arithmetic is applied to numeric columns, that categories compared with < or "
                "> have one order, and that every category was among those of the fit."
            ) from None

    def _check_finite(self, lookups: list[Lookup], grid: Grid) -> None:
        for lookup in lookups:
            is_finite = abs(lookup.matrix) < _LARGEST
            if is_finite.all():
                continue
            row, column = np.unravel_index(is_finite.argmin(), is_finite.shape)
            place = grid.crossed(np.argwhere(lookup.rows == row)[0][:, None], grid.all_columns)
            where = [f"{k} = {v[0]}" for k, v in place.items() if grid.all_columns[k] in self.dims]
            raise SpecificationError(
                f"The term {self.names[lookup.columns[column]]} is {lookup.matrix[row, column]} "
                f"where {', '.join(where) or 'it is evaluated'}. Avoid logs of zero, division by "
                "zero, numbers that are too large, and a polynomial whose degree is not below the "
                "number of distinct values."
            )


def _classes(grid: Grid, used: Collection[str]) -> list[tuple[np.ndarray, np.ndarray]]:
    """`classify` along each dimension, by these attributes. Markets are never merged."""
    found = []
    for dim in DIMS:
        table = grid.market.attributes[dim]
        keys = [pd.factorize(table[name])[0] for name in table if name in used]
        found.append(classify([np.arange(len(table))] if keys and dim == "market" else keys))
    return found


def _categories(value: Any) -> list[Any] | None:
    """Those that formulaic finds in a factor's value, or None if it holds numbers."""
    if hasattr(value, "__formulaic_metadata__"):
        if value.__formulaic_metadata__.kind != Factor.Kind.CATEGORICAL:
            return None
        value = value.__wrapped__
    elif not isinstance(value, pd.Series) or value.dtype not in ("object", "str", "category"):
        return None
    return list(pd.Series(value).astype("category").cat.categories)


def _has_contrasts(tree: ast.expr) -> bool:
    if not isinstance(tree, ast.Call):
        return False
    by_position = not all(isinstance(argument, ast.Name) for argument in tree.args[1:])
    return by_position or any(keyword.arg == "contrasts" for keyword in tree.keywords)


def independent(
    columns: Columns, weights: np.ndarray, names: Sequence[str], formula: str
) -> Conditioned:
    """`condition` for columns of which none is redundant. Names collinear terms."""
    found = condition([columns], [weights])
    factor = found.factor
    sizes = np.linalg.norm(factor, axis=0)
    redundant = np.flatnonzero(np.diag(factor) <= found.rounding * sizes)
    if not redundant.size:
        return found
    k = redundant[0]
    shares = linalg.solve_triangular(factor[:k, :k] / sizes[:k], factor[:k, k]) if k else []
    others = [names[j] for j in range(k) if abs(shares[j]) > 1e-6 * sizes[k]]
    raise collinear(formula, names[k], others)


def collinear(formula: str, name: str, others: Sequence[str]) -> CollinearError:
    """The refusal of a term that these others explain."""
    listed = ", ".join([*others[:8], "..."] if others[8:] else others)
    cause = f"is collinear with {listed}" if others else "is zero for every type"
    return CollinearError(
        f"In {formula!r}, the term {name} {cause}, so no data could determine it. "
        "Remove one of these terms, or use fewer than there are types."
    )


def redundant(
    columns: Columns, sizes: np.ndarray | None = None, cells: np.ndarray | None = None
) -> list[int]:
    """`dependent`, for columns that are never formed: in all cells, or where `cells` is 1."""
    cells = np.ones(columns.shape) if cells is None else cells
    norms = np.sqrt(columns.squares(cells))
    sizes = norms if sizes is None else sizes
    is_lost = norms <= ROUNDING * sizes
    if (kept := np.flatnonzero(~is_lost)).size:
        found = condition([columns.select(kept)], [cells])
        factor, sizes = found.factor, sizes[kept] * found.rounding / ROUNDING
        # Up to the first that is redundant, the factor's diagonal holds the residuals.
        if (small := np.flatnonzero(np.diag(factor) <= ROUNDING * sizes)).size:
            rest = slice(small[0], None)
            is_lost[kept[rest][dependent(factor[rest, rest], sizes[rest])]] = True
    return np.flatnonzero(is_lost).tolist()


def dependent(columns: np.ndarray, sizes: np.ndarray | None = None) -> list[int]:
    """The columns that earlier ones explain, relative to `sizes` or else to their own norms."""
    sizes = np.linalg.norm(columns, axis=0) if sizes is None else sizes
    kept, found = np.empty((0, len(columns))), []
    for k, column in enumerate(columns.T):
        for _ in range(2):
            column = column - (kept @ column) @ kept
        norm = np.linalg.norm(column)
        if norm <= ROUNDING * sizes[k]:
            found.append(k)
        else:
            kept = np.vstack([kept, column / norm])
    return found


def spans(columns: Columns, values: np.ndarray) -> bool:
    """Whether some combination of the columns gives these values over (market, man, woman)."""
    last = Lookup.whole(values[..., None], np.array([columns.count]))
    shape = np.broadcast_shapes(columns.shape, values.shape)
    return columns.count in redundant(Columns(shape, columns.count + 1, [*columns.lookups, last]))
