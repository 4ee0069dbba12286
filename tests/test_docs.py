"""The manual's examples run."""

import re
import shlex
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import pyglmm
from pyglmm.cli import main

ROOT = Path(__file__).parent.parent
PAGES = {page.name: page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
SHORT = {"nitt": 60, "chains": 1, "verbose": False}


@pytest.mark.parametrize("page", [name for name, text in PAGES.items() if "```python" in text])
def test_python_examples(page, monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    for name in ("fit", "fit_all"):
        monkeypatch.setattr(pyglmm, name, partial(getattr(pyglmm, name), **SHORT))
    for code in re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL):
        exec(code, {})
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", ["README.md", "running.md"])
def test_commands(page, monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    (command,) = re.findall(r'pyglmm (fit\s+".*)', PAGES[page].replace("\\\n", ""))
    assert main([*shlex.split(command), "--nitt", "60", "--quiet"]) == 0
    assert "animal" in capsys.readouterr().out


GRAMMAR = PAGES["formulas.md"].split("| term | example | Σ |")[1].split("\n\n")[0]


@pytest.mark.parametrize("term", re.findall(r"^\|[^|]*\| `(.*?)`", GRAMMAR.replace("\\|", "|"), re.MULTILINE))
def test_every_term_of_the_grammar(term):
    data, pedigree = pyglmm.datasets.cross_fostering()
    entry = {"V": np.eye(3), "nu": 4} | ({} if term.startswith("corgh") else {"fix": 2})
    prior = {"G": [entry]} if term.startswith(("corgh", "cors", "sub")) else None
    formula = "cbind(tarsus, back, ticks) ~ trait - 1"
    fit = pyglmm.fit(formula, data[:100], pedigree if "animal" in term else None, random=term, prior=prior, **SHORT)
    assert np.isfinite(fit.summary().random["post.mean"]).all()


def test_links_lead_somewhere():
    for name, text in PAGES.items():
        for target in re.findall(r"\]\(([\w/.]+\.md)", text):
            assert (ROOT / ("" if name == "README.md" else "docs") / target).exists(), (name, target)
