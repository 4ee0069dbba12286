"""What users of other packages type leads them to the same model here, and never to another."""

import warnings

import numpy as np
import pandas as pd
import pytest

import pyglmm
from pyglmm import PyglmmError, PyglmmWarning
from pyglmm.model.build import build_model
from pyglmm.model.checks.translations import family_advice
from pyglmm.model.families import FAMILIES, SIZED

ROW = np.arange(12)
DATA = pd.DataFrame({"y": np.sin(ROW), "time": 3.0 + ROW, "event": ROW % 2, "var": 1 + ROW / 9, "f": list("abc") * 4})


@pytest.mark.parametrize(
    ("theirs", "advice"),
    [
        ("nbinom2", "called 'negbinomial'"),
        ("negative.binomial", "called 'negbinomial'"),
        ("zero_inflated_poisson()", "called 'zipoisson'"),
        ("truncated_poisson", "called 'ztpoisson'"),
        ("beta_family", "called 'beta'"),
        ("beta_binomial", "called 'betabinomial'"),
        ("t", "called 'student'"),
        ('binomial(link = "probit")', "called 'threshold'"),
        ("Gamma(link=log)", "called 'gamma'"),
        ("lognormal", "log(y)"),
        ("nbinom1", "not linear"),
        ("quasipoisson", "overdispersed counts"),
        ("guassian", "Did you mean 'gaussian'"),
        ("negbinomal", "Did you mean 'negbinomial'"),
    ],
)
def test_a_family_under_another_name(theirs, advice):
    assert advice in family_advice(theirs, [*FAMILIES, *SIZED])


@pytest.mark.parametrize(
    "theirs", ["inverse.gaussian", "exgaussian", "genpois", "ziGamma", "zibetabinomial", "gaussian(link='log')", None]
)
def test_a_family_that_we_lack_is_not_taken_for_a_misspelling(theirs):
    assert "Choose from" in family_advice(theirs, [*FAMILIES, *SIZED])


@pytest.mark.parametrize(
    ("formula", "options", "advice"),
    [
        ("Surv(time, event) ~ 1", {}, r"cbind\(time, ifelse\(event == 1, time, Inf\)\)"),
        ("survival::Surv(time, event) ~ 1", {}, "cenweibull"),
        ("event | trials(time) ~ 1", {}, r"cbind\(k, n - k\)"),
        ("y | se(var) ~ 1", {}, "squares of standard errors, as mev"),
        ("cbind(time, event) ~ 1", {"family": "cenweibull"}, r"write cbind\(time, ifelse\(event == 1, time, Inf"),
        ("cbind(time, event + 1) ~ 1", {"family": "weibull"}, 'If 2 marks an event.*family="cenweibull"'),
        ("y ~ 1", {"family": "nbinom2"}, "no family 'nbinom2'. Here it is called 'negbinomial'"),
        ("y ~ frailty(f)", {}, r"\(1 \| g\)"),
        ("y ~ 1", {"weights": "1/var"}, "compute it as a column"),
        ("y ~ 1", {"mev": "var^2"}, "compute it as a column"),
        ("y ~ 1", {"mev": "vra"}, "Did you mean 'var'"),
        ("y ~ 1", {"ziformula": "~1"}, "zipoisson"),
        ("y ~ 1", {"cores": 4}, "run in parallel"),
        ("y ~ 1", {"residual": "units"}, "Use rcov"),
        ("y ~ 1", {"random": "vm(f, Ainv)"}, "Write f alone, and give its relationship"),
        ("y ~ 1", {"random": "ide(f)"}, r"write factor\(f\)"),
        ("y ~ 1", {"random": "at(f):event"}, r"write idh\(f\), and for one level at.level\(f, 1\)"),
        ("y ~ 1", {"random": "spl(time, 4)"}, r"write idv\(spl\(time, 4\)\)"),
        ("y ~ 1", {"random": "mm(f)"}, r"write f without mm\(\)"),
        ("y ~ (1 | mm(f, event))", {}, r"write mm\(f / 2 \+ event / 2\)"),
        ("y ~ ar1(time + 0 | f)", {}, r"function: ar1\(time\):f"),
        ("y ~ us(time | f)", {}, r"function: us\(1 \+ time\):f"),
        ("event ~ 1", {"family": "betabinomial"}, r"Write cbind\(successes, failures\)"),
    ],
)
def test_formulas_and_keywords(formula, options, advice):
    with pytest.raises(PyglmmError, match=advice):
        pyglmm.fit(formula, DATA, **options)


@pytest.mark.parametrize("formula", ["y ~ f", "cbind(time, y) ~ trait - 1 + trait:f"])
def test_a_baseline_with_no_response_is_named(formula):
    with pytest.warns(PyglmmWarning, match="first level of f, 'a', has no value of 'y', so"):
        build_model(formula, DATA.assign(y=DATA.y.mask(DATA.f == "a")))
    with pytest.warns(PyglmmWarning, match="fb'. Pass singular_ok"):
        build_model(formula, DATA.assign(y=DATA.y.mask(DATA.f == "b")))


@pytest.mark.parametrize(
    ("terms", "family", "shared"),
    [
        ("var + (1 | f)", "zinegbinomial", "'(Intercept)', 'var', 'f'"),
        ("trait + var", "hupoisson", "'var'"),
        ("trait:var", "hetgaussian", "'(Intercept)'"),
        ("trait * var + idh(trait):f", "zipoisson", None),
        ("trait - 1 + at.level(trait, 1):var + us(at.level(trait, 1)):f", "hunegbinomial", None),
        ("var + (1 | f)", "zapoisson", None),
    ],
)
def test_an_effect_that_a_count_would_share_with_its_zeros_is_pointed_out(terms, family, shared):
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        build_model(f"k ~ {terms}", DATA.assign(k=ROW % 4), family=family)
    said = [str(warning.message).partition(" are the same")[0] for warning in heard]
    assert said == [f"The effects of {shared}"] * bool(shared)
