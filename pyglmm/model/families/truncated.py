"""Several outcomes that are recorded only if some, or all, of them occur."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from pyglmm.compiled import Vector, kernel, scratch
from pyglmm.compiled.special import exp, log, softplus
from pyglmm.errors import PyglmmError
from pyglmm.model.families.base import Column, Family, Given, Kernel, Likelihood, Observations, both_ways, whole_rows
from pyglmm.model.families.links import log_nonzero
from pyglmm.model.families.parameters import NOISE_VARIANCE, Link, Parameter
from pyglmm.model.families.trials import Multinomial, chances, whole

MOST_CLASSES = 12  # the chance of seeing every class is a sum over their subsets


@kernel
def _multiple_bernoulli(data: Likelihood) -> None:
    for i in range(len(data.log_density)):
        top = -math.inf
        for j in range(len(data.latent)):
            top = max(top, data.latent[j, i])
        # Far below zero the hazards would underflow, and only their ratios matter.
        lift = max(-40 - top, 0.0)
        value, total = 0.0, 0.0
        for j in range(len(data.latent)):
            hazard, data.slope[j, i] = softplus(data.latent[j, i] + lift)
            value += data.y[j, i] * data.latent[j, i]
            total += hazard
        some, slope = log_nonzero(log(total))
        data.log_density[i] = value - total - some + lift
        for j in range(len(data.latent)):
            data.slope[j, i] = data.y[j, i] - data.slope[j, i] * (1 + slope / total)


class TruncatedBernoulli(Family):
    """The columns are independent binary outcomes, given that at least one of them is 1."""

    named_parameters = (Parameter("probability", Link.LOGIT),)
    distribution_variance = NOISE_VARIANCE[Link.LOGIT]

    def __init__(self, columns: int) -> None:
        self.columns = columns

    def read(self, columns: Sequence[Column]) -> Observations:
        y = whole_rows(columns, [column.binary() for column in columns])
        columns[0].refuse(y.sum(axis=0) == 0, "and its other columns are all 0")
        traits = tuple(column.name for column in columns)
        return Observations(y, 2 * y - 1, both_ways(y == 0, y == 1), traits, (False,) * len(y), (True,) * len(y))

    def density(self, observations: Observations) -> Kernel:
        return _multiple_bernoulli

    def simulate(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        y = np.zeros(given.latent.shape)
        for j, logit in enumerate(given.latent):
            chance = np.where(y.any(axis=0), scipy.special.expit(logit), _given_some(given.latent[j:])[0])
            y[j] = rng.random(len(logit)) < chance
        return y

    def expect(self, given: Given) -> np.ndarray:
        return _given_some(given.latent)

    def variance(self, given: Given) -> np.ndarray:
        return self.expect(given) * (1 - self.expect(given))

    def observed(self, observations: Observations) -> np.ndarray:
        return observations.y


def _given_some(logits: np.ndarray) -> np.ndarray:
    return scipy.special.expit(logits) / -np.expm1(-np.logaddexp(0, logits).sum(axis=0))


@kernel
def _truncated_multinomial(data: Likelihood) -> None:
    """Only the classes with a positive count take part. The baseline's count is what the others leave of the trials."""
    last = len(data.latent)
    chance, seen, mass = scratch((last + 1,)), scratch((1 << (last + 1),)), scratch((1 << (last + 1),))
    for i in range(len(data.log_density)):
        trials = baseline = data.y[last, i]
        value, top, classes = data.y[last + 1, i], -math.inf, 0
        for j in range(last + 1):
            count, logit = (data.y[j, i], data.latent[j, i]) if j < last else (baseline, 0.0)
            baseline -= count
            if count > 0:
                chance[classes], top, value = logit, max(top, logit), value + count * logit
                classes += 1
        total = 0.0
        for j in range(classes):
            chance[j] = exp(chance[j] - top)
            total += chance[j]
        for j in range(classes):
            chance[j] /= total
        # After all trials but one, the classes seen must be all of them, or all but the last trial's.
        every = (1 << classes) - 1
        _seen_exactly(chance[:classes], trials - 1, mass, seen)
        complete = 0.0
        for j in range(classes):
            chance[j] *= seen[every] + seen[every ^ (1 << j)]
            complete += chance[j]
        # Past underflow the density is unknown, and samplers reject NaN.
        data.log_density[i] = value - trials * (top + log(total)) - (log(complete) if complete > 1e-300 else math.nan)
        classes = 0
        for j in range(last):
            data.slope[j, i] = data.y[j, i] - trials * chance[classes] / complete if data.y[j, i] > 0 else 0.0
            classes += data.y[j, i] > 0


