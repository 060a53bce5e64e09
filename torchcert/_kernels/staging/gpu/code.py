"""From a kernel's source to PTX, which the driver compiles for whatever card there is."""

import json
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import binding, ir

from ..arguments import Signature, begin
from ..compiler import cached, optimised
from ..control import Variable, repeat_while, when
from ..memory import BYTES, Pointer
from ..target import Run
from ..trace import LOCK, TRACE, in_prologue
from ..values import I32, I64, Kind, Operand, Value, constant, select
from .scratch import Formula, formula
from .target import Threads, assemble, special
from .uniformity import with_uniform_branches

ENTRY = "kernel"

# The first words of the kernel's one parameter. Its arguments follow, and then where each array starts.
NOTES, ARRIVALS, MEMBERS, SCRATCH, SCRATCH_STRIDE, ARGUMENTS = range(6)

_MOST_WORDS = 512
"""A kernel's parameters have 4 KiB."""


class Code(NamedTuple):
    ptx: str
    sizes: list[Formula]
    """Of a block's arrays, in bytes."""


def compiled(signature: Signature, lanes: int, in_teams: bool) -> Code:
    def build() -> bytes:
        return json.dumps(_compile(signature, lanes, in_teams)).encode()

    with LOCK:
        return Code(*json.loads(cached((str(signature), lanes, in_teams), "GPU", build)))


class Block(Run):
    is_on_host = False

    def __init__(self, in_teams: bool) -> None:
        self.places: dict[Any, int] = {}
        self.sizes: list[Formula] = []
        self._in_teams, block = in_teams, special("ctaid.x")
        self.members = self.word(MEMBERS) if in_teams else constant(1)
        self._team, self._teams = block // self.members, special("nctaid.x") // self.members
        self.rank, self._turn = block - self._team * self.members, Variable(0)
        self._scratch = self.word(SCRATCH) + block * self.word(SCRATCH_STRIDE)

    def word(self, place: int) -> Value:
        """In the prologue."""
        self.places[(word := _read_word(place)).ir] = place
        return word

    def allocate(self, kind: Kind, count: Callable[[], Operand]) -> Pointer:
        with in_prologue():
            size = constant(count()) * BYTES[kind]
        place = max(self.places.values()) + 1 + len(self.sizes)
        self.sizes.append(formula(size.ir, self.places))
        return _Allotment(lambda: self._scratch + _read_word(place), kind)

    def stride(self) -> Value:
        return _read_word(SCRATCH_STRIDE)

    def take_task(self, count: int) -> Value:
        turn, self._turn.value = self._turn.value, self._turn.value + 1
        return (turn * self._teams + self._team) * count

    def wait_for_team(self) -> None:
        """The arrivals of a team add up to a change of the counter's sign, so it never has to be reset."""
        if not self._in_teams:
            return
        counter, is_first = _read_word(ARRIVALS) + 4 * self._team, TRACE.target.lane() == 0
        arrival = select(self.rank == 0, 2**31 - (self.members - 1), 1).to(I32)
        TRACE.target.hazards.barrier()
        code = "mov.b32 $0, 0; @$3 atom.release.gpu.global.add.u32 $0, [$1], $2;"
        was_negative = assemble(code, I32, counter, arrival, is_first) < 0

        def is_early() -> Value:
            now = assemble("mov.b32 $0, 0; @$2 ld.acquire.gpu.global.b32 $0, [$1];", I32, counter, is_first)
            return TRACE.target.vote(is_first & ((now < 0) == was_negative))

        for _ in repeat_while(is_early):
            pass
        TRACE.target.hazards.barrier()

    def note(self, bit: int) -> None:
        with when((notes := _read_word(NOTES)) > 0):
            is_first = TRACE.target.lane() == 0
            assemble("@$2 red.global.or.b32 [$0], $1;", None, notes, constant(1 << bit, I32), is_first)


class _Allotment(Pointer):
    """Its address is formed anew at each use. A kernel has some hundred, which would fill the registers."""

    def __init__(self, address: Callable[[], Value], kind: Kind) -> None:
        super().__init__(address, kind, frozenset([object()]))

    @property
    def ir(self) -> Any:
        return Pointer.at(self._ir(), self.kind).ir


def _read_word(place: int) -> Value:
    """ptxas turns it into an operand, and keeps no register for it."""
    line = f"ld.param.b64 $0, [{ENTRY}_param_0+{8 * place}];"
    return Value(TRACE.builder.asm(ir.FunctionType(I64, []), line, "=l", [], side_effect=True))


def _compile(signature: Signature, lanes: int, in_teams: bool) -> Code:
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    machine = binding.Target.from_triple("nvptx64-nvidia-cuda").create_target_machine("sm_70", "+ptx63")
    source = ir.Module()
    source.triple, source.data_layout = machine.triple, str(machine.target_data)
    function = ir.Function(source, ir.FunctionType(ir.VoidType(), [ir.ArrayType(I64, _MOST_WORDS)]), ENTRY)
    function.calling_convention = "ptx_kernel"
    start, end = begin(function, Threads(lanes, source))
    run = Block(in_teams)
    records = signature.read(run.word, ARGUMENTS)
    TRACE.builder = ir.IRBuilder(start)
    signature.trace(run, records)
    TRACE.builder.branch(end)
    TRACE.prologue.branch(start)
    words = max(run.places.values()) + 1 + len(run.sizes)
    assert words <= _MOST_WORDS
    # LLVM does not know of the limit on threads, without which ptxas would spill to fit larger blocks.
    declared = f"{ENTRY}_param_0[{8 * words}]\n)\n.maxntid {lanes}, 1, 1\n.minnctapersm 1"
    text = re.sub(r"(define ptx_kernel .*\))\s*{", r'\1 "no-jump-tables"="true" {', str(source), count=1)
    ptx = with_uniform_branches(machine.emit_assembly(optimised(text, machine)))
    return Code(re.sub(rf"{ENTRY}_param_0\[\d+\]\s*\)", declared, ptx, count=1), run.sizes)
