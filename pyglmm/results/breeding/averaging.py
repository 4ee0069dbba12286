"""The posterior means and variances of a term's effects, by the least noisy method that the fit can afford."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyglmm.errors import warn
from pyglmm.model.model import Term
from pyglmm.progress import interruptible, stage
from pyglmm.results.breeding.balancing import Balanced
from pyglmm.results.breeding.conditionals import (
    FEWEST_DRAWS,
    Conditional,
    budget,
    conditional_of,
    conditionally_normal,
    known_variances,
)
from pyglmm.results.estimate import remembered
from pyglmm.results.posterior import Posterior, evenly

_MOST_DRAWS = 200  # of the (co)variances to average over, unless they have many dimensions
_DRAWS_PER_DIMENSION = 10
_PROBES = 300  # effects on which the Monte Carlo error is judged


@dataclass(frozen=True, eq=False)
class EffectMoments:
    """The posterior means and variances of a term's effects, as columns × levels.

    An independent effect that no record has is not estimated, and is NaN.
    """

    means: np.ndarray
    variances: np.ndarray
    method: str  # "exact", "conditional" or "draws"
    draws: Balanced | None = None  # the draws of the (co)variances on which the moments are conditioned, in each tree


class NormalMixture:
    """The moments of a weighted mixture, summed about the first part's means so that no precision is lost."""

    def __init__(self) -> None:
        self.origin, (self.first, self.second) = np.zeros(0), np.zeros((2, 1))

    def add(self, weight: float, means: np.ndarray, variances: np.ndarray) -> None:
        self.origin = self.origin if self.origin.size else means
        self.first = self.first + weight * (means - self.origin)
        self.second = self.second + weight * (variances + (means - self.origin) ** 2)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return self.first + self.origin, (self.second - self.first**2).clip(0)


@remembered
def moments_of(posterior: Posterior, term: Term) -> EffectMoments:
    """Give the moments of a term's effects, which are found once for each fit and then kept."""
    plain = from_draws(posterior, term)
    moments, absent = _conditioned(posterior, term) or plain, np.isnan(plain.means)
    moments.means[absent] = moments.variances[absent] = np.nan
    return moments


def from_draws(posterior: Posterior, term: Term) -> EffectMoments:
    """Take the moments of a term's effects from the sums that the chains kept over every iteration."""
    places, stored = posterior.model.reported(term)
    means, sds = np.full((2, len(term.columns), len(term.levels)), np.nan)
    means.flat[places] = posterior.means[posterior.layout.effects.start + stored]
    sds.flat[places] = posterior.deviations[posterior.layout.effects.start + stored]
    return EffectMoments(means, sds**2, "draws")


@stage("Solving for the breeding values")
def _conditioned(posterior: Posterior, term: Term) -> EffectMoments | None:
    if not conditionally_normal(posterior.layout):
        return None
    columns, known = sparse.eye_array(len(term.columns), format="csr"), known_variances(posterior.model)
    moments = None
    with suppress(np.linalg.LinAlgError):  # a covariance matrix may come too near to being singular
        if known:
            moments = _exact(posterior, term, columns)
        elif posterior.model.variants == 1 and posterior.may_integrate:
            moments = _averaged(posterior, term, columns)
    if known and moments is None:
        warn(
            "The equations of this model cannot be factored, so its breeding values are not exact. They are means "
            f"over {posterior.iterations:,} iterations. If those are too few, extend() the fit."
        )
    return moments


def _exact(posterior: Posterior, term: Term, columns: sparse.csr_array) -> EffectMoments | None:
    """Give the exact moments, under known (co)variances. Several trees count equally, as their chains do."""
    mixture, draws, trees = NormalMixture(), Balanced.of(posterior, 1), posterior.model.variants
    for tree in range(trees):
        if (conditional := conditional_of(posterior, term, columns, tree)) is None:
            return None
        for weight in at_each(conditional, draws):
            mixture.add(weight / trees, *interruptible(conditional.moments))
    return EffectMoments(*mixture.moments(), "exact", draws)


def _averaged(posterior: Posterior, term: Term, columns: sparse.csr_array) -> EffectMoments | None:
    """Average the conditional moments over some draws of the (co)variances.

    Give None if the result would be noisier than the means of the draws, even if those were independent.
    """
    if (conditional := conditional_of(posterior, term, columns, 0)) is None:
        return None
    stored = posterior.count
    dimension = sum(matrix.prior.dimension for matrix in posterior.model.matrices)
    wanted = max(_MOST_DRAWS, _DRAWS_PER_DIMENSION * dimension)
    count = min(int(budget(posterior, conditional) / conditional.cost), wanted, stored)
    if count < min(FEWEST_DRAWS, stored):
        return None
    mixture, draws, probes = NormalMixture(), Balanced.of(posterior, count), []
    for weight in at_each(conditional, draws):
        means, variances = interruptible(conditional.moments)
        mixture.add(weight, means, variances)
        probes.append([moment.flat[evenly(moment.size, _PROBES)] for moment in (means, variances)])
    error = max(
        draws.error(moment, stored, posterior.iterations) for moment in _standardised(*np.swapaxes(probes, 0, 1))
    )
    return EffectMoments(*mixture.moments(), "conditional", draws) if error < 1 / posterior.iterations else None


def _standardised(means: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the first two conditional moments, in units in which a single draw would estimate each with variance 1."""
    deviations = means - means.mean(axis=0)
    squares = variances + deviations**2
    whole = squares.mean(axis=0)
    varied = whole > 0
    return deviations[:, varied] / np.sqrt(whole[varied]), squares[:, varied] / whole[varied] / np.sqrt(2)


def at_each(conditional: Conditional, draws: Balanced) -> Iterator[float]:
    """Condition on each of the draws in turn, and yield its weight."""
    count = len(draws.weights)
    with stage("Solving for the breeding values", count if count > 1 else None) as progress:
        for covariances, weight in zip(draws.covariances, draws.weights, strict=True):
            interruptible(conditional.condition, covariances)
            yield weight
            progress.update()
