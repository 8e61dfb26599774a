"""Choose the sampler's coordinates, from the posterior mode and the curvature there."""

import contextlib
import dataclasses
from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np

from bayesmatch.errors import ConvergenceError, SpecificationError
from bayesmatch.fitting.coordinates import Coordinates, FromCoordinates
from bayesmatch.fitting.density import Density
from bayesmatch.fitting.mode import LogDensity, Mode, counting, find_mode
from bayesmatch.fitting.other_modes import SEARCHES, is_higher, note_rival, other_modes
from bayesmatch.fitting.protocol import ProbabilityModel
from bayesmatch.fitting.start import LARGE, SAMPLING_SLACK, Start
from bayesmatch.fitting.warm_up import departure
from bayesmatch.native.cores import on_cores
from bayesmatch.native.threads import one_blas_thread
from bayesmatch.terms.arrays import ARRAYS
from bayesmatch.terms.unknowns import Quadratic, Shrunk

_MOST_MOVES = 3  # to a higher mode
_SHORT_STEP = 0.01  # standard deviations
_NEARLY_NORMAL = 0.75  # a `departure` from which better offsets would gain nothing
# The result depends on the model and the backend alone, so threads that race here find the same.
_TUNED: WeakKeyDictionary[ProbabilityModel, dict[str, Coordinates]] = WeakKeyDictionary()


def is_tuned(density: Density) -> bool:
    """Whether `tune` will return at once."""
    return density.backend in _TUNED.get(density.model, ())


def tune(density: Density) -> Coordinates:
    """Coordinates that are whitened at the mode. They are remembered while the model lives."""
    if not density.model.has_unknowns:
        raise SpecificationError(
            "This model has nothing to estimate, so there is nothing for a sampler to move. Use "
            "fit(), mle() or to_pymc()."
        )
    known = _TUNED.setdefault(density.model, {})
    if density.backend not in known:
        with one_blas_thread(), np.errstate(all="ignore"):
            known[density.backend] = _tune(density)
    return known[density.backend]


def for_sampling(model: ProbabilityModel, tuned: Coordinates) -> Coordinates:
    """Tuned coordinates whose `Start` follows the point and has slack, if the table is large."""
    if model.floats_per_draw < LARGE:
        return tuned

    def solution_at(step: np.ndarray) -> np.ndarray:
        return model.solution(tuned.read(model, ARRAYS, tuned.mode + step)[0])

    at_mode, slope = solution_at(np.zeros(tuned.size)), tuned.start.slope
    if slope.size:
        steps = list(_SHORT_STEP * np.eye(slope.shape[1], tuned.size))
        with contextlib.suppress(ConvergenceError):  # the start only affects the time
            moved = np.array(list(on_cores(solution_at, steps)))
            slope = (moved - at_mode).T / _SHORT_STEP
    return dataclasses.replace(tuned, start=Start(at_mode, slope, SAMPLING_SLACK))


def _tune(density: Density) -> Coordinates:
    model = density.model
    coordinates = Coordinates.untuned(model)
    start = _start(density, coordinates)
    function: LogDensity = density.compile(coordinates, check_at=start[None])
    if not np.isfinite(function(start)[0]):
        raise ConvergenceError(
            "The likelihood is zero, or the equilibrium cannot be found, at the centre of the "
            "priors. Check that no observed couple is of an impossible kind, that functions "
            "are finite, and that priors given as written suit the attributes' units."
        )
    has_shrunk = any(isinstance(block, Shrunk) for block in coordinates.slices)
    searches = 3 if has_shrunk else 1 + model.guide_moves_coordinates
    searches += SEARCHES if model.multimodal else 0
    with counting("Finding the mode", searches, coordinates.dense) as counted:
        function = _holding_sds(counted(function), coordinates, start)
        mode = find_mode(function, start, coordinates.dense, rough=has_shrunk)
        for _ in range(_MOST_MOVES):
            coordinates, mode = _refine(density, coordinates, mode, counted)
            if not model.multimodal:
                return dataclasses.replace(coordinates, centre=mode.point, root=mode.root)
            settled = mode
            others = other_modes(model, coordinates, counted(density.compile(coordinates)), mode)
            if not (others and is_higher(others[0], mode)):
                break
            mode = others[0]
    rivals = note_rival(model, coordinates, settled, others)
    return dataclasses.replace(coordinates, centre=settled.point, root=settled.root, rivals=rivals)


