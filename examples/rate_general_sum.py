"""Rate strategies in a game that is not zero-sum, by what each earns at a coarse correlated equilibrium.

The game is the repeated prisoner's dilemma with slips of the hand. An average over all opponents rewards
whoever exploits the weak ones, and changes when those are added. The equilibrium gives them little weight.
"""

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import torchcert as tc

STRATEGIES = {  # the chance of cooperating after (own, other's) moves of CC, CD, DC and DD
    "always cooperate": [1, 1, 1, 1],
    "always defect": [0, 0, 0, 0],
    "tit for tat": [1, 0, 1, 0],
    "generous tit for tat": [1, 0.3, 1, 0.3],
    "win-stay, lose-shift": [1, 0, 0, 1],
    "grim": [1, 0, 0, 0],
    "random": [0.5, 0.5, 0.5, 0.5],
}
PAYOFFS, SLIP = torch.tensor([3.0, 0.0, 4.0, 1.0], dtype=torch.float64), 0.02


def tournament(strategies: Tensor) -> Tensor:
    """What each strategy earns a round against each, in the long run."""
    chances = SLIP + (1 - 2 * SLIP) * strategies
    mine, theirs = (torch.stack([own, 1 - own], -1) for own in (chances, chances[:, [0, 2, 1, 3]]))
    moves = (mine[:, None, :, :, None] * theirs[None, :, :, None, :]).flatten(-2)
    return torch.linalg.matrix_power(moves, 2**14)[..., 0, :] @ PAYOFFS


def ratings(strategies: Tensor) -> tuple[Tensor, Tensor]:
    """What each would earn against the equilibrium's opponents, and against all alike."""
    table = tournament(strategies)
    result = tc.CorrelatedEquilibrium(coarse=True, epsilon=1e-3, welfare=10.0)(table, table.T)
    print(f"{len(table)} strategies: regret at most {result.regret:.1e}, gap {result.gap:.0e}")
    return table @ result.marginals[1], table.mean(1)


def main(short: bool = False) -> float:
    strategies = torch.tensor([*STRATEGIES.values()], dtype=torch.float64)
    before, after = ratings(strategies), ratings(torch.cat([strategies, strategies[:1].expand(5, 4)]))
    print(f"{'':22}{'equilibrium':>14}{'average':>14}    (before and after five more pushovers join)")
    for k, name in enumerate(STRATEGIES):
        print(f"{name:22}" + "".join(f"{old[k]:9.2f}{new[k]:5.2f}" for old, new in zip(before, after)))
    changes = [(new[: len(old)] - old).abs().max() for old, new in zip(before, after)]
    draw(before, after)
    return (changes[0] / changes[1]).item()


def draw(before: tuple[Tensor, Tensor], after: tuple[Tensor, Tensor]) -> None:
    figure, panels = plt.subplots(1, 2, figsize=(8, 3), layout="constrained", sharex=True, sharey=True)
    for panel, opponents, old, new in zip(panels, ("the equilibrium", "all alike"), before, after):
        panel.plot(old, [*STRATEGIES], "o", label="before")
        panel.plot(new[: len(old)], [*STRATEGIES], "x", label="with five more pushovers")
        panel.set(xlabel=f"earnings against {opponents}")
    figure.legend(*panel.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    figure.savefig("rate-general-sum.png", dpi=100)
    print("Saved rate-general-sum.png.")


if __name__ == "__main__":
    main()
