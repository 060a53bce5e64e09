"""Transport as the driver sees it."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ..._core.batch import choose
from ..._core.numerics import log_weights, unit
from ..._core.settings import Settings
from ..._core.tuning import (
    FIRST_TEMPERATURE,
    FURTHEST_POTENTIAL,
    LEAST_VALUE,
    NEGLIGIBLE_WEIGHT,
    OUTPUT_ERROR,
    VALUE_ROUNDINGS,
)
from ..._costs.dense import DenseCost
from ..._driver.certificate import Certificate
from ..._driver.loop import Miss, Retry
from ..._driver.search import MethodSearch
from ..._kernels.compiling import COMPILED
from ..._kernels.flows import Flows
from ..scaling import newton, system
from ..scaling.problem import Attempt, Scaling, sanitise
from ..scaling.solver import ScalingProblem
from ..scaling.symmetric import SymmetricSearch
from .bounds.certifier import assemble, widened
from .bounds.explicit import bound_plan
from .bounds.kernel import Kernel, Potentials
from .bounds.records import Dual, Primal
from .bounds.vertex import bound_vertex
from .candidates import fit_potential, usable_plan
from .intake import Prepared, Route
from .potentials import answer, fill_in, with_padding
from .records import Inputs, Solution, StaticOptions
from .refinement import replies
from .refinement.newton import Reached, refine
from .survey import build_cost
from .variants.base import Instances
from .variants.pairs import AllPairs
from .variants.unregularised import ROUGH_GAP, vertex_dual

_ROUNDING_SHARE = 1e-3
"""Of the value: the most that the rounding of the costs may raise the default to."""
_STRAGGLING = 1500
"""In steps."""
_CANDIDATE_SMOOTHING = 1e-3
"""The share of the cost's range at which a candidate potential for exact transport forms its plan."""

_FINISHED_SMOOTHING, _FINISHED_GAP = 4e-4, 1.5e-3
"""Over the cost's range: from there on, more steps cost more than they save a compiled finisher."""
_TYPICAL_RANGES = 3
"""A range of more than so many typical ones comes from a tail of costs that the plan avoids."""


