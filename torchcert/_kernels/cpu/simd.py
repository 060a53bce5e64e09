"""Explicit 16-lane vectors and raw pointers for Numba.

LLVM's own vectoriser leaves loops of 16 to 128 elements mostly scalar, and array views cost a reference
count each. LLVM splits these vectors into whatever the processor has.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 16
Pointer = Any
Lanes = Any
Address = Any
"""A tensor outside a kernel, and the address of its data inside."""

# Python never calls these, and wrappers for it would double the time that they take to compile.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
inline = njit(forceinline=True, **_OPTIONS)
routine = njit(**_OPTIONS)


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), LANES))


def primitive(result: Any, arguments: tuple, emit: Callable[..., Any]) -> tuple:
    """An intrinsic's signature and code; `emit` gets the context, the builder and the arguments."""
    return result(*arguments), lambda context, builder, _, values: emit(context, builder, *values)


def _widen(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    """`value` as `vector`: a scalar fills every lane."""
    target = context.get_value_type(vector)
    if kind == vector:
        return value
    if isinstance(kind, Vector):
        return (builder.fpext if vector.dtype == types.float64 else builder.fptrunc)(value, target)
    first = builder.insert_element(
        target(None), context.cast(builder, value, kind, vector.dtype), ir.IntType(32)(0)
    )
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _call(builder: Any, name: str, result: Any, *values: Any, **flags: Any) -> Any:
    suffix = f"v{LANES}{values[-1].type.element.intrinsic_name}"
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.{suffix}"), values, **flags
    )


def _lanewise(kinds: tuple, emit: Callable[..., Any]) -> tuple:
    """An operation in the type of its first vector argument."""
    vector = next(kind for kind in kinds if isinstance(kind, Vector))
    return primitive(
        vector, kinds, lambda c, b, *xs: emit(b, *(_widen(c, b, x, k, vector) for x, k in zip(xs, kinds)))
    )


def _binary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, x, y: _lanewise((x, y), emit))


def _overload(symbol: Any, instruction: str) -> None:
    apply = _binary(lambda builder, x, y: getattr(builder, instruction)(x, y))

    @overload(symbol, jit_options={"forceinline": True})
    def resolve(x: Any, y: Any) -> Any:
        if isinstance(x, Vector) or isinstance(y, Vector):

            def operation(x: Any, y: Any) -> Any:
                return apply(x, y)

            return operation
        return None


for _symbol, _name in (
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
):
    _overload(_symbol, _name)

larger = _binary(lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))
smaller = _binary(lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))
exceeds = _binary(lambda b, x, y: b.uitofp(b.fcmp_ordered(">", x, y), x.type))
fma = intrinsic(lambda _, x, y, z: _lanewise((x, y, z), lambda b, *xs: _call(b, "fmuladd", xs[0].type, *xs)))
magnitude = intrinsic(lambda _, x: _lanewise((x,), lambda b, v: _call(b, "fabs", v.type, v)))
root = intrinsic(lambda _, x: _lanewise((x,), lambda b, v: _call(b, "sqrt", v.type, v)))
_nearest = intrinsic(lambda _, x: _lanewise((x,), lambda b, v: _call(b, "rint", v.type, v)))


@intrinsic
def like(_: Any, value: Any, model: Any) -> tuple:
    """A scalar or vector as a vector of the element type of `model`, a vector or a pointer."""
    vector = Vector(model.dtype)
    return primitive(vector, (value, model), lambda c, b, x, _: _widen(c, b, x, value, vector))


@intrinsic
def load(_: Any, pointer: Any, offset: Any) -> tuple:
    vector = Vector(pointer.dtype)

    def emit(context: Any, builder: Any, base: Any, index: Any) -> Any:
        return builder.load(
            builder.bitcast(builder.gep(base, [index]), context.get_value_type(vector).as_pointer()), align=4
        )

    return primitive(vector, (pointer, types.intp), emit)


@intrinsic
def store(_: Any, pointer: Any, offset: Any, value: Any) -> tuple:
    def emit(context: Any, builder: Any, base: Any, index: Any, lanes: Any) -> Any:
        lanes = _widen(context, builder, lanes, value, Vector(pointer.dtype))
        builder.store(lanes, builder.bitcast(builder.gep(base, [index]), lanes.type.as_pointer()), align=4)
        return context.get_dummy_value()

    return primitive(types.none, (pointer, types.intp, value), emit)


