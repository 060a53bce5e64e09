"""Sort games by which players have a temperature, clear illegal payoffs, and choose tolerances."""

from collections.abc import Callable
from enum import IntFlag
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..._core.batch import expand, per_instance
from ..._core.host import to_device, to_host
from ..._core.numerics import INF, roundoff
from ..._core.tuning import FAR_PAYOFF, ONE_SIDED_GAP, QUANTAL_GAP
from ..._driver.certificate import chosen_tolerance
from ..._maths.scale import BLUR, extremes
from ..._ops.certified import INVALID
from .certifier import Player
from .records import Inputs, Pair
from .stakes import Stakes, matrix_stakes, ordinary_range, without_ruinous_actions

_LARGEST_PAYOFF = 1e150
"""Its square is finite."""
_HARMLESS = 1e4


class Route(IntFlag):
    ROW_ENTROPIC = 1
    COL_ENTROPIC = 2
    DEFAULT_TOL = 4


class Payoffs(NamedTuple):
    matrix: Tensor
    """Finite, even on illegal actions."""
    centre: Tensor
    scale: Tensor
    """The middle and the width of the ordinary payoffs' range; the width is 1 if they are all equal."""

    def unit_range(self, dtype: torch.dtype) -> Tensor:
        """Centred and scaled, which changes no equilibrium."""
        matrix = self.matrix.detach().to(torch.promote_types(self.matrix.dtype, dtype))
        centre, scale = (t.to(matrix.dtype)[:, None, None] for t in (self.centre, self.scale))
        return (matrix - centre).div_(scale).clamp_(-1e30, 1e30).to(dtype)


class Prepared(NamedTuple):
    inputs: Inputs
    """As given, with `tol` chosen."""
    payoffs: Payoffs
    extent: Tensor
    accurate_gap: Tensor
    playable: Pair | None = None
    """The actions that a search has to consider, if some payoffs are huge."""


class _Tempered(Protocol):
    @property
    def row_temperature(self) -> Tensor: ...

    @property
    def col_temperature(self) -> Tensor: ...


class _Numbers(NamedTuple):
    """All that decides a game's route and its tolerance."""

    low: Tensor
    high: Tensor
    row_temperature: Tensor
    col_temperature: Tensor
    tol: Tensor
    can_play: Tensor | None
    at_stake: Tensor


def prepare(inputs: Inputs, find_stakes: Callable[[Tensor], Stakes] | None = None) -> tuple[Tensor, Prepared]:
    inputs = per_instance(inputs, payoff=inputs.payoff)
    matrix, masks = (
        legal_payoffs(inputs),
        [m.any(-1) for m in (inputs.row_mask, inputs.col_mask) if m is not None],
    )
    low, high = extremes(matrix)
    stakes = (
        matrix_stakes(matrix, inputs.row_mask, inputs.col_mask)
        if find_stakes is None
        else find_stakes(matrix)
    )
    options = inputs.row_temperature, inputs.col_temperature, inputs.tol
    given = _Numbers(low, high, *options, masks[0] & masks[-1] if masks else None, stakes.size)
    numbers = to_host(given)
    temperatures = torch.stack([numbers.row_temperature, numbers.col_temperature])
    valid = ((temperatures >= 0) & (temperatures < INF)).all(0) & (
        numbers.can_play is None or numbers.can_play > 0
    )
    valid = valid & (numbers.high < _LARGEST_PAYOFF) & (numbers.low > -_LARGEST_PAYOFF)
    least = torch.maximum(numbers.at_stake, BLUR * temperatures.amax(0))
    playable = None
    if bool((valid & (numbers.high - numbers.low > FAR_PAYOFF * least)).any()):
        matrix = expand(matrix, len(least))
        low, high = ordinary_range(matrix, stakes.centre, *to_device(matrix.device, least))
        numbers = to_host(given._replace(low=low, high=high))
        if find_stakes is None:
            playable = without_ruinous_actions(matrix, _masks(inputs), options[:2])
    low, high, extent = numbers.low, numbers.high, numbers.high - numbers.low
    tol = chosen_tolerance(numbers.tol, _default_tolerance(temperatures, low, high, sum(matrix.shape[1:])))
    route = routes(numbers) + Route.DEFAULT_TOL.value * numbers.tol.isnan()
    scale = torch.where(extent > 0, extent, 1.0)
    found = tol, (low + high) / 2, scale, extent, _accurate_gap(temperatures, scale)
    tol, centre, scale, extent, accurate = to_device(matrix.device, *found)
    payoffs = Payoffs(matrix, centre[: len(matrix)], scale[: len(matrix)])
    return route.masked_fill(~valid, INVALID), Prepared(
        inputs._replace(tol=tol), payoffs, extent, accurate, playable
    )


