"""A small Lightning run, shared by the one-process and the two-process tests."""

import lightning
import torch
from torch.utils.data import DataLoader

import torchcert as tc


class Alignment(lightning.LightningModule):
    """Learns a shift that lowers the transport value; validation also runs a user's objective."""

    def __init__(self):
        super().__init__()
        self.shift = torch.nn.Parameter(torch.ones(2, dtype=torch.float64))
        self.transport, self.tolerances = tc.EntropicOT(0.5, tol=1e-8), set()
        self.nearest = tc.ConvexLayer(lambda x, c: (x - c).square().sum(-1), tc.Ball(2), tol=1e-6)

    def forward(self, points):
        result = self.transport(tc.PointCloud(points + self.shift, points))
        self.tolerances.add((self.training, result.tol[0].item()))
        return result.value.mean()

    def training_step(self, points):
        return self(points)

    def validation_step(self, points):
        self.nearest(points[:, 0] + self.shift)
        return self(points)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.2)


class Clustering(lightning.LightningModule):
    """Learns an embedding and prototypes through assignments that are balanced over the global batch."""

    def __init__(self):
        super().__init__()
        self.embedding = torch.nn.Parameter(torch.linspace(-1, 2, 8, dtype=torch.float64).view(2, 4))
        self.prototypes = torch.nn.Parameter(torch.eye(3, 4, dtype=torch.float64))
        self.transport = tc.EntropicOT(0.5, tol=1e-11)

    def training_step(self, points):
        cloud = tc.PointCloud(points.flatten(0, 1) @ self.embedding, self.prototypes)
        ranks = self.trainer.world_size
        result = self.transport(cloud, group=torch.distributed.group.WORLD if ranks > 1 else None)
        return result.value - 24 * ranks * result.plan.square().sum()  # DDP averages the ranks' losses

    def validation_step(self, points):
        pass

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.2)


def fit(callbacks, epochs, checkpoint=None, devices=1, kind=Alignment, **options):
    points = torch.rand(
        8, 3, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0), device="cpu"
    )
    options = {"enable_checkpointing": False, "logger": False, "enable_progress_bar": False, **options}
    trainer = lightning.Trainer(
        accelerator="cpu",
        devices=devices,
        max_epochs=epochs,
        callbacks=callbacks,
        enable_model_summary=False,
        **options,
    )
    model, loader = kind(), DataLoader(points, 8 // devices)
    trainer.fit(model, loader, loader, ckpt_path=checkpoint)
    return trainer, model
