"""A game as the driver sees it."""

from dataclasses import dataclass
from enum import IntFlag

import torch
from torch import Tensor

from ... import _kernels
from ..._solve.batch import Tensors, expand, take
from ..._solve.certified import INVALID, chosen_tolerance
from ..._solve.driver import Problem, Search
from ..._solve.numerics import INF, matrix_dtype, roundoff, unit
from ..._solve.operation import batch_size
from ..._solve.scale import ordinary_range
from ..._solve.settings import Settings
from ..._solve.tuning import PROXIMAL_WEIGHT
from .certifier import Player, certify_strategies
from .newton import polish
from .search import GameSearch, Play

_POLISHED_ACTIONS = 2500


class Route(IntFlag):
    ROW_ENTROPIC = 1
    COL_ENTROPIC = 2


def prepare(inputs: Tensors, settings: Settings) -> tuple[Tensor, Tensors]:
    """Sort instances by which players have a temperature, clear illegal payoffs, and choose tolerances."""
    size = batch_size(inputs)
    given = {name: t if name == "payoff" else expand(t, size) for name, t in inputs.items()}
    payoff, (n, m) = given["payoff"], given["payoff"].shape[1:]
    valid = torch.ones(size, dtype=torch.bool, device=payoff.device)
    masked = "row_mask" in given or "col_mask" in given
    for name, count in (("row_mask", n), ("col_mask", m)):
        given.setdefault(name, valid[:, None].expand(size, count))
    if masked:
        valid = given["row_mask"].any(-1) & given["col_mask"].any(-1)
        if not (len(payoff) < size and bool(payoff.detach().abs().amax() < 1e4)):  # else no need to copy it
            legal = given["row_mask"][:, :, None] & given["col_mask"][:, None]
            nearest = torch.where(legal, payoff.detach(), INF).flatten(1)
            nearest = nearest.gather(1, nearest.abs().argmin(1, keepdim=True))
            payoff = given["payoff"] = torch.where(legal, payoff, nearest[:, :, None])
    low, high = payoff.detach().amin((1, 2)).double(), payoff.detach().amax((1, 2)).double()
    temperatures = torch.stack([given["row_temperature"], given["col_temperature"]]).detach()
    valid = valid & (high < 1e150) & (low > -1e150) & ((temperatures >= 0) & (temperatures < INF)).all(0)
    low, high = ordinary_range(payoff.detach(), low, high)
    extent, largest = high - low, torch.maximum(high, -low)
    entropic, coolest, warmest = temperatures > 0, temperatures.amin(0), temperatures.amax(0)
    # With two temperatures the gap is quadratic in the strategies' error; otherwise it is linear.
    one_sided = torch.where(warmest > 0, torch.minimum(extent, warmest + 0.1 * extent), extent)
    automatic = torch.where(coolest > 0, torch.maximum(1e-6 * coolest, 1e-9 * extent), 1e-5 * one_sided)
    floor = 64 * roundoff(n + m) * (largest + 20 * warmest) + 1e-290
    scale = torch.where(extent > 0, extent, 1.0)
    given.update(
        tol=chosen_tolerance(given["tol"], torch.maximum(automatic, floor)),
        scale=scale,
        extent=extent,
        centre=(low + high) / 2,
    )
    route = Route.ROW_ENTROPIC.value * entropic[0] + Route.COL_ENTROPIC.value * entropic[1]
    return route.masked_fill(~valid, INVALID), given


def read_players(inputs: Tensors, route: int, scale: Tensor | float = 1.0) -> tuple[Player, Player]:
    return (
        Player(
            inputs["row_mask"], (inputs["row_temperature"] / scale)[:, None], bool(route & Route.ROW_ENTROPIC)
        ),
        Player(
            inputs["col_mask"], (inputs["col_temperature"] / scale)[:, None], bool(route & Route.COL_ENTROPIC)
        ),
    )


def unit_range(inputs: Tensors, dtype: torch.dtype) -> Tensor:
    """The payoffs centred and scaled, which changes no equilibrium."""
    payoff = inputs["payoff"].detach()
    payoff = payoff.to(torch.promote_types(payoff.dtype, dtype))
    centre, scale = (inputs[name].to(payoff.dtype)[:, None, None] for name in ("centre", "scale"))
    return (payoff - centre).div_(scale).clamp_(-1e30, 1e30).to(dtype)


