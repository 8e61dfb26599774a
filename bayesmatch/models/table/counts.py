"""Tables of many cells: multinomial draws and deviances, several times faster than NumPy's.

Given their total, independent Poisson counts are multinomial. So Poisson counts that fall a little
short of the sample's size, plus the missing households drawn one by one, are exactly multinomial.
"""

import math

import numba
import numpy as np

from bayesmatch.native.elementary import exp, log1p
from bayesmatch.native.kernel import Kernel, floats, given

MANY_CELLS = 5_000
"""Fewer do not repay the compilation of these kernels."""
_LARGE_MEAN = 32.0  # from which NumPy's rejection method is the faster
_SHORTFALL = 2.0  # standard deviations; one row in forty is then too large, and is drawn again
_BLOCK, _MAX_COUNT = 1024, 200


def multinomial(rng: np.random.Generator, sizes: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Counts with the shape of `chances`, (..., markets, cells), and these sizes by market."""
    if chances.shape[-2] * chances.shape[-1] < MANY_CELLS:
        return rng.multinomial(sizes, chances)
    rows = chances.reshape(-1, chances.shape[-1])
    totals = np.broadcast_to(sizes, chances.shape[:-1]).ravel()
    return _topped_up(rng, totals, rows).reshape(chances.shape)


def _topped_up(rng: np.random.Generator, sizes: np.ndarray, chances: np.ndarray) -> np.ndarray:
    means = np.maximum(sizes - _SHORTFALL * np.sqrt(sizes), 0.0)[:, None] * chances
    counts = _poisson(rng, means)
    while (over := counts.sum(axis=1) > sizes).any():
        counts[over] = _poisson(rng, means[over])
    missing = sizes - counts.sum(axis=1).astype(np.int64)
    points = np.repeat(np.arange(len(sizes)), missing) + rng.random(missing.sum())
    _add_households(np.ascontiguousarray(chances), missing.astype(float), np.sort(points), counts)
    return counts


def _poisson(rng: np.random.Generator, means: np.ndarray) -> np.ndarray:
    flat = means.ravel()
    counts, large = _small_counts(flat, rng.random(flat.size)), np.flatnonzero(flat >= _LARGE_MEAN)
    counts[large] = rng.poisson(flat[large])
    return counts.reshape(means.shape)


def _invert(means: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Poisson quantiles, or 0 for a large mean.

    `rest` is what is left of a uniform, over the chance of the count so far. The cells of a block
    that still rise step together, which leaves the processor no branch to guess.
    """
    counts, rest, cells = np.empty(means.size), np.empty(_BLOCK), np.empty(_BLOCK, np.uint32)
    inverse = np.empty(_BLOCK)
    for start in range(0, means.size, _BLOCK):
        block = slice(start, start + _BLOCK)
        mean, uniform, count = means[block], uniforms[block], counts[block]
        for i in range(mean.size):
            rest[i] = uniform[i] * exp(mean[i]) if mean[i] < _LARGE_MEAN else 0.0
            inverse[i], cells[i] = 1.0 / mean[i], i
        rising = np.uint64(mean.size)
        for step in range(_MAX_COUNT):
            before, rising = rising, np.uint64(0)
            for k in range(before):
                cell, left = cells[k], rest[k] - 1.0
                count[cell] = step
                cells[rising], rest[rising] = cell, left * (step + 1.0) * inverse[cell]
                rising += np.uint64(left >= 0.0)
    return counts


def _add(chances: np.ndarray, missing: np.ndarray, points: np.ndarray, counts: np.ndarray) -> None:
    """Add each row's missing households, at ascending points: its number plus a uniform."""
    first = 0
    for row in range(len(chances)):
        own, last = chances[row], chances.shape[1] - 1
        while last > 0 and own[last] == 0.0:
            last -= 1
        cell, edge = 0, own[0]
        for k in range(first, first + int(missing[row])):
            while edge <= points[k] - row and cell < last:
                cell += 1
                edge += own[cell]
            counts[row, cell] += 1.0
        first += int(missing[row])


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


_small_counts = Kernel(_invert, floats(1)(given(1), given(1)))
_add_households = Kernel(_add, numba.void(given(2), given(1), given(1), floats(2)))
deviance_by_row = Kernel(_deviance, floats(1)(*[given(2)] * 4))
