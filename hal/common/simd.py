"""Eight-lane vectors for kernels, as portable LLVM vector instructions.

Numba's own vectoriser works along loops and cannot hold a short vector in a register across an
irregular one. Positions here are unchecked, counted in elements from a contiguous array's start.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model
from numpy.typing import NDArray

LANES = 8


class _Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"hal_vector({dtype})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


def aligned_zeros(*shape: int, dtype: Any = np.float64) -> NDArray[Any]:
    """Allocate 8-byte zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    raw = np.zeros(size + LANES, dtype)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + size].reshape(shape)


def _address(context: Any, builder: Any, array_type: Any, array: Any, position: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    vector = context.get_value_type(_Vector(array_type.dtype))
    return builder.bitcast(builder.gep(data, [position]), vector.as_pointer())


def _call(builder: Any, name: str, *arguments: Any) -> Any:
    signature = ir.FunctionType(arguments[0].type, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


@intrinsic
def load(_: Any, array: Any, position: Any) -> Any:
    """Read eight neighbouring elements."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments), align=8)

    return _Vector(array.dtype)(array, types.int64), emit


@intrinsic
def store(_: Any, array: Any, position: Any, vector: Any) -> Any:
    """Write eight neighbouring elements."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, array, *arguments[:2]), align=8)

    return types.void(array, types.int64, vector), emit


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """Repeat one number in every lane."""

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        empty = ir.Constant(ir.VectorType(arguments[0].type, LANES), None)
        first = builder.insert_element(empty, arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), LANES)(None))

    return _Vector(value)(value), emit


def _binary(operation: Any) -> Any:
    def define(_: Any, left: Any, right: Any) -> Any:
        return left(left, right), lambda _, builder, __, arguments: operation(builder, *arguments)

    return intrinsic(define)


add = _binary(lambda builder, a, b: builder.fadd(a, b))
subtract = _binary(lambda builder, a, b: builder.fsub(a, b))
multiply = _binary(lambda builder, a, b: builder.fmul(a, b))
maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@intrinsic
def multiply_add(_: Any, left: Any, right: Any, total: Any) -> Any:
    """Return ``left * right + total``."""

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return _call(builder, f"llvm.fmuladd.v{LANES}f64", *arguments)

    return total(left, right, total), emit


@intrinsic
def add_if(_: Any, condition: Any, total: Any, vector: Any) -> Any:
    """Return ``total + vector`` if the condition holds and ``vector`` if not, without a branch."""

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        bits = ir.IntType(LANES)
        mask = builder.bitcast(
            builder.sext(arguments[0], bits), ir.VectorType(ir.IntType(1), LANES)
        )
        return builder.select(mask, builder.fadd(arguments[1], arguments[2]), arguments[2])

    return vector(types.boolean, total, vector), emit


@intrinsic
def count_common(_: Any, left: Any, right: Any, total: Any) -> Any:
    """Add to ``total`` the number of bits set in both ``left`` and ``right``."""

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        common = builder.and_(arguments[0], arguments[1])
        return builder.add(arguments[2], _call(builder, f"llvm.ctpop.v{LANES}i64", common))

    return total(left, right, total), emit


@intrinsic
def to_float(_: Any, vector: Any) -> Any:
    """Convert integer lanes to floating point."""

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return builder.sitofp(arguments[0], ir.VectorType(ir.DoubleType(), LANES))

    return _Vector(types.float64)(vector), emit
