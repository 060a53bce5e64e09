"""What goes into a transport solve, and what comes out."""

from typing import NamedTuple

from torch import Tensor

from ..._core.batch import per_instance
from ..._core.group import Group
from ..._core.records import Matrix, Scalar, Vector
from ..._costs.metrics import Metric


class StaticOptions(NamedTuple):
    certify: bool
    metric: Metric | None
    """Of a streamed point cloud."""
    grid: tuple[int, ...] | None
    unregularised: bool
    mass_slack: float
    """The relative difference in mass that is put down to rounding."""
    symmetric: bool = False
    """Both sides are the same measure."""
    flipped: bool = False
    """The layer has swapped the sides, so a given potential belongs to the rows."""
    group: Group | None = None
    """The ranks among which the caller's rows are shared. Vectors are whole."""
    finds_vertex: bool = False
    """Of an exact problem whose cost is not stored."""


class Progress(NamedTuple):
    """Where a kernel has left off, for the instances with any steps."""

    g: Tensor
    temperature: Tensor
    steps: Tensor


class Inputs(NamedTuple):
    """The cost is a matrix, the points `x` and `y`, sparse `entries`, or the grid in the static options."""

    a: Vector
    b: Vector
    reg: Scalar
    tol: Scalar
    error: Scalar
    """A bound on how far a computed cost can be from the exact one."""
    cost: Matrix | None = None
    x: Matrix | None = None
    y: Matrix | None = None
    rho_rows: Scalar | None = None
    rho_columns: Scalar | None = None
    mass: Scalar | None = None
    init: Vector | None = None
    candidate_plan: Matrix | None = None
    tightness: Scalar | None = None
    """Scales the marginal error that the default allows."""
    shard: Matrix | None = None
    """This rank's part of a stored cost. To the solver the whole is streamed."""
    progress: Progress | None = None
    relative_error: Scalar | None = None
    """Of a stored cost, beside `error`."""
    is_self: Scalar | None = None
    """Above 0 where both sides are the same measure, in a batch that has other instances too."""
    entries: Vector | None = None
    entry_rows: Vector | None = None
    entry_columns: Vector | None = None
    """A sparse cost. An infinite entry is as good as absent."""
    candidate_rows: Vector | None = None
    candidate_columns: Vector | None = None
    candidate_flow: Vector | None = None
    """A vertex to certify."""

    @property
    def is_streamed(self) -> bool:
        return self.cost is None and self.entries is None

    def moves_nothing(self) -> Tensor:
        is_empty = ~(self.a.any(-1) & self.b.any(-1))
        return is_empty if self.mass is None else is_empty | (self.mass == 0)

    def swapped(self) -> "Inputs":
        """With the rows and the columns exchanged."""
        cost, shard, plan = (
            None if own is None else own.mT for own in (self.cost, self.shard, self.candidate_plan)
        )
        sides = self._replace(
            a=self.b, b=self.a, x=self.y, y=self.x, rho_rows=self.rho_columns, rho_columns=self.rho_rows
        )
        sides = sides._replace(entry_rows=self.entry_columns, entry_columns=self.entry_rows)
        sides = sides._replace(candidate_rows=self.candidate_columns, candidate_columns=self.candidate_rows)
        return sides._replace(cost=cost, shard=shard, candidate_plan=plan)

    def per_instance(self, size: int | None = None) -> "Inputs":
        listed = {"entries": self.entries, "entry_rows": self.entry_rows, "entry_columns": self.entry_columns}
        return per_instance(self, size, cost=self.cost, x=self.x, y=self.y, shard=self.shard, **listed)


class Factors(NamedTuple):
    """A plan that is not stored: that of two potentials, times `diag(shrink)`, plus a rank-one remainder."""

    plan_f: Tensor
    plan_g: Tensor
    shrink: Tensor
    row_rest: Tensor
    column_rest: Tensor
    row_sums: Tensor | None = None
    """Before `shrink`. A program of format 1 does not ask for them."""


class Solution(NamedTuple):
    f: Tensor
    g: Tensor
    temperature: Tensor
    """The regularisation of the plan, which is the solver's own at `reg = 0`."""
    transport_cost: Tensor
    plan: Tensor | None = None
    factors: Factors | None = None
    marginal_error: Tensor | None = None
    """The search's estimate at the default tolerance, else 0. A program of format 1 does not ask for it."""
    plan_mass: Tensor | None = None
    """It serves `distance`, and does not leave the operation."""
    flow: Tensor | None = None
    """A sparse plan: on the edges below if it is a vertex, and else on the cost's entries."""
    edge_rows: Tensor | None = None
    edge_columns: Tensor | None = None


class Cotangents(NamedTuple):
    value: Tensor | None = None
    plan: Tensor | None = None
    f: Tensor | None = None
    g: Tensor | None = None
    transport_cost: Tensor | None = None
