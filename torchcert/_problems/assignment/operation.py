"""An assignment as one differentiable operation."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batch import batch_size, expand, per_instance
from ..._core.faults import anywhere
from ..._core.numerics import INF
from ..._core.records import Tensors
from ..._core.report import Diagnosis
from ..._driver.certificate import Certificate, Outcome, chosen_tolerance
from ..._kernels import Kernels
from ..._kernels.tasks import AssignmentGiven
from ..._ops.certified import INVALID, Fused, Pulled
from ..._ops.operation import Field, Layout
from ...status import Status
from ..fused import as_outcome, limits
from ..rehearsal import FusedOperation, Numbers
from .certifier import certify, inverse
from .records import Cotangents, Inputs, Solution, StaticOptions
from .search import match


class Prepared(NamedTuple):
    cost: Tensor
    """In float64, and `inf` at padding."""
    tol: Tensor
    rows: Tensor
    columns: Tensor
    """Whether each is live."""
    candidate: Tensor | None


class SolveAssignment(FusedOperation[Inputs, Prepared, Solution]):
    """The route is 1 if the columns are the smaller side."""

    static_type, inputs_type, solution_type, cotangents_type = StaticOptions, Inputs, Solution, Cotangents
    fused_inputs = ("cost",)
    valid_input = "costs between live points must be neither NaN nor -inf"

    def is_twice_differentiable(self, inputs: Inputs) -> bool:
        return not self.static.certify

    def solution_layout(self, inputs: Inputs) -> Layout:
        n, m = inputs.cost.shape[1:]
        return {"col_of_row": Field(torch.int64, (n,), -1), "row_of_col": Field(torch.int64, (m,), -1)}

    def planted(self, numbers: Numbers, n: int, m: int) -> Inputs:
        return Inputs(numbers.random(n, m), numbers.each(torch.nan), numbers.padded(n), numbers.padded(m))

    def solve_fused(self, kernels: Kernels, inputs: Inputs, size: int) -> Fused[Inputs, Solution] | None:
        paths = min(inputs.cost.shape[1:])  # each takes a sweep at most
        allowed = limits(self.settings._replace(max_iter=paths), inputs.tol, paths)
        found = kernels.certify_assignment(AssignmentGiven(*inputs[:-1]), size, self.settings.dtype, allowed)
        return None if found is None else as_outcome(found, Solution(*found.found), lambda _: inputs)

    def prepare(self, inputs: Inputs) -> tuple[Tensor, Prepared]:
        cost, tol, *masks, candidate = per_instance(inputs)
        rows, columns = (
            tol.new_ones(len(tol), count, dtype=torch.bool) if mask is None else mask
            for mask, count in zip(masks, cost.shape[1:])
        )
        cost = torch.where(rows[:, :, None] & columns[:, None], cost.double(), INF)
        routes = (
            (rows.sum(-1) > columns.sum(-1)).long().masked_fill(~(cost > -INF).flatten(1).all(-1), INVALID)
        )
        return routes, Prepared(cost, tol, rows, columns, candidate)

    def closed_form(self, prepared: Prepared, route: int) -> Certificate[Solution]:
        cost, tol, rows, columns, candidate = prepared
        if 0 in cost.shape[1:]:
            value, lower, upper = (torch.zeros_like(tol) + cost.sum() for _ in range(3))
            nobody = Solution(*(torch.full_like(own, -1, dtype=torch.int64) for own in (rows, columns)))
            return Certificate(nobody, value, lower, upper, value, tol=chosen_tolerance(tol, value))
        if candidate is not None:
            usable = torch.where((candidate >= 0) & (candidate < cost.shape[2]), candidate, -1)
            is_matching = (inverse(usable, cost.shape[2]) >= 0).sum(-1) == (candidate != -1).sum(-1)
            candidate = torch.where(is_matching[:, None], usable, -1)
        if route:
            cost, rows, candidate = (
                cost.mT,
                columns,
                None if candidate is None else inverse(candidate, cost.shape[2]),
            )
        best = match(cost, rows)
        found = certify(cost, rows, best, best.col_of_row if candidate is None else candidate, tol)
        solution = Solution(*found.solution[::-1]) if route else found.solution
        return found._replace(solution=solution, finishing_steps=rows.sum(-1))

    def distance(self, prepared: Prepared, outcome: Outcome[Solution]) -> Tensor:
        return outcome.distance

    def faults(self, inputs: Inputs) -> Sequence[Diagnosis]:
        cost = self.prepare(inputs)[1].cost
        return [
            anywhere(
                cost.isnan(), "cost has a NaN; look for its source, or mark padding by row_mask and col_mask"
            ),
            anywhere(cost == -INF, "cost has a -inf; a pair is forbidden by +inf"),
        ]

    def diagnoses(self, outcome: Outcome[Solution]) -> Sequence[Diagnosis]:
        remedy = "the allowed pairs cannot match the whole smaller side; give the others a large finite cost"
        return [Diagnosis(outcome.status == Status.INFEASIBLE, remedy)]

    def fused_pullback(
        self, inputs: Inputs, outcome: Outcome[Solution], cotangents: Cotangents, wanted: Sequence[str]
    ) -> Pulled:
        """An instance without a solution has no pairs."""
        assert cotangents.value is not None
        size, (n, m) = batch_size(inputs, outcome, cotangents), inputs.cost.shape[1:]
        columns = expand(outcome.solution.col_of_row, size)[..., None]
        slopes = torch.where(columns >= 0, cotangents.value[:, None, None], 0.0)
        blank = slopes.new_zeros(size, n, m)
        return Pulled({"cost": blank.scatter_(2, columns.clamp(min=0), slopes) if m else blank})

    def implicit(
        self,
        inputs: Inputs,
        outcome: Outcome[Solution],
        cotangents: Cotangents,
        route: int,
        wanted: Sequence[str],
    ) -> Tensors:
        return self.fused_pullback(inputs, outcome, cotangents, wanted).gradients
