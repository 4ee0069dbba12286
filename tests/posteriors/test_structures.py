"""Covariance structures. Posteriors are held against draws from the prior's definition, weighted by the likelihood."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.integration import assert_weighted
from support.monte_carlo import assert_above
from support.oracles import (
    assert_same_mean,
    both_samplers,
    normal_prior,
    prior_draws,
    sample,
    summaries,
)
from support.seeds import monte_carlo_rng
from support.structure_cases import (
    COUNT,
    STRUCTURES,
    V3,
    log_likelihood,
    repeated,
)

import pyglmm
from pyglmm import PyglmmError
from pyglmm.model.build import build_model
from pyglmm.sampling.diagnostics import effective_size


def assert_matrices(found, draws, log_weights):
    """Hold a chain's covariance matrices against weighted draws from their prior."""
    for j, (ours, theirs) in enumerate(zip(summaries(found), summaries(draws), strict=True)):
        if np.ptp(theirs) < 1e-12:
            np.testing.assert_allclose(ours, theirs[0])
        else:
            assert_weighted(ours, theirs, log_weights, f"summary {j}")


@pytest.mark.parametrize(("sampler", "part"), [("gibbs", "R"), ("auto", "G")])
@pytest.mark.parametrize("name", STRUCTURES)
def test_posterior(name, sampler, part, rng):
    function, entry, define = STRUCTURES[name]
    values = rng.multivariate_normal(np.zeros(3), 0.6 + 0.7 * np.eye(3), 8, method="cholesky")
    terms = {"rcov": f"{function}:id"} if part == "R" else {"random": f"{function}:id"}
    prior = {"B": normal_prior(3), "R": pyglmm.Fixed(0.3)} | {part: [entry]}
    fit = sample("y ~ t - 1", repeated(values), sampler, 23_000, prior=prior, **terms)
    draws = define(monte_carlo_rng())
    weights = log_likelihood(values, draws + 0.3 * np.eye(3) * (part == "G"), 2)
    assert_matrices(fit.covariance("id").to_numpy().reshape(-1, 3, 3), draws, weights)


@pytest.mark.parametrize("name", ["us with fix", "half-t us"])
def test_posterior_with_gibbs_sweeps_between_marginal_moves(name, rng, monkeypatch):
    monkeypatch.setattr("pyglmm.sampling.samplers.marginal.proposals.mixture._LITTLE_HEADWAY", np.inf)
    test_posterior(name, "auto", "G", rng)


def test_five_traits_mix_well(rng):
    values = rng.normal(size=(30, 5))[np.arange(300) % 30] / 2 + rng.normal(size=(300, 5))
    data = pd.DataFrame(values, columns=list("abcde")).assign(g=np.arange(300) % 30)
    fit = sample("cbind(a, b, c, d, e) ~ trait - 1 + us(trait):g", data, "auto", 6000, burnin=2000)
    assert_above(effective_size(fit.VCV.to_numpy()[None]).min(), 300, "the effective sample size")


@pytest.mark.parametrize("family", ["poisson", "threshold"])
@pytest.mark.parametrize("function", ["corg(t)", "ante1(t)", "fa(t, 1)", "ar1(time)"])
def test_the_samplers_agree_on_other_families_with_default_priors(function, family, rng):
    latent = rng.multivariate_normal(np.zeros(3), 0.4 + 0.4 * np.eye(3), 30, method="cholesky")
    data = repeated(rng.poisson(np.exp(1 + latent)) if family == "poisson" else 1 * (latent > 0))
    gibbs, auto = (
        np.tanh(sample("y ~ 1", data, sampler, nitt, family=family, rcov=f"{function}:id").VCV)
        for sampler, nitt in (("gibbs", 43_000), ("auto", 13_000))
    )
    for name in gibbs.columns[gibbs.nunique() > 1]:
        assert_same_mean(auto[name], gibbs[name], name)


