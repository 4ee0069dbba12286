"""The marginal sampler's kernels, one by one, against dense NumPy in the symbols of docs/marginal-sampler.md."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from support.oracles import assert_mean, normal_prior, random_pedigree
from support.proposal_cases import skewed

from pyglmm.compiled.random import Random, accepts
from pyglmm.latent.layout import Layout
from pyglmm.latent.start import Start
from pyglmm.latent.state import new_state
from pyglmm.model.build import build_model
from pyglmm.sampling.samplers.marginal.proposals import surrogate
from pyglmm.sampling.samplers.marginal.proposals.skew_t import propose
from pyglmm.sampling.steps.generic.transfer import Transfers, transfer
from pyglmm.sampling.targets import marginal
from pyglmm.sampling.targets.coordinates import Parameterisation, transform
from pyglmm.sampling.targets.sites import PseudoData

RNG = np.random.default_rng(5)
PEDIGREE, A = random_pedigree(RNG, 10)
ROW = np.arange(12)
DATA = pd.DataFrame(RNG.normal(size=(12, 3)), columns=["a", "b", "x"]).assign(
    animal=PEDIGREE["id"].to_numpy()[2 + ROW % 8], count=RNG.poisson(2, 12), yes=ROW % 2, grade=ROW // 2 % 4
)
DATA = DATA.assign(a=DATA.a.mask(ROW % 5 == 0), count=DATA["count"].mask(ROW == 3))
MODELS = {
    "gaussian": ("cbind(a, b) ~ trait - 1", "us(trait):animal", "gaussian", 2),
    "counts": ("count ~ x", "animal", "poisson", 2),
    "one liability": ("grade ~ x", "animal", "threshold", 2),
    "mixed": ("cbind(yes, grade, count, a) ~ trait - 1", "animal", ["threshold"] * 2 + ["poisson", "gaussian"], 4),
    "hetgaussian": ("b ~ trait - 1", "us(trait):animal", "hetgaussian", 2),
}
each_model = pytest.mark.parametrize("name", MODELS)
with_sites = pytest.mark.parametrize("name", list(MODELS)[1:])


def layout_of(name):
    formula, random, family, fixed = MODELS[name]
    prior = {"B": normal_prior(fixed) | {"mu": np.arange(fixed) / 2}}
    return Layout(build_model(f"{formula} + offset(x / 3)", DATA, PEDIGREE, random=random, family=family, prior=prior))


class Twin:
    """A factorisation with arbitrary sites, and the same things by dense algebra."""

    def __init__(self, name, rng):
        layout = self.layout = layout_of(name)
        gaussian, self.parameters, pseudo = marginal.with_sites(layout, "builtin"), Parameterisation.of(layout), []
        for shape in marginal.approximated_shapes(layout):
            size, blocks = shape.active, shape.records.shape[1]
            variance = np.eye(size)[:, :, None] * rng.uniform(0.5, 2, (size, blocks)) + 0.2
            pseudo.append(PseudoData.of(rng.normal(size=(size, blocks)), variance))
        noise = rng.normal(size=len(marginal.new_noise(gaussian)))
        self.here = marginal.new_whitened(self.parameters, gaussian, new_state(layout, Random.seeded(0)), pseudo, noise)
        self.move(rng)

    def move(self, rng):
        self.here.coordinates.phi[:] = self.parameters.start(Start()) + 0.3 * rng.normal(size=self.parameters.dimension)
        self.log_density = marginal.factorise(self.here)
        marginal.set_effects(self.here)

    def blocks(self):
        """Each residual block that has a record, with its z, R, δ and D."""
        layout, state, parts = self.layout, self.here.state, iter(self.here.approximated)
        for shape in (shape for shape in layout.shapes if shape.seen):
            sites, active, intervals = next(parts).sites if shape.active else None, shape.active, shape.intervals
            R, delta = state.covariances[shape.cells[: shape.seen, : shape.seen]], np.zeros(shape.seen)
            if intervals:
                precision = np.linalg.inv(R)[:intervals, :intervals]
                root = np.sqrt(np.diag(precision))
                delta[:intervals] = (1 - 1e-6 * (shape.seen > 1)) / (np.abs(precision) @ (1 / root) * root)
            places = np.arange(len(state.latent))[layout.record_slices[shape]].reshape(shape.records.shape)
            for b, records in enumerate(places[: shape.seen].T):
                z, D = layout.arrange(layout.model.responses.start)[records], np.diag(delta)
                if active:
                    z[:active] = sites.pseudo.centre[:, b]
                    D[:active, :active] += sites.pseudo.variance[:, :, b]
                for source in shape.sources[:intervals]:
                    edges = np.append(0, state.cutpoints[layout.cutpoint_slices[source.response]])
                    category = layout.model.responses.each[source.response].data.category[source.rows[b]]
                    z[source.slot] += edges[max(category - 1, 0) : category + 1].mean()
                yield SimpleNamespace(
                    sites=sites, b=b, records=records, active=active, z=z, S=R - np.diag(delta), D=D, delta=delta
                )

    def gaussian_model(self):
        """W, z less the offset, its covariance Ω⁻¹ given θ, and θ's prior mean and covariance."""
        layout, blocks = self.layout, list(self.blocks())
        records, (term,) = np.concatenate([block.records for block in blocks]), layout.model.random
        order = pd.Index(PEDIGREE["id"]).get_indexer(term.levels)
        effects = np.kron(self.here.state.covariances[layout.model.cells(term)], A[np.ix_(order, order)])
        inverse = np.linalg.inv(layout.basis.toarray())
        mean = np.append(inverse @ (layout.model.fixed.mean - layout.centre), np.zeros(len(effects)))
        z = np.concatenate([block.z for block in blocks]) - layout.offset[records]
        residual = linalg.block_diag(*(block.S + block.D for block in blocks))
        return layout.design.toarray()[records], z, residual, mean, linalg.block_diag(2 * inverse @ inverse.T, effects)

    def at(self, noise):
        self.here.noise[:] = noise
        marginal.set_effects(self.here)
        return self.here.state.effects.copy(), self.here.remainder