def _refine(
    density: Density,
    coordinates: Coordinates,
    mode: Mode,
    counted: Callable[[LogDensity], LogDensity],
) -> tuple[Coordinates, Mode]:
    """Coordinates with the offsets that suit this mode, and the same mode in those."""
    model = density.model
    has_shrunk = any(isinstance(block, Shrunk) for block in coordinates.slices)
    for _ in range(3 if has_shrunk else 1):
        inputs, source = coordinates.read(model, ARRAYS, mode.point)
        coordinates = dataclasses.replace(
            coordinates,
            guide=model.refine_guide(coordinates.guide, inputs),
            likelihoods=_likelihoods(coordinates, source, mode.root),
            start=dataclasses.replace(coordinates.start, at_mode=model.solution(inputs)),
        )
        if not (has_shrunk or model.guide_moves_coordinates):
            break
        # Better offsets change what the coordinates stand for, so the mode must be found again.
        start = coordinates.locate(model, source.values)
        function = counted(density.compile(coordinates))
        mode = find_mode(function, start, coordinates.dense, guess=_guess(coordinates, mode))
        if _is_nearly_normal(function, mode):
            break
    return coordinates, mode


def _holding_sds(function: LogDensity, coordinates: Coordinates, start: np.ndarray) -> LogDensity:
    """The density with the sds of `Shrunk` blocks held at their start, as standard normals.

    Until tuning knows what the data say of a block, it is non-centred. Its mode is then far up a
    funnel, which takes thousands of gradients to climb and says nothing of the posterior.
    """
    if not coordinates.likelihoods:
        return function
    held = coordinates.sds

    def holding(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = function(np.where(held, start, point))
        away = (point - start) * held
        return value - away @ away / 2, np.where(held, -away, gradient)

    return holding


def _guess(coordinates: Coordinates, earlier: Mode) -> np.ndarray:
    """The earlier root, but for the `Shrunk` blocks, which new offsets make nearly standard."""
    standard = np.zeros(coordinates.dense, bool)
    for block, part in coordinates.slices.items():
        standard[part] = isinstance(block, Shrunk)
    root = np.eye(coordinates.dense)
    # Each row of the root gives a coordinate, so these rows give the others' joint spread.
    rest = np.linalg.qr(earlier.root[~standard].T, mode="r").T
    root[np.ix_(~standard, ~standard)] = rest
    return root


def _is_nearly_normal(function: LogDensity, mode: Mode) -> bool:
    dense = len(mode.root)

    def whitened(z: np.ndarray) -> tuple[float, np.ndarray]:
        return function(mode.point + np.concatenate([mode.root @ z[:dense], z[dense:]]))

    return mode.converged and departure(whitened, np.zeros(len(mode.point))) < _NEARLY_NORMAL


def _start(density: Density, coordinates: Coordinates) -> np.ndarray:
    """Where the data suggest, or the mode of a simpler model if there is one."""
    simpler, values = density.model.simpler, {}
    if simpler is not None:
        tuned = tune(Density(simpler, density.backend))
        _, source = tuned.raw.read(simpler, ARRAYS, tuned.centre)
        by_name = {block.name: value for block, value in source.values.items()}
        values = {b: by_name[b.name] for b in coordinates.slices if b.name in by_name}
    return coordinates.locate(density.model, values)


def _likelihoods(
    coordinates: Coordinates, source: FromCoordinates, root: np.ndarray
) -> dict[Shrunk, Quadratic]:
    """What the data say of each `Shrunk` block: its posterior, given the sds, less its prior."""
    if not coordinates.likelihoods:
        return {}
    held = coordinates.sds[: coordinates.dense]
    free_directions = np.linalg.svd(root[held])[2][held.sum() :]
    found = {}
    for block, (_, _, rotation) in coordinates.likelihoods.items():
        (sd, scale), value = source.spreads[block], source.values[block]
        own_root = scale[:, None] * root[coordinates.slices[block]] @ free_directions.T
        if rotation is None:
            variances = np.sum(own_root**2, axis=1)
        else:
            rotation, widths, _ = np.linalg.svd(rotation @ own_root, full_matrices=False)
            variances, value = widths**2, value @ rotation
        information = np.maximum(1 / variances - 1 / sd**2, 0.0)
        found[block] = Quadratic(information, value * (information + 1 / sd**2), rotation)
    return found
