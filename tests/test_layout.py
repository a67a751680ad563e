"""Imports point one way, and nothing is public by accident."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import fate
import fate.datasets
import fate.learners

ROOT = Path(__file__).parents[1]
STAGES = [
    "formula", "inference", "data", "learners", "nuisance", "estimates", "designs", "diagnostics",
    "report", "results", "datasets", "api",
]  # fmt: skip
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in ROOT.glob("fate/**/*.py")
}


def imports(module):
    """What it imports from the package, even lazily or for types alone, as (module, name)."""
    for node in ast.walk(MODULES[module]):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("fate"):
            for name in (alias.name for alias in node.names):
                inner = f"{node.module}.{name}"
                yield (inner, "") if inner in MODULES else (node.module, name)


def test_a_stage_imports_only_from_earlier_ones():
    def position(module):
        stage = module.split(".")[1]
        return -1 if stage.startswith("_") else STAGES.index(stage)

    for module in MODULES:
        if position(module) >= 0:
            assert all(position(used) <= position(module) for used, _ in imports(module)), module


def test_imports_form_no_circle_and_take_no_private_name():
    graph = {module: {used for used, _ in imports(module)} for module in MODULES}
    assert set(TopologicalSorter(graph).static_order()) >= set(MODULES)
    assert [name for module in MODULES for _, name in imports(module) if name[:1] == "_"] == []


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    fit = fate.fate("y ~ a | x", {"y": [1, 2, 4, 3, 5, 9] * 9, "a": [0, 1] * 27, "x": range(54)})
    objects = [fit, fit.balance(), fit.diagnostics(), fit.sensitivity(), fit.test(), fit.smoothing]
    names = [*fate.__all__, *fate.datasets.__all__, *fate.learners.__all__]
    names += [name for one in objects for name in dir(one) if not name.startswith("_")]
    assert [name for name in names if not re.search(rf"`{name}\b", page)] == []
