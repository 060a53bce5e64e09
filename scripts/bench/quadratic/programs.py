"""Linear constraints, forward and backward, against cvxpylayers and LinSATNet."""

import copy
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

import torchcert as tc

from ..race import Race, Solver, race
from ..transport_peers import installed
from . import convex
from .convex import Task, against_cvxpylayers, covariance_of, double_integrator, non_negative

_VIOLATION = 1e-3
"""The most by which any constraint may be violated. LinSATNet itself stops at about that."""

_SEARCH = 12.0
"""Seconds. By then one run, with its backward pass, is longer than the race allows."""


def safety_filter(size: int, rng: np.random.Generator) -> Task:
    """The control nearest to a wanted one, under six conditions that depend on the state."""
    data = [2 * rng.normal(size=(size, 2)), rng.normal(size=(size, 6, 2)), 0.1 + rng.random((size, 6))]
    return Task(
        "safety filter, 2 x 6",
        2,
        data,
        lambda u, wanted, G, h: (cp.sum_squares(u - wanted), [G @ u <= h]),
        _solved(lambda eye, wanted, G, h: (eye, -wanted, G, h), np.eye(2)),
    )


def sector_limits(size: int, rng: np.random.Generator, assets: int = 50) -> Task:
    covariance, sectors = covariance_of(assets, rng), 1.0 * (np.arange(assets) % 8 == np.arange(8)[:, None])

    def arguments(Q: Tensor, G: Tensor, ones: Tensor, returns: Tensor) -> tuple:
        return Q, -returns, G, 0.15, ones, 1.0, 0.0

    return Task(
        f"Markowitz with sector limits, {assets} assets",
        assets,
        [0.05 + 0.02 * rng.normal(size=(size, assets))],
        lambda w, returns: (
            cp.quad_form(w, cp.psd_wrap(covariance)) - returns @ w,
            [non_negative(w), cp.sum(w) == 1, sectors @ w <= 0.15],
        ),
        _solved(arguments, 2 * covariance, sectors, np.ones((1, assets))),
    )


def speed_limits(size: int, rng: np.random.Generator, horizon: int = 30) -> Task:
    """A double integrator with bounded thrust and speed."""
    drift, response = double_integrator(horizon)
    hessian, pull = response.T @ response + 0.01 * np.eye(horizon), response.T @ drift
    rows, reach = (np.concatenate([own[1::2], -own[1::2]]) for own in (response, drift))

    def arguments(Q: Tensor, pull: Tensor, G: Tensor, reach: Tensor, start: Tensor) -> tuple:
        return Q, start @ pull, G, 0.6 - start @ reach, None, None, -1.0, 1.0

    return Task(
        f"control with speed limits, {horizon} steps",
        horizon,
        [rng.uniform(-1, 1, (size, 2)) * [2, 0.5]],
        lambda u, start: (
            cp.quad_form(u, cp.psd_wrap(hessian)) + 2 * (pull @ start) @ u,
            [u >= -1, u <= 1, rows @ u <= 0.6 - reach @ start],
        ),
        _solved(arguments, hessian, pull.T, rows, reach.T),
    )


def markowitz(size: int, rng: np.random.Generator) -> Task:
    """This and the next two are the tasks on which a `ConvexLayer` is timed."""
    Q, task = 2 * covariance_of(50, copy.deepcopy(rng)), convex.markowitz(size, rng)
    return replace(
        task,
        ours=_solved(lambda Q, ones, returns: (Q, -returns, None, None, ones, 1.0, 0.0), Q, np.ones((1, 50))),
    )


def control(size: int, rng: np.random.Generator) -> Task:
    (drift, response), task = double_integrator(50), convex.control(size, rng)
    held = response.T @ response + 0.01 * np.eye(50), drift.T @ response
    return replace(
        task, ours=_solved(lambda Q, pull, start: (Q, start @ pull, *[None] * 4, -1.0, 1.0), *held)
    )


def least_squares(size: int, rng: np.random.Generator) -> Task:
    ours = _solved(lambda A, b: (A.mT @ A, -(b[:, None] @ A)[:, 0], *[None] * 4, 0.0))
    return replace(convex.least_squares(size, rng), ours=ours)


