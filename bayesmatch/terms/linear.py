"""The terms of a formula whose coefficients have priors of their own."""

import contextlib
from collections.abc import Sequence

import numpy as np
from formulaic.parser.types import Term
from scipy import linalg

from bayesmatch.economics.family import GAP, SURPLUS, Parameter
from bayesmatch.errors import NotIdentifiedError, SpecificationError, warn
from bayesmatch.terms.aliasing import Aliased, find_aliased, made_of
from bayesmatch.terms.arrays import ARRAYS, Array, Draws, sum_to
from bayesmatch.terms.basis import Basis, CollinearError, independent, redundant
from bayesmatch.terms.columns import Columns
from bayesmatch.terms.design import Design
from bayesmatch.terms.formulas import Wrapped, written_alone
from bayesmatch.terms.grid import DIMS, Grid
from bayesmatch.terms.leverage import Leverage
from bayesmatch.terms.limits import check_coefficients
from bayesmatch.terms.priors import Prior, PriorTable
from bayesmatch.terms.sources import Source
from bayesmatch.terms.triangular import ROUNDING, Conditioned, after
from bayesmatch.terms.unknowns import Independent

_MAX_WARNINGS = 3


def _rounded(sd: float) -> float:
    """To two significant digits, so that the printed prior is the one in use."""
    return float(f"{sd:.2g}")


