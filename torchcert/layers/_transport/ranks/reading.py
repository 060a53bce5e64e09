"""`EntropicOT` with `group=`: read each rank's part of a call, and choose whether to gather the rows."""

import math
import struct
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._core.conversion import as_tensor
from ...._core.group import Group
from ...._core.numerics import INF
from ...._core.streams import forbids_waiting, refusal
from ...._maths.scale import BLUR, UNBEARABLE
from ...._problems.transport.survey import Demands, build_cost, survey_live_pairs
from ....costs import Grid, PointCloud, SparseCost
from ..._calls.arguments import Arguments
from ..base import Call, TransportLayer
from ..geometry import Side
from .agreement import check_group, on_all_ranks

_MOST_GATHERED = 2**22
"""Entries of all ranks. Up to here, one kernel on the whole beats the latency of a collective a step."""

_TRACKED = ("a", "b", "reg", "cost", "x", "y", "rho_rows", "rho_columns", "mass", "init", "candidate_plan")

Reader = Callable[[Any, Side, bool], Call]
"""From a cost, its rows' side, and whether those are only one rank's."""


class _Told(NamedTuple):
    """What a rank tells the others."""

    rows: int
    has_weights: int
    has_mask: int
    is_streamed: int
    tracked: int
    """A bit for each input that requires a gradient."""
    records_gradients: int
    is_surveyed: int = 0
    has_masks: int = 0
    low: int = 0
    high: int = 0
    """The bits of its costs' range, in units of `reg`."""


class Shared(NamedTuple):
    group: Group
    call: Call
    is_gathered: bool
    """Whether that is the whole call, and not this rank's part."""


def read_across(layer: TransportLayer, processes: Any, cost: Any, rows: Side, read: Reader) -> Shared:
    check_group(processes)
    points = cost.x if isinstance(cost, PointCloud) else cost
    if isinstance(points, Tensor) and forbids_waiting(settings := layer._settings(Arguments()), points):
        raise refusal(settings, "group=")
    ranks = processes.size()
    own, told = on_all_ranks(
        processes, _Told, lambda: _read_own(layer, cost, rows, read, ranks, is_final=False)
    )
    group, is_streamed = (
        Group(processes, [each.rows for each in told]),
        any(each.is_streamed for each in told),
    )
    if not any(group.counts):
        raise ValueError("cost has no rows on any rank; give some to one of them.")
    tracked = _tracked(told)
    is_gathered = own.geometry.finds_vertex or (own.certify and bool(tracked))
    is_gathered |= not is_streamed and _is_gathered(layer, own, sum(group.counts))
    if isinstance(cost, PointCloud) and cost.stream is None:
        cost = replace(cost, stream=is_streamed)
    if not all(each.is_streamed == is_streamed and (is_gathered or each.is_surveyed) for each in told):
        own, told = on_all_ranks(
            processes, _Told, lambda: _read_own(layer, cost, rows, read, ranks, is_final=True)
        )
        is_gathered |= own.geometry.finds_vertex
    is_uniform = not any(each.has_weights or each.has_mask for each in told)
    a = _weights(own, group, told)
    if not is_gathered and (is_streamed or not _has_masks(told)):
        inputs = own.inputs._replace(a=a)
        missing = {
            name: _tracking(getattr(inputs, name)) for name in tracked if getattr(inputs, name) is not None
        }
        return Shared(group, own._replace(inputs=inputs._replace(**missing)), False)  # type: ignore[arg-type]
    return Shared(
        group,
        _gathered(own._replace(inputs=own.inputs._replace(a=a)), group, cost, read, tracked, is_uniform),
        True,
    )


def _is_gathered(layer: TransportLayer, own: Call, rows: int) -> bool:
    """Of a stored cost. A `tol` spares the refinement, which takes most of the collectives."""
    entries = math.prod(own.arguments.batch) * rows * own.geometry.columns
    is_small = layer.tol is None and entries <= _MOST_GATHERED
    return is_small or own.unregularised or own.inputs.candidate_plan is not None


def _own_rows(cost: Any) -> Tensor:
    if torch._C._are_functorch_transforms_active():
        raise ValueError("group= does not work under torch.func; use batch dimensions and autograd.")
    if isinstance(cost, Grid):
        raise TypeError("With group=, cost must be a matrix or a PointCloud; pass a Grid's points instead.")
    if isinstance(cost, SparseCost):
        raise TypeError(
            "With group=, cost must be a matrix or a PointCloud; solve a SparseCost in one process."
        )
    name, given = ("x", cost.x) if isinstance(cost, PointCloud) else ("cost", cost)
    rows = as_tensor(name, given)
    if rows.dim() < 2:
        raise ValueError(
            f"{name} must have a row per point, even if it has none, not shape {tuple(rows.shape)}."
        )
    return rows


