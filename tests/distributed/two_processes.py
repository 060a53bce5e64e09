"""What each rank runs in test_distributed.py. It works alone too."""

import os
import sys

import torch
import torch.distributed as dist

import torchcert as tc
from torchcert.lightning import CertificateMonitor, CertifiedEarlyStopping, ToleranceSchedule

from ..training.lightning_model import Clustering, fit
from ..zoo import ZOO


def run(rank, ranks):
    callbacks = [
        CertificateMonitor(),
        CertifiedEarlyStopping(patience=2, min_delta=1e-2, layer="transport"),
        ToleranceSchedule(1e-5, 1e-7),
    ]
    trainer, model = fit(callbacks, 30, devices=ranks, strategy="ddp" if ranks > 1 else "auto")
    found = {
        "epochs": torch.tensor(trainer.current_epoch),
        "shift": model.shift.detach(),
        **trainer.callback_metrics,
    }
    assert ranks == 1 or dist.get_backend() == "gloo"
    found |= fit([], 4, devices=ranks, kind=Clustering, strategy="ddp" if ranks > 1 else "auto")[
        1
    ].state_dict()

    data = torch.rand(5, 3, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) + 0.2
    for name, specimen in ZOO.items():
        for size in (5, 1):  # uneven shards, then an empty one
            result = tc.solve_sharded(specimen.build(), *specimen.arrange(data[:size]))
            found |= {
                f"{name} {size} {field}": getattr(result, field)
                for field in (specimen.field, "upper", "status")
            }
    layer = tc.ZeroSumGame(0.1)
    with tc.Monitor(layer) as monitor:
        layer(data.tensor_split([1])[rank] if ranks > 1 else data)
    found["summary"] = torch.tensor(list(vars(monitor.summary()["layer"]).values()))
    data[-1, 0, 0] = torch.nan
    try:
        tc.solve_sharded(tc.ZeroSumGame(on_fail="raise"), data)
    except tc.ConvergenceError:
        found["raised"] = torch.tensor(1)
    return found


if __name__ == "__main__":
    own = int(os.environ["LOCAL_RANK"])
    torch.save(run(own, 2), f"{sys.argv[1]}/{own}.pt")
