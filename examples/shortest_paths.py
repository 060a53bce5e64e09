"""Learn what each kind of terrain costs to cross, from nothing but the routes that travellers take.

A route is a unit of flow across a grid, which is a linear program. With an entropy the flow is a smooth
function of the costs, so it can be trained. Without one, the same layer gives the exact shortest path.
"""

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn

import torchcert as tc

SIDE, FEATURES = 8, 6


def grid() -> tuple[Tensor, Tensor]:
    """Which edges leave and enter each node, going right or down, and what each node supplies."""
    nodes = torch.eye(SIDE * SIDE).view(SIDE, SIDE, -1)
    incidence = torch.cat([-nodes.diff(dim=axis).flatten(0, 1) for axis in (0, 1)]).T
    return incidence.to_sparse(), nodes[0, 0] - nodes[-1, -1]


def main(short: bool = False) -> float:
    torch.manual_seed(0)
    incidence, supply = grid()
    exact, soft = tc.QuadraticProgram(), tc.QuadraticProgram(entropy=0.3)

    def route(layer: tc.QuadraticProgram, costs: Tensor) -> tc.ProgramResult:
        return layer(None, costs, A=incidence, b=supply, lo=0.0)

    terrain = torch.randn(600, incidence.shape[1], FEATURES)
    true_costs = (terrain @ torch.randn(FEATURES, 3) / 2).tanh().square().sum(-1) + 0.1
    taken = route(exact, true_costs)
    model = nn.Sequential(nn.Linear(FEATURES, 32), nn.Tanh(), nn.Linear(32, 1), nn.Flatten())
    optimiser = torch.optim.Adam(model.parameters(), 3e-2)
    for step in range(41 if short else 301):
        maps = torch.randint(100, 600, (32,))
        flow = route(soft, model(terrain[maps])).x
        optimiser.zero_grad()
        (flow - taken.x[maps]).square().sum(-1).mean().backward()
        optimiser.step()
        if step % (40 if short else 50) == 0:
            with torch.no_grad():
                paths = route(exact, model(terrain[:100])).x
            detour = ((paths * true_costs[:100]).sum(-1) / taken.lower[:100] - 1).mean().item()
            print(f"step {step:3}  held-out routes cost {detour:.1%} more than the proven least")
    with torch.no_grad():
        smoothed = route(soft, model(terrain[:1])).x
    flows = {"Route taken": taken.x[0], "Learnt, with an entropy": smoothed[0], "Learnt, exact": paths[0]}
    draw(incidence.to_dense(), flows)
    return detour


def draw(incidence: Tensor, flows: dict[str, Tensor]) -> None:
    figure, panels = plt.subplots(1, 3, figsize=(8, 2.9), layout="constrained")
    ends = torch.stack([incidence.argmax(0), incidence.argmin(0)])
    for panel, (title, flow) in zip(panels, flows.items()):
        for edge, amount in zip(ends.T, flow.tolist()):
            panel.plot(edge % SIDE, -(edge // SIDE), color="C0", linewidth=0.1 + 5 * amount)
        panel.set(title=title, aspect="equal", xticks=[], yticks=[])
    figure.savefig("shortest-paths.png", dpi=100)
    print("Saved shortest-paths.png.")


if __name__ == "__main__":
    main()
