"""Eight doubles or sixteen singles as one value, for loops that keep their sums in registers.

The compiler vectorises simple loops by itself, but not a tile of a matrix product. These
operations are plain LLVM, which maps them to whatever vector instructions the processor has.
Nothing checks bounds: arrays are contiguous, and callers pad them to a multiple of the `width`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numba
import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.types import Type
from numba.extending import intrinsic, models, register_model

BYTES = 64


class _Format(NamedTuple):
    """What `exp2` needs to know of a precision."""

    fraction_bits: int
    lowest: float
    highest: float
    power: list[float]  # the coefficients of a polynomial for 2^x, between -1/2 and 1/2


def _power(degree: int) -> list[float]:
    series = np.polynomial.Chebyshev.interpolate(np.exp2, degree, (-0.5, 0.5))
    return series.convert(kind=np.polynomial.Polynomial).coef.tolist()


_FORMATS = {64: _Format(52, -600.0, 800.0, _power(8)), 32: _Format(23, -125.0, 100.0, _power(5))}


class Lanes(Type):
    """Numba's type for `BYTES` of floats, each of this many bits."""

    def __init__(self, bits: int) -> None:
        self.bits = bits
        super().__init__(f"lanes{bits}")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: Lanes) -> None:
        element = ir.DoubleType() if kind.bits == 64 else ir.FloatType()
        super().__init__(manager, kind, _filled_with(element))


def _bits(element: ir.Type) -> int:
    return 64 if element == ir.DoubleType() else 32


def _filled_with(element: ir.Type) -> ir.VectorType:
    return ir.VectorType(element, 8 * BYTES // _bits(element))


def _of_array(array: numba.types.Array, *_: Type) -> Type:
    return Lanes(array.dtype.bitwidth)


def _as_last(*kinds: Type) -> Type:
    return kinds[-1]


def _operation(result: Callable[..., Type]) -> Callable[[Callable[..., Value]], Callable]:
    """Decorator that turns a writer of LLVM into a function for compiled code.

    `result` gives its type from those of its arguments. Callers leave out the builder. An array
    reaches the writer as the address of its first entry.
    """

    def decorate(write: Callable[..., Value]) -> Callable:
        @functools.wraps(write)
        def define(typing_context: object, *kinds: Type) -> tuple:
            def generate(
                context: BaseContext, builder: IRBuilder, _: object, values: Sequence[Value]
            ) -> Value:
                operands = list(values)
                for k, kind in enumerate(kinds):
                    if isinstance(kind, numba.types.Array):
                        operands[k] = context.make_array(kind)(context, builder, values[k]).data
                return write(builder, *operands)

            return result(*kinds)(*kinds), generate

        return intrinsic(define)

    return decorate


def _constant(value: float, kind: ir.VectorType) -> Value:
    return ir.Constant(kind, [value] * kind.count)


def _address(builder: IRBuilder, array: Value, position: Value, count: int) -> Value:
    stored = ir.VectorType(array.type.pointee, count)
    return builder.bitcast(builder.gep(array, [position]), stored.as_pointer())


def _spread(builder: IRBuilder, value: Value, kind: ir.VectorType) -> Value:
    first = builder.insert_element(_constant(0.0, kind), value, ir.IntType(32)(0))
    zeros = ir.Constant(ir.VectorType(ir.IntType(32), kind.count), None)
    return builder.shuffle_vector(first, first, zeros)


def _multiply_add(builder: IRBuilder, left: Value, right: Value, base: Value) -> Value:
    """left * right + base."""
    kind = base.type
    name = f"llvm.fmuladd.v{kind.count}f{_bits(kind.element)}"
    function = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(kind, [kind] * 3), name
    )
    return builder.call(function, [left, right, base])


multiply_add = _operation(_as_last)(_multiply_add)


@_operation(_of_array)
def zeros_for(builder: IRBuilder, array: Value) -> Value:
    """Lanes of zeros, in the array's precision."""
    return _constant(0.0, _filled_with(array.type.pointee))


@_operation(lambda _: numba.intp)
def width(builder: IRBuilder, lanes: Value) -> Value:
    """The number of lanes, which the compiler sees as a constant."""
    return ir.IntType(numba.intp.bitwidth)(lanes.type.count)


