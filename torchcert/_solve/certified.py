"""An operation that solves or certifies a batch: routing instances, and filling in every result field."""

from collections.abc import Iterator, Sequence
from typing import ClassVar

import torch
from torch import Tensor

from ..methods import State
from ..status import Status
from .batch import Tensors, expand, take
from .driver import Check, Problem, close, solve
from .numerics import INF
from .operation import Layout, Operation, batch_size
from .report import Diagnosis, report

INVALID = -1
"""The route of an instance whose values are not allowed."""

COMMON_LAYOUT: Layout = {
    **dict.fromkeys(("lower", "upper", "gap", "tol", "distance"), ((), torch.float64)),
    "converged": ((), torch.bool),
    "status": ((), torch.int64),
    "iterations": ((), torch.int64),
}
_HISTORY = ("history_iterations", "history_lower", "history_upper")


class Certified(Operation):
    """Solves, or with a `candidate` among the inputs only certifies.

    Instances are split by route and solved apart, so one odd instance cannot change how the others
    are treated.
    """

    valid_input: ClassVar[str]
    """What `INVALID_INPUT` means for this problem."""
    solution: ClassVar[tuple[str, ...]]
    """The outputs of a solve that carry a gradient."""

    def fields(self, inputs: Tensors) -> Layout:
        """The layout of the outputs that this problem adds."""
        raise NotImplementedError

    def route(self, inputs: Tensors) -> tuple[Tensor, Tensors]:
        """A route per instance, and the inputs as `problem` takes them, with `tol` chosen."""
        raise NotImplementedError

    def problem(self, inputs: Tensors, route: int) -> Problem | Tensors:
        """The problem on one route, or its certificate if that has a closed form."""
        raise NotImplementedError

    def bound(self, problem: Problem, inputs: Tensors) -> Tensors:
        """What `Problem.certify` returns, for the candidate in `inputs`."""
        raise NotImplementedError

    def distance(self, inputs: Tensors, outputs: Tensors) -> Tensor:
        raise NotImplementedError

    def diagnoses(self, outputs: Tensors) -> Sequence[Diagnosis]:
        return ()

    def implicit(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors, wanted: Sequence[str]
    ) -> Tensors:
        """The pullback of a solve, on instances that have a solution."""
        raise NotImplementedError

    @property
    def differentiable(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("value", "lower", "upper", "gap") if self.variant.certify else self.solution

    def layout(self, inputs: Tensors) -> Layout:
        layout = {"value": ((), self.settings.dtype), **COMMON_LAYOUT} | self.fields(inputs)
        if self.settings.history:  # its length is known only afterwards, so it cannot be traced
            layout.update(dict.fromkeys(_HISTORY, ((), torch.float64)))
        return layout

    def run(self, inputs: Tensors) -> Tensors:
        size = batch_size(inputs)
        log: list[Check] = []
        routes, prepared = self.route(inputs) if size else (inputs["tol"][:0], inputs)
        routes = expand(routes, size)
        taken = [int(routes)] if size == 1 else routes.unique().tolist()
        if len(taken) == 1 and taken != [INVALID]:
            outputs = self._run_route(prepared, taken[0], log)
        else:
            outputs = self._blank(inputs, size)
            for route in set(taken) - {INVALID}:
                index = (routes == route).nonzero()[:, 0]
                checks: list[Check] = []
                for name, field in self._run_route(take(prepared, index), route, checks).items():
                    outputs[name] = outputs[name].index_put_((index,), field)
                log += [check._replace(instances=index[check.instances]) for check in checks]
        if self.settings.history:
            outputs.update(_tabulate(log, outputs))
        if not self.variant.certify:
            report(outputs, self.settings, self.valid_input, self.diagnoses(outputs))
        elif INVALID in taken and not torch.is_grad_enabled():
            report(take(outputs, routes == INVALID), self.settings, self.valid_input)
        return outputs

    def pullback(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors, wanted: Sequence[str]
    ) -> Tensors:
        if self.variant.certify:
            return super().pullback(inputs, outputs, cotangents, wanted)
        solved = outputs["status"] < Status.INFEASIBLE
        size = batch_size(inputs | outputs | cotangents)
        outputs, cotangents = ({k: expand(v, size) for k, v in d.items()} for d in (outputs, cotangents))
        if bool(solved.all()):
            return self.implicit(inputs, outputs, cotangents, wanted)
        # The rest get zero, not NaN, which would poison inputs that the batch shares.
        index = expand(solved, size).nonzero()[:, 0]
        gradients = self.implicit(*take((inputs, outputs, cotangents), index), wanted) if len(index) else {}
        return {name: g.new_zeros(size, *g.shape[1:]).index_put((index,), g) for name, g in gradients.items()}

    @torch.no_grad()
    def states(self, inputs: Tensors) -> Iterator[State]:
        """The method's state at the start and after every step, without end."""
        routes, prepared = self.route({name: tensor.detach() for name, tensor in inputs.items()})
        taken = routes.unique().tolist()
        if len(taken) != 1 or taken == [INVALID]:
            raise ValueError(f"states() needs valid instances of one kind ({self.valid_input}); pass one.")
        problem = self.problem(prepared, taken[0])
        if isinstance(problem, dict):
            return
        search = problem.method_search(problem.first_attempt())
        while True:
            search.check()
            for _ in range(search.interval):
                yield search.state
                search.step()

    def _run_route(self, inputs: Tensors, route: int, log: list[Check]) -> Tensors:
        problem = self.problem(inputs, route)
        if isinstance(problem, dict) or self.variant.certify:
            certificate = problem if isinstance(problem, dict) else self.bound(problem, inputs)
            outputs = close(certificate, inputs["tol"])
            outputs["iterations"] = torch.zeros_like(outputs["status"])
        else:
            outputs = problem.conclude(solve(problem, log if self.settings.history else None))
        outputs["distance"] = self.distance(inputs, outputs).nan_to_num(INF, INF)
        layout = self.layout(inputs)
        return {name: outputs[name].to(layout[name][1]) for name in layout if name not in _HISTORY}

    def _blank(self, inputs: Tensors, size: int) -> Tensors:
        fill = {"lower": -INF, "upper": INF, "gap": INF, "distance": INF, "status": int(Status.INVALID_INPUT)}
        blank = {
            name: inputs["tol"].new_full(
                (size, *shape), fill.get(name, torch.nan if dtype.is_floating_point else 0), dtype=dtype
            )
            for name, (shape, dtype) in self.layout(inputs).items()
        }
        blank["tol"] = expand(inputs["tol"], size).nan_to_num(0.0).clone()
        return blank


def chosen_tolerance(given: Tensor, automatic: Tensor) -> Tensor:
    """The caller's tolerance, where NaN stands for `tol=None`."""
    return torch.where(given.isnan(), automatic.detach(), given)


def _tabulate(log: list[Check], outputs: Tensors) -> Tensors:
    """One column per check and one for the result. An instance absent from a check repeats its next entry."""
    table = torch.stack([outputs["iterations"].double(), outputs["lower"], outputs["upper"]])
    columns = [table]
    for check in reversed(log):
        table = table.clone()
        table[:, check.instances] = torch.stack([check.iterations.double(), check.lower, check.upper])
        columns.append(table)
    return dict(zip(_HISTORY, torch.stack(columns[::-1], -1)))
