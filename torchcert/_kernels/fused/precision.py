"""What the arithmetic of a kernel's passes over its matrix can resolve."""

from ..._core.numerics import roundoff
from ..._core.tuning import DOUBLE, SINGLE
from ..staging import F32, F64, Value, larger, log

PRECISIONS = {F32: SINGLE, F64: DOUBLE}

LEAST_NORMAL = {F32: 2.0**-126, F64: 2.0**-1022}


def sum_error(terms: Value) -> Value:
    """`roundoff`, for a count that only the kernel knows."""
    return roundoff(0) + terms * (roundoff(1) - roundoff(0))


def safe_log(x: Value) -> Value:
    """For use under a factor that vanishes with `x`."""
    return log(larger(x, LEAST_NORMAL[x.kind]))
