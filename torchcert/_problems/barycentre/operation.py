"""A barycentre as one differentiable operation."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._solve.batch import Tensors
from ..._solve.certified import Certified
from ..._solve.driver import Problem
from ..._solve.linear import conjugate_gradients
from ..._solve.numerics import dot, ratio
from ..._solve.operation import Layout, as_leaves, backpropagate, recording
from .problem import Barycentre, prepare, read_measures


class Variant(NamedTuple):
    certify: bool
    grid: tuple[int, ...] | None
    mass_slack: float


class SolveBarycentre(Certified):
    variant_type = Variant
    solution = ("value", "barycentre")
    valid_input = (
        "each of the histograms must be non-negative and sum to 1, weights must be non-negative and not "
        "all 0, reg positive, and the cost finite"
    )

    def fields(self, inputs: Tensors) -> Layout:
        count, m = (
            inputs["histograms"].shape[1],
            inputs["cost" if "cost" in inputs else "histograms"].shape[2],
        )
        return {"barycentre": ((m,), self.settings.dtype), "g": ((count, m), torch.float64)}

    def route(self, inputs: Tensors) -> tuple[Tensor, Tensors]:
        return prepare(inputs, self.variant.grid, self.variant.mass_slack)

    def problem(self, inputs: Tensors, route: int) -> Problem:
        return Barycentre(inputs, self.variant.grid, self.settings)

    def bound(self, problem: Problem, inputs: Tensors) -> Tensors:
        assert isinstance(problem, Barycentre)
        return problem.bound(inputs["init"])

    def distance(self, inputs: Tensors, outputs: Tensors) -> Tensor:
        """Pinsker's inequality for each plan, whose column sums are the barycentre."""
        return (2 * outputs["gap"] / (inputs["reg"] * inputs["weights"].sum(-1))).sqrt().detach()

    def implicit(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors, wanted: Sequence[str]
    ) -> Tensors:
        """The conditions are `sums_k(g_k) = barycentre` for every measure, and `sum_k w_k g_k = 0`."""
        g, barycentre = outputs["g"], outputs["barycentre"].double()[:, None]
        with recording():
            leaves = as_leaves({**inputs, "tol": outputs["tol"]}, wanted)
            measures = read_measures(self.route(leaves)[1], self.variant.grid)
            values, sums, gibbs = measures.respond(g)
            mapped = {
                "value": dot(measures.weights, values + dot(barycentre, g)),
                "sums": sums,
                "balance": (measures.weights[:, :, None] * g).sum(1),
            }
        seeds = dict(cotangents)
        if "barycentre" in cotangents:
            weights = measures.weights[:, :, None]
            total, mean = weights.sum(1, keepdim=True), (weights * sums).sum(1, keepdim=True)

            def response(change: Tensor) -> Tensor:
                """`reg` times the weighted change of the column sums."""
                shared = gibbs.left(measures.histograms.flatten(1) * gibbs.right(change))
                return (weights * ((1 + 1e-12) * sums * change.view_as(g) - shared.view_as(g))).flatten(1)

            def precondition(residual: Tensor) -> Tensor:
                blocks = residual.view_as(g)
                return (
                    (ratio(blocks, weights) - blocks.sum(1, keepdim=True) / total) / (mean + 1e-30)
                ).flatten(1)

            even = (cotangents["barycentre"].double()[:, None] / total).expand_as(g).flatten(1)
            noise = 1e-15 * dot(mean[:, 0], even[:, : g.shape[2]].square())
            change = conjugate_gradients(
                lambda p, _: response(p), -response(even), precondition, self.settings, noise=noise
            )
            seeds["sums"] = weights * (even + change).view_as(g)
            seeds["balance"] = -response(even + change).view_as(g).sum(1) / (
                total[:, 0] * measures.reg[:, None]
            )
        return backpropagate(mapped, seeds, {name: leaves[name] for name in wanted})
