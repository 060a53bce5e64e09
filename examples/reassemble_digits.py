"""Learn to put the shuffled rows of a digit image back in order, through a certified transport plan.

A network scores each row against each position. The layer turns those costs into a doubly stochastic
matrix, and the loss is the log-likelihood that this matrix gives the true positions.
"""

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

import torchcert as tc

ROWS = 8


class Reassembler(nn.Module):
    def __init__(self, width: int = 96) -> None:
        super().__init__()
        self.embed = nn.Sequential(nn.Linear(8, width), nn.GELU(), nn.Linear(width, width))
        self.compare = nn.TransformerEncoderLayer(width, 4, 2 * width, dropout=0.0, batch_first=True)
        self.costs = nn.Linear(width, ROWS)
        self.transport = tc.EntropicOT(reg=1.0, tol=1e-3)

    def forward(self, rows: Tensor) -> tc.TransportResult:
        return self.transport(self.costs(self.compare(self.embed(rows))))


def shuffle(images: Tensor) -> tuple[Tensor, Tensor]:
    """Each image's rows in a random order, and where each came from."""
    positions = torch.rand(len(images), ROWS, device=images.device).argsort(-1)
    return images.take_along_dim(positions[:, :, None], 1), positions


def main(short: bool = False) -> float:
    torch.manual_seed(0)
    device, epochs = "cuda" if torch.cuda.is_available() else "cpu", 2 if short else 30
    images = torch.tensor(load_digits().images, dtype=torch.float32, device=device) / 16
    images = images[torch.randperm(len(images))]
    train, (held_out, truth) = images[300:], shuffle(images[:300])
    model = Reassembler().to(device)
    optimiser = torch.optim.AdamW(model.parameters(), 4e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, epochs)
    for epoch in range(1, epochs + 1):
        losses, worst_gap = [], 0.0
        for batch in train[torch.randperm(len(train))].split(128):
            rows, positions = shuffle(batch)
            result = model(rows)
            loss = nn.functional.nll_loss((ROWS * result.plan + 1e-6).log().mT, positions)
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            losses.append(loss.item())
            worst_gap = max(worst_gap, result.gap.max().item())
        schedule.step()
        if epoch % 3 == 0 or epoch in (1, epochs):
            with torch.no_grad():
                accuracy = (model(held_out).plan.argmax(-1) == truth).float().mean().item()
            print(
                f"epoch {epoch:2}  loss {sum(losses) / len(losses):.3f}  "
                f"held-out rows placed {accuracy:.1%}  worst gap {worst_gap:.1e}"
            )
    with torch.no_grad():
        draw(held_out[:8].cpu(), model(held_out[:8]).plan.cpu(), images[:8].cpu())
    return accuracy


def draw(shuffled: Tensor, plans: Tensor, originals: Tensor) -> None:
    figure, panels = plt.subplots(4, len(plans), figsize=(8, 4), layout="constrained")
    rows = {"shuffled": shuffled, "plan": plans, "restored": plans.mT @ shuffled, "original": originals}
    for row, (name, images) in zip(panels, rows.items()):
        for panel, image in zip(row, images):
            panel.imshow(image, cmap="Blues" if name == "plan" else "Greys")
            panel.set(xticks=[], yticks=[])
        row[0].set(ylabel=name)
    figure.savefig("reassemble-digits.png", dpi=100)
    print("Saved reassemble-digits.png.")


if __name__ == "__main__":
    main()
