"""Building a model: names, designs, priors, and the refusal of bad input."""

import numpy as np
import pandas as pd
import polars
import pytest

import pyglmm
from pyglmm import PyglmmError, PyglmmWarning
from pyglmm.model.build import build_model

DATA = pd.DataFrame(
    {
        "y": [0.3, 1.2, -0.4, 2.2, 0.9, 1.7, -1.1, 0.5],
        "y2": [1.0, 0.2, 0.4, np.nan, 1.9, -0.7, 0.1, 0.8],
        "x": [1.0, 2, 3, 4, 5, 6, 7, 9],
        "sex": list("FMFMMFFM"),
        "g": list("aabbccaa"),
        "animal": [3, 4, 5, 6, 3, 4, 5, 6],
    }
)
PEDIGREE = pd.DataFrame({"id": list("123456"), "dam": [None, None, 1, 1, 3, 3], "sire": [None, None, 2, 2, 4, None]})
TWO = "cbind(y, y2) ~ trait - 1"


@pytest.mark.parametrize(
    ("random", "vcv", "sol"),
    [
        ("g", ["g"], ["g.a", "g.b", "g.c"]),
        ("g:sex", ["g:sex"], ["g:sex.a.F", "g:sex.b.F", "g:sex.c.F", "g:sex.a.M"]),
        ("idh(trait):g", ["traity.g", "traity2.g"], ["traity.g.a", "traity.g.b", "traity.g.c", "traity2.g.a"]),
        (
            "us(trait):g",
            ["traity:traity.g", "traity2:traity.g", "traity:traity2.g", "traity2:traity2.g"],
            ["traity.g.a"],
        ),
        (
            "us(1+x):g",
            ["(Intercept):(Intercept).g", "x:(Intercept).g", "(Intercept):x.g", "x:x.g"],
            ["(Intercept).g.a"],
        ),
        ("us(x):g", ["x:x.g"], ["x.g.a"]),
        ("idh(1+sex):g", ["(Intercept).g", "sexM.g"], ["(Intercept).g.a"]),
        ("idv(sex):g", ["sex.g"], ["sexF.g.a"]),
        ("idv(g)", ["g."], ["ga.NA.1", "gb.NA.1"]),
        ("us(at.level(trait,1)):g", ["at.level(trait, 1):at.level(trait, 1).g"], ["at.level(trait, 1).g.a"]),
    ],
)
def test_names_are_mcmcglmms(random, vcv, sol):
    model = build_model(TWO, DATA, random=random)
    (term,) = model.random
    assert list(term.entries) == vcv
    assert model.effect_names(term)[: len(sol)] == sol


def implied_covariance(model, values):
    """Of the stacked records, with these values in the model's covariance matrices."""
    total = 0
    for component in model.components:
        matrix = values[model.matrix_slices[component]].reshape(component.size, -1)
        design = component.design.toarray()
        total += design @ np.kron(matrix, np.linalg.inv((component.root(0).T @ component.root(0)).toarray())) @ design.T
    return total


def test_terms_are_kronecker_products_and_the_model_their_sum():
    model = build_model(
        TWO,
        DATA,
        PEDIGREE,
        random="us(trait):animal + idv(sex):animal + idh(1 + x):g",
        rcov="trait:units",
        mev=np.arange(16),
    )
    a = np.linalg.inv(pyglmm.inverse_a(PEDIGREE).inverse.toarray())[np.ix_(DATA.animal - 1, DATA.animal - 1)]
    sex, g = (DATA[name].to_numpy()[:, None] == DATA[name].to_numpy() for name in ("sex", "g"))
    shared = 5 * a * sex + g * (7 + 11 * np.outer(DATA.x, DATA.x))
    expected = np.kron([[2, 1], [1, 3]], a) + np.kron(np.ones((2, 2)), shared) + np.diag(np.arange(16) + 13)
    np.testing.assert_allclose(implied_covariance(model, np.array([2, 1, 1, 3, 5, 7, 11, 1, 13])), expected)


@pytest.mark.parametrize(
    ("right", "dropped", "kept"),
    [
        ("trait:sex", "traity2:sexM", ["(Intercept)", "traity:sexF", "traity2:sexF", "traity:sexM"]),
        (
            "trait - 1 + at.level(trait,1):sex",
            r"at.level\(trait, 1\):sexM",
            ["traity", "traity2", "at.level(trait, 1):sexF"],
        ),
        ("at.level(trait, 2):I(x == 4)", ".*TRUE", ["(Intercept)", "at.level(trait, 2):I(x == 4)FALSE"]),
    ],
)
def test_aliased_columns_are_dropped_by_name(right, dropped, kept):
    with pytest.warns(PyglmmWarning, match=f"removed: '{dropped}'"):
        assert build_model(f"cbind(y, y2) ~ {right}", DATA).fixed.names == kept


