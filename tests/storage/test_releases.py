"""Fits that other releases saved. The files in `saved/` are never written again: a new format adds its own."""

import json
import pickle
import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import saved_levels
from support.oracles import assert_mean
from support.same_fits import everything
from support.saved_cases import CASES, FEW, FEW_PEDIGREE, GENOTYPES, RESUMED, call, record

import pyglmm
from pyglmm import PyglmmError, PyglmmWarning
from pyglmm.latent import basis
from pyglmm.model import build
from pyglmm.model.data import responses
from pyglmm.model.newdata import NewTable
from pyglmm.model.specification import Specification
from pyglmm.model.terms import components as terms
from pyglmm.model.terms import fixed, markers, structures
from pyglmm.sampling.diagnostics import effective_size
from pyglmm.sampling.run import job
from pyglmm.storage import netcdf
from pyglmm.storage.format1.basis import old_basis
from pyglmm.storage.format1.builder import OldBuilder
from pyglmm.storage.format1.priors import with_old_priors
from pyglmm.storage.format1.scales import old_scales

SAVED = Path(__file__).parents[1] / "saved"
FILES = sorted(path.stem for path in SAVED.glob("*.nc") if path.with_suffix(".json").exists())
EVERY_FILE = sorted(
    path.relative_to(SAVED).with_suffix("").as_posix() for path in SAVED.rglob("*.nc") if "in_burnin" not in path.name
)
FAMILIES = json.loads((SAVED / "format1_families.json").read_text())


def refuse(*_, **__):
    raise PyglmmError("A later release refuses this.")


def change_the_defaults(monkeypatch):
    """Stand in for a later release, with other default priors, starting values, basis and checks."""
    read, scale = responses._read, terms._scale
    monkeypatch.setattr(responses, "_read", lambda *given: _other_start(read(*given)))
    monkeypatch.setattr(terms, "_scale", lambda *given: 0.01 * scale(*given))
    monkeypatch.setattr(structures, "DEFAULT_DF", 9.0)
    monkeypatch.setattr(fixed, "_FLAT", 1e-3)
    monkeypatch.setattr(markers, "PI_PRIOR", (1.0, 50.0))
    monkeypatch.setattr(basis, "_COLLINEAR", 0.9)
    monkeypatch.setattr(job, "_SAMPLES", 0)
    monkeypatch.setattr(build, "check_replication", refuse)
    monkeypatch.setattr(markers.BayesB, "__post_init__", refuse)


def _other_start(data):
    return replace(data, start=np.where(data.kind == responses.Kind.OBSERVED, data.start, 3 * data.start + 0.2))


@pytest.fixture
def later_release(monkeypatch):
    change_the_defaults(monkeypatch)


def assert_reports(fit, name):
    """Against what the release that saved it reported."""
    expected, kind = json.loads((SAVED / f"{name}.json").read_text()), name.partition("_")[2]
    if "labels" in expected:
        found = record(fit, CASES.get(kind, RESUMED))
        assert (found.pop("labels"), found.pop("priors")) == (expected.pop("labels"), expected.pop("priors"))
    else:
        found = {
            "means": everything(fit).mean(),
            "predictions": fit.predict(marginal=None)["fit"][:5],
            "breeding_values": fit.breeding_values()[:2],
        }
        as_new = fit.predict(fit._model.specification.data, marginal=None)["fit"][:5]
        np.testing.assert_allclose(as_new, expected["predictions"], rtol=1e-6, atol=1e-9)
    assert found.keys() == expected.keys()
    for what, values in expected.items():
        np.testing.assert_allclose(found[what], values, rtol=1e-6, atol=1e-9, err_msg=what)


@pytest.mark.parametrize("name", FILES)
def test_a_saved_fit_opens_whole_whatever_the_defaults_have_become(name, later_release, tmp_path, request):
    if name.startswith("format2"):  # their records hold the means of the draws
        request.getfixturevalue("means_of_draws")
    fit = pyglmm.load(SAVED / f"{name}.nc")
    assert_reports(fit, name)
    fit.save(tmp_path / "again.nc")
    assert_reports(pyglmm.load(tmp_path / "again.nc"), name)


