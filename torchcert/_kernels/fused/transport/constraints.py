"""What the kinds of transport differ in, as in `_problems/transport/variants/base.py`."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from ...._core import tuning
from ...staging import Operand, Value, clamp, constant, sqrt
from ...tasks import PlanSeeds, TransportGiven
from ..layouts import Array
from ..matrices import Matrix
from ..scaling.gibbs import Gibbs
from ..scaling.marginals import Exact, Response, Terms
from ..scaling.refinement import Refinement
from ..scaling.search import Search
from .plan import Factors, PlanSums
from .reduction import Unreduced
from .survey import Survey

Side = TypeVar("Side")


class Instance(NamedTuple):
    cost: Matrix
    survey: Survey
    reg: Value
    error: Value
    """Of a computed cost."""
    sum_error: Value
    """Of a float64 sum over the rows and columns."""
    gap_per_error: Value
    relative_error: Value
    """Of a computed cost, beside `error`."""


class Written(NamedTuple):
    """A plan that has been written out."""

    search: Search
    factors: Factors
    sums: PlanSums
    magnitude: Value
    """Of its objective's terms, without the penalties."""
    rounded_error: float
    """The marginal error at which it counts as feasible in the dtype that it is returned in."""


class Constraints(ABC):
    rows: Exact
    columns: Exact
    moved: Value
    search: type[Search] = Search
    refinement: type[Refinement] = Refinement
    reduction: type[Unreduced] = Unreduced

    @abstractmethod
    def __init__(self, a: Array, b: Array, given: TransportGiven | PlanSeeds) -> None: ...

    @staticmethod
    def as_given(rows: Side, columns: Side) -> tuple[Side, Side]:
        """From the kernel's order of the sides to the caller's, or back."""
        return rows, columns

    # Intake

    @abstractmethod
    def is_usual(self, slack: Value) -> Value:
        """Whether its parameters are, and the weights can meet it."""

    def within_blocks(self, instance: Instance, slack: Value) -> Value:
        """Adapt to how masks split the problem, and return whether that can be done here."""
        return constant(True)

    @abstractmethod
    def tolerance(self, instance: Instance, typical_cost: Callable[[], Value]) -> Value:
        """The default, per unit of mass."""

    @abstractmethod
    def accurate_estimate(self, instance: Instance, tightness: Value) -> Value:
        """The search's estimate, per unit of mass, at which the plan is right. `tightness` may be NaN."""

    @abstractmethod
    def marginal_error(self, instance: Instance, estimate: Value) -> Value: ...

    @abstractmethod
    def first_goal(
        self, instance: Instance, tol: Value, is_default: Value, unit: float, rounded_error: float
    ) -> Value:
        """For passes that round to `unit`, or 0 if those cannot be expected to meet `tol`."""

    @abstractmethod
    def estimate_for_cost(self, instance: Instance, sums: PlanSums, error: Value) -> Value:
        """The search's estimate at which the transport cost is right to `error`."""

    def penalty_magnitude(self) -> Operand:
        return 0.0

    def tolerated_rounding(self, instance: Instance) -> Operand:
        """Per unit of mass: how far the default rises, sooner than go from float32 to float64."""
        return 0.0

    def clamped(self, g: Array, scale: Value) -> Callable[..., Value]:
        """A caller's potential, brought within reach of costs and a `reg` of this scale."""
        return lambda j: clamp(g[j], -scale * tuning.FURTHEST_POTENTIAL, scale * tuning.FURTHEST_POTENTIAL)

    # The upper bound

    @abstractmethod
    def fit(self, instance: Instance, gibbs: Gibbs, response: Response, column_sums: Array) -> Factors:
        """A plan near the kernel's that is feasible to rounding."""

    @abstractmethod
    def repair_allowance(self, instance: Instance, plan: Written) -> Operand:
        """At most what it costs to make the plan exactly feasible."""

    def penalties(self, sums: PlanSums) -> list[Terms]:
        return []

    def distance(self, divergence: Value, plan_mass: Value) -> Value:
        return sqrt(2 * self.moved * divergence)

    def centring_shift(self, f: Array, g: Array) -> Operand:
        return 0.0