@both_samplers
def test_covu(sampler, rng):
    """Three repeats of `s` share a random effect, which covaries with the residual of `r`."""
    values = rng.multivariate_normal(np.zeros(4), 0.6 + 0.5 * np.eye(4), 8, method="cholesky")
    data = pd.DataFrame(
        {"y": values.ravel(), "id": np.repeat(np.arange(8), 4), "ty": list("sssr") * 8, "cell": list("abcd") * 8}
    )
    entry = {"V": [[1, 0.2], [0.2, 0.7]], "nu": 5}
    fit = sample(
        "y ~ cell - 1",
        data,
        sampler,
        23_000,
        random="us(at.level(ty, 's')):id",
        rcov="us(at.level(ty, 'r')):id + us(at.level(ty, 's')):units",
        prior={"B": normal_prior(4), "R": [entry | {"covu": True}, pyglmm.Fixed(0.4)]},
        pr=True,
    )
    assert fit.VCV.columns[1] == 'at.level(ty, "r").id:at.level(ty, "s").id'
    draws, spread = prior_draws(entry, COUNT, monte_carlo_rng()), np.eye(2)[[0, 0, 0, 1]]
    weights = log_likelihood(values, spread @ draws @ spread.T + np.diag([0.4, 0.4, 0.4, 0]), 2)
    assert_matrices(fit.VCV.iloc[:, :4].to_numpy().reshape(-1, 2, 2), draws, weights)
    beta, u, (guu, gru, _, grr) = fit.Sol.iloc[-1, :4].to_numpy(), fit.Sol.iloc[-1, 4:].to_numpy(), fit.VCV.iloc[-1, :4]
    given_u = stats.norm.logpdf(
        values - beta, np.outer(u, [1, 1, 1, gru / guu]), np.sqrt([0.4, 0.4, 0.4, grr - gru**2 / guu])
    )
    assert fit.Deviance.iloc[-1] == pytest.approx(-2 * given_u.sum())
    np.testing.assert_array_equal(fit.breeding_values("id").index, list("01234567"))


def test_ar1_reports_a_variance_and_a_correlation(rng):
    fit = sample("y ~ 1", repeated(rng.normal(size=(8, 3))), "auto", 300, rcov="ar1(time):id")
    assert fit.VCV.columns.tolist() == ["time.id", "time.id.rho"]
    np.testing.assert_allclose(fit.correlation("id")["time0", "time3"], fit.VCV["time.id.rho"] ** 3)


@pytest.mark.parametrize(
    ("generator", "marginal"),
    [
        (pyglmm.IW(V=2, nu=3), stats.invgamma(1.5, scale=3)),
        (pyglmm.IG(shape=2, scale=0.5), stats.invgamma(2, scale=0.5)),
        (pyglmm.F(df2=4, scale=9), stats.f(1, 4, scale=9)),
        (pyglmm.tSD(df=2, scale=3), stats.f(1, 2, scale=9)),
    ],
)
@pytest.mark.parametrize("size", [1, 3])
def test_generators_give_every_variance_the_same_prior(generator, marginal, size, rng):
    assert stats.kstest(prior_draws(generator.entries(size, size), 20_000, rng)[:, -1, -1], marginal.cdf).pvalue > 1e-4


X = pd.DataFrame({"x": [1, 2, 4, 7, 8, 12, 13.5], "s": list("1212211"), "y": [1, 0, 2, 5, 3, 3, 1]}).astype(
    {"s": "category"}
)


def test_gelman_prior_and_spl_are_mcmcglmms():
    """The figures are those that MCMCglmm 2.36 prints."""
    expected = [[28.46104465, -0.40177801, -1.71428571], [-0.40177801, 0.059209391, 0], [-1.71428571, 0, 4]]
    np.testing.assert_allclose(pyglmm.gelman_prior("~ x + s", X, scale=2, intercept=5), expected, atol=1e-7)
    basis = build_model("y ~ 0 + spl(x, k = 3)", X).fixed.design.toarray()
    np.testing.assert_allclose(
        basis[[0, 6]], [[42.13980069, -21.9598586, 5.07833244], [7.741695859, -44.4946696, 72.04116485]]
    )


