"""Terms whose values are shrunk towards zero by an estimated standard deviation.

Each is a Kronecker product: how it varies over markets, times a `Surface` over cells. Both factors
are square roots of covariances, so the unknowns are independent with one sd.
"""

import math
import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from bayesmatch.economics.family import SURPLUS, Parameter
from bayesmatch.errors import SpecificationError
from bayesmatch.terms.arrays import ARRAYS, Array, Arrays, Draws, smallest_first
from bayesmatch.terms.basis import independent, redundant
from bayesmatch.terms.columns import Columns
from bayesmatch.terms.formulas import SpecialTerm, parse_terms, split_options
from bayesmatch.terms.grid import DIMS, Grid
from bayesmatch.terms.limits import check_coefficients
from bayesmatch.terms.linear import LinearTerms
from bayesmatch.terms.predictors import Target
from bayesmatch.terms.priors import Prior, PriorTable
from bayesmatch.terms.products import Product, as_products
from bayesmatch.terms.sources import Source
from bayesmatch.terms.surfaces import SURFACES, Surface
from bayesmatch.terms.unknowns import Independent, Quadratic, Shrunk

_DENSE_CELLS = 300  # more cells than this are standardised one by one, not jointly
# A spline's sd also sets its roughness, so a sharp ridge of like ages needs one of 50 or more.
_SMOOTH_SURPLUS = Prior("LogNormal", mu=1, sigma=1.5)
_OPERATORS = {"+": "plus", "-": "minus", "*": "times", "/": "over"}


