"""A parameter as a formula: its linear terms plus its shrunk ones, through its link."""

from functools import cached_property

import numpy as np

from bayesmatch.economics.family import SURPLUS, Parameter
from bayesmatch.errors import SpecificationError
from bayesmatch.native.threads import one_blas_thread
from bayesmatch.terms.arrays import (
    ARRAYS,
    Array,
    Arrays,
    Draws,
    broadcast,
    shape_of,
    smallest_first,
    total,
)
from bayesmatch.terms.basis import Basis, spans
from bayesmatch.terms.design import Regression
from bayesmatch.terms.flexible import Flexible
from bayesmatch.terms.formulas import Wrapped, parse_terms, split_terms
from bayesmatch.terms.grid import DIMS, Grid
from bayesmatch.terms.hierarchical import ShrunkTerm
from bayesmatch.terms.leverage import plain_leverage
from bayesmatch.terms.linear import LinearTerms
from bayesmatch.terms.market_level import lacking_errors
from bayesmatch.terms.predictors import Predictor, Target
from bayesmatch.terms.priors import PriorTable
from bayesmatch.terms.sources import Source

_MAX_ROWS = 12  # of aliased columns, beyond which only the model's notes name them


class FromFormula(Predictor):
    """A sum of terms, through the parameter's link.

    Attributes
    ----------
    flexible : Flexible or None
        What ``flexible()`` stands for, if the surplus has that term.
    lacking_errors : dict
        The terms in the markets' attributes that have no market-level error.
    is_independence : bool
        Whether it is the surplus of couples only, and has no term left. It is then a posterior
        variable that is zero at every draw, so that a fit has draws to count.
    """

    @one_blas_thread()  # so that the priors' last digits do not depend on the number of cores
    def __init__(
        self,
        parameter: Parameter,
        formula: str,
        grid: Grid,
        priors: PriorTable,
        observed: np.ndarray,
        normalised: bool = False,
        width: float = 1.0,
    ) -> None:
        super().__init__(parameter)
        self.flexible = Flexible.read(formula, grid) if parameter is SURPLUS else None
        formula = formula if self.flexible is None else self.flexible.expanded
        self.formula, self._market, self.observed = formula, grid.market, observed
        self._first_release = priors.first_release
        linear, special = split_terms(formula)
        basis = Basis(linear, grid)
        self.lacking_errors = lacking_errors(basis, special)
        own = [term for term in special if term.wrapper == "by_market" and term.surface is None]
        self.linear = LinearTerms(
            parameter,
            basis,
            Wrapped.of(formula, special),
            grid,
            priors,
            observed,
            normalised,
            width,
        )
        self.shrunk: list[ShrunkTerm] = []
        for written in special:
            if written not in own:
                taken = [term.name for term in self.shrunk]
                self.shrunk.append(
                    ShrunkTerm(parameter, written, self.linear, grid, priors, observed, taken)
                )
        self.estimated = bool(self.linear.block.size or self.shrunk)
        self.joint = {f"the linear terms of {parameter.name}": self.linear.block.size} | {
            f"{parameter.name}[{t.term.text}]": t.block.size for t in self.shrunk if t.block.dense
        }
        self.follows_counts = any(term.follows_counts for term in self.shrunk)
        self.has_level = not normalised and (
            "Intercept" in basis.names or spans(basis.columns, np.ones((1, 1, 1)))
        )
        self.variables = dict(self.linear.variables)
        self.unknowns = dict.fromkeys(self.variables, True) | {t.name: False for t in self.shrunk}
        for term in self.shrunk:
            if term.name in self.variables:
                raise SpecificationError(
                    f"{term.term.text} is too like another term of {formula!r} to be told apart. "
                    "Merge the two."
                )
            self.variables |= term.variables
        shapes = [self.linear.design.shape, *(term.shape for term in self.shrunk)]
        self._shape = np.broadcast_shapes(*shapes)
        if self.estimated and parameter.link != "identity":
            varying = [dim for dim, length in zip(DIMS, self._shape, strict=True) if length > 1]
            self.variables[parameter.name] = dict.fromkeys(varying)
        self.is_independence = parameter is SURPLUS and not (
            self.estimated or grid.market.has_singles
        )
        if self.is_independence:
            self.variables[parameter.name] = {}

    @property
    def added_columns(self) -> list[str]:
        """The columns that ``flexible()`` brings. They mean little one by one."""
        if self.flexible is None:
            return []
        basis, own = self.linear.basis, parse_terms(split_terms(self.flexible.own)[0])
        columns = zip(basis.names, basis.terms, strict=True)
        return [name for name, term in columns if term == "1" or term not in own]

    @property
    def added_terms(self) -> list[str]:
        """The posterior variables of the hierarchical terms that ``flexible()`` brings."""
        added = split_terms(self.flexible.terms)[1] if self.flexible else []
        return [term.name for term in self.shrunk if term.term in added]

    def regression(self, information: np.ndarray, unit: np.ndarray | None) -> Regression | None:
        """`Target.regression`. The priors keep it defined where the data say nothing."""
        block = self.linear.block
        if not block.size:
            return None
        relative: Array | float = 1.0
        if unit is not None and not self._first_release:
            relative = unit / self._typical(ARRAYS, unit)[..., None, None]
        design = self.linear.working
        if self.shrunk and not self._market.has_singles:
            design = design.without_own_effects(information)
        return Regression(design, information / relative**2, block.precision)

    def _typical(self, xp: Arrays, unit: Array) -> Array:
        """The geometric mean of the unit, shape (..., 1), over the cells that the prior weighs."""
        shape = shape_of(unit)[-3:]
        shares = self._shares.sum(axis=tuple(k for k in range(3) if shape[k] == 1))
        logs = xp.reshape(xp.math.log(unit), 3, (shares.size,))
        return xp.math.exp(xp.apply(np.reshape(shares, (1, -1)), logs))

    @cached_property
    def _shares(self) -> np.ndarray:
        """Each cell's leverage. Under priors that are all the user's, it depends on no count.

        The data fix the coefficients within a volume near Π unit^leverage. A prior whose volume is
        the same favours neither large scales nor small ones.
        """
        linear = self.linear
        if linear.leverage is not None and linear.has_defaults:
            weights = linear.leverage.shares
        else:
            weights = plain_leverage(linear.basis.columns, np.ones(linear.basis.columns.shape))
        weights = np.broadcast_to(weights, self._market.shape)
        return weights / weights.sum()

    @cached_property
    def _project(self) -> Regression:
        """The projection on the linear terms, with which release 0.1 defined its prior."""
        market = self._market
        counts = market.couples / market.couple_weight[:, None, None] * self.observed[:, None, None]
        return Regression(self.linear.working, counts + 0.5, np.zeros(self.linear.block.size))

    def build(
        self, source: Source, unit: Array | None, target: Target | None, width: Array | None = None
    ) -> Array:
        """Each term in turn is placed by what the earlier ones leave of the target.

        `width` multiplies the priors of the linear terms.
        """
        xp = source.xp
        sds = {term: term.build_sd(source) for term in self.shrunk}
        earlier = [term.build(source, sds[term]) for term in self.shrunk if not term.follows_counts]
        parts = [cells if unit is None else cells * unit for cells in earlier]
        waiting = [term for term in self.shrunk if term.follows_counts]
        if self.linear.block.size:
            parts.append(cells := self._build_linear(source, unit, target, earlier, width))
            if waiting:
                earlier.append(cells if unit is None else cells / unit)
        left = _left(xp, target, earlier) if waiting and target is not None else None
        while waiting:
            term, likelihood = waiting.pop(0), None
            if target is not None:
                likelihood = term.likelihood(xp, target, left, {t: sds[t] for t in waiting})
            cells = term.build(source, sds[term], likelihood)
            parts.append(cells if unit is None else cells * unit)
            left = None if left is None else left - cells

        value = self._link(xp, parts)
        if self.parameter.name not in self.variables or self.is_independence:
            return value
        return self._report(source, broadcast(xp, value, self._shape), self._shape)

    def _build_linear(
        self,
        source: Source,
        unit: Array | None,
        target: Target | None,
        earlier: list[Array],
        width: Array | None,
    ) -> Array:
        xp, linear = source.xp, self.linear
        if width is not None:
            offset = _offset(xp, target, earlier)
            working = width * source.independent(
                linear.block, offset if offset is None else offset / width
            )
        elif unit is None:
            variables = list(linear.variables) if linear.as_written else []
            working = source.independent(linear.block, _offset(xp, target, earlier), variables)
        elif self._first_release:
            working = source.independent(linear.block, _offset(xp, target, earlier))
            working = self._project(xp, unit * linear.working.times(xp, working))
        else:
            typical = self._typical(xp, unit)
            offset = None
            if target is not None and target.regression is not None:
                offset = target.regression(xp, _left(xp, target, earlier) * unit) / typical
            working = typical * source.independent(linear.block, offset)
        coefficients = linear.report(source, working)
        if source.publish:
            return linear.design.times(xp, coefficients)
        return linear.working.times(xp, working)  # the same, with less rounding and one step fewer

    def _link(self, xp: Arrays, parts: list[Array]) -> Array:
        value = smallest_first(parts or [xp.data(np.zeros((1, 1, 1)))])
        return xp.invert_link(self.parameter.link, value)

    def evaluate(self, draws: Draws, grid: Grid | None = None, unit: Array | None = None) -> Array:
        if self.is_independence and self.parameter.name in draws:
            return draws[self.parameter.name][:, None, None, None]
        parts = [term.evaluate(draws, grid) for term in self.shrunk]
        parts = parts if unit is None else [cells * unit for cells in parts]
        if self.linear.block.size:
            parts.append(self.linear.evaluate(draws, grid))
        return self._link(ARRAYS, parts)

    def unknowns_at(self, draws: Draws, unit: Array | None) -> Draws:
        found, linear = {term.name: term.unknowns_at(draws) for term in self.shrunk}, self.linear
        if not linear.block.size:
            return found
        working = linear.working_at(draws)
        if unit is not None and self._first_release:
            columns = (linear.working.times(ARRAYS, row) for row in np.eye(linear.block.size))
            change = np.stack([self._project(ARRAYS, unit * cells) for cells in columns], axis=-1)
            working = np.linalg.solve(change, working[..., None])[..., 0]
        elif unit is not None:
            working = working / self._typical(ARRAYS, unit)
        return found | {linear.block.name: working}

    def describe(self) -> list[tuple[str, str]]:
        name, basis = self.parameter.name, self.linear.basis
        by_term: dict[tuple[str, str], list[str]] = {}
        term_of, own = dict(zip(basis.names, basis.terms, strict=True)), {*self.linear.own_names}
        for column, (prior, default) in self.linear.priors.items():
            constant = column == "Intercept"
            term = column if constant else str(term_of[column])
            note = "as written"
            if default:
                where = "types" if self.linear.leverage is None else "the cells within reach"
                note = f"mean over {where}" if constant else "standardised"
            if column in own:
                note += ", in each market"
            by_term.setdefault((term, f"{prior}  {note}"), []).append(column)
        terms = [term for term, _ in by_term]
        rows = [
            (f"{name}[{label}]", text)
            for (term, text), columns in by_term.items()
            for label in ([term] if terms.count(term) == 1 else columns)
        ]
        aliased = [basis.names[k] for k in self.linear.aliased.dropped]
        if len(aliased) <= _MAX_ROWS:
            rows += [(f"{name}[{column}]", "0  aliased, and dropped") for column in aliased]
        return rows + [(f"{name}[{t.term.text}]", f"{t.prior}  its sd") for t in self.shrunk]


def _left(xp: Arrays, target: Target, earlier: list[Array]) -> Array:
    """What these terms leave of the target."""
    value = target.value if target.moves else xp.data(target.value)
    return value - total(earlier) if earlier else value


def _offset(xp: Arrays, target: Target | None, earlier: list[Array]) -> Array | None:
    """The working coefficients that best give what the earlier terms leave of the target.

    A sum of fixed tables, or a term with one value in each market, needs no pass over the cells.
    """
    if target is None or target.regression is None:
        return None
    by_market = (len(target.information), 1, 1)
    levels = [cells for cells in earlier if shape_of(cells)[-3:] == by_market]
    others = [cells for cells in earlier if shape_of(cells)[-3:] != by_market]
    if target.moves and target.parts and not others:
        each = [(number, target.regression(ARRAYS, table)) for number, table in target.parts]
        offset = total([xp.reshape(number, 3, (1,)) * xp.data(own) for number, own in each])
    elif target.moves or others:
        offset = target.regression(xp, _left(xp, target, others))
    else:
        offset = xp.data(target.coefficients)
    for cells in levels:
        offset = offset - target.regression.of_levels(xp, cells)
    return offset
