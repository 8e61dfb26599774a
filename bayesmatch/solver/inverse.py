"""From a matching back to the utilities that produce it (Galichon and Salanié 2012, Theorem 2)."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from bayesmatch.economics.tastes import Options, Tastes, inclusive, options_axis
from bayesmatch.economics.tu import TU
from bayesmatch.errors import ConvergenceError
from bayesmatch.solver.methods import Method, pad

_ARRAYS = SimpleNamespace(data=np.asarray, math=np)


def invert(
    tastes: Tastes, side: str, odds: np.ndarray, parameter: np.ndarray, present: Any = True
) -> tuple[np.ndarray, np.ndarray]:
    """One side's systematic utilities by cell, and its expected utilities by type.

    `odds` is the log couples less that side's log singles, with axes (..., man, woman), and the
    parameter broadcasts to it. NaN marks one of its types with nobody in it, and `present` is
    false for such a type of the other side.
    """
    axis = options_axis(side)
    if tastes.closed_form:
        # Under logit and nested logit, the single's chance depends on G alone.
        expected = inclusive(odds, axis) * (parameter.squeeze(axis) if tastes.has_scales else 1.0)
        return tastes.utilities(_ARRAYS, side, odds, parameter), expected
    arrays = np.broadcast_arrays(odds, parameter, present)
    own, values, there = (np.moveaxis(array, axis, -1) for array in arrays)
    rows, options = own.reshape(-1, own.shape[-1]), own.shape[-1]
    utilities, expected = np.full(rows.shape, np.nan), np.full(len(rows), np.nan)
    # Each type meets partners who accept a fixed number of it, whatever they are offered.
    method = Method(TU.distance, 0, (tastes.choose, _accept))
    structure = pad(tastes.structure(side, options), np.zeros(1))
    known = ~np.isnan(rows).any(axis=1) & (rows.max(axis=1) < np.inf)
    if known.any():
        chances = np.exp(rows[known] - inclusive(rows[known], -1)[:, None])
        surplus = np.where(chances > 0, 0.0, -np.inf)
        partners = np.where(chances > 0, chances, there.reshape(rows.shape)[known])
        nothing, everyone = np.zeros((1, 1)), np.ones((1, 1))
        logs, _, status = method.solve(
            *method.head(),
            *(surplus, nothing, np.empty((0, 1, 1))),
            values[..., 0].reshape(-1, 1)[known].astype(float),
            *(nothing, everyone, partners, structure, np.empty((1, 0))),
        )
        if status.any():
            raise ConvergenceError(
                f"No utilities were found that give the {side}'s choices under {tastes}. Merge "
                "types that have almost no singles, or use less extreme taste parameters."
            )
        utilities[known] = logs[:, 2 * options + 1 : 3 * options + 1]
        expected[known] = logs[:, 4 * options + 1]
    return np.moveaxis(utilities.reshape(own.shape), -1, axis), expected.reshape(own.shape[:-1])


def _accept(
    utility: Options,
    parameter: float,
    structure: np.ndarray,
    log_chance: Options,
    sensitivity: Options,
    diagonal: Options,
    left: np.ndarray,
    right: np.ndarray,
) -> float:
    """The `choose` of a type that always takes its one option."""
    log_chance[0] = log_chance[1] = sensitivity[0] = sensitivity[1] = diagonal[0] = 0.0
    return 0.0
