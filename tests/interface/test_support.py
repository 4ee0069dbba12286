"""Features crossed with each other, with the samplers and with the results. Each works unless the table lists it."""

import itertools
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.oracles import quick, random_pedigree

import pyglmm
from pyglmm import PyglmmError
from pyglmm.model.build import build_model
from pyglmm.support import features as f
from pyglmm.support.manual import with_tables
from pyglmm.support.table import COMBINATION_LIMITS, RESULT_LIMITS, SAMPLER_LIMITS

pytestmark = pytest.mark.filterwarnings("ignore::pyglmm.PyglmmWarning")  # the data are few, and the chains are short

RNG, ROW = np.random.default_rng(2), np.arange(48)
PEDIGREE, _ = random_pedigree(RNG, 16)
IDS = PEDIGREE["id"].to_numpy()
DATA = pd.DataFrame(RNG.normal(size=(48, 3)), columns=["a", "b", "x"]).assign(
    animal=IDS[ROW % 16],
    id=IDS[ROW % 16],
    pen=ROW // 4,
    col=ROW % 8,
    row=ROW // 8,
    sex=np.array(list("FM"))[ROW % 2],
    w=1 + ROW % 3,
    chance=0.2 + ROW // 4 % 5 / 8,
    count=RNG.poisson(3, 48),
    grade=RNG.permutation(ROW % 4),
)
DATA[["a", "b"]] += 4 * (DATA[["chance"]].to_numpy() > 0.5)  # so that the categories of me() can be told apart
GENOTYPES = pd.DataFrame(RNG.binomial(2, 0.4, (16, 9)), IDS).add_prefix("m")
GROUPED = pyglmm.inverse_a(PEDIGREE.assign(dam=PEDIGREE["dam"].fillna("old")), groups=["old"])
GRID = "ar1(col):ar1(row)"

# What each example adds to a model of two traits, and the features of the table that it then has.
EXAMPLES = {
    "plain": ({}, []),
    "markers": ({"markers": pyglmm.BayesC(GENOTYPES, "id", trait="a")}, [f.MARKERS]),
    "path": ({"fixed": "path(1, 2, 2)"}, [f.PATHS]),
    "sir": ({"fixed": "sir(~ at.level(trait, 2):pen_, ~ at.level(trait, 1):pen_)"}, [f.PATHS, f.SIR, f.BETWEEN_ROWS]),
    "theta_scale": ({"theta_scale": {"factor": "sex", "level": "M", "random": 1}}, [f.VARYING, f.THETA_SCALE]),
    "me": ({"fixed": "me(~ chance, type = 'dberkson', group = pen)"}, [f.VARYING, f.ME]),
    "weights": ({"weights": ["w", None]}, [f.WEIGHTS]),
    "field": ({"random": f"idh(trait):{GRID}"}, [f.FIELD]),
    "residual field": ({"rcov": f"idh(trait):{GRID}"}, [f.FIELD, f.RESIDUAL_FIELD]),
    "groups": ({"random": "animal", "ginverse": {"animal": GROUPED}}, [f.GROUPS]),
    "expansion": ({"prior": {"G": {"pen": {"V": 1, "nu": 3, "alpha.mu": 1, "alpha.V": 1}}}}, [f.EXPANSION]),
    "counts": ({"second": ("count", "poisson")}, [f.NOT_GAUSSIAN]),
    "no residual": ({"second": ("count", "negbinomial")}, [f.NOT_GAUSSIAN, f.NO_RESIDUAL]),
    "threshold": ({"second": ("grade", "threshold")}, [f.NOT_GAUSSIAN, f.CUTPOINTS, f.LIABILITY_FIELD]),
}


def arguments(*names):
    parts = [EXAMPLES[name][0] for name in names]
    given = {key: value for part in parts for key, value in part.items()}
    second, family = given.pop("second", ("b", "gaussian"))
    fixed, random = ([part[key] for part in parts if key in part] for key in ("fixed", "random"))
    given.pop("fixed", None)
    return given | {
        "formula": f"cbind(a, {second}) ~ {' + '.join(['trait - 1 + trait:sex', *fixed])}",
        "data": DATA.assign(pen_=DATA["pen"].astype(str)),
        "family": ["gaussian", family],
        "random": " + ".join(["pen", *random]),
    }


def features_of(*names):
    found = {feature for name in names for feature in EXAMPLES[name][1]}
    carried = f.RESIDUAL_FIELD in found and f.NOT_GAUSSIAN in found
    return found | {f.NOT_HETGAUSSIAN} | ({f.NO_RESIDUAL} if carried else set())


