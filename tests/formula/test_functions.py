"""The functions of formulas, in R's spellings against R, and in Python's against formulaic."""

import json
from pathlib import Path

import formulaic
import numpy as np
import pandas as pd
import pytest
from support import formula_cases
from support.oracles import quick

import pyglmm
from pyglmm import PyglmmError
from pyglmm.model.build import build_model
from pyglmm.model.newdata import NewTable

DATA = formula_cases.DATA.assign(
    p=[0.05, 0.15, 0.25, 0.35, 0.45, 0.55, 0.65, 0.75, 0.85, 0.95, 0.5, 0.125],
    m=[1, None, *range(3, 11), None, 12],
    day=[f"2024-01-{day:02d}" for day in range(2, 26, 2)],
    f=formula_cases.DATA.g.astype("category"),
    dose=[2, 3, 7] * 4,
    **{"wing size": np.arange(12.0) ** 2},
)
# From R 4.2's model.matrix: each formula, its columns' names, and their sums with the weights sqrt(row).
FROM_R = json.loads(Path(__file__).with_name("r_columns.json").read_text())


def design(right, data=DATA, memory=None):
    return formula_cases.design(right, data, memory)


@pytest.mark.parametrize(("right", "names", "sums"), FROM_R, ids=[case[0] for case in FROM_R])
def test_columns_are_rs(right, names, sums):
    found = design(right)
    assert found.names == names
    np.testing.assert_allclose(np.sqrt(np.arange(1, 13)) @ found.matrix, sums, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    "right",
    [
        "np.log(x) + np.sqrt(z) + np.arcsin(p) + np.power(x, 2) + np.maximum(x, z) + np.clip(x, 3, 9)",
        "np.where(x > 5, x, 0) + np.round(p, 1) + np.sin(2 * np.pi * x / 12) + exp2(p)",
        "{x**2} + {x // 2 + z % 3} + I(-x**2) + I((x - x.mean()) / x.std()) + I(x / np.std(x))",
        "center(x) + standardize(z) + scale(p, center=True, ddof=0)",
        "Q('wing size') + np.log1p(`wing size`)",
        "bs(x, df=4) + bs(z, knots=[3, 6], degree=2) + bs(p, df=4, lower_bound=0, upper_bound=1)",
        "0 + bs(x, df=5, include_intercept=True)",
        "cr(x, df=3) + cr(z, df=3, constraints='center') + cc(p, knots=(0.3, 0.6), lower_bound=0, upper_bound=1)",
        "C(g) + C(dose) + C(sex, levels=['M', 'F'])",
        "C(g, contr.sum) + C(dose, Sum) + C(f, Helmert(reverse=False, scale=True))",
        "C(g, Treatment('b')) + C(dose, Treatment(reference=7)) + C(f, contr.treatment(base='c'))",
        "C(g, contr.diff) + C(dose, contr.poly(scores=[2, 3, 7])) + C(f, contrasts=contr.SAS)",
    ],
)
def test_columns_are_formulaics(right):
    expected = formulaic.model_matrix(right, DATA, context={})
    np.testing.assert_allclose(design(right).matrix.toarray(), expected, atol=1e-12)
    model = build_model(
        formulaic.Formula(f"z ~ {right}"), DATA, singular_ok=True, prior={"B": {"V": np.eye(expected.shape[1])}}
    )
    np.testing.assert_allclose(model.fixed.design.toarray(), expected, atol=1e-12)


def test_python_spellings_are_named_as_r_would():
    found = design("{x**2} + np.log(x) + C(g, Treatment('b')) + poly(x, 3)[:, -1]")
    assert [name[-1] for name in design("C(dose, contr.treatment(base=7))").names[1:]] == ["2", "3"]
    coded = 'C(g, Treatment("b"))'
    assert found.names[1:] == ["I(x^2)", "np.log(x)", f"{coded}a", f"{coded}c", "poly(x, 3)[:, -1]"]
    np.testing.assert_array_equal(found.matrix.toarray()[:, -1], design("poly(x, 3)").matrix.toarray()[:, -1])


def test_formula_objects_keep_the_order_of_random_terms():
    model = build_model(
        formulaic.Formula("x + z ~ 0 + trait"),
        DATA,
        random=formulaic.Formula("us(trait):g + sex"),
        rcov=formulaic.Formula("~ idh(trait):units"),
    )
    assert model.formula == "cbind(x, z) ~ 0 + trait"
    assert [term.label for term in model.terms] == ["us(trait):g", "sex", "idh(trait):units"]
    with pytest.raises(PyglmmError, match="one part on each side"):
        build_model(formulaic.Formula("x ~ z | g"), DATA)
    with pytest.raises(PyglmmError, match="no function __import__"):
        build_model(formulaic.Formula("x ~ {__import__('os') + 1}"), DATA)


