"""The shape of the package, and what its releases stored."""

import ast
import runpy

import pytest
import torch

import torchcert as tc

from .helpers import ROOT, close

LEVELS = [
    "_extras",
    "status",
    "methods",
    "_solve",
    "_kernels",
    "_costs",
    "result",
    "costs",
    "domains",
    "_problems",
]
LEVELS += ["layers", "training", "plotting", "batching", "lightning", "__init__"]


def test_imports_point_one_way():
    for path in (ROOT / "torchcert").rglob("*.py"):
        parts = path.relative_to(ROOT / "torchcert").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for target in [node.module] if node.module else [alias.name for alias in node.names]:
                    assert LEVELS.index(target.split(".")[0]) < LEVELS.index(parts[0]), (
                        f"{path} imports {target}"
                    )


def test_every_mutant_still_applies():
    script = runpy.run_path(str(ROOT / "scripts" / "mutate.py"))
    assert all(ast.parse(script["mutated"](name)) for name in script["MUTANTS"])


@pytest.mark.parametrize("path", sorted((ROOT / "tests" / "stored").glob("*.pt")), ids=lambda path: path.stem)
def test_what_a_release_stored_still_opens(path, device):
    stored = torch.load(path, weights_only=False, map_location=device)
    for layer, state, inputs, value in stored["layers"]:
        layer.load_state_dict(state)
        result = layer(*inputs)
        close(result.value, value, 2 * result.tol.item())
    stopping, schedule = tc.StoppingRule(patience=2), tc.ToleranceRule(1.0, 1e-3)
    stopping.load_state_dict(stored["stopping"])
    schedule.load_state_dict(stored["schedule"])
    assert (stopping.best, stopping.stale, schedule.tol) == (2.0, 1, 0.1)
