"""The priors of a wage model, and the order in which its unknowns get their values.

The matching identifies the surplus over σ, so that is what has the default prior and what the
sampler moves: the coefficients follow σ, and there is no funnel. Given that surplus, wages are
linear in all else. The linear coefficients are offset by their regression on the scales, so that
they follow a scale's skewed posterior even where it lies against zero.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bayesmatch.errors import SpecificationError
from bayesmatch.models.wages.identification import SCALES, Roles
from bayesmatch.models.wages.likelihood import Parameters, Start, WageLikelihood
from bayesmatch.terms.arrays import Array, Draws, total
from bayesmatch.terms.priors import Prior, PriorTable
from bayesmatch.terms.sources import Source
from bayesmatch.terms.unknowns import Independent

_SORTING, _PAY = Prior("StudentT", nu=4, mu=0, sigma=1), Prior("StudentT", nu=4, mu=0, sigma=2.5)


class Guide(NamedTuple):
    """Where the posterior lies.

    Attributes
    ----------
    sorting : ndarray
        The surplus over σ, in the columns of `Roles.sorting`.
    regression : ndarray, shape (3, columns)
        Given that, the best coefficients at scales of zero, and their slope in each scale.
    """

    sorting: np.ndarray
    regression: np.ndarray
    start: Start


class _Coefficients:
    """A block of coefficients. One with the default prior is its unknown in units, plus a shift."""

    def __init__(
        self, name: str, given: Sequence[Prior | None], default: Prior, units: np.ndarray
    ) -> None:
        self._block, self._units = Independent(name, [p or default for p in given]), units
        self._default = np.array([prior is None for prior in given], float)

    def build(self, source: Source, guess: Array | None, shift: Array, scale: Array = 1.0) -> Array:
        """Their values. `guess` is near them, less the shift; `scale` multiplies the units."""
        xp, offset = source.xp, None
        default = xp.data(self._default)
        units = default * xp.data(self._units) * scale + (1.0 - default)
        if guess is not None:
            offset = (guess + (1.0 - default) * shift) / units
        return source.independent(self._block, offset) * units + default * shift

    def unknowns_at(self, values: np.ndarray, shift: Array, scale: Array = 1.0) -> Draws:
        """The inverse of `build`."""
        units = self._default * self._units * scale + (1.0 - self._default)
        return {self._block.name: (values - self._default * shift) / units}


class WagePriors:
    """Defaults are in standard deviations of the wage and of each term, so units do not matter."""

    def __init__(
        self,
        likelihood: WageLikelihood,
        roles: Roles,
        keys: Sequence[str],
        given: Sequence[Prior | None],
        fixed: Mapping[str, float],
        table: PriorTable,
    ) -> None:
        self._likelihood, self._roles, self._fixed = likelihood, roles, fixed
        self._given = {key: prior for key, prior in zip(keys, given, strict=True) if prior}
        sd, self._roots = likelihood.wage_sd, np.sqrt(likelihood.shares)[:, None]
        widths = {name: 10 * sd for name in SCALES if name not in fixed} | {"residual_sd": 2 * sd}
        self._positive = {
            name: Independent(name, [_positive(name, table, width)])
            for name, width in widths.items()
        }
        own = self._roots * likelihood.own_pay
        sds = np.linalg.norm(own[:, roles.one_sided], axis=0)
        # A one-sided coefficient holds where the other side's factors are zero, which may be far
        # from anyone. Its default prior is for the slope at their means, which is this much more.
        self._to_means = np.linalg.lstsq(own[:, roles.one_sided] / sds, own)[0] / sds[:, None]
        self._to_means[:, roles.one_sided] = 0.0
        self._blocks = {
            name: _Coefficients(name, [given[k] for k in columns], default, units)
            for name, columns, default, units in (
                ("shared", roles.shared, _PAY, sd / roles.spreads[roles.shared]),
                ("sorting", roles.sorting, _SORTING, 1 / roles.spreads[roles.sorting]),
                ("one_sided", roles.one_sided, _PAY, sd / sds),
            )
            if columns.size
        }
        if mean := table.find("mean_wage", ()):
            self._given["mean_wage"] = mean
        self._mean = _Coefficients("mean_wage", [mean], _PAY, np.array([sd]))
        self._places = np.eye(len(keys))

    def guide(self, sorting: np.ndarray, start: Start) -> Guide:
        """The guide for this surplus over σ, given in all of the columns."""
        roles, likelihood = self._roles, self._likelihood
        sorting = sorting[roles.sorting] + roles.overlap @ sorting[roles.shared]
        linear, by_scale = (self._roots * part for part in roles.wage_columns(sorting))
        wages = self._roots[:, 0] * (likelihood.wages - likelihood.wage_mean)
        sizes, regression = np.linalg.norm(linear, axis=0), np.zeros((3, len(self._places)))
        found = np.linalg.lstsq(linear / sizes, np.column_stack([wages, -by_scale]))[0]
        regression[:, [*roles.one_sided, *roles.shared]] = found.T / sizes
        regression[:, roles.sorting] = -regression[:, roles.shared] @ roles.overlap.T
        regression[1:, roles.sorting] += sorting
        regression += regression @ self._to_means.T @ self._places[roles.one_sided]
        return Guide(sorting, regression, start)

    def unknowns_at(self, parameters: Parameters) -> Draws:
        """The inverse of `build`, for the blocks of coefficients."""
        roles, (values, workers, firms, mean, _) = self._roles, parameters
        shifts = {
            "shared": 0.0,
            "sorting": -values[:, roles.shared] @ roles.overlap.T,
            "one_sided": -values @ self._to_means.T,
        }
        found = self._mean.unknowns_at(mean, self._likelihood.wage_mean)
        for name, block in self._blocks.items():
            scale = workers + firms if name == "sorting" else 1.0
            found |= block.unknowns_at(values[:, getattr(roles, name)], shifts[name], scale)
        return found

    def build(self, source: Source, guide: Guide | None) -> Parameters:
        """The parameters, of which all but the coefficients are reported."""
        xp, roles = source.xp, self._roles
        found = {name: xp.data(np.array([value])) for name, value in self._fixed.items()}
        for name, block in self._positive.items():
            value = source.independent(block, variables=[name])
            found[name] = source.report(name, value[..., 0])[..., None]
        workers, firms = (found[name] for name in SCALES)
        parts: list[Array] = []

        def regressed(columns: np.ndarray) -> Array | None:
            if guide is None:
                return None
            level, by_workers, by_firms = (xp.data(row[columns]) for row in guide.regression)
            return level + workers * by_workers + firms * by_firms

        shift: Array = np.float64(0.0)
        if roles.shared.size:
            shared = self._blocks["shared"].build(source, regressed(roles.shared), shift)
            parts.append(xp.apply(self._places[:, roles.shared], shared))
            shift = -xp.apply(roles.overlap, shared)
        guess = None if guide is None else (workers + firms) * xp.data(guide.sorting)
        sorting = self._blocks["sorting"].build(source, guess, shift, workers + firms)
        parts.append(xp.apply(self._places[:, roles.sorting], sorting))
        if roles.one_sided.size:
            shift = -xp.apply(self._to_means, total(parts))
            own = self._blocks["one_sided"].build(source, regressed(roles.one_sided), shift)
            parts.append(xp.apply(self._places[:, roles.one_sided], own))
        centre = xp.data(np.array([self._likelihood.wage_mean]))
        mean = self._mean.build(source, xp.data(np.zeros(1)), centre)
        mean = source.report("mean_wage", mean[..., 0])[..., None]
        return Parameters(total(parts), workers, firms, mean, found["residual_sd"])

    def describe(self) -> list[tuple[str, str]]:
        """Each key, or each group of terms, with its prior."""
        return [
            ("an interaction", f"{_SORTING}, for its surplus over the scales"),
            ("other coefficients", f"{_PAY}, in sds of the wage"),
            *((key, repr(prior)) for key, prior in self._given.items()),
            *((name, repr(block.priors[0])) for name, block in self._positive.items()),
        ]


def _positive(name: str, table: PriorTable, width: float) -> Prior:
    prior = table.find(name, ()) or Prior("HalfNormal", sigma=width)
    if prior.bounds[0] < 0:
        raise SpecificationError(
            f"The prior of {name} is {prior}, which allows negative values. Use one such as "
            "HalfNormal or LogNormal."
        )
    return prior
