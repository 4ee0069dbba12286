"""Outcomes of trials, with a logit link: binomial, multinomial and categorical."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from pyglmm.compiled import kernel
from pyglmm.compiled.special import exp, log, softplus
from pyglmm.errors import PyglmmError, listing, warn
from pyglmm.formula.values import Factor, Numbers
from pyglmm.model.families.base import Column, Family, Given, Kernel, Likelihood, Observations, both_ways, whole_rows
from pyglmm.model.families.links import log_any_success
from pyglmm.model.families.parameters import NOISE_VARIANCE, Link, Parameter

MOST_CLASSES = 50


@kernel
def binomial(data: Likelihood) -> None:
    """y holds the successes, the trials and the constant."""
    for i in range(len(data.log_density)):
        successes, trials, logit = data.y[0, i], data.y[1, i], data.latent[0, i]
        hazard, chance = softplus(logit)
        data.log_density[i] = successes * logit - trials * hazard + data.y[2, i]
        data.slope[0, i] = successes - trials * chance


@kernel
def truncated_binomial(data: Likelihood) -> None:
    binomial(data)
    for i in range(len(data.log_density)):
        value, slope = log_any_success(data.latent[0, i], data.y[1, i])
        data.log_density[i] -= value
        data.slope[0, i] -= slope


@kernel
def _multinomial(data: Likelihood) -> None:
    """y holds the counts but the baseline's, the trials and the constant."""
    classes = len(data.latent)
    for i in range(len(data.log_density)):
        top, value, trials = 0.0, data.y[classes + 1, i], data.y[classes, i]
        for j in range(classes):
            top = max(top, data.latent[j, i])
        total = exp(-top)
        for j in range(classes):
            data.slope[j, i] = exp(data.latent[j, i] - top)
            total += data.slope[j, i]
            value += data.y[j, i] * data.latent[j, i]
        data.log_density[i] = value - trials * (top + log(total))
        for j in range(classes):
            data.slope[j, i] = data.y[j, i] - trials * data.slope[j, i] / total


def trial_counts(counts: np.ndarray, traits: Sequence[str]) -> Observations:
    """Make the observations from a row of counts for each class, the baseline last."""
    trials = counts.sum(axis=0)
    y = np.vstack(
        [counts[:-1], trials, scipy.special.gammaln(trials + 1) - scipy.special.gammaln(counts + 1).sum(axis=0)]
    )
    y[0, trials == 0] = np.nan
    repeated, binary = bool((trials > 1).any()), len(traits) == 1
    return Observations(
        y,
        np.log((counts[:-1] + 0.5) / (counts[-1] + 0.5)),
        both_ways(counts[:-1] == 0, counts[:-1] == trials),
        tuple(traits),
        identified=(repeated,) * len(traits),
        covaries=(repeated or binary,) * len(traits),
        omitted=float(np.nansum(y[-1])),
        binary=binary and not repeated,
    )


def chances(latent: np.ndarray) -> np.ndarray:
    """Give the probability of each class, the baseline last."""
    return scipy.special.softmax(np.vstack([latent, np.zeros_like(latent[:1])]), axis=0)


def whole(trials: np.ndarray) -> np.ndarray:
    """Turn numbers of trials into integers for simulation. A missing row has no trials."""
    return np.nan_to_num(trials).astype(np.int64)