def test_a_covariate_for_each_trait():
    model = build_model("cbind(y, y2) ~ 0 + age", DATA.assign(age_y=DATA.x, age_y2=DATA.x + 10), aggregate="age")
    np.testing.assert_array_equal(model.fixed.design.toarray().ravel(), [*DATA.x, *(DATA.x + 10)])


def test_singular_ok_keeps_them():
    assert len(build_model("y ~ x + I(2 * x)", DATA, singular_ok=True, prior={"B": {"V": np.eye(3)}}).fixed.names) == 3


EXPANDED = {"V": 1, "nu": 1, "alpha.mu": 0, "alpha.V": 25}


@pytest.mark.parametrize(
    "G",
    [
        {"G1": None, "G2": EXPANDED},
        [None, EXPANDED],
        {"sex": EXPANDED},
        {"sex": {"V": [[1]], "nu": 1, "alpha_V": 25}},
        {"sex": pyglmm.HalfT(scale=5, df=1)},
    ],
)
def test_ways_to_write_one_prior(G):
    first, second = build_model("y ~ 1", DATA, random="g + sex", prior={"G": G}).random
    assert (first.default_prior, second.default_prior) == (True, False)
    assert (
        second.components[0].prior.describe()
        == "sd half-t, df = 1, scale = 5 (V = 1, nu = 1, alpha.mu = 0, alpha.V = 25)"
    )


def test_idh_gives_each_variance_the_full_nu():
    (term,) = build_model(
        TWO, DATA, rcov="idh(trait):units", prior={"R": {"V": [[2, 1], [1, 3]], "nu": 4, "fix": 2}}
    ).residual
    assert [c.prior.describe() for c in term.components] == ["inverse-Wishart, V = 2, nu = 4", "fixed at 3"]


def test_default_priors_follow_the_units_of_the_data_and_of_a_tree():
    data, tree = pyglmm.datasets.species()

    def scales(factor):
        stretched = pyglmm.Tree(tree.parents, tree.lengths * factor**2, tree.labels)
        model = build_model("y ~ 1", data.assign(y=data.log_mass * factor), stretched, random="animal", scale=False)
        return np.concatenate([component.scale for component in model.components])

    np.testing.assert_allclose(scales(100), scales(1) * [1, 100])


def test_columns_with_reserved_names_keep_their_meaning():
    model = build_model("y ~ units + trait + family", DATA.assign(units=DATA.x, trait=DATA.sex, family=DATA.g))
    assert model.fixed.names == ["(Intercept)", "units", "traitM", "familyb", "familyc"]
    assert model.residual[0].components[0].levels == 8


def test_what_a_frame_knows_is_kept():
    ordered = polars.DataFrame(
        {"y": [1.0, 2, 4], "g": polars.Series(["mid", "low", "high"], dtype=polars.Enum(["low", "mid", "high"]))}
    )
    assert build_model("y ~ g", ordered).fixed.names == ["(Intercept)", "gmid", "ghigh"]
    dated = DATA.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.x, "D")).set_index("g")
    np.testing.assert_allclose(
        build_model("y ~ I(day - min(day))", dated, random="g").fixed.design.toarray()[:, 1], DATA.x - 1
    )
    V = pd.DataFrame([[2, 0], [0, 1]], ["y2", "y"], ["y2", "y"])
    np.testing.assert_array_equal(
        build_model(TWO, DATA, prior={"R": pyglmm.Fixed(V)}).components[0].prior.V, np.diag([1, 2])
    )
    np.testing.assert_allclose(build_model("y ~ 1", DATA, mev=DATA.x[::-1]).random[0].design.diagonal() ** 2, DATA.x)


def test_a_prior_with_covariances_gets_a_residual_that_has_them():
    (term,) = build_model(
        "g ~ trait - 1", DATA, family="categorical", prior={"R": {"V": np.eye(2) + 1, "fix": 1}}
    ).residual
    assert term.label == "us(trait):units"


def test_ids_are_labels():
    spellings = [DATA.animal, DATA.animal.astype(float), DATA.animal.astype(str), "00" + DATA.animal.astype(str)]
    first, *others = (build_model("y ~ 1", DATA.assign(animal=ids), PEDIGREE, random="animal") for ids in spellings)
    assert all((first.components[0].design != other.components[0].design).nnz == 0 for other in others)


