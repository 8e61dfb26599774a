import numpy as np


def finite_differences(function, point, step=1e-4):
    """The gradient of a scalar function by five-point central differences."""
    point = np.array(point, dtype=float)
    gradient = np.empty(point.shape)
    for index in np.ndindex(point.shape):
        move = np.zeros(point.shape)
        move[index] = step
        near = function(point + move) - function(point - move)
        far = function(point + 2 * move) - function(point - 2 * move)
        gradient[index] = (8 * near - far) / (12 * step)
    return gradient
