"""Turn a PyTensor graph of fixed shapes into a tape.

Whatever does not depend on the point is evaluated here, once, by PyTensor. An Op that only
rearranges entries is run on their locations. The rest become instructions, or are refused.
"""

import copy
import math
from collections.abc import Mapping, Sequence

import numpy as np
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise

from bayesmatch.fitting.tape import elementwise
from bayesmatch.fitting.tape.kernel_steps import STEPS
from bayesmatch.fitting.tape.loop import Code, keep, run
from bayesmatch.fitting.tape.program import Program
from bayesmatch.fitting.tape.writer import Live, Value, Writer
from bayesmatch.native.kernel import compile_together

# Ops go by their classes' names, which `name_of` gives.
REARRANGING = {"DimShuffle", "Reshape", "SpecifyShape", "Alloc", "Split", "Join"}
REARRANGING |= {"Subtensor", "AdvancedSubtensor", "ExtractDiag"}
WRITING = {"IncSubtensor", "AdvancedIncSubtensor"}
REDUCING = {"Sum", "All", "Any"}
_TYPES = {"float64", "float32", "bool", "int8", "int16", "int32", "int64"}


class Unsupported(Exception):
    """The graph has an operation that the loop lacks. The message names it."""


def lower(
    point: Variable, value: Variable, gradient: Variable, data: Mapping[Variable, np.ndarray]
) -> Program:
    """The tape of a scalar and of a vector as long as `point`. `data` has the other inputs."""
    writer = Writer(point.type.shape[0])
    lowering = _Lowering(writer, {**data, point: writer.point})
    nodes = list(toposort([value, gradient]))
    ops = [node.op for node in nodes if type(node.op) in STEPS]
    compile_together([run, keep, *(k for op in ops for k in (STEPS[type(op)], *op.kernels()))])
    with np.errstate(all="ignore"):
        for node in nodes:
            lowering.add(node)
    return writer.finish(lowering.array(value), lowering.array(gradient))


def name_of(op: Op) -> str:
    """The class's name, of the scalar Op for an Elemwise. Anyone else's Op has its module too."""
    kind = type(op)
    if not kind.__module__.startswith("pytensor."):
        return f"{kind.__module__}.{kind.__name__}"
    if kind.__name__ == "Elemwise":
        return name_of(op.scalar_op)
    return name_of(op.core_op) if kind.__name__ == "Blockwise" else kind.__name__


