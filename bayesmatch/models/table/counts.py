"""Tables of many cells: multinomial draws and deviances, several times faster than NumPy's.

Given their total, independent Poisson counts are multinomial. So Poisson counts that fall a little
short of the sample's size, plus the missing households drawn one by one, are exactly multinomial.
"""

import math

import numba
import numpy as np

from bayesmatch.native.elementary import compiled, exp, log1p
from bayesmatch.native.kernel import Kernel, floats, given

MANY_CELLS = 5_000
"""Fewer do not repay the compilation of these kernels."""
_LARGE_MEAN = 32.0  # from which NumPy's rejection method is the faster
_SHORTFALL = 2.0  # standard deviations; one row in forty is then too large, and is drawn again
_BLOCK, _MAX_COUNT = 1024, 200


def multinomial(
    rng: np.random.Generator, sizes: np.ndarray, rates: np.ndarray, households: np.ndarray
) -> np.ndarray:
    """Samples of these sizes, with chances in proportion to rates × households, over the rates.

    `households` has the shape (..., markets, kinds), and `rates` the last two of those axes.
    """
    rows = np.ascontiguousarray(households, float).reshape(-1, households.shape[-1])
    totals = np.broadcast_to(sizes, households.shape[:-1]).astype(float, order="C").ravel()
    tables = _multinomial(rng, totals, np.ascontiguousarray(rates, float), rows)
    return tables.reshape(households.shape)


def _draw(
    rng: np.random.Generator, sizes: np.ndarray, rates: np.ndarray, households: np.ndarray
) -> np.ndarray:
    tables, means = np.empty(households.shape), np.empty(households.shape[1])
    for row in range(len(tables)):
        rate, own, counts, size = rates[row % len(rates)], households[row], tables[row], sizes[row]
        total = 0.0
        for i in range(means.size):
            means[i] = rate[i] * own[i]
            total += means[i]
        scale, drawn = max(size - _SHORTFALL * math.sqrt(size), 0.0) / total, np.inf
        while drawn > size:
            drawn = _poisson(rng, means, scale, counts)
        _add_households(rng, int(size - drawn), means, total, counts)
        for i in range(means.size):
            counts[i] /= rate[i]
    return tables


@compiled
def _poisson(rng: np.random.Generator, means: np.ndarray, scale: float, out: np.ndarray) -> float:
    """Fill in counts with the means times `scale`, and return their sum.

    Small ones are quantiles of a uniform. `rest` is what is left of it, over the chance of the
    count so far. The cells of a block that still rise step together, with no branch to guess.
    """
    rest, inverse, cells = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK, np.uint32)
    total = 0.0
    for start in range(0, means.size, _BLOCK):
        mean, count = means[start : start + _BLOCK], out[start : start + _BLOCK]
        for i in range(mean.size):
            rest[i] = rng.random()
        for i in range(mean.size):
            own = scale * mean[i]
            rest[i] *= exp(own) if own < _LARGE_MEAN else 0.0
            inverse[i], cells[i] = 1.0 / own, i
        rising = np.uint64(mean.size)
        for step in range(_MAX_COUNT):
            before, rising = rising, np.uint64(0)
            for k in range(before):
                cell, left = cells[k], rest[k] - 1.0
                count[cell] = step
                cells[rising], rest[rising] = cell, left * (step + 1.0) * inverse[cell]
                rising += np.uint64(left >= 0.0)
        for i in range(mean.size):
            if scale * mean[i] >= _LARGE_MEAN:
                count[i] = rng.poisson(scale * mean[i])
        for i in range(mean.size):
            total += count[i]
    return total


@compiled
def _add_households(
    rng: np.random.Generator, missing: int, weights: np.ndarray, total: float, counts: np.ndarray
) -> None:
    """Add households one by one. Sums of exponentials, over the last, are uniforms in order."""
    points, reach = np.empty(missing + 1), 0.0
    for k in range(missing + 1):
        reach -= math.log(1.0 - rng.random())
        points[k] = reach
    last = weights.size - 1
    while last > 0 and weights[last] == 0.0:
        last -= 1
    cell, edge = 0, weights[0]
    for k in range(missing):
        point = points[k] * (total / reach)
        while edge <= point and cell < last:
            cell += 1
            edge += weights[cell]
        counts[cell] += 1.0


def _deviance(
    tables: np.ndarray, rates: np.ndarray, logs: np.ndarray, households: np.ndarray
) -> np.ndarray:
    """Each row's total of `Sample.deviance`. Rows of `tables` and of `rates` repeat as needed.

    With c the sampled counts and n their sum, it is 2 Σ c log(table / μ) + 2 n log(Σ rate μ / n).
    """
    found = np.empty(len(logs))
    for row in range(len(logs)):
        table, rate = tables[row % len(tables)], rates[row % len(rates)]
        fitted, mean = logs[row], households[row]
        total = size = expected = 0.0
        for i in range(table.size):
            # The table's entry is 2^power times a number from 3/4 to 3/2.
            bits = np.float64(table[i]).view(np.int64)
            power = ((bits + (1 << 51)) >> 52) - 1023
            near_one = np.int64(bits - (power << 52)).view(np.float64)
            ratio = np.int32(power) * math.log(2.0) + log1p(near_one - 1.0) - fitted[i]
            total += table[i] * rate[i] * ratio if table[i] > 0.0 else 0.0
            size += table[i] * rate[i]
            expected += mean[i] * rate[i]
        found[row] = 2.0 * (total + size * math.log(expected / size)) if size > 0.0 else 0.0
    return found


_GENERATOR = numba.typeof(np.random.default_rng(0))
_multinomial = Kernel(_draw, floats(2)(_GENERATOR, given(1), given(2), given(2)))
deviance_by_row = Kernel(_deviance, floats(1)(*[given(2)] * 4))
