"""Entropic, unbalanced, partial and exact optimal transport."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Unpack

import torch
from torch import Tensor

from .._costs.grid import coordinates
from .._solve.batch import Tensors
from .._solve.conversion import as_tensor
from .._solve.numerics import ratio
from ..costs import Grid, PointCloud
from ..methods import State
from ..result import Result, _register
from ._arguments import Arguments
from ._coupling import Coupling
from ._geometry import Geometry
from ._transport import TransportLayer
from .base import Options, _is_zero

__all__ = ["EntropicOT", "TransportResult"]


@_register
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TransportResult(Result):
    """A `Result` whose `distance` bounds the L1 norm of the plan's error.

    - `plan`: a feasible plan, `(..., n, m)`; `None` for a streamed cost, where `apply` stands in.
    - `f`, `g`: the potentials of the rows and columns, in cost units.
    - `transport_cost`: `<cost, plan>`.
    """

    plan: Tensor | None
    f: Tensor
    g: Tensor
    transport_cost: Tensor
    _coupling: Coupling = field(repr=False)

    @property
    def _factors(self) -> Coupling:
        if self._coupling is None:
            raise ValueError(
                "This result was trimmed with keep=; solve without it to use the plan's factors."
            )
        return self._coupling

    @property
    def log_plan(self) -> Tensor:
        """The plan's logarithm, from the potentials, so it is finite where `plan` underflows."""
        if self._factors.unregularised and self.plan is not None:
            return self.plan.log()
        return self._coupling.log_plan().to(self.value.dtype)

    def apply(self, matrix: Any) -> Tensor:
        """`plan @ matrix` for `matrix` of shape `(..., m, k)` or `(m,)`, even if the plan is not stored."""
        matrix, columns = as_tensor("matrix", matrix, self.value.device), self._factors.b.shape[-1]
        if matrix.dim() == 1:
            return self.apply(matrix[:, None])[..., 0]
        if matrix.dim() == 0 or matrix.shape[-2] != columns:
            raise ValueError(f"matrix must have shape (..., {columns}, k), not {tuple(matrix.shape)}.")
        if self.plan is not None:
            return self.plan @ matrix.to(self.plan.dtype)
        return self._coupling.apply(matrix).to(self.value.dtype)

    def barycentric_map(self, points: Any = None) -> Tensor:
        """Where each row's mass goes on average; `points` default to the cost's own. 0 for empty rows."""
        if points is None and self._factors.points is None:
            raise ValueError("A cost matrix has no points of its own; pass points of shape (..., m, d).")
        given = self._factors.points if points is None else points
        points = as_tensor("points", given, self.value.device).to(self.value.dtype)
        points = torch.where((self._coupling.b > 0)[..., None], points, 0.0)
        moved = self.apply(torch.cat([points, torch.ones_like(points[..., :1])], -1))
        return ratio(moved[..., :-1], moved[..., -1:])


