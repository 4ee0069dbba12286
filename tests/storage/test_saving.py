"""Saving, loading, extending and resuming."""

import datetime
import json
import os
import subprocess
import sys
import time
from dataclasses import make_dataclass, replace
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from support.oracles import quick
from support.same_fits import assert_same

import pyglmm
from pyglmm import PyglmmError, PyglmmWarning
from pyglmm.formula.syntax import parse
from pyglmm.latent.basis import Basis
from pyglmm.sampling.run import chain, driver, job
from pyglmm.storage import netcdf, records
from pyglmm.storage.codec import decode, encode

CHICKS, PEDIGREE = pyglmm.datasets.cross_fostering()
ORCHARD, TREES = pyglmm.datasets.orchard()
FEW = CHICKS[:80].assign(score=pd.Categorical(CHICKS.ticks[:80] % 3, [2, 0, 1], ordered=True), v=0.1)
MODELS = {
    "mixed": {
        "formula": "cbind(tarsus, score) ~ trait - 1 + trait:poly(hatchdate, 2) + us(trait):animal",
        "pedigree": PEDIGREE,
        "family": ["gaussian", "threshold"],
        "prior": {"G": {"animal": pyglmm.IW(1, 3)}},
        "pl": True,
    },
    "gibbs": {
        "formula": "ticks ~ sex + (1 | dam)",
        "family": "poisson",
        "sampler": "gibbs",
        "start": {"G": 2},
        "pr": True,
    },
    "adaptive": {"formula": "tarsus ~ sex + (1 | dam)", "sampler": "adaptive", "mev": "v"},
    "nxlh": {"formula": "tarsus ~ trait + us(trait):dam", "family": "hetgaussian", "sampler": "nxlh"},
    "hetgaussian": {"formula": "tarsus ~ trait + idh(trait):dam", "family": "hetgaussian"},
    "markers": {"formula": "height ~ site", "data": ORCHARD[:60], "markers": pyglmm.BayesB(TREES)},
}


def run(name, **options):
    return quick(**{"data": FEW, "chains": 2, "thin": 3} | MODELS[name] | options)


def round_trip(value):
    manifest, payload = encode(value)
    return decode(manifest, memoryview(payload))


@pytest.mark.parametrize("name", MODELS)
def test_a_loaded_fit_predicts_and_extends_to_the_draws_of_a_longer_run(name, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "pyglmm.sampling.run.job._SAMPLES", 0
    )  # so that the samples of the effects are thinned on the way
    short = run(name, nitt=200)
    short.save(tmp_path / "fit.nc")
    loaded = pyglmm.load(tmp_path / "fit.nc")
    assert_same(loaded, short)
    assert_same(loaded.extend(200, verbose=False), run(name, nitt=400))
    assert_same(loaded, short)
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]


def test_a_fit_extends_until_it_has_converged():
    assert run("gibbs", nitt=110).extend(verbose=False).summary().fixed["eff.samp"].min() >= 400


@pytest.mark.parametrize("change", [{"memory": ()}, {"sampler": "retired"}], ids=["shapes", "name"])
def test_a_fit_goes_on_where_its_sampler_is_another(change):
    fit = run("mixed", nitt=200)
    fit._run.chains[0] = replace(fit._run.chains[0], **change)
    with pytest.warns(PyglmmWarning, match="burn-in is run again"):
        longer = fit.extend(30, verbose=False)
    pd.testing.assert_frame_equal(longer.VCV.loc[0][:34], fit.VCV.loc[0])
    pd.testing.assert_frame_equal(longer.VCV.loc[1], run("mixed", nitt=230).VCV.loc[1], check_exact=True)


def test_a_chain_keeps_its_sampler_though_auto_would_now_choose_another(tmp_path, monkeypatch):
    longer, choose = run("mixed", nitt=260), job.choose
    run("mixed", nitt=200).save(tmp_path / "fit.nc")
    monkeypatch.setattr(job, "choose", lambda name, *rest: choose("gibbs" if name == "auto" else name, *rest))
    assert "Gibbs" in str(run("mixed", nitt=110)._run.sampler)
    assert_same(pyglmm.load(tmp_path / "fit.nc").extend(60, verbose=False), longer)


