"""Plot each method's iterations against accuracy, run exactly as printed, and fit the slopes."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import torch

import torchcert as tc

METHODS = {"taa": 1e-4, "gem": 1e-4, "mda": 2e-3, "gcg": 2e-3, "agg_gcg": 2e-3}
"""Each with the smallest accuracy to ask of it."""


def iterations(method: str, accuracies: torch.Tensor) -> np.ndarray:
    """Least squares over a ball, where `L = 1`, `M = 1/2` and `alpha = eps / 2M`.

    The count is the first step at which the paper's certificate, the gap of the regularised problem, is at
    most `eps / 2`.
    """
    curvatures, target = torch.logspace(-6, 0, 40, dtype=torch.float64), torch.full((40,), 0.15).double()

    def f(x: torch.Tensor) -> torch.Tensor:
        return (curvatures * (x - target).square()).sum(-1) / 2

    ball, counts = tc.Ball(40), torch.zeros_like(accuracies)
    layer = tc.ConvexLayer(f, ball, alpha=accuracies, L=1.0, method=method, adaptive=False)
    for step, state in enumerate(layer.states(init=-target)):
        value = f(state.average) + accuracies * ball.regulariser(state.average)
        model = state.dual[:, -1] + ball.regularised_minimum(state.dual[:, :-1], accuracies[:, None])
        counts[(counts == 0) & (value - model <= accuracies / 2)] = step
        if counts.all():
            break
    return counts.numpy()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="rates.png", help="where to save the picture")
    path = parser.parse_args().plot
    figure, axes = plt.subplots(figsize=(6.4, 4), layout="constrained")
    for (method, finest), marker in zip(METHODS.items(), "oxs+^"):
        accuracies = torch.logspace(np.log10(finest) + 1.5, np.log10(finest), 7, dtype=torch.float64)
        counts, inverse = iterations(method, accuracies), 1 / accuracies.numpy()
        raw, corrected = (np.polyfit(np.log(inverse), np.log(counts / d), 1)[0] for d in (1, np.log(inverse)))
        print(f"{method:8} slope {raw:.2f}, or {corrected:.2f} without the factor log(1 / eps)")
        axes.loglog(
            inverse,
            counts,
            marker=marker,
            label=f"{method}: slope {raw:.2f} ({corrected:.2f} without the log)",
        )
    axes.set(xlabel="1 / eps", ylabel="iterations to a certificate")
    axes.legend(fontsize=8)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main()