@intrinsic
def total(_: Any, vector: Any) -> tuple:
    def emit(_: Any, builder: Any, lanes: Any) -> Any:
        element = lanes.type.element
        return _call(builder, "vector.reduce.fadd", element, element(-0.0), lanes, fastmath=("reassoc",))

    return primitive(vector.dtype, (vector,), emit)


@intrinsic
def highest(_: Any, vector: Any) -> tuple:
    return primitive(
        vector.dtype,
        (vector,),
        lambda _, b, v: _call(b, "vector.reduce.fmax", v.type.element, v, fastmath=("nnan",)),
    )


@intrinsic
def _power_of_two(_: Any, vector: Any) -> tuple:
    bits, fraction, bias = (32, 23, 127) if vector.dtype == types.float32 else (64, 52, 1023)

    def emit(_: Any, builder: Any, exponent: Any) -> Any:
        integers = ir.VectorType(ir.IntType(bits), LANES)
        # Adding 2^fraction leaves the biased exponent in the lowest bits.
        shifted = builder.fadd(exponent, exponent.type([float(2**fraction + bias)] * LANES))
        return builder.bitcast(
            builder.shl(builder.bitcast(shifted, integers), integers([fraction] * LANES)), exponent.type
        )

    return primitive(vector, (vector,), emit)


@intrinsic
def _taylor(_: Any, vector: Any) -> tuple:
    def emit(_: Any, builder: Any, x: Any) -> Any:
        degree = 7 if vector.dtype == types.float32 else 13
        value, *rest = (x.type([1 / math.factorial(k)] * LANES) for k in range(degree, -1, -1))
        for coefficient in rest:
            value = _call(builder, "fmuladd", x.type, value, x, coefficient)
        return value

    return primitive(vector, (vector,), emit)


@inline
def exp(x: Lanes) -> Lanes:
    """For arguments whose exponential is a normal number."""
    steps = _nearest(x * 1.4426950408889634)
    rest = fma(steps, 2.1219444005469057e-4, fma(steps, -0.693359375, x))
    return _taylor(rest) * _power_of_two(steps)


@intrinsic
def pointer_at(_: Any, address: Any, dtype: Any) -> tuple:
    kind = types.CPointer(dtype.instance_type)
    return primitive(kind, (address, dtype), lambda c, b, x, _: b.inttoptr(x, c.get_value_type(kind)))


@intrinsic
def pointer_like(_: Any, pointer: Any, dtype: Any) -> tuple:
    """The same memory, read as `dtype`."""
    kind = types.CPointer(dtype.instance_type)
    return primitive(kind, (pointer, dtype), lambda c, b, x, _: b.bitcast(x, c.get_value_type(kind)))


@intrinsic
def advance(_: Any, pointer: Any, count: Any) -> tuple:
    return primitive(pointer, (pointer, types.intp), lambda _, b, base, index: b.gep(base, [index]))


@inline
def row_at(address: Address, row: int, length: int) -> Pointer:
    """Of a float64 matrix."""
    return advance(pointer_at(address, types.float64), row * length)


@inline
def padded(count: int) -> int:
    return (count + LANES - 1) // LANES * LANES


@inline
def fill(target: Pointer, value: float, width: int) -> None:
    for j in range(0, width, LANES):
        store(target, j, value)


@inline
def copy(target: Pointer, source: Pointer, width: int) -> None:
    for j in range(0, width, LANES):
        store(target, j, load(source, j))


@routine
def copy_exactly(target: Pointer, source: Pointer, count: int) -> None:
    for j in range(count):
        target[j] = source[j]


@inline
def copy_padded(target: Pointer, source: Pointer, count: int, filler: float) -> None:
    store(target, padded(count) - LANES, filler)
    copy_exactly(target, source, count)


@inline
def peak(values: Pointer, width: int) -> float:
    top = load(values, 0)
    for j in range(LANES, width, LANES):
        top = larger(top, load(values, j))
    return highest(top)
