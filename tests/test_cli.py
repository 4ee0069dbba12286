"""The command, and the example data that it ships with."""

import runpy
from pathlib import Path

import pandas as pd
import pytest

import pyglmm
from pyglmm.cli import main

SHORT = ["--nitt", "200", "--burnin", "100", "--chains", "2", "--seed", "3", "--quiet"]


def test_it_prints_and_writes_what_the_library_gives(tmp_path, capsys):
    formula, folder = "cbind(log_mass, clutch) ~ trait - 1", tmp_path / "out"
    options = ["--pedigree", "example:species_tree", "--random", "idh(trait):animal", "--family", "gaussian,poisson"]
    prior = '{"R": {"V": [[1, 0], [0, 1]], "nu": 3}}'
    assert main(["fit", formula, "example:species", *options, "--prior", prior, "--output", str(folder), *SHORT]) == 0
    fit = pyglmm.fit(
        formula,
        *pyglmm.datasets.species(),
        random="idh(trait):animal",
        family=["gaussian", "poisson"],
        prior={"R": pyglmm.InverseWishart(1, 3)},
        nitt=200,
        burnin=100,
        chains=2,
        seed=3,
        verbose=False,
    )
    assert capsys.readouterr().out == (folder / "summary.txt").read_text() == f"{fit.summary()}\n"
    pd.testing.assert_frame_equal(pd.read_csv(folder / "draws.csv", index_col=[0, 1])[fit.VCV.columns], fit.VCV)
    assert pd.read_csv(folder / "breeding_values.csv").columns[:3].tolist() == ["id", "log_mass.mean", "log_mass.sd"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["wieght ~ 1", "example:herd"], "Did you mean 'weight'"),
        (["weight ~ 1", "example:hurd"], "Did you mean 'herd'"),
        (["weight ~ 1", "example:herd", "--prior", "{R: 1}"], "not valid JSON"),
        (["weight ~ 1", "example:herd", "--ginverse", "animal"], "COLUMN=FILE"),
        (["weight ~ 1", "example:herd", "--output", str(Path(__file__).parent)], "not empty"),
    ],
)
def test_bad_input_is_a_message_and_status_2(arguments, message, capsys):
    assert main(["fit", *arguments, *SHORT]) == 2
    assert message in capsys.readouterr().err


def test_the_examples_are_what_their_script_simulates(tmp_path):
    runpy.run_path(str(Path(__file__).parent.parent / "datasets" / "simulate.py"))["write"](tmp_path)
    shipped = pyglmm.datasets.path("herd").parent
    assert {file.name for file in tmp_path.iterdir()} == {file.name for file in shipped.glob("*.???")}
    for file in tmp_path.iterdir():
        assert file.read_text() == (shipped / file.name).read_text()