class ShrunkTerm:
    """A surface, or the deviations of ``pooled()`` and ``random_walk()``.

    Attributes
    ----------
    name : str
        Of its coefficients in the posterior, whose dimensions are `labels`.
    shape : tuple
        Over (market, man, woman). Its values broadcast to this.
    follows_counts : bool
        Whether each cell's own count says where its unknown lies. It does not if a coefficient of
        the cell's own can make up any value.
    """

    def __init__(
        self,
        parameter: Parameter,
        term: SpecialTerm,
        linear: LinearTerms,
        grid: Grid,
        priors: PriorTable,
        observed: np.ndarray,
        taken: Collection[str],
    ) -> None:
        self.term, self.basis = term, linear.basis
        given = priors.find(parameter.name, [term.text], whole=False)
        self.name = _name(parameter, term, taken)
        self.over_markets = None if term.wrapper is None else _over_markets(term, grid, observed)
        if term.surface is None:
            self.surface = surface = self._linear_surface(grid, linear, given is None)
        else:
            arguments, options = split_options(term.arguments)
            self.surface = surface = SURFACES[term.surface](term.text, arguments, options, grid)
        if "market" in surface.dims:
            raise SpecificationError(
                f"{term.text} must be in the partners' attributes. To let it vary over markets, "
                "put it inside by_market(), pooled() or random_walk()."
            )

        self.labels: dict[str, Sequence[object] | None] = {"market": None} if term.wrapper else {}
        if surface.root is None:
            self.labels |= {dim: None for dim in DIMS if dim in surface.dims}
        else:
            self.labels[f"{self.name}_{surface.axis}"] = list(surface.labels)
        markets, rows = (1, 1) if self.over_markets is None else self.over_markets.shape
        self.shape = (markets, *grid.shape(surface.dims)[1:])
        columns = surface.columns
        if isinstance(columns, np.ndarray):
            columns = _products(Columns.whole(columns.reshape(1, *self.shape[1:], -1)))
        self._products = columns
        width = math.prod(self.shape[1:]) if surface.root is None else surface.root.shape[1]
        self._unknowns = (rows, width)
        is_redundant = term.wrapper is None and linear.is_saturated
        self.follows_counts = term.is_every_cell and parameter is SURPLUS and not is_redundant
        self._observed = observed[:, None, None] / observed.sum()
        dense = not self.follows_counts or rows * width <= _DENSE_CELLS
        self.block = Shrunk(self.name, rows * width, dense, surface.correlated)

        if given is not None and given.bounds[0] < 0:
            raise SpecificationError(
                f"The prior of {term.text} is for its standard deviation, so {given} must be "
                "positive. Use HalfNormal, Exponential or LogNormal."
            )
        default = Prior("Exponential", lam=2 / parameter.term_sd)
        if term.surface == "smooth" and parameter is SURPLUS and not priors.first_release:
            default = _SMOOTH_SURPLUS
        self.prior = given or default
        self.sd = Independent(f"{self.name}_sd", [self.prior], is_sd=True)
        self.variables = {self.sd.name: {}, self.name: self.labels}

    def _linear_surface(self, grid: Grid, linear: LinearTerms, default: bool) -> Surface:
        """The formula's own columns that the wrapper holds.

        Under the `default` prior, they are standardised over the same cells as the shared ones.
        """
        basis, wanted = self.basis, parse_terms(f"0 + {self.term.arguments[0]}")
        self._kept = [k for k, term in enumerate(basis.terms) if term in wanted]
        if "1" in wanted and "Intercept" not in basis.names:
            raise SpecificationError(
                f"{self.term.text} varies about the intercept, which a 0 or a - 1 removes from "
                "this formula, even inside a wrapper. Leave out the 0 or the - 1."
            )
        if not self._kept or any("market" in basis.column_dims[k] for k in self._kept):
            raise SpecificationError(
                f"{self.term.text} must hold terms in the partners' attributes, or 1."
            )
        columns, names = basis.columns.select(self._kept), [basis.names[k] for k in self._kept]
        one_market = columns.in_markets([0])
        shares = np.full(one_market.shape, 1 / one_market.cells)
        factor = independent(one_market, shares, names, self.term.text).factor
        is_seen = not {*names} & {*linear.dropped}
        if is_seen and not grid.market.has_singles:  # a one-sided column may have been aliased
            sizes = np.sqrt(one_market.squares(np.ones(one_market.shape)))
            is_seen = not redundant(one_market.double_centred(), sizes)
        if default and linear.leverage is not None and is_seen:
            factor = linear.leverage.factor(columns)
        products = _products(columns)
        return Surface(basis.dims - {"market"}, products, np.linalg.inv(factor), "term", names)

    def build_sd(self, source: Source) -> Array:
        """The standard deviation, shape (..., 1)."""
        sd = source.independent(self.sd, variables=[self.sd.name])
        named = source.report(self.sd.name, sd[..., 0])
        return named[..., None] if source.publish else sd

    def build(self, source: Source, sd: Array, likelihood: Quadratic | None = None) -> Array:
        """The value in every cell."""
        xp = source.xp
        values = source.shrunk(self.block, sd, likelihood)
        if self.over_markets is not None:
            values = xp.reshape(values, 1, self._unknowns)
            if self.term.wrapper != "by_market":
                values = xp.data(self.over_markets) @ values
        if self.surface.root is not None:
            coefficients = xp.apply(self.surface.root, values)
        else:
            lengths = [n for n, dim in zip(self.shape, DIMS, strict=True) if dim in self.labels]
            coefficients = xp.reshape(values, 1 if self.over_markets is None else 2, tuple(lengths))
        return self._spread(xp, source.report(self.name, coefficients), self._products)

    def _spread(self, xp: Arrays, coefficients: Array, products: list[Product] | None) -> Array:
        if products is None:
            return xp.reshape(coefficients, len(self.labels), self.shape)
        markets = None if self.over_markets is None else self.shape[0]
        return smallest_first([product.times(xp, coefficients, markets) for product in products])

    def likelihood(
        self, xp: Arrays, target: Target, left: Array, later: Mapping["ShrunkTerm", Array]
    ) -> Quadratic:
        """What the counts say of the unknowns of ``cells()``, which are to make up `left`.

        The terms still to come, with their sds in `later`, blur what a count says of this one.
        Deviations that sum to zero over the markets leave the markets' mean as sharp as it was.
        """
        information, rotation = xp.data((target.contrasts or target).information), None
        if target.contrasts is not None:
            rotation = target.contrasts.rotation
            turned = xp.reshape(left, 2, (len(rotation),)) @ xp.data(rotation)
            left = xp.reshape(turned, 1, self.shape[1:])
        for term, sd in later.items():
            kept = 1 / (1 + information * sd[..., None, None] ** 2)
            if self.over_markets is None and term.term.wrapper in ("pooled", "random_walk"):
                kept = kept / (kept * xp.data(self._observed)).sum(axis=-3, keepdims=True)
            information = information * kept

        def by_unknown(cells: Array, power: int) -> Array:
            if self.over_markets is None:
                return xp.reshape(cells.sum(axis=-3), 2, (self.block.size,))
            rows = xp.reshape(cells, 2, (self._unknowns[1],))
            if self.term.wrapper != "by_market":
                rows = (xp.data(self.over_markets) ** power).T @ rows
            return xp.reshape(rows, 2, (self.block.size,))

        return Quadratic(by_unknown(information, 2), by_unknown(information * left, 1), rotation)

    def unknowns_at(self, draws: Draws) -> np.ndarray:
        """The unknowns from which `build` gives these reported coefficients."""
        values = draws[self.name]
        values = values.reshape(len(values), self.shape[0], -1)
        if self.surface.root is not None:
            values = values @ np.linalg.pinv(self.surface.root).T
        if self.over_markets is not None:
            values = np.linalg.pinv(self.over_markets) @ values
        return values.reshape(len(values), -1)

    def evaluate(self, draws: Draws, grid: Grid | None) -> np.ndarray:
        """The value in every cell from reported coefficients, on another grid if one is given."""
        values = draws[self.name]
        if grid is None:
            return self._spread(ARRAYS, values, self._products)
        if self.term.surface is not None:
            raise SpecificationError(
                f"{self.term.text} has no value for types that were not in the fit. Keep to the "
                "fitted types, or use a formula without it."
            )
        products = grid.once(self, lambda: _products(self.basis.on(grid).select(self._kept)))
        return self._spread(ARRAYS, values, products)


