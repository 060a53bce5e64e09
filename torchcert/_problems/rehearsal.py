"""The test that a GPU's fused kernels have to pass on first use, against plain torch on the host.

Its instances have the dtypes and the optional inputs of the call that is waiting, so they get its kernels.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Generic

import torch
from torch import Tensor

from .. import _kernels
from .._core.batch import batch_size
from .._core.records import Tensors, map_tensors, named, read
from .._driver.certificate import Outcome, Solution
from .._ops.certified import CertifiedOperation, Fused, Inputs, Prepared, Pulled

_DISTINCT = 2
"""A larger batch repeats so many instances."""

_MOST_ERROR = 5e-2
"""Each side promises 1%, and potentials have more until they are read."""


class Numbers:
    """Arbitrary ones on the host, which leave torch's own generator alone."""

    def __init__(self) -> None:
        self._generator = torch.Generator("cpu").manual_seed(0)

    def random(self, *shape: int) -> Tensor:
        """In [0, 1), and the same in float32."""
        return torch.rand(
            _DISTINCT, *shape, generator=self._generator, dtype=torch.float32, device="cpu"
        ).double()

    def each(self, *values: float) -> Tensor:
        """One for all instances, or one for each."""
        return torch.tensor(values, dtype=torch.float64, device="cpu").expand(_DISTINCT)

    def padded(self, count: int) -> Tensor:
        """Which points take part. The last instance has lost its first, if that leaves any."""
        live = torch.ones(_DISTINCT, count, dtype=torch.bool, device="cpu")
        live[-1, :1] = count == 1
        return live


class FusedOperation(CertifiedOperation[Inputs, Prepared, Solution], Generic[Inputs, Prepared, Solution]):
    """One whose kernels can do a whole call. The first of its `fused_inputs` is the matrix."""

    has_kernel = can_forgo_waiting = True

    def planted(self, numbers: Numbers, n: int, m: int) -> Inputs:
        """Mild instances, with every optional input."""
        raise NotImplementedError

    def solve_fused(
        self, kernels: _kernels.Kernels, inputs: Inputs, size: int
    ) -> Fused[Inputs, Solution] | None:
        raise NotImplementedError

    def pull_back_fused(
        self,
        kernels: _kernels.Kernels,
        inputs: Inputs,
        outcome: Outcome[Solution],
        cotangents: Any,
        wanted: Sequence[str],
    ) -> Pulled | None:
        raise NotImplementedError

    def fused(self, inputs: Inputs, size: int) -> Fused[Inputs, Solution] | None:
        if (kernels := _kernels.load(self.settings.backend, inputs.tol.device)) is None:
            return None
        return kernels.guarded(
            lambda: self.solve_fused(kernels, inputs, size),
            lambda: _Rehearsal(self, kernels, inputs, size).solves(),
        )

    def fused_pullback(
        self, inputs: Inputs, outcome: Outcome[Solution], cotangents: Any, wanted: Sequence[str]
    ) -> Pulled | None:
        kernels = _kernels.load(self.settings.backend, inputs.tol.device) or _kernels.Kernels()

        def check() -> bool:
            rehearsal = _Rehearsal(self, kernels, inputs, batch_size(inputs, outcome, cotangents))
            return rehearsal.pulls_back(outcome, cotangents, wanted)

        return kernels.guarded(
            lambda: self.pull_back_fused(kernels, inputs, outcome, cotangents, wanted), check
        )


class _Rehearsal:
    def __init__(self, operation: FusedOperation, kernels: _kernels.Kernels, like: Any, size: int) -> None:
        settings = operation.settings._replace(
            max_iter=20_000, on_fail="ignore", history=False, finish=True, wait=True
        )
        self.kernels, self.device, self.numbers = kernels, like.tol.device, Numbers()
        self.operation = type(operation)(settings, operation.static)
        self.plain = type(operation)(settings._replace(backend="torch"), operation.static)
        _, rows, columns = named(like)[operation.fused_inputs[0]].shape
        self.size, n, m = kernels.small_like(size, rows, columns, self.device)
        self.inputs = operation.read_inputs(_like(operation.planted(self.numbers, n, m), like))
        with _plainly():
            self.expected = self.plain.run(self.inputs)

    def solves(self) -> bool:
        fused = self.operation.solve_fused(self.kernels, self._uploaded(self.inputs), self.size)
        if fused is None or not fused.has_converged:
            return False
        found, expected = (
            {name: own.cpu() for name, own in named(fused.outcome).items()},
            named(self._tiled(self.expected)),
        )
        overlap = (found["lower"] <= expected["upper"]) & (expected["lower"] <= found["upper"])
        compared = [name for name in self.operation.differentiable if name != "exploitability"]
        return bool(overlap.all()) and all(_agree(found[name], expected[name]) for name in compared)

    def pulls_back(self, like: Outcome, like_seeds: Any, wanted: Sequence[str]) -> bool:
        outcome = self.operation.read_outputs(outputs := _like(self.expected, like))
        arbitrary = {name: self.numbers.random(*outputs[name].shape[1:]) for name in named(like_seeds)}
        seeds = read(type(like_seeds), _like(arbitrary, like_seeds))
        inputs, solved, slopes = map(self._uploaded, (self.inputs, outcome, seeds))
        found = self.operation.pull_back_fused(self.kernels, inputs, solved, slopes, wanted)
        if found is None:
            return False
        with _plainly():
            expected = self.plain.pull_back_routes(self.inputs, outcome, seeds, wanted)
        return found.left is None and all(
            _agree(found.gradients[name].cpu(), self._tiled(expected[name])) for name in wanted
        )

    def _tiled(self, record: Any) -> Any:
        return map_tensors(lambda own: own[torch.arange(self.size, device="cpu") % len(own)], record)

    def _uploaded(self, record: Any) -> Any:
        return map_tensors(lambda own: own.to(self.device), self._tiled(record))


@contextmanager
def _plainly() -> Iterator[None]:
    with torch.device("cpu"), torch.no_grad(), torch.autocast("cpu", enabled=False):
        yield


def _like(record: Any, model: Any) -> Tensors:
    """Those of its tensors that the `model` has, in their dtypes there."""
    tensors = named(record)
    return {name: tensors[name].to(own.dtype) for name, own in named(model).items()}


def _agree(found: Tensor, expected: Tensor) -> bool:
    found, expected = (own.double().nan_to_num(torch.nan, 0.0, 0.0) for own in (found, expected))
    return bool((found - expected).norm() <= _MOST_ERROR * expected.norm())
