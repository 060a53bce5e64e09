"""Add this version's samples to tests/stored/, which every later release must still open."""

import io
import sys
import tempfile
import zipfile
from pathlib import Path

import torch

import torchcert as tc

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))
from tests.layers.test_torch import Loss, sample  # noqa: E402
from tests.training.lightning_model import fit  # noqa: E402
from tests.training.test_lightning import callbacks  # noqa: E402
from tests.zoo import ZOO, quadratic  # noqa: E402


def layers(data: torch.Tensor) -> dict:
    def learned() -> torch.nn.Parameter:
        return torch.nn.Parameter(torch.tensor(0.3))

    domains = [
        tc.Box(-1, 1, 4, total=1.0),
        tc.Box(0, torch.inf, 4),
        tc.L1Box(-1, 1, weight=0.3, centre=torch.full((4,), 0.25), total=1.0),
        tc.Product(tc.CappedSimplex(2, 1), tc.Ball(2)),
        tc.Polyhedron(G=torch.ones(1, 4), h=1.0, lo=0),
    ]
    calls = [(specimen.build(), specimen.arrange(data)) for specimen in ZOO.values()]
    calls += [(tc.ConvexLayer(quadratic, domain, alpha=0.5), (data,)) for domain in domains]
    calls += [(kind(learned()), (data,)) for kind in (tc.EntropicOT, tc.ZeroSumGame, tc.FisherMarket)]
    calls += [(tc.ExtensiveGame(ZOO["tree"].build().tree, learned()), ())]
    stopping, schedule = tc.StoppingRule(patience=2), tc.ToleranceRule(1.0, 1e-3)
    stopping.best, stopping.stale, schedule.tol, schedule.best = 2.0, 1, 0.1, 3.0
    return {
        "layers": [(own, own.state_dict(), inputs, own(*inputs).value.detach()) for own, inputs in calls],
        "stopping": stopping.state_dict(),
        "schedule": schedule.state_dict(),
    }


def outputs(data: torch.Tensor) -> dict:
    results = {name: specimen.solve(data) for name, specimen in ZOO.items()}
    cloud = ZOO["streamed"].arrange(data)
    results["exact streamed"] = tc.EntropicOT(0)(*cloud)
    results["partial streamed"] = tc.EntropicOT(0.2, mass=0.6)(*cloud)
    plans = {
        name: own.apply(torch.eye(own.g.shape[-1], dtype=torch.float64))
        for name, own in results.items()
        if isinstance(own, tc.TransportResult)
    }
    programs = {}
    for name in [name for name in ZOO if name != "convex"]:  # which cannot be exported
        value = (loss := Loss(name))(leaf := data.clone().requires_grad_())
        programs[name] = exported(loss, data), value.detach(), torch.autograd.grad(value, leaf)[0]
    bare = exported(ZOO["transport"].build(), data)
    return {"data": data, "results": results, "plans": plans, "programs": programs, "bare": bare}


def checkpoint() -> dict:
    trainer, _ = fit(callbacks(), 6)
    with tempfile.TemporaryDirectory() as folder:
        trainer.save_checkpoint(path := Path(folder, "last.ckpt"))
        return torch.load(path)


def exported(module: torch.nn.Module, data: torch.Tensor) -> bytes:
    program, saved = torch.export.export(module, (data,), strict=False), io.BytesIO()
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)
    torch.export.save(program, saved)
    return without_paths(saved)


def without_paths(archive: io.BytesIO) -> bytes:
    with zipfile.ZipFile(archive) as opened:
        text = b"".join(map(opened.read, opened.namelist()))
    if any(path.encode() in text for path in (str(ROOT), sys.prefix)):
        sys.exit("A sample names a path of this machine.")
    return archive.getvalue()


def main() -> None:
    torch.manual_seed(0)
    data = sample(2)
    samples = {".": layers(data), "outputs": outputs(data), "checkpoints": checkpoint()}
    for folder, content in samples.items():
        torch.save(content, saved := io.BytesIO())
        path = ROOT / "tests" / "stored" / folder / f"{tc.__version__}.pt"
        if path.exists():
            sys.exit(f"{path} exists, and samples are never rewritten. Raise the version first.")
        path.write_bytes(without_paths(saved))


if __name__ == "__main__":
    main()
