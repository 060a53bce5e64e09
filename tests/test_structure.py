"""The shape of the package."""

import ast
import dataclasses
import runpy

import pytest
import torch

from torchcert._solve.batch import take

from .helpers import ROOT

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
    "trees",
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


def test_selecting_instances_refuses_an_undeclared_attribute():
    @dataclasses.dataclass
    class Search:
        declared: torch.Tensor

    search = Search(torch.arange(3))
    assert take(search, torch.tensor([2])).declared.tolist() == [2]
    search.hidden = torch.arange(3)
    with pytest.raises(TypeError, match="hidden"):
        take(search, torch.tensor([2]))
