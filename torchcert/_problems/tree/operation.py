"""A game tree as one differentiable operation."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ... import _kernels
from ..._core.faults import not_amounts, not_finite
from ..._core.records import Tensors, named
from ..._core.report import Diagnosis
from ..._driver.certificate import Outcome
from ..._driver.loop import Problem
from ..._ops.certified import CertifiedOperation, Fused, Pulled
from ..._ops.operation import Field, Layout
from ..game import intake, records
from ..game.intake import Route
from .certifier import Players, TreePlayer
from .gradients import pull_back
from .nash import pull_back_nash, solve_nash
from .problem import NashTreeGame, QuantalTreeGame, TreeGame
from .quantal import pull_back_quantal, solve_quantal
from .records import Cotangents, Inputs, Solution, StaticOptions
from .stakes import tree_stakes
from .structure import Structure, structure_of


class Prepared(NamedTuple):
    game: intake.Prepared
    """Of a matrix with one row, which holds the leaves' payoffs."""
    structure: Structure

    def players(self, route: int) -> Players:
        rows, cols = (
            TreePlayer(own.legal[:, :1].expand(-1, tree.size), own.temperature, own.entropic, tree)
            for own, tree in zip(intake.read_players(self.game.inputs, route), self.structure.form.trees)
        )
        return rows, cols


class SolveTree(CertifiedOperation[Inputs, Prepared, Solution]):
    static_type, inputs_type, solution_type, cotangents_type = StaticOptions, Inputs, Solution, Cotangents
    has_kernel = can_forgo_waiting = True
    fused_inputs = ("payoffs",)
    valid_input = "payoffs must be finite and under 1e150, and temperature must be finite and at least 0"

    def solution_layout(self, inputs: Inputs) -> Layout:
        dtype = self.settings.dtype
        row, col = (Field(dtype, (own.shape[1] + 1,)) for own in (inputs.row_owners, inputs.col_owners))
        return {"row": row, "col": col, "row_policy": row, "col_policy": col, "exploitability": Field(dtype)}

    def fused(self, inputs: Inputs, size: int) -> Fused[Inputs, Solution] | None:
        if (kernels := _kernels.load(self.settings.backend, inputs.tol.device)) is None:
            return None
        structure = structure_of(inputs, self.static)
        if self._is_nash_on_host(inputs) and self.settings.may_finish:
            return solve_nash(structure, inputs, size, self.settings, self.static.roundings)
        if self.static.may_be_smooth:
            return solve_quantal(kernels, structure, inputs, size, self.settings, self.static)
        return None

    def fused_pullback(
        self, inputs: Inputs, outcome: Outcome[Solution], cotangents: Cotangents, wanted: Sequence[str]
    ) -> Pulled | None:
        if (kernels := _kernels.load(self.settings.backend, inputs.tol.device)) is None:
            return None
        structure = structure_of(inputs, self.static)
        if self._is_nash_on_host(inputs):
            return pull_back_nash(structure, inputs, outcome, cotangents)
        if self.static.may_be_smooth:
            return pull_back_quantal(
                kernels, structure, inputs, outcome, cotangents, self.settings, self.static
            )
        return None

    def _is_nash_on_host(self, inputs: Inputs) -> bool:
        """Whether all are Nash games, and Numba may have them."""
        if not inputs.tol.is_cpu or self.settings.backend not in ("auto", "numba"):
            return False
        return not any(own.detach().numpy().any() for own in (inputs.row_temperature, inputs.col_temperature))

    def prepare(self, inputs: Inputs) -> tuple[Tensor, Prepared]:
        options = inputs.row_temperature, inputs.col_temperature, inputs.tol
        matrix = records.Inputs(
            inputs.payoffs[:, None], *options, init_row=inputs.init_row, init_col=inputs.init_col
        )
        structure = (
            structure_of(inputs, self.static)
            if not self.static.certify
            else Structure(inputs.form(self.static))
        )
        routes, game = intake.prepare(matrix, partial(tree_stakes, structure.form))
        # Proximal weights and damping follow the payoffs' sizes, which no outlier may shift.
        ordered = inputs.payoffs.detach().sort(-1).values
        median = ordered[:, (ordered.shape[1] - 1) // 2].double()
        is_ordinary = (median - game.payoffs.centre).abs() <= game.payoffs.scale
        payoffs = game.payoffs._replace(centre=torch.where(is_ordinary, median, game.payoffs.centre))
        return routes, Prepared(game._replace(payoffs=payoffs), structure)

    def problem(self, prepared: Prepared, route: int) -> Problem[Any, Any]:
        is_default = route & Route.DEFAULT_TOL
        kind = TreeGame if not is_default else NashTreeGame if route == Route.DEFAULT_TOL else QuantalTreeGame
        return kind.of(
            prepared.game,
            prepared.players(route),
            self.settings,
            structure=prepared.structure,
            roundings=self.static.roundings,
            learns_temperature=self.static.learns_temperature,
        )

    def faults(self, inputs: Inputs) -> Sequence[Diagnosis]:
        rows, cols = (
            not_amounts("temperature", own) for own in (inputs.row_temperature, inputs.col_temperature)
        )
        return [*not_finite("payoffs", inputs.payoffs), *rows, *cols]

    def distance(self, prepared: Prepared, outcome: Outcome[Solution]) -> Tensor:
        return intake.distance(prepared.game, outcome.gap)

    def backward_routes(self, inputs: Inputs) -> Tensor:
        return intake.routes(inputs) + Route.DEFAULT_TOL.value * inputs.tol.isnan()

    def implicit(
        self,
        inputs: Inputs,
        outcome: Outcome[Solution],
        cotangents: Cotangents,
        route: int,
        wanted: Sequence[str],
    ) -> Tensors:
        prepared = self.prepare(inputs._replace(tol=outcome.tol, init_row=None, init_col=None))[1]
        players = prepared.players(route)
        refines = bool(route & Route.DEFAULT_TOL) and any(name != "payoffs" for name in wanted)
        return named(
            pull_back(
                prepared.structure.form,
                prepared.game.payoffs,
                players,
                outcome.solution,
                cotangents,
                self.settings,
                refines=refines,
            )
        )
