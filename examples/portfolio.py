"""Decision-focused learning: train a return forecaster on the portfolios that its forecasts lead to."""

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn

import torchcert as tc

ASSETS, FEATURES = 8, 5


def main(short: bool = False) -> float:
    torch.manual_seed(0)
    loadings, signal = torch.randn(ASSETS, 3) / 3, torch.randn(FEATURES, ASSETS) / 2
    covariance, features = loadings @ loadings.T + 0.05 * torch.eye(ASSETS), torch.randn(1500, FEATURES)
    expected = (features @ signal).tanh()
    realised = expected + torch.randn(1500, ASSETS) @ torch.linalg.cholesky(covariance).T

    def disutility(weights: Tensor, returns: Tensor) -> Tensor:
        return ((weights @ covariance) * weights).sum(-1) / 2 - (returns * weights).sum(-1)

    invest = tc.ConvexLayer(disutility, tc.Simplex(ASSETS), alpha=0.1, tol=1e-5)
    forecast = nn.Linear(FEATURES, ASSETS)
    optimiser = torch.optim.Adam(forecast.parameters(), 5e-2)
    best = disutility(invest(expected[:300]).x, expected[:300]).mean()
    regrets = {}
    for step in range(8 if short else 61):
        days = torch.randint(300, 1500, (256,))
        result = invest(forecast(features[days]))
        optimiser.zero_grad()
        disutility(result.x, realised[days]).mean().backward()
        optimiser.step()
        if step % (7 if short else 10) == 0:
            with torch.no_grad():
                regret = (disutility(invest(forecast(features[:300])).x, expected[:300]).mean() - best).item()
            regrets[step] = regret
            print(f"step {step:2}  held-out regret {regret:.4f}  worst gap {result.gap.max():.1e}")
    draw(regrets, invest(forecast(features[:30])).x.detach())
    return regret


def draw(regrets: dict[int, float], weights: Tensor) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
    left.semilogy(regrets.keys(), regrets.values(), "o-")
    left.set(xlabel="training step", ylabel="held-out regret")
    figure.colorbar(right.imshow(weights.T, cmap="Blues", aspect="auto"), label="share of the portfolio")
    right.set(xlabel="held-out day", ylabel="asset")
    figure.savefig("portfolio.png", dpi=100)
    print("Saved portfolio.png.")


if __name__ == "__main__":
    main()
