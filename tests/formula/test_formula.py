"""The grammar, and model matrices against R's."""

import numpy as np
import pandas as pd
import pytest
from support.formula_cases import DATA, design

from pyglmm import PyglmmError
from pyglmm.formula.variance import read_formulas
from pyglmm.model.terms.structures import STRUCTURES

# From R 4.2's model.matrix: the names, and the sum of each element times sqrt(row × column).
FROM_R = [
    ("x + g", "(Intercept) | x | gb | gc", 431.93112),
    ("g + x - 1", "ga | gb | gc | x", 558.48347),
    ("0 + x:g", "x:ga | x:gb | x:gc", 364.30691),
    ("sex*g", "(Intercept) | sexM | gb | gc | sexM:gb | sexM:gc", 113.48837),
    ("sex:g", "(Intercept) | sexF:ga | sexM:ga | sexF:gb | sexM:gb | sexF:gc | sexM:gc", 90.521876),
    ("sex:g - 1", "sexF:ga | sexM:ga | sexF:gb | sexM:gb | sexF:gc | sexM:gc", 53.258343),
    ("sex:x + sex:g - 1", "sexF:x | sexM:x | sexF:gb | sexM:gb | sexF:gc | sexM:gc", 360.56108),
    ("x:g + sex - 1", "sexF | sexM | x:ga | x:gb | x:gc", 555.40839),
    ("g:sex + sex", "(Intercept) | sexM | gb:sexF | gc:sexF | gb:sexM | gc:sexM", 92.719862),
    ("sex - 1 + sex:g", "sexF | sexM | sexF:gb | sexM:gb | sexF:gc | sexM:gc", 77.29979),
    ("sex/x", "(Intercept) | sexM | sexF:x | sexM:x", 538.12112),
    ("g/sex", "(Intercept) | gb | gc | ga:sexM | gb:sexM | gc:sexM", 94.657998),
    ("x %in% g + g", "(Intercept) | gb | gc | x:ga | x:gb | x:gc", 641.40745),
    ("(x + z + sex)^2", "(Intercept) | x | z | sexM | x:z | x:sexM | z:sexM", 4060.4127),
    ("x*z*sex - x:z:sex", "(Intercept) | x | z | sexM | x:z | x:sexM | z:sexM", 4060.4127),
    ("flag", "(Intercept) | flagTRUE", 48.004374),
    ("flag - 1", "flagFALSE | flagTRUE", 34.742325),
    ("o", "(Intercept) | o.L | o.Q", 35.175859),
    ("o:x", "(Intercept) | olo:x | omid:x | ohi:x", 515.50801),
    ("o - 1", "olo | omid | ohi", 42.932242),
    ("log(body.mass) + I(x^2)", "(Intercept) | log(body.mass) | I(x^2)", 4902.6849),
    ("sqrt(x):factor(sex)", "(Intercept) | sqrt(x):factor(sex)F | sqrt(x):factor(sex)M", 162.81929),
    ("poly(x, 2)", "(Intercept) | poly(x, 2)1 | poly(x, 2)2", 31.943994),
    (
        "poly(x,2):sex",
        "(Intercept) | poly(x, 2)1:sexF | poly(x, 2)2:sexF | poly(x, 2)1:sexM | poly(x, 2)2:sexM",
        33.421772,
    ),
    ("poly(x, 2, raw=TRUE)", "(Intercept) | poly(x, 2, raw = TRUE)1 | poly(x, 2, raw = TRUE)2", 5190.8863),
    ("scale(x)", "(Intercept) | scale(x)", 41.088759),
    ("I(x > 5)", "(Intercept) | I(x > 5)TRUE", 61.921213),
    ("I((x+1)/2*z)", "(Intercept) | I((x + 1)/2 * z)", 1020.6228),
    ("I(g == 'a')", '(Intercept) | I(g == "a")TRUE', 43.101698),
    ("relevel(g, ref='c')", '(Intercept) | relevel(g, ref = "c")a | relevel(g, ref = "c")b', 58.357652),
    ("factor(z > 4) + log(x, 2)", "(Intercept) | factor(z > 4)TRUE | log(x, 2)", 197.0198),
    ("-1 + x + 1", "(Intercept) | x", 395.38388),
    ("as.numeric(factor(g))", "(Intercept) | as.numeric(factor(g))", 113.1802),
    ("I(g %in% c('a','b'))", '(Intercept) | I(g %in% c("a", "b"))TRUE', 55.558132),
]


@pytest.mark.parametrize(("right", "names", "checksum"), FROM_R)
def test_model_matrix_is_rs(right, names, checksum):
    found = design(right)
    assert " | ".join(found.names) == names
    weights = np.sqrt(np.outer(np.arange(1, 13), np.arange(1, len(found.names) + 1)))
    assert (found.matrix.toarray() * weights).sum() == pytest.approx(checksum, rel=1e-7)