@each_model
def test_factorise_gives_the_marginal_likelihood(name, rng):
    """The determinants of D belong to the remainder, but are counted here."""
    twin, gaps = Twin(name, rng), []
    for _ in range(3):
        twin.move(rng)
        W, z, residual, mean, covariance = twin.gaussian_model()
        expected = stats.multivariate_normal(W @ mean, W @ covariance @ W.T + residual).logpdf(z)
        expected += sum(np.linalg.slogdet(b.D[: b.active, : b.active])[1] / 2 for b in twin.blocks())
        gaps.append(twin.log_density - transform(twin.here.coordinates) - expected)
    assert np.ptp(gaps) < 1e-8


@each_model
def test_set_effects_turns_white_noise_into_the_conditional_distribution(name, rng):
    twin = Twin(name, rng)
    W, z, residual, mean, covariance = twin.gaussian_model()
    gain = covariance @ W.T @ np.linalg.inv(W @ covariance @ W.T + residual)
    centre = twin.at(0)[0]
    root = np.array([twin.at(unit)[0] - centre for unit in np.eye(len(twin.here.noise))])
    np.testing.assert_allclose(centre, mean + gain @ (z - W @ mean), atol=1e-9)
    np.testing.assert_allclose(root.T @ root, covariance - gain @ W @ covariance, atol=1e-9)


