"""Ten thousand certified Nash equilibria in one batch, on the best device there is."""

import time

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
    return result.exploitability.max().item()


if __name__ == "__main__":
    main()
