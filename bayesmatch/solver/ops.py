"""The PyTensor Ops over the kernels. Each is a pure function, so chains can share it."""

import importlib.util
from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor import TensorVariable

from bayesmatch.compat import DifferentiableOp
from bayesmatch.economics.family import Numeric
from bayesmatch.native.fingerprint import fingerprint
from bayesmatch.native.kernel import Kernel, caller
from bayesmatch.solver.batch import Batch
from bayesmatch.solver.gradients import zeros_like
from bayesmatch.solver.likelihood import call_log_likelihood, log_likelihood
from bayesmatch.solver.logit.cells import call_distance
from bayesmatch.solver.methods import Method, distance_kernel
from bayesmatch.solver.numeric import distances
from bayesmatch.solver.problem import Shape

Tensors = Sequence[TensorVariable]
NumbaFunction = Callable[..., tuple[np.ndarray, ...]]

_FIELDS = len(Batch._fields)
UNSUPPORTED = (
    "The equilibrium is compiled with Numba and has no JAX version, so the numpyro and blackjax "
    "samplers are not supported. Use nuts_sampler='nutpie' or nuts_sampler='pymc'."
)


class KernelOp(DifferentiableOp):
    """An Op whose work is one call of compiled code."""

    def run(self, *inputs: np.ndarray) -> Sequence[np.ndarray]:
        """The outputs, from Python."""
        raise NotImplementedError

    def for_numba(self) -> NumbaFunction:
        """The same as a function that Numba can compile."""
        raise NotImplementedError

    def addresses(self) -> list[int]:
        """The address of its kernel, and the kernel's leading integer arguments."""
        raise NotImplementedError

    def kernels(self) -> list[Kernel]:
        """Kernels that `addresses` will need, so that they can be compiled together."""
        return []

    def output_shapes(self, *shapes: Shape) -> Sequence[Shape]:
        """The outputs' shapes, from the inputs'."""
        raise NotImplementedError

    def make_node(self, *inputs: Numeric) -> Apply:
        tensors = [pt.as_tensor(value).astype("float64") for value in inputs]
        shapes = self.output_shapes(*(tensor.type.shape for tensor in tensors))
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: list[list]) -> None:
        results = self.run(*map(np.ascontiguousarray, inputs))
        for cell, result in zip(storage, results, strict=True):
            cell[0] = result

    def do_constant_folding(self, fgraph: FunctionGraph, node: Apply) -> bool:
        return False

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        reason = "The equilibrium has first derivatives only."
        return [grad_not_implemented(self, i, x, reason) for i, x in enumerate(inputs)]


@register_funcify_and_cache_key(KernelOp)
def _for_numba(op: KernelOp, node: Apply | None = None, **_: object) -> tuple[Callable, str]:
    function = op.for_numba()
    return numba_njit(function), f"bayesmatch_{fingerprint(function)}"


if importlib.util.find_spec("jax") is not None:
    from pytensor.link.jax.dispatch import jax_funcify

    @jax_funcify.register(KernelOp)
    def _for_jax(op: KernelOp, **_: object) -> None:
        raise NotImplementedError(UNSUPPORTED)


def connected(cotangent: TensorVariable) -> bool:
    """Whether the scalar being differentiated depends on this output."""
    return not isinstance(cotangent.type, DisconnectedType)


class _MarketsOp(KernelOp):
    __props__ = ("method",)
    role: str
    """The name of its kernel in the method."""

    def __init__(self, method: Method) -> None:
        self.method = method

    def __str__(self) -> str:
        return type(self).__name__

    @property
    def _kernel(self) -> Kernel:
        return getattr(self.method, self.role)

    def run(self, *inputs: np.ndarray) -> Sequence[np.ndarray]:
        return self._kernel(*self.method.families(), *inputs)

    def for_numba(self) -> NumbaFunction:
        address, frontier, men, women = (kernel.locator() for kernel in self.kernels())
        call, flags = caller(self._kernel.signature), self.method.flags

        def markets(*inputs: np.ndarray) -> tuple[np.ndarray, ...]:
            return call(address(), (frontier(), flags, men(), women(), *inputs))

        return markets

    def kernels(self) -> list[Kernel]:
        return [self._kernel, *self.method.family_kernels]

    def addresses(self) -> list[int]:
        return [self._kernel.address, *self.method.families()]