def _read_own(
    layer: TransportLayer, cost: Any, side: Side, read: Reader, ranks: int, *, is_final: bool
) -> tuple[Call, _Told, dict[str, Any]]:
    """A rank without rows gets one without weight."""
    rows, is_cloud, given = _own_rows(cost), isinstance(cost, PointCloud), side
    if (count := rows.shape[-2]) == 0:
        cost = replace(cost, x=pad(rows, (0, 0, 0, 1))) if is_cloud else pad(rows, (0, 0, 0, 1))
        side = _without_rows(side, rows.device)
    call = read(cost, side, True)
    if is_cloud and call.inputs.cost is not None and call.inputs.relative_error is None:
        # A rank with outliers has such an error, and all ranks must make the same exchanges.
        call = call._replace(inputs=call.inputs._replace(relative_error=torch.zeros_like(call.inputs.error)))
    inputs, arguments, is_streamed = call.inputs, call.arguments, call.inputs.cost is None
    common = {
        "the number of columns": call.geometry.columns,
        "the batch's shape": arguments.batch,
        "the device": inputs.a.device.type,
        "the precision": f"{rows.dtype} in {arguments.dtype} with masses to {arguments.mass_slack:.1e}",
        "y": as_tensor("y", cost.y, arguments.device) if is_cloud else None,
        "metric": cost.metric if is_cloud else None,
        "stream": is_streamed if is_final else is_cloud,
        "b": inputs.b,
        "reg": inputs.reg,
        "the rows' unbalanced": inputs.rho_rows,
        "the columns' unbalanced": inputs.rho_columns,
        "mass": inputs.mass,
        "tol": inputs.tol,
        "the default tol": layer.tol is None,
        "init's shape": None if inputs.init is None else tuple(inputs.init.shape),
        "certify": call.certify and ("of potentials" if inputs.candidate_plan is None else "of a plan"),
        "exact transport": call.unregularised,
        **layer._settings(arguments)._asdict(),
    }
    is_recorded = torch.is_grad_enabled()
    tracked = [
        own is not None and own.requires_grad and is_recorded
        for own in map(inputs.__getattribute__, _TRACKED)
    ]
    tracked[_TRACKED.index("x")] |= is_cloud and is_recorded and rows.requires_grad
    flags = given.weights is not None, given.mask is not None, is_streamed
    told = _Told(count, *flags, sum(bit << k for k, bit in enumerate(tracked)), is_recorded)
    is_spared = call.geometry.finds_vertex or (not is_streamed and _is_gathered(layer, call, count * ranks))
    return call, told if is_spared and not is_final else _surveyed(told, layer, call), common


def _without_rows(side: Side, device: torch.device) -> Side:
    mask = None if side.mask is None else pad(as_tensor("row_mask", side.mask, device), (0, 1))
    if side.weights is None:
        return Side([0.0], mask)
    if (a := as_tensor("a", side.weights, device)).shape[-1:] != (0,):
        raise ValueError(f"a must have shape (..., 0) on a rank without rows, not {tuple(a.shape)}.")
    return Side(pad(a, (0, 1)), mask)


def _surveyed(told: _Told, layer: TransportLayer, call: Call) -> _Told:
    """It runs all of a custom metric."""
    operation, inputs = layer._operation(call)
    inputs = inputs.per_instance()
    reg, is_idle = inputs.reg.detach(), inputs.moves_nothing()
    found = survey_live_pairs(
        build_cost(inputs, operation.static), Demands.of_weights(inputs.a, inputs.b, reg)
    )
    ends = (
        torch.stack([found.low / reg, -found.high / reg]).nan_to_num(INF, INF, -INF).masked_fill(is_idle, INF)
    )
    low, high, has_masks = torch.cat(
        [pad(ends, (0, 1), value=INF).amin(1), found.is_masked().any()[None]]
    ).tolist()
    bits = struct.unpack("2q", struct.pack("2d", low, -high))
    return told._replace(is_surveyed=1, has_masks=int(has_masks), low=bits[0], high=bits[1])


def _has_masks(told: list[_Told]) -> bool:
    """A rank's costs may all be masks, which only the others' show."""
    lows, highs = zip(*(struct.unpack("2d", struct.pack("2q", each.low, each.high)) for each in told))
    return any(each.has_masks for each in told) or max(highs) - min(lows) > BLUR * UNBEARABLE


def _tracked(told: list[_Told]) -> list[str]:
    """The backward pass has collectives, so all ranks have to take the same one."""
    names = [name for k, name in enumerate(_TRACKED) if any(each.tracked >> k & 1 for each in told)]
    for rank, each in enumerate(told):
        if names and not each.records_gradients:
            raise ValueError(
                f"Rank {rank} has gradients switched off, but others need them; use one mode on all."
            )
    return names


def _tracking(tensor: Tensor) -> Tensor:
    return tensor if tensor.requires_grad else tensor.clone().requires_grad_()


def _weights(own: Call, group: Group, told: list[_Told]) -> Tensor:
    """By default they are uniform over all ranks' rows, or over those that the masks keep."""
    a, total = own.inputs.a, sum(group.counts)
    if all(each.has_weights for each in told):
        return a
    if any(each.has_mask for each in told):
        live = group.sum(own.arguments.per_instance((a != 0).sum(-1), 0)).clamp(min=1)[..., None]
        return a if told[group.rank].has_weights else (a != 0).double() / live
    return a if told[group.rank].has_weights else (a != 0).double() / total


def _gathered(own: Call, group: Group, cost: Any, read: Reader, tracked: list[str], is_uniform: bool) -> Call:
    arguments, inputs, count = own.arguments, own.inputs, group.counts[group.rank]
    given = {"x" if isinstance(cost, PointCloud) else "cost": _own_rows(cost)}
    if not is_uniform:
        given["a"] = inputs.a[..., :count, None]
    if inputs.candidate_plan is not None:
        given["candidate_plan"] = inputs.candidate_plan[..., :count, :].double()
    parts = [arguments.per_instance(_tracking(t) if name in tracked else t, 2) for name, t in given.items()]
    rows, *rest = group.join(*parts)
    call = read(
        replace(cost, x=rows) if isinstance(cost, PointCloud) else rows,
        Side(None if is_uniform else rest[0][..., 0]),
        False,
    )
    call.arguments.precisions = arguments.precisions
    call.arguments.own(rows)
    plan = None if inputs.candidate_plan is None else rest[-1]
    return call._replace(inputs=call.inputs._replace(init=inputs.init, candidate_plan=plan))