def _products(columns: Columns) -> list[Product]:
    return as_products(columns.in_markets([0]), np.eye(columns.count))


def _name(parameter: Parameter, term: SpecialTerm, taken: Collection[str]) -> str:
    """The words of a term but its options; and its operators too, if they alone tell it apart."""
    text = re.sub(r",\s*\w+\s*=(?!=)[^,)]*", "", term.text)
    words = re.findall(r"[^\W_]+", text)
    if words[1:] == ["1"]:
        words[1] = "intercept"
    if "_".join([parameter.name, *words]) in taken:
        words = [_OPERATORS.get(word, word) for word in re.findall(r"[^\W_]+|[-+*/]", text)]
    return "_".join([parameter.name, *words])


def _over_markets(term: SpecialTerm, grid: Grid, observed: np.ndarray) -> np.ndarray:
    """A square root of the covariance between markets, about the mean of the observed ones.

    That mean belongs to the shared coefficient, so the two do not compete.
    """
    markets = grid.market.markets
    check_coefficients(len(markets) - 1, f"{term.text} has at least", "Merge markets.")
    identity = np.eye(len(markets))
    if term.wrapper == "by_market":
        return identity
    covariance = identity
    if term.wrapper == "random_walk":
        times = dates_of(markets[term.time]) if term.time in markets else None
        if times is None:
            raise SpecificationError(
                f"{term.text} needs a date for each market, and {term.time!r} is not one. Label "
                "the markets by year, or as in 1990-06-30 or 1990Q2, or add a column market_year "
                "and write random_walk(1, time=market_year)."
            )
        steps = np.diff(np.unique(times))
        elapsed = (times - times.min()) / (steps.mean() if steps.size else 1.0)
        covariance = np.minimum.outer(elapsed, elapsed)
    centring = identity - observed / observed.sum()
    variances, directions = np.linalg.eigh(centring @ covariance @ centring.T)
    kept = variances > 1e-9
    if not kept.any():
        raise SpecificationError(
            f"{term.text} describes differences between markets, but the data have only one "
            "market or date. Use the plain term, or read several markets."
        )
    return directions[:, kept] * np.sqrt(variances[kept])


def dates_of(column: pd.Series) -> np.ndarray | None:
    """Each market's date as a number. Text must start with the year, so that it has one reading."""
    texts = column.astype(str)
    numbers = pd.to_numeric(texts, errors="coerce").to_numpy(float)
    if np.isfinite(numbers).all():
        return numbers
    if not texts.str.match(r"\d{4}(-\d\d(?!\d)|-?[Qq][1-4]$)").all():
        return None
    try:
        return np.array([pd.Period(text).start_time.to_julian_date() for text in texts])
    except ValueError:
        return None