@kernel
def _seen_exactly(chance: Vector, trials: float, mass: Vector, seen: Vector) -> None:
    """Set `seen`, for each subset of the classes, to the chance that just those occur in so many trials."""
    subsets = 1 << len(chance)
    mass[0], seen[0] = 0.0, 1.0 if trials == 0 else 0.0
    for j in range(len(chance)):
        for subset in range(1 << j):
            mass[subset | 1 << j] = mass[subset] + chance[j]
    for subset in range(1, subsets):
        seen[subset] = exp(trials * log(mass[subset]))
    for j in range(len(chance)):  # inclusion and exclusion
        for subset in range(subsets):
            if subset >> j & 1:
                seen[subset] -= seen[subset ^ 1 << j]
    complete = seen[subsets - 1]
    for j in range(len(chance)):
        complete += chance[j] * seen[(subsets - 1) ^ 1 << j]
    if complete > 1e-5:
        return
    # Those differences have cancelled. Go through the trials instead, which takes longer but only adds.
    seen[:subsets] = 0.0
    seen[0] = 1.0
    for _ in range(int(trials)):
        for subset in range(subsets - 1, -1, -1):
            seen[subset] *= mass[subset]
            for j in range(len(chance)):
                if subset >> j & 1:
                    seen[subset] += chance[j] * seen[subset ^ 1 << j]


class TruncatedMultinomial(Multinomial):
    """A count of zero means that the class was not available."""

    def read(self, columns: Sequence[Column]) -> Observations:
        if len(columns) > MOST_CLASSES:
            raise PyglmmError(f"ztmultinomial takes at most {MOST_CLASSES} columns. Merge some classes.")
        plain = super().read(columns)
        counts = plain.y[:-2]
        return replace(
            plain, start=np.where(counts > 0, plain.start, 0), trend=np.where(counts > 0, 0.0, np.nan), binary=False
        )

    def density(self, observations: Observations) -> Kernel:
        return _truncated_multinomial

    def simulate(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        """Draw the counts class by class, each from its distribution given those before."""
        y = np.full(given.latent.shape, np.nan)
        for i in np.flatnonzero(~np.isnan(given.y[0]) & (given.y[-2] > 0)):
            available = np.flatnonzero(_available(given.y[:, i]))
            left, counts = int(whole(given.y[-2, i])), np.zeros(len(y) + 1)
            weights = _count_weights(chances(given.latent[:, i : i + 1])[available, 0], left)
            for position, j in enumerate(available):
                of_class, later = weights[position]
                odds = of_class[: left + 1] * later[left::-1]
                counts[j] = rng.choice(left + 1, p=odds / odds.sum())
                left -= int(counts[j])
            y[:, i] = counts[:-1]
        return y

    def expect(self, given: Given) -> np.ndarray:
        """Find the mean from the score, which in an exponential family is the observation less its mean."""
        known = ~np.isnan(given.y[0]) & (given.y[-2] > 0)
        data, mean = Likelihood.of(given.y[:, known], len(given.latent)), np.full(given.latent.shape, np.nan)
        data.latent[:] = given.latent[:, known]
        _truncated_multinomial(data)
        mean[:, known] = data.y[:-2] - data.slope
        return mean

    def variance(self, given: Given) -> np.ndarray:
        """Find the variance as the slope of the mean by the latent variable, as in any exponential family."""
        nudges = 1e-4 * np.eye(len(given.latent))[:, :, None]
        up, down = (
            [self.expect(replace(given, latent=given.latent + n))[j] for j, n in enumerate(side)]
            for side in (nudges, -nudges)
        )
        return (np.array(up) - down) / 2e-4


def _available(y: np.ndarray) -> np.ndarray:
    return np.append(y[:-2], y[-2] - y[:-2].sum()) > 0


def _count_weights(chance: np.ndarray, trials: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Give the weights of each class's count and of the total of the later classes, as truncated Poisson counts."""
    from scipy.stats import poisson

    weights, later = [], np.eye(1, trials + 1)[0]
    for rate in (trials * chance / chance.sum())[::-1]:
        of_class = np.append(-np.inf, poisson.logpmf(np.arange(1, trials + 1), rate))
        of_class = np.exp(of_class - of_class.max())
        weights.append((of_class, later))
        later = np.convolve(of_class, later)[: trials + 1]
    return weights[::-1]