def routes(inputs: _Tempered) -> Tensor:
    row, col = inputs.row_temperature > 0, inputs.col_temperature > 0
    return Route.ROW_ENTROPIC.value * row + Route.COL_ENTROPIC.value * col


def distance(prepared: Prepared, gap: Tensor) -> Tensor:
    """From `t_row KL(row | row*) + t_col KL(col | col*) <= gap`, by Pinsker and Cauchy-Schwarz."""
    softness = 1 / prepared.inputs.row_temperature.abs() + 1 / prepared.inputs.col_temperature.abs()
    return torch.where(softness < INF, (2 * gap * softness).sqrt(), INF).detach()


def read_players(inputs: Inputs, route: int) -> tuple[Player, Player]:
    row_mask, col_mask = _masks(inputs)
    return (
        Player(row_mask, inputs.row_temperature[:, None], bool(route & Route.ROW_ENTROPIC)),
        Player(col_mask, inputs.col_temperature[:, None], bool(route & Route.COL_ENTROPIC)),
    )


def legal_payoffs(inputs: Inputs) -> Tensor:
    """The payoffs, with the legal one nearest zero in place of the illegal ones."""
    payoff = inputs.payoff
    if inputs.row_mask is None and inputs.col_mask is None:
        return payoff
    # Clearing shared payoffs would copy them for each instance, so harmless ones stay.
    if len(payoff) < len(inputs.tol) and bool(payoff.detach().abs().amax() < _HARMLESS):
        return payoff
    row_mask, col_mask = _masks(inputs)
    legal = row_mask[:, :, None] & col_mask[:, None]
    entries = torch.where(legal, payoff.detach(), INF).flatten(1)
    return torch.where(legal, payoff, entries.gather(1, entries.abs().argmin(1, keepdim=True))[:, :, None])


def _masks(inputs: Inputs) -> tuple[Tensor, Tensor]:
    (n, m), legal = inputs.payoff.shape[1:], torch.ones_like(inputs.tol, dtype=torch.bool)[:, None]
    return (
        legal.expand(-1, n) if inputs.row_mask is None else inputs.row_mask,
        legal.expand(-1, m) if inputs.col_mask is None else inputs.col_mask,
    )


def _accurate_gap(temperatures: Tensor, extent: Tensor) -> Tensor:
    """The gap at which strategies are right to a fraction of 1%, or 0 without a temperature."""
    coolest, warmest = temperatures.amin(0), temperatures.amax(0)
    one_sided = ONE_SIDED_GAP * torch.where(extent > 0, torch.minimum(warmest, extent), warmest)
    return torch.where(coolest > 0, QUANTAL_GAP * coolest, one_sided)


def _default_tolerance(temperatures: Tensor, low: Tensor, high: Tensor, actions: int) -> Tensor:
    floor = 64 * roundoff(actions) * (torch.maximum(high, -low) + 20 * temperatures.amax(0)) + 1e-290
    return torch.maximum(_accurate_gap(temperatures, high - low), floor)
