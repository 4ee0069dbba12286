"""For each family, a few rows of data and their log likelihood from SciPy or by direct summation."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, log_expit, log_softmax, logsumexp

from pyglmm.model.build import build_model

INF = np.inf


@dataclass
class Case:
    rows: list  # each a value, or a tuple with one for each column
    log_likelihood: Callable  # of a row's values, then its latent variables and parameters, which may be arrays
    latents: int = 1
    parameters: dict = field(default_factory=dict)  # a typical value of each dispersion parameter

    @property
    def data(self):
        return pd.DataFrame(self.rows).rename(columns=lambda j: f"y{j}")

    @property
    def left(self):
        return f"cbind({', '.join(self.data)})" if self.data.shape[1] > 1 else "y0"

    def each_row(self, *latent):
        with np.errstate(all="ignore"):
            return np.array([self.log_likelihood(*row, *latent) for row in self.data.itertuples(index=False)])


def poisson(y, eta):
    return stats.poisson.logpmf(y, np.exp(eta))


def positive_poisson(y, eta):
    return poisson(y, eta) - np.log(-np.expm1(-np.exp(eta)))


def binomial(y, failures, eta):
    """The mass at a chance of a half gives the coefficient."""
    return (
        stats.binom.logpmf(y, y + failures, 0.5)
        + (y + failures) * np.log(2)
        + y * log_expit(eta)
        + failures * log_expit(-eta)
    )


def positive_binomial(y, failures, eta):
    return binomial(y, failures, eta) - np.log(-np.expm1(binomial(0, y + failures, eta)))


def inflated(y, count, zero):
    return np.logaddexp(log_expit(zero) if y == 0 else -INF, log_expit(-zero) + count)


def censored_poisson(low, high, eta):
    if high == INF:
        return stats.poisson.logsf(low - 1, np.exp(eta))
    return logsumexp([poisson(y, eta) for y in range(int(max(low, 0)), int(high) + 1)], axis=0)


def censored_exponential(low, high, eta):
    wait = stats.expon(scale=np.exp(-eta))
    return wait.logpdf(low) if low == high else wait.logsf(low) + np.log(wait.cdf(high - low))


def multinomial(counts, logits):
    log_chances = log_softmax(np.broadcast_arrays(*logits), axis=0)
    equal = stats.multinomial.logpmf(counts, sum(counts), np.full(len(counts), 1 / len(counts)))
    return equal + sum(counts) * np.log(len(counts)) + np.tensordot(counts, log_chances, 1)


def truncated_multinomial(a, b, c, first, second):
    counts, logits = zip(
        *[pair for pair in zip((a, b, c), (first, second, 0 * first), strict=True) if pair[0]], strict=True
    )
    every = [x for x in itertools.product(range(1, a + b + c + 1), repeat=len(counts)) if sum(x) == a + b + c]
    return multinomial(counts, logits) - logsumexp([multinomial(x, logits) for x in every], axis=0)


def truncated_bernoulli(a, b, first, second):
    def plain(a, b):
        return binomial(a, 1 - a, first) + binomial(b, 1 - b, second)

    return plain(a, b) - logsumexp([plain(1, 0), plain(0, 1), plain(1, 1)], axis=0)


COUNTS = [0, 0, 0, 0, 1, 1, 2, 3, 3, 5, 9, 0]
TRIALS = [(0, 4), (0, 6), (1, 3), (2, 2), (5, 0), (3, 7), (0, 1), (1, 0), (4, 4), (0, 9)]
MEANS = [(0.3, 0.5, 3), (1.4, 1, 1.5), (-0.8, 0.7, 10), (2.5, 0.4, 4), (0.1, 2, 200), (0.9, 0.3, 6), (-1.2, 1, 5)]

CASES = {
    "poisson": Case(COUNTS, poisson),
    "ztpoisson": Case([1, 1, 1, 2, 2, 3, 4, 7], positive_poisson),
    "geometric": Case(COUNTS, lambda y, eta: log_expit(eta) + y * log_expit(-eta)),
    "exponential": Case([0.1, 0.02, 0.7, 1.3, 2.9, 0.4, 5.5], lambda y, eta: stats.expon.logpdf(y, scale=np.exp(-eta))),
    "cenpoisson": Case([(0, 2), (1, 1), (3, INF), (2, 5), (-INF, 1), (0, 0), (4, 4), (6, INF)], censored_poisson),
    "cenexponential": Case([(0, 0.5), (1, 1), (2, INF), (0.3, 0.9), (0.2, 0.2), (1.5, 4)], censored_exponential),
    "multinomial2": Case(TRIALS, binomial),
    "categorical": Case([0, 1, 1, 0, 1, 1, 1, 0, 1], lambda y, eta: binomial(y, 1 - y, eta)),
    "ordinal": Case([0, 1, 1, 0, 1, 1, 1, 0, 1], lambda y, eta: stats.norm.logcdf(eta if y else -eta)),
    "nzbinom": Case(
        [(0, 1), (1, 4), (0, 3), (1, 1), (1, 9), (0, 2), (1, 2), (0, 6)],
        lambda y, n, eta: np.log(-np.expm1(binomial(0, n, eta))) if y else binomial(0, n, eta),
    ),
    "msst": Case(MEANS, lambda y, scale, df, eta: stats.t.logpdf(y, df, eta, scale)),
    "ncst": Case(MEANS, lambda y, scale, df, eta: noncentral_t(y / scale, df, eta / scale) - np.log(scale)),
    "zipoisson": Case(COUNTS, lambda y, eta, zero: inflated(y, poisson(y, eta), zero), 2),
    "zibinomial": Case(TRIALS, lambda y, f, eta, zero: inflated(y, binomial(y, f, eta), zero), 2),
    "hupoisson": Case(COUNTS, lambda y, eta, z: log_expit(-z) + positive_poisson(y, eta) if y else log_expit(z), 2),
    "hubinomial": Case(
        TRIALS, lambda y, f, eta, z: log_expit(-z) + positive_binomial(y, f, eta) if y else log_expit(z), 2
    ),
    "zapoisson": Case(
        COUNTS, lambda y, eta, z: np.log(-np.expm1(-np.exp(z))) + positive_poisson(y, eta) if y else -np.exp(z), 2
    ),
    "multinomial3": Case(
        [(1, 2, 3), (0, 0, 4), (5, 1, 0), (2, 2, 2), (0, 3, 1)],
        lambda a, b, c, x, y: multinomial((a, b, c), (x, y, 0 * x)),
        2,
    ),
    "categorical of three": Case(
        list("abcbbcacb"), lambda y, b, c: multinomial([y == k for k in "abc"], (0 * b, b, c)), 2
    ),
    "ztmb2": Case([(1, 0), (0, 1), (1, 1), (1, 0), (1, 1), (1, 0)], truncated_bernoulli, 2),
    "ztmultinomial3": Case(
        [(1, 2, 3), (0, 1, 4), (5, 1, 0), (1, 1, 1), (0, 3, 0), (3, 0, 2)], truncated_multinomial, 2
    ),
}


def negative_binomial(y, eta, size):
    return stats.nbinom.logpmf(y, size, size / (size + np.exp(eta)))


def hurdle_negative_binomial(y, eta, zero, size):
    positive = negative_binomial(y, eta, size) - np.log(-np.expm1(negative_binomial(0, eta, size)))
    return log_expit(-zero) + positive if y else log_expit(zero) + 0 * positive


def censored_weibull(low, high, eta, shape):
    wait = stats.weibull_min(shape, scale=np.exp(-eta / shape))
    survival = wait.logsf(low)
    return wait.logpdf(low) if low == high else survival + np.log(-np.expm1(wait.logsf(high) - survival))


TIMES, SIZE = [0.6, 0.25, 1.7, 1.3, 2.9, 0.9, 4.5], {"size": 1.7}
# The families that have dispersion parameters.
DISPERSED = {
    "negbinomial": Case(COUNTS, negative_binomial, 1, SIZE),
    "zinegbinomial": Case(COUNTS, lambda y, eta, z, size: inflated(y, negative_binomial(y, eta, size), z), 2, SIZE),
    "hunegbinomial": Case(COUNTS, hurdle_negative_binomial, 2, SIZE),
    "gamma": Case(TIMES, lambda y, eta, k: stats.gamma.logpdf(y, k, scale=np.exp(eta) / k), 1, {"shape": 2.2}),
    "beta": Case(
        [0.02, 0.3, 0.45, 0.5, 0.71, 0.9, 0.15],
        lambda y, eta, phi: stats.beta.logpdf(y, phi * expit(eta), phi * expit(-eta)),
        parameters={"precision": 4.0},
    ),
    "betabinomial": Case(
        TRIALS,
        lambda y, failures, eta, phi: stats.betabinom.logpmf(y, y + failures, phi * expit(eta), phi * expit(-eta)),
        parameters={"precision": 4.0},
    ),
    "student": Case(
        [0.3, 1.4, -0.8, 4.5, 0.1, 0.9, -1.2],
        lambda y, eta, scale, df: stats.t.logpdf(y, df, eta, scale),
        parameters={"scale": 0.8, "df": 9.0},
    ),
    "weibull": Case(TIMES, lambda y, eta, shape: censored_weibull(y, y, eta, shape), 1, {"shape": 1.4}),
    "cenweibull": Case(
        [(0, 0.5), (1, 1), (2, INF), (0.3, 0.9), (0.2, 0.2), (1.5, 4), (2.5, 2.5)], censored_weibull, 1, {"shape": 1.4}
    ),
}


def noncentral_t(t, df, delta):
    """As a mixture over the denominator. SciPy's own density overflows far from the centre."""
    log_s = np.linspace(-40 / (df + 1) - 2, 5, 4000)
    s = np.exp(log_s)
    mixing = stats.chi.logpdf(s, df, scale=df**-0.5) + 2 * log_s + np.log(log_s[1] - log_s[0])
    return logsumexp(stats.norm.logpdf(t * s - np.asarray(delta)[..., None]) + mixing, axis=-1)


def response(family, rows):
    data = pd.DataFrame(rows).rename(columns=lambda j: f"y{j}")
    return build_model(f"cbind({', '.join(data)}) ~ 1", data, family=family.split()[0]).responses.each[0]
