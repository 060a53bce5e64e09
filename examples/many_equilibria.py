"""Ten thousand certified Nash equilibria in one batch, on the best device there is."""

import time

import matplotlib.pyplot as plt
import torch

import torchcert as tc


def main(short: bool = False) -> float:
    torch.manual_seed(0)
    device, layer = "cuda" if torch.cuda.is_available() else "cpu", tc.ZeroSumGame(tol=1e-4)
    games = torch.randn(100 if short else 10_000, 10, 10, device=device)
    layer(games[:2])  # the first call compiles or loads the kernel
    start = time.perf_counter()
    result = layer(games)
    print(result)
    print(f"{time.perf_counter() - start:.2f} s on {device}; median of {result.iterations.median()} steps")
    draw(result.cpu())
    return result.exploitability.max().item()


def draw(result: tc.GameResult) -> None:
    figure, (values, supports, gaps) = plt.subplots(1, 3, figsize=(8, 2.6), layout="constrained")
    values.hist(result.value, 50)
    values.set(xlabel="value of the game", ylabel="games")
    supports.bar(*(result.row > 0).sum(-1).unique(return_counts=True))
    supports.set(xlabel="rows that are played")
    gaps.hist(result.gap.log10(), 50)
    gaps.axvline(result.tol.log10().max(), color="grey", linestyle=":", label="tol")
    gaps.set(xlabel="log10 of the proven gap")
    gaps.legend()
    figure.savefig("many-equilibria.png", dpi=100)
    print("Saved many-equilibria.png.")


if __name__ == "__main__":
    main()
