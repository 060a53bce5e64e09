"""Recover hidden payoffs from observed play, through the game layer.

The stakes of rock, paper, scissors depend on a context. We see only the contexts and the actions of two
noisily rational players, and fit a network from context to stakes by maximum likelihood. Play
reveals two numbers per context, so the three stakes are known to add up to 3.
"""

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn

import torchcert as tc


def payoffs(stakes: Tensor) -> Tensor:
    """The antisymmetric matrix in which each action beats the one before it, for these stakes."""
    wins = stakes.diag_embed().roll(1, -2)
    return wins - wins.mT


def main(short: bool = False) -> float:
    torch.manual_seed(0)
    game, hidden = tc.ZeroSumGame(temperature=0.5), torch.randn(2, 3)
    contexts = torch.randn(600, 2)
    stakes = 3 * (contexts @ hidden / 2).softmax(-1)
    play = game(payoffs(stakes))
    counts = [torch.distributions.Multinomial(200, x).sample() / 200 for x in (play.row, play.col)]
    network = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 3), nn.Softmax(-1))
    optimiser, result = torch.optim.Adam(network.parameters(), 2e-2), None
    for step in range(40 if short else 301):
        result = game(payoffs(3 * network(contexts[100:])), init=result)
        loss = -sum(
            (seen[100:] * x.log()).sum(-1).mean() for seen, x in zip(counts, (result.row, result.col))
        )
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        error = (3 * network(contexts[:100]) - stakes[:100]).abs().mean().item()
        if step % 100 == 0:
            print(
                f"step {step:3}  loss {loss.item():.4f}  "
                f"held-out error in the stakes {error:.3f}  worst gap {result.gap.max():.1e}"
            )
    draw(stakes[:100], 3 * network(contexts[:100]).detach())
    return error


def draw(hidden: Tensor, fitted: Tensor) -> None:
    figure, panel = plt.subplots(figsize=(6, 3.4), layout="constrained")
    panel.axline((0, 0), slope=1, color="lightgrey", zorder=0)
    for name, truth, guess in zip(("rock", "paper", "scissors"), hidden.T, fitted.T):
        panel.plot(truth, guess, ".", label=name)
    panel.set(xlabel="hidden stake, in held-out contexts", ylabel="fitted stake")
    panel.legend()
    figure.savefig("recover-payoffs.png", dpi=100)
    print("Saved recover-payoffs.png.")


if __name__ == "__main__":
    main()
