"""Each target's density against dense algebra, and its gradient against differences."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.oracles import assert_gradient, random_pedigree

import pyglmm
from pyglmm.compiled.random import Random
from pyglmm.latent.layout import Layout
from pyglmm.latent.start import Start
from pyglmm.model.build import build_model
from pyglmm.sampling.samplers.choice import choose
from pyglmm.sampling.targets.coordinates import transform

RNG = np.random.default_rng(3)
PEDIGREE, A = random_pedigree(RNG, 40, founders=6)
N = 60
DATA = pd.DataFrame(RNG.normal(size=(N, 6)), columns=["a", "b", "c", "d", "e", "x"]).assign(
    animal=PEDIGREE["id"].to_numpy()[RNG.integers(8, 40, N)],
    pen=RNG.integers(7, size=N),
    count=RNG.poisson(2, N) * RNG.integers(2, size=N),
    grade=RNG.integers(4, size=N),
    rank=RNG.integers(3, size=N),
    yes=RNG.integers(2, size=N),
)
GAPS = DATA.assign(**{name: DATA[name].mask(RNG.random(N) < 0.2) for name in ("a", "b", "count", "grade")})
MARKERS = RNG.normal(size=(40, 12))
SINGULAR = {"ginverse": {"animal": pyglmm.relationship(MARKERS @ MARKERS.T / 12, PEDIGREE["id"])}, "pedigree": None}
THREE, FIVE = "cbind(a, b, c) ~ trait - 1 + trait:x", "cbind(a, b, c, d, e) ~ trait - 1"
PARTLY_FIXED = {"V": np.eye(3) + 0.2, "nu": 5, "fix": 2}
GAUSSIAN = {
    "us": (THREE, {"random": "us(trait):animal"}),
    "idh and corg": (THREE, {"random": "idh(trait):animal", "rcov": "corg(trait):units"}),
    "idv and fix": (THREE, {"random": "idv(trait):animal", "prior": {"R": PARTLY_FIXED}}),
    "fa": (FIVE, {"random": "fa(trait, 2):animal", "rcov": "idh(trait):units"}),
    "ante and ar1": (FIVE, {"random": "ante1(trait):animal", "rcov": "ar1(trait):units"}),
    "singular": (THREE, {"random": "us(trait):animal", **SINGULAR}),
    "independent levels": (THREE, {"random": "us(trait):pen", "pedigree": None}),
}
TWO_TERMS = THREE, {"random": "us(trait):animal + us(trait):pen", "data": GAPS}


def prepared(sampler, formula, options):
    """The sampler's last target, and its chain's state."""
    layout = Layout(build_model(formula, **{"data": DATA, "pedigree": PEDIGREE} | options))
    chosen, targets = choose(sampler, layout, "auto", False), []
    state = chosen.first_state(Random.seeded(1))
    parameters = [own.recentred(own.start(Start()) + 0.3)[0] for own in chosen.parameters]
    chosen.assemble(state, parameters, lambda _, stored: targets.append(stored.target) or [], 0)
    return targets[-1], parameters[-1], state


def dense_likelihood(layout, covariances, with_fixed):
    """Of the observed records, with the random effects integrated out, and the fixed ones too or else at the centre."""
    model, responses = layout.model, layout.model.responses
    whole = np.zeros((len(responses.row),) * 2)
    for term in model.terms:
        every = np.arange(len(term.levels))
        related = term.relationship.between(every, every) if term.relationship else np.eye(len(every))
        whole += term.design @ np.kron(covariances[model.cells(term)], related) @ term.design.T
    seen = ~np.isnan(np.concatenate([response.data.y[0] for response in responses.each]))
    whole, x, y = whole[np.ix_(seen, seen)], model.fixed.design.toarray()[seen], responses.start[seen]
    if not with_fixed:
        return stats.multivariate_normal(x @ layout.centre, whole).logpdf(y)
    information = x.T @ np.linalg.solve(whole, x)  # the prior is flat to 1e-10
    fitted = x @ np.linalg.solve(information, x.T @ np.linalg.solve(whole, y))
    return stats.multivariate_normal(fitted, whole).logpdf(y) - np.linalg.slogdet(information)[1] / 2


@pytest.mark.parametrize(
    ("sampler", "formula", "options"),
    [
        *(
            pytest.param(s, *model, id=f"{s}, {name}")
            for s in ("spectral", "marginal-hamiltonian")
            for name, model in GAUSSIAN.items()
        ),
        pytest.param("marginal-hamiltonian", *TWO_TERMS, id="two terms with gaps"),
    ],
)
def test_a_marginal_target_is_the_gaussian_density(sampler, formula, options, rng):
    target, parameters, _ = prepared(sampler, formula, options)
    layout, gaps = parameters.layout, []
    coordinates = parameters.coordinates(np.zeros(layout.model.zero_cell + 1), np.zeros(0))
    for _ in range(3):
        coordinates.phi[:] = position = parameters.start(Start()) + 0.3 * rng.normal(size=parameters.dimension)
        expected = transform(coordinates) + dense_likelihood(layout, coordinates.covariances, sampler != "spectral")
        gaps.append(target.log_density_at(position) - expected)
    assert np.ptp(gaps) < 1e-6
    assert_gradient(target, position, rng)


def test_the_spectral_gradient_under_unequal_weights(rng):
    weights = [*rng.uniform(0.3, 4, (2, N)), None]
    options = {"random": "us(trait):animal", "rcov": "idh(trait):units", "weights": weights, "data": GAPS}
    layout = Layout(build_model(THREE, pedigree=PEDIGREE, **options))
    chosen, targets = choose("spectral", layout, "auto", False), []
    state = chosen.first_state(Random.seeded(1))
    scheme = chosen.assemble(state, chosen.parameters, lambda _, stored: targets.append(stored.target) or [], 0)
    scheme.steps[0].call()  # which fills the cells up
    assert_gradient(targets[0], chosen.parameters[0].start(Start()) + 0.3, rng)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        TWO_TERMS,
        GAUSSIAN["singular"],
        ("cbind(a, count, grade) ~ trait - 1 + x", {"family": ["gaussian", "poisson", "ordinal"], "data": GAPS}),
        ("cbind(yes, grade, rank, count) ~ trait - 1", {"family": ["threshold"] * 3 + ["poisson"], "data": GAPS}),
        ("count ~ trait - 1", {"family": "zipoisson"}),
        ("a ~ trait - 1", {"family": "hetgaussian", "data": GAPS}),
    ],
    ids=["gaussian", "singular", "mixed", "liabilities", "zero-inflated", "hetgaussian"],
)
def test_the_gradient_of_the_non_centred_target(formula, options, rng):
    target, parameters, _ = prepared("non-centred", formula, {"random": "us(trait):animal"} | options)
    position = 0.5 * rng.normal(size=len(target.point.position))
    position[: parameters.dimension] += parameters.start(Start())
    assert_gradient(target, position, rng)
