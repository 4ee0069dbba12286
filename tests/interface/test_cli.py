"""The command, and the example data that it ships with."""

import io
import os
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.oracles import quick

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


def test_markers_with_a_checkpoint(tmp_path):
    markers = ["--markers", "example:orchard_genotypes", "--marker-prior", "BayesC", "--marker-id", "id", "--pi", "0.9"]
    files = ["--checkpoint", str(tmp_path / "fit.nc"), "--output", str(tmp_path / "out")]
    assert main(["fit", "height ~ site", "example:orchard", *markers, *files, *SHORT]) == 0
    records, genotypes = pyglmm.datasets.orchard()
    term = pyglmm.BayesC(genotypes, pi=0.9)
    fit = quick("height ~ site", records, markers=term, nitt=200, thin=10, chains=2, seed=3)
    pd.testing.assert_frame_equal(pyglmm.load(tmp_path / "fit.nc").VCV, fit.VCV)
    written = pd.read_csv(tmp_path / "out" / "marker_effects.csv", index_col=0)
    np.testing.assert_allclose(written["mean"], fit.marker_effects()["mean"])


@pytest.fixture
def specified(monkeypatch):
    """Give what the command would fit, without fitting it."""

    def stop(specification, *_):
        raise SystemExit(specification)

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main(["fit", *arguments])
        return stopped.value.code

    monkeypatch.setattr("pyglmm.cli.fit_specification", stop)
    return run


def test_genotypes_relate_a_column_alone_or_with_its_pedigree(specified, file):
    genotypes = file("id,m1,m2,m3\na,0,1,4\nb,2,3,1\nc,1,2,3\n", "dosages.csv")
    pedigree = file("id,dam,sire\na,,\nb,,\nc,a,b\nd,c,b\n", "pedigree.csv")
    start = ["y ~ 1", "example:herd", "--ploidy", "4", "--genotypes"]
    for flags, column, expected in [
        ([f"line={genotypes}"], "line", pyglmm.genomic_relationship(genotypes, ploidy=4)),
        ([str(genotypes), "--pedigree", str(pedigree)], "animal", pyglmm.single_step(pedigree, genotypes, ploidy=4)),
    ]:
        given = specified(*start, *flags)
        assert given.pedigree is None
        np.testing.assert_array_equal(given.ginverse[column].inverse.toarray(), expected.inverse.toarray())


def test_markers_and_weights_for_some_of_several_traits(specified):
    markers = ["--markers", "example:orchard_genotypes", "--marker-prior", "Ridge", "--marker-trait", "a,b"]
    given = specified("cbind(a, b) ~ trait", "example:orchard", *markers, "--weights", "w,")
    assert (list(given.markers.trait), given.weights) == (["a", "b"], ["w", None])


def test_the_effects_of_any_term_can_be_written(tmp_path):
    files = ["--breeding-values", "dam", "--output", str(tmp_path)]
    assert main(["fit", "tarsus ~ (1 | dam)", "example:cross_fostering", *files, *SHORT]) == 0
    written = pd.read_csv(tmp_path / "breeding_values.csv")
    assert set(written["id"]) == set(pyglmm.datasets.cross_fostering()[0]["dam"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["wieght ~ 1", "example:herd"], "Did you mean 'weight'"),
        (["weight ~ 1", "example:hurd"], "Did you mean 'herd'"),
        (["weight ~ 1", "example:herd", "--prior", "{R: 1}"], "not valid JSON"),
        (["weight ~ 1", "example:herd", "--ginverse", "animal"], "COLUMN=FILE"),
        (["weight ~ 1", "example:herd", "--pi", "0.9"], "need --markers"),
        (["weight ~ 1", "example:herd", "--output", str(Path(__file__).parent)], "not empty"),
    ],
)
def test_bad_input_is_a_message_and_status_2(arguments, message, capsys):
    assert main(["fit", *arguments, *SHORT]) == 2
    assert message in capsys.readouterr().err


def test_any_name_is_printed_on_a_legacy_code_page(file, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    data = file("y,town\n1,Aš\n2,Plzeň\n4,Aš\n3,Plzeň\n6,Tábor\n")
    assert main(["fit", "y ~ town", str(data), *SHORT]) == 0
    printed = sys.stdout.buffer.getvalue().decode("cp1252")
    assert "townPlze\\u0148" in printed
    assert "townTábor" in printed


def test_the_output_folder_keeps_its_checkpoint_and_what_appears_during_sampling(tmp_path, monkeypatch, capsys):
    arguments = ["fit", "weight ~ 1", "example:herd", "--checkpoint", str(tmp_path / "fit.nc"), *SHORT]
    assert main(arguments) == 0
    fit_specification = pyglmm.cli.fit_specification

    def beside_another_program(*arguments):
        (tmp_path / "draws.csv").write_text("mine")
        return fit_specification(*arguments)

    monkeypatch.setattr("pyglmm.cli.fit_specification", beside_another_program)
    assert main([*arguments, "--output", str(tmp_path)]) == 0
    assert (tmp_path / "draws.csv").read_text() == "mine"
    assert "units" in pd.read_csv(tmp_path / "draws.2.csv")
    assert "This fit's is 'draws.2.csv'" in capsys.readouterr().err


def test_numba_without_its_compiler_is_named():
    command = [sys.executable, "-m", "pyglmm", "fit", "weight ~ sex", "example:herd", *SHORT]
    done = subprocess.run(command, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, capture_output=True, text=True)
    assert done.returncode == 2
    assert done.stderr.startswith("pyglmm: error: NUMBA_DISABLE_JIT is set")


def test_the_examples_are_what_their_script_simulates(tmp_path):
    runpy.run_path(str(Path(__file__).parents[2] / "datasets" / "simulate.py"))["write"](tmp_path)
    shipped = pyglmm.datasets.path("herd").parent
    assert {file.name for file in tmp_path.iterdir()} == {file.name for file in shipped.glob("*.???")}
    for file in tmp_path.iterdir():
        assert file.read_bytes() == (shipped / file.name).read_bytes()
