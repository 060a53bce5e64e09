"""The game and market races."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import cvxpy as cp
import highspy
import numpy as np
import torch

import torchcert as tc

from . import referee
from .race import Race, Solver, race
from .transport_peers import installed


def gaussian(size: int, n: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(size, n, n)).astype(np.float32).astype(np.float64)


def quantal(device: str, quick: bool, backend: str) -> Iterator[Race]:
    for size, n in [(4, 5)] if quick else [(1024, 10), (64, 100)]:
        if installed("cvxpylayers"):
            yield _quantal_race(gaussian(size, n), device, backend)


def _quantal_race(payoff: np.ndarray, device: str, backend: str) -> Race:
    from cvxpylayers.torch import CvxpyLayer

    (size, n, _), temperature, target = payoff.shape, 0.1, 1e-6
    col = tc.ZeroSumGame(temperature, tol=1e-10)(payoff).col

    def step(solve: Any, dtype: torch.dtype, count: int = size) -> torch.Tensor:
        row = solve(torch.tensor(payoff[:count], dtype=dtype, device=device, requires_grad=True))
        row[:, 0].sum().backward()
        return row

    def run(tol: float) -> torch.Tensor:
        return step(lambda A: tc.ZeroSumGame(temperature, tol=tol, backend=backend)(A).row, torch.float32)

    x, matrix = cp.Variable(n), cp.Parameter((n, n))
    objective = cp.Maximize(cp.sum(cp.entr(x)) - cp.log_sum_exp(-matrix.T @ x / temperature))

    def peer(solver: str, knob: float | None) -> Solver:
        layer = CvxpyLayer(cp.Problem(objective, [cp.sum(x) == 1]), [matrix], [x], solver=solver)

        def solve(eps: float, count: int = size) -> torch.Tensor:
            return step(lambda A: layer(A, solver_args={"eps": eps} if eps else {})[0], torch.float64, count)

        return Solver(f"cvxpylayers, {solver.lower()}", solve, knob, warm_up=lambda: solve(knob or 0.0, 2))

    return race(
        f"Gaussian {size} x {n}",
        Solver("torchcert", run, target, warm_up=lambda: run(target)),
        [peer("MOREAU", None), peer("DIFFCP", 1e-4)],
        lambda row: referee.game_error(payoff, row, col, temperature),
        target,
        all_finish=True,
    )


def nash(device: str, quick: bool, backend: str) -> Iterator[Race]:
    for size, n in [(4, 5)] if quick else [(1024, 10), (64, 100), (1, 1000)]:
        yield _nash_race(gaussian(size, n), device, backend)


def _nash_race(payoff: np.ndarray, device: str, backend: str) -> Race:
    matrix, target = torch.tensor(payoff, dtype=torch.float32, device=device), 1e-4

    def run(tol: float) -> tuple:
        result = tc.ZeroSumGame(tol=tol, backend=backend)(matrix)
        return result.row, result.col

    def highs(method: str) -> Solver:
        def solve(_: float) -> tuple:
            with ThreadPoolExecutor(torch.get_num_threads()) as pool:
                return tuple(map(np.stack, zip(*pool.map(lambda A: _highs(A, method), payoff))))

        return Solver(f"HiGHS {method}", solve)

    baseline = Solver("PRM+", lambda tol: _predictive_regret_matching(matrix, tol), 0.98 * target)
    return race(
        "Gaussian {} x {}".format(*payoff.shape),
        Solver("torchcert", run, target, warm_up=lambda: run(target)),
        [highs("ipm"), highs("simplex"), baseline],
        lambda strategies: referee.game_error(payoff, *strategies),
        target,
        all_finish=True,
    )


def _highs(payoff: np.ndarray, method: str) -> tuple[np.ndarray, np.ndarray]:
    """Maximise `sum y` subject to `(A + shift) y <= 1`: its primal and dual are the two strategies."""
    (n, m), model = payoff.shape, highspy.Highs()
    for name, value in (
        ("output_flag", False),
        ("solver", method),
        ("presolve", "off"),
        ("time_limit", 60.0),
    ):
        model.setOptionValue(name, value)
    model.addVars(m, np.zeros(m), np.full(m, np.inf))
    model.changeColsCost(m, np.arange(m), -np.ones(m))
    entries = (payoff - payoff.min() + 1).ravel()
    model.addRows(
        n, np.full(n, -np.inf), np.ones(n), n * m, np.arange(n) * m, np.tile(np.arange(m), n), entries
    )
    model.run()
    solution = model.getSolution()
    return -np.array(solution.row_dual), np.array(solution.col_value)


def _predictive_regret_matching(payoff: torch.Tensor, tol: float) -> tuple[torch.Tensor, torch.Tensor]:
    """Alternating updates and quadratic averaging; finished games leave the batch."""
    index, sides = torch.arange(len(payoff), device=payoff.device), (0, 1)
    play = [payoff.new_full((len(payoff), 1, count), 1 / count) for count in payoff.shape[1:]]
    regret, mean, answer = ([torch.zeros_like(x) for x in play] for _ in range(3))
    step = 0
    while len(index):
        step += 1
        for side in sides:
            gains = play[1] @ payoff.mT if side == 0 else -(play[0] @ payoff)
            advantage = gains - (gains * play[side]).sum(-1, keepdim=True)
            regret[side] = (regret[side] + advantage).relu_()
            optimism = (regret[side] + advantage).relu_() + 1e-20
            play[side] = optimism / optimism.sum(-1, keepdim=True)
            mean[side].lerp_(play[side], 6 * step / ((step + 1) * (2 * step + 1)))
        if step % 20 == 0:
            for pair in (mean, play):
                done = ((pair[1] @ payoff.mT).amax(-1) - (pair[0] @ payoff).amin(-1))[:, 0] <= tol
                if done.any():
                    for side in sides:
                        answer[side][index[done]] = pair[side][done]
                    for group in (play, regret, mean):
                        group[:] = [x[~done] for x in group]
                    index, payoff = index[~done], payoff[~done]
    return answer[0][:, 0], answer[1][:, 0]


def market(device: str, quick: bool, backend: str) -> Iterator[Race]:
    n, target = 10 if quick else 300, 1e-5
    valuations = np.random.default_rng(0).random((n, n)).astype(np.float32).astype(np.float64)
    matrix = torch.tensor(valuations, dtype=torch.float32, device=device)

    def run(share: float) -> tuple:
        result = tc.FisherMarket(tol=share * n, backend=backend)(matrix)
        return result.prices, result.allocation

    amounts = cp.Variable((n, n), nonneg=True)
    supply = cp.sum(amounts, 0) <= 1
    problem = cp.Problem(cp.Maximize(cp.sum(cp.log(cp.sum(cp.multiply(valuations, amounts), 1)))), [supply])

    def clarabel(gap: float) -> tuple:
        problem.solve(solver=cp.CLARABEL, tol_gap_abs=gap * n, tol_gap_rel=1e-12, tol_feas=gap)
        return supply.dual_value, amounts.value

    peers = [
        Solver("proportional response", lambda share: _proportional_response(matrix, share), 0.95 * target),
        Solver("Clarabel", clarabel, target, clock=lambda: problem.solver_stats.solve_time),
    ]
    solver = Solver("torchcert", run, target, warm_up=lambda: run(target))
    yield race(
        f"uniform {n} x {n}",
        solver,
        peers,
        lambda x: referee.market_error(valuations, *x),
        target,
        all_finish=True,
    )


def _proportional_response(valuations: torch.Tensor, share: float) -> tuple[torch.Tensor, torch.Tensor]:
    bids = valuations / valuations.sum(1, keepdim=True)
    while True:
        for _ in range(50):
            bids.div_(bids.sum(0)).mul_(valuations)
            bids.div_(bids.sum(1, keepdim=True))
            bids.clamp_(min=1e-20)  # denormals would slow it tenfold
        prices = bids.sum(0)
        worth = valuations / prices
        if (worth.amax(1) / (worth * bids).sum(1)).log().mean() <= share:
            return prices, bids / prices
