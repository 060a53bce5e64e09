"""Not one false bound. scripts/soak.py runs the same trials at length."""

import pytest
import torch

from ..simulated.launcher import cpu_as_gpu
from .cases import FAMILIES, LONG_SIDES, Draw
from .trial import Trial

DTYPES = [torch.float32, torch.float64]
SEEDS = {
    "transport": 12,
    "game": 6,
    "tree": 6,
    "market": 4,
    "cloud": 3,
    "practice": 10,
    "sparse": 8,
    "vertex": 8,
    "markov": 6,
    "correlated": 6,
    "program": 16,
    "entropic program": 4,
}


@pytest.mark.parametrize(
    ("family", "seed"),
    [(f, s) for f in FAMILIES for s in range(SEEDS.get(f, 2))],
)
@pytest.mark.slow
def test_random_instances(family, seed, device):
    draw = Draw(seed, 24, DTYPES[seed // 2 % 2], extreme=seed % 2 == 1, device=device)
    trial = Trial(
        FAMILIES[family](draw), draw, witness_steps=200 if family in ("convex", "practice") else 520
    )
    assert trial.sharp.mean() > (0.3 if draw.extreme else 0.7), "the referee is too vague to catch anything"
    for backend in ("auto",) if family == "convex" else ("auto", "torch"):
        for steps in (0, 1, 2, 5):
            trial.solve(backend=backend, max_iter=steps, warm=steps == 2)
        result = trial.solve(backend=backend, max_iter=100)
    trial.certify()
    trial.certify(result)


@pytest.mark.parametrize("family", ["transport", "game"])
@pytest.mark.parametrize("seed", range(10))
@pytest.mark.slow
def test_long_sides(family, seed, device):
    draw = Draw(seed + 40, 10, DTYPES[seed // 2 % 2], seed % 2 == 1, device, LONG_SIDES[seed % 5])
    trial = Trial(FAMILIES[family](draw), draw, witness_steps=520)
    for steps in (0, 3, 150):
        trial.solve(max_iter=steps, warm=steps == 3)


@pytest.mark.parametrize("family", ["transport", "game", "market"])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.slow
def test_every_max_iter(family, dtype, backend, device):
    draw = Draw(100, 8, dtype, extreme=False, device=device)
    trial = Trial(FAMILIES[family](draw), draw)
    for steps in range(1, 34):
        trial.solve(backend=backend, max_iter=steps, tol=0.0)


@pytest.mark.parametrize(
    "family", ["transport", "game", "tree", "market", "barycentre", "convex", "practice", "program"]
)
@pytest.mark.parametrize("method", ["gem", "mda", "gcg", "agg_gcg", "agg_gcg_primal"])
@pytest.mark.sampled(7)
def test_every_method(family, method, device):
    draw = Draw(7, 8, torch.float64, extreme=False, device=device)
    trial = Trial(FAMILIES[family](draw), draw, witness_steps=100 if family == "practice" else 60)
    for steps in (1, 30):
        trial.solve(method=method, max_iter=steps)


@pytest.mark.parametrize("family", ["transport", "cloud", "game", "tree", "market", "barycentre"])
@pytest.mark.slow
def test_against_a_fifty_digit_referee(family, device):
    draw = Draw(3, 4, torch.float64, extreme=False, device=device)
    Trial(FAMILIES[family](draw), draw, exact=True).solve(tol=0.0, max_iter=300)


@pytest.mark.parametrize(
    ("family", "seed", "geometry"),
    [
        *(
            (family, seed, "as it is")
            for family in ("transport", "padding", "game", "market", "cloud", "divergence", "program")
            for seed in (0, 1)
        ),
        *(("game", seed, "across") for seed in (0, 1)),
        *((family, seed, "teams of blocks") for family in ("padding", "game", "market") for seed in (0, 1)),
    ],
)
@pytest.mark.slow
def test_the_gpu_kernels(family, seed, geometry, host, gpu_kernels):
    draw = Draw(seed + 20, 3 if "teams" in geometry else 12, torch.float32, extreme=seed == 1)
    trial = Trial(FAMILIES[family](draw), draw, witness_steps=300)
    with cpu_as_gpu(geometry):
        for steps in (1, 12, 100):
            trial.solve(backend="cuda", max_iter=steps, warm=steps == 1)
            trial.solve_without_waiting(backend="cuda", max_iter=steps)


@pytest.mark.slow
def test_the_gpu_kernel_of_trees(host, gpu_kernels):
    """It takes those with two temperatures."""
    solved = 0
    for seed in range(20, 26):
        draw = Draw(seed, 4, torch.float32, extreme=seed % 2 == 1)
        case = FAMILIES["tree"](draw)
        if case.title == "tree, soft and soft":
            trial = Trial(case, draw, witness_steps=300)
            with cpu_as_gpu():
                for steps in (1, 12, 100):
                    solved += trial.solve_without_waiting(backend="cuda", max_iter=steps) is not None
    assert solved >= 3
