"""Check every layer on a GPU against the CPU, forward and backward, and time it against hand-written loops.

Where the kernels cover a step, it also runs with `wait=False`, from a CUDA graph that was captured on other
data, and under `mode="reduce-overhead"`. The exit status is 1 if any bounds are disjoint, any solve misses
its tolerance, a solution or gradient is over 2% off, the host waits where it must not, or a kernel fails.
The first run compiles for some minutes. `benchmark.py --device cuda` races the peers.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchcert as tc

_MOST_ERROR = 2e-2
"""Each side promises 1%."""

_ROUNDS = 20
"""Of a hand-written loop, which proves nothing and may be far off."""


class Stepped(NamedTuple):
    result: tc.Result | None
    solution: Tensor
    gradient: Tensor


Step = Callable[[Tensor], Stepped]


class Case(NamedTuple):
    title: str
    layer: Callable[..., Any]
    draw: Callable[[], Tensor]
    field: str
    loop: Callable[[Tensor], Tensor] | None = None
    arrange: Callable[[Tensor], tuple] = lambda data: (data,)
    is_fused: bool = True

    def step(self, wrap: Callable = lambda layer: layer, **options: Any) -> Step:
        layer = wrap(self.layer(**options))
        return partial(_differentiated, lambda data: layer(*self.arrange(data)), self.field)


class Run(NamedTuple):
    stepped: Stepped
    """On the host."""
    seconds: float


def _differentiated(solve: Callable[[Tensor], Any], field: str | None, data: Tensor) -> Stepped:
    result = solve(leaf := data.detach().requires_grad_())
    solution = result if field is None else getattr(result, field)
    (gradient,) = torch.autograd.grad(solution.square().sum(), leaf)
    return Stepped(None if field is None else result.detach(), solution.detach(), gradient)


def sinkhorn(cost: Tensor, reg: float) -> Tensor:
    logs = -cost / reg
    for dim in (-2, -1) * _ROUNDS:
        logs = logs.log_softmax(dim)
    return logs.exp() / cost.shape[-2]


def sinkhorn_divergence(points: Tensor, reg: float) -> Tensor:
    """The plans are constants, as the envelope theorem allows."""
    x, y = points
    costs = torch.cdist(torch.stack([x, x, y]), torch.stack([y, x, y])).square()
    cross, first, second = (sinkhorn(costs.detach(), reg) * costs).sum((-2, -1))
    return cross - (first + second) / 2


def damped_replies(payoff: Tensor, temperature: float) -> Tensor:
    row, col = torch.zeros_like(payoff[..., :1]).softmax(-2), torch.zeros_like(payoff[..., :1, :]).softmax(-1)
    for _ in range(_ROUNDS):
        row = row.lerp(((payoff * col).sum(-1, keepdim=True) / temperature).softmax(-2), 0.1)
        col = col.lerp((-(payoff * row).sum(-2, keepdim=True) / temperature).softmax(-1), 0.1)
    return row


def proportional_response(valuations: Tensor) -> Tensor:
    bids = valuations / valuations.sum(-1, keepdim=True)
    for _ in range(_ROUNDS):
        utilities = valuations * bids / bids.sum(-2, keepdim=True)
        bids = utilities / utilities.sum(-1, keepdim=True)
    return bids.sum(-2)


def guessing(sides: int) -> tc.GameTree:
    """One player sees a die and names a side. The other hears that, and guesses the die."""
    faces = range(sides)

    def named(die: int) -> tc.Decision:
        guesses = {name: tc.Decision(1, name, {own: -int(own == die) for own in faces}) for name in faces}
        return tc.Decision(0, die, guesses)

    return tc.GameTree(tc.Chance([(1 / sides, named(die)) for die in faces]))


def cases(many: int, large: int) -> Iterator[Case]:
    """`many` small instances, or one with sides of `large`."""

    def clouds(size: int, n: int) -> Callable[[], Tensor]:
        return lambda: torch.randn(2, size, n, 3) / 8 + (torch.rand(2, size, n, 1) < 0.4) / 2

    def costs(size: int, n: int) -> Callable[[], Tensor]:
        return lambda: torch.cdist(*clouds(size, n)()).square()

    def masked() -> Tensor:
        return costs(many, 16)().masked_fill(
            (torch.rand(many, 16, 16) < 0.3) & (torch.eye(16) == 0), torch.inf
        )

    def misfit(x: Tensor, table: Tensor) -> Tensor:
        return ((table[..., 1:] * x[..., None, :]).sum(-1) - table[..., 0]).square().mean(-1)

    few, medium = max(1, many // 16), max(8, large // 8)
    transport, scaling = partial(tc.EntropicOT, 0.05), partial(sinkhorn, reg=0.05)
    for size, n in (16 * many, 4), (many, 16), (few, medium), (1, large):
        yield Case(f"transport, {size} x {n}", transport, costs(size, n), "plan", scaling)
    yield Case(f"forbidden pairs, {many} x 16", transport, masked, "plan", scaling)
    yield Case(f"unbalanced, {many} x 16", partial(transport, unbalanced=1.0), costs(many, 16), "plan")
    yield Case(f"partial, {many} x 16", partial(transport, mass=0.7), costs(many, 16), "plan")
    yield Case(f"assignment, {few} x 20 x 8", tc.Assignment, partial(torch.rand, few, 20, 8), "value")
    divergence, by_hand = partial(tc.SinkhornDivergence, 0.05), partial(sinkhorn_divergence, reg=0.05)
    yield Case(f"divergence, 1 x {large}", divergence, clouds(1, large), "value", by_hand, Tensor.unbind)
    quantal, replies = partial(tc.ZeroSumGame, 0.1), partial(damped_replies, temperature=0.1)
    for size, n in (many, 10), (1, large):
        yield Case(
            f"quantal response, {size} x {n}", quantal, partial(torch.randn, size, n, n), "row", replies
        )
    yield Case(f"Nash, {many} x 10", tc.ZeroSumGame, partial(torch.randn, many, 10, 10), "value")
    market = partial(tc.FisherMarket, 0.05)
    yield Case(
        f"market, {many} x 10", market, partial(torch.rand, many, 10, 10), "prices", proportional_response
    )

    def polytope(q: Tensor) -> tuple:
        eye = torch.eye(q.shape[1], device=q.device)
        return eye, q, eye.cumsum(0), 0.5

    slopes = partial(torch.randn, many, 12)
    yield Case(f"quadratic program, {many} x 12", tc.QuadraticProgram, slopes, "x", arrange=polytope)

    tree = guessing(4)
    stakes = partial(torch.randn, many, len(tree.payoffs))
    yield Case(f"game tree, {many} x 64", partial(tc.ExtensiveGame, tree, 0.1), stakes, "row_policy")

    waiting = partial(Case, is_fused=False)
    yield waiting(f"exact game tree, {many} x 64", partial(tc.ExtensiveGame, tree), stakes, "value")
    yield waiting(
        f"Markov game, {few} x 8 x 4",
        partial(tc.MarkovGame, 0.9, 0.1),
        partial(torch.randn, few, 8, 4, 4, 9),
        "values",
        arrange=lambda table: (table[..., 0], table[..., 1:].softmax(-1)),
    )
    yield waiting(
        f"correlated, {many} x 3 x 3 x 3",
        partial(tc.CorrelatedEquilibrium, epsilon=0.01),
        partial(torch.randn, 3, many, 3, 3, 3),
        "joint",
        arrange=Tensor.unbind,
    )
    yield waiting(f"exact transport, {few} x 16", partial(tc.EntropicOT, 0.0), costs(few, 16), "value")
    yield waiting(f"exact market, {few} x 10", tc.FisherMarket, partial(torch.rand, few, 10, 10), "value")
    yield waiting(
        f"streamed, 1 x {2 * large}",
        transport,
        clouds(1, 2 * large),
        "value",
        arrange=lambda points: (tc.PointCloud(*points, stream=True),),
    )
    yield waiting(
        f"barycentre, {few} x 3 x 32",
        partial(tc.WassersteinBarycentre, 0.02),
        partial(torch.randn, few, 3, 32),
        "barycentre",
        arrange=lambda logits: (tc.Grid((32,)), logits.softmax(-1)),
    )
    least_squares = partial(tc.ConvexLayer, misfit, tc.Simplex(8), alpha=0.1)
    yield waiting(f"least squares, {many} x 8", least_squares, partial(torch.randn, many, 20, 9), "x")


def run(step: Step, data: Tensor, repeats: int) -> Run:
    """The quickest of `repeats` calls. The first of them compiles."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result, solution, gradient = step(data)
        gradient.flatten()[0].item()  # waits for the device
        seconds.append(time.perf_counter() - start)
    return Run(
        Stepped(None if result is None else result.cpu(), solution.cpu(), gradient.cpu()), min(seconds)
    )