class SolveMarkets(_MarketsOp):
    """`Method.solve`: the log households, the households, and each market's status."""

    role = "solve"

    def output_shapes(self, *shapes: Shape) -> Sequence[Shape]:
        *batch, _structure, _start = shapes
        *_, (_, X), (_, Y) = batch
        rows = [shape[-2] for shape in batch]
        markets = None if None in rows else max(filter(None, rows), default=0)
        households = None if X is None or Y is None else self.method.width(X, Y)
        return [(markets, households), (markets, households), (markets,)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        *batch, _structure, _start = node.inputs
        return [[True, True, False]] * len(batch) + [[False, False, False]] * 2

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        *batch, structure, _start = inputs
        (logs, households, _), (in_logs, in_households, _) = outputs, cotangents
        gradient = in_logs if connected(in_logs) else pt.zeros_like(logs)
        if connected(in_households):
            through_exp = in_households * households
            gradient = gradient + through_exp if connected(in_logs) else through_exp
        gradients = PullBackMarkets(self.method)(*batch, structure, logs, gradient)
        return [*gradients, DisconnectedType()(), DisconnectedType()()]


class PullBackMarkets(_MarketsOp):
    """`Method.pull_back`: the gradient in each input of `SolveMarkets`."""

    role = "pull_back"

    def output_shapes(self, *shapes: Shape) -> Sequence[Shape]:
        *batch, _structure, _logs, _gradient = shapes
        return batch


class MarketsLikelihood(KernelOp):
    """The equilibrium inside its likelihood: the value of `solver.likelihood`, and its gradients.

    The inputs are those of `SolveMarkets`, the `Counts` and [[slack]]. With `fixed_scales`, there
    is no gradient in the tastes' parameters.
    """

    __props__ = ("method", "fixed_scales")

    def __init__(self, method: Method, fixed_scales: bool) -> None:
        self.method, self.fixed_scales = method, fixed_scales

    def __str__(self) -> str:
        return type(self).__name__

    def output_shapes(self, *shapes: Shape) -> Sequence[Shape]:
        return [(), *shapes[:_FIELDS]]

    def kernels(self) -> list[Kernel]:
        method = self.method
        return [log_likelihood, method.solve, method.pull_back, *method.family_kernels]

    def addresses(self) -> list[int]:
        own, solve, pull_back, *_ = (kernel.address for kernel in self.kernels())
        return [own, solve, pull_back, *self.method.families(), self.fixed_scales]

    def run(self, *inputs: np.ndarray) -> Sequence[np.ndarray]:
        batch, others = inputs[:_FIELDS], inputs[_FIELDS:]
        gradients = tuple(np.empty(matrix.shape) for matrix in batch)
        value = log_likelihood(np.array(self.addresses()[1:], np.intp), batch, others, gradients)
        return np.asarray(value), *gradients

    def for_numba(self) -> NumbaFunction:
        address, solve, pull_back, frontier, men, women = (k.locator() for k in self.kernels())
        flags, fixed = self.method.flags, int(self.fixed_scales)

        def likelihood(*inputs: np.ndarray) -> tuple[np.ndarray, ...]:
            surplus, gap, parameters, his, hers, n, m = inputs[:_FIELDS]
            structure, start, seen, powers, rates, slack = inputs[_FIELDS:]
            flat = np.ascontiguousarray
            by_cell = flat(surplus), flat(gap), flat(parameters)
            batch = (*by_cell, flat(his), flat(hers), flat(n), flat(m))
            counts = flat(seen), flat(powers), flat(rates)
            others = (flat(structure), flat(start), *counts, flat(slack))
            addresses = np.array([solve(), pull_back(), frontier(), flags, men(), women(), fixed])
            gradients = zeros_like(Batch(*batch))[:]
            value = call_log_likelihood(address(), (addresses, batch, others, gradients))
            return (np.array(value), *gradients)

        return likelihood

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[k < _FIELDS] * len(node.outputs) for k in range(len(node.inputs))]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        reason = "Only the value is differentiable, and only in what is estimated."
        found = [grad_not_implemented(self, k, inputs[k], reason) for k in range(_FIELDS)]
        (in_value, *in_gradients), (_, *gradients) = cotangents, outputs
        if not any(map(connected, in_gradients)):
            for k, field in enumerate(Batch._fields):
                if not (self.fixed_scales and field.endswith("tastes")):
                    found[k] = in_value * gradients[k]
        return found + [DisconnectedType()() for _ in inputs[_FIELDS:]]


class Distance(KernelOp):
    """A frontier's distance over flat arrays, with its slope and sensitivity."""

    __props__ = ("distance",)

    def __init__(self, distance: Callable[..., None]) -> None:
        self.distance = distance

    def output_shapes(self, *shapes: Shape) -> Sequence[Shape]:
        t, _, parameters = shapes
        return [t, t, parameters]

    def addresses(self) -> list[int]:
        return [distance_kernel(self.distance).address]

    def run(self, *inputs: np.ndarray) -> Sequence[np.ndarray]:
        return distances(distance_kernel(self.distance), *inputs)

    def for_numba(self) -> NumbaFunction:
        address = distance_kernel(self.distance).locator()

        def distance(
            t: np.ndarray, r: np.ndarray, parameters: np.ndarray
        ) -> tuple[np.ndarray, ...]:
            outputs = np.empty(t.shape), np.empty(t.shape), np.empty(parameters.shape)
            call_distance(address(), (t, r, parameters, *outputs))
            return outputs

        return distance

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        (_, slope, sensitivity), (gradient, _, _) = outputs, cotangents
        return [gradient * slope, gradient * (1 - slope), gradient * sensitivity]
