"""The exact potentials of a solved problem, as a differentiable operation of their own."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ...._core.batch import batch_size, expand, per_instance, take
from ...._core.records import Tensors, named, read
from ...._core.report import complain
from ...._core.streams import refusal
from ...._maths.linear import report_backward
from ...._ops.certified import DOUBLE
from ...._ops.operation import Field, Layout, Operation
from ....status import Status
from ...scaling.marginals import Exact
from ..gradients.records import Wanted
from ..potentials import answer
from ..records import Cotangents, Inputs, StaticOptions
from . import adjoint
from .newton import SHORT, Reached, Refined, refine
from .replies import Replies, Sides

_LIGHT = 1e-4
"""Of the mean sum. Where a lighter row's mass goes can depend on links that the other rows do not show."""


class Solved(NamedTuple):
    inputs: Inputs
    """Its `init` is the certified `g`."""
    status: Tensor

    def statuses(self, size: int) -> Tensor:
        """An empty plan has no potentials to refine."""
        return expand(torch.where(self.inputs.moves_nothing(), Status.INFEASIBLE, self.status), size)


class Potentials(NamedTuple):
    f: Tensor
    g: Tensor
    rescaled_b: Tensor
    reached: Tensor
    goal: Tensor
    """Both are `Reached.NO_DIGITS` for an instance without potentials."""


