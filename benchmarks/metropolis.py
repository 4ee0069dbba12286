"""The two Metropolis-Hastings samplers for BayesB that Cheng et al. (2015) compare theirs with.

They are baselines, for the model y ~ 1 alone. They share pyglmm's products with genotypes, so only the updates differ.
"""

import math

import numba
import numpy as np

import pyglmm
from pyglmm.compiled.random import Random, accepts, chi_square, normal, uniform
from pyglmm.linalg.codes import Codes, add_row, aligned_zeros, row_times

Prior = tuple[float, float, float]  # pi, nu and the scale


def residual_variances(
    y: np.ndarray, genotypes: pyglmm.Genotypes, prior: Prior, efficient: bool, nitt: int
) -> np.ndarray:
    """The genotypes are in the order of y, with no missing calls. The residual prior is V = var(y)/2, nu = 4."""
    count, rng = len(genotypes.markers), Random.seeded(1)
    starts, gaps = np.zeros(count + 1, np.uint32), np.zeros(0, np.uint32)
    matrix = Codes(codes=genotypes.codes, centres=genotypes.centres, steps=genotypes.steps, starts=starts, gaps=gaps)
    squares = genotypes.markers["variance"].to_numpy() * len(y)
    residuals, ones, (effects, variances) = aligned_zeros(len(y)), aligned_zeros(len(y)), np.zeros((2, count))
    residuals[:], ones[:], draws = y, 1, [y.var() / 2]
    # Meuwissen et al. propose from the prior 100 times. Habier et al. propose no effect half the time, 5 times.
    proposal = (0.5, 5) if efficient else (prior[0], 100)
    for _ in range(nitt):
        residuals -= residuals.mean() + math.sqrt(draws[-1] / len(y)) * normal(rng)
        _sweep(rng, matrix, squares, residuals, ones, effects, variances, draws[-1], prior, proposal)
        draws.append((2 * y.var() + residuals @ residuals) / chi_square(rng, 4.0 + len(y)))
    return np.array(draws[1:])


@numba.njit
def _sweep(
    rng: Random,
    matrix: Codes,
    squares: np.ndarray,
    residuals: np.ndarray,
    ones: np.ndarray,
    effects: np.ndarray,
    variances: np.ndarray,
    noise: float,
    prior: Prior,
    proposal: tuple[float, int],
) -> None:
    (pi, nu, scale), (none, cycles) = prior, proposal
    log_odds = math.log((1 - pi) / pi * none / (1 - none))
    for j in range(len(effects)):
        information = squares[j] / noise
        pull = row_times(matrix, j, residuals, min(j + 1, len(effects) - 1)) / noise + information * effects[j]
        weight = _log_weight(variances[j], information, pull, log_odds)
        for _ in range(cycles):
            variance = 0.0 if uniform(rng) < none else nu * scale / chi_square(rng, nu)
            proposed = _log_weight(variance, information, pull, log_odds)
            if accepts(rng, proposed - weight):
                variances[j], weight = variance, proposed
        precision = information + 1 / variances[j] if variances[j] else math.inf
        effect = pull / precision + normal(rng) / math.sqrt(precision) if variances[j] else 0.0
        if effect != effects[j]:
            add_row(matrix, j, effects[j] - effect, ones, residuals)
            effects[j] = effect


@numba.njit
def _log_weight(variance: float, information: float, pull: float, log_odds: float) -> float:
    """The posterior over the proposal, with the effect integrated out, relative to no effect."""
    if not variance:
        return 0.0
    return log_odds + 0.5 * (pull * pull / (information + 1 / variance) - math.log1p(variance * information))
