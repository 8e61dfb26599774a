"""Find the maximum of a log density, and the curvature there."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy import optimize

from bayesmatch import progress
from bayesmatch.native.cores import on_cores

LogDensity = Callable[[np.ndarray], tuple[float, np.ndarray]]

_FIRST_STEP, _WIDE_STEP = 1e-4, 0.3  # the second in standard deviations
_ARRIVED = 0.1  # standard deviations from the maximum
_PROBES, _WHITE_ENOUGH = 4, 0.25
_GROUP = 8  # directions that one core takes at a time


@dataclass
class Mode:
    """A maximum.

    Attributes
    ----------
    root : ndarray
        The lower-triangular square root of the inverse curvature, in the leading coordinates.
    converged : bool
        Whether the search stopped gaining, at a point that is curved in every such direction.
    """

    point: np.ndarray
    value: float
    root: np.ndarray
    converged: bool


@contextmanager
def counting(label: str, searches: int, dense: int) -> Iterator[Callable[[LogDensity], LogDensity]]:
    """A progress bar for this many searches. It gives a wrapper for the densities that they use."""
    with progress.task(label, searches * (3 * dense + 80)) as advance:

        def counted(function: LogDensity) -> LogDensity:
            def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
                advance(1)
                return function(point)

            return evaluate

        yield counted


def find_mode(
    function: LogDensity,
    start: np.ndarray,
    dense: int,
    precise: bool = False,
    rough: bool = False,
    guess: np.ndarray | None = None,
) -> Mode:
    """Alternate L-BFGS with whitening of the first `dense` coordinates.

    Whitening takes a gradient or two for each of those. After it, L-BFGS needs only tens of steps.
    Unless `precise`, curvature is measured over a good part of a standard deviation. That is
    what a sampler will meet, and it sees past the kinks of NTU. A `rough` search does not measure
    it again once it has arrived. A `guess` of the root saves measuring it at the start.
    """
    point, value, root, step = start, function(start)[0], np.eye(dense), _FIRST_STEP
    if guess is not None:
        point, value, arrived = _climb(function, point, value, guess, 1e-3)
        if arrived:
            root, step = guess, _WIDE_STEP
    for _ in range(25 if precise else 12):
        root, curvatures = _whiten(function, point, root, step)
        point, new, arrived = _climb(function, point, value, root, 1e-6 if precise else 1e-3)
        gain, value, step = new - value, new, 1e-3 if precise else _WIDE_STEP
        if gain < (1e-7 if precise else 1e-2) and np.all(np.abs(curvatures - 1) < 0.5):
            return Mode(point, value, root, True)
        if arrived and not precise and (rough or _is_white(function, point, root)):
            return Mode(point, value, root, True)
    return Mode(point, value, root, False)


def _is_white(function: LogDensity, point: np.ndarray, root: np.ndarray) -> bool:
    """Whether a few random steps show that measuring the curvature again would change little.

    For a standard normal step z and the curvature H, the mean of |H z − z|² is the sum of the
    squared errors of all the eigenvalues.
    """
    dense, move, errors = len(root), np.zeros(len(point)), []
    for z in np.random.default_rng(0).normal(size=(_PROBES, dense)):
        move[:dense] = _WIDE_STEP * root @ z
        change = function(point - move)[1] - function(point + move)[1]
        errors.append(np.sum((root.T @ change[:dense] / (2 * _WIDE_STEP) - z) ** 2))
    return bool(np.mean(errors) < _WHITE_ENOUGH**2)


def _whiten(
    function: LogDensity, point: np.ndarray, root: np.ndarray, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """A better root, and the curvatures in the coordinates of the old one."""
    dense, first = len(root), step == _FIRST_STEP
    value, slope = function(point)

    def change_along(k: int) -> np.ndarray | None:
        """The fall in the gradient for a unit step, or None at a jump."""
        move = np.zeros(len(point))
        for length in step * 0.1 ** np.arange(10):
            move[:dense] = length * root[:, k]
            above, ahead = function(point + move)
            if first:  # the step is so short that one side is enough
                bend, change = 2 * (above - value - float(slope @ move)), slope - ahead
            else:
                below, behind = function(point - move)
                bend, change = above + below - 2 * value, (behind - ahead) / 2
            if abs(bend) < 1:
                return change[:dense] / length
        return None

    groups = [range(k, min(k + _GROUP, dense)) for k in range(0, dense, _GROUP)]
    found = list(chain.from_iterable(on_cores(lambda ks: list(map(change_along, ks)), groups)))
    jumps = [k for k, change in enumerate(found) if change is None]
    changes = np.transpose([np.zeros(dense) if change is None else change for change in found])
    curvature = root.T @ changes
    curvature[jumps] = np.eye(dense)[jumps]  # a jump has no curvature, so keep the width
    curvature[:, jumps] = np.eye(dense)[:, jumps]
    curvature = (curvature + curvature.T) / 2
    # Equilibrate, so that a stiff coordinate does not drown the others in rounding.
    scales = 1 / np.sqrt(np.maximum(np.abs(np.diag(curvature)), 1e-2))
    values, directions = np.linalg.eigh(curvature * np.outer(scales, scales))
    # Away from the mode the curvature may be negative or nil; widen by a bounded factor.
    widths = np.maximum(np.abs(values), 1e-6 if first else 1e-2) ** -0.5
    square = root @ (scales[:, None] * directions * widths)
    return np.linalg.qr(square.T, mode="r").T, np.concatenate([values, scales**-2])


def _climb(
    function: LogDensity, point: np.ndarray, value: float, root: np.ndarray, tolerance: float
) -> tuple[np.ndarray, float, bool]:
    """A higher point, its value, and whether the whitened gradient is small there."""
    dense = len(root)

    def place(shift: np.ndarray) -> np.ndarray:
        return point + np.concatenate([root @ shift[:dense], shift[dense:]])

    def loss(shift: np.ndarray) -> tuple[float, np.ndarray]:
        found, gradient = function(place(shift))
        if not found > value - 1e12:
            return 1e3 * (1 + shift @ shift), 2e3 * shift  # a finite wall for the line search
        return value - found, -np.concatenate([root.T @ gradient[:dense], gradient[dense:]])

    options = {"maxiter": 100, "ftol": 1e-12, "gtol": tolerance}
    result = optimize.minimize(
        loss, np.zeros(len(point)), jac=True, method="L-BFGS-B", options=options
    )
    arrived = bool(np.linalg.norm(result.jac) < _ARRIVED)
    if result.fun < 0:
        return place(result.x), value - result.fun, arrived
    return point, value, arrived
