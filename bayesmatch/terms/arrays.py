"""Array operations that mean the same in NumPy and in PyTensor.

A model is written once against an object called `xp`. With `Arrays` it is evaluated for many draws
at a time, along leading axes. With `tensors.Tensors` it becomes the graph of one draw.
"""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import TypeAlias

import numpy as np
from pytensor.tensor import TensorVariable
from scipy import special

from bayesmatch.solver.numeric import measure
from bayesmatch.terms.priors import Prior

Array: TypeAlias = np.ndarray | TensorVariable
"""A NumPy array or a PyTensor tensor, whichever `xp` works on."""

Draws = dict[str, np.ndarray]
"""Posterior variables by name, each with one leading axis of draws."""


class Arrays:
    """Operations on arrays whose leading axes index draws."""

    symbolic = False
    math: ModuleType = np
    sigmoid = staticmethod(special.expit)
    distance = staticmethod(measure)

    def data(self, array: np.ndarray) -> Array:
        """An array that is not estimated."""
        return array

    def reshape(self, value: Array, axes: int, shape: tuple[int, ...]) -> Array:
        """Give the last `axes` axes a new shape."""
        return value.reshape((*value.shape[: value.ndim - axes], *shape))

    def apply(self, matrix: np.ndarray, value: Array) -> Array:
        """Multiply the last axis by a fixed matrix."""
        return value @ self.data(matrix).T

    def concatenate(self, parts: Sequence[Array]) -> Array:
        """Join along the last axis."""
        return parts[0] if len(parts) == 1 else self.math.concatenate(parts, axis=-1)

    def log_density(self, prior: Prior, value: Array) -> Array:
        """A prior's log density at each value."""
        return prior.scipy.logpdf(value)

    def invert_link(self, link: str, value: Array) -> Array:
        """From the scale on which a formula is linear to the parameter's own."""
        if link == "identity":
            return value
        return self.math.exp(value) if link == "log" else self.sigmoid(value)


ARRAYS = Arrays()


def shape_of(value: Array) -> tuple[int, ...]:
    """The shape of an array, or the static shape of a tensor."""
    return value.type.shape if hasattr(value, "type") else value.shape


def total(parts: Sequence[Array]) -> Array:
    """The sum of one or more arrays, without the zero that `sum` would add to a graph."""
    return sum(parts[1:], parts[0])


def sum_to(cells: Array, shape: tuple[int, ...]) -> Array:
    """Totals along those of the last three axes that have length one in `shape`."""
    found = shape_of(cells)
    axes = tuple(axis for axis in (-3, -2, -1) if shape[axis] == 1 and found[axis] != 1)
    return cells.sum(axis=axes, keepdims=True) if axes else cells


def smallest_first(parts: Sequence[Array]) -> Array:
    """The sum of values over cells, in the order that passes over the fewest."""
    return total(sorted(parts, key=lambda part: math.prod(shape_of(part)[-3:])))


def broadcast(xp: Arrays, cells: Array, shape: tuple[int, ...]) -> Array:
    """Values whose last three axes have this shape, even one along which they do not vary."""
    return cells if shape_of(cells)[-3:] == shape else cells + xp.data(np.zeros(shape))