def assert_refused(call, *pairs):
    """The error must name both halves of one of these pairs."""
    with pytest.raises(PyglmmError) as error:
        call()
    assert any(all(half in str(error.value) for half in pair) for pair in pairs), error.value


def runs(**given):
    fit = quick(**given, nitt=12, burnin=6)
    assert fit.complete and np.isfinite(fit.Sol).all(axis=None) and np.isfinite(fit.VCV).all(axis=None)
    return fit


PAIRS = [
    pair
    for pair in itertools.combinations(list(EXAMPLES)[1:], 2)
    if not all("second" in EXAMPLES[name][0] for name in pair) and set(pair) != {"field", "residual field"}
]


@pytest.mark.parametrize("pair", PAIRS, ids=" and ".join)
def test_two_features_fit_together_unless_the_table_lists_them(pair):
    present = features_of(*pair)
    listed = [(one, other) for one in present for other in COMBINATION_LIMITS.get(one, ()) if other in present]
    if listed:
        assert_refused(lambda: build_model(**arguments(*pair)), *listed)
    else:
        runs(**arguments(*pair))


@pytest.mark.parametrize("sampler", SAMPLER_LIMITS)
@pytest.mark.parametrize("name", EXAMPLES)
def test_a_sampler_fits_a_feature_unless_the_table_lists_it(name, sampler):
    limits = ((limit,) if isinstance(limit, str) else limit for limit in SAMPLER_LIMITS[sampler])
    given = arguments(name) | {"sampler": sampler}
    if sampler == "spectral":  # it needs a term with a column for each trait, and weights need idh residuals
        given["random"] += " + us(trait):id"
        given |= {"rcov": "idh(trait):units"} if name == "weights" else {}
    if sampler == "factor-scores" and name != "path":  # it needs a related fa() term, alone or beside independent ones
        given |= {
            "formula": given["formula"].replace("cbind(a,", "cbind(a, x,"),
            "rcov": given.get("rcov", "idh(trait):units"),
        }
        given |= {"random": given["random"] + " + fa(trait, 1):id", "family": ["gaussian", *given["family"]]}
        given |= {"ginverse": given.get("ginverse", {}) | {"id": pyglmm.inverse_a(PEDIGREE)}}
        given |= {"weights": ["w", None, None]} if name == "weights" else {}
    if listed := [(f'sampler="{sampler}"', *limit) for limit in limits if set(limit) <= features_of(name)]:
        assert_refused(lambda: runs(**given), *listed)
    else:
        assert runs(**given).diagnostics["scheme"].tolist() == [sampler]


# Each call, and the results of the table that it rests on.
RESULTS = {
    "summary": (lambda fit: fit.summary().fixed["post.mean"], []),
    "predict": (lambda fit: fit.predict(DATA.assign(pen_=DATA["pen"].astype(str))[:8], marginal=None), []),
    "simulate": (lambda fit: fit.simulate(2, seed=1), []),
    "heritability": (lambda fit: fit.heritability("pen"), []),
    "observed": (lambda fit: fit.heritability("pen", scale="observed"), [f.OBSERVED_SCALE]),
    "means": (lambda fit: fit.marginal_means("sex"), [f.MARGINAL_MEANS]),
    "r_squared": (lambda fit: fit.r_squared(), [f.R_SQUARED]),
    "phenotypic": (lambda fit: fit.phenotypic_covariance(), [f.PHENOTYPIC]),
    "evolvability": (lambda fit: fit.evolvability("pen"), [f.EVOLVABILITY, f.STANDARDISED]),
    "log_likelihood": (lambda fit: fit.log_likelihood(), [f.BY_ROW]),
    "kfold": (lambda fit: fit.kfold(2, verbose=False).elpd, [f.BY_ROW, f.KFOLD]),
    "marginal_DIC": (lambda fit: fit.marginal_DIC, [f.MARGINAL_DIC]),
}


@cache
def fitted(name):
    return runs(**arguments(name))


@pytest.mark.parametrize("result", RESULTS)
@pytest.mark.parametrize("name", EXAMPLES)
def test_a_result_is_given_for_a_feature_unless_the_table_lists_it(name, result):
    call, subjects = RESULTS[result]
    if listed := [(one, other) for one in subjects for other in RESULT_LIMITS[one] if other in features_of(name)]:
        assert_refused(lambda: call(fitted(name)), *listed)
    else:
        assert np.isfinite(np.asarray(call(fitted(name)), float)).all()


def test_the_manual_has_the_table():
    page = (Path(__file__).parents[2] / "docs" / "limits.md").read_text(encoding="utf-8")
    assert with_tables(page) == page, "run python -m pyglmm.support.manual docs/limits.md"
