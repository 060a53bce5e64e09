"""TAA on a game tree, with the steps of `_problems/tree/search.py`."""

import math
from typing import NamedTuple

import numpy as np

from ..compiling import entry, step
from .replies import Reply, Side, Tree, best_gain, decide, multiply, normalise, penalty, regret, spread_down

__all__ = ["Rules", "Tree", "solve"]


class Rules(NamedTuple):
    """These constants of `_core/tuning.py` are passed in, so that no cache holds them."""

    first_weight: float
    weight_growth: float
    largest_weight: float
    least_weight: float
    round_interval: float
    recentre: float
    slow_round: float
    fast_round: float
    tree_proximal_weight: float
    least_proximal_weight: float
    least_stake: float
    least_stake_share: float
    progress: float
    stall_steps: float
    game_stall_error: float


class Player(NamedTuple):
    side: Side
    plan: np.ndarray
    gains: np.ndarray
    """The average plan, and the gains against the other's."""
    reply: Reply
    """To those gains."""
    answer: np.ndarray
    trial_gains: np.ndarray
    trial_reply: Reply
    """The plan that a step adds to the average, and what would follow the two above."""
    latest: np.ndarray
    trial_latest: np.ndarray
    """The gains against the other's last answer alone."""
    uniform: np.ndarray


@entry
def solve(
    rows: Tree,
    cols: Tree,
    rules: Rules,
    entries: np.ndarray,
    tasks: np.ndarray,
    row_policies: np.ndarray,
    col_policies: np.ndarray,
    reports: np.ndarray,
) -> None:
    """A row of `tasks` is a `GameTask`, and one of `reports` a `GameReport`."""
    for k in range(len(tasks)):
        row_temperature, col_temperature, goal, proximal, budget = tasks[k]
        row, col = (
            _player(rows, row_temperature, row_policies[k]),
            _player(cols, col_temperature, col_policies[k]),
        )
        best = row_policies[k], col_policies[k]
        reports[k, 0], reports[k, 1], reports[k, 2], reports[k, 3] = _search(
            row, col, rules, entries[k], goal, proximal, budget, best
        )


@step
def _player(tree: Tree, temperature: float, policy: np.ndarray) -> Player:
    v = np.ones((12, len(policy)))
    side = Side(tree, temperature, policy.copy(), np.ones(len(tree.parents)), v[0])
    player = Player(side, v[1], v[2], Reply(v[3], v[4]), v[5], v[6], Reply(v[7], v[8]), v[9], v[10], v[11])
    for infoset in range(len(tree.parents)):
        for s in range(tree.starts[infoset], tree.starts[infoset + 1]):
            player.uniform[s] = player.uniform[tree.parents[infoset]] / (
                tree.starts[infoset + 1] - tree.starts[infoset]
            )
    spread_down(tree, policy, player.plan)
    return player


@step
def _search(
    row: Player,
    col: Player,
    rules: Rules,
    entries: np.ndarray,
    goal: float,
    proximal: float,
    budget: float,
    best: tuple[np.ndarray, np.ndarray],
) -> tuple[float, float, float, float]:
    multiply(entries, row.side.tree, col.side.tree, col.plan, 1.0, row.gains)
    multiply(entries, col.side.tree, row.side.tree, row.plan, -1.0, col.gains)
    sizes, has_rounds = np.abs(entries), row.side.temperature == 0 or col.side.temperature == 0
    _start_round(row, col, rules, entries, sizes, proximal)
    weight, steps, progress_at, best_gap, least_gap, round_gap = (
        rules.first_weight,
        0.0,
        0.0,
        math.inf,
        math.inf,
        math.inf,
    )
    while True:
        noise = 1e-30 + 4e-16 * (
            row.side.temperature * row.plan.sum() + col.side.temperature * col.plan.sum()
        )
        gap = _measure(row) + _measure(col)
        if gap < best_gap:
            best_gap = gap
            normalise(row.side.tree, row.plan, best[0])
            normalise(col.side.tree, col.plan, best[1])
        if gap < rules.progress * least_gap:
            least_gap, progress_at = gap, steps
        is_idle = (
            least_gap < rules.game_stall_error * (2e-16 + noise) and steps - progress_at > rules.stall_steps
        )
        if best_gap <= goal or steps >= budget or is_idle or math.isnan(gap):
            return best_gap, proximal, 1.0 * (is_idle or math.isnan(gap)), steps
        if has_rounds and steps > 0 and _unfinished(row, rules) + _unfinished(col, rules) <= noise:
            before, proximal = proximal, _adapt_proximal(rules, proximal, gap, round_gap)
            weight, round_gap = min(weight * proximal / before, rules.first_weight), gap
            _copy(row.reply.policy, row.side.centre)
            _copy(col.reply.policy, col.side.centre)
            _start_round(row, col, rules, entries, sizes, proximal)
        for _ in range(int(min(rules.round_interval if has_rounds else 1.0, budget - steps))):
            is_kept = _step(row, col, entries, weight, math.inf if weight <= rules.least_weight else noise)
            weight = min(weight * rules.weight_growth, rules.largest_weight) if is_kept else weight / 2
            steps += 1


