"""The shape of the package."""

import ast
import collections
import dataclasses
import graphlib
import re
import runpy

import pytest
import torch

from torchcert._core.batch import take

from .helpers import ROOT

LEVELS = [
    "_extras",
    "status",
    "methods",
    "_core",
    "_maths",
    "_driver",
    "_ops",
    "_kernels",
    "_costs",
    "result",
]
LEVELS += [
    "costs",
    "domains",
    "trees",
    "_problems",
    "layers",
    "training",
    "plotting",
    "_splitting",
    "batching",
    "lightning",
]
LEVELS += ["__init__"]


def imports():
    """For each module, those of the package that it imports anywhere, even for their types alone."""
    paths = {
        path.relative_to(ROOT / "torchcert").with_suffix("").parts: path for path in sources("torchcert")
    }
    found = {parts: set() for parts in paths}
    for parts, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = (*parts[: -node.level], *(node.module.split(".") if node.module else ()))
                for alias in node.names:
                    guesses = (*base, alias.name), (*base, alias.name, "__init__"), base, (*base, "__init__")
                    found[parts].add(next(own for own in guesses if own in paths))
    assert sum(map(len, found.values())) > 1000
    return found


def sources(*folders):
    found = [path for folder in folders for path in (ROOT / folder).rglob("*.py")]
    assert len(found) > 100
    return found


def test_imports_point_one_way():
    for module, targets in imports().items():
        if module == ("domains", "polyhedron"):  # its projections are programs
            targets = {target for target in targets if target[:2] != ("_problems", "program")}
        assert all(LEVELS.index(target[0]) <= LEVELS.index(module[0]) for target in targets), module


def test_there_is_no_import_circle():
    graphlib.TopologicalSorter(imports()).prepare()


def test_no_folder_is_crowded():
    counts = collections.Counter(path.parent for path in sources("torchcert", "tests", "scripts", "examples"))
    assert max(counts.values()) <= 16, counts.most_common(1)


def test_the_code_map_names_only_what_exists():
    names = set(re.findall(r"`([\w/.]+)`", (ROOT / "docs" / "code-map.md").read_text()))
    files = [
        *sources("torchcert", "tests", "scripts"),
        *(ROOT / "docs").iterdir(),
        *(ROOT / "scripts").iterdir(),
    ]
    paths = "\n".join(
        own.as_posix() for own in [*files, *(ROOT / "tests" / "stored").iterdir(), ROOT / ".ci/run"]
    )
    words = set(re.findall(r"\w+", "".join(path.read_text() for path in sources("torchcert"))))
    assert len(names) > 100
    assert [name for name in names if f"/{name}" not in paths and not words >= set(name.split("."))] == []


def test_every_mutant_still_applies():
    script = runpy.run_path(str(ROOT / "scripts" / "mutate.py"))
    assert len(script["MUTANTS"]) > 50 and all(
        ast.parse(script["mutated"](name)) for name in script["MUTANTS"]
    )


def test_selecting_instances_refuses_an_undeclared_attribute():
    @dataclasses.dataclass
    class Search:
        declared: torch.Tensor

    search = Search(torch.arange(3))
    assert take(search, torch.tensor([2])).declared.tolist() == [2]
    search.hidden = torch.arange(3)
    with pytest.raises(TypeError, match="hidden"):
        take(search, torch.tensor([2]))
