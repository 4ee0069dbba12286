"""Pieces that several densities share."""

from pyglmm.compiled import inline
from pyglmm.compiled.special import exp, expm1, log, softplus


@inline
def log_nonzero(log_rate: float) -> tuple[float, float]:
    """Give the log of the chance that a Poisson count is not zero, and its derivative by the log rate."""
    rate = exp(7.0 if log_rate > 7 else log_rate)
    chance = -expm1(-rate)
    tiny = log_rate < -40
    return (log_rate if tiny else log(chance)), (1.0 if tiny else rate * (1 - chance) / chance)


@inline
def log_any_success(logit: float, trials: float) -> tuple[float, float]:
    """Give the log of the chance that a binomial count is not zero, and its derivative by the logit."""
    hazard, chance = softplus(logit)
    tiny = logit < -40
    value, slope = log_nonzero(log(trials * (1.0 if tiny else hazard)) + (logit if tiny else 0.0))
    return value, slope * (1.0 if tiny else chance / hazard)
