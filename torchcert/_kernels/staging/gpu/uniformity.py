"""Tell ptxas that a warp takes each branch as one, which halves the machine code and its compile time.

The language gives no other branches. But LLVM might, so the claim is checked on what it has written.
"""

import re
from collections import defaultdict
from typing import NamedTuple

_STATEMENT = re.compile(r"(\$\w+):|(?:@!?(%\w+)\s+)?\b([a-z][\w.]*)\s+(\{[^}]*\}|[^,;]+),?([^;]*);")
_REGISTER = re.compile(r"%[\w.]+")
_UNIFORM = "shfl.sync.idx", "vote.", "bar.red"
"""All lanes get the same from these."""


class _Statement(NamedTuple):
    """Sets of registers are bits."""

    label: str
    reads: int
    writes: int
    is_guarded: bool
    target: str | None
    """Of a branch."""


def with_uniform_branches(ptx: str) -> str:
    """It is left as it is if any branch may depend on a thread's number."""
    bits: dict[str, int] = defaultdict(lambda: 1 << len(bits))

    def registers(text: str) -> int:
        return sum({bits[name] for name in _REGISTER.findall(text)})

    statements = [
        _Statement(
            label,
            0 if name.startswith(_UNIFORM) else registers(f"{guard} {operands}"),
            0 if results.startswith("[") else registers(results),
            bool(guard),
            results if name.startswith("bra") else None,
        )
        for label, guard, name, results, operands in _STATEMENT.findall(
            re.sub("//.*", "", ptx[ptx.find("{") + 1 :])
        )
    ]
    return ptx if _may_part(statements, bits["%tid.x"]) else re.sub(r"\bbra(?=\s)", "bra.uni", ptx)


def _may_part(statements: list[_Statement], start: int) -> bool:
    """Follow the registers that may differ between lanes along every path, until no label gets more."""
    at_labels, before = defaultdict[str, int](int), None
    while at_labels != before:
        varying, before = start, at_labels.copy()
        for label, reads, writes, is_guarded, target in statements:
            if label:
                varying |= at_labels[label]
            elif target is not None:
                if varying & reads:
                    return True
                at_labels[target] |= varying
                varying *= is_guarded
            elif varying & reads:
                varying |= writes
            elif not is_guarded:
                varying &= ~writes
    return False
