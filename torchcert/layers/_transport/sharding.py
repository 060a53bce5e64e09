"""`EntropicOT` with `group=`: join the ranks' rows into one problem, and hand each its part of the answer."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core.batch import per_instance
from ..._core.conversion import as_tensor
from ..._core.group import Group
from ..._core.numerics import INF, dot, ratio
from ..._core.records import named
from ..._core.streams import forbids_waiting, refusal
from ..._core.tuning import GARBAGE_POTENTIAL
from ..._driver.certificate import Outcome
from ..._maths.scale import BLUR, UNBEARABLE
from ..._problems.transport.distributed.gathered import SolveGathered
from ..._problems.transport.operation import SolveTransport
from ..._problems.transport.records import Inputs, Solution, StaticOptions
from ..._problems.transport.refinement.operation import Potentials, RefinePotentials
from ..._problems.transport.survey import Demands, build_cost, survey_live_pairs
from ...costs import Grid, PointCloud
from .._arguments import Arguments
from .agreement import check_group, describe, on_all_ranks, require_equal
from .base import Call, TransportLayer
from .exact import refine
from .geometry import Side, is_streamed

_SHARED = ("b", "reg", "rho_rows", "rho_columns", "mass")


class _Reading(NamedTuple):
    """What a rank tells the others."""

    common: dict[str, str]
    """All that has to be the same, under its name in an error."""
    differentiated: set[str]
    records_gradients: bool
    has_masks: bool
    low: Tensor
    high: Tensor
    """Its costs' range per instance, in units of `reg`, on the host."""


def solve_across(
    layer: TransportLayer, processes: Any, cost: Any, sides: tuple[Side, Side], reg: Any, init: Any
) -> tuple[Call, Outcome[Solution], Potentials | None]:
    """This rank's part of the call, with `b` rescaled, of the outcome, and of any exact potentials."""
    check_group(processes)
    points = cost.x if isinstance(cost, PointCloud) else cost
    if isinstance(points, Tensor) and forbids_waiting(settings := layer._settings(Arguments()), points):
        raise refusal(settings, "group=")
    rows, told = on_all_ranks(processes, lambda: _count_rows(cost, sides[0].mask))
    counts, live = (list(own) for own in zip(*told))
    if not any(counts):
        raise ValueError("cost has no rows on any rank; give some to one of them.")
    group = Group(processes, counts)
    own, readings = on_all_ranks(
        processes,
        lambda: _read(
            layer, group, cost, rows, (_own_weights(sides[0], group, rows, live), sides[1]), reg, init
        ),
    )
    require_equal([reading.common for reading in readings])
    own = own._replace(inputs=_differentiated(own.inputs, readings))
    whole = _joined(own, group)
    operation, inputs = layer._operation(whole)
    if own.inputs.cost is not None and (own.unregularised or _has_masks(readings)):
        cost = group.gather(own.arguments.per_instance(own.inputs.cost, 2).mT).mT
        inputs = layer._operation(whole._replace(inputs=whole.inputs._replace(cost=cost, shard=None)))[1]
        operation = SolveGathered(operation.settings, operation.static, group)
    else:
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


def _count_rows(cost: Any, mask: Any) -> tuple[Any, tuple[int, Tensor | int]]:
    """Also how many are no padding, in each instance."""
    if torch._C._are_functorch_transforms_active():
        raise ValueError("group= does not work under torch.func; use batch dimensions and autograd.")
    if isinstance(cost, Grid):
        raise TypeError("With group=, cost must be a matrix or a PointCloud; pass a Grid's points instead.")
    name, given = ("x", cost.x) if isinstance(cost, PointCloud) else ("cost", cost)
    rows = as_tensor(name, given)
    if rows.dim() < 2:
        raise ValueError(
            f"{name} must have a row per point, even if it has none, not shape {tuple(rows.shape)}."
        )
    count = rows.shape[-2]
    return given if count else rows, (
        count,
        count if mask is None else as_tensor("row_mask", mask).sum(-1).cpu(),
    )


def _own_weights(side: Side, group: Group, rows: Any, live: list[Tensor | int]) -> Side:
    """By default they are uniform over all ranks. A rank without rows gets one without weight."""
    count, total, (a, mask) = group.counts[group.rank], sum(live), side
    if a is None and isinstance(total, Tensor):
        a = (1 / total.double().clamp(min=1.0))[..., None].expand(*total.shape, count).tolist()
    if count:
        return Side([1 / total] * count if a is None else a, mask)
    if a is not None and (a := as_tensor("a", a, rows.device)).shape[-1:] != (0,):
        raise ValueError(f"a must have shape (..., 0) on a rank without rows, not {tuple(a.shape)}.")
    padded = [0.0] if a is None else torch.nn.functional.pad(a, (0, 1))
    return Side(padded.tolist() if side.weights is None and isinstance(padded, Tensor) else padded)


