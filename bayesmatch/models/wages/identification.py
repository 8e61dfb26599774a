"""What the matching reveals of the coefficients, what wages add, and what neither can."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from bayesmatch.errors import NotIdentifiedError
from bayesmatch.models.wages.likelihood import Parameters, WageLikelihood
from bayesmatch.notes import Note, undetermined
from bayesmatch.terms.arrays import ARRAYS

SCALES = ("sigma_workers", "sigma_firms")
_EXPLAINED = 1e-7  # of a column's size; potentials are solved well beyond it


class Dependence(NamedTuple):
    """A column that earlier ones explain, and those that it takes."""

    column: int
    others: list[int]


def dependences(columns: np.ndarray, sizes: np.ndarray) -> list[Dependence]:
    """The columns that add nothing to the earlier ones, relative to their `sizes`."""
    basis, kept, found = np.empty((len(columns), 0)), list[int](), []
    scaled = columns / np.where(sizes > 0, sizes, 1.0)
    for k, rest in enumerate(scaled.T):
        for _ in range(2):
            rest = rest - basis @ (rest @ basis)
        if (norm := np.linalg.norm(rest)) > _EXPLAINED:
            basis, kept = np.column_stack([basis, rest / norm]), [*kept, k]
            continue
        parts = np.linalg.lstsq(scaled[:, kept], scaled[:, k])[0]
        parts *= np.linalg.norm(scaled[:, kept], axis=0)
        found.append(Dependence(k, [kept[j] for j in np.flatnonzero(np.abs(parts) > _EXPLAINED)]))
    return found


class Roles:
    """The columns, by what determines them. Making it refuses any that nothing does.

    Attributes
    ----------
    sorting : ndarray
        The interactions that together give any surplus that the formulas can.
    shared : ndarray
        Amenities whose interaction productivity has too, so that only wages tell the two apart.
    one_sided : ndarray
    overlap : ndarray, shape (sorting, shared)
        The surplus of each shared column, in those of `sorting`.
    spreads : ndarray
        The standard deviation of each column's centred product under random matching.
    """

    def __init__(
        self,
        likelihood: WageLikelihood,
        interacts: np.ndarray,
        keys: Sequence[str],
        scales: Sequence[str],
    ) -> None:
        self._likelihood, self._keys = likelihood, list(keys)
        market = likelihood.market
        self.spreads = np.linalg.norm(market.matrices, axis=0)
        self._sizes = np.sqrt(
            (likelihood.shares @ market.workers.factors**2)
            * (likelihood.shares @ market.firms.factors**2)
        )
        own = [np.flatnonzero(interacts & (market.is_amenity == flag)) for flag in (False, True)]
        for columns in own:
            self._check_interactions(columns)
        both = np.concatenate(own)
        repeated = [d.column for d in dependences(market.matrices[:, both], self.spreads[both])]
        self.sorting, self.shared = np.delete(both, repeated), both[repeated]
        self.one_sided = np.flatnonzero(~interacts)
        self._standard = market.matrices[:, self.sorting] / self.spreads[self.sorting]
        self.overlap = np.linalg.lstsq(self._standard, market.matrices[:, self.shared])[0]
        self.overlap /= self.spreads[self.sorting, None]
        self._check_wages(scales)

    def _check_interactions(self, columns: np.ndarray) -> None:
        # Beside a large mean, a small spread is still real. Only rounding counts as none.
        sizes = np.maximum(self.spreads, 1e-6 * self._sizes)[columns]
        if found := dependences(self._likelihood.market.matrices[:, columns], sizes):
            key, others = self._keys[columns[found[0].column]], columns[found[0].others]
            if not others.size:
                raise NotIdentifiedError(
                    f"{key} is not identified: one of its factors is the same for everyone, so it "
                    "sorts nobody. Remove it."
                )
            raise NotIdentifiedError(
                f"{key} is not identified: it sorts workers just as {self._list(others)} can. "
                "Remove one of them. If they are one factor times every category of another, add "
                "that factor as a term of its own, which leaves one category as the reference, or "
                "name the others, as in I(sector == 'public')."
            )

    def _list(self, columns: Sequence[int] | np.ndarray, keys: Sequence[str] = ()) -> str:
        names = [(keys or self._keys)[k] for k in columns]
        return ", ".join([*names[:8], "..."] if names[8:] else names)

    def wage_columns(self, sorting: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Given the matching, the wage is linear in the rest. These are its centred regressors.

        `sorting` is the surplus over σ in the columns of that name. The first matrix is for the
        columns `one_sided` and `shared`, and the second for the two scales.
        """
        likelihood, count = self._likelihood, len(self._keys)
        surplus, one, zero = np.zeros(count), np.ones(1), np.zeros(1)
        surplus[self.sorting] = sorting
        *_, a, b = likelihood.fitted(
            ARRAYS, Parameters(surplus, one, zero, zero, one), likelihood.cold
        )
        linear = np.eye(count)[[*self.one_sided, *self.shared]]
        linear[self.one_sided.size :, self.sorting] = -self.overlap.T
        columns = likelihood.pay(ARRAYS, Parameters(linear, one, zero, zero, one), 0 * a, 0 * b)
        each = np.eye(2)
        scales = Parameters(np.tile(surplus, (2, 1)), each[:, :1], each[:, 1:], zero, one)
        return columns.T, likelihood.pay(ARRAYS, scales, a, b).T

    def _check_wages(self, scales: Sequence[str]) -> None:
        """Refuse what wages cannot tell apart under a surplus with no special structure."""
        count, roots = self.sorting.size, np.sqrt(self._likelihood.shares)[:, None]
        directions = np.linalg.qr(self._standard, mode="r")
        generic = np.linalg.solve(directions, 0.5 * np.cos(1.0 + np.arange(count)) / count**0.5)
        linear, by_scale = self.wage_columns(generic / self.spreads[self.sorting])
        by_scale = by_scale[:, [SCALES.index(name) for name in scales]]
        columns, own = roots * np.hstack([linear, by_scale]), [*self.one_sided, *self.shared]
        floors = np.concatenate([1e-4 * self._sizes[own], np.full(len(scales), 1e-2)])
        floors[self.one_sided.size : len(own)] = self.spreads[self.shared]
        keys = [*(self._keys[k] for k in own), *scales]
        if len(columns) <= len(keys) + count + 2:
            raise NotIdentifiedError(
                f"The model has {len(keys) + count + 2} parameters, and the table only "
                f"{len(columns)} rows. Use fewer terms, or more matches."
            )
        if found := dependences(columns, np.maximum(np.linalg.norm(columns, axis=0), floors)):
            k, others = found[0]
            cause = f"it moves wages just as {self._list(others, keys)} can"
            cause = cause if others else "it moves no wage against another"
            remedy = "Remove one of these terms." if others else "Remove it."
            if k >= len(own):
                remedy = (
                    "The scales show in how wages bend with the attributes that sort. Use an "
                    "attribute with more values, use fewer terms in it alone, or fix the scale, "
                    f"as in {keys[k]}=1."
                )
            elif k >= self.one_sided.size:
                remedy = "Wages cannot split this interaction. Keep it in only one affinity."
            raise NotIdentifiedError(f"{keys[k]} is not identified: {cause}. {remedy}")
        wages = roots[:, 0] * (self._likelihood.wages - self._likelihood.wage_mean)
        columns = np.column_stack([roots * linear, wages])
        if found := dependences(columns, np.linalg.norm(columns, axis=0)):
            others = found[0].others
            raise NotIdentifiedError(
                f"The wage is an exact function of {self._list(others, keys)}, so it has no error "
                "to estimate and says nothing of the scales. Use observed wages, not imputed ones."
            )

    @property
    def steps(self) -> np.ndarray:
        """Rows of coefficients over σ, each a standard error long if matching is random."""
        steps = np.zeros((self.sorting.size, len(self._keys)))
        inverse = np.linalg.inv(np.linalg.qr(self._standard, mode="r")).T
        steps[:, self.sorting] = inverse / self.spreads[self.sorting]
        return steps / np.sqrt(self._likelihood.size)

    @property
    def scores(self) -> np.ndarray:
        """Along each of `steps`: independent standard normals, if matching is random."""
        likelihood = self._likelihood
        return self.steps @ (likelihood.size * likelihood.shares @ likelihood.products)

    def note_no_sorting(self, scales: Sequence[str]) -> list[Note]:
        """A note if the matches could well be random, in which case wages do not show a scale."""
        p_value = stats.chi2.sf(self.scores @ self.scores, self.sorting.size)
        if p_value < 0.01 or not scales:
            return []
        reason = (
            f"The matches show little or no sorting on the interactions (p = {p_value:.2f} against "
            "random matching), and wages reveal the scales only through sorting."
        )
        return [undetermined(scales, reason, "Add an interaction on which workers do sort.")]