def test_legendre_polynomials():
    fixed = build_model("y ~ leg(x, -2, rescale = TRUE)", X).fixed
    z = (X.x - 7.25) / 6.25
    np.testing.assert_allclose(fixed.design.toarray()[:, 1:].T, [1.5**0.5 * z, 2.5**0.5 * (3 * z**2 - 1) / 2])


PAIRS = pd.DataFrame({"y": [1, 0, 2, 5], "g": list("abca"), "h": list("bbdc"), "s": list("FMMF")})
G, H = (np.eye(4)[codes] for codes in ([0, 1, 2, 0], [1, 1, 3, 2]))
FEMALE = np.array([[1], [0], [0], [1]])


@pytest.mark.parametrize(
    ("term", "vcv", "design"),
    [
        ("mm(g + h)", ["g+h"], G + H),
        ("idv(mult.memb(~ g + h))", ["mult.memb(~g+h)."], G + H),
        ("us(at.level(s, 1)):mm(g - h)", ["at.level(s, 1):at.level(s, 1).g-h"], (FEMALE * (G - H))[:, :3]),
        ("str(g + h)", ["g.g", "h.g", "g.h", "h.h"], np.hstack([G, H])),
        (
            "idh(s):str(g + h)",
            ["g:sF.g:sF", "h:sF.g:sF", "g:sF.h:sF", "h:sF.h:sF", "g:sM.g:sM"],
            np.hstack([FEMALE * G, FEMALE * H, (1 - FEMALE) * G, (1 - FEMALE) * H]),
        ),
    ],
)
def test_linked_factors(term, vcv, design):
    (found,) = build_model("y ~ 1", PAIRS, random=term).random
    assert list(found.entries)[:5] == vcv
    np.testing.assert_array_equal(found.design.toarray(), design)


@pytest.mark.parametrize("term", ["mm(g + h)", "idv(mult.memb(~ g + h))", "str(g + h)"])
def test_linked_factors_share_a_relationship(term):
    related = pyglmm.inverse_a("((d:1,c:1):1,(b:1,a:1):1);")
    (found,) = build_model("y ~ 1", PAIRS, random=term, ginverse={"g": related}).random
    assert found.relationship is related
    both = found.design.toarray().reshape(4, -1, 6).sum(axis=1)
    np.testing.assert_array_equal(both[:, related.ids.get_indexer(list("abcd"))], G + H)


@pytest.mark.parametrize(
    ("term", "entry", "message"),
    [
        ("ante3(t):id", None, "less than the 3 columns"),
        ("ante(t):id", None, "Give the order"),
        ("ante1(t):id", {"V": V3, "nu": 1, "alpha.V": V3}, "unknown key 'alpha.V'"),
        ("ante1(t):id", {"V": V3, "nu": 1, "beta.mu": [1, 2, 3]}, "3 values of beta.mu, and needs 2"),
        ("corg(t):id", {"V": V3, "nu": 4, "fix": 2}, "use cors"),
        ("corgh(t):id", None, "needs a prior"),
        ("cors(t):id", {"V": V3, "nu": 4}, "needs fix"),
        ("fa(t):id", None, "and then a number"),
        ("fa(t, 3):id", None, "number of factors"),
        ("us(t, 2):id", None, "takes one formula"),
        ("ar1(time + t):id", None, "takes one column"),
        ("idv(t):str(id + time)", None, "str.. with idv"),
    ],
)
def test_bad_structures(term, entry, message, rng):
    with pytest.raises(PyglmmError, match=message):
        build_model("y ~ 1", repeated(rng.normal(size=(4, 3))), random=term, prior={"G": [entry]})
