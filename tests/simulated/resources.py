"""What ptxas makes of a kernel's PTX."""

import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

from .driver import nvidia_folder

ARCHITECTURES = 75, 80, 90, 100


class Resources(NamedTuple):
    registers: int
    spilled_bytes: int
    inner_loops: int
    spilling_loops: int
    """Innermost loops that load or store a spilled register."""


def assembled(ptx, architecture):
    """Raises if ptxas refuses it."""
    tools = nvidia_folder() / "bin"
    with tempfile.TemporaryDirectory() as folder:
        source, binary = Path(folder, "kernel.ptx"), Path(folder, "kernel.cubin")
        source.write_text(ptx)
        report = _run(tools / "ptxas", "-v", f"-arch=sm_{architecture}", source, "-o", binary).stderr
        code = _run(tools / "nvdisasm", "-c", binary).stdout
    registers, spilled = (
        int(re.search(own, report)[1]) for own in (r"(\d+) registers", r"(\d+) bytes stack")
    )
    loops = inner_loops(code)
    return Resources(
        registers, spilled, len(loops), sum(bool(re.search(r"\b(LDL|STL)\b", own)) for own in loops)
    )


def inner_loops(code):
    """Each runs from a label to a later branch to it, and holds no other such pair."""
    labels = {own[1]: own.start() for own in re.finditer(r"^(\.L_\w+):", code, re.MULTILINE)}
    jumps = [(labels[own[1]], own.end()) for own in re.finditer(r"BRA\b[^;]*`\((\.L_\w+)\)", code)]
    loops = [(start, end) for start, end in jumps if start < end]
    return [
        code[start:end]
        for start, end in loops
        if not any(start <= first and last <= end and (first, last) != (start, end) for first, last in loops)
    ]


def _run(*command):
    finished = subprocess.run(command, capture_output=True, text=True, check=False)
    assert finished.returncode == 0, finished.stderr
    return finished
