"""Train one model twice: at a fixed tight tolerance, and with a `ToleranceSchedule` that ends there.

The model matches the top halves of a set of digit images to their bottom halves, through a transport plan.
"""

import time

import lightning
import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.utils.data import DataLoader

import torchcert as tc
from torchcert.lightning import ToleranceSchedule

SET, TIGHT = 64, 1e-6


class Matcher(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.top, self.bottom = (
            nn.Sequential(nn.Linear(32, 64), nn.GELU(), nn.Linear(64, 16)) for _ in range(2)
        )
        self.transport = tc.EntropicOT(0.05, tol=TIGHT)
        self.gaps: list[float] = []

    def forward(self, images: Tensor) -> Tensor:
        """The log-probability of each pairing, within sets of images."""
        sets = images.view(-1, SET, 64)
        result = self.transport(
            tc.PointCloud(self.top(sets[..., :32]), self.bottom(sets[..., 32:]), "cosine")
        )
        self.gaps.append(result.gap.max().item())
        return result.log_plan.log_softmax(-1)

    def training_step(self, images: Tensor) -> Tensor:
        return -self(images).diagonal(dim1=-2, dim2=-1).mean()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 5e-3)


def train(images: Tensor, epochs: int, callbacks: list) -> tuple[float, float, float, list[float]]:
    """Wall time, held-out loss, held-out accuracy, and the worst gap at each step."""
    torch.manual_seed(0)
    model, held_out = Matcher(), images[: 4 * SET]
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    trainer, start = (
        lightning.Trainer(max_epochs=epochs, devices=1, callbacks=callbacks, **quiet),
        time.perf_counter(),
    )
    trainer.fit(model, DataLoader(images[4 * SET :], 6 * SET, shuffle=True, drop_last=True))
    seconds = time.perf_counter() - start
    with torch.no_grad():
        accuracy = (model(held_out).argmax(-1) == torch.arange(SET)).float().mean().item()
        return seconds, model.training_step(held_out).item(), accuracy, model.gaps[:-2]


def main(short: bool = False) -> float:
    images, epochs = torch.tensor(load_digits().data, dtype=torch.float32) / 16, 3 if short else 60
    images = images[torch.randperm(len(images), generator=torch.Generator().manual_seed(0))]
    train(images, 1, [])  # loads the kernels, so that neither run pays for it
    gaps = {}
    for name, callbacks in (
        ("fixed", []),
        ("scheduled", [ToleranceSchedule(1e-2, TIGHT, patience=3)]),
    ):
        seconds, loss, accuracy, gaps[name] = train(images, epochs, callbacks)
        print(f"{name:10} {seconds:5.1f} s  held-out loss {loss:.3f}  matched {accuracy:.1%}")
    draw(gaps)
    return loss


def draw(gaps: dict[str, list[float]]) -> None:
    figure, panel = plt.subplots(figsize=(6, 3), layout="constrained")
    for name, own in gaps.items():
        panel.semilogy(own, label=name)
    panel.set(xlabel="training step", ylabel="worst proven gap")
    panel.legend()
    figure.savefig("tolerance-schedule.png", dpi=100)
    print("Saved tolerance-schedule.png.")


if __name__ == "__main__":
    main()
