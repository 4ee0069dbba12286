"""`fit.loadings`, against loadings that are known."""

import numpy as np
import pandas as pd
import pytest
from support.breeding_cases import DATA, PEDIGREE
from support.oracles import MOST_Z, quick

import pyglmm
from pyglmm import PyglmmError
from pyglmm.results.genetics.loadings import decompose

LOADINGS = np.array([[1.2, 0.9, 1.0, 0.8, 1.1, 0.7], [0.7, -0.8, 0.5, -0.6, -0.4, 0.6]]).T


@pytest.mark.parametrize(("size", "factors"), [(3, 1), (5, 2), (6, 2), (7, 3), (20, 4)])
def test_a_matrix_is_split_into_the_loadings_that_made_it(size, factors, rng):
    loadings, specific = rng.normal(size=(50, size, factors)), rng.uniform(0.1, 2, (50, size))
    found, found_specific = decompose(loadings @ loadings.mT + specific[:, None] * np.eye(size), factors)
    np.testing.assert_allclose(found_specific, specific, atol=1e-6)
    np.testing.assert_allclose(found @ found.mT, loadings @ loadings.mT, atol=1e-6)


def test_loadings_recover_the_principal_axes_of_the_true_ones(force, rng):
    force("spectral")
    values = rng.normal(size=(400, 2)) @ LOADINGS.T + rng.normal(size=(400, 6)) * np.sqrt(0.3 + 0.1)
    data = pd.DataFrame(values, columns=list("abcdef")).assign(line=np.arange(400))
    options = {"random": "fa(trait, 2):line", "rcov": "idv(trait):units", "prior": {"R": pyglmm.Fixed(0.1)}}
    fit = quick("cbind(a, b, c, d, e, f) ~ trait - 1", data, nitt=1000, burnin=400, **options)
    draws, (axes, lengths, _) = fit.loadings(), np.linalg.svd(LOADINGS, full_matrices=False)
    assert draws.columns.tolist() == [
        (part, trait) for part in ("factor1", "factor2", "specific") for trait in "abcdef"
    ]
    found = draws.to_numpy().reshape(-1, 3, 6)
    rebuilt = found[:, :2].mT @ found[:, :2] + found[:, 2:] * np.eye(6)
    np.testing.assert_allclose(rebuilt.reshape(-1, 36), fit.covariance("line"), atol=1e-6)
    mean, sd = found.mean(axis=0), found.std(axis=0)
    assert (mean[:2].sum(axis=1) > 0).all() and sd.max() < 0.12
    truth = np.vstack([(axes * lengths * np.sign((axes * mean[:2].T).sum(axis=0))).T, np.full(6, 0.3)])
    assert np.abs((mean - truth) / sd).max() < MOST_Z


@pytest.mark.parametrize(
    ("random", "term", "message"),
    [
        ("us(trait):animal", None, "has no loadings"),
        ("fa(trait, 1):animal", "units", "has no loadings"),
        ("fa(trait, 2):animal", None, "at least 5 columns and it has 3"),
    ],
)
def test_loadings_that_are_refused(random, term, message, force):
    force("spectral")
    fit = quick("cbind(a, b, x) ~ trait - 1", DATA, PEDIGREE, random=random)
    with pytest.raises(PyglmmError, match=message):
        fit.loadings(term)