def never_waiting(step: Step) -> Step:
    """Torch raises if the host waits."""

    def watched(data: Tensor) -> Stepped:
        torch.cuda.set_sync_debug_mode("error")
        try:
            return step(data)
        finally:
            torch.cuda.set_sync_debug_mode("default")

    return watched


def replayed(step: Step, static: Tensor) -> Step:
    """From a graph that is captured on the `static` data."""
    step(static)
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        stepped = step(static)

    def replay(data: Tensor) -> Stepped:
        static.copy_(data)
        graph.replay()
        return stepped

    return replay


def compiled(case: Case) -> Step:
    """A graph that inductor skips is a fault."""
    step = case.step(partial(torch.compile, mode="reduce-overhead", fullgraph=True), wait=False)

    def whole(data: Tensor) -> Stepped:
        torch.compiler.cudagraph_mark_step_begin()
        with torch._inductor.config.patch({"triton.cudagraph_or_error": True}):
            return step(data)

    torch.compiler.reset()
    return whole


def faults(found: Run, expected: Run) -> list[str]:
    (ours, solution, gradient), (theirs, exact, exact_gradient) = found.stepped, expected.stepped
    assert ours is not None and theirs is not None
    slack = 1e-6 * theirs.upper.abs()  # a softmax of the data rounds differently on each device
    checks = {
        "disjoint bounds": bool(
            ((ours.lower > theirs.upper + slack) | (ours.upper < theirs.lower - slack)).any()
        ),
        "not converged": not bool(ours.converged.all()),
        "wrong solution": not _error(solution, exact) <= _MOST_ERROR,
        "wrong gradient": not _error(gradient, exact_gradient) <= _MOST_ERROR,
    }
    return [name for name, has_failed in checks.items() if has_failed]


