"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pytest

import pyglmm
from pyglmm.cli import main
from pyglmm.model.build import build_model

ROOT = Path(__file__).parents[2]
PAGES = {page.name: page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
SHORT = {"nitt": 60, "chains": 1, "verbose": False}
COMPARABLE = SHORT | {"nitt": 300, "burnin": 100, "thin": 1}  # comparisons need more draws
short_fit = partial(pyglmm.fit, **SHORT)


class DeferredFit(pyglmm.Fit):
    """A fit whose model is built at once, and sampled only if an example goes on to use the result."""

    def __init__(self, *arguments, **options):
        self._sample = partial(short_fit, *arguments, **options)
        build_model(*arguments, **{name: options[name] for name in options.keys() - {"checkpoint", "executor"}})

    @cached_property
    def _sampled(self):
        return self._sample()

    def __getattr__(self, name):
        return getattr(self._sampled, name)


def table(page, header):
    """The rows of the table whose header begins so, as lists of cells."""
    lines = PAGES[page].split(header)[1].split("\n\n")[0].splitlines()[2:]
    return [[cell.strip().replace("\\|", "|") for cell in re.split(r"(?<!\\)\|", line)[1:-1]] for line in lines]


def code_in(cell):
    return re.findall(r"`(.*?)`", cell)


@pytest.mark.filterwarnings("ignore:Dominance relationships assume no inbreeding")
@pytest.mark.parametrize("page", [name for name, text in PAGES.items() if "```python" in text])
def test_python_examples(page, monkeypatch, tmp_path, capsys):
    """The examples of one page run in order and share their names, as they would for a reader."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pyglmm, "fit", DeferredFit)
    monkeypatch.setattr(pyglmm, "fit_all", partial(pyglmm.fit_all, **COMPARABLE))
    names = {}
    for code in re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL):
        exec(code, names)
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", ["README.md", "running.md"])
def test_commands(page, monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    (command,) = re.findall(r'pyglmm (fit\s+".*)', PAGES[page].replace("\\\n", ""))
    assert main([*shlex.split(command), "--nitt", "60", "--quiet"]) == 0
    assert "animal" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore:The variances .* cannot be told apart")  # by so few records and draws
@pytest.mark.parametrize("term", [code_in(row[1])[0] for row in table("formulas.md", "| term | example | Σ |")])
def test_every_term_of_the_grammar(term):
    data, pedigree = pyglmm.datasets.cross_fostering()
    entry = {"V": np.eye(3), "nu": 4} | ({} if term.startswith("corgh") else {"fix": 2})
    prior = {"G": [entry]} if term.startswith(("corgh", "cors", "sub")) else None
    formula = "cbind(tarsus, back, ticks) ~ trait - 1"
    fit = short_fit(formula, data[:100], pedigree if "animal" in term else None, random=term, prior=prior)
    assert np.isfinite(fit.summary().random["post.mean"]).all()


@pytest.fixture(scope="module")
def translated():
    """The names that the table of translations uses, with data that have a column for each variable in it."""
    rng, rows = np.random.default_rng(0), 80
    chicks, ped = pyglmm.datasets.cross_fostering()
    data = chicks[:rows].rename(columns={"tarsus": "y", "back": "z", "fledged": "alive", "fosternest": "g"})
    animal, plot = data["animal"], np.arange(rows)
    data = data.assign(pe=animal, mate1=np.roll(animal, 1), mate2=np.roll(animal, 2))
    data = data.assign(site=np.where(plot < 20, "a", np.where(plot < 50, "b", "c")), col=plot // 5, row=plot % 5)
    data = data.assign(x=rng.normal(size=rows), w=rng.uniform(1, 2, rows), v=0.1)
    data = data.assign(score=plot % 4, k=rng.binomial(9, 0.2, rows), n=9)
    grouped = ped.fillna({"dam": "old", "sire": "old"})
    grouped.loc[:3, ["dam", "sire"]] = "new"

    def build(formula="y ~ x", **options):
        return build_model(formula, data, **options)

    return {
        "pyglmm": pyglmm,
        "build": build,
        "ped": ped,
        "grouped": grouped,
        "sexes": chicks.set_index("animal")["sex"],
        "genotypes": pyglmm.read_genotypes(rng.binomial(2, 0.5, (rows, 50)), animal),
        "tree": "(" + ",".join(f"{name}:1" for name in animal) + ");",
    }


@pytest.mark.parametrize("row", table("translations.md", "| model | pyglmm |"), ids=lambda row: row[0])
def test_every_translation_is_a_model(row, translated):
    model = eval(f"build({', '.join(code_in(row[1]))})", translated)
    assert len(model.responses.row) >= 80


def anchors(text):
    """Those that GitHub gives to a page's headings."""
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in re.findall(r"(?m)^#+ (.*)", text)}


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    folder = ROOT if page == "README.md" else ROOT / "docs"
    for target, anchor in re.findall(r"\]\(([\w/.-]+\.md)?(?:#([\w-]+))?\)", PAGES[page]):
        file = folder / (target or page)
        assert file.exists(), target
        assert not anchor or anchor in anchors(file.read_text(encoding="utf-8")), (target, anchor)
