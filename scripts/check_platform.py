"""Run a sample of every layer, forward and backward, in the compiled kernels against plain torch.

It needs only the library with its extra `fast`. `check_windows` runs it on the Windows builds under Wine.
"""

import platform
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import torch

sys.path.insert(0, str(Path(__file__).parents[1]))
import torchcert as tc
from tests.zoo import ZOO
from torchcert import _kernels


class Sample(NamedTuple):
    name: str
    data: torch.Tensor
    solve: Callable[[torch.Tensor, str], tuple[tc.Result, torch.Tensor]]
    """From the data and a back end to the result and its solution."""


def _sample(name: str, data: torch.Tensor, build: Callable, arrange: Callable, field: str) -> Sample:
    def solve(given: torch.Tensor, backend: str) -> tuple[tc.Result, torch.Tensor]:
        result = build(backend=backend)(*arrange(given))
        return result, getattr(result, field)

    return Sample(name, data, solve)


def samples() -> Iterator[Sample]:
    """Each small layer alone and in a batch, and then instances that are large enough for threads."""
    for name, specimen in ZOO.items():
        for size in (1, 400):
            yield _sample(f"{name} x {size}", 0.2 + torch.rand(size, 3, 4), *specimen)
    large = {
        "transport": (lambda **options: tc.EntropicOT(0.05, **options), "plan"),
        "exact transport": (lambda **options: tc.EntropicOT(0, **options), "value"),
        "assignment": (tc.Assignment, "value"),
        "quantal": (lambda **options: tc.ZeroSumGame(0.05, **options), "row"),
        "market": (lambda **options: tc.FisherMarket(0.1, **options), "prices"),
    }
    for name, (build, field) in large.items():
        yield _sample(f"large {name}", torch.rand(300, 300).double(), build, lambda own: (own,), field)
    build = large["transport"][0]
    yield _sample(
        "large cloud",
        torch.rand(2, 2500, 3),
        build,
        lambda own: (tc.PointCloud(*own, stream=True),),
        "transport_cost",
    )


def disagreement(sample: Sample) -> float:
    """The larger of the solution's and the gradient's, relative to their norms."""
    found = []
    for backend in ("auto", "torch"):
        result, solution = sample.solve(leaf := sample.data.clone().requires_grad_(), backend)
        found.append((result, solution, torch.autograd.grad(solution.square().sum(), leaf)[0]))
    (ours, *answers), (plain, *expected) = found
    if not ((ours.lower <= plain.upper) & (plain.lower <= ours.upper)).all():
        return float("inf")
    return max(((own - other).norm() / other.norm()).item() for own, other in zip(answers, expected))


def main() -> None:
    warnings.simplefilter("error", tc.ConvergenceWarning)
    warnings.simplefilter("error", RuntimeWarning)  # such as a kernel that fails to load
    torch.manual_seed(0)
    torch.set_num_threads(2)
    if _kernels.load("auto", torch.device("cpu")) is None:
        sys.exit("There are no compiled kernels to check; install the extra `fast`.")
    print(f"{platform.system()} on {platform.machine()}, torch {torch.__version__}, 2 threads")
    failures = 0
    for sample in samples():
        error = disagreement(sample)
        failures += not error < 1e-2
        print(f"{sample.name}: {error:.1e}", flush=True)
    print(f"{failures} failures.")
    sys.exit(failures > 0)


if __name__ == "__main__":
    main()