def test_level_helpers():
    found = design("at.level(g, 1:2):x + at.set(g, c('a', 'c')) - 1")
    assert found.names == ['at.set(g, c("a", "c"))', "at.level(g, 1:2)1:x", "at.level(g, 1:2)2:x"]
    expected = [DATA.g != "b", (DATA.g == "a") * DATA.x, (DATA.g == "b") * DATA.x]
    np.testing.assert_array_equal(found.matrix.toarray().T, expected)


def test_text_is_sorted_whatever_its_case():
    assert design("t - 1", pd.DataFrame({"t": ["b", "C", "A", "a"]})).names == ["ta", "tA", "tb", "tC"]


def test_odd_names_go_in_backticks():
    assert design("`wing size` + größe", pd.DataFrame({"wing size": [1, 2], "größe": [3, 5]})).names[1:] == [
        "`wing size`",
        "größe",
    ]


def test_new_data_are_encoded_as_the_fitted_data_were():
    right, memory = "poly(x, 3) + scale(z) + g + o", {}
    whole = design(right, memory=memory)
    part = design(right, DATA.iloc[[0, 3]].reset_index(drop=True), memory)
    np.testing.assert_allclose(part.matrix.toarray(), whole.matrix.toarray()[[0, 3]])
    with pytest.raises(PyglmmError, match="lacked: 'new'"):
        design(right, DATA.assign(g="new"), memory)


@pytest.mark.parametrize(
    ("formula", "random", "residual"),
    [
        ("y ~ x + (1 | g)", ["g"], []),
        ("y ~ x + (x | g)", ["us(1 + x):g"], []),
        ("y ~ (0 + x | g) + (1 + x || h)", ["us(x):g", "idh(1 + x):h"], []),
        ("y ~ (1 | a/b)", ["a", "a:b"], []),
        ("y ~ trait - 1 + us(trait):animal + idh(trait):units", ["us(trait):animal"], ["idh(trait):units"]),
        ("y ~ animal:us(trait) + idv(h)", ["us(trait):animal", "idv(h)"], []),
    ],
)
def test_terms_in_the_main_formula(formula, random, residual):
    found = read_formulas(formula, None, None, STRUCTURES)
    assert [term.label for term in found.random] == random
    assert [term.label for term in found.residual] == residual


def test_random_terms_keep_their_order():
    found = read_formulas("y ~ (1 | first)", "~ a:b + c + us(x):d", "units", STRUCTURES)
    assert [term.label for term in found.random] == ["first", "a:b", "c", "us(x):d"]


@pytest.mark.parametrize(
    ("right", "message", "marked"),
    [
        ("x + (z", "never closed", "("),
        ("x + z)", "never opened", ")"),
        ("x z", "operator is missing", "z"),
        ("x + * z", "missing here", "*"),
        ("x + z$a", "cannot stand here", "$"),
        ("x + sexx", "Did you mean 'sex'", "sexx"),
        ("x + lgo(z)", "Did you mean 'log'", "lgo(z)"),
        ("__import__('os')", "no function", "__import__('os')"),
        ("x^2", r"write I\(x\^2\)", "x^2"),
        ("2*x", "inside I", "2"),
        ("log(sex)", "Numbers are needed", "log(sex)"),
        ("log(x - 2)", "undefined in row 1", "log(x - 2)"),
        ("at.level(g, 4)", "no level number 4", "at.level(g, 4)"),
        ("poly(x, 2, 3, 4)", "too many", "poly(x, 2, 3, 4)"),
        ("x - (1 | g)", "cannot be subtracted", "(1 | g)"),
        ("us():g", "one formula", "us()"),
        ("x:offset(z)", "stands alone", "offset(z)"),
        ("mm(g + sex):o", "only factor", "mm(g + sex)"),
        ("(1 | g) + (1 | g)", "twice", "(1 | g)"),
    ],
)
def test_an_error_points_at_its_place(right, message, marked):
    with pytest.raises(PyglmmError, match=message) as caught:
        design(right)
    line, marks = str(caught.value).splitlines()[-2:]
    assert line[marks.index("^") : len(marks)] == marked


def test_long_formulas_are_read_and_deep_ones_refused():
    assert (
        len(read_formulas("y ~ " + " + ".join(f"x{i}" for i in range(3000)), None, None, STRUCTURES).fixed.terms)
        == 3000
    )
    with pytest.raises(PyglmmError, match="nested at most"):
        design("(" * 500 + "x" + ")" * 500)