def test_memory_of_another_revision_is_not_read_though_its_shapes_match(monkeypatch):
    fit = run("gibbs", nitt=200)
    for array in (array for snapshot in fit._run.chains for array in snapshot.memory[1:] if array.dtype == float):
        array[...] = np.nan
    monkeypatch.setattr(chain, "SAMPLERS_REVISION", chain.SAMPLERS_REVISION + 1)
    longer = fit.extend(60, verbose=False)
    assert longer.complete
    assert len(longer.VCV) == 2 * 54
    assert_same(fit.extend(30, verbose=False).extend(30, verbose=False), longer)


def test_arviz_opens_the_file_whatever_the_names(tmp_path):
    import arviz

    data = FEW.assign(g=np.where(FEW.sex == "Fem", "!", "a/b <é>"))
    fit = quick("tarsus ~ g", data)
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(
        arviz.from_netcdf(tmp_path / "fit.nc").posterior["Sol"].sel(effect="ga/b <é>")[0], fit.Sol.iloc[:, 1]
    )


def test_every_kind_of_column_comes_back():
    frame = pd.DataFrame(
        {
            "text": pd.array(["a", None], "string"),
            "count": pd.array([2**62 + 1, None], "Int64"),
            "flag": pd.array([True, None], "boolean"),
            "day": [datetime.date(2020, 1, 2), None],
            "time": pd.to_datetime(["2020-01-02 03:00", None], utc=True),
            "span": pd.to_timedelta([1, None], "D"),
            "bins": pd.cut([1, 5], 2),
            "mixed": [1.5, "x"],
        },
        pd.MultiIndex.from_tuples([("a", 1), ("b", 2)]),
    )
    back = round_trip(frame)
    assert back.index.equals(frame.index)
    assert (back.isna() == frame.isna()).all(axis=None)
    assert back.iloc[0].tolist() == ["a", 2**62 + 1, True, datetime.date(2020, 1, 2), *frame.iloc[0, 4:7], 1.5]