@with_sites
def test_the_sites_precisions(name, rng):
    for block in (block for block in Twin(name, rng).blocks() if block.active):
        sites, b, active, S = block.sites, block.b, block.active, block.S
        precision = np.linalg.inv(S + block.D)
        np.testing.assert_allclose(sites.precision[..., b], precision, atol=1e-9)
        np.testing.assert_allclose(sites.weight[..., b], np.linalg.inv(block.D[:active, :active]), atol=1e-9)
        for j in np.flatnonzero(block.delta):
            assert sites.group.outcomes[j].data.scale ** 2 == pytest.approx(block.delta[j])
        if len(sites.noise):
            assert np.linalg.eigvalsh(S).min() > 0
            np.testing.assert_allclose(sites.gain[..., b], (S @ precision)[:active], atol=1e-9)
            spread = sites.spread[..., b]
            np.testing.assert_allclose(spread.T @ spread, (S - S @ precision @ S)[:active, :active], atol=1e-8)


@with_sites
def test_the_sites_latent_variables_and_remainder(name, rng):
    """The families' own densities are tested elsewhere, but each must have been given these latent variables."""
    twin, total = Twin(name, rng), 0.0
    predictor = twin.layout.offset + twin.layout.design @ twin.here.state.effects
    for block in (block for block in twin.blocks() if block.active):
        sites, b, active, eta = block.sites, block.b, block.active, predictor[block.records]
        latent = (eta + block.S @ np.linalg.solve(block.S + block.D, block.z - eta))[:active]
        latent += sites.spread[..., b].T @ sites.noise[:, b] if len(sites.noise) else 0
        np.testing.assert_allclose(twin.here.state.latent[block.records[:active]], latent, atol=1e-9)
        outcomes, gap = sites.group.outcomes, latent - block.z[:active]
        np.testing.assert_allclose(np.concatenate([own.data.latent[:, b] for own in outcomes]), latent, atol=1e-9)
        total += sum(own.data.log_density[b] for own in outcomes)
        total += gap @ np.linalg.solve(block.D[:active, :active], gap) / 2
    assert twin.here.remainder == pytest.approx(total, rel=1e-9)


@with_sites
def test_the_gradient_of_the_remainder(name, rng):
    twin = Twin(name, rng)
    noise = twin.here.noise.copy()
    marginal.differentiate_remainder(twin.here)
    expected = [(twin.at(noise + h)[1] - twin.at(noise - h)[1]) / 2e-5 for h in 1e-5 * np.eye(len(noise))]
    np.testing.assert_allclose(twin.here.gradient, expected, rtol=1e-5, atol=1e-5)


@each_model
def test_a_factorisation_that_failed_leaves_nothing_behind(name, rng):
    twin = Twin(name, rng)
    phi, remainder = twin.here.coordinates.phi.copy(), twin.here.remainder
    twin.here.coordinates.phi[:] = 1000
    assert np.isnan(marginal.factorise(twin.here))
    marginal.set_effects(twin.here)
    twin.here.coordinates.phi[:] = phi
    assert marginal.factorise(twin.here) == twin.log_density
    assert twin.at(twin.here.noise)[1] == remainder


@pytest.mark.parametrize("step_size", [1.0, 0.7, 0.05])
def test_the_hastings_ratio_of_the_skewed_t(step_size, rng):
    """From the density of the proposal itself. A reflection doubles it in both directions."""
    reference, stream, df = skewed(), Random.seeded(1), 5.0

    def standard(phi):
        u = (phi - reference.pivot) / reference.width
        straight = reference.width * (u + reference.skew * (np.hypot(1, u) - 1))
        return np.linalg.solve(reference.root, straight - reference.mean), 1 + reference.skew * u / np.hypot(1, u)

    def log_proposal(start, end):
        (x, _), (moved, slopes) = standard(start), standard(end)
        t = stats.multivariate_t(np.sqrt(1 - step_size**2) * x, step_size**2 * (df + x @ x) / (df + 2), df + 2)
        return t.logpdf(moved) + np.log(slopes).sum()

    for phi in rng.normal(size=(10, 2)):
        found = propose(stream, reference, step_size, df, phi, out := np.zeros(2))
        assert found == pytest.approx(log_proposal(out, phi) - log_proposal(phi, out), abs=1e-8)


