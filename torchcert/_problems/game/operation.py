"""A game as one differentiable operation."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._solve.batch import Tensors, take
from ..._solve.certified import Certified
from ..._solve.driver import Problem
from ..._solve.numerics import INF
from ..._solve.operation import Layout
from .gradients import pull_back
from .problem import Game, Route, prepare


class Variant(NamedTuple):
    certify: bool


class SolveGame(Certified):
    variant_type = Variant
    solution = ("value", "row", "col", "exploitability")
    valid_input = (
        "payoffs of legal actions must be finite (mark the others in row_mask and col_mask), each player "
        "needs a legal action, and temperature must be finite and at least 0"
    )

    def is_twice_differentiable(self, inputs: Tensors) -> bool:
        positive = (inputs["row_temperature"] != 0).all() & (inputs["col_temperature"] != 0).all()
        return not self.variant.certify and bool(positive)

    def fields(self, inputs: Tensors) -> Layout:
        (n, m), dtype = inputs["payoff"].shape[1:], self.settings.dtype
        return {"row": ((n,), dtype), "col": ((m,), dtype), "exploitability": ((), dtype)}

    def route(self, inputs: Tensors) -> tuple[Tensor, Tensors]:
        return prepare(inputs, self.settings)

    def problem(self, inputs: Tensors, route: int) -> Problem:
        return Game(inputs, route, self.settings)

    def bound(self, problem: Problem, inputs: Tensors) -> Tensors:
        assert isinstance(problem, Game)
        return problem.bound(inputs["init_row"], inputs["init_col"])

    def distance(self, inputs: Tensors, outputs: Tensors) -> Tensor:
        """From `t_row KL(row | row*) + t_col KL(col | col*) <= gap`, by Pinsker and Cauchy-Schwarz."""
        softness = 1 / inputs["row_temperature"] + 1 / inputs["col_temperature"]
        return torch.where(softness < INF, (2 * outputs["gap"] * softness).sqrt(), INF).detach()

    def implicit(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors, wanted: Sequence[str]
    ) -> Tensors:
        routes, prepared = self.route({**inputs, "tol": outputs["tol"]})
        taken = routes.unique().tolist()
        if len(taken) == 1:
            return pull_back(prepared, outputs, cotangents, Route(taken[0]), self.settings)
        groups = [(route, (routes == route).nonzero()[:, 0]) for route in taken]
        parts = [
            pull_back(*take((prepared, outputs, cotangents), i), route, self.settings) for route, i in groups
        ]
        order = torch.cat([index for _, index in groups]).argsort()
        return {name: torch.cat([part[name] for part in parts])[order] for name in parts[0]}
