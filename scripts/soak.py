"""Solve many random instances of every layer, and check each bound against an independent referee.

With --cross, check every output and its gradient in every input, on every route, at default settings.

Needs the `test` extra. With --gpu-kernels, the GPU's kernels run from their PTX, in smaller batches.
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
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import numpy as np
import torch

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.cross import families
from tests.cross.trial import examine
from tests.simulated.launcher import GEOMETRIES, cpu_as_gpu
from tests.soundness.cases import FAMILIES, LONG_SIDES, Draw
from tests.soundness.trial import Trial
from torchcert import Status
from torchcert._kernels.fused import FusedKernels

_ROTATION = [
    *FAMILIES,
    "padding",
    "cloud",
    "divergence",
    "transport",
    "transport",
    "game",
    "game",
    "tree",
    "market",
    "practice",
    "practice",
    "practice",
]
"""Its length is a multiple of neither 2 nor 7, so that each family gets every kind of seed."""

_BATCH, _LONG_BATCH, _SMALL_BATCH = 700, 100, 4
_CROSS_BATCH, _SIMULATED_BATCH, _TEAM_BATCH = 60, 40, 5
_HANG_SECONDS = 600


def plan(seed: int, is_simulated: bool = False) -> tuple[str, bool, int]:
    """A batch's family, whether its ranges are extreme, and its size. mpmath referees the small batches."""
    family = _ROTATION[seed % len(_ROTATION)]
    small = seed % 7 in (3, 6) and family != "practice"  # whose referee takes complex steps
    long = family in ("transport", "game") and seed % 7 in (1, 5)
    size = _SMALL_BATCH if small else _LONG_BATCH if long else _BATCH
    return family, seed % 2 == 1, _simulated(size, seed) if is_simulated else size


