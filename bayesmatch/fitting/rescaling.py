"""Give estimates the sampling error that their likelihood leaves out.

The likelihood takes the margins as known, and the households as drawn one by one at the rates that
it states. Let z be coordinates in which its posterior is standard normal about the mode, and let
the data y have the covariance V under the survey's design, and V₀ under the likelihood. A change in
y moves the mode by B y, where B = ∂²(log likelihood) / ∂z ∂y. Of that, B₀ is direct, and the rest
acts through the margins. The estimate's error then has the covariance

    R = I + B V B′ − B₀ V₀ B₀′,

which is the sandwich B V B′ where the data decide, and I where the prior does. Each draw becomes
R^½ z, as in Williams and Savitsky (2021), so a skewed posterior stays skewed. The margins' errors
M′y are then drawn given it, from their covariance B V M with it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesmatch.data.survey import student_stretch
from bayesmatch.fitting.coordinates import Coordinates
from bayesmatch.fitting.mode import LogDensity
from bayesmatch.fitting.protocol import ProbabilityModel, SamplingError, join_draws
from bayesmatch.native.cores import on_cores
from bayesmatch.terms.arrays import Draws

_STEP = 0.05  # posterior standard deviations
_MAX_COORDINATES, _MAX_FLOATS = 2_000, 40_000_000
_FLOATS_AT_ONCE = 500_000


@dataclass(frozen=True)
class Sandwich:
    """The error of an estimate, in coordinates in which the likelihood makes it standard normal.

    Attributes
    ----------
    root, inverse_root : ndarray
        R^½ and its pseudo-inverse.
    from_data : ndarray
        B V B′: the part of R that is not the prior's.
    with_margins : ndarray
        B V M.
    penalty : float
        The effective number of parameters under the design, less that under the likelihood.
    """

    root: np.ndarray
    inverse_root: np.ndarray
    from_data: np.ndarray
    with_margins: np.ndarray
    penalty: float


def sandwich(
    model: ProbabilityModel, error: SamplingError, size: int, at: Callable[[np.ndarray], Draws]
) -> Sandwich:
    """For `size` coordinates. `at` gives the posterior variables at rows of steps from the mode."""
    units = error.units
    as_assumed, direct, whole = _responses(model, error, size, at)
    # B₀ V₀ B₀′ is the data's share of the curvature, but for sampling error. A share that is near 1
    # is taken to be all of it, so that no such error passes for the prior's part.
    shares, directions = np.linalg.eigh(error.assumed.covariance_by_unit(as_assumed, as_assumed))
    curvature = np.maximum(shares, np.interp(shares, [0.5, 0.8], [1.0, 0.8]))
    whiten = directions / np.sqrt(curvature) @ directions.T
    assumed = directions * (shares / curvature) @ directions.T

    from_data = whiten @ units.covariance_by_unit(whole, whole) @ whiten
    with_direct = whiten @ units.covariance_by_unit(direct, whole) @ whiten
    variances, directions = np.linalg.eigh(np.eye(size) + from_data - assumed)
    widths = np.sqrt(np.maximum(variances, 0.0))
    inverse_widths = np.divide(1, widths, out=np.zeros(size), where=widths > 1e-4)
    return Sandwich(
        root=directions * widths @ directions.T,
        inverse_root=directions * inverse_widths @ directions.T,
        from_data=from_data,
        with_margins=whiten @ units.covariance_by_unit(units.by_unit(error.margins), whole).T,
        penalty=float(np.trace(model.design_effect * with_direct - assumed)),
    )


def _responses(
    model: ProbabilityModel, error: SamplingError, size: int, at: Callable[[np.ndarray], Draws]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """B₀′ by the likelihood's units, and B₀′ and B′ by the design's. Empty cells are in no unit."""
    units, steps = error.units, _STEP * np.eye(size)
    at_mode = error.gradients(at(np.zeros((1, size))))
    direct, whole = np.empty((2, units.scale.size, size))
    as_assumed = direct if units is error.assumed else np.empty((error.assumed.scale.size, size))

    def fill(part: slice) -> None:
        found = zip(error.gradients(at(steps[part])), at_mode, strict=True)
        in_entries, in_margins = (((moved - still) / _STEP).T for moved, still in found)
        direct[:, part] = units.by_unit(in_entries)
        whole[:, part] = units.by_unit(in_entries + error.margins @ in_margins)
        if as_assumed is not direct:
            as_assumed[:, part] = error.assumed.by_unit(in_entries)

    list(on_cores(fill, list(model.chunks(size)), "Measuring the sampling error"))
    return as_assumed, direct, whole


def rescale(
    model: ProbabilityModel,
    error: SamplingError,
    coordinates: Coordinates,
    vectors: np.ndarray,
    rng: np.random.Generator,
    log_density: LogDensity | None = None,
) -> tuple[Draws, float]:
    """The posterior variables with their whole error, and `Sandwich.penalty`.

    Thousands of coordinates are taken in groups, each with a sandwich of its own. If the posterior
    has walls, give its `log_density`: a draw that would land beyond one stays where it was.
    """
    mode, units = coordinates.mode, max(error.units.scale.size, error.assumed.scale.size)
    stretch = student_stretch(error.units.degrees_of_freedom, len(vectors), rng)
    group = int(np.clip(_MAX_FLOATS // units, 1, _MAX_COORDINATES))
    rescaled, with_margins, penalty = np.empty_like(vectors), [], 0.0
    for part in np.array_split(np.arange(mode.size), -(-mode.size // group)):

        def at(steps: np.ndarray, part: np.ndarray = part) -> Draws:
            points = np.tile(mode, (len(steps), 1))
            points[:, part] += steps
            return coordinates.expand(model, points)[0]

        found, steps = sandwich(model, error, part.size, at), vectors[:, part] - mode[part]
        rescaled[:, part] = mode[part] + steps @ found.root
        if np.isfinite(error.units.degrees_of_freedom):
            rescaled[:, part] += (stretch - 1) * (steps @ (found.inverse_root @ found.from_data))
        with_margins.append(found.inverse_root @ found.with_margins)
        penalty += found.penalty
    if log_density is not None:
        beyond = [not np.isfinite(log_density(vector)[0]) for vector in rescaled]
        rescaled[beyond] = vectors[beyond]
    draws = coordinates.expand(model, rescaled)[0]
    if error.margins.shape[1]:
        draws = draw_margins(error, draws, vectors, np.vstack(with_margins), stretch, rng)
    return draws, penalty


def margins_alone(error: SamplingError, draws: Draws, rng: np.random.Generator) -> Draws:
    """The draws of a model with no unknown, with the sampling error of its margins."""
    count, margins = len(next(iter(draws.values()))), error.margins.shape[1]
    if not margins:
        return draws
    stretch = student_stretch(error.units.degrees_of_freedom, count, rng)
    return draw_margins(error, draws, np.empty((count, 0)), np.empty((0, margins)), stretch, rng)


def draw_margins(
    error: SamplingError,
    draws: Draws,
    vectors: np.ndarray,
    covariance: np.ndarray,
    stretch: np.ndarray,
    rng: np.random.Generator,
) -> Draws:
    """The draws with margins, whose errors have this covariance with the vectors' coordinates."""
    root, inverse_root = error.units.roots(error.margins)
    # A heavy tail, which the curvature at the mode does not see, must not pass to the margins.
    standard = (vectors - vectors.mean(axis=0)) / np.maximum(vectors.std(axis=0), 1.0)
    left, correlations, right = np.linalg.svd(covariance @ inverse_root.T, full_matrices=False)
    correlations = np.minimum(correlations, 1.0)

    def of_part(job: tuple[np.ndarray, np.random.Generator]) -> Draws:
        rows, rng = job
        noise = rng.normal(size=(len(rows), root.shape[1]))
        shared = correlations * (standard[rows] @ left)
        shared += (np.sqrt(1 - correlations**2) - 1) * (noise @ right.T)
        errors = stretch[rows] * ((noise + shared @ right) @ root.T)
        return error.with_margins({k: values[rows] for k, values in draws.items()}, errors, rng)

    count = min(len(vectors), 1 + len(vectors) * root.shape[0] // _FLOATS_AT_ONCE)
    jobs = zip(np.array_split(np.arange(len(vectors)), count), rng.spawn(count), strict=True)
    parts = list(on_cores(of_part, list(jobs), "Drawing the margins"))
    return join_draws(parts, parts[0])