class _Lowering:
    """The value of each variable met so far, and the writer that the live ones belong to."""

    def __init__(self, writer: Writer, known: dict[Variable, Value]) -> None:
        self._writer, self._known = writer, known
        self._rules = elementwise.rules(writer)
        self._largest: dict[Variable, float] = {}  # a bound on the size of each live integer

    def _value(self, variable: Variable) -> Value:
        """A constant is as PyTensor holds it, which for an index may be a slice or None."""
        return variable.data if isinstance(variable, Constant) else self._known[variable]

    def _is_live(self, variable: Variable) -> bool:
        return isinstance(self._known.get(variable), Live)

    def array(self, variable: Variable) -> Value:
        """The value of a numeric variable."""
        value = self._value(variable)
        return value if isinstance(value, Live) else np.asarray(value)

    def add(self, node: Apply) -> None:
        """Give a node's outputs their values."""
        if not any(map(self._is_live, node.inputs)):
            results = _perform(node, [self._value(variable) for variable in node.inputs])
            self._known.update(zip(node.outputs, results, strict=True))
            return
        for output, result in zip(node.outputs, self._write(node), strict=True):
            if output.dtype not in _TYPES:
                raise Unsupported(f"{node.op} in {output.dtype}")
            if not isinstance(result, Live):
                result = np.array(result, output.dtype)
            elif output.dtype.startswith("int"):
                self._largest[output] = self._bound(node, output.dtype)
            self._known[output] = result

    def _write(self, node: Apply) -> Sequence[Value]:
        op, name, writer = node.op, name_of(node.op), self._writer
        batched = type(op).__name__ == "Blockwise"
        if batched and name != "Dot":
            raise Unsupported(str(op))
        if name in REARRANGING:
            return self._rearrange(node)
        if name in WRITING:
            return [self._write_into(node)]
        inputs = [self.array(variable) for variable in node.inputs]
        if name in ("Shape", "Shape_i"):
            return _perform(node, [writer.locations(inputs[0])])
        if name in ("ScalarFromTensor", "TensorFromScalar") or isinstance(op, ViewOp):
            return inputs
        if isinstance(op, CheckAndRaise):
            for condition in inputs[1:]:
                writer.require(condition)
            return inputs[:1]
        if name == "MakeVector":
            return [Live(np.stack([writer.locations(value) for value in inputs]))]
        if name in REDUCING:
            return [self._reduce(node, inputs[0])]
        dtype = node.outputs[0].dtype
        if name == "Dot" and dtype == "float64" and all(x.ndim == 2 for x in node.inputs):
            return [writer.product(*inputs)]
        if name in self._rules:
            if not elementwise.is_exact(name, [x.dtype for x in node.inputs], dtype):
                raise Unsupported(f"{name} in {dtype}")
            return [elementwise.narrow(writer, name, self._rules[name](*inputs), dtype)]
        if type(op) in STEPS:
            shapes = op.output_shapes(*(value.shape for value in inputs))
            return writer.call(STEPS[type(op)].address, op.addresses(), inputs, shapes)
        raise Unsupported(str(op))

    def _on_locations(self, node: Apply, moved: Mapping[int, Value], op: Op) -> list[Live]:
        """Run an Op on the locations of some inputs, by position. The rest must be constant."""
        variables, values = list(node.inputs), [self._value(x) for x in node.inputs]
        for position, value in moved.items():
            variables[position] = variables[position].type.clone(dtype="float64")()
            values[position] = np.array(self._writer.locations(value), float)
        if any(isinstance(value, Live) for value in values):
            raise Unsupported(f"{node.op} with an index or a shape that depends on a parameter")
        outputs = [output.type.clone(dtype="float64")() for output in node.outputs]
        found = _perform(Apply(op, variables, outputs), values)
        return [Live(np.asarray(locations, np.intp)) for locations in found]

    def _rearrange(self, node: Apply) -> list[Live]:
        positions = [0]
        if name_of(node.op) == "Join":  # which in PyTensor 2 has its axis as a first input
            positions = [k for k, variable in enumerate(node.inputs) if variable.ndim]
        return self._on_locations(node, {k: self.array(node.inputs[k]) for k in positions}, node.op)

    def _write_into(self, node: Apply) -> Value:
        """Set or increment part of an array."""
        target, part = map(self.array, node.inputs[:2])
        if node.outputs[0].dtype != "float64":
            raise Unsupported(f"{node.op} in {node.outputs[0].dtype}")
        if node.op.set_instead_of_inc:
            return self._on_locations(node, {0: target, 1: part}, node.op)[0]
        setter = copy.copy(node.op)
        setter.set_instead_of_inc = True
        (placed,) = self._on_locations(node, {0: np.full(target.shape, -0.0), 1: part}, setter)
        indices = [self._value(variable) for variable in node.inputs[2:]]
        (visits,) = _perform(node, [np.zeros(target.shape), np.ones(part.shape), *indices])
        if np.any(visits > 1):
            raise Unsupported(f"{node.op} with a repeated index")
        return self._writer.elementwise(Code.ADD, target, placed)

    def _reduce(self, node: Apply, value: Value) -> Value:
        op, name, writer, zero = node.op, name_of(node.op), self._writer, np.zeros(())
        axes = range(len(value.shape)) if op.axis is None else op.axis
        if name == "Sum":
            dtype = node.outputs[0].dtype
            widest = "float64" if node.inputs[0].dtype.startswith("float") else "int64"
            if op.acc_dtype != widest or dtype not in (widest, "float32"):
                raise Unsupported(f"Sum in {op.acc_dtype} to {dtype}")
            return elementwise.narrow(writer, name, writer.sum(value, axes), dtype)
        if name == "All":
            return self._rules["EQ"](writer.sum(self._rules["EQ"](value, zero), axes), zero)
        return self._rules["GT"](writer.sum(self._rules["NEQ"](value, zero), axes), zero)

    def _bound(self, node: Apply, dtype: str) -> float:
        """How large an integer result can be. One that might wrap round or be rounded is refused.

        Every live integer comes from conditions, since a cast from a float is refused.
        """
        name, sizes = name_of(node.op), []
        for variable in node.inputs:
            if self._is_live(variable):
                sizes.append(self._largest.get(variable, 1.0))
            elif np.can_cast(getattr(variable, "dtype", object), dtype):
                sizes.append(np.abs(np.asarray(self._value(variable), float)).max(initial=0))
        largest = max(sizes)
        if name in ("Add", "Sub"):
            largest = sum(sizes)
        elif name == "Mul":
            largest = math.prod(sizes)
        elif name == "Sqr":
            largest *= largest
        elif name == "Sum":
            largest *= math.prod(self.array(node.inputs[0]).shape)
        if largest > min(np.iinfo(dtype).max, 2**52):
            raise Unsupported(f"{name} in {dtype}, which could overflow")
        return largest


def _perform(node: Apply, inputs: Sequence[Value]) -> list[np.ndarray]:
    """A node's outputs, by its Python implementation."""
    storage: list[list] = [[None] for _ in node.outputs]
    # Without this, NumPy would take a function of a small integer in half precision.
    node.op.prepare_node(node, None, None, "py")
    node.op.perform(node, list(inputs), storage)
    return [result for (result,) in storage]
