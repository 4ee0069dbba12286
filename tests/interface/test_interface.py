"""A program written against any release keeps working. The interface may grow, but only by what is optional."""

import json
from pathlib import Path

import numpy as np
import pytest
from support import interface
from support.saved_cases import FEW

import pyglmm
from pyglmm import PyglmmError, fitting, limits
from pyglmm.model.specification import Specification
from pyglmm.sampling.run import driver


@pytest.fixture(
    params=sorted((Path(__file__).parents[1] / "saved").glob("interface_*.json")), ids=lambda path: path.stem
)
def released(request):
    return json.loads(request.param.read_text())


def test_every_public_name_is_called_as_it_was(released):
    today = interface.interface()
    del released["flags"]
    assert released.keys() <= today.keys()
    for name, parameters in released.items():
        assert (parameters is None) == (today[name] is None), name
        old, new = parameters or [], today[name] or []
        positional = [entry for entry in old if entry[1] == "POSITIONAL_OR_KEYWORD"]
        assert new[: len(positional)] == positional, name
        assert [entry for entry in old if entry not in new] == [], name
        assert [entry for entry in new if entry not in old and entry[2] is None and "VAR" not in entry[1]] == [], name


def test_the_command_has_its_flags(released):
    today = interface.flags()
    for flag, (action, kind, choices) in released["flags"].items():
        assert today[flag][:2] == [action, kind], flag
        assert set(choices) <= set(today[flag][2]), flag


def test_a_specification_is_the_arguments_of_fit(monkeypatch):
    deciding = [
        p for p in interface.parameters(pyglmm.fit) if p[0] not in ("executor", "checkpoint", "verbose", "max_seconds")
    ]
    assert sorted(deciding) == sorted(interface.parameters(Specification))
    monkeypatch.setattr(fitting, "fit_specification", lambda specification, *_: specification)
    arguments = {name: object() for name, _, _ in deciding}
    assert vars(pyglmm.fit(**arguments)) == arguments


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"sampler": "nxlh"}, 'sampler="nxlh" cannot fit'),
        ({"nitt": 10**9, "thin": 1}, "Storing .* GB"),
        ({"thin": 1, "pl": True, "chains": 256}, "Storing 500 draws"),
        ({"random": "dame"}, "The data have no column 'dame'"),
        ({"chain": 2}, "fit got an unexpected keyword argument 'chain'. Did you mean 'chains'"),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_fit_all_names_a_faulty_model_before_it_samples_any(fault, message, order, monkeypatch):
    monkeypatch.setattr(driver, "sample", lambda *_, **__: pytest.fail("a model was sampled"))
    monkeypatch.setattr(limits, "memory_at_hand", lambda: 1e8)
    models = dict([("sound", {}), ("faulty", fault)][::order])
    with pytest.raises(PyglmmError, match=f"In the model 'faulty': {message}"):
        pyglmm.fit_all(models, formula="tarsus ~ sex", data=FEW, random="dam", verbose=False)


def test_cross_validation_names_a_faulty_fold_before_it_samples_any(monkeypatch):
    options = {"data": FEW, "nitt": 120, "burnin": 100, "thin": 1, "chains": 1, "seed": 1, "verbose": False}
    fits = pyglmm.fit_all({"a": {"formula": "tarsus ~ 1"}, "b": {"formula": "tarsus ~ site"}}, **options)
    monkeypatch.setattr(driver, "sample", lambda *_, **__: pytest.fail("a fold was sampled"))
    with pytest.raises(PyglmmError, match=r"In fold 0 of the model 'b': .*cannot be estimated"):
        pyglmm.compare(fits, "kfold", folds=2, group="site", verbose=False)


def test_set_ups_that_are_too_large_to_keep_are_made_again_to_the_same_draws(monkeypatch):
    models = {name: {"formula": f"{name} ~ sex + (1 | dam)"} for name in ("tarsus", "back")}
    options = {"data": FEW, "nitt": 130, "chains": 1, "seed": 1, "verbose": False}
    held, sample = [], driver.sample
    monkeypatch.setattr(driver, "_SPARE_BYTES", 0)
    monkeypatch.setattr(
        driver, "sample", lambda job, *a, **k: held.append("layout" in vars(job)) or sample(job, *a, **k)
    )
    for name, fit in pyglmm.fit_all(models, **options).items():
        np.testing.assert_array_equal(fit.VCV, pyglmm.fit(**models[name], **options).VCV)
    assert held == [True, False]