@step
def _step(row: Player, col: Player, entries: np.ndarray, weight: float, noise: float) -> bool:
    """Keeps it if the proof covers it."""
    rows, cols = row.side.tree, col.side.tree
    _mix(col.gains, col.latest, weight, col.trial_gains)
    decide(col.side, col.trial_gains, col.trial_reply)
    spread_down(cols, col.trial_reply.policy, col.answer)
    multiply(entries, rows, cols, col.answer, 1.0, row.trial_latest)
    _mix(row.gains, row.trial_latest, weight, row.trial_gains)
    decide(row.side, row.trial_gains, row.trial_reply)
    spread_down(rows, row.trial_reply.policy, row.answer)
    multiply(entries, cols, rows, row.answer, -1.0, col.trial_latest)
    _mix(col.gains, col.trial_latest, weight, col.trial_gains)
    decide(col.side, col.trial_gains, col.trial_reply)
    bending = regret(col.side, col.answer, col.trial_reply)
    if not bending <= (1 - weight) * regret(row.side, row.answer, row.reply) + noise:
        return False
    for own in (row, col):
        _mix(own.plan, own.answer, weight, own.plan)
        _copy(own.trial_gains, own.gains)
        _copy(own.trial_latest, own.latest)
        _copy(own.trial_reply.policy, own.reply.policy)
        _copy(own.trial_reply.slack, own.reply.slack)
    return True


@step
def _measure(player: Player) -> float:
    if player.side.temperature > 0:
        return regret(player.side, player.plan, player.reply)
    return best_gain(player.side, player.plan, player.gains)


@step
def _unfinished(player: Player, rules: Rules) -> float:
    """The residual, less the share of the distance moved that ends a round."""
    side = player.side
    moved = penalty(side, player.plan, side.centre) if side.temperature == 0 else 0.0
    return regret(side, player.plan, player.reply) - rules.recentre**2 * moved


@step
def _adapt_proximal(rules: Rules, proximal: float, gap: float, round_gap: float) -> float:
    if round_gap < math.inf:
        proximal *= (
            0.5 if gap > round_gap / rules.slow_round else 1.5 if gap < round_gap / rules.fast_round else 1.0
        )
    return max(proximal, min(gap, rules.tree_proximal_weight), rules.least_proximal_weight)


@step
def _start_round(
    row: Player, col: Player, rules: Rules, entries: np.ndarray, sizes: np.ndarray, proximal: float
) -> None:
    for own, other in ((row, col), (col, row)):
        if own.side.temperature == 0:
            _weigh_sets(own.side, other, rules, sizes, proximal)
        decide(own.side, own.gains, own.reply)
    spread_down(row.side.tree, row.reply.policy, row.answer)
    multiply(entries, col.side.tree, row.side.tree, row.answer, -1.0, col.latest)


@step
def _weigh_sets(side: Side, other: Player, rules: Rules, sizes: np.ndarray, proximal: float) -> None:
    tree, totals, largest = side.tree, side.totals, rules.least_stake
    _mix(other.plan, other.uniform, 0.5, other.answer)
    multiply(sizes, tree, other.side.tree, other.answer, 2.0, totals)
    for infoset in range(len(tree.parents) - 1, -1, -1):
        stake, first, end = 0.0, tree.starts[infoset], tree.starts[infoset + 1]
        for s in range(first, end):
            stake += totals[s] / (end - first)
        side.strength[infoset], largest = stake, max(largest, stake)
        totals[tree.parents[infoset]] += stake
    for infoset in range(len(tree.parents)):
        side.strength[infoset] = proximal * max(
            side.strength[infoset], rules.least_stake_share * min(largest, 1.0)
        )


@step
def _mix(old: np.ndarray, new: np.ndarray, share: float, mixed: np.ndarray) -> None:
    for s in range(len(old)):
        mixed[s] = old[s] + share * (new[s] - old[s])


@step
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for s in range(len(source)):
        target[s] = source[s]
