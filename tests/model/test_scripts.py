"""Calls as they stand in MCMCglmm scripts: keywords, the names of priors, offsets and fixed residuals."""

import numpy as np
import pandas as pd
import pytest

import pyglmm
from pyglmm import PyglmmError, PyglmmWarning, fitting
from pyglmm.model.build import assemble, build_model
from pyglmm.model.newdata import NewTable
from pyglmm.model.specification import Specification
from pyglmm.storage.format1.builder import OldBuilder

ROW = np.arange(24)
DATA = pd.DataFrame(
    {
        "y": np.sin(ROW),
        "eggs": ROW % 5 * (ROW % 3 > 0),
        "effort": 1.0 + ROW,
        "dam": ROW % 4,
        "nest": ROW % 6,
        "year": ROW // 8,
        "colour": np.array(list("rgb"))[ROW % 3],
    }
)


@pytest.fixture
def called(monkeypatch):
    """`fit`, stopped once it has its specification."""
    monkeypatch.setattr(fitting, "fit_specification", lambda specification, *_: vars(specification))
    return pyglmm.fit


def test_keywords_that_leave_the_model_alone_are_taken(called):
    theirs = {"DIC": False, "saveX": True, "saveZ": False, "saveXL": True, "tune": None, "trunc": True}
    theirs |= {"fixed": "y ~ 1", "data": "birds.csv", "singular.ok": True}
    assert called(**theirs) == vars(Specification.of(theirs)) == called("y ~ 1", "birds.csv", singular_ok=True)
    with pytest.warns(PyglmmWarning, match="tune has no effect"):
        called("y ~ 1", DATA, tune=np.eye(1))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"trunc": True, "family": ["gaussian", "threshold"]}, "within ±20"),
        ({"longer": 10}, "Multiply nitt"),
        ({"burn": 10}, "Did you mean 'burnin'"),
        ({"singular.ok": True, "singular_ok": False}, "singular_ok twice"),
    ],
)
def test_other_keywords_are_explained(called, keywords, message):
    with pytest.raises(PyglmmError, match=message):
        called("y ~ 1", DATA, **keywords)


def degrees_of_freedom(*keys):
    """Of the priors of dam and nest, when the entries have nu = 1, 2, ... in order."""
    G = {key: {"V": 1, "nu": nu} for nu, key in enumerate(keys, 1)}
    terms = build_model("y ~ 1", DATA, random="dam + nest", prior={"G": G}).random
    return [None if term.default_prior else term.components[0].prior.nu for term in terms]


@pytest.mark.parametrize(
    "keys", [("G1", "G2"), ("V1", "V2"), ("G", "G2"), ("first", "second"), ("G.dam", "G_nest"), ("dam", "other")]
)
def test_priors_under_any_names_go_in_order(keys):
    assert degrees_of_freedom(*keys) == [1, 2]


def test_priors_under_the_names_of_terms_go_by_those():
    assert degrees_of_freedom("nest", "dam") == [2, 1]
    assert degrees_of_freedom("nest") == [None, 1]


@pytest.mark.parametrize(
    ("keys", "found", "message"),
    [
        (("G2", "G1"), [2, 1], "out of order.*G2 for nest, G1 for dam"),
        (("G1",), [1, None], "too few.*lacks G2 for nest"),
        (("G2",), [None, 1], "too few.*lacks G1 for dam"),
        (("G1", "G3"), [1, 2], "G1 for dam, G3 for nest"),
        (("V2", "V1"), [1, 2], "V2 for dam, V1 for nest"),
        (("dam", "year"), [1, 2], "year for nest"),
    ],
)
def test_a_doubtful_order_of_priors_is_spelt_out(keys, found, message):
    with pytest.warns(PyglmmWarning, match=message):
        assert degrees_of_freedom(*keys) == found


@pytest.mark.parametrize(
    "keys", [("damm", "nest"), ("Dam", "Nest"), ("nets", "other"), ("nest", "other"), ("G.nest", "G.dam"), ("first",)]
)
def test_a_misspelt_or_misplaced_name_is_not_taken_by_position(keys):
    with pytest.raises(PyglmmError, match="unknown key"):
        degrees_of_freedom(*keys)


@pytest.mark.parametrize("family", ["zipoisson", "hupoisson", "zapoisson", "hetgaussian"])
def test_an_offset_acts_on_the_count_or_the_mean_alone(family):
    model = build_model("eggs ~ trait - 1 + offset(log(effort))", DATA, family=family)
    np.testing.assert_allclose(model.offset, np.append(np.log(DATA.effort), np.zeros(24)))
    np.testing.assert_allclose(NewTable(model, {"effort": [np.e, 1 / np.e]}).offset, [1, -1, 0, 0])


def test_an_offset_can_name_its_traits():
    model = build_model("eggs ~ trait - 1 + offset(effort) + offset(-at.level(trait, 2))", DATA, family="zipoisson")
    np.testing.assert_array_equal(model.offset, np.append(DATA.effort, -np.ones(24)))
    with pytest.warns(PyglmmWarning, match="added to every response"):
        build_model("cbind(y, eggs) ~ trait + offset(log(effort))", DATA, family=["gaussian", "poisson"])


def test_a_fit_of_the_first_release_keeps_its_offset_on_both_traits():
    model = assemble(Specification("eggs ~ trait + offset(effort)", DATA, family="zipoisson"), OldBuilder()).model
    np.testing.assert_array_equal(model.offset, np.tile(DATA.effort, 2))
    np.testing.assert_array_equal(NewTable(model, {"effort": [3]}).offset, [3, 3])


def test_fixed_covariances_under_idh_are_kept_where_mcmcglmm_keeps_them():
    V = np.eye(2) + 1
    options = {"rcov": "idh(trait):units", "prior": {"R": {"V": V, "fix": 1}}}
    with pytest.warns(PyglmmWarning, match="They are used, as in MCMCglmm"):
        (term,) = build_model("colour ~ trait - 1", DATA, family="categorical", **options).residual
    np.testing.assert_array_equal(term.components[0].prior.V, V)
    assert list(term.entries) == ["traitcolour.g.units", "traitcolour.r.units"]
    with pytest.warns(PyglmmWarning, match=r"idh\(\) leaves them out"):
        (term,) = build_model("cbind(y, effort) ~ trait - 1", DATA, **options).residual
    assert [component.size for component in term.components] == [1, 1]
