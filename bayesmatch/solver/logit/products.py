"""Products of a table with a vector, four rows at a time so that each load serves four sums.

A call of the BLAS would cost as much as a small table's product, and its threads would change the
order of the sums.
"""

import numpy as np

from bayesmatch.native.elementary import compiled


@compiled
def sum_along_rows(table: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    """out = table @ vector"""
    rows, columns = table.shape
    for x in range(0, rows - 3, 4):
        first = second = third = fourth = 0.0
        for y in range(columns):
            first += table[x, y] * vector[y]
            second += table[x + 1, y] * vector[y]
            third += table[x + 2, y] * vector[y]
            fourth += table[x + 3, y] * vector[y]
        out[x], out[x + 1], out[x + 2], out[x + 3] = first, second, third, fourth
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
        first, second, third, fourth = vector[x], vector[x + 1], vector[x + 2], vector[x + 3]
        for y in range(columns):
            upper = first * table[x, y] + second * table[x + 1, y]
            out[y] += upper + (third * table[x + 2, y] + fourth * table[x + 3, y])
    for x in range(rows - rows % 4, rows):
        first = vector[x]
        for y in range(columns):
            out[y] += first * table[x, y]
