"""An operation that solves or certifies a batch: routing instances, and filling in every result field."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from .._core.batch import batch_size, expand, per_instance, take
from .._core.conversion import is_shape_only
from .._core.numerics import INF
from .._core.records import Tensors, named, ranks, read
from .._core.report import CALL, BackendRetired, Diagnosis, Explanations, Failures, report
from .._core.streams import forbids_waiting, refusal
from .._core.tape import note_whole
from .._driver.certificate import Certificate, Outcome, Solution, Trace, close
from .._driver.history import Check, milestones, placed, tabulate
from .._driver.loop import Problem, solve
from ..methods import State
from ..status import Status
from .autograd import is_watched
from .operation import Field, Layout, Operation

INVALID = -1
"""The route of an instance whose values are not allowed."""

DOUBLE = Field(torch.float64)

_COMMON_LAYOUT: Layout = {
    **dict.fromkeys(("lower", "upper", "gap", "tol", "distance"), DOUBLE),
    "converged": Field(torch.bool),
    "status": Field(torch.int64),
    "iterations": Field(torch.int64),
    "finishing_steps": Field(torch.int64),
}


class _HasTolerance(Protocol):
    @property
    def tol(self) -> Tensor:
        """NaN for the default."""


class _NoCotangents(NamedTuple):
    """For a solve that carries no gradient."""


Inputs = TypeVar("Inputs", bound=_HasTolerance)
Prepared = TypeVar("Prepared")


class Rest(NamedTuple, Generic[Inputs]):
    """The instances that a kernel has left to the driver, and the whole batch's inputs for that."""

    rows: Tensor
    inputs: Inputs


class Fused(NamedTuple, Generic[Inputs, Solution]):
    outcome: Outcome[Solution]
    has_converged: bool
    """On every instance."""
    rest: Rest[Inputs] | None


class Pulled(NamedTuple):
    """The gradients from a kernel."""

    gradients: Tensors
    left: Tensor | None = None
    """The instances that torch has to do again, if there are any."""


