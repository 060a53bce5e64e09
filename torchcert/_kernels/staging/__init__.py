"""A small language for kernels: Python runs a kernel's source once, and that emits its machine code.

Classes, records and closures therefore cost nothing in a kernel, and it compiles in a few seconds, which
Numba's type inference would not. The code goes to llvmlite, the compiler that Numba brings.

| in Python | in a kernel |
| --- | --- |
| `for`, `if` and local names | resolved while compiling |
| `loop`, `repeat_while`, `when` | the kernel's own control flow |
| `Variable`, `State` | what changes in there; a `Value` made inside a branch or loop is of no use after it |

A `Value` is one number, or one in each lane. A condition that differs by lane masks the stores under it.

A kernel's source is `body(run, *records, *choices)`. Its `records` are named tuples, which hold tensors,
integers and floats outside, and `Buffer`s and `Value`s inside. Its `choices` are fixed while compiling.
`cpu/` launches it on threads with vector lanes, and `gpu/` on blocks whose threads are the lanes.
"""

from .control import Cases, State, Variable, anywhere, loop, repeat_while, when
from .elementary import exp, exp_in_range, expm1, log, rough_exp2
from .memory import Buffer, Pointer, either
from .target import Run
from .trace import in_prologue
from .values import (
    BOOL,
    F32,
    F64,
    I32,
    I64,
    Kind,
    Operand,
    Value,
    clamp,
    constant,
    fma,
    fold,
    lane_count,
    lane_numbers,
    larger,
    select,
    smaller,
    sqrt,
)

__all__ = [
    "BOOL",
    "F32",
    "F64",
    "I32",
    "I64",
    "Buffer",
    "Cases",
    "Kind",
    "Operand",
    "Pointer",
    "Run",
    "State",
    "Value",
    "Variable",
    "anywhere",
    "clamp",
    "constant",
    "either",
    "exp",
    "exp_in_range",
    "expm1",
    "fma",
    "fold",
    "in_prologue",
    "lane_count",
    "lane_numbers",
    "larger",
    "log",
    "loop",
    "repeat_while",
    "rough_exp2",
    "select",
    "smaller",
    "sqrt",
    "when",
]