@pytest.mark.parametrize("name", ["format1", "format1_saved_by_0.2"])
def test_a_fit_of_release_01_goes_on_reading_data_as_that_release_did(name, later_release, tmp_path):
    """Today's rules would give this fit other levels. Release 0.2 loaded the first file, and saved it as the second."""
    expected = json.loads((SAVED / "levels" / "format1.json").read_text())
    fit = pyglmm.load(SAVED / "levels" / f"{name}.nc")
    fit.save(tmp_path / "again.nc")
    for kept in (fit, pyglmm.load(tmp_path / "again.nc"), pickle.loads(pickle.dumps(fit))):
        found = saved_levels.report(kept)
        assert found["labels"] == expected["labels"]
        np.testing.assert_allclose(found["new"], expected["new"], rtol=1e-6)

    fit.extend(5, verbose=False).save(tmp_path / "longer.nc")
    fold = build.withhold(fit._model, saved_levels.ROW < 2)
    for model in (pyglmm.load(tmp_path / "longer.nc")._model, pickle.loads(pickle.dumps(fold))):
        with warnings.catch_warnings(action="ignore", category=PyglmmWarning):
            table = NewTable(model, saved_levels.DATA)
            np.testing.assert_array_equal(table.fixed.toarray(), model.fixed.design.toarray())
            for term in model.random:
                np.testing.assert_array_equal(table.design(term, False).fitted.toarray(), term.design.toarray())


@pytest.mark.filterwarnings("ignore::pyglmm.PyglmmWarning")
def test_a_fit_of_release_01_is_cross_validated_alike_from_either_format():
    first, second = (
        pyglmm.load(SAVED / "levels" / f"{name}.nc").kfold(2, verbose=False).pointwise
        for name in ("format1", "format1_saved_by_0.2")
    )
    assert np.isfinite(first).all(axis=None)
    pd.testing.assert_frame_equal(first, second, rtol=1e-4)


def test_a_statistic_of_release_01_ignores_its_second_argument():
    given = Specification("tarsus ~ I(x - max(x, 0))", FEW)
    design = build.assemble(given, OldBuilder()).model.fixed.design
    np.testing.assert_allclose(design.toarray()[:, 1], FEW.x - FEW.x.max())
    with pytest.raises(PyglmmError, match="use pmax"):
        build.model_of(given)


@pytest.mark.parametrize("name", [name for name in EVERY_FILE if "format1" in name])
def test_a_fit_of_format_1_extends_and_keeps_its_draws(name):
    fit = pyglmm.load(SAVED / f"{name}.nc")
    for snapshot in fit._run.chains:
        for array in snapshot.memory:
            array[...] = np.nan if array.dtype == float else 0
    longer = fit.extend(30, verbose=False)
    before, after = (everything(run).drop(columns="DIC") for run in (fit, longer))
    assert longer.complete
    assert len(after) > len(before)
    assert np.isfinite(after).all(axis=None)
    pd.testing.assert_frame_equal(after.loc[before.index], before)


@pytest.mark.filterwarnings("ignore:The sampler here")
@pytest.mark.parametrize("name", [name for name in EVERY_FILE if "format1" not in name])
def test_a_fit_of_a_later_format_extends_and_keeps_its_draws(name):
    fit = pyglmm.load(SAVED / f"{name}.nc")
    longer = fit.extend(30, verbose=False)
    assert len(longer.VCV) == len(fit.VCV) + 2 * 10
    assert np.isfinite(longer.VCV).all(axis=None)
    pd.testing.assert_frame_equal(longer.VCV.loc[fit.VCV.index], fit.VCV)


def test_a_fit_of_format_1_extends_as_a_chain_of_its_own_posterior(monkeypatch):
    """It is held against a new fit with release 0.1's priors written out, while the defaults are far from those."""
    with monkeypatch.context() as patch:
        change_the_defaults(patch)
        old = pyglmm.load(SAVED / "format1_phylogeny.nc").extend(20_000, verbose=False)
    data = CASES["phylogeny"]["data"]
    half_t, depth = data["log_mass"].std(ddof=0), old._model.random[0].relationship.variance
    prior = {"G": [pyglmm.HalfT(half_t / depth**0.5, 3)], "R": pyglmm.HalfT(half_t, 3)}
    new = call(CASES["phylogeny"], prior=prior, nitt=20_000, burnin=1000, chains=1, seed=2)
    for (name, ours), (_, theirs) in zip(
        *(pd.concat([f.Sol, np.log(f.VCV)], axis=1).loc[0].items() for f in (old, new)), strict=True
    ):
        error = theirs.std() / np.sqrt(effective_size(theirs.to_numpy()[None, :, None], ranked=False)[0])
        assert_mean(ours, theirs.mean(), name, error)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_old_priors_and_centre_of_every_family(name, later_release):
    expected = FAMILIES[name]
    data = pd.DataFrame(expected["rows"]).rename(columns=lambda j: f"y{j}")
    with warnings.catch_warnings(action="ignore", category=PyglmmWarning):
        assembly = build.assemble(Specification(expected["formula"], data, family=name.split()[0]), OldBuilder())
    scales = old_scales(assembly.model.responses)
    model = with_old_priors(assembly, scales)
    assert [component.prior.describe() for component in model.components] == expected["priors"]
    np.testing.assert_allclose([component.scale for component in model.components], expected["scales"])
    np.testing.assert_allclose(model.fixed.root.diagonal(), expected["precision_root"])
    np.testing.assert_allclose(old_basis(model, scales).centre, expected["centre"], atol=1e-12)


