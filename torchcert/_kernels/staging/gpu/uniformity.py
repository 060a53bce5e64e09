"""Tell ptxas that a warp takes each branch as one, which halves the machine code and its compile time.

The language gives no other branches. But LLVM might, so the claim is checked on what it has written.
"""

import re
from collections import defaultdict

_STATEMENT = re.compile(r"(?:@!?(%\w+)\s+)?\b([a-z][\w.]*)\s+(\{[^}]*\}|[^,;]+),?([^;]*);")
_REGISTER = re.compile(r"%[\w.]+")
_BRANCH = re.compile(r"@!?(%\w+)\s+bra\s")
_UNIFORM = "shfl.sync.idx", "vote.", "bar.red"
"""All lanes get the same from these."""


def with_uniform_branches(ptx: str) -> str:
    """It is left as it is if any branch may depend on a thread's number."""
    readers = defaultdict[str, list[str]](list)
    for guard, name, results, operands in _STATEMENT.findall(re.sub("//.*", "", ptx)):
        if not name.startswith(_UNIFORM) and not results.startswith("["):
            for register in (guard, *_REGISTER.findall(operands)):
                readers[register] += _REGISTER.findall(results)
    varying, reached = set(), ["%tid.x"]
    while reached:
        if (register := reached.pop()) not in varying:
            varying.add(register)
            reached += readers[register]
    if varying.intersection(_BRANCH.findall(ptx)):
        return ptx
    return _BRANCH.sub(lambda branch: branch[0].replace("bra", "bra.uni"), ptx)