class RefinePotentials(Operation[Solved, Potentials]):
    """An instance that has not converged keeps its `g`, and one without a solution gets zeros."""

    static_type = StaticOptions
    static: StaticOptions
    differentiable = ("f", "g", "rescaled_b")
    outputs: ClassVar[str] = "f, g and log_plan"
    last_step = SHORT

    @property
    def traceable(self) -> bool:  # type: ignore[override]
        return not callable(self.static.metric)

    def refusal(self) -> RuntimeError:
        remedy = "With a tol= of your own, they come from the certified potentials as those are."
        return refusal(self.settings, f"the exact {self.outputs}", remedy)

    def is_twice_differentiable(self, inputs: Solved) -> bool:
        return inputs.inputs.cost is not None and self.static.group is None

    def layout(self, inputs: Solved) -> Layout:
        rows, columns = (DOUBLE._replace(shape=own.shape[1:]) for own in inputs.inputs[:2])
        return {
            "f": rows,
            "g": columns,
            "rescaled_b": columns,
            **dict.fromkeys(("reached", "goal"), Field(torch.int64)),
        }

    def read_inputs(self, tensors: Tensors) -> Solved:
        return read(Solved, tensors, inputs=read(Inputs, tensors))

    def read_outputs(self, tensors: Tensors) -> Potentials:
        return read(Potentials, tensors)

    def run(self, inputs: Solved) -> Potentials:
        size = batch_size(inputs)
        given, status = inputs.inputs.per_instance(size), inputs.statuses(size)
        found = Potentials(
            given.a.new_zeros(given.a.shape),
            given.b.new_zeros(given.b.shape),
            given.b.clone(),
            *status.new_zeros(2, size),
        )
        for has_converged in (True, False):
            rows = (_is_solved(status) & ((status == Status.CONVERGED) == has_converged)).nonzero()[:, 0]
            if len(rows):
                own = self._potentials(given if len(rows) == size else take(given, rows), has_converged)
                for whole, part in zip(found, own):
                    whole[rows] = part
        self.report(found.reached, found.goal)
        return found

    def report(self, reached: Tensor, goal: Tensor) -> None:
        if not self.settings.quiet and (count := int(self._falls_short(reached, goal).sum())):
            complain(
                self.settings.on_fail,
                f"{self.settings.layer}: {self.outputs} may be inexact on {count} of {reached.numel()} "
                "instances, though the plan and its bounds hold. The plan links some points by too little "
                "mass, or pays costs that dwarf reg. Regularise more, or give padding a weight of 0.",
            )

    def pullback(
        self, inputs: Solved, outputs: Potentials, cotangents: Tensors, wanted: Sequence[str]
    ) -> Tensors:
        size = batch_size(inputs, outputs, cotangents)
        seeds = {name: expand(seed, size) for name, seed in cotangents.items()}
        given, needs = inputs.inputs.per_instance(size), Wanted.among(wanted)
        whole = (
            given,
            per_instance(outputs, size),
            adjoint.Seeds(read(Cotangents, seeds), given.b, seeds.get("rescaled_b")),
        )
        rows = _is_solved(inputs.statuses(size)).nonzero()[:, 0]
        if len(rows) in (0, size):
            return self._gradients(*whole, needs) if len(rows) else {}
        parts = self._gradients(*take(whole, rows), needs)
        return {
            name: part.new_zeros(size, *part.shape[1:]).index_put((rows,), part)
            for name, part in parts.items()
        }

    def _goal(self, sides: Sides, g: Tensor) -> Tensor:
        return torch.full_like(g[:, 0], Reached.FIRM, dtype=torch.int64)

    def _falls_short(self, reached: Tensor, goal: Tensor) -> Tensor:
        return reached < goal

    def _potentials(self, inputs: Inputs, has_converged: bool) -> Potentials:
        assert inputs.init is not None
        sides, g = Sides.of_inputs(inputs, self.static, self.settings), inputs.init
        reached = goal = torch.full_like(g[:, 0], Reached.NOTHING, dtype=torch.int64)
        if has_converged:
            g, reached, _ = refine(sides, g, goal := self._goal(sides, g), self.last_step)
        pieces = sides.pieces() if sides.is_stored else [slice(None)]
        f, g = map(torch.cat, zip(*(Replies(*take((sides, g), piece)).potentials() for piece in pieces)))
        return Potentials(f, g, sides.constraints.columns.weights, reached, goal)

    def _gradients(self, inputs: Inputs, found: Potentials, seeds: adjoint.Seeds, wanted: Wanted) -> Tensors:
        sides, g, goal = Sides.of_inputs(inputs, self.static, self.settings), found.g, found.goal
        refined, has_converged = Refined(g, found.reached), goal > Reached.NOTHING
        if self.last_step > SHORT and bool(has_converged.any()):
            goal = torch.full_like(goal, Reached.FIRM) if wanted.weights else goal.clamp(min=Reached.ROWS)
            refined = refine(sides, g.detach(), goal)
            refined = refined._replace(g=refined.g + (g - g.detach()))
        gradients, is_exact = adjoint.pull_back(sides, refined, seeds, wanted)
        is_seeded = torch.stack(
            [own.any(-1) for own in seeds.cotangents if own is not None] or [~has_converged]
        ).any(0)
        report_backward(has_converged & is_seeded & ~(is_exact & (refined.reached >= goal)), self.settings)
        return named(gradients)


class RefineRows(RefinePotentials):
    """Only as far as makes each row of the plan right."""

    outputs = "the rows' maps"
    last_step = 2e-2
    """It leaves an error that the maps can bear, though not all their slopes."""

    def _goal(self, sides: Sides, g: Tensor) -> Tensor:
        rows, reg = sides.constraints.rows, sides.reg
        sums = rows.weights
        if type(rows) is not Exact:
            minima = answer(sides.cost, sides.constraints.columns.weights, g, reg).soft_minimum
            sums = rows.respond(minima, reg)[1]
        is_light = (rows.weights > 0) & (sums < _LIGHT * sums.mean(-1, keepdim=True))
        return torch.where(is_light.any(-1), Reached.FIRM, Reached.ROWS)

    def _falls_short(self, reached: Tensor, goal: Tensor) -> Tensor:
        """Without digits in the potentials, a stored plan gives the rows."""
        is_stored = self.static.metric is None and self.static.grid is None
        return (reached < goal) & ((reached != Reached.NO_DIGITS) | (not is_stored))


class RefineRowsFully(RefineRows):
    """For a slope in an option, which is a sum over the plan whose terms largely cancel."""

    last_step = SHORT


def _is_solved(status: Tensor) -> Tensor:
    return status < Status.INFEASIBLE
