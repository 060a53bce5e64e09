"""Check every layer on a GPU against the CPU, forward and backward, and print how long each takes.

The exit status is 1 if any bounds are disjoint, any solve misses its tolerance, a solution or gradient is
over 2% off, or a Triton kernel fails. `benchmark.py --device cuda` races the peers.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

import torchcert as tc
from torchcert._kernels import has_triton

_MOST_ERROR = 2e-2
"""Each side promises 1%."""


class Case(NamedTuple):
    title: str
    solve: Callable[[Tensor, str], tc.Result]
    """From the data and a back end."""
    data: Tensor
    field: str


class Run(NamedTuple):
    result: tc.Result
    solution: Tensor
    gradient: Tensor
    seconds: float


def cases(many: int, large: int) -> Iterator[Case]:
    """`many` small instances, or one with sides of `large`."""

    def clouds(size: int, n: int) -> Tensor:
        return torch.randn(2, size, n, 3) / 8 + (torch.rand(2, size, n, 1) < 0.4) / 2

    def transport(reg: float, **options: float) -> Callable[[Tensor, str], tc.Result]:
        return lambda points, backend: tc.EntropicOT(reg, backend=backend, **options)(tc.PointCloud(*points))

    def game(temperature: float) -> Callable[[Tensor, str], tc.Result]:
        return lambda payoff, backend: tc.ZeroSumGame(temperature, backend=backend)(payoff)

    def market(smoothing: float) -> Callable[[Tensor, str], tc.Result]:
        return lambda values, backend: tc.FisherMarket(smoothing, backend=backend)(values)

    def assignment(cost: Tensor, backend: str) -> tc.Result:
        return tc.Assignment(backend=backend)(cost)

    def streamed(points: Tensor, backend: str) -> tc.Result:
        return tc.EntropicOT(0.05, backend=backend)(tc.PointCloud(*points, stream=True))

    def divergence(points: Tensor, backend: str) -> tc.Result:
        return tc.SinkhornDivergence(0.05, backend=backend)(*points)

    def barycentre(logits: Tensor, backend: str) -> tc.Result:
        return tc.WassersteinBarycentre(0.02, backend=backend)(tc.Grid(logits.shape[-1:]), logits.softmax(-1))

    def least_squares(table: Tensor, backend: str) -> tc.Result:
        def misfit(x: Tensor, own: Tensor) -> Tensor:
            return ((own[..., 1:] * x[..., None, :]).sum(-1) - own[..., 0]).square().mean(-1)

        return tc.ConvexLayer(misfit, tc.Simplex(8), alpha=0.1, backend=backend)(table)

    few, medium = max(1, many // 16), max(8, large // 8)
    yield Case(f"transport, {many} x 16", transport(0.02), clouds(many, 16), "plan")
    yield Case(f"transport, {few} x {medium}", transport(0.01), clouds(few, medium), "plan")
    yield Case(f"transport, 1 x {large}", transport(0.01), clouds(1, large), "plan")
    yield Case(f"unbalanced, {many} x 16", transport(0.05, unbalanced=1.0), clouds(many, 16), "plan")
    yield Case(f"partial, {many} x 16", transport(0.05, mass=0.7), clouds(many, 16), "plan")
    yield Case(f"exact transport, {few} x 16", transport(0.0), clouds(few, 16), "value")
    yield Case(f"assignment, {few} x 20 x 8", assignment, torch.rand(few, 20, 8), "value")
    yield Case(f"streamed, 1 x {2 * large}", streamed, clouds(1, 2 * large), "value")
    yield Case(f"divergence, 1 x {large}", divergence, clouds(1, large), "value")
    yield Case(f"barycentre, {few} x 3 x 32", barycentre, torch.randn(few, 3, 32), "barycentre")
    yield Case(f"quantal response, {many} x 10", game(0.1), torch.randn(many, 10, 10), "row")
    yield Case(f"quantal response, 1 x {large}", game(0.1), torch.randn(1, large, large), "row")
    yield Case(f"Nash, {many} x 10", game(0.0), torch.randn(many, 10, 10), "value")
    yield Case(f"market, {many} x 10", market(0.05), torch.rand(many, 10, 10) + 0.1, "prices")
    yield Case(f"exact market, {few} x 10", market(0.0), torch.rand(few, 10, 10) + 0.1, "value")
    yield Case(f"least squares, {many} x 8", least_squares, torch.randn(many, 20, 9), "x")


def run(case: Case, device: torch.device, backend: str, repeats: int) -> Run:
    """The quickest of `repeats` calls. The first of them compiles."""
    data, seconds = case.data.to(device).detach().requires_grad_(), []
    for _ in range(repeats):
        start = time.perf_counter()
        result = case.solve(data, backend)
        solution = getattr(result, case.field)
        (gradient,) = torch.autograd.grad(solution.square().sum(), data)
        gradient.flatten()[0].item()  # waits for the device
        seconds.append(time.perf_counter() - start)
    return Run(result.to("cpu"), solution.detach().cpu(), gradient.cpu(), min(seconds))


def faults(found: Run, expected: Run) -> list[str]:
    ours, theirs = found.result, expected.result
    slack = 1e-6 * theirs.upper.abs()  # a softmax of the data rounds differently on each device
    checks = {
        "disjoint bounds": bool(
            ((ours.lower > theirs.upper + slack) | (ours.upper < theirs.lower - slack)).any()
        ),
        "not converged": not bool(ours.converged.all()),
        "wrong solution": not _error(found.solution, expected.solution) <= _MOST_ERROR,
        "wrong gradient": not _error(found.gradient, expected.gradient) <= _MOST_ERROR,
    }
    return [name for name, has_failed in checks.items() if has_failed]


def _error(found: Tensor, expected: Tensor) -> float:
    return float((found - expected).norm() / expected.norm())


def check(device: torch.device, many: int, large: int, repeats: int) -> int:
    """Prints the table, and returns the number of faults."""
    backends, count = ["torch", *["triton"] * has_triton()], 0
    print(f"| forward and backward | CPU | {' | '.join(backends)} | CPU / best | faults |")
    print("| --- " * (4 + len(backends)) + "|")
    torch.manual_seed(0)
    for case in cases(many, large):
        expected = run(case, torch.device("cpu"), "auto", repeats)
        with warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("always", "A Triton kernel")
            runs = [run(case, device, backend, repeats) for backend in backends]
        found = [
            f"{backend}: {name}" for backend, own in zip(backends, runs) for name in faults(own, expected)
        ]
        found += [str(own.message) for own in caught if str(own.message).startswith("A Triton kernel")]
        times = " | ".join(f"{1e3 * own.seconds:.3g} ms" for own in (expected, *runs))
        ratio = expected.seconds / min(own.seconds for own in runs)
        print(f"| {case.title} | {times} | {ratio:.2g} | {'; '.join(found) or 'none'} |", flush=True)
        count += len(found)
    return count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    device = torch.device(parser.parse_args().device)
    if device.type != "cuda" or not torch.cuda.is_available():
        parser.error("this needs a GPU, and a build of torch with CUDA")
    name, threads = torch.cuda.get_device_name(device), torch.get_num_threads()
    print(f"{name}, torch {torch.__version__}, {threads} CPU threads\n")
    sys.exit(check(device, many=1024, large=2048, repeats=4) > 0)


if __name__ == "__main__":
    main()