@pytest.mark.parametrize("name", ["format1_checkpoint_in_burnin", "format1_checkpoint_after_burnin"])
def test_the_same_call_resumes_a_checkpoint_of_format_1(name, tmp_path, monkeypatch):
    first, second = (shutil.copy(SAVED / f"{name}.nc", tmp_path / file) for file in ("first.nc", "second.nc"))
    fit = call(RESUMED, checkpoint=first)
    assert fit.complete
    assert len(fit.Sol) == 2 * 100
    expected = json.loads((SAVED / "format1_checkpoint_after_burnin.json").read_text())
    assert fit.summary().priors.to_dict() == expected["priors"]
    if "after" in name:
        earlier = pyglmm.load(second).Sol
        pd.testing.assert_frame_equal(fit.Sol.loc[earlier.index], earlier)
    else:
        with pytest.raises(PyglmmError, match="checkpoint from burn-in"):
            pyglmm.load(second)
    with pytest.raises(PyglmmError, match="other data"):
        call(RESUMED, checkpoint=second, data=FEW[1:])
    change_the_defaults(monkeypatch)
    pd.testing.assert_frame_equal(call(RESUMED, checkpoint=second).VCV, fit.VCV, check_exact=True)


@pytest.mark.parametrize("kind", [kind for kind in CASES if f"format1_{kind}" in FILES])
def test_a_finished_checkpoint_of_format_1_is_known_by_its_call(kind, tmp_path):
    path = shutil.copy(SAVED / f"format1_{kind}.nc", tmp_path)
    pd.testing.assert_frame_equal(call(CASES[kind], checkpoint=path).Sol, pyglmm.load(path).Sol)


def test_a_checkpoint_with_other_relationships_is_left_alone(tmp_path):
    orphan = FEW_PEDIGREE.copy()
    orphan.iloc[-1, 2] = None
    blended = {"id": pyglmm.genomic_relationship(GENOTYPES, blend=0.02)}
    for kind, change in (("several_traits", {"pedigree": orphan}), ("genomic", {"ginverse": blended})):
        with pytest.raises(PyglmmError, match="another model or other data"):
            call(CASES[kind], checkpoint=shutil.copy(SAVED / f"format1_{kind}.nc", tmp_path), **change)


def test_a_file_of_format_1_names_no_other_file_and_runs_no_code(tmp_path, monkeypatch):
    content = netcdf.read(SAVED / "format1_random_slope.nc").content
    monkeypatch.setattr(netcdf, "FORMAT", 1)
    for change in ({"formula": "tarsus ~ __import__('os')"}, {"data": str(pyglmm.datasets.path("cross_fostering"))}):
        changed = content["job"] | {"recipe": content["job"]["recipe"] | change}
        netcdf.write(tmp_path / "fit.nc", {}, content | {"job": changed})
        with pytest.raises(PyglmmError, match=r"no function __import__|names a file"):
            pyglmm.load(tmp_path / "fit.nc")


@pytest.mark.filterwarnings("ignore:These fixed effects cannot be estimated")
@pytest.mark.parametrize("kind", [kind for kind in CASES if kind != "many_fixed_effects"])
def test_a_fit_saved_today_goes_on_unchanged_in_a_later_release(kind, tmp_path, monkeypatch):
    """It is not even built again, so a later release may read formulas and data as it likes."""
    path, longer = tmp_path / "fit.nc", call(CASES[kind], nitt=154)
    fit = call(CASES[kind], checkpoint=path)
    change_the_defaults(monkeypatch)
    monkeypatch.setattr(build, "assemble", refuse)
    loaded = pyglmm.load(path)
    np.testing.assert_equal(record(loaded, CASES[kind]), record(fit, CASES[kind]))
    pd.testing.assert_frame_equal(everything(loaded.extend(30, verbose=False)), everything(longer), check_exact=True)
    pd.testing.assert_frame_equal(everything(call(CASES[kind], checkpoint=path)), everything(fit), check_exact=True)


def test_cross_validation_keeps_the_saved_priors(tmp_path, monkeypatch):
    fit = call(CASES["random_slope"])
    fit.save(tmp_path / "fit.nc")
    expected = fit.kfold(2, verbose=False).pointwise
    change_the_defaults(monkeypatch)
    monkeypatch.setattr(basis, "_COLLINEAR", 0.03)  # a fold is a new run, and another basis would round otherwise
    loaded = pyglmm.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.kfold(2, verbose=False).pointwise, expected, check_exact=True)