def _error(found: Tensor, expected: Tensor) -> float:
    return float((found - expected).norm() / expected.norm())


def ways(case: Case, device: torch.device, compiles: bool) -> dict[str, Callable[[], Step] | None]:
    """Each is set up in its turn, once the last has tested the kernels."""
    loop = case.loop and partial(_differentiated, case.loop, None)
    return {
        "plain torch": partial(case.step, backend="torch"),
        "kernels": case.step,
        "wait=False": (lambda: never_waiting(case.step(wait=False))) if case.is_fused else None,
        "graph": (lambda: replayed(case.step(), case.draw().to(device))) if case.is_fused else None,
        "reduce-overhead": partial(compiled, case) if case.is_fused and compiles else None,
        "loop": loop and (lambda: loop),
        "loop's graph": loop and (lambda: replayed(loop, case.draw().to(device))),
    }


def check(device: torch.device, chosen: Iterable[Case], repeats: int, compiles: bool) -> int:
    """Prints the table, and returns the number of faults."""
    count = 0
    for number, case in enumerate(chosen):
        torch.manual_seed(0)
        data, known = case.draw(), ways(case, device, compiles)
        if number == 0:
            print(
                f"| forward and backward | CPU | {' | '.join(known)} | faults |\n"
                + "| --- " * (len(known) + 3)
                + "|"
            )
        expected = run(case.step(), data, repeats)
        times, found = [f"{1e3 * expected.seconds:.3g} ms"], []
        for name, way in known.items():
            times.append("")
            with warnings.catch_warnings(record=True) as caught:
                warnings.filterwarnings("always", "A (GPU|Triton) kernel")
                try:
                    if way is not None:
                        own = run(way(), data.to(device), repeats)
                        times[-1] = f"{1e3 * own.seconds:.3g} ms"
                        found += (
                            []
                            if own.stepped.result is None
                            else [f"{name}: {fault}" for fault in faults(own, expected)]
                        )
                except RuntimeError as error:
                    found.append(f"{name}: {str(error).splitlines()[0]}")
            found += [str(own.message) for own in caught if "kernel of torchcert failed" in str(own.message)]
        print(f"| {case.title} | {' | '.join(times)} | {'; '.join(found) or 'none'} |", flush=True)
        count += len(found)
    return count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("titles", nargs="*", default=[""], help="run only the cases that start with these")
    options = parser.parse_args()
    device, starts = torch.device(options.device), tuple(options.titles)
    chosen = [case for case in cases(many=1024, large=2048) if case.title.startswith(starts)]
    if not chosen:
        parser.error(f"no case starts with {' or '.join(starts)}")
    if device.type != "cuda" or not torch.cuda.is_available():
        parser.error("this needs a GPU, and a build of torch with CUDA")
    name, threads = torch.cuda.get_device_name(device), torch.get_num_threads()
    print(f"{name}, torch {torch.__version__}, {threads} CPU threads\n")
    with torch.cuda.device(device):
        sys.exit(check(device, chosen, repeats=5, compiles=torch.__version__ >= "2.9") > 0)


if __name__ == "__main__":
    main()
