"""Translate a kernel's PTX into the C that `machine.c` includes. An unknown instruction is an error."""

import re
from typing import NamedTuple

_SPECIAL = {"%tid.x": "(Bits)thread", "%laneid": "(Bits)(thread % 32)", "global_smem": "0ULL"}
for _k, _axis in enumerate("xyz"):
    _SPECIAL |= {f"%ctaid.{_axis}": f"launch->block[{_k}]", f"%nctaid.{_axis}": f"launch->grid[{_k}]"}

_ANY = {"add": "{0} + {1}", "sub": "{0} - {1}", "mul": "{0} * {1}", "div": "{0} / {1}", "neg": "-{0}"}
_INTEGER = _ANY | {
    **{"and": "{0} & {1}", "or": "{0} | {1}", "xor": "{0} ^ {1}", "not": "~{0}", "rem": "{0} % {1}"},
    **{"mad": "{0} * {1} + {2}", "max": "{0} > {1} ? {0} : {1}", "min": "{0} < {1} ? {0} : {1}"},
    **{"abs": "{0} < 0 ? -{0} : {0}", "prmt": "permute({0}, {1}, {2})"},
    "shl": "(uint32_t){1} < {bits} ? {0} << {1} : 0",
    "shr": "(uint32_t){1} < {bits} ? {0} >> {1} : {0} >> 1 >> {bits} - 1",
    "bfe": "(typeof({0}))({0} << {bits} - {1} - {2}) >> {bits} - {2}",
}
_FLOAT = _ANY | {
    **{"fma": "fma{f}({0}, {1}, {2})", "max": "fmax{f}({0}, {1})", "min": "fmin{f}({0}, {1})"},
    **{"abs": "fabs{f}({0})", "sqrt": "sqrt{f}({0})", "rsqrt": "1 / sqrt{f}({0})", "rcp": "1 / {0}"},
    **{"ex2": "exp2{f}({0})", "lg2": "log2{f}({0})"},
}
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_ROUNDINGS = {"rmi": "floor", "rpi": "ceil", "rni": "rint", "rzi": "trunc"}
_IMPLIED = {"rn", "lo", "uni", "approx", "full", "ftz", "b32"}
"""Modifiers of arithmetic that C's operators already follow, as far as matters here."""


class Instruction(NamedTuple):
    guard: str
    name: str
    modifiers: list[str]
    operands: list[str]
    line: int
    source: str
    """The file and line of the kernel that it came from."""

    @property
    def kind(self):
        return self.modifiers[-1]


def parse(ptx):
    """The instructions of the kernel's body. A label is one named `:`."""
    lines, source = ptx.splitlines(), ""
    first = lines.index("$L__func_begin0:")
    for number, line in enumerate(lines[first : lines.index("$L__func_end0:")], first + 1):
        code, _, comment = (part.strip() for part in line.partition("//"))
        if code.startswith(".loc"):
            source = comment.partition(" ")[0]
        elif code.endswith(":"):
            yield Instruction("", ":", [], [code[1:-1]], number, source)
        else:
            for statement in code.split(";"):
                if found := re.match(r"[{}\s]*(?:@(\S+)\s+)?([a-z]\S*)\s*(.*)", statement):
                    name, *modifiers = found[2].split(".")
                    operands = [own.strip() for own in re.split(r",(?![^{]*})", found[3])]
                    yield Instruction(found[1] or "", name, modifiers, operands, number, source)


