"""Arithmetic that emits LLVM instructions. It is IEEE arithmetic: nothing is reordered."""

from collections.abc import Callable
from typing import Any, Union

from llvmlite import ir

from .trace import TRACE

Kind = Any
BOOL, BYTE, I32, I64 = (ir.IntType(bits) for bits in (1, 8, 32, 64))
F32, F64 = ir.FloatType(), ir.DoubleType()
_WIDENING = [BOOL, BYTE, I32, I64, F32, F64]

Operand = Union["Value", float]
"""A Python number takes the kind of the value that it meets."""


def _arithmetic(on_floats: str, on_integers: str) -> tuple[Callable[..., "Value"], Callable[..., "Value"]]:
    def forward(x: Operand, y: Operand) -> "Value":
        first, second = unify(x, y)
        return Value(
            getattr(TRACE.builder, on_floats if first.is_float else on_integers)(first.ir, second.ir)
        )

    return forward, lambda y, x: forward(x, y)


def _comparison(symbol: str) -> Callable[..., Any]:
    def compare(x: "Value", y: Operand) -> "Value":
        (first, second), builder = unify(x, y), TRACE.builder
        return Value(
            (builder.fcmp_ordered if first.is_float else builder.icmp_signed)(symbol, first.ir, second.ir)
        )

    return compare


class Value:
    """Mixed operands widen to the wider kind, and a single number fills every lane."""

    def __init__(self, instruction: Any) -> None:
        self.ir, self.is_vector = instruction, isinstance(instruction.type, ir.VectorType)
        self.kind: Kind = instruction.type.element if self.is_vector else instruction.type
        self.is_float = not isinstance(self.kind, ir.IntType)

    __add__, __radd__ = _arithmetic("fadd", "add")
    __sub__, __rsub__ = _arithmetic("fsub", "sub")
    __mul__, __rmul__ = _arithmetic("fmul", "mul")
    __truediv__, __rtruediv__ = _arithmetic("fdiv", "")
    __floordiv__, __rfloordiv__ = _arithmetic("", "sdiv")
    __mod__, __rmod__ = _arithmetic("", "srem")
    __and__, __rand__ = _arithmetic("", "and_")
    __or__, __ror__ = _arithmetic("", "or_")
    __lshift__, __rlshift__ = _arithmetic("", "shl")
    __rshift__, __rrshift__ = _arithmetic("", "ashr")
    __lt__, __le__ = _comparison("<"), _comparison("<=")
    __gt__, __ge__ = _comparison(">"), _comparison(">=")
    __eq__ = _comparison("==")  # type: ignore[assignment]

    def __neg__(self) -> "Value":
        return Value(TRACE.builder.fneg(self.ir)) if self.is_float else 0 - self

    def __invert__(self) -> "Value":
        return Value(TRACE.builder.not_(self.ir))

    def __abs__(self) -> "Value":
        return _intrinsic("fabs", self)

    def __bool__(self) -> bool:
        raise TypeError("A kernel's value is not known while compiling; use when or select.")

    def is_nan(self) -> "Value":
        return Value(TRACE.builder.fcmp_unordered("uno", self.ir, self.ir))

    def to(self, kind: Kind) -> "Value":
        if kind == self.kind:
            return self
        widening, to_float = _WIDENING.index(kind) > _WIDENING.index(self.kind), kind in (F32, F64)
        if self.is_float:
            name = "fpext" if widening else "fptrunc" if to_float else "fptosi"
        elif self.kind == BOOL:
            name = "uitofp" if to_float else "zext"
        else:
            name = "sitofp" if to_float else "sext" if widening else "trunc"
        return Value(getattr(TRACE.builder, name)(self.ir, self._shaped(kind)))

    def bits_as(self, kind: Kind) -> "Value":
        return Value(TRACE.builder.bitcast(self.ir, self._shaped(kind)))

    def spread(self) -> "Value":
        """In every lane."""
        if self.is_vector:
            return self
        first = TRACE.builder.insert_element(lanes_of(self.kind)(ir.Undefined), self.ir, I32(0))
        return Value(TRACE.builder.shuffle_vector(first, first, lanes_of(I32)(None)))

    def _shaped(self, kind: Kind) -> Any:
        return ir.VectorType(kind, self.ir.type.count) if self.is_vector else kind


def lanes_of(kind: Kind) -> Any:
    return ir.VectorType(kind, TRACE.target.width)


def constant(number: Operand, kind: Kind = None) -> Value:
    if isinstance(number, Value):
        return number if kind is None else number.to(kind)
    kind = kind or (BOOL if isinstance(number, bool) else I64 if isinstance(number, int) else F64)
    return Value(kind(float(number) if kind in (F32, F64) else int(number)))


def lane_count() -> int:
    return TRACE.target.lanes


def lane_numbers() -> Value:
    return TRACE.target.lane_numbers()


def unify(*operands: Operand) -> list[Value]:
    values = [x for x in operands if isinstance(x, Value)]
    kind = max((x.kind for x in values or map(constant, operands)), key=_WIDENING.index)
    if kind not in (F32, F64) and any(isinstance(x, float) for x in operands):
        kind = F64
    unified = [constant(x, kind) for x in operands]
    return [x.spread() for x in unified] if any(x.is_vector for x in values) else unified


def select(condition: Value, chosen: Operand, other: Operand) -> Value:
    first, second = (x.spread() if condition.is_vector else x for x in unify(chosen, other))
    return Value(TRACE.builder.select(condition.ir, first.ir, second.ir))


def larger(x: Operand, limit: Operand) -> Value:
    """NaN if `x` is."""
    x, limit = unify(x, limit)
    return select(limit > x, limit, x)


def smaller(x: Operand, limit: Operand) -> Value:
    """NaN if `x` is."""
    x, limit = unify(x, limit)
    return select(limit < x, limit, x)


def clamp(x: Operand, low: Operand, high: Operand) -> Value:
    return smaller(larger(x, low), high)


def fma(x: Operand, y: Operand, z: Operand) -> Value:
    """`x y + z`, with one rounding or two."""
    return _intrinsic("fmuladd", *unify(x, y, z))


def sqrt(x: Value) -> Value:
    return _intrinsic("sqrt", x)


def fold(vector: Value, combine: Callable[[Value, Value], Value]) -> Value:
    """The lanes combined pairwise."""
    return TRACE.target.fold(vector, combine)


def call(name: str, result: Any, *arguments: Any) -> Any:
    module, signature = (
        TRACE.builder.module,
        ir.FunctionType(result, [argument.type for argument in arguments]),
    )
    return TRACE.builder.call(module.globals.get(name) or ir.Function(module, signature, name), arguments)


def _intrinsic(name: str, *values: Value) -> Value:
    first = values[0]
    suffix = f"v{TRACE.target.width}" * first.is_vector + first.kind.intrinsic_name
    return Value(call(f"llvm.{name}.{suffix}", first.ir.type, *(value.ir for value in values)))
