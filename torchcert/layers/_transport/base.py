"""What `EntropicOT` and `SinkhornDivergence` share: their options, and one transport solve."""

import math
import weakref
from contextlib import nullcontext
from typing import Any, NamedTuple, Unpack

import torch
from torch import Tensor

from ..._core.progress import showing_progress
from ..._core.report import CALL
from ..._costs.metrics import transposed_metric
from ..._driver.certificate import Outcome
from ..._problems.transport.exact.operation import SolveVertex
from ..._problems.transport.operation import SolveTransport
from ..._problems.transport.records import Inputs, Solution, StaticOptions
from ...costs import Grid, PointCloud, SparseCost
from .._calls.arguments import Arguments
from .._calls.hints import refuse_cost_last
from ..base import CertifiedLayer, Options, Stored, _is_zero, _number, _pair
from .geometry import Geometry, Purpose, Side, flatten_image, read_transport

_SIDES = ("row_penalty", "column_penalty")

_TERM_SHARE = 0.49
"""The share of a divergence's tolerance that each term gets; the two self terms count half."""

_TOLD: weakref.WeakKeyDictionary[CertifiedLayer, set[str]] = weakref.WeakKeyDictionary()
"""The advice that each layer has given."""


class Call(NamedTuple):
    """One transport problem as the caller gave it."""

    arguments: Arguments
    geometry: Geometry
    inputs: Inputs
    data_rank: int
    """How many batch dimensions all but `tol` have."""
    certify: bool
    unregularised: bool
    symmetric: bool = False
    is_term: bool = False
    """Of a divergence, which reports for all three."""
    is_rescaled: bool = False
    """Whether `b` has the mass of all ranks' `a` already."""


