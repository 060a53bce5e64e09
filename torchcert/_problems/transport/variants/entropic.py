"""Transport with `reg > 0`."""

from torch import Tensor

from ..bounds.kernel import Kernel, ScaledPlan
from ..bounds.records import Dual
from ..survey import Survey
from .base import Constraints, Instances, Objective, Upper
from .duality import weak_duality


class Entropic(Objective):
    def dual(self, problem: Instances, kernel: Kernel) -> Dual:
        """`<a, f> + <b, g> - reg (|P| - |a| |b|)`"""
        constant = kernel.temperature * (problem.mass_product - kernel.row_sums.sum(-1))
        return weak_duality(problem, kernel.f, kernel.g, kernel.f_error, kernel.g_error, constant)

    def upper(self, problem: Instances, plan: ScaledPlan) -> Upper:
        return problem.constraints.entropic_upper(problem, plan)

    def distance(self, constraints: Constraints, reg: Tensor, gap: Tensor, plan_mass: Tensor) -> Tensor:
        """From `reg KL(plan | optimal plan) <= gap`."""
        return constraints.distance(gap / reg, plan_mass)

    def allows(self, reg: Tensor) -> Tensor:
        return reg > 0

    def extent(self, low: Tensor, high: Tensor) -> Tensor:
        return high - low

    def tolerance(self, constraints: Constraints, reg: Tensor, cost: Survey, *, is_rough: bool) -> Tensor:
        return constraints.entropic_tolerance(reg, cost)

    def first_stage(self, problem: Instances, extent: Tensor, goal: Tensor) -> tuple[Tensor, Tensor]:
        return problem.reg, goal

    def temperature(self, reg: Tensor, reached: Tensor) -> Tensor:
        return reg
