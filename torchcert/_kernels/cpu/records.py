"""Named fields for kernels: in the tables that they are handed, in their scratch memory, and on the stack."""

from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .simd import primitive


def _tuple_of(element: Any, kind: Any) -> Any:
    return types.NamedUniTuple(element, len(kind.instance_class._fields), kind.instance_class)


@intrinsic
def read_record(_: Any, pointer: Any, index: Any, kind: Any) -> tuple:
    """Entry `index` in an array of named tuples of class `kind`, whose fields all have the pointer's type."""
    record = _tuple_of(pointer.dtype, kind)

    def emit(context: Any, builder: Any, base: Any, position: Any, _: Any) -> Any:
        records = builder.bitcast(base, context.get_value_type(record).as_pointer())
        return builder.load(builder.gep(records, [position]))

    return primitive(record, (pointer, types.intp, kind), emit)


@intrinsic
def write_record(_: Any, pointer: Any, index: Any, record: Any) -> tuple:
    """The inverse of `read_record`. Each field is cast to the pointer's type."""

    def emit(context: Any, builder: Any, base: Any, position: Any, fields: Any) -> Any:
        first = builder.gep(base, [builder.mul(position, position.type(len(record)))])
        for k, (value, kind) in enumerate(zip(cgutils.unpack_tuple(builder, fields), record)):
            builder.store(
                context.cast(builder, value, kind, pointer.dtype), builder.gep(first, [position.type(k)])
            )
        return context.get_dummy_value()

    return primitive(types.none, (pointer, types.intp, record), emit)


@intrinsic
def carve(_: Any, pointer: Any, length: Any, kind: Any) -> tuple:
    """A named tuple of class `kind`, whose fields point to consecutive vectors of `length` entries."""
    record = _tuple_of(pointer, kind)

    def emit(context: Any, builder: Any, base: Any, stride: Any, _: Any) -> Any:
        starts = [builder.gep(base, [builder.mul(stride, stride.type(k))]) for k in range(len(record))]
        return context.make_tuple(builder, record, starts)

    return primitive(record, (pointer, types.intp, kind), emit)


def on_stack(kind: type) -> Any:
    """A function that makes a mutable record with the annotated fields of `kind`, all 0.

    The record lasts as long as the call of the function that made it.
    """
    record = numba.from_dtype(np.dtype(list(kind.__annotations__.items()), align=True))

    def emit(context: Any, builder: Any) -> Any:
        memory = cgutils.alloca_once(builder, context.get_data_type(record), zfill=True)
        memory.align = 8
        return memory

    return intrinsic(lambda _: primitive(record, (), emit))
