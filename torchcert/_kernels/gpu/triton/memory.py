"""Records in a kernel's memory.

The steps of a search hand each other everything through memory, so the same steps can follow each other
inside one program, or be launched one by one. A record's fields are pointers, or the values read from them.
"""

import triton
import triton.language as tl


@triton.jit
def fields(first: tl.tensor, stride: tl.tensor, COUNT: tl.constexpr) -> tuple:
    pointers = (first,)
    for k in tl.static_range(1, COUNT):
        pointers += (first + k * stride,)  # type: ignore[assignment]
    return pointers


@triton.jit
def read(pointers: tl.tuple) -> tuple:
    """Every thread reads all of a record of scalars before any may write to it."""
    values = (tl.load(pointers[0]),)
    for k in tl.static_range(1, len(pointers)):
        values += (tl.load(pointers[k]),)  # type: ignore[assignment]
    tl.debug_barrier()
    return values


@triton.jit
def read_after_all(pointer: tl.tensor) -> tl.tensor:
    """A scalar, once every thread has done its writing."""
    tl.debug_barrier()
    return tl.load(pointer)


@triton.jit
def write(pointer: tl.tensor, value: tl.tensor) -> None:
    """A scalar, in the memory's dtype."""
    tl.store(pointer, tl.cast(value, pointer.dtype.element_ty))


@triton.jit
def instance_index() -> tl.tensor:
    return tl.program_id(0).to(tl.int64)