@dataclass(frozen=True)
class Transport(ScalingProblem[Solution]):
    instances: Instances
    inputs: Inputs
    static: StaticOptions
    goal: Tensor
    accurate: Tensor
    """The search's estimate, per unit of mass, at which the plan is right to a fraction of 1%."""
    least_tol: Tensor
    least_error: Tensor
    typical: Tensor
    """Those of `Prepared`."""
    is_default: bool
    """Whether `tol` is the default, which asks for an accurate solution as well."""
    has_negligible_weights: bool
    symmetric: bool
    """Whether the next search is the symmetric one."""

    @classmethod
    def of(cls, prepared: Prepared, route: int, static: StaticOptions, settings: Settings) -> Self:
        inputs, constraints, instances = prepared.inputs, prepared.constraints, cls._instances(prepared)
        sides, moved = (constraints.rows, constraints.columns), constraints.moved
        scaling = Scaling(instances.cost, instances.log_b, *sides, moved[:, None], prepared.extent, settings)
        if route & Route.FLOAT32:
            assert isinstance(instances.cost, DenseCost)
            instances = replace(instances, cost=replace(instances.cost, arithmetic=torch.float32))
        is_default = bool(route & Route.DEFAULT_TOL)
        is_self = bool(route & Route.SELF) or (static.symmetric and inputs.init is None)
        return cls(
            settings,
            inputs.tol,
            scaling,
            resolution=prepared.resolution,
            instances=instances,
            inputs=inputs,
            static=static,
            goal=prepared.goal,
            accurate=constraints.accurate_estimate(scaling, inputs.reg, inputs.tightness),
            least_tol=prepared.least_tol,
            least_error=prepared.least_error,
            typical=prepared.typical,
            is_default=is_default,
            has_negligible_weights=bool(route & Route.NEGLIGIBLE_WEIGHTS),
            symmetric=is_self and inputs.progress is None and not static.unregularised,
        )

    @classmethod
    def _instances(cls, prepared: Prepared) -> Instances:
        inputs, constraints, objective, cost, *_ = prepared
        log_b = log_weights(constraints.columns.weights)
        return Instances.of(
            cost, constraints, objective, AllPairs(), log_b, inputs.reg, prepared.low, prepared.high
        )

    @property
    def unregularised(self) -> bool:
        return self.static.unregularised

    @property
    def relative_error(self) -> Tensor | None:
        streamed = self.instances.cost.relative_error
        return self.inputs.relative_error if streamed is None else streamed

    def first_attempt(self) -> Attempt:
        instances, extent, init = self.instances, self.scaling.extent, self.inputs.init
        constraints = instances.constraints
        reg, goal = instances.objective.first_stage(
            instances, extent, torch.maximum(self.goal, self.resolution)
        )
        if self._finishes() and COMPILED:
            scale = (_TYPICAL_RANGES * self.typical).clamp(extent / 100, extent)
            reg, goal = _FINISHED_SMOOTHING * scale, _FINISHED_GAP * scale * constraints.moved
        if self._judges_estimate():
            goal = torch.minimum(goal, 0.9 * self.accurate * constraints.moved)
        start = None if init is None else self._column_potential(init, reg)
        attempt = self.scaling.first_attempt(reg, goal, FIRST_TEMPERATURE * extent, start)
        if (progress := self.inputs.progress) is None:
            return attempt
        g = constraints.columns.project(progress.g.masked_fill(constraints.columns.weights == 0, 0.0))
        # Beside masks that its plan had to pay, a potential has lost its digits.
        usable = g.abs().amax(-1) <= FURTHEST_POTENTIAL * (instances.largest_cost + instances.reg)
        resumed = attempt._replace(g=g, temperature=progress.temperature).committed()
        return choose((progress.steps > 0) & usable, resumed, attempt)

    def steps_taken(self) -> Tensor | None:
        return None if self.inputs.progress is None else self.inputs.progress.steps

    def method_search(self, attempt: Attempt) -> MethodSearch[Attempt]:
        return SymmetricSearch(self.scaling, attempt) if self.symmetric else super().method_search(attempt)

    def fused(self, attempt: Attempt, budget: Tensor) -> tuple[Attempt, Tensor] | None:
        return self.scaling.fused(attempt, budget, symmetric=self.symmetric)

    def resume(self, attempt: Attempt, spent: Tensor) -> Attempt | None:
        return None if self.symmetric or self._finishes() else super().resume(attempt, spent)

    def certify(self, attempt: Attempt) -> Certificate[Solution]:
        problem, objective = self.instances, self.instances.objective
        kernel = problem.kernel_at(
            sanitise(attempt.g), objective.temperature(attempt.reg, attempt.temperature)
        )
        dual = objective.sharpened(problem, self.scaling, kernel, objective.dual(problem, kernel))
        primal = self._primal(kernel)
        if not self._judges_estimate():
            is_extrapolated = self.unregularised and newton.can_extrapolate(self.scaling)
            certificate = self._certificate(dual, primal, kernel.temperature, None)
            return certificate._replace(finishing_steps=int(is_extrapolated))
        estimate = attempt.estimate / primal.mass
        misfit = problem.constraints.marginal_error(self.scaling, problem.reg, estimate)
        error = torch.fmax(estimate / self.accurate, self._output_error(attempt, dual, primal, misfit))
        # While it anneals, the estimate is of another problem.
        error = torch.where(attempt.temperature > attempt.reg, error.clamp(min=2.0), error)
        certificate = self._certificate(dual, primal, kernel.temperature, error)
        return certificate._replace(solution=certificate.solution._replace(marginal_error=misfit))

    def settle(self, attempt: Attempt) -> Certificate[Solution]:
        if not self._finishes():
            return self.certify(attempt)
        problem, constraints, extent = self.instances, self.instances.constraints, self.scaling.extent
        flows = constraints.optimal_flows(problem.pairs.matrix(problem), sanitise(attempt.g))
        dual, temperature = vertex_dual(problem, flows.g), constraints.vertex_temperature(extent)
        primal = self._vertex_primal(flows, Potentials(dual.f, dual.g, temperature))
        certificate = self._certificate(dual, primal, temperature, None)
        return certificate._replace(finishing_steps=flows.steps)

    def certify_candidate(self) -> Certificate[Solution]:
        problem, potential = self.instances, self.inputs.init
        temperature = problem.objective.temperature(problem.reg, _CANDIDATE_SMOOTHING * self.scaling.extent)
        plan = None if self.inputs.candidate_plan is None else usable_plan(self.inputs.candidate_plan)
        if potential is None:
            assert plan is not None
            g = fit_potential(problem, plan, self.settings)
        else:
            g = self._column_potential(potential, temperature)
        kernel = problem.kernel_at(g, temperature)
        dual = problem.objective.dual(problem, kernel)
        primal = self._primal(kernel) if plan is None else bound_plan(problem, plan, kernel.potentials)
        certificate = self._certificate(dual, primal, temperature, None)
        if not (self.is_default and self.unregularised):
            return certificate
        # Only finishing gives a vertex, and a caller's may have been rounded.
        rough = ROUGH_GAP * self.scaling.extent * problem.constraints.moved
        return certificate._replace(tol=torch.maximum(self.tol, rough))

    def retry(self, attempt: Attempt, miss: Miss) -> Retry[Attempt]:
        """Later attempts take the general search, and are certified in float64."""
        instances, cost = self.instances, self.instances.cost
        if isinstance(cost, DenseCost) and cost.arithmetic != torch.float64:
            instances = replace(instances, cost=replace(cost, arithmetic=torch.float64))
            miss = miss._replace(allowance=torch.zeros_like(miss.allowance))  # it says nothing about float64
        retry = super().retry(attempt, miss)
        assert isinstance(retry.problem, Transport)
        return retry._replace(problem=replace(retry.problem, instances=instances, symmetric=False))

    def _newton_pays(self, spent: Tensor) -> bool:
        """A straggler on any other cost gets the steps of refinement, if they can fall back on a matrix."""
        if super()._newton_pays(spent):
            return True
        entries = self.inputs.a.shape[1] * self.inputs.b.shape[1]
        return self._judges_estimate() and replies.fits_in_memory(entries) and int(spent.max()) >= _STRAGGLING

    def _newton_steps(self, g: Tensor, temperature: Tensor, goal: Tensor) -> newton.Polished:
        if newton.stored_side(self.scaling) <= system.LARGEST_FACTORISED_SIDE:
            return super()._newton_steps(g, temperature, goal)
        sides = replies.Sides.of(self.instances.constraints, self.instances.cost, temperature[:, None])
        refined = refine(sides, g, torch.full_like(goal, Reached.ROWS, dtype=torch.int64))
        assert refined.steps is not None
        return newton.Polished(refined.g, refined.steps)

    def _primal(self, kernel: Kernel) -> Primal:
        problem = self.instances
        return problem.pairs.primal(problem, problem.constraints.fit(problem, kernel))

    def _vertex_primal(self, flows: Flows, guide: Potentials) -> Primal:
        problem = self.instances
        primal = bound_vertex(problem, flows, flows.entries(problem.pairs.matrix(problem)))
        return primal._replace(plan=flows.matrix(guide.f.shape[1], self.settings.dtype))

    def _finishes(self) -> bool:
        return (
            self.is_default
            and self.unregularised
            and self.inputs.cost is not None
            and self.settings.may_finish
        )

    def _judges_estimate(self) -> bool:
        """Rounding can keep the gap far above what an accurate plan takes, so the estimate counts too."""
        return self.is_default and not self.unregularised

    def _output_error(self, attempt: Attempt, dual: Dual, primal: Primal, misfit: Tensor) -> Tensor:
        """That of `value` or `transport_cost`, over what is allowed. Either may be far smaller than `reg`."""
        problem, tightness, mass = self.instances, self.inputs.tightness, primal.mass
        is_single = problem.cost.arithmetic != torch.float64
        is_rough = ~(attempt.stalled & (attempt.double | self.settings.double))
        allowed, least = (
            OUTPUT_ERROR * dual.value.abs(),
            mass * self.least_error.add(problem.reg, alpha=LEAST_VALUE),
        )
        error = attempt.estimate / torch.maximum(allowed, least) * is_rough
        if tightness is None:
            drift = misfit * problem.constraints.cost_per_error(problem, self.scaling, primal) * is_rough
            error = torch.fmax(
                error, drift / torch.maximum(OUTPUT_ERROR * primal.transport_cost.abs(), least)
            )
        if not is_single:
            return error
        noise = VALUE_ROUNDINGS * unit(torch.float32) * mass * (problem.reg + problem.largest_cost)
        return torch.fmax(
            error, noise / torch.maximum(allowed if tightness is None else allowed * tightness**2, least)
        )

    def _with_scaling(self, scaling: Scaling) -> Self:
        accurate = self.instances.constraints.accurate_estimate(
            scaling, self.inputs.reg, self.inputs.tightness
        )
        return replace(self, scaling=scaling, accurate=accurate)

    def _certificate(
        self, dual: Dual, primal: Primal, temperature: Tensor, error: Tensor | None
    ) -> Certificate[Solution]:
        problem, potentials, dtype = self.instances, (dual.f, dual.g), self.settings.dtype
        if self.has_negligible_weights:
            # A vertex has to stay dual feasible, so there only empty columns get another potential.
            least = (not self.unregularised) * NEGLIGIBLE_WEIGHT * problem.constraints.moved[:, None]
            negligible = problem.constraints.columns.weights <= least
            cost = with_padding(build_cost(self.inputs, self.static, self.settings.backend))
            potentials = fill_in(
                problem.constraints, cost, *potentials, temperature[:, None], negligible, dtype
            )
        f, g = problem.constraints.centred(*potentials)
        certificate = assemble(dual._replace(f=f, g=g), primal, temperature, dtype)._replace(error=error)
        certificate = widened(certificate, self.relative_error)
        if not self.is_default or problem.cost.arithmetic != torch.float64:
            return certificate
        # Neither a plan's mass under penalties nor the masks that it pays are known beforehand.
        growth = (primal.mass.detach() / problem.constraints.moved).nan_to_num(1.0, 1.0).clamp(min=1.0)
        tol = torch.maximum(self.tol * growth, 8 * certificate.allowance.nan_to_num(0.0, 0.0))
        if not self.unregularised and self.inputs.tightness is None:  # a divergence's term may be about 0
            most = torch.maximum(self.least_tol * growth, _ROUNDING_SHARE * dual.value.detach().abs())
            # Streamed sums are known only to a rounding of `C / reg`. That widens only `upper`.
            is_streamed = self.inputs.is_streamed
            tol = torch.where((dual.allowance <= most) & is_streamed, tol, torch.fmin(tol, most))
        return certificate._replace(tol=tol)

    def _column_potential(self, given: Tensor, reg: Tensor) -> Tensor:
        """`g` from a caller's potential, which is `f` if the layer has swapped the sides."""
        problem, g = self.instances, sanitise(given)
        if self.static.flipped:
            rows, columns = problem.constraints.rows, problem.constraints.columns
            answered = answer(problem.cost.transposed(), rows.weights, g, reg[:, None], self.settings.dtype)
            g = sanitise(columns.respond(answered.soft_minimum, reg[:, None])[0])
        return problem.constraints.columns.project(self._clamped(g, reg))

    def _clamped(self, g: Tensor, reg: Tensor) -> Tensor:
        return self.instances.constraints.clamped(g, (self.instances.largest_cost + reg)[:, None])
