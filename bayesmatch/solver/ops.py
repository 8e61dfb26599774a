"""The PyTensor Ops over the kernels. Each is a pure function, so chains can share it."""

import importlib.util
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from bayesmatch.compat import DifferentiableOp
from bayesmatch.solver import steps
from bayesmatch.solver.adjoint import pull_back_markets
from bayesmatch.solver.batch import solve_markets
from bayesmatch.solver.cells import call_distance, distance_kernel
from bayesmatch.solver.native import Kernel, caller
from bayesmatch.solver.numeric import distances

UNSUPPORTED = (
    "The equilibrium is compiled with Numba and has no JAX version, so the numpyro and blackjax "
    "samplers are not supported. Use nuts_sampler='nutpie' or nuts_sampler='pymc'."
)


class KernelOp(DifferentiableOp):
    """An Op whose work is one call of compiled code."""

    def run(self, *inputs: np.ndarray) -> Sequence[np.ndarray]:
        """The outputs, from Python."""
        raise NotImplementedError

    def for_numba(self) -> tuple[Callable[..., Any], str]:
        """The same as a function that Numba can compile, and its cache key."""
        raise NotImplementedError

    def for_tape(self) -> list[int]:
        """The address of its step in `steps`, and the integers that the step reads first."""
        raise NotImplementedError

    def output_shapes(self, *shapes: tuple) -> Sequence[tuple]:
        """From the inputs' shapes, where a length may be None."""
        raise NotImplementedError

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor(value).astype("float64") for value in inputs]
        shapes = self.output_shapes(*(tensor.type.shape for tensor in tensors))
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: Any) -> None:
        results = self.run(*map(np.ascontiguousarray, inputs))
        for cell, result in zip(storage, results, strict=True):
            cell[0] = result

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        reason = "The equilibrium has first derivatives only."
        return [grad_not_implemented(self, i, x, reason) for i, x in enumerate(inputs)]


@register_funcify_and_cache_key(KernelOp)
def _for_numba(op: KernelOp, node: Apply | None = None, **_: Any) -> tuple[Any, str]:
    function, key = op.for_numba()
    return numba_njit(function), key


if importlib.util.find_spec("jax") is not None:
    from pytensor.link.jax.dispatch import jax_funcify

    @jax_funcify.register(KernelOp)
    def _for_jax(op: KernelOp, **_: Any) -> None:
        raise NotImplementedError(UNSUPPORTED)


def connected(cotangent: Any) -> bool:
    """Whether the scalar being differentiated depends on this output."""
    return not isinstance(cotangent.type, DisconnectedType)


class _MarketsOp(KernelOp):
    __props__ = ("distance", "traits")
    kernel: Kernel
    step: Kernel

    def __init__(self, distance: Callable[..., None], traits: int) -> None:
        self.distance, self.traits = distance, traits

    def __str__(self) -> str:
        return f"{type(self).__name__}{{{self.distance.__qualname__}}}"

    def run(self, *inputs: np.ndarray) -> Sequence[np.ndarray]:
        return self.kernel(distance_kernel(self.distance).address, self.traits, *inputs)

    def for_numba(self) -> tuple[Callable[..., Any], str]:
        frontier, traits = distance_kernel(self.distance), self.traits
        kernel_address, frontier_address = self.kernel.locator(), frontier.locator()
        call = caller(self.kernel.signature)

        def markets(*inputs: np.ndarray) -> Any:
            return call(kernel_address(), (frontier_address(), traits, *inputs))

        return markets, f"{self.kernel.symbol}_{frontier.symbol[-24:]}_{traits}"

    def for_tape(self) -> list[int]:
        frontier = distance_kernel(self.distance)
        return [self.step.address, self.kernel.address, frontier.address, self.traits]


class SolveMarkets(_MarketsOp):
    """`batch.solve_markets`: the log households, the households, and each market's status."""

    kernel, step = solve_markets, steps.solve

    def output_shapes(self, *shapes: tuple) -> Sequence[tuple]:
        rows, X, Y = [shape[-2] for shape in shapes[:7]], shapes[5][1], shapes[6][1]
        markets = None if None in rows else max(rows)
        households = None if None in (X, Y) else X * Y + X + Y
        return [(markets, households), (markets, households), (markets,)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, True, False]] * 7 + [[False] * 3]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        logs, households, _ = outputs
        parts = [cotangents[0]] * connected(cotangents[0])
        if connected(cotangents[1]):
            parts.append(cotangents[1] * households)
        gradient = sum(parts[1:], parts[0]) if parts else pt.zeros_like(logs)
        adjoint = PullBackMarkets(self.distance, self.traits)
        return [*adjoint(*inputs[:7], logs, gradient), DisconnectedType()()]


class PullBackMarkets(_MarketsOp):
    """`adjoint.pull_back_markets`: the gradient in each input of `SolveMarkets`."""

    kernel, step = pull_back_markets, steps.pull_back

    def output_shapes(self, *shapes: tuple) -> Sequence[tuple]:
        return shapes[:7]


class Distance(KernelOp):
    """A frontier's distance over flat arrays, with its slope and sensitivity."""

    __props__ = ("distance",)

    def __init__(self, distance: Callable[..., None]) -> None:
        self.distance = distance

    def output_shapes(self, *shapes: tuple) -> Sequence[tuple]:
        return [shapes[0], shapes[0], shapes[2]]

    def for_tape(self) -> list[int]:
        return [steps.distance.address, distance_kernel(self.distance).address]

    def run(self, *inputs: np.ndarray) -> Sequence[np.ndarray]:
        return distances(self.distance, *inputs)

    def for_numba(self) -> tuple[Callable[..., Any], str]:
        kernel = distance_kernel(self.distance)
        address = kernel.locator()

        def distance(t: np.ndarray, r: np.ndarray, parameters: np.ndarray) -> Any:
            outputs = np.empty(t.shape), np.empty(t.shape), np.empty(parameters.shape)
            call_distance(address(), (t, r, parameters, *outputs))
            return outputs

        return distance, kernel.symbol

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        _, slope, sensitivity = outputs
        gradient = cotangents[0]
        return [gradient * slope, gradient * (1 - slope), gradient * sensitivity]
