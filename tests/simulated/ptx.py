"""Translate a kernel's PTX into the steps that `machine.c` takes. An unknown instruction is an error."""

import re
from enum import IntEnum
from typing import NamedTuple

from .arithmetic import NUMBERS

SPECIAL = ["%tid.x", *(f"%{name}.{axis}" for name in ("ctaid", "nctaid") for axis in "xyz")]
"""The first registers, which the machine fills."""

_IMPLIED = {"rn", "lo", "ftz"}
"""Modifiers of arithmetic that C's operators already follow, as far as matters here."""

Action = IntEnum(
    "Action",
    "COMPUTE BRANCH UNIFORM_BRANCH EXIT PARAMETER LOAD STORE SHARED_LOAD SHARED_STORE ACQUIRE ADD "
    "RELEASING_ADD OR SHUFFLE ANY MOST LEAST TOTAL WARP_BARRIER BARRIER ANY_IN_BLOCK",
    start=0,
)
"""From `SHUFFLE` on, they wait for the whole warp."""


class Instruction(NamedTuple):
    guard: str
    name: str
    modifiers: list[str]
    operands: list[str]
    line: int
    source: str
    """The file and line of the kernel that it came from, if the PTX says."""


class Step(NamedTuple):
    """Operands are registers, or if negative `~k` for the constant `k`."""

    action: int
    detail: int
    """The number of a function, a step to go to, or the bytes of an access."""
    out: int
    x: int
    y: int
    z: int
    guard: int
    is_negated: int
    offset: int
    line: int


def parse(ptx):
    """The instructions of the kernel's body. A label is one named `:`."""
    lines, source = ptx.splitlines(), ""
    entry = next(number for number, line in enumerate(lines) if ".entry" in line)
    first = lines.index("{", entry)
    for number, line in enumerate(lines[first:], first + 1):
        code, _, comment = (part.strip() for part in line.partition("//"))
        if code.startswith((".section", ".file")):
            return
        if code.startswith(".loc"):
            source = comment.partition(" ")[0]
        elif code.endswith(":"):
            yield Instruction("", ":", [], [code[:-1]], number, source)
        else:
            for statement in code.split(";"):
                if found := re.match(r"[{}\s]*(?:@(\S+)\s+)?([a-z]\S*)\s*(.*)", statement):
                    name, *modifiers = found[2].split(".")
                    operands = [own.strip() for own in re.split(r",(?![^{]*})", found[3])]
                    yield Instruction(found[1] or "", name, modifiers, operands, number, source)


