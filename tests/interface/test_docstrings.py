"""The public interface is documented, and the examples in its docstrings run."""

import doctest
import inspect
import pickle
import re
from functools import cached_property
from pathlib import Path

import pandas as pd
import pytest
from matplotlib import pyplot

import pyglmm
from pyglmm.results.designs import DesignMatrix
from pyglmm.results.estimate import Estimate

# Users are handed these, and do not make them. Where a class has internal members too, the public ones are listed.
RESULTS = {
    pyglmm.Fit: None,
    pyglmm.Summary: None,
    pyglmm.Tree: None,
    pyglmm.Validation: None,
    pyglmm.Genotypes: ["to_frame"],
    pyglmm.Relationship: ["inverse"],
    DesignMatrix: ["to_frame"],
    Estimate: [],
}
SHORT = {"nitt": 400, "burnin": 150, "thin": 1, "chains": 2, "seed": 1, "verbose": False}
NUMBER = re.compile(r"(?<![\w.])-?\d+(\.\d*)?(e[+-]\d+)?")


def public():
    """From each public name to its function or class. A property is given as its function."""
    found = {name: getattr(pyglmm, name) for name in pyglmm.__all__ if name != "datasets"}
    found |= {f"datasets.{name}": getattr(pyglmm.datasets, name) for name in pyglmm.datasets.__all__}
    for kind, listed in RESULTS.items():
        found[kind.__name__] = kind
        for name in [name for name in dir(kind) if name[0] != "_"] if listed is None else listed:
            member = getattr(kind, name)
            function = member.func if isinstance(member, cached_property) else getattr(member, "fget", member)
            if inspect.isfunction(function):
                found[f"{kind.__name__}.{name}"] = function
    return found


PUBLIC = public()


def sections(value):
    """From each heading of a numpydoc docstring to its text. A class does not inherit its parent's."""
    summary, *rest = re.split(r"^(\w+)\n-+\n", inspect.cleandoc(value.__doc__ or ""), flags=re.MULTILINE)
    return {"Summary": summary} | dict(zip(rest[::2], rest[1::2], strict=True))


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_has_its_parameters_its_result_and_an_example(name):
    value = PUBLIC[name]
    parts = sections(value)
    assert parts["Summary"].strip().endswith(".")
    assert ">>>" in parts.get("Examples", "")
    if value in RESULTS or (inspect.isclass(value) and issubclass(value, Exception)):
        return
    signature = inspect.signature(value)
    entries = re.findall(r"^(\S[^:\n]*)(?::.*)?\n +\S", parts.get("Parameters", ""), re.MULTILINE)
    assert sorted(re.findall(r"\w+", " ".join(entries))) == sorted(signature.parameters.keys() - {"self"})
    if inspect.isfunction(value) and signature.return_annotation is not None:
        assert re.match(r"\S.*\n +\S", parts.get("Returns", ""))


def test_the_reference_has_every_public_name():
    pages = Path(__file__).parents[2].glob("docs/reference/*.rst")
    listed = re.findall(r"^\.\. auto\w+:: (?:\w+\.)*(\w+)", "".join(page.read_text() for page in pages), re.MULTILINE)
    assert sorted(listed) == sorted({name.split(".")[0] for name in PUBLIC})


class AllButTheFigures(doctest.OutputChecker):
    """Figures from a short chain differ from those shown, but the labels and the layout must not."""

    def check_output(self, want, got, optionflags):
        return super().check_output(NUMBER.sub("0", want), NUMBER.sub("0", got), optionflags)


@pytest.fixture(scope="module")
def short_fit():
    """Stand in for `pyglmm.fit`, with short chains. The examples that make the same call share its fit."""
    fit, fits = pyglmm.fit, {}

    def shortened(*positional, **named):
        key = pickle.dumps((positional, named))
        if key not in fits:
            fits[key] = fit(*positional, **(SHORT | named))
        return fits[key]

    return shortened


@pytest.mark.filterwarnings("ignore:Dominance relationships assume no inbreeding")
@pytest.mark.filterwarnings("ignore:.*(effective|converge|Monte Carlo|Pareto|told apart|two modes)")  # of short chains
@pytest.mark.parametrize("name", PUBLIC)
def test_examples(name, short_fit, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pyglmm, "fit", short_fit)
    text = sections(PUBLIC[name]).get("Examples", "")
    examples = doctest.DocTestParser().get_doctest(text, {"pyglmm": pyglmm}, name, None, 0)
    checker = AllButTheFigures() if "pyglmm.fit(" in text else None
    runner = doctest.DocTestRunner(checker, verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    with pd.option_context("display.width", 120, "display.max_columns", 20):
        failed, _ = runner.run(examples)
    pyplot.close("all")
    assert not failed
