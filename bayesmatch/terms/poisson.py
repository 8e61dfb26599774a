"""TU with logit tastes as a Poisson regression, which needs no solver.

The log of a cell's couples is a sum of columns plus a + b, for an effect of each partner's type in
each market. The logs of those types' singles are 2 a and 2 b. Arrays of households are laid out as
by `join`.
"""

import numpy as np

from bayesmatch.solver.problem import join, split
from bayesmatch.terms.columns import Columns, Lookup
from bayesmatch.terms.limits import check_entries
from bayesmatch.terms.triangular import condition

_MAX_STEPS = 60
_MAX_LOG = 200.0


def without_own_effects(columns: Columns, weights: np.ndarray) -> Columns:
    """The residuals of columns after a weighted fit of a + b to the couples."""
    markets, X, Y = weights.shape
    return _OwnEffects(weights, np.zeros((markets, X)), np.zeros((markets, Y))).residuals(columns)[
        0
    ]


def fit_households(columns: Columns, counts: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """The fitted households with Firth's correction, by Newton's method.

    The plain fit comes first. From further off, Firth's can stop at a false maximum, with half a
    couple in a remote cell.
    """
    live = exposure > 0
    fitted = counts + live * columns.count / (2 * live.sum())
    logs = np.log(exposure, out=np.full(live.shape, -np.inf), where=live)
    start = fitted * np.log(np.divide(fitted, exposure, out=1.0 - live, where=live))
    logs += _Projection(columns, fitted)(start)
    projection = None
    for correction, tolerance in ((0.0, 1e-2), (0.5, 1e-3)):
        for _ in range(_MAX_STEPS):
            if projection is None:
                fitted = np.exp(np.clip(logs, -_MAX_LOG, _MAX_LOG)) * live
                projection = _Projection(columns, fitted)
            wanted = counts + correction * fitted * projection.variances() if correction else counts
            step = projection(wanted - fitted)
            if np.sum((wanted - fitted) * step) < tolerance:
                break
            logs += _shorten(step, logs, wanted)
            projection = None
    return fitted


def _shorten(step: np.ndarray, logs: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The step, halved until it raises the Poisson likelihood of these counts."""
    before = np.exp(np.minimum(logs, _MAX_LOG))
    for _ in range(_MAX_STEPS):
        if np.sum(counts * step + before - np.exp(np.minimum(logs + step, _MAX_LOG))) > 0:
            break
        step = step / 2
    return step


class _Projection:
    """Weighted least squares on the columns and the types' own effects, over all households."""

    def __init__(self, columns: Columns, weights: np.ndarray) -> None:
        self._shape = columns.shape
        self._effects = _OwnEffects(*split(weights, self._shape[:1], *self._shape[1:]))
        found = condition(self._effects.residuals(columns), self._parts(weights))
        self._residuals, self._whitening = found.parts, found.whitening

    def _parts(self, households: np.ndarray) -> list[np.ndarray]:
        couples, singles = np.split(households, [self._shape[1] * self._shape[2]], axis=1)
        return [couples.reshape(self._shape), singles[..., None]]

    @staticmethod
    def _households(parts: list[np.ndarray]) -> np.ndarray:
        return np.hstack([part.reshape(len(part), -1) for part in parts])

    def __call__(self, weighted: np.ndarray) -> np.ndarray:
        """The fitted values, given the weights times the values."""
        parts = zip(self._residuals, self._parts(weighted), strict=True)
        totals = sum(columns.transposed_times(part) for columns, part in parts)
        coefficients = self._whitening @ (totals @ self._whitening)
        on_columns = self._households([part.times(coefficients) for part in self._residuals])
        couples, men, women = split(weighted, self._shape[:1], *self._shape[1:])
        his, hers = couples.sum(axis=2) + 2 * men, couples.sum(axis=1) + 2 * women
        a, b = (effect[..., 0] for effect in self._effects.fit(his[..., None], hers[..., None]))
        return on_columns + join(a[..., None] + b[:, None, :], 2 * a, 2 * b)

    def variances(self) -> np.ndarray:
        """Of each household's fitted value, in the part that is due to the columns."""
        covariance = self._whitening @ self._whitening.T
        return self._households([part.quadratic(covariance) for part in self._residuals])


class _OwnEffects:
    """The fit of a + b for couples, and of 2 a and 2 b for singles, under these weights."""

    def __init__(self, couples: np.ndarray, men: np.ndarray, women: np.ndarray) -> None:
        self._couples = couples
        self._men = (couples.sum(axis=2) + 4 * men + 1e-300)[..., None]
        self._women = (couples.sum(axis=1) + 4 * women + 1e-300)[..., None]
        self._wives, self._husbands = couples / self._men, couples.swapaxes(1, 2) / self._women
        # Without singles, the ridge settles the constant that either side's effects could hold.
        self._system = (1 + 1e-10) * np.eye(couples.shape[2]) - self._husbands @ self._wives

    def fit(self, his: np.ndarray, hers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """a and b, from each type's weighted totals. All have axes (market, type, column)."""
        his, hers = his / self._men, hers / self._women
        b = np.linalg.solve(self._system, hers - self._husbands @ his)
        return his - self._wives @ b, b

    def residuals(self, columns: Columns) -> list[Columns]:
        """What is left of columns that are zero for singles: for couples, and for singles."""
        check_entries(
            (self._men.size + self._women.size) * columns.count,
            f"The totals of {columns.count:,} columns, for each type in each market,",
            "Use fewer terms in the market: by_market(1) costs far less than C(market).",
        )
        a, b = self.fit(*columns.margins(self._couples))
        couples = Columns(self._couples.shape, columns.count, columns.lookups)
        return [
            couples.plus(Lookup.whole(-a[:, :, None]), Lookup.whole(-b[:, None])),
            Columns.whole(-2 * np.hstack([a, b])[:, :, None]),
        ]
