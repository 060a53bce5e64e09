"""Build `machine.c`, and run PTX on it."""

import collections
import ctypes
import functools
import hashlib
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import torch

from . import arithmetic
from .ptx import Translation, parse

FOLDER = Path(__file__).parent

FINDS_RACES = True
"""It takes six times the tensors' memory."""

_FAULTS = (
    None,
    "a warp's lanes have parted where they must not",
    "warps wait at different places",
    "a bad address",
    "a race",
    "a block waits for another outside a cooperative launch",
    "blocks wait for each other forever",
)


class KernelFault(BaseException):
    """It could hang or crash a GPU, or give any answer. It is no `Exception`, so nothing falls back."""


class _Launch(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("steps", "constants", "parameters", "extents", "counts")),
        *((name, ctypes.c_int64) for name in ("registers", "tensors", "shared_bytes", "threads")),
        *((name, ctypes.c_int64) for name in ("is_cooperative", "finds_races")),
        ("grid", ctypes.c_int64 * 3),
        *((name, ctypes.c_int64) for name in ("fault", "line")),
    )


def built(source, *options, **headers):
    """The library of a C file in this folder."""
    text = repr(((FOLDER / source).read_text(), options, headers))
    path = FOLDER / "__pycache__" / f"{source}-{hashlib.sha256(text.encode()).hexdigest()[:24]}.so"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            for name, content in headers.items():
                Path(folder, f"{name}.h").write_text(content)
            command = (
                "gcc",
                *options,
                "-shared",
                "-fPIC",
                "-I",
                folder,
                FOLDER / source,
                "-o",
                f"{folder}/built",
            )
            subprocess.run([*command, "-lm"], check=True)
            Path(folder, "built").replace(path)
    return ctypes.CDLL(str(path))


@functools.cache
def _machine():
    options = (
        "-w",
        "-O2",
        "-march=native",
        "-fwrapv",
        "-ffp-contract=off",
        "-fno-math-errno",
        "-fno-strict-aliasing",
    )
    return built("machine.c", *options, arithmetic=arithmetic.as_c())


class Program:
    def __init__(self, ptx):
        self.ptx, self._translation = ptx, Translation(ptx)
        self._steps = np.array(self._translation.steps, np.int32)
        self._constants = np.array([*self._translation.constants], np.uint64)
        self._counts = np.zeros(len(self._steps), np.int64)

    def run(self, words, tensors, grid, threads, *, shared_bytes=0, cooperative=False):
        """It may touch the `tensors` alone."""
        parameters, extents = (
            np.array([word % 2**64 for word in words] + [0, 0], np.uint64),
            _extents(tensors),
        )
        arrays = self._steps, self._constants, parameters, extents, self._counts
        sizes = (
            len(self._translation.registers),
            len(extents) - 1,
            shared_bytes + self._translation.shared_bytes,
        )
        flags = cooperative, FINDS_RACES
        launch = _Launch(*(own.ctypes.data for own in arrays), *sizes, threads, *flags, (*grid, 1, 1)[:3])
        _machine().run(ctypes.byref(launch))
        if launch.fault:
            own = next(own for own in parse(self.ptx) if own.line == launch.line)
            raise KernelFault(f"{_FAULTS[launch.fault]}, at {own}")

    def executed(self):
        """How often warps have taken each instruction since the last call, by its name with modifiers."""
        names = {own.line: ".".join([own.name, *own.modifiers]) for own in parse(self.ptx)}
        lines, counts = dict(zip(self._steps[:, -1].tolist(), self._counts.tolist())), collections.Counter()
        for line, count in lines.items():
            counts[names[line]] += count
        self._counts[:] = 0
        return +counts


program = functools.cache(Program)


def _extents(tensors):
    """From each one's first entry to its last, with overlapping ones as one. An empty one follows."""
    extents = []
    for own in sorted((own for own in tensors if own.numel()), key=torch._C.TensorBase.data_ptr):
        start, span = torch._C.TensorBase.data_ptr(own), 1 + np.dot(np.subtract(own.shape, 1), own.stride())
        end = start + int(span) * own.itemsize
        if extents and start < extents[-1][1]:
            extents[-1][1] = max(end, extents[-1][1])
        else:
            extents.append([start, end, 0 if own.dtype == torch.bool else 2, 0])
    return np.array([*extents, [0] * 4], np.uint64)
