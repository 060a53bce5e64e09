"""Rate agents by Nash averaging, from a table of win rates in Colonel Blotto that is played out here.

A mean win rate rewards beating many copies of a weak agent. The win rate against the equilibrium mix of
agents does not change when copies are added, provided that the mix is unique. Here it is not, so this
takes the one of greatest entropy, and counts copies once: they would add entropy of their own.
"""

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import torchcert as tc

AGENTS = {  # how each tends to spread its troops over five fields
    "even": [1, 1, 1, 1, 1],
    "three left": [1, 1, 1, 0.02, 0.02],
    "three right": [0.02, 0.02, 1, 1, 1],
    "four": [1, 1, 0.02, 1, 1],
    "ramp": [0.3, 0.6, 1, 1.4, 1.7],
    "all in": [1, 0.02, 0.02, 0.02, 0.02],
}


def win_rates(styles: Tensor, games: int) -> Tensor:
    troops = torch.distributions.Dirichlet(40 * styles / styles.sum(-1, keepdim=True)).sample((games,))
    wins = ((troops[:, :, None] > troops.roll(1, 0)[:, None]).sum(-1) >= 3).double().mean(0)
    return (wins + 1 - wins.T) / 2


def equilibrium(table: Tensor) -> tuple[Tensor, Tensor]:
    """The maximum-entropy mix, split evenly among the copies of an agent, and its exploitability."""
    _, kinds, copies = table.unique(dim=0, return_inverse=True, return_counts=True)
    first = torch.stack([(kinds == kind).nonzero()[0, 0] for kind in range(len(copies))])
    result = tc.ZeroSumGame(temperature=1e-6)(table[first][:, first])
    return (result.col / copies)[kinds], result.exploitability


def main(short: bool = False) -> float:
    torch.manual_seed(0)
    table = win_rates(torch.tensor(list(AGENTS.values())), 500 if short else 20_000)
    mix, exploitability = equilibrium(table)
    ratings, changes = table @ mix, []
    for copied in range(len(AGENTS)):
        crowd = [*range(len(AGENTS)), *[copied] * 10]
        crowded = table[crowd][:, crowd]
        both = torch.stack([crowded.mean(1), crowded @ equilibrium(crowded)[0]])[:, : len(AGENTS)]
        changes.append((both - torch.stack([table.mean(1), ratings])).abs().amax(1))
    print(f"{'':12} mean  Nash  share")
    for k, name in enumerate(AGENTS):
        print(f"{name:12} {table[k].mean():.2f}  {ratings[k]:.2f}  {mix[k]:.2f}")
    mean_change, nash_change = torch.stack(changes).amax(0).tolist()
    print(
        f"Ten copies of one agent move a mean by up to {mean_change:.2f}, and a rating by {nash_change:.2f}."
    )
    print(f"No mix of agents beats the equilibrium by more than {exploitability:.1e}.")
    draw(table, ratings)
    return nash_change


def draw(table: Tensor, ratings: Tensor) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained", sharey=True)
    places = torch.arange(len(AGENTS))
    figure.colorbar(left.imshow(table, cmap="RdBu", aspect="auto"), label="the row's win rate")
    left.set_yticks(places, AGENTS)
    left.set_xticks(places, AGENTS, rotation=40, ha="right")
    right.barh(places - 0.2, table.mean(1), 0.4, color="lightgrey", label="against all alike")
    right.barh(places + 0.2, ratings, 0.4, label="against the equilibrium")
    right.set(xlabel="win rate")
    figure.legend(loc="outside upper right", ncols=2)
    figure.savefig("rate-agents.png", dpi=100)
    print("Saved rate-agents.png.")


if __name__ == "__main__":
    main()
