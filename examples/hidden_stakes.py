"""Recover a poker game's hidden payoffs from observed play, through the equilibrium of its tree.

Each player holds one of eight cards, and may bet once. A house rule that we do not know pays a bonus for
winning a showdown, which depends on the winning card. We see how often each action is taken with each card,
and fit the bonuses by maximum likelihood.
"""

import itertools
from typing import Any

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import torchcert as tc

CARDS, TEMPERATURE, OBSERVATIONS = 8, 0.03, 2000


def poker(bonuses: list[float]) -> tc.GameTree:
    def node(hands: tuple[int, ...], bets: tuple[str, ...]) -> Any:
        player = len(bets) % 2
        if bets[-1:] == ("fold",):
            return 1 - 2 * player
        if bets[-1:] == ("call",) or bets == ("check", "check"):
            return (1 + ("bet" in bets) + bonuses[max(hands)]) * (1 if hands[0] > hands[1] else -1)
        moves = ("fold", "call") if "bet" in bets else ("check", "bet")
        return tc.Decision(
            player, (hands[player], *bets), {move: node(hands, (*bets, move)) for move in moves}
        )

    deals = list(itertools.permutations(range(CARDS), 2))
    return tc.GameTree(tc.Chance([(1 / len(deals), node(hands, ())) for hands in deals]))


def policies(result: tc.ExtensiveGameResult) -> Tensor:
    """A row per information set. Each has two actions."""
    return torch.cat([result.row_policy, result.col_policy]).view(-1, 2)


def main(short: bool = False) -> float:
    torch.manual_seed(0)
    tree, hidden = (
        poker([0.0] * CARDS),
        torch.tensor([0.9, 0.1, 0.6, 0.0, 1.2, 0.3, 0.7], dtype=torch.float64),
    )
    # The payoffs are linear in the bonuses. The lowest card never wins.
    features = torch.stack([poker(unit.tolist()).payoffs - tree.payoffs for unit in torch.eye(CARDS)[1:]])
    game = tc.ExtensiveGame(tree, TEMPERATURE)
    truth = game(tree.payoffs + hidden @ features)
    seen = torch.distributions.Multinomial(OBSERVATIONS, policies(truth)).sample() / OBSERVATIONS
    bonuses = torch.zeros_like(hidden, requires_grad=True)
    optimiser, result = torch.optim.Adam([bonuses], 0.1), None
    for step in range(60 if short else 201):
        result = game(tree.payoffs + bonuses @ features, init=result)
        loss = -(seen * policies(result).log()).sum(-1).mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        error = (bonuses - hidden).abs().max().item()
        if step % 50 == 0:
            print(f"step {step:3}  loss {loss.item():.4f}  worst error {error:.3f}  gap {result.gap:.1e}")
    draw(tree, hidden, bonuses.detach(), {"without bonuses": game(), "fitted": result}, seen)
    return error


def draw(tree: tc.GameTree, hidden: Tensor, fitted: Tensor, results: dict[str, Any], seen: Tensor) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
    left.bar(range(1, CARDS), hidden, color="lightgrey", label="hidden")
    left.plot(range(1, CARDS), fitted, "o", color="C1", label="fitted")
    left.set(xlabel="winning card", ylabel="bonus")
    for name, result in results.items():
        right.plot([tree.policy(result)[card,]["bet"] for card in range(CARDS)], label=name)
    observed = dict(zip(tree.actions(0), seen.flatten().tolist()))
    right.plot([observed[(card,), "bet"] for card in range(CARDS)], "k.", label="observed")
    right.set(xlabel="first player's card", ylabel="share of opening bets")
    left.legend()
    right.legend()
    figure.savefig("hidden-stakes.png", dpi=100)
    print("Saved hidden-stakes.png.")


if __name__ == "__main__":
    main()
