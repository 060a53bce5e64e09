"""Quadratic programs, forward and backward, against cvxpylayers."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

import torchcert as tc

from ..race import Race, Solver, race
from ..transport_peers import installed

_TARGET = 1e-4
"""The worst instance's relative error in `x`."""


@dataclass
class Task:
    title: str
    size: int
    data: list[np.ndarray]
    """The batched params, all of which get a gradient."""
    model: Callable[..., tuple[cp.Expression, list[cp.Constraint]]]
    """From a variable and one instance's params to the objective and the constraints."""
    ours: Callable[[str, str], Callable[..., Tensor]]
    """From a back end and a device to our solution as a function of the params."""


def _minimiser(f: Callable[..., Tensor], domain: tc.Domain) -> Callable[[str, str], Callable[..., Tensor]]:
    def build(backend: str, _: str) -> Callable[..., Tensor]:
        layer = tc.ConvexLayer(f, domain, backend=backend)
        return lambda *data: layer(*data).x

    return build


def non_negative(x: cp.Variable) -> cp.Constraint:
    """Written plainly, or as `nonneg=True`, the constraint is ignored by cvxpylayers 1.2 with Moreau."""
    return 2 * x >= -1e-30


def covariance_of(assets: int, rng: np.random.Generator) -> np.ndarray:
    loadings = 0.15 * rng.normal(size=(assets, 5)) + np.eye(1, 5) * 0.2
    return loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.05, assets))


def markowitz(size: int, rng: np.random.Generator, assets: int = 50) -> Task:
    covariance = covariance_of(assets, rng)
    risk = torch.tensor(covariance)
    return Task(
        f"Markowitz, {assets} assets",
        assets,
        [0.05 + 0.02 * rng.normal(size=(size, assets))],
        lambda w, returns: (
            cp.quad_form(w, cp.psd_wrap(covariance)) - returns @ w,
            [non_negative(w), cp.sum(w) == 1],
        ),
        _minimiser(
            lambda w, returns: ((w @ risk.to(w.device)) * w).sum(-1) - (returns * w).sum(-1),
            tc.Simplex(assets),
        ),
    )


def double_integrator(horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """The positions and speeds, in turn, as linear maps of the start and of the thrusts."""
    dynamics, push = np.array([[1, 0.1], [0, 1]]), np.array([0.005, 0.1])
    powers = [np.linalg.matrix_power(dynamics, t) for t in range(horizon + 1)]
    drift = np.concatenate(powers[1:])
    response = np.concatenate(
        [np.stack([powers[t - s] @ push * (s <= t) for s in range(horizon)], 1) for t in range(horizon)]
    )
    return drift, response


def control(size: int, rng: np.random.Generator, horizon: int = 50) -> Task:
    """With bounded thrust, steered to rest from a given position and speed."""
    drift, response = double_integrator(horizon)
    hessian = response.T @ response + 0.01 * np.eye(horizon)  # condensed, which suits the peers best
    free, forced = torch.tensor(drift.T), torch.tensor(response.T)

    def effort(u: Tensor, start: Tensor) -> Tensor:
        states = start @ free.to(u.device) + u @ forced.to(u.device)
        return states.square().sum(-1) + 0.01 * u.square().sum(-1)

    return Task(
        f"control, {horizon} steps",
        horizon,
        [rng.normal(size=(size, 2))],
        lambda u, start: (
            cp.quad_form(u, cp.psd_wrap(hessian)) + 2 * (response.T @ drift @ start) @ u,
            [u >= -1, u <= 1],
        ),
        _minimiser(effort, tc.Box(-1, 1, horizon)),
    )


def least_squares(size: int, rng: np.random.Generator, rows: int = 40, columns: int = 20) -> Task:
    return Task(
        f"non-negative least squares, {rows} x {columns}",
        columns,
        [rng.normal(size=(size, rows, columns)), rng.normal(size=(size, rows))],
        lambda x, A, b: (cp.sum_squares(A @ x - b), [non_negative(x)]),
        _minimiser(
            lambda x, A, b: ((A @ x[..., None])[..., 0] - b).square().sum(-1), tc.Box(0, 1e3, columns)
        ),
    )


def quadratic_programs(device: str, quick: bool, backend: str) -> Iterator[Race]:
    yield from against_cvxpylayers((markowitz, control, least_squares), device, quick, backend)


def against_cvxpylayers(
    builders: Sequence[Callable[..., Task]], device: str, quick: bool, backend: str
) -> Iterator[Race]:
    if not installed("cvxpylayers"):
        return
    for size in [4] if quick else [32, 1024]:
        for build in builders:
            yield _race(build(size, np.random.default_rng(0)), device, backend)


def _race(task: Task, device: str, backend: str) -> Race:
    from cvxpylayers.torch import CvxpyLayer

    def modelled() -> tuple[cp.Problem, list[cp.Parameter], list[cp.Variable]]:
        """Afresh each time, since a problem that has been solved misleads a layer built on it."""
        x, params = cp.Variable(task.size), [cp.Parameter(a.shape[1:]) for a in task.data]
        objective, constraints = task.model(x, *params)
        return cp.Problem(cp.Minimize(objective), constraints), params, [x]

    size, (problem, params, [x]) = len(task.data[0]), modelled()
    exact = np.empty((size, task.size))
    for instance in range(size):
        for param, array in zip(params, task.data):
            param.value = array[instance]
        problem.solve(solver=cp.OSQP, eps_abs=1e-10, eps_rel=1e-10, max_iter=10**6, polishing=False)
        exact[instance] = x.value

    def step(solve: Callable[..., Tensor], count: int = size) -> Tensor:
        found = solve(*(torch.tensor(a[:count], device=device, requires_grad=True) for a in task.data))
        found[:, 0].sum().backward()
        return found

    def error(found: Tensor) -> float:
        """It judges every output, so an answer that ignores a constraint fails."""
        misses = np.linalg.norm(found.detach().cpu().numpy() - exact, axis=-1)
        return float((misses / np.linalg.norm(exact, axis=-1)).max())

    def peer(name: str, solver: str, knob: float, arguments: Callable[[float], dict[str, Any]]) -> Solver:
        @functools.cache
        def layer(eps: float) -> Any:
            """Moreau reads its settings only when it is built."""
            return CvxpyLayer(*modelled(), solver=solver, solver_args=arguments(eps))

        def solve(eps: float, count: int = size) -> Tensor:
            return step(lambda *data: layer(eps)(*data)[0], count)

        return Solver(f"cvxpylayers, {name}", solve, knob, warm_up=lambda: solve(knob, 2))

    def gaps(eps: float) -> dict[str, Any]:
        return {"tol_gap_abs": eps, "tol_gap_rel": eps, "tol_feas": eps}

    ours = task.ours(backend, device)
    return race(
        f"{task.title}, batch {size}",
        Solver("torchcert", lambda _: step(ours), warm_up=lambda: step(ours)),
        [
            peer("Moreau's active set", "MOREAU", 1e-8, lambda _: {"solver": "active_set"}),
            peer(
                "Moreau's interior point",
                "MOREAU",
                1e-8,
                lambda eps: {"solver": "ipm", "ipm_settings": gaps(eps)},
            ),
            peer("diffcp", "DIFFCP", 1e-5, lambda eps: {"eps": eps}),
        ],
        error,
        _TARGET,
        all_finish=True,
    )
