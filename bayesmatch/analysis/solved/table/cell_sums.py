"""Sums over a large table's couples, each in one compiled pass where NumPy would take several."""

import numpy as np

from bayesmatch.native.kernel import Kernel, floats, given


def surplus_and_utilities(
    logs: np.ndarray,
    households: np.ndarray,
    surplus: np.ndarray,
    scales: tuple[np.ndarray, ...],
    groups: np.ndarray,
) -> np.ndarray:
    """Σ μ Φ, Σ μ U and Σ μ V under logit tastes, shape (3, draws, markets, men's groups, women).

    `scales` are each side's, by draw, market and type. `groups` numbers the group of each man.
    """
    (*batch, X), Y = scales[0].shape, scales[1].shape[-1]
    cells = np.broadcast_to(surplus, (*(1, 1, *surplus.shape[:-2])[-2:], X, Y))
    tables = (np.ascontiguousarray(array, float) for array in (logs, households, cells))
    sums = _weighted(*tables, *map(_as_rows, scales), groups.astype(float))
    return sums.reshape(3, *batch, -1, Y)


def couples_per_gain(households: np.ndarray, men: np.ndarray, women: np.ndarray) -> np.ndarray:
    """Σ μ / (u + v) for each man and then each woman, given their gains u and v."""
    return _per_gain(*map(_as_rows, (households, men, women))).reshape(*men.shape[:-1], -1)


def _as_rows(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array, float).reshape(-1, array.shape[-1])


def _sum_weighted(
    logs: np.ndarray,
    households: np.ndarray,
    surplus: np.ndarray,
    his: np.ndarray,
    hers: np.ndarray,
    groups: np.ndarray,
) -> np.ndarray:
    (draws, markets, _), (_, _, X, Y) = logs.shape, surplus.shape
    count = 0
    for group in groups:
        count = max(count, int(group) + 1)
    sums = np.zeros((3, draws * markets, count, Y))
    for row in range(draws * markets):
        draw, market = row // markets, row % markets
        table = surplus[draw % surplus.shape[0], market % surplus.shape[1]]
        own_logs, own = logs[draw, market], households[draw, market]
        b, her_scale = own_logs[X * Y + X :], hers[row]
        for x in range(X):
            couples, log_couples, cells = own[x * Y :], own_logs[x * Y :], table[x]
            a, scale, k = own_logs[X * Y + x], his[row, x], int(groups[x])
            joint, men, women = sums[0, row, k], sums[1, row, k], sums[2, row, k]
            for y in range(Y):
                mass, log_mass, value, sigma = couples[y], log_couples[y], cells[y], her_scale[y]
                her_odds = log_mass - b[y]
                joint[y] += mass * value if mass > 0.0 else 0.0
                men[y] += mass * scale * (log_mass - a) if mass > 0.0 else 0.0
                women[y] += mass * sigma * her_odds if mass > 0.0 else 0.0
    return sums


def _sum_per_gain(households: np.ndarray, men: np.ndarray, women: np.ndarray) -> np.ndarray:
    (rows, X), Y = men.shape, women.shape[1]
    sums = np.zeros((rows, X + Y))
    for row in range(rows):
        hers, by_woman = women[row], sums[row, X:]
        for x in range(X):
            couples, his, total = households[row, x * Y :], men[row, x], 0.0
            for y in range(Y):
                share = couples[y] / (his + hers[y])
                total += share
                by_woman[y] += share
            sums[row, x] = total
    return sums


_weighted = Kernel(
    _sum_weighted, floats(4)(given(3), given(3), given(4), given(2), given(2), given(1))
)
_per_gain = Kernel(_sum_per_gain, floats(2)(given(2), given(2), given(2)))