def test_a_transfer_keeps_the_sum_of_two_variances_and_any_target(rng):
    """Independent draws from a normal target must still have its moments after a few Metropolis steps."""
    transfers, stream = Transfers.of(layout_of("gaussian").model), Random.seeded(1)
    assert list(zip(transfers.first, transfers.second, strict=True)) == [(0, 3), (0, 5), (2, 3), (2, 5)]
    transfers.refit(np.eye(6))
    mean, out = np.array([1.0, 0, 0.5, -1, 0, 0]), np.zeros(6)
    before = mean + rng.normal(size=(6000, 6))
    after = before.copy()
    for phi in after:
        for _ in range(3):
            log_ratio = transfer(stream, transfers, phi, out)
            if accepts(stream, log_ratio + ((phi - mean) @ (phi - mean) - (out - mean) @ (out - mean)) / 2):
                phi[:] = out
    np.testing.assert_allclose(np.exp(2 * after).sum(axis=1), np.exp(2 * before).sum(axis=1))
    assert (after != before).any(axis=1).mean() > 0.5
    for j in (0, 2, 3, 5):
        assert_mean(after[:, j], mean[j], f"mean {j}")
        assert_mean((after[:, j] - mean[j]) ** 2, 1, f"variance {j}")


def features_of(own, phi):
    """The log prior, and the log-Cholesky factor of each 2 × 2 matrix plus its offset."""
    own.coordinates.phi[:] = phi
    log_prior, features = transform(own.coordinates), []
    for chart, offset in zip(own.coordinates.charts, own.offsets.reshape(-1, 2, 2), strict=True):
        root = np.linalg.cholesky(chart.matrix + offset)
        features += [np.log(root[0, 0]), root[1, 0] / root[0, 0], np.log(root[1, 1])]
    return log_prior, np.array(features)


def surrogate_at(own, phi):
    own.coordinates.phi[:] = phi
    surrogate.evaluate_surrogate(own)
    return own.log_density


def test_the_surrogate_is_the_prior_times_a_cubic_that_falls_away_past_its_radius(rng):
    own = surrogate.new_surrogate(Parameterisation.of(layout_of("gaussian")), 0)
    own.offsets[:], own.radius[0], outside = [1, 0.2, 0.2, 2, 0.5, 0, 0, 0.7], 2.0, []
    own.projection[:], own.coefficients[:] = rng.normal(size=(6, 7)) / 3, rng.normal(size=len(own.coefficients))
    for phi in rng.normal(size=(30, 6)):
        log_prior, features = features_of(own, phi)
        x = own.projection @ np.append(features, 1)
        outside.append(max(np.linalg.norm(x) - 2, 0))
        cubic = own.coefficients @ np.append(x * 2 / (2 + outside[-1]), 1)[own.factors.reshape(-1, 3)].prod(axis=1)
        assert surrogate_at(own, phi) == pytest.approx(log_prior + cubic - outside[-1] / 2)
    assert 0 < np.count_nonzero(outside) < 30


def test_the_surrogate_learns_a_likelihood_that_is_cubic_in_its_features(rng):
    """The first fit serves only to set the offsets. All that is left of the second's error is its slight ridge."""
    own = surrogate.new_surrogate(Parameterisation.of(layout_of("gaussian")), 0)
    before, after = 0.3 * rng.normal(size=(2, 600, 6))
    surrogate.fit(own, before, after, np.zeros(600), np.ones(600))

    def log_likelihood(points):
        f = np.array([features_of(own, phi)[1] for phi in points]).T
        return 3 * f[0] - 20 * (f**2).sum(axis=0) + 10 * f[1] * f[3] + 30 * f[0] * f[2] * f[4]

    surrogate.fit(own, before, after, log_likelihood(after) - log_likelihood(before), np.full(600, 100.0))
    new = 0.2 * rng.normal(size=(20, 6))
    found = np.array([surrogate_at(own, phi) - features_of(own, phi)[0] for phi in new])
    assert np.ptp(found - log_likelihood(new)) < 1e-4 < 1 < np.ptp(found)
