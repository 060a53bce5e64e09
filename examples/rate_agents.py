"""Rate agents by Nash averaging, from a table of win rates in Colonel Blotto that is played out here.

A mean win rate rewards beating many copies of a weak agent. The win rate against the equilibrium mix of
agents does not change when copies are added.
"""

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


def main(short: bool = False) -> float:
    torch.manual_seed(0)
    table, layer = (
        win_rates(torch.tensor(list(AGENTS.values())), 500 if short else 20_000),
        tc.ZeroSumGame(tol=1e-9),
    )
    crowd = [*range(len(AGENTS)), *[1] * 10]
    crowded = table[crowd][:, crowd]
    result = layer(table)
    ratings, crowded_ratings = table @ result.col, (crowded @ layer(crowded).col)[: len(AGENTS)]
    print(f"{'':12} mean  Nash  share   with 10 copies of 'three left': mean  Nash")
    for k, name in enumerate(AGENTS):
        plain = f"{table[k].mean():.2f}  {ratings[k]:.2f}  {result.col[k]:.2f}"
        print(f"{name:12} {plain} {crowded[k].mean():39.2f}  {crowded_ratings[k]:.2f}")
    print(f"No mix of agents beats the equilibrium by more than {result.gap:.1e}.")
    return (ratings - crowded_ratings).abs().max().item()


if __name__ == "__main__":
    main()
