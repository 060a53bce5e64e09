"""What each release stored still opens. The samples were made by that release, and are never rewritten."""

import io

import pytest
import torch
from torch.utils import _pytree as pytree

import torchcert as tc

from .helpers import ROOT, close
from .zoo import ZOO


def samples(folder):
    return pytest.mark.parametrize(
        "path", sorted((ROOT / "tests" / folder).glob("*.pt")), ids=lambda path: path.stem
    )


@samples("stored")
def test_layers_and_rules(path, device):
    stored = torch.load(path, weights_only=False, map_location=device)
    assert stored["layers"]
    for layer, state, inputs, value in stored["layers"]:
        layer.load_state_dict(state)
        result = layer(*inputs)
        close(result.value, value, max(2 * result.tol.max().item(), 1e-5))  # 0.1.0 did not finish exactly
    stopping, schedule = tc.StoppingRule(patience=2), tc.ToleranceRule(1.0, 1e-3)
    stopping.load_state_dict(stored["stopping"])
    schedule.load_state_dict(stored["schedule"])
    assert (stopping.best, stopping.stale, schedule.tol) == (2.0, 1, 0.1)


def test_this_release_has_its_samples():
    for folder in (".", "outputs", "checkpoints"):
        path = ROOT / "tests" / "stored" / folder / f"{tc.__version__}.pt"
        assert path.exists(), "run scripts/store_samples.py"


@samples("stored/checkpoints")
@pytest.mark.needs("lightning")
@pytest.mark.filterwarnings("ignore::UserWarning:lightning")
def test_checkpoints(path, host):
    from .training.lightning_model import fit
    from .training.test_lightning import callbacks

    stored, resumed = torch.load(path, weights_only=True), callbacks()
    fit(resumed, stored["epoch"], path)
    assert {own.state_key: own.state_dict() for own in resumed} == stored["callbacks"]
    assert resumed[0].rule.stale == 1 and resumed[1].rule.best < 0.14
    fit(resumed := callbacks(), 30, path)
    assert "provably not improved" in resumed[0].reason


@samples("stored/outputs")
def test_results(path, device):
    stored = torch.load(path, weights_only=path.stem != "0.1.0", map_location=device)
    assert stored["results"]
    for name, result in stored["results"].items():
        assert (
            "2 CONVERGED" in repr(result)
            and pytree.tree_map(lambda field: field[0], result).gap == result.gap[0]
        )
        if name in stored["plans"]:
            plan = stored["plans"][name]
            close(result.apply(torch.eye(plan.shape[-1], dtype=torch.float64)), plan, 1e-10)
        if name in ZOO:
            layer, inputs = ZOO[name].build(), ZOO[name].arrange(stored["data"])
            has_start = not isinstance(layer, tc.Assignment)
            again = layer(*inputs, init=result) if has_start else layer.certify(*inputs, candidate=result)
            assert (again.lower <= result.upper).all() and (result.lower <= again.upper).all()


@samples("stored/outputs")
@pytest.mark.slow
def test_exported_programs(path, device):
    if device != "cpu":
        pytest.skip("the programs were exported for the CPU")
    if torch.__version__ < "2.9":
        pytest.skip("this torch cannot read the archives of later ones")
    stored = torch.load(path, weights_only=False)
    assert stored["programs"]
    for name, (program, value, gradient) in stored["programs"].items():
        data = stored["data"].clone().requires_grad_()
        if name == "nash tree":  # it has many equilibria, and the stored one is no vertex
            value = ZOO[name].loss(ZOO[name].build(), data)
            (gradient,) = torch.autograd.grad(value, data)
        found = torch.export.load(io.BytesIO(program)).module()(data)
        close(found, value, 1e-3)
        assert (torch.autograd.grad(found, data)[0] - gradient).norm() <= 1e-2 * gradient.norm()
    result = torch.export.load(io.BytesIO(stored["bare"])).module()(stored["data"])
    close(result.log_plan.exp(), stored["plans"]["transport"], 1e-3)
