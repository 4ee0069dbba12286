"""The target of the factor scores, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from support.oracles import normal_prior, quick

import pyglmm
from pyglmm.compiled.random import Random
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import new_state
from pyglmm.model.build import build_model
from pyglmm.sampling.samplers.scores.sites import RotatedTrials, Trials
from pyglmm.sampling.samplers.scores.target import Scores
from pyglmm.sampling.targets.coordinates import Parameterisation, transform


@pytest.fixture
def trial(rng):
    markers, ids = rng.normal(size=(12, 30)), [f"L{i}" for i in range(12)]
    lines, count = rng.permutation(40) % 9, 40
    data = pd.DataFrame(
        {"line": np.take(ids, lines), "site": np.resize(list("abcd"), count), "block": np.arange(count) % 3}
    )
    data = data.assign(y=rng.normal(size=count), w=rng.uniform(0.5, 2, count))
    return data, pd.DataFrame(markers @ markers.T / 30, ids, ids)


def test_the_density_and_its_gradient(trial, rng):
    data, kinship = trial
    terms = {"random": "fa(site, 2):line + block", "rcov": "idh(site):units", "weights": "w"}
    related = {"line": pyglmm.relationship(kinship)}
    layout = Layout(build_model("y ~ site", data, **terms, ginverse=related, prior={"B": normal_prior(4)}))
    trials, state = Trials.find(layout), new_state(layout, Random.seeded(0))
    rotated = RotatedTrials(trials)
    scores = Scores.of(state, Parameterisation.of(layout), trials, rotated)
    target, site, line = scores.target().target, pd.factorize(data.site)[0], kinship.index.get_indexer(data.line)
    known = rotated.basis.T / rotated.prior_precisions @ rotated.basis
    np.testing.assert_allclose(known, trials.component.covariance(0, np.eye(12)), atol=1e-9)
    fixed, gaps = layout.model.fixed.design.toarray(), []
    for _ in range(3):
        position = rng.normal(size=len(scores.point.position)) / 2
        found, sampled = target.log_density_at(position), scores.xi.shape[1]
        block, *residual = (layout.matrix_of(c, state.covariances)[0, 0] for c in layout.model.components[1:])
        specific = np.equal.outer(site, site) * scores.loadings.specific.values[site] * known[np.ix_(line, line)]
        whole = specific + 2 * fixed @ fixed.T + block * np.equal.outer(*[data.block.to_numpy()] * 2)
        whole += np.diag(np.take(residual, site) / data.w)
        left = data.y - (scores.loadings.columns.T @ scores.xi @ rotated.basis[:sampled])[site, line]
        squares = left @ np.linalg.solve(whole, left) + (scores.xi**2 * rotated.prior_precisions[:sampled]).sum()
        gaps.append(found - transform(scores.coordinates) + (np.linalg.slogdet(whole)[1] + squares) / 2)
        steps = 1e-6 * np.eye(len(position))
        slopes = [(target.log_density_at(position + h) - target.log_density_at(position - h)) / 2e-6 for h in steps]
        np.testing.assert_allclose(target.gradient_at(position), slopes, rtol=1e-4, atol=1e-4)
    assert np.ptp(gaps) < 1e-7


@pytest.mark.parametrize(
    "terms",
    [
        {"random": "us(site):line"},
        {"random": "fa(site, 1):line + line"},
        {"random": "fa(site, 1):line", "rcov": "idh(factor(block)):units"},
    ],
)
def test_other_models_are_told_to_use_another_sampler(terms, trial):
    data, kinship = trial
    with pytest.raises(pyglmm.PyglmmError, match=r'not a related fa\(\) term.*Use sampler="auto"'):
        quick("y ~ site", data, **terms, ginverse={"line": pyglmm.relationship(kinship)}, sampler="factor-scores")
