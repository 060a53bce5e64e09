"""Other libraries' transport solvers. Each knob is an L1 error of the marginals."""

import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np
import ot
import torch

from .inputs import Batch
from .race import Solver

_FIRST = 2e-3
_MOST_STEPS = 20_000


def installed(module: str) -> bool:
    return importlib.util.find_spec(module) is not None


def forward_peers(batch: Batch, reg: float, device: str) -> list[Solver]:
    """The likely winners come first, so that the others can be cut short."""
    single = [torch.tensor(t, dtype=torch.float32, device=device) for t in batch]
    double = [torch.tensor(t, device=device) for t in batch]
    per_entry = batch.a.shape[1] ** -0.5  # POT stops on the L2 norm

    def looped(arrays: Any, method: str) -> Callable:
        def run(knob: float) -> list:
            options = {
                "method": method,
                "stopThr": knob * per_entry,
                "numItermax": _MOST_STEPS,
                "warn": False,
            }
            return [ot.sinkhorn(a, b, cost, reg, **options) for cost, a, b in zip(*arrays)]

        return run

    def batched(arrays: Any, method: str) -> Callable:
        cost, a, b = arrays
        options = {"method": method, "max_iter": _MOST_STEPS, "grad": "detach"}
        return lambda knob: ot.solve_batch(cost, reg, a, b, tol=knob * per_entry, **options).plan

    peers = []
    for name, arrays in (("float32", single), ("float64", double)):
        peers.append(Solver(f"POT batch kernel, {name}", batched(arrays, "sinkhorn"), _FIRST))
    for name, arrays in (("float32", single), ("NumPy float64", batch)):
        peers.append(Solver(f"POT kernel, {name}", looped(arrays, "sinkhorn"), _FIRST))
    if installed("regot") and device == "cpu":
        peers += _regot_peers(batch, reg)
    if installed("mdot_tnt"):
        peers += _mdot_peers(double, reg)
    for lse in (False, True) if installed("ott") else ():
        peers += ott_peers(batch, reg, lse=lse)
    peers.append(Solver("POT batch log", batched(single, "log_sinkhorn"), _FIRST))
    return [*peers, Solver("POT log", looped(single, "sinkhorn_log"), _FIRST)]