class Translation:
    """Every register is 64 bits of a thread's array `r`. A thread resumes at the line where it waited."""

    def __init__(self, ptx):
        self.registers, self.places = {}, []
        body = "\n".join(map(self._guarded, parse(ptx)))
        resume = "".join(f"case {line}: goto resume_{line};" for line in self.places)
        self.code = (
            "static void advance(Thread *self, int thread) {\n"
            f"register Bits *r = self->r; switch (self->place) {{{resume}}}\n{body}\n}}\n"
        )

    def _guarded(self, own):
        if own.name == ":":
            return f"{own.operands[0]}:;"
        code = getattr(self, f"_on_{own.name}", self._arithmetic)(own)
        return f"if ({self._read(own.guard, 'pred')}) {{{code}}}" if own.guard else code

    def _bits(self, operand):
        if operand in _SPECIAL:
            return _SPECIAL[operand]
        if operand[:2] in ("0f", "0d"):
            return f"0x{operand[2:]}ULL"
        if re.match(r"-?\d", operand):
            return f"(Bits){operand.rstrip('U')}LL"
        return f"r[{self.registers.setdefault(operand, len(self.registers))}]"

    def _read(self, operand, kind):
        if kind == "pred":
            return f"({'!' * operand.count('!')}({self._bits(operand.lstrip('!'))} & 1))"
        if kind[0] == "f":
            return f"as_{kind}({self._bits(operand)})"
        return f"(({'' if kind[0] == 's' else 'u'}int{kind[1:]}_t){self._bits(operand)})"

    def _write(self, operand, kind, value):
        cast = "1 & " if kind == "pred" else f"of_{kind}" if kind[0] == "f" else f"(uint{kind[1:]}_t)"
        return f"{self._bits(operand)} = {cast}({value});"

    def _arithmetic(self, own):
        target, *values = own.operands
        kind, read, modifiers = own.kind, [self._read(v, own.kind) for v in values], set(own.modifiers[:-1])
        if "wide" in modifiers:
            total = f"(int64_t){read[0]} * {read[1]}" + "".join(f" + {self._bits(v)}" for v in values[2:])
            return self._write(target, "b64", total)
        if "hi" in modifiers and own.name == "mul":
            return self._write(target, kind, f"(__int128){read[0]} * {read[1]} >> {kind[1:]}")
        template = (_FLOAT if kind[0] == "f" else _INTEGER).get(own.name)
        if (own.name == "fma" and modifiers & {"rm", "rp", "rz"}) or template is None or modifiers - _IMPLIED:
            raise NotImplementedError(own)
        value = template.format(*read, bits=kind[1:], f="f" * (kind == "f32"))
        is_rough = kind == "f32" and modifiers & {"approx", "full"}
        return self._write(target, kind, f"roughly({value})" if is_rough else value)

    def _on_bra(self, own):
        return f"goto {own.operands[0][1:]};"

    def _on_ret(self, own):
        return "self->place = -1, self->wait = EXITED; return;"

    def _on_mov(self, own):
        target, value = own.operands
        if "{" not in target + value:
            return f"{self._bits(target)} = {self._bits(value)};"
        parts = _elements(target if "{" in target else value)
        width = int(own.kind[1:]) // len(parts)
        if "{" in target:
            whole = self._bits(value)
            return "".join(
                self._write(p, f"b{width}", f"{whole} >> {k * width}") for k, p in enumerate(parts)
            )
        shifted = (f"(Bits){self._read(p, f'b{width}')} << {k * width}" for k, p in enumerate(parts))
        return f"{self._bits(target)} = {' | '.join(shifted)};"

    def _on_cvta(self, own):
        return self._on_mov(own)

    def _on_cvt(self, own):
        *modifiers, to, kind = own.modifiers
        if set(modifiers) - _IMPLIED - set(_ROUNDINGS):
            raise NotImplementedError(own)
        rounding = "".join(_ROUNDINGS.get(modifier, "") for modifier in modifiers)
        signed = "(int64_t)" * (to[0] == "s")
        return self._write(own.operands[0], to, f"{signed}{rounding}({self._read(own.operands[1], kind)})")

    def _on_selp(self, own):
        target, chosen, other = map(self._bits, own.operands[:3])
        return f"{target} = {self._read(own.operands[3], 'pred')} ? {chosen} : {other};"

    def _on_setp(self, own):
        test, (left, right) = own.modifiers[0], (self._read(value, own.kind) for value in own.operands[1:])
        if test in ("nan", "num"):
            return self._write(
                own.operands[0], "pred", f"{'!' * (test == 'num')}isunordered({left}, {right})"
            )
        value = f"{left} {_COMPARISONS[test[:2]]} {right}"
        if own.kind[0] == "f" and test in ("ne", "equ", "ltu", "leu", "gtu", "geu"):
            value += f"{' && !' if test == 'ne' else ' || '}isunordered({left}, {right})"
        return self._write(own.operands[0], "pred", value)

    def _address(self, operand):
        return " + ".join(self._bits(part.strip()) for part in operand.strip("[] ").split("+"))

    def _memory(self, own, address, count):
        space, bits = "shared" if "shared" in own.modifiers[0] else "global", int(own.kind[1:])
        total = self._address(address)
        signed = "" if own.kind[0] == "s" else "u"
        return f"{signed}int{bits}_t *at = in_{space}({total}, {count * bits // 8}, {own.line});"

    def _on_ld(self, own):
        targets, address = _elements(own.operands[0]), own.operands[1]
        if own.modifiers[0].startswith("param"):
            return f"{self._bits(targets[0])} = launch->parameters[{address.strip('[]').rpartition('_')[2]}];"
        loads = "".join(f"{self._bits(target)} = at[{k}];" for k, target in enumerate(targets))
        return f"{{{self._memory(own, address, len(targets))}{loads}}}"

    def _on_st(self, own):
        values = _elements(own.operands[1])
        stores = "".join(f"at[{k}] = {self._bits(value)};" for k, value in enumerate(values))
        return f"{{{self._memory(own, own.operands[0], len(values))}{stores}}}"

    def _wait(self, own, reason):
        self.places.append(own.line)
        return f"self->place = {own.line}, self->wait = {reason}; return; resume_{own.line}:;"

    def _exchange(self, own, reason):
        target, value = own.operands[:2]
        received = self._write(target, "b32", "self->received")
        return f"self->sent = {self._bits(value)}; {self._wait(own, reason)} {received}"

    def _on_bar(self, own):
        return self._wait(own, "WARP_BARRIER" if "warp" in own.modifiers else "BARRIER")

    def _on_shfl(self, own):
        source = {"bfly": "thread ^ ", "idx": ""}[own.modifiers[1]] + self._bits(own.operands[2])
        return f"self->source = {source}; {self._exchange(own, 'SHUFFLE')}"

    def _on_ldmatrix(self, own):
        return self._matrices(own, *own.operands, "{register} = *{at};")

    def _on_stmatrix(self, own):
        return self._matrices(own, *own.operands[::-1], "*{at} = {register};")

    def _matrices(self, own, registers, address, move):
        """Lane `8 k + row` has the address of a row of matrix `k`, and four lanes share that row."""
        if "trans" in own.modifiers:
            raise NotImplementedError(own)
        code = f"self->sent = {self._address(address)}; {self._wait(own, 'WARP_BARRIER')}"
        for k, register in enumerate(_elements(registers)):
            row = f"self[{8 * k} + thread % 32 / 4 - thread % 32].sent"
            at = f"(uint32_t *)in_shared({row} + thread % 4 * 4, 4, {own.line})"
            code += move.format(register=self._bits(register), at=at)
        return code + self._wait(own._replace(line=own.line + 10**6), "WARP_BARRIER")

    def _on_redux(self, own):
        return self._exchange(
            own, {"max": "REDUCE_MAX", "min": "REDUCE_MIN", "add": "REDUCE_ADD"}[own.modifiers[1]]
        )


def _elements(operand):
    return [element.strip() for element in operand.strip("{} ").split(",")]