class EntropicOT(TransportLayer):
    """Optimal transport: `min <C, P> + reg KL(P | a b^T)` over plans `P` with marginals `a` and `b`.

    - `reg`: a number, or a positive tensor, which may be learned or differ by instance. The number 0
      gives exact transport.
    - `unbalanced`: `rho` replaces the marginal constraints with `rho KL(P 1 | a) + rho KL(P^T 1 | b)`. In
      a pair, `inf` keeps that side exact.
    - `mass`: makes the marginals upper limits, and moves this much in total.
    """

    _shown = ("reg", "unbalanced", "mass")
    _input_ranks = (2, 1, 1)

    def __init__(
        self,
        reg: float | Tensor,
        *,
        unbalanced: Any = None,
        mass: float | Tensor | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(reg, unbalanced, mass, **options)
        self._check_options()

    def forward(self, cost: Any, a: Any = None, b: Any = None, *, init: Any = None) -> TransportResult:
        """Solve for a `cost` of shape `(..., n, m)`, a `PointCloud` or a `Grid`.

        `a` and `b` are uniform, of total 1, when omitted. If their masses differ by rounding, `b` is
        rescaled to the mass of `a`. A zero weight is padding, and an `inf` cost forbids a pair. `init` is an
        earlier result or a guess of `g`.
        """
        arguments, geometry = self._read(cost, a, b)
        if init is not None:
            self._read_potential(arguments, _potential(init), cost, geometry, certify=False)
        return self._run(arguments, geometry, cost, certify=False)

    def certify(self, cost: Any, a: Any = None, b: Any = None, *, candidate: Any) -> TransportResult:
        """Bound the optimum from a `candidate`, with no solve: a result, a potential `g`, or a plan.

        A tensor counts as a plan if it ends in `(n, m)` and has all the batch's dimensions before that.
        `gap`, `lower` and `upper` are differentiable in the candidate.
        """
        arguments, geometry = self._read(cost, a, b)
        shape = (geometry.rows, geometry.columns)
        potential: TransportResult | Tensor | None
        if isinstance(candidate, TransportResult):
            potential, plan = candidate, candidate.plan if "cost" in arguments.tensors else None
        else:
            given = as_tensor("candidate", candidate, arguments.device)
            is_plan = tuple(given.shape[-2:]) == shape and given.dim() >= len(arguments.batch) + 2
            potential, plan = (None, given) if is_plan else (given, None)
        if potential is not None:
            self._read_potential(arguments, _potential(potential), cost, geometry, certify=True)
        if plan is not None:
            if "cost" not in arguments.tensors:
                raise ValueError("candidate is a plan, but the cost is streamed; pass g, or stream=False.")
            arguments.add("candidate_plan", arguments.read("candidate", plan, shape, data=False), 2)
        return self._run(arguments, geometry, cost, certify=True)

    def states(self, cost: Any, a: Any = None, b: Any = None) -> Iterator[State]:
        """The method's states, without end: `dual` is `g`, and points are the plan's column sums."""
        operation, inputs = self._operation(*self._read(cost, a, b))
        return operation.states(inputs)

    def _run(self, arguments: Arguments, geometry: Geometry, cost: Any, *, certify: bool) -> TransportResult:
        outputs = self._transport(arguments, geometry, certify)
        outputs["value"] = outputs["value"].to(arguments.dtype)
        f, g = outputs["f"].to(arguments.dtype), outputs["g"].to(arguments.dtype)
        if geometry.image is not None:
            f, g = f.unflatten(-1, geometry.image), g.unflatten(-1, geometry.image)
        coupling = self._couple(arguments, geometry, cost, outputs)
        plan, transport_cost = outputs.get("plan"), outputs["transport_cost"]
        return self._result(
            TransportResult,
            outputs,
            certify,
            plan=plan,
            f=f,
            g=g,
            transport_cost=transport_cost,
            _coupling=coupling,
        )

    def _couple(self, arguments: Arguments, geometry: Geometry, cost: Any, outputs: Tensors) -> Coupling:
        given, ranks = dict(arguments.tensors), dict(arguments.ranks, points=2)
        if isinstance(cost, PointCloud):
            given["points"] = as_tensor("y", cost.y, arguments.device)
        elif isinstance(cost, Grid):
            given["points"] = coordinates(tuple(cost.shape), given["a"].device)
        parts: dict[str, Any] = {
            name: given[name].expand(
                arguments.batch + tuple(given[name].shape[given[name].dim() - ranks[name] :])
            )
            for name in ("a", "b", "reg", "cost", "x", "y", "points")
            if name in given
        }
        parts.update(f=outputs["f"], g=outputs["g"])
        if "plan" not in outputs:  # the very potentials of the certified plan, with the others' gradients
            parts.update({p: outputs[f"plan_{p}"] + (parts[p] - parts[p].detach()) for p in "fg"})
        if _is_zero(self.reg) and "plan" not in outputs:  # a vertex does not move with the cost
            parts = {name: part if name == "points" else part.detach() for name, part in parts.items()}
            parts["reg"] = outputs["level"]
        if "plan" not in outputs and self.unbalanced is None:
            parts.update({name: outputs[name] for name in ("shrink", "row_rest", "column_rest")})
        parts.update({name: outputs[name] for name in ("row_sums", "column_sums") if name in outputs})
        balanced = self.unbalanced is None and self.mass is None
        return Coupling(
            **parts,
            balanced=balanced,
            unregularised=_is_zero(self.reg),
            metric=geometry.metric,
            grid=geometry.grid,
        )


def _potential(given: Any) -> Any:
    return given._factors.g if isinstance(given, TransportResult) else given
