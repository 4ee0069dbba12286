"""A meta-analysis with no heterogeneity, whose residual variance comes as near to zero as it likes."""

import numpy as np
from scipy import special, stats
from support.monte_carlo import assert_within
from support.oracles import quick

import pyglmm


def test_leaving_out_a_study_survives_a_residual_variance_near_zero(rng):
    known = rng.uniform(1, 2, 50)
    y = rng.normal(0, 0.7 * np.sqrt(known))
    fit = quick("y ~ 1", {"y": y}, mev=known, prior={"R": pyglmm.HalfT(0.1)}, nitt=700)
    sd = np.linspace(0, 2, 1000)[:, None]
    precision = 1 / (known + sd**2)
    total, weighted = precision.sum(axis=1, keepdims=True), (precision * y).sum(axis=1, keepdims=True)
    whole = (np.log(precision) - precision * y**2).sum(axis=1, keepdims=True) - np.log(total) + weighted**2 / total
    posterior = special.log_softmax(whole / 2 + stats.t.logpdf(sd / 0.1, 3))
    others = total - precision
    each = stats.norm.logpdf(y, (weighted - precision * y) / others, np.sqrt(1 / precision + 1 / others))
    assert_within(fit.loo().elpd, -special.logsumexp(posterior - each, axis=0).sum(), 0.05, "elpd")