class TransportLayer(CertifiedLayer):
    reg: float | Tensor
    row_penalty: float | Tensor
    column_penalty: float | Tensor
    mass: float | Tensor | None
    progress: bool = False
    """Layers that release 0.2 or an earlier one has pickled lack it."""

    def __init__(
        self,
        reg: float | Tensor,
        unbalanced: Any,
        mass: float | Tensor | None,
        progress: bool,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(**options)
        self._configure(reg=reg, mass=mass, unbalanced=unbalanced, progress=bool(progress))

    def _option(self, name: str, value: Any) -> Stored | None:
        if name == "reg" or name == "mass":
            return {name: None if value is None and name == "mass" else _number(name, value, positive=False)}
        if name == "unbalanced":
            penalties = _pair(name, math.inf if value is None else value)
            return {
                side: _number(name, rho, positive=True, infinite=True) for side, rho in zip(_SIDES, penalties)
            }
        if name in _SIDES:
            return {name: _number(name, value, positive=True, infinite=True)}
        return super()._option(name, value)

    def _check_options(self) -> None:
        super()._check_options()
        if self.mass is not None and any(self._relaxed()):
            raise ValueError("unbalanced= and mass= are different problems; pass only one of them.")
        self._check_reg(self.reg)

    def _check_reg(self, reg: float | Tensor) -> None:
        if not self.adaptive and (self._relaxed().count(True) != 1 or _is_zero(reg)):
            raise ValueError(
                "adaptive=False runs the paper's method, which covers transport only with reg > 0 and one "
                "relaxed side; pass unbalanced=(inf, rho), or leave adaptive on."
            )

    @property
    def unbalanced(self) -> tuple[float | Tensor, float | Tensor] | None:
        """The penalties on the rows and the columns, or `None` if both are exact. It can be assigned."""
        return (self.row_penalty, self.column_penalty) if any(self._relaxed()) else None

    def _relaxed(self) -> list[bool]:
        rows, columns = self.row_penalty, self.column_penalty
        return [
            isinstance(rows, Tensor) or not _is_zero(1 / rows),
            isinstance(columns, Tensor) or not _is_zero(1 / columns),
        ]

    def _reg(self, given: Any) -> float | Tensor:
        """That of one call."""
        if given is None:
            return self.reg
        self._check_reg(reg := _number("reg", given, positive=False))
        return reg

    def _read(
        self,
        cost: Any,
        rows: Side,
        columns: Side,
        reg: float | Tensor,
        *,
        certify: bool,
        is_shard: bool = False,
        finds_vertex: bool | None = None,
        precisions: list[torch.dtype] | None = None,
    ) -> Call:
        arguments, purpose = Arguments(precisions=precisions), Purpose(reg)
        if isinstance(cost, (PointCloud, Grid, SparseCost)):
            settings = self._settings(arguments, certify=True)
            if finds_vertex is None:
                finds_vertex = _is_zero(reg) and not certify and settings.may_finish
            may_sort = not (certify or is_shard) and self.mass is None and not any(self._relaxed())
            purpose = Purpose(reg, None if is_shard else settings, finds_vertex, may_sort)
        try:
            geometry, a, b = read_transport(arguments, cost, rows, columns, purpose)
        except (ValueError, TypeError):
            refuse_cost_last(cost, rows.weights, columns.weights)
            raise
        temperature, penalties = arguments.scalar("reg", reg), (self.row_penalty, self.column_penalty)
        rho_rows, rho_columns = (
            arguments.scalar("unbalanced", rho) if relaxed else None
            for rho, relaxed in zip(penalties, self._relaxed())
        )
        mass = None if self.mass is None else arguments.scalar("mass", self.mass)
        rank, tol = len(arguments.batch), self._tolerance(arguments)
        costs = geometry.error, geometry.cost, geometry.x, geometry.y
        inputs = Inputs(
            a,
            b,
            temperature,
            tol,
            *costs,
            rho_rows,
            rho_columns,
            mass,
            relative_error=geometry.relative_error,
        )
        if (listed := geometry.entries) is not None:
            inputs = inputs._replace(
                entries=listed.values, entry_rows=listed.rows, entry_columns=listed.columns
            )
        return Call(arguments, geometry, inputs, rank, certify, _is_zero(reg))

    def _with_potential(self, call: Call, g: Any, cost: Any) -> Call:
        name = "candidate" if call.certify else "init"
        g = flatten_image(name, g, cost)[0] if isinstance(cost, Grid) else g
        g = call.arguments.read(name, g, (call.geometry.columns,), data=False)
        return call._replace(inputs=call.inputs._replace(init=g if call.certify else g.detach()))

    def _is_flipped(self) -> bool:
        """Whether the solver gets the sides swapped, so that its rows are the exact side."""
        return self._relaxed() == [True, False]

    def _operation(self, call: Call) -> tuple[SolveTransport, Inputs]:
        """The operation, and its flattened inputs."""
        arguments, metric, flipped = call.arguments, call.geometry.metric, self._is_flipped()
        settings, inputs = (
            self._settings(arguments, call.certify),
            arguments.flat(call.inputs, SolveTransport.ranks),
        )
        if call.is_term:
            settings, inputs = settings._replace(quiet=True), inputs._replace(tol=_TERM_SHARE * inputs.tol)
        if flipped:
            inputs, metric = inputs.swapped(), transposed_metric(metric)
        exact, slack = call.unregularised, arguments.mass_slack
        static = StaticOptions(
            call.certify, metric, call.geometry.grid, exact, slack, call.symmetric, flipped
        )
        if call.geometry.finds_vertex:
            return SolveVertex(settings, static._replace(finds_vertex=True)), inputs
        return SolveTransport(settings, static), inputs

    def _is_refined(self, call: Call) -> bool:
        """Whether its potentials are promised to be exact."""
        return self.tol is None and not call.certify and not call.unregularised

    def _transport(self, call: Call) -> Outcome[Solution]:
        return self._outcome(call, *self._operation(call))

    def _outcome(self, call: Call, operation: SolveTransport, inputs: Inputs) -> Outcome[Solution]:
        outcome = call.arguments.unflatten(
            operation(inputs) if torch.compiler.is_compiling() else self._advising(operation, inputs)
        )
        return (
            outcome._replace(solution=_swapped_solution(outcome.solution))
            if operation.static.flipped
            else outcome
        )

    def _advising(self, operation: SolveTransport, inputs: Inputs) -> Outcome[Solution]:
        CALL.told = _TOLD.setdefault(self, set())
        try:
            with showing_progress(type(self).__name__) if self.progress else nullcontext():
                return operation(inputs)
        finally:
            CALL.told = None


def _swapped_solution(solution: Solution) -> Solution:
    """The factors' `row_sums` stay the solver's, and a relaxed plan has no use for their other parts."""
    factors = solution.factors
    factors = None if factors is None else factors._replace(plan_f=factors.plan_g, plan_g=factors.plan_f)
    if (rows := solution.edge_rows) is not None and (columns := solution.edge_columns) is not None:
        solution = solution._replace(
            edge_rows=torch.where(rows < 0, rows, columns), edge_columns=rows.clamp(min=0)
        )
    return solution._replace(f=solution.g, g=solution.f, plan=_transposed(solution.plan), factors=factors)


def _transposed(matrix: Tensor | None) -> Tensor | None:
    return None if matrix is None else matrix.mT
