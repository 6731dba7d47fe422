"""Eight-lane vectors for kernels, as portable LLVM vector instructions.

Numba's own vectoriser works along loops and cannot hold a short vector in a register across an
irregular one. Positions here are unchecked, counted in elements from a contiguous array's start.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Signature
from numba.extending import intrinsic, models, register_model
from numpy.typing import DTypeLike

#: Eight doubles fill a 64-byte cache line, and an AVX-512 register. Narrower processors split them.
LANES = 8
#: What an intrinsic returns: its types, and a function that writes its instructions.
_Definition = tuple[Signature, Callable[..., ir.Value | None]]


class _Vector(types.Type):
    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(name=f"hal_vector({dtype})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, vector: _Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


def aligned_zeros(*shape: int, dtype: DTypeLike = np.float64) -> np.ndarray:
    """Allocate 8-byte zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    raw = np.zeros(size + LANES, dtype)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + size].reshape(shape)


def _address(
    context: BaseContext,
    builder: ir.IRBuilder,
    array_type: types.Array,
    array: ir.Value,
    position: ir.Value,
) -> ir.Value:
    data = context.make_array(array_type)(context, builder, array).data
    vector = context.get_value_type(_Vector(array_type.dtype))
    return builder.bitcast(builder.gep(data, [position]), vector.as_pointer())


def _call(builder: ir.IRBuilder, name: str, *arguments: ir.Value) -> ir.Value:
    signature = ir.FunctionType(arguments[0].type, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


@intrinsic
def load(_: object, array: types.Array, position: types.Integer) -> _Definition:
    """Read eight neighbouring elements."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, _: object, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.load(_address(context, builder, array, *arguments), align=8)

    return _Vector(array.dtype)(array, types.int64), emit


@intrinsic
def store(_: object, array: types.Array, position: types.Integer, vector: _Vector) -> _Definition:
    """Write eight neighbouring elements."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, _: object, arguments: Sequence[ir.Value]
    ) -> None:
        builder.store(arguments[2], _address(context, builder, array, *arguments[:2]), align=8)

    return types.void(array, types.int64, vector), emit


@intrinsic
def splat(_: object, value: types.Number) -> _Definition:
    """Repeat one number in every lane."""

    def emit(
        _: object, builder: ir.IRBuilder, __: object, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        empty = ir.Constant(ir.VectorType(arguments[0].type, LANES), None)
        first = builder.insert_element(empty, arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), LANES)(None))

    return _Vector(value)(value), emit


def _binary(
    operation: Callable[[ir.IRBuilder, ir.Value, ir.Value], ir.Value],
) -> Callable[..., _Vector]:
    def define(_: object, left: _Vector, right: _Vector) -> _Definition:
        return left(left, right), lambda _, builder, __, arguments: operation(builder, *arguments)

    return intrinsic(define)


add = _binary(lambda builder, a, b: builder.fadd(a, b))
subtract = _binary(lambda builder, a, b: builder.fsub(a, b))
multiply = _binary(lambda builder, a, b: builder.fmul(a, b))
maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@intrinsic
def multiply_add(_: object, left: _Vector, right: _Vector, total: _Vector) -> _Definition:
    """Return ``left * right + total``."""

    def emit(
        _: object, builder: ir.IRBuilder, __: object, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        return _call(builder, f"llvm.fmuladd.v{LANES}f64", *arguments)

    return total(left, right, total), emit


@intrinsic
def add_if(_: object, condition: types.Boolean, total: _Vector, vector: _Vector) -> _Definition:
    """Return ``total + vector`` if the condition holds and ``vector`` if not, without a branch."""

    def emit(
        _: object, builder: ir.IRBuilder, __: object, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        bits = ir.IntType(LANES)
        mask = builder.bitcast(
            builder.sext(arguments[0], bits), ir.VectorType(ir.IntType(1), LANES)
        )
        return builder.select(mask, builder.fadd(arguments[1], arguments[2]), arguments[2])

    return vector(types.boolean, total, vector), emit


@intrinsic
def add_where(_: object, bits: types.Integer, total: _Vector, vector: _Vector) -> _Definition:
    """Add ``vector`` to ``total`` in the lanes whose bits are set in a byte."""

    def emit(
        _: object, builder: ir.IRBuilder, __: object, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        mask = builder.bitcast(arguments[0], ir.VectorType(ir.IntType(1), LANES))
        return builder.select(mask, builder.fadd(arguments[1], arguments[2]), arguments[1])

    return total(types.uint8, total, vector), emit


@intrinsic
def count_common(_: object, left: _Vector, right: _Vector, total: _Vector) -> _Definition:
    """Add to ``total`` the number of bits set in both ``left`` and ``right``."""

    def emit(
        _: object, builder: ir.IRBuilder, __: object, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        common = builder.and_(arguments[0], arguments[1])
        return builder.add(arguments[2], _call(builder, f"llvm.ctpop.v{LANES}i64", common))

    return total(left, right, total), emit


@intrinsic
def to_float(_: object, vector: _Vector) -> _Definition:
    """Convert integer lanes to floating point."""

    def emit(
        _: object, builder: ir.IRBuilder, __: object, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.sitofp(arguments[0], ir.VectorType(ir.DoubleType(), LANES))

    return _Vector(types.float64)(vector), emit


@intrinsic
def sum_lanes(_: object, vector: _Vector) -> _Definition:
    """Add up the lanes, in pairs."""

    def emit(
        _: object, builder: ir.IRBuilder, __: object, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        total = arguments[0]
        while (half := total.type.count // 2) > 0:
            kind = ir.VectorType(ir.IntType(32), half)
            halves = (kind(list(range(start, start + half))) for start in (0, half))
            total = builder.fadd(*[builder.shuffle_vector(total, total, one) for one in halves])
        return builder.extract_element(total, ir.IntType(32)(0))

    return types.float64(vector), emit
