"""What the kinds of transport differ in."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ...._core.tuning import FURTHEST_POTENTIAL
from ...._costs.base import Cost
from ...._kernels.flows import Flows, Priced
from ...scaling.marginals import Exact
from ...scaling.problem import Scaling
from ..bounds.kernel import Kernel, Potentials, ScaledPlan
from ..bounds.records import Dual, Primal
from ..masks.blocks import Blocks
from ..survey import Survey


class Remainder(NamedTuple):
    """`mass p q^T`, which completes a `ScaledPlan`; `p` and `q` are distributions."""

    mass: Tensor
    p: Tensor
    q: Tensor


class Upper(NamedTuple):
    """An upper bound from the sums of a `ScaledPlan`, with its allowance included."""

    bound: Tensor
    allowance: Tensor
    transport_cost: Tensor | None
    remainder: Remainder | None = None


class Repair(NamedTuple):
    """A plan that is feasible to rounding, and what it can cost to make that exact."""

    plan: Tensor
    allowance: Tensor | float = 0.0
    verdict: Tensor | None = None


@dataclass(frozen=True)
class Instances:
    """A batch as the certifier sees it. Its three variable parts are each handed the whole."""

    cost: Cost
    constraints: "Constraints"
    objective: "Objective"
    pairs: "Pairs"
    log_b: Tensor
    reg: Tensor
    """Per instance; 0 for exact transport."""
    low: Tensor
    high: Tensor
    """The range of the ordinary costs, which is all of them unless some pairs are masked."""
    largest_cost: Tensor
    """Of those, in absolute value."""
    mass_product: Tensor
    """`|a| |b|`"""

    @classmethod
    def of(
        cls,
        cost: Cost,
        constraints: "Constraints",
        objective: "Objective",
        pairs: "Pairs",
        log_b: Tensor,
        reg: Tensor,
        low: Tensor,
        high: Tensor,
    ) -> "Instances":
        product = constraints.rows.weights.sum(-1) * constraints.columns.weights.sum(-1)
        return cls(
            cost, constraints, objective, pairs, log_b, reg, low, high, torch.maximum(high, -low), product
        )

    def kernel_at(self, g: Tensor, temperature: Tensor) -> Kernel:
        return Kernel.at(self.cost, self.constraints.rows, self.log_b, g, temperature)


@dataclass(frozen=True)
class Constraints(ABC):
    """What is asked of a plan's marginals."""

    rows: Exact
    columns: Exact
    moved: Tensor
    """The plan's total, where the constraints fix it; otherwise its scale."""

    allows_float32: ClassVar[bool] = False
    """Whether the certifier's passes may run in float32."""

    @property
    def sides(self) -> tuple[Exact, Exact]:
        return self.rows, self.columns

    @property
    def terms(self) -> int:
        """The most terms in any sum."""
        return self.rows.weights.shape[-1] + self.columns.weights.shape[-1]

    # Intake

    def is_in_range(self, reg: Tensor) -> Tensor | bool:
        """Whether its own parameters are allowed."""
        return True

    def fits(self, mass_a: Tensor, mass_b: Tensor, slack: float) -> Tensor:
        """Whether weights of these masses can meet it, up to a relative `slack`."""
        return torch.ones_like(mass_a, dtype=torch.bool)

    def within_blocks(self, cost: Cost, slack: float) -> "Constraints":
        """The same, where the pairs that `cost` forbids may split the problem."""
        return self

    def among(self, rows: Tensor, columns: Tensor) -> "Constraints":
        """The same, where plans are to be completed among these points, which can carry them."""
        return self

    def split(self) -> Blocks | None:
        """The blocks that `within_blocks` has found."""
        return None

    def misfit(self, sums: str) -> str:
        """The error if no instance fits, given a clause about the first one's masses."""
        raise NotImplementedError

    @abstractmethod
    def entropic_tolerance(self, reg: Tensor, cost: Survey) -> Tensor:
        """The default, per unit of mass."""

    @abstractmethod
    def accurate_estimate(self, scaling: Scaling, reg: Tensor, tightness: Tensor | None) -> Tensor:
        """The search's estimate, per unit of mass, at which the plan is right to a fraction of 1%."""

    @abstractmethod
    def marginal_error(self, scaling: Scaling, reg: Tensor, estimate: Tensor) -> Tensor:
        """The relative L1 error behind the search's estimate per unit of mass."""

    def cost_per_error(self, problem: Instances, scaling: Scaling, primal: Primal) -> Tensor:
        """Roughly what a unit of relative marginal error does to the transport cost."""
        return primal.transport_cost.abs() + 2 * primal.mass * (-problem.low).relu()

    def penalty_magnitude(self) -> Tensor | float:
        return 0.0

    def penalty_without_plan(self) -> Tensor | float:
        return 0.0

    # The upper bound

    @abstractmethod
    def fit(self, problem: Instances, kernel: Kernel) -> ScaledPlan: ...

    @abstractmethod
    def entropic_upper(self, problem: Instances, plan: ScaledPlan) -> Upper: ...

    @abstractmethod
    def unregularised_upper(self, problem: Instances, plan: ScaledPlan) -> Upper: ...

    @abstractmethod
    def repair(self, problem: Instances, plan: Tensor, allowed: Tensor, guide: Potentials) -> Repair:
        """A feasible plan near any non-negative one on the `allowed` pairs."""

    def penalties(self, row_sums: Tensor, column_sums: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Each penalty on these sums, with the magnitude of its terms."""
        return []

    def distance(self, divergence: Tensor, plan_mass: Tensor) -> Tensor:
        """Pinsker's inequality: the plan's L1 error, given a bound on `KL(plan | optimal plan)`."""
        return (2 * self.moved * divergence).sqrt()

    # Exact finishing

    @abstractmethod
    def optimal_flows(self, cost: Tensor | Priced, g: Tensor) -> Flows:
        """The exact solution without regularisation, from a nearly optimal potential."""

    def fitted(self, flows: Flows) -> Flows:
        """Any edges, as `infeasibility_cost` takes them."""
        return flows

    @abstractmethod
    def infeasibility_cost(self, problem: Instances, row_sums: Tensor, column_sums: Tensor) -> Tensor | float:
        """At most what it costs to make a plan with these sums feasible, if all pairs are allowed."""

    @abstractmethod
    def vertex_temperature(self, extent: Tensor) -> Tensor:
        """A regularisation too small to matter, at which derivatives at a vertex can still be resolved."""

    def has_room(self, f: Tensor, g: Tensor) -> Tensor:
        """Which rows, and then columns, may stay below their weights at a vertex's potentials."""
        return torch.zeros_like(torch.cat([f, g], 1), dtype=torch.bool)

    def snapped(self, f: Tensor, g: Tensor, rounding: Tensor) -> tuple[Tensor, Tensor]:
        """A vertex's potentials, equal to any limit that they are within `rounding` of."""
        return f, g

    # Potentials

    def clamped(self, g: Tensor, scale: Tensor) -> Tensor:
        """A caller's potential, brought within reach of costs and a `reg` of this scale."""
        limit = FURTHEST_POTENTIAL * scale.detach()
        return g.clamp(-limit, limit)

    def recentred(self, g: Tensor) -> Tensor:
        """The same potential with the most digits, if a constant can move to `f`."""
        return g

    def shifted(self, f: Tensor, g: Tensor, by_f: Tensor, by_g: Tensor) -> tuple[Tensor, Tensor]:
        """The sums with shifts that may be so large as to absorb the potentials."""
        return (f + by_f).nan_to_num(), (g + by_g).nan_to_num()

    def has_gauge(self, column_slopes: Tensor) -> Tensor | bool:
        """Whether a constant can move from `f` to `g`, if the columns' replies have these slopes."""
        return False

    def centred(self, f: Tensor, g: Tensor) -> tuple[Tensor, Tensor]:
        """The potentials as the caller gets them, where they are not unique."""
        return f, g

    def centring_slopes(self, on_f: Tensor, on_g: Tensor) -> tuple[Tensor, Tensor]:
        """At each row and each column: the slope in the shift that `centred` makes, per unit of mass."""
        return torch.zeros_like(on_f), torch.zeros_like(on_g)

    def in_given_weights(self, on_a: Tensor, on_b: Tensor, given_b: Tensor) -> tuple[Tensor, Tensor]:
        """From the slopes in its own weights."""
        return on_a, on_b


class Objective(ABC):
    """Whether the plan's entropy is a part of the problem, or only the solver's means."""

    @abstractmethod
    def allows(self, reg: Tensor) -> Tensor | bool: ...

    @abstractmethod
    def extent(self, low: Tensor, high: Tensor) -> Tensor:
        """The scale of costs between `low` and `high`."""

    @abstractmethod
    def tolerance(self, constraints: Constraints, reg: Tensor, cost: Survey, *, is_rough: bool) -> Tensor:
        """The default, per unit of mass."""

    @abstractmethod
    def first_stage(self, problem: Instances, extent: Tensor, goal: Tensor) -> tuple[Tensor, Tensor]:
        """The regularisation and the goal of the first attempt."""

    @abstractmethod
    def temperature(self, reg: Tensor, reached: Tensor) -> Tensor:
        """Where to form the plan, if the solver has `reached` some regularisation on its way to `reg`."""

    @abstractmethod
    def dual(self, problem: Instances, kernel: Kernel) -> Dual: ...

    def sharpened(self, problem: Instances, scaling: Scaling, kernel: Kernel, dual: Dual) -> Dual:
        """A lower bound at least as good, if the solver can propose one."""
        return dual

    @abstractmethod
    def upper(self, problem: Instances, plan: ScaledPlan) -> Upper: ...

    @abstractmethod
    def distance(self, constraints: Constraints, reg: Tensor, gap: Tensor, plan_mass: Tensor) -> Tensor: ...


class Pairs(ABC):
    """Whether a plan may use every pair."""

    @abstractmethod
    def primal(self, problem: Instances, plan: ScaledPlan) -> Primal: ...

    def matrix(self, problem: Instances) -> Tensor:
        """The stored cost, with any infinities."""
        raise NotImplementedError

    def complete(self, problem: Instances, plan: Tensor, guide: Potentials, total: Tensor | None) -> Repair:
        """Add what is missing to a stored plan within its marginals: up to `total`, or all their room."""
        raise NotImplementedError
