"""One player of a matrix game: its gains against a strategy, its reply to them, and its regret."""

import math
from typing import NamedTuple

from numba import int32

from ..._solve.tuning import DOUBLE
from .simd import (
    LANES,
    Pointer,
    advance,
    exceeds,
    exp,
    fill,
    fma,
    inline,
    larger,
    like,
    load,
    peak,
    pointer_like,
    routine,
    store,
    total,
)
from .team import Team, add_up

ILLEGAL = -1e300

_UNPLAYED = 1e-20
"""An action with less probability is left out of the products."""


class Vectors(NamedTuple):
    """A player's float64 scratch, each of `width + LANES` entries."""

    strategy: Pointer
    """The average, which the gap is about."""
    best: Pointer
    centre: Pointer
    """Of the proximal term. The entry after its end holds the projection's last threshold."""
    log_legal: Pointer
    spare: Pointer


class Player(NamedTuple):
    vectors: Vectors
    temperature: float
    width: int
    payoffs: Pointer
    """A row of `width` entries for each of so many `actions` of the opponent, starting with `first`."""
    first: int
    actions: int
    sign: float
    partial: Pointer


@inline
def set_gains(out: Pointer, player: Player, opponent: Pointer, team: Team) -> None:
    """What each action gets against the `opponent`'s strategy."""
    weights = advance(opponent, player.first)
    _combine(out, player.payoffs, weights, player.sign, player.actions, player.width, player.partial)
    add_up(team, out, player.width)


@inline
def reply(out: Pointer, player: Player, gains: Pointer, proximal: float) -> float:
    """The best reply to `gains`; under a temperature, also returns its value."""
    own = player.vectors
    if player.temperature > 0:
        return _softmax(out, gains, own.log_legal, player.temperature, player.width)
    _project(out, gains, own.log_legal, own.centre, proximal, player.width)
    return 0.0


@routine
def regret(player: Player, gains: Pointer) -> float:
    """What a best reply to `gains` would add to the value of the player's strategy."""
    own, temperature, width = player.vectors, player.temperature, player.width
    if temperature > 0:
        shortfall = _softmax(own.spare, gains, own.log_legal, temperature, width)
        for j in range(width):
            if own.strategy[j] > 0:
                shortfall -= own.strategy[j] * (gains[j] - temperature * math.log(own.strategy[j]))
        return shortfall
    earned = like(0.0, gains)
    for j in range(0, width, LANES):
        store(own.spare, j, load(gains, j) + load(own.log_legal, j))
        earned = fma(load(own.strategy, j), load(gains, j), earned)
    return peak(own.spare, width) - total(earned)


@routine
def _combine(
    out: Pointer, matrix: Pointer, weights: Pointer, sign: float, count: int, width: int, partial: Pointer
) -> None:
    """`out = sign * weights @ matrix`, four played rows at a time."""
    played, listed = pointer_like(advance(partial, width), int32), 0
    for i in range(count):  # without a branch, which would be mispredicted half the time
        played[listed] = i
        listed += weights[i] > _UNPLAYED
    played[listed] = played[listed + 1] = played[listed + 2] = 0
    fill(partial, 0.0, width)
    for k in range(0, listed, 4):
        i0, i1, i2, i3 = played[k], played[k + 1], played[k + 2], played[k + 3]
        w0, w1 = weights[i0], weights[i1] * (k + 1 < listed)
        w2, w3 = weights[i2] * (k + 2 < listed), weights[i3] * (k + 3 < listed)
        for j in range(0, width, LANES):
            lanes = fma(load(matrix, i0 * width + j), w0, load(partial, j))
            lanes = fma(load(matrix, i2 * width + j), w2, fma(load(matrix, i1 * width + j), w1, lanes))
            store(partial, j, fma(load(matrix, i3 * width + j), w3, lanes))
    for j in range(0, width, LANES):
        store(out, j, load(partial, j) * sign)


@routine
def _softmax(out: Pointer, gains: Pointer, log_legal: Pointer, temperature: float, width: int) -> float:
    for j in range(0, width, LANES):
        store(out, j, fma(load(gains, j), 1 / temperature, load(log_legal, j)))
    top, mass = peak(out, width), like(0.0, out)
    for j in range(0, width, LANES):
        shifted = load(out, j) - top
        store(out, j, exp(larger(shifted, DOUBLE.floor)) * exceeds(shifted, DOUBLE.floor))
        mass = mass + load(out, j)
    for j in range(0, width, LANES):
        store(out, j, load(out, j) * (1 / total(mass)))
    return temperature * (top + math.log(total(mass)))


@routine
def _project(
    out: Pointer, gains: Pointer, log_legal: Pointer, centre: Pointer, proximal: float, width: int
) -> None:
    """Michelot's algorithm, from the threshold that this player had last."""
    for j in range(0, width, LANES):
        store(out, j, fma(load(gains, j), 1 / proximal, load(log_legal, j) + load(centre, j)))
    top, threshold, played = peak(out, width), centre[width], -1.0
    for sweep in range(width + 2):
        mass = count = like(0.0, out)
        for j in range(0, width, LANES):
            shifted = load(out, j) - top
            inside = exceeds(shifted, threshold)
            mass, count = fma(inside, shifted, mass), count + inside
        if total(count) == played:
            break
        played = total(count)
        threshold = max(threshold if sweep else -1.0, (total(mass) - 1) / played)
    centre[width] = threshold
    for j in range(0, width, LANES):
        store(out, j, larger(load(out, j) - top - threshold, 0.0))
