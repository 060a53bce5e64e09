"""Learn to steer to a goal, with a quadratic program that keeps every step clear of the obstacles.

The filter changes the network's velocity as little as it can, subject to a control barrier function for each
obstacle. The controller is safe from its first, random step, and it learns through the filter to go round.
"""

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn

import torchcert as tc

CENTRES, RADIUS = torch.tensor([[-1.5, 0.3], [-1.2, -1.3], [-2.6, 1.5]]), 0.6
STEPS, PERIOD, TOP_SPEED, CAUTION = 30, 0.2, 1.0, 3.0


def clearances(position: Tensor) -> Tensor:
    return (position[:, None] - CENTRES).norm(dim=-1) - RADIUS


def drive(policy: nn.Module, layer: tc.QuadraticProgram | None, position: Tensor) -> Tensor:
    """The positions along the way to the origin, `(steps, batch, 2)`."""
    path = []
    for _ in range(STEPS):
        velocity = (policy(position) - position).tanh() * TOP_SPEED
        if layer is not None:  # no clearance may shrink faster than in proportion to itself
            inwards = nn.functional.normalize(CENTRES - position[:, None], dim=-1)
            room = CAUTION * clearances(position)
            velocity = layer(torch.eye(2), -velocity, inwards, room, lo=-TOP_SPEED, hi=TOP_SPEED).x
        path.append(position := position + PERIOD * velocity)
    return torch.stack(path)


def starts(count: int) -> Tensor:
    return torch.rand(count, 2) * torch.tensor([0.5, 4.0]) - torch.tensor([4.0, 2.0])


def main(short: bool = False) -> tuple[float, float]:
    torch.manual_seed(0)
    policy, layer = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 2)), tc.QuadraticProgram()
    optimiser, held_out, costs, least = (
        torch.optim.Adam(policy.parameters(), 1e-2),
        starts(256),
        [],
        torch.inf,
    )
    for step in range(21 if short else 201):
        path = drive(policy, layer, starts(64))
        optimiser.zero_grad()
        path.norm(dim=-1).mean().backward()
        nn.utils.clip_grad_norm_(policy.parameters(), 1.0)
        optimiser.step()
        least = min(least, clearances(path.flatten(0, 1)).min().item())
        if step % (20 if short else 40) == 0:
            with torch.no_grad():
                costs.append(drive(policy, layer, held_out).norm(dim=-1).mean().item())
            print(f"step {step:3}  distance to the goal {costs[-1]:.3f}  least clearance so far {least:.1e}")
    with torch.no_grad():
        crashes = (clearances(drive(policy, None, held_out).flatten(0, 1)) < 0).view(STEPS, -1, len(CENTRES))
    print(f"Without the filter, {crashes.any(2).any(0).float().mean():.0%} of the same runs hit an obstacle.")
    with torch.no_grad():
        draw(
            {
                "Without the filter": drive(policy, None, held_out[:30]),
                "With it": drive(policy, layer, held_out[:30]),
            }
        )
    return costs[-1] / costs[0], least


def draw(runs: dict[str, Tensor]) -> None:
    figure, panels = plt.subplots(1, 2, figsize=(8, 3.8), layout="constrained", sharex=True, sharey=True)
    for panel, (title, paths) in zip(panels, runs.items()):
        for centre in CENTRES.tolist():
            panel.add_patch(plt.Circle(centre, RADIUS, color="lightgrey"))
        panel.plot(*paths.unbind(-1), color="C0", linewidth=0.7)
        panel.plot(0, 0, "*", color="C1", markersize=14)
        panel.set(title=title, aspect="equal", xticks=[], yticks=[])
    figure.savefig("safety-filter.png", dpi=100)
    print("Saved safety-filter.png.")


if __name__ == "__main__":
    main()
