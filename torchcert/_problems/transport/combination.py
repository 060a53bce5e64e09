"""A Sinkhorn divergence's bounds from those of its three terms: in torch, or by one launch on a GPU."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ... import _kernels
from ..._core.batch import batch_size, per_instance
from ..._core.numerics import INF, UNIT
from ..._core.records import Tensors, map_tensors, named, read
from ..._core.tuning import CLOSE_MEASURES, TERMS_MARGIN, TIGHTEST_TERMS, USUAL_TIGHTNESS
from ..._driver.certificate import Outcome, Trace, chosen_tolerance
from ..._kernels.tasks import DivergenceFound, DivergenceTerms
from ..._ops.operation import Field, Layout, Operation
from ...status import Status
from ..rehearsal import Numbers
from .divergence import StaticOptions, judge


class Potentials(NamedTuple):
    g_xy: Tensor
    g_xx: Tensor
    g_yy: Tensor


class Floor(NamedTuple):
    """What positive definite kernels guarantee (Feydy et al., 2019; Sejourne et al., 2019)."""

    value: Tensor
    lower: Tensor
    """With the rounding of the masses allowed for."""


class Scale(NamedTuple):
    unit: Tensor
    """`reg` times the mass."""
    floor: Floor | None
    tol: Tensor
    """The caller's."""


def potentials_of(terms: Outcome[tuple[Tensor, ...]]) -> Potentials:
    return Potentials(*[g.expand(*terms.lower.shape[1:], g.shape[-1]) for g in terms.solution])


def combine(terms: Outcome[tuple[Tensor, ...]], scale: Scale) -> Outcome[Potentials]:
    """The divergence's bounds, with the worst status among the terms."""
    floor, worst, ends = scale.floor, terms.status.amax(0), torch.stack([terms.lower, terms.upper], 1)
    lower, upper = _debiased(ends[0], ends[1:])
    cross, first, second = terms.value.unbind()
    value, is_valid = cross.sub(first + second, alpha=0.5), worst != Status.INVALID_INPUT.value
    value = value.masked_fill(value.isnan() & is_valid, 0.0)  # wild candidates make two terms infinite
    if floor is not None:  # the gradient stays that of the three terms
        lower = torch.where(is_valid, torch.maximum(lower, floor.lower), lower)
        value = torch.where(
            value < floor.value, floor.value + (value - value.detach()).nan_to_num(0.0), value
        )
    trace = terms.trace
    if trace is not None:  # the cross term's checks, against the self terms' final bounds
        trace = Trace(trace.history_iterations, *_debiased(torch.stack(trace[1:]), ends[1:, ..., None]))
    gap, tol = (upper - lower).nan_to_num(INF, INF), TERMS_MARGIN * (terms.tol.sum(0) + terms.tol[0])
    # By default the divergence is right only if every term is.
    tol = torch.where((worst > 0) & (worst < Status.INFEASIBLE.value), torch.minimum(tol, gap / 2), tol)
    assert terms.finishing_steps is not None
    return Outcome(
        potentials_of(terms),
        value=value,
        lower=lower,
        upper=upper,
        gap=gap,
        tol=chosen_tolerance(scale.tol, tol),
        converged=worst == Status.CONVERGED.value,
        status=worst,
        iterations=terms.iterations.amax(0),
        distance=torch.full_like(lower, INF),
        finishing_steps=terms.finishing_steps.sum(0),
        trace=trace,
    )


def _debiased(cross: Tensor, selves: Tensor) -> tuple[Tensor, Tensor]:
    """From the cross term's lower and upper bound, and those of each self term."""
    selves = selves.flip(1)
    middle, rounding = cross.sub(selves.sum(0), alpha=0.5), (cross.abs() + selves.abs().sum(0)).detach()
    lower, upper = middle[0].sub(rounding[0], alpha=8 * UNIT), middle[1].add(rounding[1], alpha=8 * UNIT)
    return lower.nan_to_num(-INF, INF, -INF), upper.nan_to_num(INF, INF, -INF)


