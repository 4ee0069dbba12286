"""The check, at import, of the private methods of numba."""

import pkgutil
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from pyglmm.compiled import ahead, kernels, structs
from pyglmm.compiled.internals import cache, dispatch, generation, interfaces, pipeline

METHODS = [
    (owner, method)
    for table in (interfaces.OVERRIDDEN, interfaces.CALLED)
    for owner, methods in table.items()
    for method in methods
]


@pytest.mark.parametrize(("owner", "method"), METHODS)
def test_a_missing_method_is_named_with_the_versions_that_work(owner, method, monkeypatch):
    for kind in pkgutil.resolve_name(owner).__mro__:
        if method in vars(kind):
            monkeypatch.delattr(kind, method)
    message = f"{owner.replace(':', '.')}.{method}, which numba .* lacks.*numba{re.escape(interfaces.VERSIONS)}"
    with pytest.raises(ImportError, match=message):
        interfaces.check_numba()


def test_the_check_comes_before_a_missing_class_is_subclassed():
    code = "import numba.core.codegen as codegen; del codegen.JITCodeLibrary; import pyglmm.compiled"
    finished = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert "ImportError: pyglmm needs numba.core.codegen.JITCodeLibrary.add_linking_library" in finished.stderr


def test_every_override_is_checked():
    modules = ahead, kernels, structs, cache, dispatch, generation, pipeline
    classes = [kind for module in modules for kind in vars(module).values() if isinstance(kind, type)]
    overrides = {
        (kind.__base__, name)
        for kind in (*classes, pipeline.pipeline(int))
        if kind.__module__.startswith("pyglmm") and kind.__base__.__module__.startswith("numba")
        for name, value in vars(kind).items()
        if callable(value) and not name.startswith("__") and hasattr(kind.__base__, name)
    }
    listed = {(pkgutil.resolve_name(owner), name) for owner, names in interfaces.OVERRIDDEN.items() for name in names}
    assert overrides == listed


def test_the_versions_that_the_error_names_are_the_declared_ones():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert f"numba{interfaces.VERSIONS}" in project["dependencies"]
