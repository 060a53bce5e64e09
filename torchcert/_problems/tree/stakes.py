"""What is at stake in a game tree; see `game/stakes.py`."""

import torch
from torch import Tensor

from ..._core.numerics import INF, dot
from ..._core.tuning import FAR_PAYOFF
from ..._maths.treeplex import SequenceForm
from ..game.stakes import Stakes


def tree_stakes(form: SequenceForm, payoffs: Tensor) -> Stakes:
    """Payoffs count as huge only if some are far further from the one nearest 0 than others."""
    leaves = payoffs.detach()[:, 0].double()
    centre = leaves.gather(1, leaves.abs().argmin(1, keepdim=True))
    distances = (leaves - centre).abs()
    widest, least = distances.amax(-1), torch.threshold(distances, 0.0, INF).amin(-1)
    if not bool((widest > FAR_PAYOFF * least).any()):
        return Stakes(centre[:, 0], widest)
    # A best reply to a strategy that tries everything avoids its player's own huge losses.
    entries, plans = (
        form.chance * (leaves - centre),
        [tree.spread_down(tree.policy(leaves.new_ones(1, tree.size))) for tree in form.trees],
    )
    for _ in range(2):
        gains = form.product(entries, plans[1], 0), -form.product(entries, plans[0], 1)
        plans = [tree.best_plan(own) for tree, own in zip(form.trees, gains)]
    return Stakes(centre[:, 0], dot(plans[0], gains[0]).abs() + dot(plans[1], gains[1]).abs())
