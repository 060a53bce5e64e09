"""The PTX instructions that work lane by lane, as C. A type uses the lowest of a register's 64 bits."""

from itertools import product

_INTEGERS = [f"{sign}{bits}" for sign in "su" for bits in (8, 16, 32, 64)]
_FLOATS = ["f32", "f64"]

_ANY = {"add": "a + b", "sub": "a - b", "mul": "a * b", "neg": "-a"}
_INTEGER = _ANY | {
    **{"and": "a & b", "or": "a | b", "xor": "a ^ b", "not": "~a", "mad": "a * b + c", "mov": "a"},
    **{"div": "b ? (__int128)a / b : -1", "rem": "b ? (__int128)a % b : -1"},
    **{"max": "a > b ? a : b", "min": "a < b ? a : b", "abs": "a < 0 ? -a : a", "prmt": "permute(a, b, c)"},
    "mul.hi": "(__int128)a * b >> BITS",
    "shl": "(uint32_t)y[k] < BITS ? a << (uint32_t)y[k] : 0",
    "shr": "(uint32_t)y[k] < BITS ? a >> (uint32_t)y[k] : a >> 1 >> BITS - 1",
    "bfe": "(typeof(a))(a << BITS - b - c) >> BITS - c",
    "selp": "z[k] & 1 ? a : b",
}
_FLOAT = _ANY | {
    **{"div": "a / b", "fma": "fma(a, b, c)", "max": "fmax(a, b)", "min": "fmin(a, b)", "abs": "fabs(a)"},
    **{"sqrt": "sqrt(a)", "rsqrt": "1 / sqrt(a)", "rcp": "1 / a", "ex2": "exp2(a)", "lg2": "log2(a)"},
    "copysign": "copysign(b, a)",
}
_ORDERS = {
    "eq": "a == b",
    "lt": "a < b",
    "le": "a <= b",
    "gt": "a > b",
    "ge": "a >= b",
    "ne": "a < b | a > b",
}
_NAN = "a != a | b != b"
_UNORDERED = {f"{name}u": f"{test} | {_NAN}" for name, test in _ORDERS.items()} | {
    "nan": _NAN,
    "num": f"!({_NAN})",
}
_ROUNDINGS = {"": "", "rmi.": "floor", "rpi.": "ceil", "rni.": "rint", "rzi.": "trunc"}


def _c_type(kind):
    return {"f32": "float", "f64": "double"}.get(kind) or f"{'u' * (kind[0] == 'u')}int{kind[1:]}_t"


def _function(kind, result, value):
    read = f"as_{kind}" if kind in _FLOATS else ""
    written = f"of_{result}" if result in _FLOATS else f"({_c_type(result)})"
    operands = f"{_c_type(kind)} a = {read}(x[k]), b = {read}(y[k]), c = {read}(z[k]);"
    return f"EACH_LANE {{{operands} out[k] = {written}({value.replace('BITS', kind[1:])});}}"


def _functions():
    for kind in _INTEGERS[1:4] + _INTEGERS[5:]:
        yield from ((f"{name}.{kind}", _function(kind, kind, value)) for name, value in _INTEGER.items())
        yield from ((f"setp.{name}.{kind}", _function(kind, "u8", test)) for name, test in _ORDERS.items())
        yield f"mul.wide.{kind}", _function(kind, "s64", "(int64_t)a * b")
        yield f"mad.wide.{kind}", _function(kind, "s64", "(int64_t)a * b + z[k]")
    for kind in _FLOATS:
        yield from ((f"{name}.{kind}", _function(kind, kind, value)) for name, value in _FLOAT.items())
        for name, test in (_ORDERS | _UNORDERED).items():
            yield f"setp.{name}.{kind}", _function(kind, "u8", test)
    for name in ("div", "sqrt", "rsqrt", "rcp", "ex2", "lg2"):
        yield f"{name}.approx.f32", _function("f32", "f32", f"roughly({_FLOAT[name]})")
    for to, kind in product(_INTEGERS + _FLOATS, repeat=2):
        for name, rounding in _ROUNDINGS.items() if kind in _FLOATS else [("", "")]:
            widened = "(int64_t)" * (to not in _FLOATS)
            yield f"cvt.{name}{to}.{kind}", _function(kind, to, f"{widened}{rounding}(a)")


FUNCTIONS = dict(_functions())
NUMBERS = {name: number for number, name in enumerate(FUNCTIONS)}


def as_c():
    functions = "".join(
        f"static void lanes_{k}(OPERANDS) {{{own}}}\n" for k, own in enumerate(FUNCTIONS.values())
    )
    names = ", ".join(f"lanes_{k}" for k in range(len(FUNCTIONS)))
    return f"{functions}static void (*const arithmetic[])(OPERANDS) = {{{names}}};\n"