class Multinomial(Family):
    named_parameters: tuple[Parameter, ...] = (Parameter("probability", Link.LOGIT),)
    distribution_variance = NOISE_VARIANCE[Link.LOGIT]
    instead_of_weights = (
        'Give numbers of trials as cbind(successes, failures), with the family "binomial", or as a column of counts '
        'for each category, with "multinomial".'
    )

    def __init__(self, columns: int = 2) -> None:
        self.columns = columns

    def read(self, columns: Sequence[Column]) -> Observations:
        counts = whole_rows(columns, [column.counts() for column in columns])
        return trial_counts(counts, [column.name for column in columns[:-1]])

    def density(self, observations: Observations) -> Kernel:
        return binomial if len(observations.traits) == 1 else _multinomial

    def simulate(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        return rng.multinomial(whole(given.y[-2]), chances(given.latent).T).T[:-1] + 0 * given.y[-2]

    def expect(self, given: Given) -> np.ndarray:
        return given.y[-2] * chances(given.latent)[:-1]

    def variance(self, given: Given) -> np.ndarray:
        chance = chances(given.latent)[:-1]
        return given.y[-2] * chance * (1 - chance)

    def observed(self, observations: Observations) -> np.ndarray:
        return observations.y[:-2]

    def conditions(self, columns: np.ndarray) -> np.ndarray:
        """Make `Given.y` from the counts of new rows. A row without counts has one trial."""
        return np.vstack([columns[:-1], np.nan_to_num(columns.sum(axis=0), nan=1), 0 * columns[0]])

    def simulate_positive(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        """Draw positive binomial counts: the trial of the first success, and then the successes in later trials."""
        trials, hazard = given.y[-2], np.logaddexp(0, np.maximum(given.latent, -700))
        first = np.ceil(-np.log1p(rng.random(hazard.shape) * np.expm1(-trials * hazard)) / hazard)
        return np.sign(trials) + rng.binomial(
            whole(trials - np.clip(first, 1, trials)), scipy.special.expit(given.latent)
        )

    def expect_positive(self, given: Given) -> np.ndarray:
        trials, logit = given.y[-2], np.maximum(given.latent, -700)
        return trials * scipy.special.expit(logit) / -np.expm1(-np.maximum(trials, 1) * np.logaddexp(0, logit))

    def variance_positive(self, given: Given) -> np.ndarray:
        mean = self.expect_positive(given)
        return mean * (1 + (given.y[-2] - 1) * scipy.special.expit(given.latent) - mean)


class Categorical(Multinomial):
    """Each row is one trial, whose outcome is a category. The first category is the baseline."""

    def __init__(self, most: int = MOST_CLASSES) -> None:
        self.columns, self.most = 1, most

    def read(self, columns: Sequence[Column]) -> Observations:
        column = columns[0]
        factor = column.categories()
        if (count := len(factor.levels)) > self.most:
            raise PyglmmError(
                f"The {column.family} response {column.name!r} has {count} distinct values ({listing(factor.levels)}), "
                f"and at most {self.most} are allowed. For counts of trials, write cbind(successes, failures)."
            )
        if column.in_cbind and isinstance(column.value, Numbers) and count > 2:
            warn(
                f"Each of the {count} distinct numbers in {column.name!r} is taken as a category. If they are counts, "
                'use family="binomial" or "multinomial"; if not, make the column a pandas Categorical.'
            )
        # R's cbind() turns a factor into its codes, and MCMCglmm names the traits after those.
        decayed = column.in_cbind and isinstance(column.value, Factor)
        names = [str(code + 1) for code in range(count)] if decayed else factor.levels
        counts = factor.codes == np.roll(np.arange(count), -1)[:, None]
        observations = trial_counts(counts.astype(float), [f"{column.name}.{name}" for name in names[1:]])
        observations.y[-2] = 1
        return observations


@kernel
def _any_success(data: Likelihood) -> None:
    for i in range(len(data.log_density)):
        logit, trials = data.latent[0, i], data.y[1, i]
        hazard, chance = softplus(logit)
        value, slope = log_any_success(logit, trials)
        data.log_density[i] = value if data.y[0, i] > 0 else -trials * hazard
        data.slope[0, i] = slope if data.y[0, i] > 0 else -trials * chance


class NonZeroBinomial(Family):
    """y says whether any of a known number of trials succeeded."""

    named_parameters = (Parameter("probability", Link.LOGIT),)
    distribution_variance = NOISE_VARIANCE[Link.LOGIT]
    columns = 2
    auxiliary = 1

    def read(self, columns: Sequence[Column]) -> Observations:
        y, trials = columns[0].binary(), columns[1].counts(least=1)
        columns[1].refuse(np.isnan(trials) & ~np.isnan(y), "is missing")
        plain = trial_counts(np.array([y, 1 - y]), [columns[0].name])
        return replace(plain, y=np.array([y, trials]), start=plain.start - np.log(trials))

    def density(self, observations: Observations) -> Kernel:
        return _any_success

    def simulate(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        return np.heaviside(self.expect(given) - rng.random(given.latent.shape), 0)

    def expect(self, given: Given) -> np.ndarray:
        return -np.expm1(-given.y[1] * np.logaddexp(0, given.latent))

    def variance(self, given: Given) -> np.ndarray:
        return self.expect(given) * (1 - self.expect(given))
