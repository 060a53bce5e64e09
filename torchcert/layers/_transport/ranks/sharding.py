"""`EntropicOT` with `group=`, where each rank keeps its own rows of the cost, and vectors are common."""

from typing import Any

import torch
from torch import Tensor

from ...._core.batch import per_instance
from ...._core.group import Group
from ...._core.numerics import dot, ratio
from ...._core.records import named
from ...._core.tuning import GARBAGE_POTENTIAL
from ...._driver.certificate import Outcome
from ...._problems.transport.operation import SolveTransport
from ...._problems.transport.records import Inputs, Solution
from ...._problems.transport.refinement.operation import Potentials, RefinePotentials
from ..base import Call, TransportLayer
from ..exact import refine

_SHARED = ("b", "reg", "rho_rows", "rho_columns", "mass")


def solve_sharded(
    layer: TransportLayer, own: Call, group: Group
) -> tuple[Call, Outcome[Solution], Potentials | None]:
    """This rank's part of the call, with `b` rescaled, of the outcome, and of any exact potentials."""
    whole = _joined(own, group)
    operation, inputs = layer._operation(whole)
    operation = SolveTransport(operation.settings, operation.static._replace(group=group))
    is_balanced = layer.unbalanced is None and layer.mass is None
    outcome, potentials = layer._outcome(whole, operation, inputs), None
    if layer._is_refined(whole):
        refinement = RefinePotentials(
            operation.settings._replace(quiet=True, history=False), operation.static
        )
        f, g = (own.reshape(outcome.status.numel(), own.shape[-1]) for own in outcome.solution[:2])
        potentials = refine(refinement, inputs, f, g, outcome.status.flatten())
        potentials = whole.arguments.unflatten(per_instance(potentials, len(f)))
    return _own_part(own, whole.inputs, outcome, potentials, group, is_balanced)


def _joined(own: Call, group: Group) -> Call:
    """The call with common vectors. The points and the cost stay this rank's."""
    inputs, arguments = own.inputs, own.arguments
    error = arguments.per_instance(torch.where((inputs.a != 0).any(-1), inputs.error, 0.0), 0)
    shared: dict[str, Any] = {name: group.share(t) for name, t in named(inputs).items() if name in _SHARED}
    relative = torch.zeros_like(error) if inputs.relative_error is None else inputs.relative_error
    errors = group.max(
        torch.stack([error, arguments.per_instance(relative, 0)]).nan_to_num(torch.inf, torch.inf)
    )
    return own._replace(
        inputs=inputs._replace(
            a=group.gather(arguments.per_instance(inputs.a, 1)),
            error=errors[0],
            init=None if inputs.init is None else group.first(inputs.init.double()),
            relative_error=None if inputs.relative_error is None else errors[1],
            cost=None,
            shard=_without_garbage(inputs, 0.0),
            **shared,
        )
    )


def _without_garbage(inputs: Inputs, filling: float) -> Tensor | None:
    """Padding may hold anything, and a weight of 0 does not cancel NaN."""
    if inputs.cost is None or bool((inputs.a > 0).all() & (inputs.b > 0).all()):
        return inputs.cost
    live = (inputs.a > 0)[..., None] & (inputs.b > 0)[..., None, :]
    return torch.where(live | (inputs.cost.abs() < GARBAGE_POTENTIAL), inputs.cost, filling)


def _own_part(
    own: Call,
    whole: Inputs,
    outcome: Outcome[Solution],
    potentials: Potentials | None,
    group: Group,
    is_balanced: bool,
) -> tuple[Call, Outcome[Solution], Potentials | None]:
    solution, inputs, count = outcome.solution, own.inputs, group.counts[group.rank]
    b = whole.b * ratio(whole.a.sum(-1), whole.b.sum(-1))[..., None] if is_balanced else whole.b
    value, f, g, transport_cost, b, *rest = group.adopt(
        outcome.value, solution.f, solution.g, solution.transport_cost, b, *(potentials or ())[:3]
    )
    if potentials is not None:
        potentials = potentials._replace(f=rest[-3][..., group.rows], g=rest[-2], rescaled_b=rest[-1])
    if (factors := solution.factors) is not None:
        assert factors.row_sums is not None
        # The solver leaves a point without weight any potential, but the slope in its weight reads that.
        centring = is_balanced * ratio(dot(whole.a, f - factors.plan_f), whole.a.sum(-1))[..., None].detach()
        factors = factors._replace(
            plan_f=torch.where(whole.a > 0, factors.plan_f, f.detach() - centring)[..., group.rows],
            plan_g=torch.where(whole.b > 0, factors.plan_g, g.detach() + centring),
            row_rest=factors.row_rest[..., group.rows],
            row_sums=None,
        )
    solution = solution._replace(f=f[..., group.rows], g=g, transport_cost=transport_cost, factors=factors)
    far = _without_garbage(inputs, 10 * GARBAGE_POTENTIAL)  # later reads are to find no mass there
    cost, x = (None if rows is None else rows[..., :count, :] for rows in (far, inputs.x))
    inputs = inputs._replace(a=inputs.a[..., :count], b=b, cost=cost, x=x)
    return (
        own._replace(inputs=inputs, is_rescaled=True),
        outcome._replace(value=value, solution=solution),
        potentials,
    )
