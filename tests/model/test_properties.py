"""Properties that must hold of any input. The examples are the same in every run."""

import contextlib
import os
import warnings

import numpy as np
import pandas as pd
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support.oracles import tabular_a

import pyglmm
from pyglmm import PyglmmError, PyglmmWarning
from pyglmm.formula.functions import FUNCTIONS
from pyglmm.io.newick import parse_trees
from pyglmm.latent.layout import Layout
from pyglmm.model.build import build_model
from pyglmm.model.terms.structures import STRUCTURES

EXAMPLES = int(os.environ.get("PROPERTY_EXAMPLES", 300))
seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=EXAMPLES, suppress_health_check=list(HealthCheck)
)

DATA = pd.DataFrame(
    {
        "y": [1.0, 4, 2, 8, 5, 7],
        "z": [0, 1, 1, 0, 1, 0],
        "x": [0.5, 2, -1, 3, 0, 1],
        "g": list("aabbcc"),
        "h": [*"abab", None, "c"],
    }
)
ATOMS = [
    "y",
    "z",
    "x",
    "g",
    "h",
    "trait",
    "units",
    "0",
    "1",
    "2",
    "0.5",
    "1e308",
    "1e999",
    "TRUE",
    "'a'",
    '"dberkson"',
    ".",
]
CALLS = [
    *FUNCTIONS,
    *STRUCTURES,
    "ante1",
    "antec1v",
    "cbind",
    "mm",
    "str",
    "offset",
    "path",
    "sir",
    "me",
    "mult.memb",
    "dominance",
]
OPERATORS = ["+", "+", "+", "-", "*", "/", ":", ":", "^", "|", "||", "%in%", "==", "<", "&", "~"]
KEYWORDS = ["", "", "", "", "", "k = ", "degree = ", "levels = ", "type = ", "group = ", "memory = ", "knots = ", "~"]


def _larger(inner):
    arguments = st.lists(st.builds(str.__add__, st.sampled_from(KEYWORDS), inner), max_size=3).map(", ".join)
    return st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from(OPERATORS), inner),
        st.builds("{}({})".format, st.sampled_from(CALLS), arguments),
        st.builds("{}({}):{}".format, st.sampled_from(CALLS), arguments, st.sampled_from(["g", "units", "h"])),
        st.builds("{}({})".format, st.sampled_from(["", "-", "!"]), inner),
    )


expressions = st.recursive(st.sampled_from(ATOMS), _larger, max_leaves=6)
soup = st.lists(st.sampled_from([*ATOMS, *CALLS[-12:], *OPERATORS, *"((()))`', \n"]), max_size=12).map("".join)
left_sides = st.sampled_from(["y", "y", "cbind(y, x)", "cbind(y, x)"]) | expressions


def model_or_error(formula, **options):
    with warnings.catch_warnings(action="ignore", category=PyglmmWarning), contextlib.suppress(PyglmmError):
        layout = Layout(build_model(formula, DATA, **options))
        assert np.isfinite(layout.design.data).all()
        assert np.isfinite(layout.offset).all()


@seeded
@given(st.text() | soup, st.none() | st.text() | soup)
def test_any_text_gives_a_model_or_an_error(formula, random):
    model_or_error(formula, random=random)
    model_or_error(f"y ~ {formula}")


@settings(seeded, max_examples=4 * EXAMPLES)
@given(left_sides, expressions, st.sampled_from(["fixed", "fixed", "random", "rcov"]))
def test_any_grammatical_formula_gives_a_model_or_an_error(left, terms, place):
    model_or_error(f"{left} ~ {terms}") if place == "fixed" else model_or_error(f"{left} ~ 1", **{place: terms})


@seeded
@given(st.text("(),:;'[]AB1.e- #NEXUStree=", max_size=25))
def test_any_text_gives_trees_or_an_error(text):
    with contextlib.suppress(ValueError):
        for tree in parse_trees(text):
            assert (tree.parents < np.arange(len(tree.parents))).all()


@st.composite
def pedigrees(draw):
    """Each animal's parents, among those before it, and an order for the rows. The second has a known parent."""
    size = draw(st.integers(3, 14))
    parents = [(-1, -1), (0, -1), *([draw(st.integers(-1, i - 1)) for _ in range(2)] for i in range(2, size))]
    return np.array(parents).T, draw(st.permutations(range(size)))


SPELLINGS = [
    lambda i: i + 1,
    lambda i: float(i + 1),
    lambda i: f" {i + 1}.0",
    lambda i: f"{i + 1:04}",
    lambda i: f"é {99 - i}",
    lambda i: 123456789012345600 + i,
]


def written(parents, order, spell):
    ids = np.array([*map(spell, range(len(order))), None], object)
    return pd.DataFrame({"id": ids[:-1], "dam": ids[parents[0]], "sire": ids[parents[1]]}).iloc[list(order)]


@seeded
@given(pedigrees())
def test_the_inverse_of_any_pedigree(pedigree):
    (parents, order), a = pedigree, tabular_a(*pedigree[0])
    related = pyglmm.inverse_a(written(parents, order, SPELLINGS[0]))
    np.testing.assert_allclose(related.inverse @ a[np.ix_(order, order)], np.eye(len(a)), atol=1e-8)
    np.testing.assert_allclose(related.inbreeding, np.diag(a)[list(order)] - 1, atol=1e-12)


def distribution(data, pedigree):
    """What the likelihood and the default priors depend on, by record."""
    model = build_model("y ~ x + g + us(1 + x):animal + (1 | again) + idh(g):units", data, pedigree, singular_ok=True)
    parts = [model.fixed.design @ model.fixed.design.T]
    for component in model.components:
        root = component.root(0).toarray()
        covariance = np.kron(np.diag(component.scale**2) + 0.01, np.linalg.inv(root.T @ root))
        parts.append(component.design @ covariance @ component.design.T)
    return model.fixed.names, np.array([part if isinstance(part, np.ndarray) else part.toarray() for part in parts])


@settings(seeded, max_examples=EXAMPLES // 3)
@given(pedigrees(), st.permutations(range(6)), st.sampled_from(SPELLINGS), st.data())
def test_a_model_is_the_same_in_any_order_of_rows_and_spelling_of_ids(pedigree, rows, spell, choices):
    parents, order = pedigree
    animals = choices.draw(st.lists(st.integers(0, len(order) - 1), min_size=6, max_size=6))
    plain = DATA.assign(animal=[i + 1 for i in animals], again=animals)
    other = DATA.assign(animal=list(map(spell, animals)), again=list(map(spell, animals))).iloc[list(rows)]
    names, expected = distribution(plain, written(parents, range(len(order)), SPELLINGS[0]))
    other_names, found = distribution(other, written(parents, order, spell))
    assert names == other_names
    np.testing.assert_allclose(found, expected[:, rows][:, :, rows], atol=1e-8)