def test_a_comment_runs_to_the_end_of_its_line():
    assert design("x +  # it's a slope (\n I(g == '#') # + z", DATA.assign(g=["#", "a"] * 6)).names[1:] == [
        "x",
        'I(g == "#")TRUE',
    ]


LEARNT = (
    "ns(x, 2)",
    "bs(x, df=4)",
    "cr(x, df=3, constraints='center')",
    "cc(x, df=3, constraints='center')",
    "cut(x, 3) + cut(z, quantile(z), include.lowest = TRUE)",
    "C(g, contr.sum)",
    "C(dose, Treatment(3))",
    "center(x) + rank(z) + ave(x, g) + I(p/sum(p)) + poly(x, 2)[, 2]",
    "ifelse(x > 5, 'big', 'small') + paste(g, 'x')",
)


@pytest.mark.parametrize("right", LEARNT)
def test_new_rows_are_encoded_with_what_the_fit_learnt(right):
    model = build_model(f"m ~ {right}", DATA.assign(df=0))
    found = NewTable(model, DATA.iloc[[7, 2, 2]]).fixed
    np.testing.assert_allclose(found.toarray(), model.fixed.design.toarray()[[7, 2, 2]], atol=1e-12)


def test_a_saved_fit_predicts_with_its_knots_and_levels(tmp_path):
    data = pd.concat([DATA] * 5, ignore_index=True)
    data = data.assign(**{name: np.random.default_rng(i).uniform(1, 15, 60) for i, name in enumerate("xyzp")})
    right = "ns(x, 3) + bs(z, df=4) + cr(p, df=3, constraints='center') + C(g, contr.sum) + ave(x, sex) + cut(x, 2)"
    fit = quick(formulaic.Formula(f"y ~ {right}"), data, nitt=120)
    fit.save(tmp_path / "fit.nc")
    expected = fit._model.fixed.design[:3] @ fit.Sol.mean().to_numpy()
    np.testing.assert_allclose(pyglmm.load(tmp_path / "fit.nc").predict(data[:3])["fit"], expected)


def test_a_natural_spline_goes_on_straight():
    model = build_model("z ~ ns(x, 3)", DATA)
    beyond = NewTable(model, {"x": [15, 20, 25]}).fixed.toarray()
    np.testing.assert_allclose(beyond[1], beyond.mean(axis=0))


@pytest.mark.parametrize(
    ("left", "same"),
    [
        ("c(x, z)", "cbind(x, z)"),
        ("cbind(c(x, z), p)", "cbind(x, z, p)"),
        ("c(x, z + 1) * 10", "cbind(x * 10, (z + 1) * 10)"),
        ("log(cbind(a = x, z))", "cbind(a = log(x), log(z))"),
        ("c(x, z)/c(p, dose)", "cbind(x/p, z/dose)"),
        ("scale(cbind(x, z))", "cbind(scale(x), scale(z))"),
        ("Y", "cbind(Y1 = x, Y2 = z)"),
    ],
)
def test_ways_to_join_responses(left, same):
    data = {**DATA.to_dict("series"), "Y": DATA[["x", "z"]].to_numpy()}
    found, expected = (build_model(f"{spelling} ~ trait - 1", data).responses for spelling in (left, same))
    assert found.trait.levels == expected.trait.levels
    np.testing.assert_allclose(found.start, expected.start)


@pytest.mark.parametrize("name", ["cumsum", "lag", "plnorm", "rowMedians", "prod", "dgamma", "cummax", "np.cumsum"])
def test_a_real_function_is_not_taken_for_a_misspelling(name):
    with pytest.raises(PyglmmError, match="compute the value as a column"):
        design(f"{name}(x)")


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("as.facter(g)", "Did you mean 'as.factor'"),
        ("s(x)", r"idv\(spl"),
        ("car::logit(p)", "functions of car are not known"),
        ("d$x", "name alone"),
        ("x[1]", "pick columns"),
        ("poly(x, 2)[, 3]", "2 columns, numbered from 1"),
        ("cut(x, c(1.5, 5, 15))", "leave out 1.5"),
        ("I(x/max(x, 20))", "use pmax"),
        ("bs(x, df = 2)", "from 3 to"),
        ("ns(x, knots = 20)", "within the boundary"),
        ("C(g, contr.summ)", "Did you mean 'contr.sum'"),
        ("C(g, Treatment('d'))", "no level 'd'"),
        ("C(dose, contr.treatment(base = 2))", "could be '2', '3'"),
        ("C(dose, contr.treatment(3))", "count of levels"),
    ],
)
def test_what_cannot_be_read_is_explained(right, message):
    with pytest.raises(PyglmmError, match=message):
        design(right)
