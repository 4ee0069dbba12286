"""Imports flow one way. Those inside functions and under TYPE_CHECKING count too."""

import ast
import re
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pyglmm

ROOT = Path(pyglmm.__file__).parent
# From the top down. Each may import itself and those after it.
LAYERS = [
    *("__main__", "cli", "", "fitting", "comparing", "fitted", "datasets", "storage", "results", "sampling"),
    *("latent", "model", "relatedness", "formula", "io", "linalg", "compiled"),
    *("support", "progress", "limits", "errors", "version"),
]
SAMPLING = ["run", "samplers", "contributions", "steps", "targets", "diagnostics"]
FILES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import, which this test cannot follow"
            for name in (f"{node.module}.{alias.name}" for alias in node.names):
                yield name if name in FILES else node.module


GRAPH = {module: FILES.keys() & set(imports(path)) for module, path in FILES.items()}


def upward(package, order):
    """The imports within a package that go against the order of its parts."""

    def rank(module):
        return order.index(module.removeprefix(package).lstrip(".").partition(".")[0])

    inside = {module for module in GRAPH if module.startswith(f"{package}.") or (module == package and "" in order)}
    return [(module, other) for module in inside for other in GRAPH[module] & inside if rank(other) < rank(module)]


def test_there_are_no_import_circles():
    assert len(list(TopologicalSorter(GRAPH).static_order())) == len(FILES)


def test_imports_flow_down_the_layers():
    assert upward("pyglmm", LAYERS) == []


def test_imports_flow_down_the_folders_of_sampling():
    assert upward("pyglmm.sampling", SAMPLING) == []


def test_no_two_classes_share_a_name():
    modules = defaultdict(list)
    for module, path in FILES.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ClassDef):
                modules[node.name].append(module)
    assert {name: places for name, places in modules.items() if len(places) > 1} == {}


def test_no_test_module_imports_another():
    """What several test modules need belongs in `support`, which imports none of them."""
    for path in Path(__file__).parent.rglob("*.py"):
        borrowed = [module for module in imports(path) if re.search(r"(^|\.)(test_|conftest$|tests$)", module)]
        assert not borrowed, f"{path} imports {borrowed}"
