"""The minimum distance estimator, and its test of the specification."""

import numpy as np
from scipy import linalg, optimize, sparse, stats

from bayesmatch.economics.family import SURPLUS
from bayesmatch.errors import NotIdentifiedError, warn
from bayesmatch.estimators.nonparametric import Inversion
from bayesmatch.estimators.plain_model import plain_coordinates
from bayesmatch.fitting.estimate_draws import Spread, standardised_covariance
from bayesmatch.fitting.point_estimate import (
    PointEstimate,
    SpecificationTest,
    estimate,
)
from bayesmatch.models.table.model import Inputs, Model
from bayesmatch.notes import Note
from bayesmatch.terms.arrays import ARRAYS
from bayesmatch.terms.limits import check_memory

_COPIES = 4  # of an array over the parameters and the cells, that are held at once
_FEW = 5  # sampled couples, below which the log of a count is far from normal


def minimum_distance(model: Model) -> PointEstimate:
    """Bring the model's surplus as close as possible to the nonparametric one.

    Cells are weighted by the inverse of their covariance, so in a simple random sample the
    estimator is efficient, and the distance that remains is chi-squared if the model is right:
    see ``.test``. Both the errors and the test allow for any other design. No equilibrium is solved
    in the search. Empty cells are left out, which biases the estimate when there are many.
    """
    coordinates = plain_coordinates(model, "Minimum distance")
    inversion = Inversion.of(model.market, model.frontier, model.tastes)
    used = (inversion.usable & model.observed[:, None, None]).reshape(len(model.observed), -1)
    if used.sum() <= coordinates.size:
        raise NotIdentifiedError(
            f"The model has {coordinates.size} parameters and only {used.sum()} cells with "
            "couples. Minimum distance needs more cells than parameters: simplify the model."
        )
    check_memory(
        np.sum(used.sum(axis=1) ** 2) + _COPIES * coordinates.size * used.size,
        f"Minimum distance, with the covariance of {used.sum():,} cells,",
        "Use mle(), or fewer terms, types or markets.",
    )

    def inputs_at(points: np.ndarray) -> Inputs:
        return coordinates.read(model, ARRAYS, points)[0]

    def residuals(points: np.ndarray, roots: dict[int, np.ndarray]) -> np.ndarray:
        inputs = inputs_at(points)
        gaps = inversion.surplus(inputs) - inputs[SURPLUS]
        gaps = gaps.reshape(*points.shape[:-1], *used.shape)
        parts = [
            linalg.solve_triangular(root, gaps[..., m, used[m]].T, lower=True, check_finite=False)
            for m, root in roots.items()
        ]
        return np.concatenate(parts)

    def jacobian(point: np.ndarray, roots: dict[int, np.ndarray]) -> np.ndarray:
        steps = 1e-5 * np.eye(len(point))
        return (residuals(point + steps, roots) - residuals(point - steps, roots)) / 2e-5

    # The weights depend on any estimated frontier or tastes, so they follow the estimate.
    point = coordinates.locate(model, {})
    for _ in range(30):
        roots = {}
        for m, slopes in enumerate(inversion.slopes(inputs_at(point))):
            if used[m].any():
                rows = slopes[np.flatnonzero(used[m])]
                roots[m] = np.linalg.cholesky((rows * inversion.variances[m] @ rows.T).toarray())
        with np.errstate(all="ignore"):
            found = optimize.least_squares(residuals, point, jacobian, x_scale="jac", args=(roots,))
        moved, point = np.linalg.norm(found.jac @ (found.x - point)), found.x
        settled = moved < 1e-3 or not model.target_moves
        if settled:
            break
    _, widths, directions = np.linalg.svd(found.jac, full_matrices=False)
    freedom, distance = int(used.sum()) - coordinates.size, float(2 * found.cost)
    root, notes = directions.T / np.maximum(widths, 1e-3), []
    in_counts, units = inversion.slopes(inputs_at(point)), inversion.sample.units
    sums = _influence(inversion, in_counts, used, roots, found.jac)
    with_margins = standardised_covariance(model, units, sums)
    spread = Spread(coordinates.guide, point, units.root(sums), with_margins)
    if model.sample.has_design:
        root, effect = spread.root, _design_effect(inversion, in_counts, used, roots, found.jac)
        distance /= effect
        finding = (
            f"The distance is divided by its mean design effect of {effect:.2f} (Rao and Scott "
            "1981)."
        )
        advice = "Its p-value is approximate, and too small if the effect varies between cells."
        notes.append(Note(finding, "method", advice))
    test = SpecificationTest("Distance", distance, stats.chi2.sf(distance, freedom), freedom)

    counts = model.sample.counts[:, : used.shape[1]]
    possible = (model.market.men[:, :, None] * model.market.women[:, None, :] > 0).reshape(
        used.shape
    )
    possible &= model.observed[:, None]
    if np.any(possible & (counts < _FEW)):
        finding = (
            f"{np.sum(possible & ~used)} empty cells are left out, and "
            f"{np.sum(used & (counts < _FEW))} more have under {_FEW} sampled couples, so the "
            "estimate is biased and the test inexact."
        )
        notes.append(Note(finding, "small_sample", "Merge types, or prefer mle()."))
        warn(notes[-1])
    converged = found.success and settled and widths.min() > 1e-3
    return estimate(model, coordinates, "Minimum distance", spread, root, converged, test, notes)


def _influence(
    inversion: Inversion,
    slopes: list[sparse.csr_array],
    used: np.ndarray,
    roots: dict[int, np.ndarray],
    jacobian: np.ndarray,
) -> np.ndarray:
    """The estimate's derivative in the counts, shape (markets × kinds of household, parameters)."""
    ends = np.cumsum([len(root) for root in roots.values()])[:-1]
    by_residual = np.split(-np.linalg.pinv(jacobian).T, ends)
    parts = [np.zeros((one.shape[1], jacobian.shape[1])) for one in slopes]
    for (m, root), own in zip(roots.items(), by_residual, strict=True):
        by_surplus = linalg.solve_triangular(root, own, lower=True, trans="T")
        parts[m] = slopes[m][np.flatnonzero(used[m])].T @ by_surplus
    return inversion.per_household @ np.concatenate(parts)


def _design_effect(
    inversion: Inversion,
    slopes: list[sparse.csr_array],
    used: np.ndarray,
    roots: dict[int, np.ndarray],
    jacobian: np.ndarray,
) -> float:
    """The mean variance of the residuals that remain."""
    parts = [np.empty((0, one.shape[1])) for one in slopes]
    for m, root in roots.items():
        rows = slopes[m][np.flatnonzero(used[m])].toarray()
        parts[m] = linalg.solve_triangular(root, rows, lower=True)
    residuals = inversion.per_household @ sparse.block_diag(list(map(sparse.coo_array, parts))).T
    units, fitted = inversion.sample.units, np.linalg.qr(jacobian)[0]
    left = units.variance(residuals).sum() - units.variance(residuals @ fitted).sum()
    return float(left / (len(jacobian) - jacobian.shape[1]))