class CertifiedOperation(Operation[Inputs, Outcome[Solution]], Generic[Inputs, Prepared, Solution]):
    """Solves, or if its static options say `certify` only bounds the candidate among the inputs.

    Instances are split by route and solved apart, so one odd instance cannot change how the others
    are treated.
    """

    solution_type: type[Solution]
    cotangents_type: ClassVar[Any] = _NoCotangents
    """A record with an optional field for each output of a solve that carries a gradient."""
    valid_input: ClassVar[str]
    """What `INVALID_INPUT` means for this problem."""
    has_kernel: ClassVar[bool] = False
    """Whether `fused` can ever apply."""
    counts_finishing: ClassVar[bool] = False
    """Whether `iterations` includes the finishing steps, since they do all the work as a rule."""
    fused_inputs: ClassVar[tuple[str, ...]] = ()
    """Those in which `fused_pullback` gives the gradient."""
    ranks: ClassVar[tuple[int | None, ...]]
    """Of the inputs. They are read once, since a compiler cannot trace that."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if hasattr(cls, "inputs_type"):
            cls.ranks = ranks(cls.inputs_type)  # type: ignore[misc]

    def solution_layout(self, inputs: Inputs) -> Layout:
        raise NotImplementedError

    def read_solution(self, tensors: Tensors) -> Solution:
        return read(self.solution_type, tensors)

    def fused(self, inputs: Inputs, size: int) -> Fused[Inputs, Solution] | None:
        """The outcome from a kernel that does the whole call, if one applies."""
        return None

    def prepare(self, inputs: Inputs) -> tuple[Tensor, Prepared]:
        """A route per instance, which may be on the host, and the instances as `problem` takes them."""
        raise NotImplementedError

    def closed_form(self, prepared: Prepared, route: int) -> Certificate[Solution] | None:
        """The certificate, with its `tol`, on a route that needs no solve."""
        return None

    def problem(self, prepared: Prepared, route: int) -> Problem[Any, Solution]:
        raise NotImplementedError

    def solve_route(self, prepared: Prepared, route: int, log: list[Check] | None) -> Outcome[Solution]:
        problem = self.problem(prepared, route)
        outcome = problem.conclude(solve(problem, log))
        if not self.counts_finishing or outcome.finishing_steps is None:
            return outcome
        steps = outcome.iterations + outcome.finishing_steps
        return outcome._replace(iterations=steps.clamp(max=self.settings.max_iter))

    def distance(self, prepared: Prepared, outcome: Outcome[Solution]) -> Tensor:
        raise NotImplementedError

    def faults(self, inputs: Inputs) -> Sequence[Diagnosis]:
        """What can be wrong with the values of an input. It is asked only about invalid instances."""
        return ()

    def diagnoses(self, outcome: Outcome[Solution]) -> Sequence[Diagnosis]:
        return ()

    def fused_pullback(
        self, inputs: Inputs, outcome: Outcome[Solution], cotangents: Any, wanted: Sequence[str]
    ) -> Pulled | None:
        """From a kernel, if one applies."""
        return None

    def backward_routes(self, inputs: Inputs) -> Tensor | int:
        """Instances that differ in this are differentiated apart."""
        return 0

    def implicit(
        self, inputs: Inputs, outcome: Outcome[Solution], cotangents: Any, route: int, wanted: Sequence[str]
    ) -> Tensors:
        """The pullback of a solve, on instances that have a solution and share a backward route."""
        raise NotImplementedError

    @property
    def differentiable(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("value", "lower", "upper", "gap") if self.static.certify else self.cotangents_type._fields

    def layout(self, inputs: Inputs) -> Layout:
        layout = {"value": Field(self.settings.dtype), **_COMMON_LAYOUT} | self.solution_layout(inputs)
        if self.settings.history:  # its length is known only afterwards, so it cannot be traced
            layout.update(dict.fromkeys(Trace._fields, DOUBLE))
        return layout

    def read_outputs(self, tensors: Tensors) -> Outcome[Solution]:
        trace = read(Trace, tensors) if self.settings.history else None
        return read(Outcome, tensors, solution=self.read_solution(tensors), trace=trace)

    def __call__(self, inputs: Inputs) -> Outcome[Solution]:
        """On a small problem, the way through autograd takes longer than a fused solve."""
        if (
            torch.compiler.is_compiling()
            or not self._may_fuse()
            or self.settings.history
            or is_watched(inputs)
        ):
            return super().__call__(inputs)
        CALL.settings = self.settings
        with suppress(BackendRetired):
            if (fused := self._fused(inputs)) is not None:
                if fused.has_converged:
                    return fused.outcome
                with torch.no_grad(), torch.autocast(inputs.tol.device.type, enabled=False):
                    return self._completed(inputs, fused)
        return super().__call__(inputs)

    def run(self, inputs: Inputs) -> Outcome[Solution]:
        may_wait = not forbids_waiting(self.settings, inputs.tol)
        if (
            self._may_fuse()
            and (may_wait or not self.settings.history)
            and (fused := self._fused(inputs)) is not None
        ):
            return self._completed(inputs, fused)
        size = batch_size(inputs)
        if size and not may_wait:
            raise self.refusal()
        log: list[Check] = []
        outcome = self._run_routes(inputs, size, log) if size else self._invalid(inputs, size)
        if self.settings.history:
            outcome = outcome._replace(trace=tabulate(log, outcome))
        if not self.static.certify:
            self._report(inputs, outcome)
        return outcome

    def pullback(
        self, inputs: Inputs, outputs: Outcome[Solution], cotangents: Tensors, wanted: Sequence[str]
    ) -> Tensors:
        if self.static.certify:
            return super().pullback(inputs, outputs, cotangents, wanted)
        size, seeds = batch_size(inputs, outputs, cotangents), read(self.cotangents_type, cotangents)
        may_fuse = all(map(self.fused_inputs.__contains__, wanted)) and not torch.is_grad_enabled()
        pulled = self.fused_pullback(inputs, outputs, seeds, wanted) if may_fuse else None
        if pulled is not None and pulled.left is None:
            note_whole()
            return pulled.gradients
        if forbids_waiting(self.settings, inputs.tol):
            work = f"the gradient in {', '.join(wanted)} through {', '.join(cotangents)}"
            covered = f"The GPU kernels give first derivatives in {', '.join(self.fused_inputs)}."
            raise refusal(self.settings, "a second derivative" if torch.is_grad_enabled() else work, covered)
        whole = inputs, per_instance(outputs, size), per_instance(seeds, size)
        if pulled is None or (rows := pulled.left) is None or len(rows) == size:
            return self.pull_back_routes(*whole, wanted)
        again = self.pull_back_routes(*take(whole, rows), wanted)
        for name, gradient in pulled.gradients.items():
            gradient[rows] = again[name].to(gradient.dtype) if name in again else 0.0
        return pulled.gradients

    def refusal(self) -> RuntimeError:
        covered = (
            "Only the GPU kernels do without it, which need the extra `cuda`, and the default method, "
            "adaptive and history. They solve stored transport with reg > 0, matrix games, trees with two "
            "temperatures, assignments, and smoothed markets with free prices."
        )
        return refusal(self.settings, "certify" if self.static.certify else "this solve", covered)

    def pull_back_routes(
        self, inputs: Inputs, outcome: Outcome[Solution], seeds: Any, wanted: Sequence[str]
    ) -> Tensors:
        size = len(outcome.status)
        routes = torch.where(outcome.status < Status.INFEASIBLE, self.backward_routes(inputs), INVALID)
        taken = _distinct(routes)
        if len(taken) == 1 and taken != [INVALID]:
            return self.implicit(inputs, outcome, seeds, taken[0], wanted)
        # Instances without a solution get zero, not NaN, which would poison inputs that the batch shares.
        gradients: Tensors = {}
        for route, rows in _valid_groups(routes, taken):
            for name, part in self.implicit(*take((inputs, outcome, seeds), rows), route, wanted).items():
                whole = gradients[name] if name in gradients else part.new_zeros(size, *part.shape[1:])
                gradients[name] = whole.index_put((rows,), part)
        return gradients

    @torch.no_grad()
    def states(self, inputs: Inputs) -> Iterator[State]:
        """The method's states at the start and after every step, without end."""
        routes, prepared = self.prepare(self.track(inputs, ())[0])
        taken = _distinct(routes)
        if len(taken) != 1 or taken == [INVALID]:
            raise ValueError(f"states() needs valid instances of one kind ({self.valid_input}); pass one.")
        if self.closed_form(prepared, taken[0]) is not None:
            return
        problem = self.problem(prepared, taken[0])
        search = problem.method_search(problem.first_attempt())
        while True:
            search.check()
            for _ in range(search.interval):
                yield search.state
                search.step()

    def _may_fuse(self) -> bool:
        return self.has_kernel and self.settings.fused and not self.static.certify

    def _fused(self, inputs: Any) -> Fused[Inputs, Solution] | None:
        size = batch_size(inputs)
        fused = self.fused(inputs, size) if size and not is_shape_only(inputs.tol) else None
        if fused is not None and fused.has_converged:
            note_whole()
        return fused

    def _completed(self, inputs: Inputs, fused: Fused[Inputs, Solution]) -> Outcome[Solution]:
        outcome, log = fused.outcome, self._replayed(inputs, fused.outcome) if self.settings.history else []
        if fused.rest is not None:
            (rows, resumed), checks = fused.rest, list[Check]()
            own = resumed if len(rows) == len(outcome.status) else take(resumed, rows)
            rest = self._run_routes(own, len(rows), checks)
            _write(outcome, rows, rest.after_finishing(take(outcome.finishing_steps, rows)))
            log += placed(checks, rows)
        if not fused.has_converged:
            self._report(inputs, outcome)
        return outcome._replace(trace=tabulate(log, outcome)) if self.settings.history else outcome

    def _replayed(self, inputs: Inputs, outcome: Outcome[Solution]) -> list[Check]:
        """The bounds that the kernel's search has passed through."""
        log, plain = [], self.settings._replace(history=False, quiet=True, finish=False)
        for count, rows in milestones(outcome.iterations):
            early = type(self)(plain._replace(max_iter=count), self.static).run(inputs)
            log.append(Check(rows, *take((early.iterations, early.lower, early.upper), rows)))
        return log

    def _run_routes(self, inputs: Inputs, size: int, log: list[Check]) -> Outcome[Solution]:
        routes, prepared = self.prepare(inputs)
        routes = expand(routes, size)
        taken = _distinct(routes)
        if len(taken) == 1 and taken != [INVALID]:
            return self._run_route(prepared, taken[0], log)
        whole = self._invalid(inputs, size)._replace(trace=None)
        routes = routes.to(inputs.tol.device)
        for route, rows in _valid_groups(routes, taken):
            checks: list[Check] = []
            _write(whole, rows, self._run_route(take(prepared, rows), route, checks))
            log += placed(checks, rows)
        if self.static.certify and INVALID in taken and not torch.is_grad_enabled():  # not in a backward
            self._report(inputs, whole._replace(status=whole.status * (routes == INVALID)))
        return whole

    def _run_route(self, prepared: Prepared, route: int, log: list[Check]) -> Outcome[Solution]:
        if (certificate := self.closed_form(prepared, route)) is not None:
            assert certificate.tol is not None
            outcome = _without_steps(certificate, certificate.tol)
        elif self.static.certify:
            problem = self.problem(prepared, route)
            outcome = _without_steps(problem.certify_candidate(), problem.tol)
        else:
            outcome = self.solve_route(prepared, route, log if self.settings.history else None)
        return outcome._replace(distance=self.distance(prepared, outcome).nan_to_num(INF, INF))

    def _invalid(self, inputs: Inputs, size: int) -> Outcome[Solution]:
        """The outcome if no instance were valid."""

        def filled(field: Field, value: float | None = None) -> Tensor:
            blank = torch.nan if field.dtype.is_floating_point else field.blank
            return inputs.tol.new_full((size, *field.shape), value or blank, dtype=field.dtype)

        outcome = self.read_outputs({name: filled(field) for name, field in self.layout(inputs).items()})
        return outcome._replace(
            lower=filled(DOUBLE, -INF),
            upper=filled(DOUBLE, INF),
            gap=filled(DOUBLE, INF),
            distance=filled(DOUBLE, INF),
            tol=expand(inputs.tol, size).nan_to_num(0.0).clone(),
            status=filled(Field(torch.int64), int(Status.INVALID_INPUT)),
        )

    def _report(self, inputs: Inputs, outcome: Outcome[Solution]) -> None:
        failures = Failures(outcome.status, outcome.gap, outcome.tol)
        explain = Explanations(self.valid_input, lambda: self.faults(inputs), lambda: self.diagnoses(outcome))
        report(failures, self.settings, explain)


def _write(whole: Outcome, rows: Tensor, part: Outcome) -> None:
    found = named(part)
    for name, field in named(whole).items():
        field.index_put_((rows,), found[name].to(field.dtype))


def _distinct(routes: Tensor) -> list[int]:
    return [int(routes)] if len(routes) == 1 else routes.cpu().unique().tolist()


def _valid_groups(routes: Tensor, taken: list[int]) -> Iterator[tuple[int, Tensor]]:
    return ((route, (routes == route).nonzero()[:, 0]) for route in taken if route != INVALID)


def _without_steps(certificate: Certificate[Solution], tol: Tensor) -> Outcome[Solution]:
    none = torch.zeros_like(certificate.lower, dtype=torch.int64)
    return close(
        certificate,
        tol,
        none,
        certificate.finishing_steps if isinstance(certificate.finishing_steps, Tensor) else None,
    )
