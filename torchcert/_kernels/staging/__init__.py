"""A small language for CPU kernels: Python runs a kernel's source once, and that emits its machine code.

Classes, records and closures therefore cost nothing in a kernel, and it compiles in a few seconds, which
Numba's type inference would not. The code goes to llvmlite, the compiler that Numba brings.

| in Python | in a kernel |
| --- | --- |
| `for`, `if` and local names | resolved while compiling |
| `loop`, `repeat_while`, `when` | the kernel's own control flow |
| `Variable`, `State` | what changes in there; a `Value` made inside a branch or loop is of no use after it |

A `Value` is one number or `LANES` of them. A condition that differs between lanes masks the stores under it.
"""

from .control import Cases, State, Variable, anywhere, loop, repeat_while, when
from .elementary import exp, exp_in_range, expm1, log, rough_exp2
from .launch import Run, Workers, launch
from .memory import Buffer, Pointer
from .trace import in_prologue
from .values import (
    BOOL,
    F32,
    F64,
    I32,
    I64,
    LANES,
    Kind,
    Operand,
    Value,
    clamp,
    constant,
    fma,
    fold,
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
    "LANES",
    "Buffer",
    "Cases",
    "Kind",
    "Operand",
    "Pointer",
    "Run",
    "State",
    "Value",
    "Variable",
    "Workers",
    "anywhere",
    "clamp",
    "constant",
    "exp",
    "exp_in_range",
    "expm1",
    "fma",
    "fold",
    "in_prologue",
    "lane_numbers",
    "larger",
    "launch",
    "log",
    "loop",
    "repeat_while",
    "rough_exp2",
    "select",
    "smaller",
    "sqrt",
    "when",
]