def _solved(
    arguments: Callable[..., tuple], *constants: np.ndarray
) -> Callable[[str, str], Callable[..., Tensor]]:
    """`arguments` makes the layer's from the `constants` and a task's params."""

    def build(backend: str, device: str) -> Callable[..., Tensor]:
        layer, held = (
            tc.QuadraticProgram(backend=backend),
            [torch.tensor(own, device=device) for own in constants],
        )
        return lambda *data: layer(*arguments(*held, *data)).x

    return build


def quadratic(device: str, quick: bool, backend: str) -> Iterator[Race]:
    yield from against_cvxpylayers(
        (markowitz, control, least_squares, safety_filter, sector_limits, speed_limits),
        device,
        quick,
        backend,
    )


class Rules(NamedTuple):
    """Constraints on `x` in `[0, 1]` with no negative entry, which is all that LinSATNet takes."""

    title: str
    batch: int
    G: Tensor | None = None
    h: Tensor | None = None
    A: Tensor | None = None
    b: Tensor | None = None

    def violation(self, x: Tensor) -> float:
        above = x.new_zeros(1) if self.G is None else x @ self.G.T - self.h
        off = x.new_zeros(1) if self.A is None else (x @ self.A.T - self.b).abs()
        return max(above.max().item(), off.max().item(), 1e-12)


def _rules(device: str) -> Iterator[Rules]:
    eye, ones = torch.eye(20, device=device), torch.ones(1, 20, device=device)
    sums = torch.cat([eye.kron(ones), ones.kron(eye)])
    yield Rules("permutations of 20", 64, A=sums, b=sums[:, 0] * 0 + 1)
    yield Rules("12 matches among 20 x 20", 64, sums, sums[:, 0] * 0 + 1, sums[:1] * 0 + 1, 12 * ones[0, :1])
    weights = torch.rand(20, 500, device=device)
    yield Rules("knapsack, 500 x 20", 64, weights, weights.sum(1) / 4)
    groups = (torch.arange(100, device=device) % 5 == torch.arange(5, device=device)[:, None]).float()
    yield Rules("10 of 100 with quotas", 256, groups, 3 * ones[0, :5], groups.sum(0, True), 10 * ones[0, :1])


def entropic(device: str, quick: bool, backend: str) -> Iterator[Race]:
    if not installed("LinSATNet"):
        return
    torch.manual_seed(0)
    for rules in _rules(device):
        yield _against_linsatnet(rules._replace(batch=2) if quick else rules, 0.1, backend)


def _against_linsatnet(rules: Rules, entropy: float, backend: str) -> Race:
    from LinSATNet import init_constraints, linsat_layer

    matrix = rules.A if rules.G is None else rules.G
    scores, weights = torch.randn(2, rules.batch, matrix.shape[1], device=matrix.device)
    layer = tc.QuadraticProgram(entropy, backend=backend)

    def step(solve: Callable[[Tensor], Tensor]) -> Tensor:
        x = solve(scores.clone().requires_grad_())
        x.backward(weights)
        return x.detach()

    def peer(name: str, form: Callable[[Tensor], Tensor]) -> Solver:
        G, A = (None if own is None else form(own) for own in (rules.G, rules.A))
        prepared = init_constraints(matrix.shape[1], A=G, b=rules.h, E=A, f=rules.b)

        def solve(own: Tensor) -> Tensor:
            return linsat_layer(own, constr_dict=prepared, tau=entropy, max_iter=steps, no_warning=True)

        def find_steps() -> None:
            """The fewest, to within a half."""
            nonlocal steps
            start = time.perf_counter()
            while rules.violation(solve(scores)) > _VIOLATION and time.perf_counter() - start < _SEARCH:
                steps = math.ceil(1.5 * steps)

        steps = 1
        return Solver(f"LinSATNet {name}", lambda _: step(solve), warm_up=find_steps)

    def ours(_: float = 0.0) -> Tensor:
        return step(lambda own: layer(None, -own, *rules[2:], 0.0, 1.0).x)

    return race(
        f"{rules.title}, batch {rules.batch}, entropy {entropy}",
        Solver("torchcert", ours, warm_up=ours),
        [peer("dense", torch.clone), peer("sparse", Tensor.to_sparse)],
        rules.violation,
        _VIOLATION,
    )
