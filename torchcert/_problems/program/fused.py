"""Hand small dense programs to a kernel, forward or backward."""

import torch
from torch import Tensor

from ... import _kernels
from ..._core.records import map_tensors
from ..._core.settings import Settings
from ..._kernels.tasks import Ending, Limits, ProgramGiven, ProgramSeeds
from ..._ops.certified import Fused
from ..fused import as_outcome, backward_limits, limits
from ..rehearsal import Numbers
from .adjoint import Adjoint
from .intake import allowed_error
from .program import Point
from .records import Inputs, Solution, StaticOptions

KERNEL_COVERS = (
    "Only the GPU kernel does without it, which needs the extra `cuda`, and the default method, adaptive and "
    "finish. It solves small dense programs without an entropy."
)

MOST_VARIABLES, _MOST_LINEAR_VARIABLES, _MOST_ENTRIES = 400, 48, 2**19
"""The kernel changes one constraint at a time. A larger linear program seldom ends without degeneracy."""

_USUAL_STEPS = 200
"""They only size a launch."""


def solve_fused(
    inputs: Inputs, size: int, settings: Settings, static: StaticOptions
) -> Fused[Inputs, Solution] | None:
    """The driver starts afresh on what the kernel leaves."""
    if (kernels := _kernels_for(inputs, settings)) is None:
        return None
    given, most = _given(inputs, allowed_error(static.precision)), limits(settings, inputs.tol, _USUAL_STEPS)
    certified = kernels.guarded(
        lambda: kernels.certify_program(given, size, settings.dtype, most),
        lambda: _Rehearsal(kernels, inputs).solves(settings.dtype),
    )
    return None if certified is None else as_outcome(certified, Solution(*certified.found), lambda _: inputs)


def solve_adjoint_fused(
    inputs: Inputs,
    point: Point,
    status: Tensor,
    on_x: Tensor | None,
    on_duals: Tensor | None,
    settings: Settings,
) -> tuple[Adjoint | None, Tensor | None]:
    """Also returns the instances that it leaves, if it leaves only some."""
    if (kernels := _kernels_for(inputs, settings)) is None:
        return None, None
    given, seeds = (
        _given(inputs._replace(init=point.x, init_duals=point.duals), 0.0),
        ProgramSeeds(status, on_x, on_duals),
    )
    found = kernels.guarded(
        lambda: kernels.pull_back_program(given, seeds, len(status), backward_limits(settings, status)),
        lambda: _Rehearsal(kernels, inputs).pulls_back(),
    )
    return (None, None) if found is None else (Adjoint(*found.gradient), found.left)


def _kernels_for(inputs: Inputs, settings: Settings) -> _kernels.Kernels | None:
    n, is_sparse = inputs.q.shape[1], any([own is not None for own in inputs[-3:]])  # noqa: C419
    is_small = n <= (_MOST_LINEAR_VARIABLES if inputs.Q is None else MOST_VARIABLES)
    is_small = is_small and n * (n + inputs.row_count()) <= _MOST_ENTRIES
    if is_sparse or inputs.entropy is not None or not (is_small and settings.fused):
        return None
    return _kernels.load(settings.backend, inputs.q.device)


def _given(inputs: Inputs, allowed: float) -> ProgramGiven:
    rows = inputs.row_count()
    return ProgramGiven(*inputs[:9], inputs.init, inputs.init_duals, inputs.equations(), rows, allowed)


class _Rehearsal:
    """A GPU's kernels have to find a planted solution, and its derivative, on first use."""

    def __init__(self, kernels: _kernels.Kernels, like: Inputs) -> None:
        self.kernels, self.device, numbers = kernels, like.q.device, Numbers()
        n, has_limits = 5, like.lo is not None or like.hi is not None
        width = like.row_count() + has_limits * like.q.shape[1]
        m = max(3, kernels.small_like(2, n, width, self.device)[2] - n)
        root, self.rows, self.x, self.seed = (
            numbers.random(n, n),
            numbers.random(m, n) - 0.5,
            numbers.random(n),
            numbers.random(n),
        )
        self.Q = root.mT @ root + torch.diag_embed(1 + self.x)
        is_tight = torch.arange(m, device="cpu") < 2
        self.duals = (1 + numbers.random(m)) * is_tight
        q = -((self.Q @ self.x[..., None]) + self.rows.mT @ self.duals[..., None])[..., 0]
        rhs = (self.rows @ self.x[..., None])[..., 0] + ~is_tight
        self.inputs = Inputs(
            q,
            numbers.each(torch.nan),
            self.Q,
            self.rows[:, 1:],
            rhs[:, 1:],
            self.rows[:, :1],
            rhs[:, :1],
            self.x - 1,
        )

    def solves(self, dtype: torch.dtype) -> bool:
        certified = self.kernels.certify_program(self._given(self.inputs), 2, dtype, Limits(100, 100))
        if certified is None or certified.endings != {Ending.CONVERGED}:
            return False
        optimum = ((self.inputs.q + (self.Q @ self.x[..., None])[..., 0] / 2) * self.x).sum(1)
        lower, upper = certified.outcomes.lower.cpu(), certified.outcomes.upper.cpu()
        return bool(((lower <= optimum) & (optimum <= upper)).all()) and _agree(certified.found.x, self.x)

    def pulls_back(self) -> bool:
        given = self._given(self.inputs._replace(init=self.x, init_duals=self.duals))
        seeds = ProgramSeeds(
            torch.zeros(2, dtype=torch.int64, device=self.device), self.seed.to(self.device), None
        )
        found = self.kernels.pull_back_program(given, seeds, 2, Limits(100, 100))
        if found is None or found.left is not None:
            return False
        x, duals = (own.cpu()[..., None] for own in found.gradient[:2])
        balance = torch.cat([self.Q @ x + self.rows.mT @ duals, self.rows[:, :2] @ x, duals[:, 2:]], 1)[
            ..., 0
        ]
        return _agree(balance, torch.cat([self.seed, 0 * self.duals], 1))

    def _given(self, inputs: Inputs) -> ProgramGiven:
        return _given(map_tensors(lambda own: own.to(self.device), inputs), 1e-9)


def _agree(found: Tensor, expected: Tensor) -> bool:
    return torch.allclose(found.cpu(), expected, rtol=0, atol=1e-9)