def geometry(seed: int) -> str:
    return [*GEOMETRIES][seed // 2 % len(GEOMETRIES)]


def _simulated(size: int, seed: int) -> int:
    """Blocks team up only while the simulated card has some to spare."""
    return min(size, _TEAM_BATCH if "teams" in geometry(seed) else _SIMULATED_BATCH)


def count_kernel_certificates(counts: collections.Counter) -> ExitStack:
    """Of all that are checked, those that no certifier in torch has seen."""

    def counting(certify):
        def counted(*arguments):
            certified = certify(*arguments)
            counts["fused"] += int((certified.outcomes.status <= Status.MAX_ITER).sum())
            return certified

        return counted

    stack = ExitStack()
    for name in ("certify_transport", "certify_game", "certify_market", "certify_program", "certify_tree"):
        stack.enter_context(mock.patch.object(FusedKernels, name, counting(getattr(FusedKernels, name))))
    return stack


def run(job: tuple[int, str, bool]) -> tuple[str, collections.Counter, str]:
    seed, device, is_simulated = job
    torch.set_num_threads(1)
    faulthandler.dump_traceback_later(_HANG_SECONDS, exit=True)
    (family, extreme, size), rng = plan(seed, is_simulated), np.random.default_rng(seed + 1)
    small, counts = size == _SMALL_BATCH, collections.Counter()
    backend = "cuda" if is_simulated else str(rng.choice(["auto", "auto", "torch"]))
    lengths, counting = (
        LONG_SIDES[seed % 5] * (plan(seed)[2] == _LONG_BATCH),
        count_kernel_certificates(counts),
    )
    try:
        draw = Draw(seed, size, [torch.float32, torch.float64][rng.integers(2)], extreme, device, lengths)
        trial = Trial(
            FAMILIES[family](draw),
            draw,
            exact=small,
            witness_steps=400 if family in ("convex", "practice") else 1000,
        )
        if is_simulated:
            counting.enter_context(cpu_as_gpu(geometry(seed)))
        steps = {"max_iter": 600} if extreme else {}  # extreme instances only have to be sound
        result = trial.solve(backend=backend, **steps)
        trial.solve(backend=backend, max_iter=int(rng.integers(20)), warm=bool(rng.integers(2)))
        if is_simulated or device != "cpu":
            trial.solve_without_waiting(backend=backend, max_iter=int(rng.choice([3, 600])))
        trial.certify(result if rng.integers(2) else None)
    except Exception:
        return family, counts, f"seed {seed}:\n{traceback.format_exc(limit=-2)}"
    finally:
        counting.close()
        faulthandler.cancel_dump_traceback_later()
    counts.update(instances=size, sharp=int(trial.sharp.sum()), mpmath=size * small)
    feasible = torch.as_tensor((trial.lower < np.inf) & (trial.upper > -np.inf))
    if not extreme:
        counts.update(ordinary=int(feasible.sum()), converged=int(result.converged.cpu()[feasible].sum()))
    missed = counts["ordinary"] - counts["converged"]
    return family, counts, f"note: seed {seed}, {trial.case.title}: {missed} did not converge" * bool(missed)


def run_cross(job: tuple[str, int, bool]) -> tuple[str, collections.Counter, tuple[float, float], str]:
    family, seed, is_simulated = job
    size = _simulated(_CROSS_BATCH, seed) if is_simulated else _CROSS_BATCH
    torch.set_num_threads(1)
    faulthandler.dump_traceback_later(_HANG_SECONDS, exit=True)
    try:
        found = examine(family, seed, size, geometry(seed) if is_simulated else None)
    except Exception:
        message = f"{family}, seed {seed}:\n{traceback.format_exc(limit=-3)}"
        return family, collections.Counter(failures=1), (0.0, 0.0), message
    finally:
        faulthandler.cancel_dump_traceback_later()
    flags = {name: getattr(found, name) for name in ("refereed", "converged", "reported")}
    counts = collections.Counter({name: int(flag.sum()) for name, flag in flags.items()}, instances=size)
    misses = found.misses()
    counts["failures"] = len(set().union(*misses.values())) + int(found.false_bound.sum())
    worst = [
        max(float(own.max()) for name, own in found.errors.items() if (" in " in name) == is_gradient)
        for is_gradient in (False, True)
    ]
    flags = {"false bound": found.false_bound, "not converged": ~found.converged}
    notes = [f"{name} at {flag.nonzero()[:5, 0].tolist()}" for name, flag in flags.items() if flag.any()]
    notes += [f"{name} off by {found.errors[name].max():.2g} at {rows[:5]}" for name, rows in misses.items()]
    return family, counts, (worst[0], worst[1]), f"{found.title}: {'; '.join(notes)}" * bool(notes)


def soak_cross(options: argparse.Namespace, pool: ProcessPoolExecutor) -> int:
    rounds = -(-options.instances // (_CROSS_BATCH * len(options.families)))
    jobs = [
        (family, options.first_seed + k, options.gpu_kernels)
        for k in range(rounds)
        for family in options.families
    ]
    totals, errors = collections.defaultdict(collections.Counter), collections.defaultdict(list)
    for family, counts, worst, message in pool.map(run_cross, jobs):
        totals[family] += counts
        errors[family].append(worst)
        if message:
            print(message, file=sys.stderr, flush=True)
    print("| family | instances | refereed | converged | off and reported | worst output | worst gradient |")
    print("| --- " * 7 + "|")
    for family, c in totals.items():
        shares = " | ".join(
            f"{c[name] / max(c['instances'], 1):.2%}" for name in ("refereed", "converged", "reported")
        )
        output, gradient = np.max(errors[family], 0)
        print(f"| {family} | {c['instances']:,} | {shares} | {output:.1e} | {gradient:.1e} |")
    return sum(c["failures"] for c in totals.values())


def soak_bounds(options: argparse.Namespace, pool: ProcessPoolExecutor) -> int:
    jobs, planned = [], 0
    for seed in itertools.count(options.first_seed):
        if planned >= options.instances:
            break
        if plan(seed)[0] in options.families:
            jobs.append((seed, options.device, options.gpu_kernels))
            planned += plan(seed, options.gpu_kernels)[2]
    totals, failures = collections.defaultdict(collections.Counter), 0
    for family, counts, message in pool.map(run, jobs):
        totals[family] += counts
        failures += message.startswith("seed")
        if message:
            print(message, file=sys.stderr, flush=True)
    totals["all"] = sum(totals.values(), collections.Counter())
    print("| family | instances | referee within 1e-6 | ordinary | converged by default |")
    print("| --- " * 5 + "|")
    for family, c in totals.items():
        shares = c["sharp"] / max(c["instances"], 1), c["converged"] / max(c["ordinary"], 1)
        print(f"| {family} | {c['instances']:,} | {shares[0]:.1%} | {c['ordinary']:,} | {shares[1]:.3%} |")
    print(f"\n{totals['all']['mpmath']} refereed in mpmath.")
    print(f"{totals['all']['fused']:,} certificates came from a kernel.")
    return failures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", type=int, default=100_000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--gpu-kernels", "--triton", action="store_true")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--cross", action="store_true", help="on the CPU")
    parser.add_argument("--families", nargs="+", choices=[*FAMILIES, *families.FAMILIES])
    options, start = parser.parse_args(), time.perf_counter()
    known = families.FAMILIES if options.cross else FAMILIES
    options.families = options.families or list(known)
    if not set(options.families) <= set(known):
        parser.error(f"--families must be among {', '.join(known)}")
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        failures = (soak_cross if options.cross else soak_bounds)(options, pool)
    print(f"{failures} failures, {time.perf_counter() - start:.0f} s.")
    sys.exit(failures > 0)


if __name__ == "__main__":
    main()