class LinearTerms:
    """Coefficients that all markets share, and those that each has on its own.

    The unknowns are *working* coefficients. Under a default prior, that is the coefficient of
    the column after it is made orthogonal to the earlier ones and scaled to a mean square of one,
    so the prior does not depend on the attributes' units or origins. Under a user's prior it is
    the coefficient of the column as written. `width` multiplies the surplus's default sds.

    Attributes
    ----------
    leverage : Leverage, optional
        The weights of that mean square. Without them, every type counts alike.
    priors : dict
        Each column's prior, and whether it is the default.
    aliased : Aliased
        The columns that are dropped because the others already give them.
    dropped : list of str
        The further ones that a market of couples only cannot reveal. Those in `one_sided` are a
        man's effect plus a woman's, and the rest differ from other columns by such effects.
    """

    def __init__(
        self,
        parameter: Parameter,
        basis: Basis,
        wrapped: Wrapped,
        grid: Grid,
        priors: PriorTable,
        observed: np.ndarray,
        normalised: bool,
        width: float,
    ) -> None:
        self.parameter, self.basis = parameter, basis
        self.markets = grid.market.shape[0]
        columns = range(len(basis.names))
        self._own = [k for k in columns if basis.terms[k] in wrapped.own]
        self._shared = sorted({*columns} - {*self._own})
        self._check_own()
        self._centre = self._normalise() if normalised else None
        compared = self._centred(basis.columns)
        self._has_singles, self.aliased = grid.market.has_singles, Aliased()
        self.dropped: list[str] = []
        self.one_sided: list[str] = []
        found = self._without_aliased(compared, grid, wrapped.shrunk)
        self._tell_of_aliased(wrapped.formula, PriorTable(priors.given))
        if not self._has_singles:
            compared = self._drop_one_sided(compared)
            found = self._independent(compared, grid)
        self.own_names = [basis.names[k] for k in self._own]
        self.shared_names = [basis.names[k] for k in self._shared]
        _, X, Y = grid.market.shape
        free = X * Y if grid.market.has_singles else (X - 1) * (Y - 1)
        in_types = sum("market" not in basis.column_dims[k] for k in self._own + self._shared)
        self.is_saturated = in_types >= free
        """Whether the columns can give every cell any value that the data reveal."""

        if parameter.link != "identity" and parameter.name in map(str.strip, priors.given):
            name = parameter.name
            raise SpecificationError(
                f"priors has {name!r}, but its formula is on the {parameter.link} scale. For a "
                f"prior on {name} itself, pass it in place of the formula, as {parameter.argument}="
                f"bm.Prior(...). For one on its {parameter.link}, use the key '{name}[Intercept]'."
            )
        order = self._own + self._shared
        self.leverage, intercept_sd, term_sd = None, parameter.intercept_sd, parameter.term_sd
        present = grid.present(basis.dims)
        weights = present / present.sum()
        to_working = np.empty((0, 0)) if found is None else found.factor / np.sqrt(present.sum())
        if found is not None and parameter in (SURPLUS, GAP) and not priors.first_release:
            find = Leverage.of_surplus if parameter is SURPLUS else Leverage.of_gap
            self.leverage = find(found.parts[0], grid.market, observed)
            if parameter is SURPLUS:  # a cell with a column of its own is as free as the level
                intercept_sd = _rounded(width * intercept_sd)
                term_sd = _rounded(intercept_sd / len(order) ** 0.5)
            factor = self._weighted_factor(found.parts[0], self.leverage, term_sd / intercept_sd)
            weights, to_working = self.leverage.shares, after(factor, found.change)
        self.priors: dict[str, tuple[Prior, bool]] = {}
        defaults = {sd: Prior("Normal", mu=0, sigma=sd) for sd in (intercept_sd, term_sd)}
        for place, k in enumerate(order):
            name, term = basis.names[k], basis.term_name(k)
            given = priors.find(parameter.name, (name, term), parameter.link == "identity")
            if given is not None:
                to_working[place] = np.arange(len(order)) == place
            sd = intercept_sd if name == "Intercept" else term_sd
            self.priors[name] = (given or defaults[sd], given is None)
        self._from_working = linalg.solve_triangular(to_working, np.eye(len(order)))
        self.design = self._design(basis.columns)
        self.working = self.design.changed(self._from_working, weights)
        names = self.own_names * self.markets + self.shared_names
        self.block = Independent(
            f"{parameter.name}_coefficients", [self.priors[name][0] for name in names]
        )

    def _check_own(self) -> None:
        basis = self.basis
        for k in self._own:
            if "market" in basis.column_dims[k]:
                raise SpecificationError(
                    f"{basis.names[k]} describes the market, so it cannot also have a coefficient "
                    "for each market. Move it out of by_market()."
                )
        check_coefficients(
            self.markets * len(self._own) + len(self._shared),
            f"With {len(self._own):,} columns in by_market() and {self.markets:,} markets, "
            f"{self.parameter.name} has",
            "Put fewer terms or levels in by_market(), or use by_market(cells()) in the surplus.",
        )

    def _normalise(self) -> np.ndarray:
        """Drop the constant. Returns the columns' means, about which they are centred."""
        constant = [k for k in self._shared if self.basis.names[k] == "Intercept"]
        if not constant:
            raise SpecificationError(
                f"Both sides' taste scales are estimated, so the level of {self.parameter.name} "
                f"is a normalisation. Write {self.basis.formula!r} with a shared intercept, which "
                "is then fixed, and use pooled(1) rather than by_market(1)."
            )
        self._shared.remove(constant[0])
        return self.basis.columns.mean(np.ones(self.basis.columns.shape))

    def _centred(self, columns: Columns) -> Columns:
        return columns if self._centre is None else columns.minus(self._centre)

    def _without_aliased(
        self, columns: Columns, grid: Grid, shrunk: list[Term]
    ) -> Conditioned | None:
        """`_independent`, after dropping any aliased columns."""
        with contextlib.suppress(CollinearError):
            return self._independent(columns, grid)
        self.aliased = find_aliased(
            self.basis, columns, self._own, self._shared, self.markets, shrunk
        )
        self._drop(self.aliased.dropped)
        return self._independent(columns, grid)

    def _drop_one_sided(self, columns: Columns) -> Columns:
        """Without singles, only what is left after each partner's own effects is seen."""
        order, left = self._own + self._shared, columns.double_centred()
        sizes, sizes_left = (np.sqrt(each.squares(np.ones(each.shape))) for each in (columns, left))
        lost = [order[place] for place in redundant(left.select(order), sizes[order])]
        self.dropped = [self.basis.names[k] for k in lost]
        self.one_sided = [self.basis.names[k] for k in lost if sizes_left[k] <= ROUNDING * sizes[k]]
        self._drop(lost)
        return left

    def _drop(self, lost: Sequence[int]) -> None:
        self._own = sorted({*self._own} - {*lost})
        self._shared = sorted({*self._shared} - {*lost})

    def _tell_of_aliased(self, formula: str, priors: PriorTable) -> None:
        """Refuse a prior that has lost all its columns. Warn of a lost term, or part of a prior."""
        if not self.aliased.dropped:
            return
        basis, parameter = self.basis, self.parameter
        kept, written = {basis.terms[k] for k in self._own + self._shared}, written_alone(formula)
        messages = []
        for k in self.aliased.dropped:
            name, term, is_gone = basis.names[k], basis.term_name(k), basis.terms[k] not in kept
            cause = f"In {formula!r}, {term if is_gone else name} is aliased with other terms"
            if priors.find(parameter.name, [name, term] if is_gone else [name], whole=False):
                raise SpecificationError(
                    f"{cause} and is dropped, so it cannot have a prior. Remove that prior, or "
                    "rewrite the terms so that they do not overlap."
                )
            if is_gone and basis.terms[k] in written:
                messages.append(f"{cause}, which already give it, so it is dropped. Leave it out.")
            elif priors.find(parameter.name, [term], parameter.link == "identity"):
                messages.append(
                    f"{cause} and is dropped, so its coefficient is zero and does not have your "
                    "prior. The other priors are on coefficients that are measured from it."
                )
        for message in list(dict.fromkeys(messages))[:_MAX_WARNINGS]:
            warn(message)

    def _hidden(self, columns: Columns, order: list[int], own: int = 0) -> list[int]:
        """Those of these columns that earlier ones explain. The first `own` are in each market."""
        chosen = columns.select(order)
        if own and "market" in self.basis.dims:
            chosen = chosen.for_each_market(own, self.markets)
            order = order[:own] * self.markets + order[own:]
        sizes = np.sqrt(chosen.squares(np.ones(chosen.shape)))
        seen = chosen if self._has_singles else chosen.double_centred()
        return [order[place] for place in redundant(seen, sizes)]

    def overlaps(self) -> list[list[str]]:
        """Groups of columns, of several terms, whose coefficients rest on which one was dropped.

        A term that is dropped whole makes no group: the rest are as if it had not been written.
        """
        basis, own, kept = self.basis, len(self._own), self._own + self._shared
        lost = {*self.aliased.dropped, *map(basis.names.index, {*self.dropped} - {*self.one_sided})}
        terms = {basis.terms[k] for k in kept}
        partly = sorted(k for k in lost if basis.terms[k] in terms)
        if not partly:
            return []
        columns = self._centred(basis.columns).select(kept + partly)
        columns = columns if self._has_singles else columns.double_centred()
        if own and "market" in basis.dims:
            columns = columns.for_each_market(own, self.markets)
            kept = self._own * self.markets + self._shared
        groups = [
            {k, *(kept[place] for place in places)}
            for k, places in zip(partly, made_of(columns, len(partly)), strict=True)
        ]
        return [
            [basis.names[k] for k in sorted(group)]
            for group in groups
            if len({basis.terms[k] for k in group}) > 1
        ]

    def needing(self, market: int) -> list[str]:
        """The shared columns that the other markets do not determine."""
        if "market" not in self.basis.dims:
            return []
        others = self.basis.columns.in_markets(np.delete(range(self.markets), market).tolist())
        level = [] if self._centre is None else [self.basis.names.index("Intercept")]
        return [self.basis.names[k] for k in self._hidden(others, level + self._shared)]

    def needing_types(self, market: int, grid: Grid) -> list[str]:
        """The shared columns that rest on types which only this market has."""
        columns = self._centred(self.basis.columns).select(self._shared)
        present = grid.present(DIMS) * 1.0
        elsewhere = present * (np.arange(self.markets) != market)[:, None, None]
        if not self._shared or (elsewhere.any(axis=0) == present.any(axis=0)).all():
            return []
        everyone, others = (1.0 * (sum_to(w, columns.shape) > 0) for w in (present, elsewhere))
        lost = redundant(columns, np.sqrt(columns.squares(everyone)), others)
        return [self.shared_names[k] for k in lost]

    def _independent(self, columns: Columns, grid: Grid) -> Conditioned | None:
        """The columns that are kept, over the cells that have people. Refuses collinear ones."""
        basis, order = self.basis, self._own + self._shared
        if not order:
            return None
        columns = columns.select(order)
        if self._own and "market" in basis.dims:
            each = columns.for_each_market(len(self._own), self.markets)
            names = [basis.names[k] for k in self._own * self.markets + self._shared]
            independent(each, np.ones(each.shape), names, basis.formula)
        present = grid.present(basis.dims).astype(float)
        return independent(columns, present, [basis.names[k] for k in order], basis.formula)

    def _weighted_factor(
        self, columns: Columns, leverage: Leverage, ratio_of_sds: float
    ) -> np.ndarray:
        """The columns' triangular factor over the cells that determine them."""
        if leverage.has_singles and self.basis.names[(self._own + self._shared)[0]] != "Intercept":
            # The columns carry the level between them, and its prior is as wide as an intercept's.
            columns = columns.minus((1 - ratio_of_sds) * columns.mean(leverage.shares))
        return leverage.factor(columns)

    def _design(self, columns: Columns) -> Design:
        kept = self._centred(columns).select(self._own + self._shared)
        return Design(kept, len(self._own), self.markets)

    def _design_on(self, grid: Grid) -> Design:
        """For other types, among which every dropped column must still be redundant."""
        columns, names = self.basis.on(grid), self.basis.names
        lost = [*self.aliased.dropped, *(k for k, name in enumerate(names) if name in self.dropped)]
        if lost:
            order = self._own + self._shared + lost
            hidden = self._hidden(self._centred(columns), order, len(self._own))
            if shown := [names[k] for k in lost if k not in hidden]:
                raise NotIdentifiedError(
                    f"{shown[0]} was dropped from {self.parameter.name}, as the fitted types could "
                    "not tell it from the other terms. The new types can, so their results would "
                    "rest on which was dropped. Keep to the fitted types, or remove the overlap "
                    "from the formula."
                )
        return self._design(columns)

    def report(self, source: Source, working: Array) -> Array:
        """Report the coefficients of the columns as written. Returns them, in `Design`'s order."""
        xp, count, change = source.xp, len(self._own), self._from_working
        name, parts = self.parameter.name, []
        own, shared = self.working.split(xp, working)
        if self._own:
            own = xp.apply(change[:count, :count], own)
            if self._shared:
                own = own + xp.apply(change[:count, count:], shared)[..., None, :]
            own = source.report(f"{name}_by_market", own)
            parts.append(xp.reshape(own, 2, (self.markets * count,)))
        if self._shared:
            shared = xp.apply(change[count:, count:], shared)
            parts.append(source.report(f"{name}_coefficients", shared))
        return xp.concatenate(parts)

    def working_at(self, draws: Draws) -> np.ndarray:
        """The inverse of `report`."""
        name, count, change = self.parameter.name, len(self._own), self._from_working
        parts = []
        if self._shared:
            parts.append(np.linalg.solve(change[count:, count:], draws[f"{name}_coefficients"].T).T)
        if self._own:
            own = draws[f"{name}_by_market"]
            own = own - (parts[0] @ change[:count, count:].T)[:, None, :] if parts else own
            own = own @ np.linalg.inv(change[:count, :count]).T
            parts.insert(0, own.reshape(len(own), -1))
        return np.concatenate(parts, axis=-1)

    @property
    def has_defaults(self) -> bool:
        """Whether any column has the default prior."""
        return any(default for _, default in self.priors.values())

    @property
    def is_weighted(self) -> bool:
        """Whether any prior depends on `leverage`."""
        return self.leverage is not None and self.has_defaults

    @property
    def as_written(self) -> bool:
        """Whether the working coefficients are those that are reported, all in one variable."""
        return not self._own and not self.has_defaults

    @property
    def variables(self) -> dict[str, dict[str, list[str] | None]]:
        """The dimensions of what is reported, with the labels of those that are its own."""
        name = self.parameter.name
        found: dict[str, dict[str, list[str] | None]] = {}
        if self._shared:
            found[f"{name}_coefficients"] = {f"{name}_term": list(self.shared_names)}
        if self._own:
            found[f"{name}_by_market"] = {DIMS[0]: None, f"{name}_by_market_term": self.own_names}
        return found

    def evaluate(self, draws: Draws, grid: Grid | None) -> np.ndarray:
        """The value in every cell from reported coefficients, on another grid if one is given."""
        design = self.design
        if grid is not None:
            design = grid.once(self, lambda: self._design_on(grid))
        parts = [draws[name].reshape(len(draws[name]), -1) for name in reversed(self.variables)]
        return design.times(ARRAYS, np.concatenate(parts, axis=-1))