@_operation(_as_last)
def spread(builder: IRBuilder, value: Value, like: Value) -> Value:
    """One double in every lane, in the precision of `like`."""
    element = like.type.element
    rounded = value if value.type == element else builder.fptrunc(value, element)
    return _spread(builder, rounded, like.type)


@_operation(_as_last)
def load(builder: IRBuilder, array: Value, position: Value, like: Value) -> Value:
    """The floats from a flat position onwards, widened if `like` is more precise."""
    lanes = builder.load(_address(builder, array, position, like.type.count), align=4)
    return lanes if lanes.type == like.type else builder.fpext(lanes, like.type)


@_operation(lambda *_: numba.void)
def save(builder: IRBuilder, array: Value, position: Value, lanes: Value) -> None:
    """The inverse of `load`."""
    address = _address(builder, array, position, lanes.type.count)
    kind = address.type.pointee
    builder.store(lanes if kind == lanes.type else builder.fptrunc(lanes, kind), address, align=4)


@_operation(_of_array)
def repeat(builder: IRBuilder, array: Value, position: Value) -> Value:
    """The float at a flat position, in every lane."""
    value = builder.load(builder.gep(array, [position]))
    return _spread(builder, value, _filled_with(value.type))


@_operation(_as_last)
def add(builder: IRBuilder, left: Value, right: Value) -> Value:
    """left + right."""
    return builder.fadd(left, right)


@_operation(lambda _: numba.float64)
def total(builder: IRBuilder, lanes: Value) -> Value:
    """The sum over the lanes, taken in double precision."""
    wide = ir.VectorType(ir.DoubleType(), lanes.type.count)
    lanes = lanes if lanes.type == wide else builder.fpext(lanes, wide)
    while half := lanes.type.count // 2:
        places = ir.VectorType(ir.IntType(32), half)
        low, high = (ir.Constant(places, list(range(k, k + half))) for k in (0, half))
        lanes = builder.fadd(*(builder.shuffle_vector(lanes, lanes, at) for at in (low, high)))
    return builder.extract_element(lanes, ir.IntType(32)(0))


def _split(builder: IRBuilder, x: Value, form: _Format) -> tuple[Value, Value]:
    """The nearest whole number, shifted to where a float keeps its exponent, and the rest."""
    for comparison, end in ((">", form.lowest), ("<", form.highest)):
        bound = _constant(end, x.type)
        x = builder.select(builder.fcmp_ordered(comparison, x, bound), x, bound)
    # Adding this rounds to a whole number, which lands in the lowest bits.
    rounder = _constant(1.5 * 2.0**form.fraction_bits, x.type)
    # A flag of their own stops Numba from letting these sums be reordered, and so cancelled.
    exact = ("contract",)
    rounded = builder.fadd(x, rounder, flags=exact)
    rest = builder.fsub(x, builder.fsub(rounded, rounder, flags=exact), flags=exact)
    integers = ir.VectorType(ir.IntType(_bits(x.type.element)), x.type.count)
    bits = builder.bitcast(rounded, integers)
    return builder.shl(bits, _constant(form.fraction_bits, integers)), rest


@_operation(_as_last)
def exp2(builder: IRBuilder, tile: Value) -> Value:
    """2^x for a tuple of four lanes, with x held between the `_Format`'s ends.

    Doubles are good to a relative 2e-12, and singles to 3e-7. It is quicker than `elementary.exp`:
    its polynomial is shorter, the tile stays in registers, and the four polynomials advance
    together, so that no step waits for the one before it.
    """
    kind = tile.type.element
    form = _FORMATS[_bits(kind.element)]
    parts = [_split(builder, x, form) for x in cgutils.unpack_tuple(builder, tile)]
    powers = [_constant(form.power[-1], kind)] * len(parts)
    for coefficient in form.power[-2::-1]:
        powers = [
            _multiply_add(builder, power, rest, _constant(coefficient, kind))
            for power, (_, rest) in zip(powers, parts, strict=True)
        ]
    results = [
        builder.bitcast(builder.add(builder.bitcast(power, exponent.type), exponent), kind)
        for power, (exponent, _) in zip(powers, parts, strict=True)
    ]
    return cgutils.pack_array(builder, results)
