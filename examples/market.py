"""Share a cluster among teams through a Fisher market, and ask what more hardware would do."""

import matplotlib.pyplot as plt
import torch

import torchcert as tc

MACHINES = ["CPU", "GPU", "big memory"]
TEAMS = {"vision": [1, 9, 2], "search": [4, 3, 6], "builds": [5, 0, 1], "language": [1, 12, 5]}


def main(short: bool = False) -> float:
    valuations, budgets = torch.tensor(list(TEAMS.values())).double(), torch.tensor([30.0, 20, 10, 40])
    supplies = torch.tensor([100.0, 16, 24], requires_grad=True)
    result = tc.FisherMarket(tol=1e-8)(valuations, budgets, supplies)
    print(f"{'':10}" + "".join(f"{name:>12}" for name in MACHINES))
    for name, row in [*zip(TEAMS, result.allocation), ("price", result.prices)]:
        print(f"{name:10}" + "".join(f"{amount:12.3f}" for amount in row.tolist()))
    print(f"The Nash welfare is in [{result.lower:.8f}, {result.upper:.8f}].")
    (slopes,) = torch.autograd.grad(result.prices[1], supplies)
    print(f"One more GPU moves the price of GPUs by {slopes[1]:.3f}.")
    draw(result.detach())
    return (result.allocation @ result.prices - budgets).abs().max().item()


def draw(result: tc.MarketResult) -> None:
    figure, panel = plt.subplots(figsize=(6, 2.8), layout="constrained")
    spending = (result.allocation * result.prices).T
    for name, price, own, total in zip(MACHINES, result.prices, spending, spending.cumsum(0)):
        panel.barh([*TEAMS], own, left=total - own, label=f"{name}, at {price:.2f}")
    panel.set(xlabel="budget spent")
    panel.legend()
    figure.savefig("market.png", dpi=100)
    print("Saved market.png.")


if __name__ == "__main__":
    main()
