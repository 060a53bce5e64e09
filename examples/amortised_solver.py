"""Train a network to predict equilibria with the certified gap as its only loss.

Training stops when every validation game is certified within a target. The predictions then warm-start
the layer, and we count the steps that this saves.
"""

import lightning
import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

import torchcert as tc
from torchcert.lightning import CertificateMonitor, CertifiedEarlyStopping

ACTIONS, FACTORS = 12, 3


class Amortiser(lightning.LightningModule):
    """The games are a fixed matrix plus a mix of a few others; the network sees the mix."""

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("basis", torch.randn(1 + FACTORS, ACTIONS, ACTIONS))
        self.network = nn.Sequential(
            nn.Linear(FACTORS, 128), nn.GELU(), nn.Linear(128, 128), nn.GELU(), nn.Linear(128, 2 * ACTIONS)
        )
        self.game = tc.ZeroSumGame(temperature=0.2, tol=1e-4)

    def payoffs(self, mix: Tensor) -> Tensor:
        return self.basis[0] + torch.einsum("bk,kij->bij", mix, self.basis[1:])

    def forward(self, mix: Tensor) -> tuple[Tensor, ...]:
        return self.network(mix).unflatten(-1, (2, ACTIONS)).softmax(-1).unbind(-2)

    def training_step(self, mix: Tensor) -> Tensor:
        return self.game.certify(self.payoffs(mix), candidate=self(mix)).gap.mean()

    def validation_step(self, mix: Tensor) -> None:
        self.game.certify(self.payoffs(mix), candidate=self(mix))

    def configure_optimizers(self) -> tuple[list, list]:
        optimiser = torch.optim.Adam(self.parameters(), 1e-2)
        return [optimiser], [torch.optim.lr_scheduler.ExponentialLR(optimiser, 0.95)]


def main(short: bool = False) -> float:
    torch.manual_seed(0)
    model, mixes = Amortiser(), 0.6 * torch.rand(5000, FACTORS) - 0.3
    stopping = CertifiedEarlyStopping(gap=0.15 if short else 3e-3)
    trainer = lightning.Trainer(
        max_epochs=80,
        devices=1,
        callbacks=[CertificateMonitor(), stopping],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(model, DataLoader(mixes[1000:], 200, shuffle=True), DataLoader(mixes[500:1000], 500))
    with torch.no_grad():
        games = model.payoffs(mixes[:500])
        steps = [model.game(games, init=init).iterations for init in (None, model(mixes[:500]))]
    cold, warm = (own.float().mean().item() for own in steps)
    print(f"Stopped after {trainer.current_epoch} epochs: {stopping.reason or 'the epochs ran out'}.")
    print(f"Mean steps on held-out games: {cold:.1f} cold, {warm:.1f} warm; {1 - warm / cold:.0%} saved.")
    draw(*steps)
    return warm / cold if stopping.reason else float("inf")


def draw(cold: Tensor, warm: Tensor) -> None:
    figure, panel = plt.subplots(figsize=(6, 3), layout="constrained")
    for name, steps in ("from scratch", cold), ("from the network's prediction", warm):
        panel.bar(*steps.unique(return_counts=True), alpha=0.7, label=name)
    panel.set(xlabel="steps to a gap of 1e-4", ylabel="held-out games")
    panel.legend()
    figure.savefig("amortised-solver.png", dpi=100)
    print("Saved amortised-solver.png.")


if __name__ == "__main__":
    main()
