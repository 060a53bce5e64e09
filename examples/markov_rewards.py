"""Recover the rewards of a Markov game from the moves of two players who are only roughly rational.

A hunter and its prey step round a ring at the same time. What a capture is worth at each place is hidden, and
is fitted by maximum likelihood through the equilibrium.
"""

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import torchcert as tc

PLACES, MOVES = 5, torch.tensor([-1, 0, 1])


def ring() -> tuple[Tensor, Tensor]:
    """For each state and pair of moves: the place of a capture as a one-hot vector, and the next state."""
    hunter, prey = torch.cartesian_prod(torch.arange(PLACES), torch.arange(PLACES)).T
    hunter, prey = (hunter[:, None, None] + MOVES[:, None]) % PLACES, (prey[:, None, None] + MOVES) % PLACES
    is_caught = (hunter == prey)[..., None]
    return torch.eye(PLACES)[hunter] * is_caught, torch.eye(PLACES**2)[hunter * PLACES + prey] * ~is_caught


def main(short: bool = False) -> float:
    torch.manual_seed(0)
    (captures, transitions), layer = ring(), tc.MarkovGame(discount=0.9, temperature=0.2)
    hidden = 1 + 2 * torch.rand(PLACES)
    truth = layer(captures @ hidden, transitions)
    seen = [torch.distributions.Multinomial(2000, own).sample() for own in (truth.row, truth.col)]
    worth, result = torch.ones(PLACES, requires_grad=True), None
    optimiser = torch.optim.Adam([worth], 0.15)
    guesses = []
    for step in range(61 if short else 201):
        result = layer(captures @ worth, transitions, init=result)
        loss = -((seen[0] * result.log_row).sum() + (seen[1] * result.log_col).sum()) / (2 * seen[0].sum())
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        guesses.append(worth.detach().clone())
        error = (worth - hidden).abs().max().item()
        if step % 20 == 0:
            print(f"step {step:3}  loss {loss:.4f}  worst error {error:.3f}  gap {result.gap:.0e}")
    draw(hidden, torch.stack(guesses))
    return error


def draw(hidden: Tensor, guesses: Tensor) -> None:
    figure, panel = plt.subplots(figsize=(6, 3.2), layout="constrained")
    for place, truth in enumerate(hidden):
        panel.plot(guesses[:, place], color=f"C{place}")
        panel.axhline(truth, color=f"C{place}", linestyle=":")
    panel.set(xlabel="training step", ylabel="worth of a capture", title="Fitted (solid) and hidden (dotted)")
    figure.savefig("markov-rewards.png", dpi=100)
    print("Saved markov-rewards.png.")


if __name__ == "__main__":
    main()
