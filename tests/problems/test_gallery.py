"""Objectives from practice at default settings: the solution and its gradient, against CVXPY."""

import numpy as np
import pytest
import torch

from ..helpers import array
from .gallery import GALLERY

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def solve(exhibit, dtype, **options):
    params = [torch.tensor(param, dtype=dtype) for param in exhibit.params]
    return exhibit.layer(**options)(*params[:-1], params[-1].requires_grad_()), params[-1]


@pytest.mark.parametrize("name", GALLERY)
@pytest.mark.sampled(5)
def test_solution_value_and_gradient(name):
    rng = np.random.default_rng(1)
    exhibit = GALLERY[name](rng, 2)
    last = exhibit.params[-1]
    weights = rng.normal(size=(2, exhibit.domain.size))
    change = 3e-4 * rng.normal(size=last.shape) * np.abs(np.nan_to_num(last, neginf=0.0))
    exact, optimum = map(np.array, zip(*map(exhibit.reference, range(2))))
    ahead, behind = (
        np.array([exhibit.reference(k, last[k] + sign * change[k])[0] for k in range(2)]) for sign in (1, -1)
    )
    moved = (ahead - behind) / 2
    for dtype, backend in ((torch.float64, "auto"), (torch.float64, "torch"), (torch.float32, "auto")):
        result, leaf = solve(exhibit, dtype, backend=backend)
        (gradient,) = torch.autograd.grad(result.x, leaf, torch.tensor(weights, dtype=dtype))
        assert (
            np.linalg.norm(array(result.x) - exact, axis=-1) <= 1e-4 * np.linalg.norm(exact, axis=-1)
        ).all()
        predicted = (array(gradient) * change).reshape(2, -1).sum(-1)
        assert (abs(predicted - (weights * moved).sum(-1)) <= 1e-2 * np.linalg.norm(moved, axis=-1)).all()
        if dtype == torch.float64:
            slack = 1e-8 * (1 + abs(optimum))  # CVXPY's own error
            assert (array(result.lower) - slack <= optimum).all() and (
                optimum <= array(result.upper) + slack
            ).all()
            assert (array(result.gap) <= 1e-6 * (1 + abs(optimum))).all()


@pytest.mark.parametrize("name", GALLERY)
@pytest.mark.sampled(4)
def test_a_batch_converges_in_few_steps(name):
    result = solve(GALLERY[name](np.random.default_rng(2), 200), torch.float32, max_iter=400)[0]
    assert result.iterations.median() < 30
