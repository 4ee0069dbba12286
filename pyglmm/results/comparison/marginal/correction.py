"""The error of expectation propagation, by importance sampling.

The exact likelihood is the approximate one times the mean of a product: that of each block's likelihood over its site,
at effects drawn from the Gaussian model. With many blocks the product is too variable to average. So the blocks are put
in groups whose own products are not, and the mean is taken from those of each group and of each pair of groups.
"""

import math

import numpy as np

from pyglmm.latent.layout import Layout
from pyglmm.progress import stage
from pyglmm.results.comparison.marginal.likelihood import MarginalLikelihood
from pyglmm.results.posterior import evenly

_PLACES = 12  # draws of the parameters at which the correction is found
_BUDGET = 3e9  # for them all, in about nanoseconds
_LEAST_DRAWS, _MOST_DRAWS = 40, 1000  # of the effects, at each place
_AT_ONCE = 30_000  # records × draws
_MOST_GROUPS = 200


def correction(likelihood: MarginalLikelihood, draws: np.ndarray, rng: np.random.Generator) -> tuple[float, float]:
    """Give what must be added to the log likelihood, on average over these draws, and its standard error."""
    if not likelihood.approximated or not likelihood.effects.free.any():
        return 0.0, 0.0
    pairs = int(np.clip(_BUDGET / (_PLACES * likelihood.density_cost), _LEAST_DRAWS, _MOST_DRAWS)) // 2
    found, chosen = [], draws[evenly(len(draws), _PLACES)]
    with stage("Correcting the approximation", len(chosen)) as progress:
        for values in chosen:
            if math.isfinite(likelihood(values)):
                found.append(_log_mean_product(_log_ratios(likelihood, pairs, rng)))
            progress.update()
    whole, between = np.reshape(found, (-1, 2)).T
    # What three or more groups add is left out. It is taken to be at most half of what their pairs add.
    return float(whole.mean()), math.hypot(whole.std(ddof=1) / math.sqrt(len(whole)), between.mean() / 2)


def described(layout: Layout, added: float) -> str:
    """Say how a criterion was approximated, if it was."""
    return "" if layout.gaussian else f"expectation propagation, corrected by {added:+.2f}"


def _log_ratios(likelihood: MarginalLikelihood, pairs: int, rng: np.random.Generator) -> np.ndarray:
    """Give draws × blocks of the log of a likelihood over its site. The draws come in opposite pairs."""
    values, rows = likelihood.values, []
    covariances = values[likelihood.layout.covariances]
    for batch in np.array_split(range(pairs), min(1 + 2 * pairs * len(likelihood.offset) // _AT_ONCE, pairs)):
        drawn = np.array([likelihood.predictor(rng.standard_normal(len(likelihood.here.mean))) for _ in batch])
        drawn = np.vstack([drawn, 2 * likelihood.predictor() - drawn])
        each = [part.log_ratios(values, covariances, drawn[:, part.blocks.places]) for part in likelihood.approximated]
        rows.append(np.hstack(each))
    return np.vstack(rows)


def _log_mean_product(log_ratios: np.ndarray) -> tuple[float, float]:
    """Give the log of the mean of each row's product, and the part of that which pairs of groups add."""
    spread = np.cumsum(np.minimum(log_ratios.var(axis=0), 1))
    count = int(np.clip(np.ceil(spread[-1]), 1, _MOST_GROUPS))
    firsts = np.unique(np.searchsorted(spread, spread[-1] * np.arange(count) / count))
    groups = np.add.reduceat(log_ratios, firsts, axis=1)
    weights = np.exp(groups - (highest := groups.max(axis=0)))
    means = weights.mean(axis=0)
    between = np.triu(np.atleast_2d(np.cov(weights / means, rowvar=False)), 1).sum()
    return float((highest + np.log(means)).sum() + between), float(between)
