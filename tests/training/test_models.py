"""Small models train for hundreds of steps with no warning, and every solve converges."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import torchcert as tc

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.slow]


class Attention(nn.Module):
    """Each token of a padded sequence has to fetch the value of its twin, which takes sharp attention."""

    def __init__(self, by_huge_costs=False):
        super().__init__()
        self.query, self.key, self.layer = nn.Linear(8, 16), nn.Linear(8, 16), tc.EntropicOT(1.0)
        self.by_huge_costs = by_huge_costs

    def forward(self):
        tokens, values = torch.randn(2, 16, 12, 8)
        live = torch.arange(12) < torch.randint(6, 13, (16, 1))
        scores = self.query(tokens) @ self.key(tokens + 0.1 * torch.randn_like(tokens)).mT
        if self.by_huge_costs:
            cost = -scores.masked_fill(~(live[:, :, None] & live[:, None]), -1e9)
            weights = self.layer(cost, torch.ones(12), torch.ones(12)).plan
        else:
            weights = self.layer(-scores, row_mask=live, col_mask=live).plan * live.sum(-1)[:, None, None]
        return ((weights @ values - values) * live[..., None]).square().mean()


class Mixing(nn.Module):
    """Doubly stochastic matrices in bfloat16 start near the identity, and learn to sort four streams."""

    def __init__(self):
        super().__init__()
        self.logits = nn.Sequential(nn.Linear(4, 64), nn.ReLU(), nn.Linear(64, 16))
        self.layer = tc.EntropicOT(1.0, output_dtype="input")

    def forward(self):
        streams, ones = torch.randn(128, 4), torch.ones(4)
        logits = (self.logits(streams).view(-1, 4, 4) + 4 * torch.eye(4)).bfloat16()
        mixed = self.layer(-logits, ones, ones).plan @ streams.bfloat16()[..., None]
        return F.mse_loss(mixed[..., 0].float(), streams.sort().values)


class Prototypes(nn.Module):
    """Each view of a point predicts the other's balanced assignment."""

    def __init__(self):
        super().__init__()
        self.encode, self.prototypes = nn.Linear(16, 16), nn.Parameter(torch.randn(30, 16))
        self.centres, self.layer = torch.randn(10, 16), tc.EntropicOT(0.05)

    def forward(self):
        views = self.centres[torch.randint(10, (128,))] + 0.3 * torch.randn(2, 128, 16)
        scores = F.normalize(self.encode(views), dim=-1) @ F.normalize(self.prototypes).T
        targets = 128 * self.layer(-scores.detach()).plan
        return -(targets.flip(0) * (scores / 0.1).log_softmax(-1)).sum(-1).mean()


class Detection(nn.Module):
    """Queries learn to cover the boxes of an image, which may have none."""

    def __init__(self):
        super().__init__()
        self.queries, self.layer = nn.Parameter(0.01 * torch.randn(30, 4)), tc.Assignment()

    def forward(self):
        counts = torch.randint(9, (8, 1))
        boxes = torch.rand(8, int(counts.max()), 4)
        cost = (self.queries[:, None] - boxes[:, None]).abs().sum(-1)
        return self.layer(cost, col_mask=torch.arange(boxes.shape[1]) < counts).value.sum() / counts.sum()


@pytest.mark.parametrize(
    "build",
    [Attention, lambda: Attention(by_huge_costs=True), Mixing, Prototypes, Detection],
    ids=["attention", "attention padded by -1e9", "mixing", "prototypes", "detection"],
)
def test_training(build):
    model, losses = build(), []
    optimiser = torch.optim.Adam(model.parameters(), 0.03)
    with tc.Monitor(model) as monitor:
        for _ in range(400):
            optimiser.zero_grad()
            (loss := model()).backward()
            optimiser.step()
            losses.append(loss.item())
    assert monitor.summary()["layer"].certified_share == 1
    assert sum(losses[-20:]) / 20 < 0.75 * losses[0]
