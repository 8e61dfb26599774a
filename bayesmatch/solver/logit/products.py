"""Products of a table with a vector, four rows at a time so that each load serves four sums.

A call of the BLAS would cost as much as a small table's product, and its threads would change the
order of the sums.
"""

import numpy as np

from bayesmatch.native.elementary import compiled, dot, inlined

Four = tuple[float, float, float, float]


@compiled
def sum_along_rows(table: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    """out = table @ vector"""
    rows, columns = table.shape
    for x in range(0, rows - 3, 4):
        out[x], out[x + 1], out[x + 2], out[x + 3] = _along_four(table, x, vector)
    for x in range(rows - rows % 4, rows):
        first = 0.0
        for y in range(columns):
            first += table[x, y] * vector[y]
        out[x] = first


@compiled
def sum_down_columns(table: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    """out = vector @ table"""
    rows, columns = table.shape
    for y in range(columns):
        out[y] = 0.0
    for x in range(0, rows - 3, 4):
        _add_four(table, x, (vector[x], vector[x + 1], vector[x + 2], vector[x + 3]), out)
    for x in range(rows - rows % 4, rows):
        first = vector[x]
        for y in range(columns):
            out[y] += first * table[x, y]


@compiled
def there_and_back(
    table: np.ndarray, vector: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """out = (weights * (table @ vector)) @ table, reading each row from memory only once."""
    rows, columns = table.shape
    for y in range(columns):
        out[y] = 0.0
    for x in range(0, rows - 3, 4):
        sums = _along_four(table, x, vector)
        a, b, c, d = weights[x], weights[x + 1], weights[x + 2], weights[x + 3]
        _add_four(table, x, (a * sums[0], b * sums[1], c * sums[2], d * sums[3]), out)
    for x in range(rows - rows % 4, rows):
        factor = weights[x] * dot(table[x], vector)
        for y in range(columns):
            out[y] += factor * table[x, y]


@inlined
def _along_four(table: np.ndarray, x: int, vector: np.ndarray) -> Four:
    first = second = third = fourth = 0.0
    for y in range(table.shape[1]):
        first += table[x, y] * vector[y]
        second += table[x + 1, y] * vector[y]
        third += table[x + 2, y] * vector[y]
        fourth += table[x + 3, y] * vector[y]
    return first, second, third, fourth


@inlined
def _add_four(table: np.ndarray, x: int, factors: Four, out: np.ndarray) -> None:
    first, second, third, fourth = factors
    for y in range(table.shape[1]):
        upper = first * table[x, y] + second * table[x + 1, y]
        out[y] += upper + (third * table[x + 2, y] + fourth * table[x + 3, y])
