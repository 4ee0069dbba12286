"""Large requests: those past a limit are refused at once, and those below it are done without dense shortcuts."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support.oracles import assert_mean, quick

import pyglmm
from pyglmm import PyglmmError, PyglmmWarning, limits
from pyglmm.linalg import bordered
from pyglmm.model.build import build_model
from pyglmm.model.checks.collinearity import collinearity

WIDE = pd.DataFrame({"y": np.sin(np.arange(6000)), "g": np.arange(6000) // 2, "x": np.cos(np.arange(6000)), "one": 1})


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ " + "x + " * 30_000 + "x", "120,005 characters, and the limit is 100,000"),
        ("y ~ " + "(" * 60 + "x" + ")" * 60, "nested at most 50"),
        ("y ~ " + " + ".join(f"x{i}" for i in range(6000)), "passes 5,000 terms"),
        ("y ~ factor(g):factor(x)", "18,000,001 columns, and the limit is 200,000"),
        ("y ~ ordered(g)", "3,000 ordered levels"),
        ("y ~ us(factor(g)):one", "3000 rows, and the limit is 100.*4,501,500"),
        ("y ~ idh(factor(g)):one", "3,000 separate variances"),
    ],
    ids=range(7),
)
def test_formulas_past_a_limit(formula, message):
    with pytest.raises(PyglmmError, match=message):
        build_model(formula, WIDE)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"random": "us(poly(x, 60)):g"}, "equations of this model.* GB of memory, and there is 0.2 GB"),
        ({"random": "g", "pr": True, "nitt": 10_000}, "Storing 9,900 draws of 3,005 values.* 0.7 GB.*Raise thin"),
        ({"random": "idv(mult.memb(~ g + one))"}, "3,000 levels.*mm"),
    ],
)
def test_requests_past_the_memory_at_hand(monkeypatch, options, message):
    monkeypatch.setattr(limits, "memory_at_hand", lambda: 2e8)
    with pytest.raises(PyglmmError, match=message):
        quick("y ~ 1", WIDE, **options)


def test_a_long_sum_of_terms():
    assert len(build_model("y ~ " + "x + " * 20_000 + "g", WIDE).fixed.names) == 3


@pytest.mark.parametrize("seed", range(8))
def test_aliasing_beside_a_large_factor_is_as_without_one(seed, monkeypatch):
    rng, count = np.random.default_rng(seed), 90
    fine = rng.integers(30, size=count)
    blocks = [np.eye(30)[fine], np.eye(6)[fine // 5], np.eye(3)[rng.integers(3, size=count)], np.sqrt(fine[:, None])]
    blocks += [np.ones((count, 1)), np.vander(rng.integers(2010, 2020, count), 3)[:, :2]]
    matrix = np.hstack([blocks[j] for j in rng.permutation(len(blocks))])
    unit = matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1)
    ranks = [0, *(np.linalg.matrix_rank(unit[:, : j + 1], 1e-10) for j in range(matrix.shape[1]))]
    for dense in (200, 0):
        monkeypatch.setattr(bordered, "_ALL_DENSE", dense)
        aliased, inflation = collinearity(sparse.csr_array(matrix))
        np.testing.assert_array_equal(aliased, np.diff(ranks) == 0)
        np.testing.assert_allclose(
            inflation[~aliased], np.linalg.norm(np.linalg.pinv(unit[:, ~aliased]), axis=1), rtol=0.02
        )


def test_a_fixed_factor_of_thousands_of_levels(rng):
    data = WIDE.assign(year=rng.integers(2010, 2020, 6000), region=WIDE["g"] // 1000)
    with pytest.warns(PyglmmWarning, match=r"removed: 'factor\(g\)1999', 'factor\(g\)2999'"):
        fit = quick(
            "y ~ factor(region) + factor(g) + year",
            data,
            prior={"R": pyglmm.Fixed(1)},
            nitt=700,
            burnin=0,
            sampler="gibbs",
        )
    y, year = (data[name] - data.groupby("g")[name].transform("mean") for name in ("y", "year"))
    assert_mean(fit.Sol["year"], y @ year / (year @ year), "slope")
    assert_mean((fit.Sol["year"] - y @ year / (year @ year)) ** 2, 1 / (year @ year), "its variance")
