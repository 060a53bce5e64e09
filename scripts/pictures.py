"""Draw the manual's pictures again, by running the examples. It takes their names, `overview` or `bounds`."""

import argparse
import os
import runpy
import sys
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torchcert as tc

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))
from tests.test_docs import run_page  # noqa: E402


def overview() -> None:
    """Three problems, each above the bounds that close on its optimum."""
    torch.manual_seed(1)
    figure, (solutions, bounds) = plt.subplots(
        2, 3, figsize=(9, 4.6), layout="constrained", height_ratios=(3, 2)
    )
    results = [draw(panel) for draw, panel in zip((_transport, _game, _program), solutions)]
    for panel, result in zip(bounds, results):
        steps, lower, upper = result.history.iterations, result.history.lower, result.history.upper
        panel.fill_between(steps, lower, upper, color="C2", alpha=0.15)
        panel.plot(steps, upper, color="C3", label="upper bound")
        panel.plot(steps, lower, color="C2", label="lower bound")
        panel.set(xlabel="steps", xscale="symlog", yticks=[], xlim=(0, None))
    for panel in solutions:
        panel.set(xticks=[], yticks=[])
    solutions[0].set(ylabel="the solution")
    bounds[0].set(ylabel="its certificate")
    bounds[0].legend(frameon=False)
    figure.savefig("overview.png", dpi=100)


def _transport(panel: plt.Axes) -> tc.Result:
    angles = torch.linspace(0, 2 * torch.pi, 61)[1:]
    x, y = torch.randn(60, 2) / 4, torch.stack([1.5 * angles.cos(), angles.sin()], 1)
    result = tc.EntropicOT(0.005, history=True, finish=False)(tc.PointCloud(x, y))
    panel.plot(*torch.stack([x, result.barycentric_map()]).unbind(-1), color="lightgrey", linewidth=0.8)
    panel.plot(*x.T, ".", *y.T, ".")
    panel.set(title="Optimal transport")
    return result


def _game(panel: plt.Axes) -> tc.Result:
    payoff = torch.randn(8, 12)
    result = tc.ZeroSumGame(tol=1e-4, history=True, finish=False)(payoff)
    panel.imshow(payoff, cmap="RdBu", alpha=0.45, aspect="auto")
    cells = torch.cartesian_prod(torch.arange(8), torch.arange(12))
    panel.scatter(
        cells[:, 1], cells[:, 0], 3000 * result.row.outer(result.col).flatten(), "black", linewidths=0
    )
    panel.set(title="Game equilibria")
    return result


def _program(panel: plt.Axes) -> tc.Result:
    def objective(x: torch.Tensor) -> torch.Tensor:
        return (x[..., 0] - 1.3) ** 2 + 6 * (x[..., 1] - 0.5 * x[..., 0] - 0.3) ** 2

    result = tc.ConvexLayer(objective, tc.L1Ball(2), tol=1e-4, history=True, finish=False)()
    grid = torch.meshgrid(torch.linspace(-1.3, 2.1, 99), torch.linspace(-1.1, 1.4, 99), indexing="xy")
    panel.contour(*grid, objective(torch.stack(grid, -1)).sqrt(), 12, colors="lightgrey", linewidths=0.8)
    panel.fill([1, 0, -1, 0], [0, 1, 0, -1], alpha=0.3)
    panel.plot(*result.x, "o", color="C1")
    panel.set(title="Your own convex problem")
    return result


def bounds() -> None:
    """The figure that the tutorial's code makes."""
    run_page(ROOT / "docs" / "tutorial.md")["figure"].savefig("bounds.png", dpi=100)


def _example(path: Path) -> None:
    runpy.run_path(str(path))["main"]()


def main() -> None:
    examples = {path.stem: partial(_example, path) for path in sorted((ROOT / "examples").glob("*.py"))}
    pictures = {"overview": overview, "bounds": bounds, **examples}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*pictures])
    names = parser.parse_args().names
    if unknown := set(names) - pictures.keys():
        parser.error(f"no such picture: {', '.join(unknown)}")
    os.chdir(ROOT / "docs" / "pictures")
    for name in names:
        pictures[name]()


if __name__ == "__main__":
    main()