def _read(
    layer: TransportLayer, group: Group, cost: Any, rows: Any, sides: tuple[Side, Side], reg: Any, init: Any
) -> tuple[Call, _Reading]:
    count, is_cloud = group.counts[group.rank], isinstance(cost, PointCloud)
    if count == 0:
        rows = torch.nn.functional.pad(rows, (0, 0, 0, 1))
    y = as_tensor("y", cost.y) if is_cloud else None
    if y is not None:
        stream = is_streamed(cost, max(group.counts), y.shape[-2] if y.dim() > 1 else 0)
        rows = replace(cost, x=rows, stream=stream)
    call = layer._read(rows, *sides, layer._reg(reg), certify=False, is_shard=True)
    call = call if init is None else layer._with_potential(call, init, rows)
    if is_cloud and call.inputs.cost is not None and call.inputs.relative_error is None:
        # A rank with outliers has such an error, and all ranks must make the same exchanges.
        call = call._replace(inputs=call.inputs._replace(relative_error=torch.zeros_like(call.inputs.error)))
    operation, flat = layer._operation(call)
    inputs, arguments = call.inputs, call.arguments
    common = {
        "the number of columns": call.geometry.columns,
        "the batch's shape": arguments.batch,
        "the device": inputs.a.device.type,
        "the precision": f"{arguments.dtype} with masses to {arguments.mass_slack:.1e}",
        "y": y,
        "metric": cost.metric if is_cloud else None,
        "stream": inputs.cost is None,
        "b": inputs.b,
        "reg": inputs.reg,
        "the rows' unbalanced": inputs.rho_rows,
        "the columns' unbalanced": inputs.rho_columns,
        "mass": inputs.mass,
        "tol": inputs.tol,
        "init's shape": None if inputs.init is None else tuple(inputs.init.shape),
        "exact transport": operation.static.unregularised,
        **operation.settings._asdict(),
    }
    return call, _Reading(
        {name: describe(value) for name, value in common.items()},
        {name for name, tensor in named(inputs).items() if tensor.requires_grad and torch.is_grad_enabled()},
        torch.is_grad_enabled(),
        *_survey(flat.per_instance(), operation.static),
    )


def _survey(inputs: Inputs, static: StaticOptions) -> tuple[bool, Tensor, Tensor]:
    """It runs all of a custom metric."""
    reg, is_idle = inputs.reg.detach(), inputs.moves_nothing()
    found = survey_live_pairs(build_cost(inputs, static), Demands.of_weights(inputs.a, inputs.b, reg))
    low, high = (
        (own / reg).masked_fill(is_idle, idle).cpu() for own, idle in ((found.low, INF), (found.high, -INF))
    )
    return bool(found.is_masked().any()), low, high


def _has_masks(readings: list[_Reading]) -> bool:
    """A rank's costs may all be masks, which only the others' show."""
    low, high = zip(
        *(
            torch.broadcast_tensors(told.low, told.high, *(own.low for own in readings))[:2]
            for told in readings
        )
    )
    extent = torch.stack(high).amax(0) - torch.stack(low).amin(0)
    return any(told.has_masks for told in readings) or bool((extent > BLUR * UNBEARABLE).any())


def _differentiated(inputs: Inputs, readings: list[_Reading]) -> Inputs:
    """The backward pass has collectives, so all ranks have to take the same one."""
    names = set().union(*(reading.differentiated for reading in readings)) - {
        "tol",
        "error",
        "relative_error",
    }
    for rank, reading in enumerate(readings):
        if names and not reading.records_gradients:
            raise ValueError(
                f"Rank {rank} has gradients switched off, but others need them; use one mode on all."
            )
    missing = {name: t for name, t in named(inputs).items() if name in names and not t.requires_grad}
    return inputs._replace(**{name: t.clone().requires_grad_() for name, t in missing.items()})  # type: ignore[arg-type]


def _joined(own: Call, group: Group) -> Call:
    """The call with common vectors. The points and the cost stay this rank's."""
    inputs, arguments = own.inputs, own.arguments
    error = arguments.per_instance(torch.where((inputs.a != 0).any(-1), inputs.error, 0.0), 0)
    shared: dict[str, Any] = {name: group.share(t) for name, t in named(inputs).items() if name in _SHARED}
    return own._replace(
        inputs=inputs._replace(
            a=group.gather(arguments.per_instance(inputs.a, 1)),
            error=group.stack(error).amax(0),
            init=None if inputs.init is None else group.first(inputs.init.double()),
            relative_error=None
            if inputs.relative_error is None
            else group.stack(arguments.per_instance(inputs.relative_error, 0)).amax(0),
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
    plans = [] if solution.plan is None else [solution.plan]
    value, f, g, transport_cost, b, *rest = group.adopt(
        outcome.value, solution.f, solution.g, solution.transport_cost, b, *plans, *(potentials or ())[:3]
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
    plan = rest[0][..., group.rows, :] if plans else None
    solution = solution._replace(
        f=f[..., group.rows], g=g, transport_cost=transport_cost, plan=plan, factors=factors
    )
    far = _without_garbage(inputs, 10 * GARBAGE_POTENTIAL)  # later reads are to find no mass there
    cost, x = (None if rows is None else rows[..., :count, :] for rows in (far, inputs.x))
    inputs = inputs._replace(a=inputs.a[..., :count], b=b, cost=cost, x=x)
    return (
        own._replace(inputs=inputs, is_rescaled=True),
        outcome._replace(value=value, solution=solution),
        potentials,
    )
