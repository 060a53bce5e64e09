"""The transport races."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import ot
import torch
from scipy.spatial.distance import cdist

import torchcert as tc

from . import inputs, referee
from .race import Race, Solver, deadline, race, timed
from .transport_peers import forward_peers, installed, ott_online, training_peers

TARGET = 1e-4


def ours(
    batch: inputs.Batch, reg: float, device: str, slope: np.ndarray | None = None, backend: str = "auto"
) -> Solver:
    cost, a, b = (torch.tensor(t, dtype=torch.float32, device=device) for t in batch)
    weights = None if slope is None else torch.tensor(slope, dtype=torch.float32, device=device)

    def run(tol: float) -> Any:
        layer = tc.EntropicOT(reg, tol=tol, backend=backend, on_fail="raise")
        plan = layer(cost if weights is None else cost.detach().requires_grad_(), a, b).plan
        if weights is not None:
            (plan * weights).sum().backward()
        return plan

    return Solver("torchcert", run, TARGET, warm_up=lambda: run(TARGET))


def judge(batch: inputs.Batch, reg: float, tol: float = TARGET / 10) -> Callable[[Any], float]:
    optimum = referee.transport_dual(batch, reg, tc.EntropicOT(reg, tol=tol)(*batch).g)

    def error(plans: Any) -> float:
        plans = np.stack([referee.array(plan) for plan in plans]) if isinstance(plans, list) else plans
        return referee.transport_error(batch, reg, optimum, plans)

    return error


def forward(device: str, quick: bool, backend: str) -> Iterator[Race]:
    cases = [(inputs.digits, 64, 128), (inputs.photos, 1, 1024), (inputs.uniform, 1024, 16)]
    cases += [(inputs.histograms, 8, 576), (inputs.photos, 1, 4096)]
    for make, size, n in [(inputs.digits, 4, 32)] if quick else cases:
        batch = make(size, n)
        for reg in (1e-2,) if quick or n > 1024 else (1e-2, 1e-3):  # the peers would take minutes
            title, peers = f"{make.__name__} {size} x {n}, reg {reg:g}", forward_peers(batch, reg, device)
            yield race(title, ours(batch, reg, device, backend=backend), peers, judge(batch, reg), TARGET)


def training(device: str, quick: bool, backend: str) -> Iterator[Race]:
    batch, reg = inputs.digits(*((4, 32) if quick else (64, 128))), 1e-2
    slope = np.random.default_rng(0).normal(size=batch.cost.shape[1:])
    title, peers = (
        "digits {} x {}, reg 0.01".format(*batch.a.shape),
        training_peers(batch, reg, slope, device),
    )
    yield race(title, ours(batch, reg, device, slope, backend), peers, judge(batch, reg), TARGET)


def tiny(device: str, quick: bool, backend: str) -> Iterator[Race]:
    batch = inputs.uniform(1, 16)
    for reg in (1e-1,) if quick else (1e-1, 3e-2, 1e-2):
        peers = [peer for peer in forward_peers(batch, reg, device) if peer.name.startswith("POT")]
        yield race(
            f"uniform 1 x 16, reg {reg:g}",
            ours(batch, reg, device, backend=backend),
            peers,
            judge(batch, reg),
            TARGET,
        )


def exact(device: str, quick: bool, backend: str) -> Iterator[Race]:
    for make, size, n in (
        [(inputs.digits, 4, 32)] if quick else [(inputs.digits, 64, 128), (inputs.photos, 1, 1024)]
    ):
        batch = make(size, n)
        emd = Solver(
            "POT emd", lambda _, batch=batch: [ot.emd(a, b, c, numItermax=10**8) for c, a, b in zip(*batch)]
        )
        yield race(
            f"{make.__name__} {size} x {n}",
            ours(batch, 0, device, backend=backend),
            [emd],
            judge(batch, 0),
            TARGET,
        )


def streamed(device: str, quick: bool, backend: str) -> Iterator[Race]:
    n, reg = 256 if quick else 4096, 3e-2
    x, y = (np.float32(inputs.colours(name, n)) for name in ("china.jpg", "flower.jpg"))
    weights = np.full((1, n), 1 / n)
    batch = inputs.Batch(cdist(x, y, "sqeuclidean")[None], weights, weights)
    cloud, error = (
        tc.PointCloud(*(torch.tensor(p, device=device) for p in (x, y)), stream=True),
        judge(batch, reg),
    )

    def from_potentials(answer: Any) -> float:
        f, g = map(referee.array, answer)
        plan = np.exp((f[:, None] + g - batch.cost) / reg)
        return error(plan / plan.sum())

    def run(tol: float) -> Any:
        result = tc.EntropicOT(reg, tol=tol, backend=backend)(cloud)
        return result.f, result.g

    if installed("ott"):
        solver = Solver("torchcert", run, TARGET, warm_up=lambda: run(1.0))
        yield race(
            f"photos 1 x {n}, reg {reg:g}",
            solver,
            [ott_online(x, y, reg)],
            from_potentials,
            TARGET,
            all_finish=True,
        )


def divergence(device: str, quick: bool, backend: str) -> Iterator[Race]:
    from geomloss import SamplesLoss

    n, blur = 128 if quick else 2000, 0.05
    reg = 2 * blur**2  # GeomLoss halves the squared distance
    clouds = [np.float32(inputs.colours(name, n)) for name in ("china.jpg", "flower.jpg")]
    weights, terms = np.full((1, n), 1 / n), []
    for u, v in (clouds, clouds[:1] * 2, clouds[1:] * 2):
        batch = inputs.Batch(cdist(u, v, "sqeuclidean")[None], weights, weights)
        terms.append(referee.transport_dual(batch, reg, tc.EntropicOT(reg, tol=1e-7)(*batch).g)[0])
    truth, (x, y) = terms[0] - (terms[1] + terms[2]) / 2, (torch.tensor(p, device=device) for p in clouds)

    def with_gradient(loss: Callable) -> float:
        value = loss(x.clone().requires_grad_(), y)
        value.backward()
        return value.item()

    def geomloss(step: float) -> float:
        return 2 * with_gradient(SamplesLoss("sinkhorn", blur=blur, scaling=1 - step, backend="tensorized"))

    def run(tol: float) -> float:
        return with_gradient(lambda u, v: tc.SinkhornDivergence(reg, tol=tol, backend=backend)(u, v).value)

    solver = Solver("torchcert", run, TARGET, warm_up=lambda: run(TARGET))
    for name, peer, target in (
        ("tuned", Solver("GeomLoss", geomloss, 0.5), TARGET),
        ("at its defaults", Solver("GeomLoss", lambda _: geomloss(0.5)), 1.0),
    ):
        yield race(
            f"photos {n} points, GeomLoss {name}",
            solver,
            [peer],
            lambda value: abs(value - truth),
            target,
            all_finish=True,
        )


def curves(device: str, quick: bool, backend: str) -> dict[str, list[tuple[float, float]]]:
    """Each library's `(error, seconds)` as its knob tightens."""
    batch, reg = inputs.digits(*((4, 32) if quick else (16, 128))), 1e-2
    shown = ("POT batch kernel, float32", "POT batch log", "OTT kernel, float32, momentum adaptive")
    peers = [peer for peer in forward_peers(batch, reg, device) if peer.name in shown]
    error, points = judge(batch, reg, 1e-8), {}
    for solver in [ours(batch, reg, device, backend=backend), *peers]:
        (solver.warm_up or (lambda: None))()
        points[solver.name] = []
        with suppress(TimeoutError):  # a float32 solver may never meet its tightest knob
            for knob in (1e-2, 1e-3, 1e-4, 1e-5):
                with deadline(4.0):
                    seconds, plan = min((timed(solver, knob) for _ in range(2)), key=lambda run: run[0])
                points[solver.name].append((error(plan), seconds))
    return points