class Translation:
    def __init__(self, ptx):
        self.registers, self.constants, self.steps = {name: k for k, name in enumerate(SPECIAL)}, {}, []
        self._symbols, self.shared_bytes = {"global_smem": 0, "%laneid": tuple(range(32))}, 0
        for name, size in re.findall(r"\.shared .* (\w+)\[(\d+)\]", ptx):
            self._symbols[name], self.shared_bytes = self.shared_bytes, self.shared_bytes + int(size)
        labels = {}
        for self._own in parse(ptx):
            if self._own.name == ":":
                labels[self._own.operands[0]] = len(self.steps)
            else:
                getattr(self, f"_on_{self._own.name}", self._on_arithmetic)(*self._own.operands)
        self.steps = [own._replace(detail=labels.get(own.detail, own.detail)) for own in self.steps]

    def _operand(self, operand):
        """A number, or one for each lane, is a constant."""
        operand = self._symbols.get(operand, operand)
        if isinstance(operand, str) and re.match(r"-?\d", operand):
            operand = int(operand[2:], 16) if operand[:2] in ("0f", "0d") else int(operand.rstrip("U"), 0)
        if isinstance(operand, str):
            return self.registers.setdefault(operand, len(self.registers))
        lanes = operand if isinstance(operand, tuple) else (operand % 2**64,) * 32
        return ~self.constants.setdefault(lanes, len(self.constants))

    def _add(self, action, detail=0, out="nowhere", x=0, y=0, z=0, offset=0):
        guard = self._own.guard
        operands = map(self._operand, (out, x, y, z, guard.lstrip("!") or 1))
        self.steps.append(Step(action, detail, *operands, guard.startswith("!"), offset, self._own.line))

    def _compute(self, name, *operands):
        if name not in NUMBERS:
            raise NotImplementedError(self._own)
        self._add(Action.COMPUTE, NUMBERS[name], *operands)

    def _on_arithmetic(self, *operands):
        name, (*modifiers, kind) = self._own.name, self._own.modifiers
        kind = "u32" if kind == "pred" else f"u{kind[1:]}" if kind[0] == "b" or name == "selp" else kind
        modifiers = ["approx" if own == "full" else own for own in modifiers if own not in _IMPLIED]
        self._compute(
            ".".join([name, *(own for own in modifiers if own != "approx" or kind == "f32"), kind]), *operands
        )

    def _on_mov(self, target, value):
        if "{" not in target + value:
            return self._compute("mov.u64", target, value)
        parts = _elements(target if "{" in target else value)
        width = int(self._own.modifiers[-1][1:]) // len(parts)
        self._compute("mov.u64", "whole", value if "{" in target else 0)
        for k, part in enumerate(parts):
            if "{" in target:
                self._compute("shr.u64", part, "whole", k * width)
            else:
                self._compute(f"cvt.u64.u{width}", "part", part)
                self._compute("mad.u64", "whole", "part", 1 << k * width, "whole")
        return None if "{" in target else self._compute("mov.u64", target, "whole")

    _on_cvta = _on_mov

    def _on_bra(self, label):
        self._add(Action.UNIFORM_BRANCH if "uni" in self._own.modifiers else Action.BRANCH, label)

    def _on_ret(self, _):
        self._add(Action.EXIT)

    _on_exit = _on_ret

    def _access(self, action, address, registers):
        """A vector's alignment is checked as its first element's."""
        base, _, offset = address.strip("[] ").partition("+")
        size, registers = int(self._own.modifiers[-1][1:]) // 8, _elements(registers)
        self._compute("mov.u64", "address", base.strip()) if len(registers) > 1 else None
        for k, register in enumerate(registers):
            stores = action in (Action.STORE, Action.SHARED_STORE)
            operands = (
                "nowhere" if stores else register,
                "address" if len(registers) > 1 else base.strip(),
                register,
            )
            alignment = size * (len(registers) if k == 0 else 1)
            self._add(action, size, *operands, alignment, offset=int(offset or 0) + k * size)
            if self._own.modifiers[-1][0] == "s" and not stores:
                self._compute(f"cvt.s64.s{8 * size}", register, register)

    def _is_shared(self):
        return any(own.startswith("shared") for own in self._own.modifiers)

    def _on_ld(self, target, address):
        if self._own.modifiers[0].startswith("param"):
            index, offset = re.search(r"_(\d+)(?:\+(\d+))?\]", address).groups()
            return self._add(Action.PARAMETER, 0, target, offset=8 * int(index) + int(offset or 0))
        plain = Action.SHARED_LOAD if self._is_shared() else Action.LOAD
        return self._access(Action.ACQUIRE if "acquire" in self._own.modifiers else plain, address, target)

    def _on_st(self, address, value):
        self._access(Action.SHARED_STORE if self._is_shared() else Action.STORE, address, value)

    def _on_atom(self, target, address, value):
        action = {
            "add": Action.RELEASING_ADD if "release" in self._own.modifiers else Action.ADD,
            "or": Action.OR,
        }
        self._add(action[self._own.modifiers[-2]], 4, target, address.strip("[] "), value, 4)

    def _on_red(self, address, value):
        self._on_atom("nowhere", address, value)

    def _on_bar(self, *operands):
        if "red" in self._own.modifiers:
            return self._add(Action.ANY_IN_BLOCK, 0, operands[0], operands[2])
        return self._add(Action.WARP_BARRIER if "warp" in self._own.modifiers else Action.BARRIER)

    def _on_shfl(self, target, value, lane, *_):
        flipped = {"bfly": "%laneid", "idx": 0}[self._own.modifiers[1]]
        self._add(Action.SHUFFLE, 0, target, value, lane, flipped)

    def _on_vote(self, target, value, _):
        self._add({"any": Action.ANY}[self._own.modifiers[1]], 0, target, value)

    def _on_redux(self, target, value, _):
        self._add(
            {"max": Action.MOST, "min": Action.LEAST, "add": Action.TOTAL}[self._own.modifiers[1]],
            0,
            target,
            value,
        )

    def _on_ldmatrix(self, registers, address):
        self._matrices(Action.SHARED_LOAD, registers, address)

    def _on_stmatrix(self, address, registers):
        self._matrices(Action.SHARED_STORE, registers, address)

    def _matrices(self, action, registers, address):
        """Lane `8 k + row` has the address of a row of matrix `k`, and four lanes share that row."""
        if "trans" in self._own.modifiers:
            raise NotImplementedError(self._own)
        base, _, offset = address.strip("[] ").partition("+")
        self._compute("mov.u64", "rows", base.strip())
        self._add(Action.WARP_BARRIER)
        for k, register in enumerate(_elements(registers)):
            self._add(Action.SHUFFLE, 0, "address", "rows", tuple(8 * k + lane // 4 for lane in range(32)))
            self._compute("add.u32", "address", "address", tuple(lane % 4 * 4 for lane in range(32)))
            out = register if action == Action.SHARED_LOAD else "nowhere"
            self._add(action, 4, out, "address", register, 4, offset=int(offset or 0))
        self._add(Action.WARP_BARRIER)


def _elements(operand):
    return [element.strip() for element in operand.strip("{} ").split(",")]
