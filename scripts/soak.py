"""Solve many random instances of every layer, and check each bound against an independent referee.

Needs the `test` extra. With TRITON_INTERPRET=1, or on a GPU, a few small batches use the Triton kernels.
"""

import argparse
import collections
import faulthandler
import itertools
import multiprocessing
import os
import sys
import time
import traceback
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.soundness.cases import FAMILIES, Draw
from tests.soundness.trial import Trial

_ROTATION = [
    *FAMILIES,
    "transport",
    "transport",
    "game",
    "game",
    "market",
    "practice",
    "practice",
    "practice",
]
_BATCH, _SMALL_BATCH = 700, 4
_HANG_SECONDS = 600


def plan(seed: int) -> tuple[str, bool, int]:
    """A batch's family, whether its ranges are extreme, and its size. mpmath referees the small batches."""
    family = _ROTATION[seed % len(_ROTATION)]
    small = seed % 7 in (3, 6) and family != "practice"  # whose referee takes complex steps
    return family, seed % 2 == 1, _SMALL_BATCH if small else _BATCH


def run(job: tuple[int, str]) -> tuple[str, collections.Counter, str]:
    seed, device = job
    torch.set_num_threads(1)
    faulthandler.dump_traceback_later(_HANG_SECONDS, exit=True)
    (family, extreme, size), rng = plan(seed), np.random.default_rng(seed + 1)
    small, counts = size == _SMALL_BATCH, collections.Counter()
    backend = str(rng.choice(["auto", "auto", "torch"]))
    triton = small and (device != "cpu" or os.environ.get("TRITON_INTERPRET") == "1")
    try:
        draw = Draw(seed, size, [torch.float32, torch.float64][rng.integers(2)], extreme, device)
        trial = Trial(
            FAMILIES[family](draw),
            draw,
            exact=small,
            witness_steps=400 if family in ("convex", "practice") else 1000,
        )
        steps = {"max_iter": 600} if extreme else {}  # extreme instances only have to be sound
        result = trial.solve(backend=backend, **steps)
        trial.solve(
            backend="triton" if triton else backend,
            max_iter=int(rng.integers(20)),
            warm=bool(rng.integers(2)),
        )
        trial.certify(result if rng.integers(2) else None)
    except Exception:
        return family, counts, f"seed {seed}:\n{traceback.format_exc(limit=-2)}"
    finally:
        faulthandler.cancel_dump_traceback_later()
    counts.update(instances=size, sharp=int(trial.sharp.sum()), mpmath=size * small, triton=size * triton)
    feasible = torch.as_tensor(trial.lower < np.inf)
    if not extreme:
        counts.update(ordinary=int(feasible.sum()), converged=int(result.converged.cpu()[feasible].sum()))
    missed = counts["ordinary"] - counts["converged"]
    return family, counts, f"note: seed {seed}, {trial.case.title}: {missed} did not converge" * bool(missed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", type=int, default=100_000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=FAMILIES)
    options = parser.parse_args()
    jobs, planned, start = [], 0, time.perf_counter()
    for seed in itertools.count(options.first_seed):
        if planned >= options.instances:
            break
        if plan(seed)[0] in options.families:
            jobs.append((seed, options.device))
            planned += plan(seed)[2]
    totals, failures = collections.defaultdict(collections.Counter), 0
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        for family, counts, message in pool.map(run, jobs):
            totals[family] += counts
            failures += message.startswith("seed")
            if message:
                print(message, file=sys.stderr, flush=True)
    totals["all"] = sum(totals.values(), collections.Counter())
    print(
        "| family | instances | referee within 1e-6 | ordinary | converged by default |\n"
        + "| --- " * 5
        + "|"
    )
    for family, c in totals.items():
        shares = c["sharp"] / max(c["instances"], 1), c["converged"] / max(c["ordinary"], 1)
        print(f"| {family} | {c['instances']:,} | {shares[0]:.1%} | {c['ordinary']:,} | {shares[1]:.3%} |")
    print(f"\n{totals['all']['mpmath']} refereed in mpmath, {totals['all']['triton']} run with Triton.")
    print(f"{failures} failed batches, {time.perf_counter() - start:.0f} s.")
    sys.exit(failures > 0)


if __name__ == "__main__":
    main()