ONE = {"V": 1, "nu": 1}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "z ~ x"}, "no column 'z'"),
        ({"formula": "~ x"}, "response, one ~"),
        ({"formula": "y ~ y2"}, "y2 is missing or undefined in row 4"),
        ({"formula": "log(y) ~ x"}, r"log\(y\) is undefined in rows 3, 7"),
        ({"data": DATA.assign(x=[*"1234567", "n/k"])}, "'n/k' in row 8"),
        ({"data": DATA.assign(x=np.inf)}, "infinite in rows 1, 2, 3, 4, 5 and 3 more"),
        ({"data": "~ g"}, "Give random terms as random="),
        ({"formula": "y + x ~ 1"}, r"write cbind\(a, b\)"),
        ({"data": DATA[:0]}, "no rows"),
        ({"data": [1, 2]}, "must be a data frame"),
        ({"data": "absent.csv"}, "Cannot read 'absent.csv'"),
        ({"random": "nest"}, "no column 'nest'"),
        ({"random": "cor(sex):g"}, "not a variance function"),
        ({"random": "us(y2):g"}, "y2 is missing"),
        ({"random": "g", "pedigree": PEDIGREE}, "no random term is grouped by it"),
        ({"random": "animal", "pedigree": PEDIGREE[:4]}, r"Ids in the column 'animal'.*'5', '6' \(rows 3, 4, 7, 8\)"),
        ({"random": "animal", "pedigree": "(3:1,(4:0.5,5:0.5):0.5);"}, "not in its pedigree, tree or ginverse: '6'"),
        ({"random": "animal:sex", "pedigree": PEDIGREE}, r"Write idv\(sex\):animal"),
        ({"random": "g", "ginverse": {"G": None}}, "Did you mean 'g'"),
        ({"formula": TWO, "rcov": "units"}, "one residual to several records"),
        ({"formula": TWO, "rcov": "us(at.level(trait, 1)):units"}, "no residual to 'y2'"),
        ({"rcov": "us(1 + x):units"}, "more than one residual"),
        ({"rcov": "us(x):units"}, "by a covariate"),
        ({"formula": TWO, "data": DATA.assign(trait=1)}, "Rename that column"),
        (
            {"formula": TWO, "random": "us(trait):g", "prior": {"G": {"G1": ONE}}},
            r"for us\(trait\):g, has a 1 × 1 V, and needs a 2 × 2",
        ),
        ({"prior": {"B": {"mu": [0, 0, 0]}}}, "3 values of mu, and needs 2"),
        ({"prior": {"r": ONE}}, "unknown key 'r'. Did you mean 'R'"),
        ({"prior": {"R": {"V": 1, "n": 1}}}, "unknown key 'n'. Did you mean 'nu'"),
        ({"prior": {"R": {"V": 1}}}, "needs 'nu'"),
        ({"prior": {"R": {"V": -1, "nu": 1}}}, "positive definite V"),
        ({"prior": {"R": {"V": "big", "nu": 1}}}, "must be a number"),
        ({"prior": {"R": {**ONE, "fix": 2}}}, "fix = 2"),
        ({"prior": {"R": {**ONE, "alpha.mu": 1, "alpha.V": 1}}}, "only as a half-t"),
        ({"random": "g", "prior": {"G": {"G1": {**ONE, "alpha.v": 1}}}}, "Did you mean 'alpha.V'"),
        ({"random": "g", "prior": {"G": {"G1": ONE, "G2": ONE}}}, "has 'G2', but the terms for it are 'g'"),
        ({"random": "g + sex", "prior": {"G": [ONE]}}, "1 entries for 2 terms"),
        ({"random": "g + idh(x):g", "prior": {"G": {"g": ONE, "G1": ONE}}}, "two entries"),
        ({"aggregate": "age"}, "the data lack 'age_y'"),
        ({"mev": "se"}, "column 'se'"),
        ({"mev": [1, 2]}, "2 values, and needs 8"),
        ({"mev": "y"}, "negative or infinite in rows 3, 7"),
        ({"nitt": 100, "burnin": 100}, "no draw would be kept"),
        ({"nitt": 10.5}, "nitt must be a whole number"),
        ({"chains": 0}, "chains must be"),
        ({"sampler": "gibs"}, "Did you mean 'gibbs'"),
        ({"solver": "lu"}, "Choose from 'auto'"),
        ({"start": {"R": np.eye(2)}}, "needs a 1 × 1"),
        ({"nitt": 10**13}, "would need .* GB"),
    ],
)
def test_bad_input_is_refused_by_name(options, message):
    with pytest.raises(PyglmmError, match=message):
        pyglmm.fit(**{"formula": "y ~ x", "data": DATA, "verbose": False} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": {"R": {"V": 1, "nu": 0}}}, "improper"),
        ({"random": "g", "prior": {"G": [{"V": 1, "fix": 1, "alpha.V": 1}]}}, "both fix and alpha.V"),
        ({"rcov": "us(sex):units"}, "No level of units has both 'sexF' and 'sexM'"),
        ({"formula": "g ~ 1", "family": "threshold"}, "alphabetical order: 'a', 'b', 'c'"),
        ({"formula": "cbind(y, animal) ~ trait", "family": ["gaussian", "categorical"]}, "If they are counts"),
        ({"random": "y2"}, "y2 is missing in row 4, which get no effect"),
    ],
)
def test_doubtful_input_draws_a_warning_at_the_callers_line(options, message):
    with pytest.warns(PyglmmWarning, match=message) as caught:
        build_model(**{"formula": "y ~ x", "data": DATA} | options)
    assert caught[0].filename == __file__
