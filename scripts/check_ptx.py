"""Assemble the GPU's kernels with ptxas for each architecture, and print their registers and spills.

It needs the `test` extra and gcc, and no GPU. The exit status is 1 if ptxas refuses a kernel, or an innermost
loop loads or stores a spilled register. It takes about 20 minutes of processor time.
"""

import argparse
import collections
import logging
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import torch

sys.path.insert(0, str(Path(__file__).parents[1]))
import torchcert as tc
from tests.simulated.launcher import cpu_as_gpu
from tests.simulated.resources import ARCHITECTURES, assembled
from tests.simulated.steps import STEPS, Step, divergence, uniform
from torchcert._kernels.gpu import guard
from torchcert._kernels.gpu.launches import TEST_SIDES
from torchcert._kernels.staging.gpu import Kernel


def steps() -> Iterator[Step]:
    """Every source in a warp, the large ones in each layout and in float64, and the driver's searches."""
    yield from (STEPS[name] for name in ("unbalanced", "partial", "assignment", "quadratic program"))
    yield STEPS["tree with temperatures"]
    yield Step(tc.CorrelatedEquilibrium, uniform(2, 4, 3, 3), "joint", lambda layer, own: layer(*own))
    yield STEPS["quadratic program"]._replace(draw=uniform(2, 100))
    yield Step(partial(tc.EntropicOT, 0.1, unbalanced=(torch.inf, 1.0)), uniform(5, 6), "plan")
    for name in "transport", "quantal response", "market":
        sides = [own for own in TEST_SIDES if name == "transport" or own[1] > 4]
        yield from (STEPS[name]._replace(draw=uniform(*shape)) for shape in [(130, 4, 4), *sides])
        yield STEPS[name]._replace(draw=lambda: [torch.rand(5, 6, dtype=torch.float64)])
    yield Step(tc.Assignment, uniform(9, 200), "value")
    for metric in "sqeuclidean", "euclidean":
        for stream in False, True:
            yield divergence(20)._replace(
                build=partial(tc.SinkhornDivergence, 0.1, metric=metric, stream=stream)
            )
    yield from (Step(layer, uniform(5, 6), "value") for layer in (partial(tc.EntropicOT, 0), tc.FisherMarket))
    yield Step(tc.ZeroSumGame, lambda: [torch.rand(5, 6) - 1e9 * (torch.arange(5) == 0)[:, None]], "value")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=2)
    workers, rows = parser.parse_args().workers, collections.defaultdict(list)
    logging.getLogger("torchcert").setLevel(logging.ERROR)
    with cpu_as_gpu():
        for step in steps():
            step.run(step.build(backend="cuda"), step.draw())
    with ThreadPoolExecutor(workers) as pool:
        for kernel in (own for own in guard._passed if isinstance(own, Kernel)):
            body = kernel.signature.body
            name = f"{body.__module__.split('.')[3]}: {body.__name__}"
            rows[name].append([pool.submit(assembled, kernel.code.ptx, own) for own in ARCHITECTURES])
    print(f"| kernel | forms | {' | '.join(f'sm_{own}' for own in ARCHITECTURES)} | inner loops that spill |")
    print("| --- " * (3 + len(ARCHITECTURES)) + "|")
    spilling = 0
    for name, forms in sorted(rows.items()):
        found = [[own.result() for own in column] for column in zip(*forms)]
        cells = [
            f"{max(own.registers for own in column)}, {max(own.spilled_bytes for own in column)} B"
            for column in found
        ]
        loops, bad = (
            sum(getattr(own, field) for column in found for own in column)
            for field in ("inner_loops", "spilling_loops")
        )
        print(f"| {name} | {len(forms)} | {' | '.join(cells)} | {bad} of {loops:,} |")
        spilling += bad
    sys.exit(spilling > 0)


if __name__ == "__main__":
    main()