@pytest.fixture
def saved(tmp_path):
    run("gibbs").save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_damaged_files(saved):
    content = saved.read_bytes()
    with h5py.File(saved) as file:
        places = [file[name].id.get_offset() + 9 for name in ("posterior/VCV", "pyglmm/payload", "pyglmm/manifest")]
    flipped = (content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :] for at in places)
    for damaged in (b"", b"y,x\n1,2\n", content[: len(content) // 2], *flipped):
        saved.write_bytes(damaged)
        with pytest.raises(PyglmmError, match="is damaged"):
            pyglmm.load(saved)
    with pytest.raises(PyglmmError, match="No such file"):
        pyglmm.load(saved.with_name("other.nc"))


def test_a_file_of_a_later_format(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["pyglmm_format"] = netcdf.FORMAT + 1
    with pytest.raises(PyglmmError, match=rf"has format {netcdf.FORMAT + 1}.*Upgrade pyglmm"):
        pyglmm.load(saved)


def test_a_class_can_gain_a_field(saved, monkeypatch):
    """An older file gets the field's default, and an older release asks to be upgraded for a newer file."""
    later = make_dataclass("Basis", [("novelty", int, 7)], bases=(Basis,), frozen=True, eq=False)
    with monkeypatch.context() as patch:
        patch.setitem(records.RECORDS, "Basis", later)
        patch.setitem(records.NAMES, later, "Basis")
        fit = pyglmm.load(saved)
        assert fit._posterior.job.basis.novelty == 7
        fit.save(saved)
    with pytest.raises(PyglmmError, match=r"holds 'Basis.novelty'.*Upgrade pyglmm"):
        pyglmm.load(saved)


def test_a_class_that_the_format_lacks_is_not_saved_as_text(saved, monkeypatch):
    fit, before = pyglmm.load(saved), saved.read_bytes()
    monkeypatch.delitem(records.NAMES, Basis)
    with pytest.raises(TypeError, match="Basis is not among the classes"):
        fit.save(saved)
    assert saved.read_bytes() == before


def test_a_file_holds_no_code():
    for item in (["eval", "1"], ["array", "O", [1], 0, 8, False]):
        with pytest.raises(ValueError, match=r"eval|an array of O"):
            decode(json.dumps(item), memoryview(bytes(8)))


def test_large_arrays_are_stored_once(tmp_path, rng):
    def size(formula, data, **options):
        quick(formula, data, **{"sampler": "gibbs", "nitt": 102} | options).save(tmp_path / "fit.nc")
        return (tmp_path / "fit.nc").stat().st_size

    data = pd.DataFrame({"id": [f"a{i}" for i in range(400)], "y": rng.normal(size=400)})
    related = pyglmm.relationship(np.cov(rng.normal(size=(400, 800))), data["id"])
    assert size("y ~ (1 | id)", data, ginverse={"id": related}) < 1.1 * 8 * 400**2 + size("y ~ (1 | id)", data)
    model = pyglmm.load(tmp_path / "fit.nc")._model
    assert model.random[0].design is model.random[0].components[0].design
    assert size("y ~ (1 | id)", data, pr=True, pl=True, nitt=400) < 1.2 * 8 * 300 * 2 * 400


def test_a_long_sum_is_saved_without_recursion():
    tree = parse("x + " * 3000 + "x")
    assert round_trip(tree).text == tree.text


def _hdf5(path, _):
    with h5py.File(path, "w") as file:
        file["genotypes"] = np.arange(3)


def _draws_alone(path, saved):
    """As ArviZ writes a fit that it has opened, with the attributes and without our group."""
    path.write_bytes(saved.read_bytes())
    with h5py.File(path, "a") as file:
        del file["pyglmm"]


def _added(name):
    def write(path, saved):
        path.write_bytes(saved.read_bytes())
        with h5py.File(path, "a") as file:
            file[name] = np.arange(3)

    return write


def _link(path, _):
    _hdf5(path.with_name("theirs.h5"), _)
    path.symlink_to("theirs.h5")


def _protected(path, saved):
    path.write_bytes(saved.read_bytes())
    path.chmod(0o444)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (_hdf5, "is not a saved fit"),
        (_link, "is not a saved fit"),
        (_draws_alone, "is not a saved fit"),
        (lambda path, saved: path.write_bytes(saved.read_bytes()[:999]), "is not a saved fit"),
        (_added("posterior_predictive/y"), "holds 'posterior_predictive'"),
        (_added("posterior/h2"), "holds 'posterior/h2'"),
        (_protected, "is read-only"),
    ],
)
def test_nothing_but_a_fit_is_replaced(saved, tmp_path, write, message):
    write(path := tmp_path / "mine.nc", saved)
    before = path.read_bytes()
    for replacing in (pyglmm.load(saved).save, lambda path: run("gibbs", checkpoint=path)):
        with pytest.raises(PyglmmError, match=f"{message}.* left alone"):
            replacing(path)
    assert path.read_bytes() == before


@pytest.mark.skipif(sys.platform == "win32", reason="it has neither pipes in folders nor these permissions")
def test_a_fit_is_replaced_through_its_link_and_stays_private(saved, tmp_path):
    fit, private, link, pipe = pyglmm.load(saved), *(tmp_path / name for name in ("private.nc", "link.nc", "pipe"))
    private.write_bytes((Path(__file__).parents[1] / "saved" / "format1_marker_effects.nc").read_bytes())
    private.chmod(0o600)
    link.symlink_to(private)
    with h5py.File(private):  # as when ArviZ has it open
        fit.save(link)
    assert (link.is_symlink(), private.stat().st_mode & 0o777) == (True, 0o600)
    pd.testing.assert_frame_equal(pyglmm.load(private).VCV, fit.VCV)
    os.mkfifo(pipe)
    for path in (pipe, tmp_path):
        with pytest.raises(PyglmmError, match="is not an ordinary file"):
            fit.save(path)


def test_a_failed_save_loses_nothing(saved, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    before, other = saved.read_bytes(), saved.with_name("records.csv")
    other.write_text("y\n1\n")
    with pytest.raises(PyglmmError, match="not a saved fit, so it was left alone"):
        run("gibbs").save(other)
    monkeypatch.setattr(netcdf.os, "fsync", full)
    with pytest.raises(PyglmmError, match="No space left"):
        run("adaptive").save(saved)
    assert saved.read_bytes() == before
    assert sorted(saved.parent.iterdir()) == [saved, other]


@pytest.mark.parametrize("stop", [30, 100, 137, 650])
@pytest.mark.parametrize("name", ["mixed", "adaptive"])
def test_an_interrupted_run_resumes_from_its_checkpoint(name, stop, tmp_path, monkeypatch):
    """In burn-in, at its end, after it, and in a later round of running until converged."""
    monkeypatch.setattr(driver, "MOST_ITERATIONS", 900)
    monkeypatch.setattr(driver, "_MOST_DRAWS", 300)
    monkeypatch.setattr(driver, "R_HAT_LIMIT", 0)
    options, advance = {"nitt": None, "thin": None, "chains": 1, "target_ess": 100}, chain.Chain.advance

    def interrupted(self, until, thin):
        yield from advance(self, min(stop, until), thin)
        if until > stop:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(chain.Chain, "advance", interrupted)
        with pytest.raises(KeyboardInterrupt) if stop <= 100 else pytest.warns(PyglmmWarning, match="interrupted"):
            run(name, checkpoint=tmp_path / "run.nc", **options)
    assert stop <= 100 or not pyglmm.load(tmp_path / "run.nc").complete
    with pytest.warns(PyglmmWarning, match="not converged"):
        assert_same(run(name, checkpoint=tmp_path / "run.nc", **options | {"seed": None}), run(name, **options))
    assert pyglmm.load(tmp_path / "run.nc").complete


def test_a_checkpoint_of_another_fit_is_left_alone(saved):
    before = saved.read_bytes()
    for change, message in (
        ({"seed": 2}, "other settings"),
        ({"data": FEW[1:]}, "other data"),
        ({"start": {"G": 3}}, "another start"),
        ({"prior": {"R": pyglmm.IG()}}, "another model"),
    ):
        with pytest.raises(PyglmmError, match=message):
            run("gibbs", checkpoint=saved, **change)
    assert saved.read_bytes() == before


SCRIPT = """
import sys, time
import pyglmm
from pyglmm.sampling.run import chain
from pyglmm.sampling.run import driver

driver._CHECKPOINT_EVERY, advance = 0.01, chain.Chain.advance
chain.Chain.advance = lambda *arguments: (time.sleep(0.5) or done for done in advance(*arguments))
data = pyglmm.datasets.cross_fostering()[0]
pyglmm.fit("tarsus ~ sex", data, random="dam", nitt=20_000, chains=2, seed=1, checkpoint=sys.argv[1])
"""


def test_a_killed_script_resumes_to_the_same_draws(tmp_path):
    """It runs its chains in parallel without a `__main__` guard, and is slowed so that the kill finds it running."""
    path, options = tmp_path / "run.nc", {"random": "dam", "nitt": 20_000, "chains": 2, "seed": 1, "verbose": False}
    whole = pyglmm.fit("tarsus ~ sex", CHICKS, **options)
    (tmp_path / "script.py").write_text(SCRIPT)
    with subprocess.Popen([sys.executable, tmp_path / "script.py", path], stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not path.exists():
            time.sleep(0.02)
        process.kill()
    assert not netcdf.read(path).content["run"].complete
    assert_same(pyglmm.fit("tarsus ~ sex", CHICKS, checkpoint=path, **options), whole)