@dataclass(init=False)
class Game(Problem[Play]):
    def __init__(self, inputs: Tensors, route: int, settings: Settings) -> None:
        self.inputs, self.settings, self.tol = inputs, settings, inputs["tol"]
        self.players, self.scaled = read_players(inputs, route), read_players(inputs, route, inputs["scale"])
        self.smooth = route == Route.ROW_ENTROPIC | Route.COL_ENTROPIC
        # Rounding a strategy moves the gap in first order, or with two temperatures in second.
        self.resolution = unit(settings.dtype) ** (2 if self.smooth else 1) * inputs["extent"] / 2
        self.polished = False
        # A kernel's steps are so much cheaper that Newton's method pays only later.
        fused = settings.fused and _kernels.load(settings.backend, self.tol.device) is not None
        self.first_stint = (2000 if fused else 300) + 2 * min(sum(inputs["payoff"].shape[1:]), 1000)

    def first_attempt(self) -> Play:
        row, col = (
            player.strategy(self.inputs[name]) if name in self.inputs else player.uniform()
            for player, name in zip(self.players, ("init_row", "init_col"))
        )
        goal = (0.9 * self.tol - 2 * self.resolution).clamp(min=self.resolution) / self.inputs["scale"]
        no = torch.zeros_like(goal, dtype=torch.bool)
        return Play(
            row, col, goal, goal, torch.full_like(goal, PROXIMAL_WEIGHT), no, self._beyond_float32(goal)
        )

    def search(self, attempt: Play) -> Search[Play]:
        return GameSearch(self._matrix(attempt), self.scaled, attempt, self.settings)

    def fused(self, attempt: Play, budget: Tensor) -> tuple[Play, Tensor] | None:
        kernels = _kernels.load(self.settings.backend, budget.device)
        if kernels is None:
            return None
        temperatures = [player.temperature[:, 0] for player in self.scaled]
        scalars = torch.stack([*temperatures, attempt.goal, attempt.proximal, budget.double()], 1)
        masks = [player.legal for player in self.players]
        answer = kernels.play(self._matrix(attempt), *masks, attempt.row, attempt.col, scalars)
        if answer is None:
            return None
        estimate, proximal, stalled, steps = answer[2].unbind(1)
        play = Play(answer[0], answer[1], attempt.goal, estimate, proximal, stalled > 0, attempt.fine)
        return play, steps.long()

    def certify(self, attempt: Play) -> Tensors:
        # The bounds are those of the strategies as they are returned.
        return self.bound(attempt.row.to(self.settings.dtype), attempt.col.to(self.settings.dtype))

    def bound(self, row: Tensor, col: Tensor) -> Tensors:
        maximiser, minimiser = self.players
        return certify_strategies(
            self.inputs["payoff"], self.players, maximiser.strategy(row), minimiser.strategy(col)
        )

    def retry(self, attempt: Play, certificate: Tensors) -> tuple[Play, Tensor]:
        gap, scale = certificate["gap"], self.inputs["scale"]
        target = torch.maximum(self.tol, 2 * self.resolution + 2 * certificate["allowance"])
        arrived = attempt.estimate <= attempt.goal
        goal = torch.where(arrived, attempt.estimate.clamp(max=attempt.goal) / 4, attempt.goal)
        goal = torch.maximum(goal, (target - 2 * self.resolution - certificate["allowance"]) / scale / 256)
        stuck = attempt.stalled | (arrived & (goal >= attempt.goal))
        defeated = (gap <= target) | (stuck & (attempt.fine | self.settings.double) & self.polished)
        self.polished = True
        row, col = attempt.row, attempt.col
        if self.settings.adaptive and row.shape[1] + col.shape[1] <= _POLISHED_ACTIONS:
            row, col = self._polished(row, col, goal)
        fine = attempt.fine | attempt.stalled | arrived
        return Play(row, col, goal, goal, attempt.proximal, torch.zeros_like(fine), fine), defeated

    def _polished(self, row: Tensor, col: Tensor, goal: Tensor) -> tuple[Tensor, Tensor]:
        step = max(1, 2**22 // (row.shape[1] + col.shape[1]) ** 2)  # bounds the memory of the systems
        whole = (unit_range(self.inputs, torch.float64), self.scaled, row, col, goal)
        pieces = [polish(*take(whole, slice(first, first + step))) for first in range(0, len(row), step)]
        return torch.cat([piece[0] for piece in pieces]), torch.cat([piece[1] for piece in pieces])

    def _beyond_float32(self, goal: Tensor) -> Tensor:
        return goal < (1e-11 if self.smooth else 1e-6)

    def _matrix(self, attempt: Play) -> Tensor:
        fine = self.settings.double or not self.settings.adaptive or bool(attempt.fine.any())
        return unit_range(
            self.inputs, torch.float64 if fine else matrix_dtype(torch.float32, self.tol.device)
        )