def ott_solver(threshold: Any, lse: bool, momentum: float | None, entries: int) -> Any:
    from ott.solvers.linear import acceleration, implicit_differentiation, sinkhorn

    schedule = acceleration.Momentum(value=momentum) if momentum else acceleration.Momentum(start=20)
    # A compiled loop cannot be interrupted; these many steps already take longer than a peer is given.
    steps = max(160, min(3000, 4 * 10**7 // entries * 10))
    # Its fastest backward: plain conjugate gradients, with the ridges that keep the system regular.
    options = {"ridge_kernel": 1e-3, "ridge_identity": 1e-6, "rtol": 1e-2, "atol": 1e-5, "max_steps": 500}
    implicit = implicit_differentiation.ImplicitDiff(
        solver_kwargs=options, symmetric=True, precondition_fun=lambda x: x
    )
    return sinkhorn.Sinkhorn(
        lse_mode=lse, threshold=threshold, momentum=schedule, max_iterations=steps, implicit_diff=implicit
    )


def ott_peers(batch: Batch, reg: float, *, lse: bool, slope: np.ndarray | None = None) -> list[Solver]:
    """With a `slope`, each run also differentiates `<slope, plan>` in the cost, implicitly."""
    import jax
    from ott.geometry import epsilon_scheduler, geometry
    from ott.problems.linear import linear_problem

    def peer(dtype: type, momentum: float | None) -> Solver:
        with jax.enable_x64(dtype is np.float64):
            arrays = [jax.numpy.asarray(t, dtype) for t in batch]

        def plan(cost: Any, a: Any, b: Any, threshold: Any) -> Any:
            annealed = epsilon_scheduler.Epsilon(dtype(reg), init=max(1e-2 / reg, 1.0), decay=0.9)
            problem = linear_problem.LinearProblem(
                geometry.Geometry(cost, epsilon=annealed if lse else dtype(reg)), a, b
            )
            return ott_solver(threshold, lse, momentum, batch.cost.size)(problem).matrix

        def trained(cost: Any, *rest: Any) -> Any:
            value, pull = jax.vjp(lambda c: plan(c, *rest), cost)
            return value, pull(jax.numpy.asarray(slope, value.dtype))

        compiled = jax.jit(jax.vmap(plan if slope is None else trained, (0, 0, 0, None)))

        def run(knob: float) -> Any:
            with jax.enable_x64(dtype is np.float64):
                answer = jax.block_until_ready(compiled(*arrays, dtype(knob)))
            return answer if slope is None else answer[0]

        name = (
            f"OTT {'log, annealed' if lse else 'kernel'}, {dtype.__name__}, momentum {momentum or 'adaptive'}"
        )
        return Solver(name, run, _FIRST, warm_up=lambda: run(10.0))

    if lse:
        return [peer(np.float32, 1.7), peer(np.float32, None)]
    # A float32 kernel underflows below reg 0.01, and a momentum of 1.8 diverges.
    return [peer(np.float32 if reg >= 1e-2 else np.float64, momentum) for momentum in (1.5, None)]


def training_peers(batch: Batch, reg: float, slope: np.ndarray, device: str) -> list[Solver]:
    cost, a, b, weights = (torch.tensor(t, dtype=torch.float32, device=device) for t in (*batch, slope))

    def unrolled(method: str) -> Solver:
        def run(knob: float) -> torch.Tensor:
            leaf, options = cost.clone().requires_grad_(), {"max_iter": _MOST_STEPS, "grad": "autodiff"}
            plan = ot.solve_batch(
                leaf, reg, a, b, tol=knob * a.shape[1] ** -0.5, method=method, **options
            ).plan
            (plan * weights).sum().backward()
            return plan

        return Solver(f"POT autodiff, {method}", run, _FIRST)

    peers = (
        [p for lse in (False, True) for p in ott_peers(batch, reg, lse=lse, slope=slope)]
        if installed("ott")
        else []
    )
    return [*peers, unrolled("sinkhorn"), unrolled("log_sinkhorn")]


def ott_online(x: np.ndarray, y: np.ndarray, reg: float) -> Solver:
    """Returns the potentials of `exp((f + g - C) / reg)`."""
    import jax
    from ott.geometry import pointcloud
    from ott.problems.linear import linear_problem

    @jax.jit
    def potentials(u: Any, v: Any, threshold: Any) -> Any:
        cloud = pointcloud.PointCloud(u, v, epsilon=np.float32(reg), batch_size=256)
        solved = ott_solver(threshold, True, 1.7, len(x) * len(y) // 4)(linear_problem.LinearProblem(cloud))
        return solved.f, solved.g

    def run(knob: float) -> Any:
        return jax.block_until_ready(potentials(np.float32(x), np.float32(y), np.float32(knob)))

    return Solver("OTT online", run, _FIRST / 4, warm_up=lambda: run(10.0))


def _regot_peers(batch: Batch, reg: float) -> list[Solver]:
    import regot

    costs = [np.asfortranarray(cost) for cost in batch.cost]

    def peer(name: str) -> Solver:
        def run(knob: float) -> list:
            solve, tol = getattr(regot, f"sinkhorn_{name}"), knob * batch.a.shape[1] ** -0.5
            return [
                solve(cost, a, b, reg, tol=tol, max_iter=1000).plan
                for cost, a, b in zip(costs, batch.a, batch.b)
            ]

        return Solver(f"RegOT {name}", run, _FIRST)

    return [peer("splr"), peer("lbfgs_dual")]


def _mdot_peers(arrays: list[torch.Tensor], reg: float) -> list[Solver]:
    """mdot-tnt ties its accuracy to `reg`, so it has no knob."""
    import mdot_tnt

    cost, a, b = arrays
    if len(cost) == 1:
        return [
            Solver(
                "mdot-tnt", lambda _: mdot_tnt.solve_OT(a[0], b[0], cost[0], 1 / reg, return_plan=True)[None]
            )
        ]
    return [Solver("mdot-tnt", lambda _: mdot_tnt.solve_OT_batched(a, b, cost, 1 / reg, return_plan=True))]