def closeness(outcome: Outcome, scale: Scale) -> tuple[Tensor, Tensor]:
    """Whether the measures are so nearly equal that the terms' gradients cancel, and the tightness to ask."""
    value = outcome.value.detach() - (0.0 if scale.floor is None else scale.floor.value)
    share = value.abs() / (CLOSE_MEASURES * scale.unit.detach())
    return (share < 1) & (outcome.status == Status.CONVERGED.value), share.sqrt().clamp(
        min=TIGHTEST_TERMS
    ) / 8


class CombineTerms(Operation[DivergenceTerms, Outcome[DivergenceFound]]):
    """`combine`, `closeness` and `judge` at once. Only the value carries a gradient."""

    static_type, inputs_type, differentiable = StaticOptions, DivergenceTerms, ("value",)
    ranks, can_forgo_waiting = (1,) * 7 + (0,) * 4, True

    def layout(self, inputs: DivergenceTerms) -> Layout:
        reals = dict.fromkeys(
            ("value", "lower", "upper", "gap", "tol", "distance", "tightness"), Field(torch.float64)
        )
        counts = dict.fromkeys(("status", "iterations", "finishing_steps", "needs"), Field(torch.int64))
        return reals | counts | {"converged": Field(torch.bool)}

    def read_outputs(self, tensors: Tensors) -> Outcome[DivergenceFound]:
        return read(Outcome, tensors, solution=read(DivergenceFound, tensors))

    def is_twice_differentiable(self, inputs: DivergenceTerms) -> bool:
        return True

    def run(self, inputs: DivergenceTerms) -> Outcome[DivergenceFound]:
        kernels, size = _kernels.load(self.settings.backend, inputs.unit.device), batch_size(inputs)
        if size and kernels is not None:
            found = kernels.guarded(
                lambda: kernels.combine_terms(inputs, size), lambda: _agrees(kernels, inputs.unit.device)
            )
            if found is not None:
                return Outcome(found[1], *found[0])
        return _in_torch(per_instance(inputs))

    def pullback(
        self,
        inputs: DivergenceTerms,
        outputs: Outcome[DivergenceFound],
        cotangents: Tensors,
        wanted: Sequence[str],
    ) -> Tensors:
        half = -0.5 * cotangents["value"]
        return {"values": torch.stack([cotangents["value"], half, half], 1)}


def _in_torch(inputs: DivergenceTerms) -> Outcome[DivergenceFound]:
    value, lower, upper, tol, status, steps, finishing = (own.T for own in inputs[:7])
    floor = (
        None
        if inputs.floor_value is None or inputs.floor_lower is None
        else Floor(inputs.floor_value, inputs.floor_lower)
    )
    scale = Scale(inputs.unit, floor, inputs.asked)
    outcome = combine(
        Outcome((value.T,) * 3, value, lower, upper, upper, tol, status, status, steps, upper, finishing),
        scale,
    )
    (is_close, tightness), (converged, status) = (
        closeness(outcome, scale),
        judge(outcome.gap, outcome.tol, outcome.status),
    )
    found = DivergenceFound(
        torch.where(is_close, tightness, USUAL_TIGHTNESS), torch.where(is_close, 2, (~converged).long())
    )
    return Outcome._make([found, *outcome._replace(converged=converged, status=status)[1:]])


def _agrees(kernels: _kernels.Kernels, device: torch.device) -> bool:
    """The kernel's test on first use."""
    numbers = Numbers()
    value, width, steps = numbers.random(3), numbers.random(3) / 100, (100 * numbers.random(3)).long()
    scale = numbers.each(0.1, 1e4), numbers.each(1e-4, torch.nan), numbers.each(0.0), numbers.each(-1e-9)
    terms = DivergenceTerms(value, value - width, value + width, 2 * width, 0 * steps, steps, steps, *scale)
    found = kernels.combine_terms(map_tensors(lambda own: own.to(device), terms), len(value))
    expected = named(_in_torch(terms))
    return found is not None and all(
        torch.allclose(own.cpu().double(), expected[name].double(), 1e-12, 0.0)
        for name, own in (named(found[0]) | named(found[1])).items()
    )
