"""The constants that samplers leave out of each prior's density, and that the evidence needs."""

import math
from functools import singledispatch
from itertools import product

import numpy as np
import scipy

from pyglmm.compiled.special import LOG_2PI
from pyglmm.errors import PyglmmError
from pyglmm.model.covariances.antedependence import Antedependent, coefficient_units
from pyglmm.model.covariances.autoregression import Autoregressive
from pyglmm.model.covariances.base import CovariancePrior
from pyglmm.model.covariances.correlation import Correlated, PartlyCorrelated
from pyglmm.model.covariances.factors import Factored
from pyglmm.model.covariances.fields import ScalarPrior
from pyglmm.model.covariances.variances import Variances
from pyglmm.model.covariances.wishart import Wishart
from pyglmm.model.families.quadrature import normal_nodes

_LOG_2 = math.log(2)
_SWEEPS = 60  # of the search for a mode


@singledispatch
def log_integral(prior: CovariancePrior, scale: np.ndarray) -> float:
    """Give the log of the integral of a chart's density over its coordinates. It is infinite for an improper prior."""
    raise PyglmmError(f"The evidence cannot be computed under this prior: {prior.describe()}. Use marginal_DIC.")


@log_integral.register
def _of_wishart(prior: Wishart, scale: np.ndarray) -> float:
    free, nu, fixed = prior.free, prior.nu, prior.size - prior.free
    if not free:
        return 0.0
    if nu <= free - 1:
        return math.inf
    # The free rows regress on the fixed ones with normal slopes, and what they leave is inverse-Wishart.
    log_det = np.linalg.slogdet(prior.V[free:, free:])[1]
    value = _log_wishart_integral(nu, free, free * math.log(nu) + np.linalg.slogdet(prior.V)[1] - log_det)
    value += fixed * (free * (LOG_2PI - math.log(nu)) - nu) / 2 - (nu + prior.size + 1) * log_det / 2
    if prior.alpha_V is not None:
        each = math.lgamma((nu + 1) / 2) + ((nu + 1) * _LOG_2 - LOG_2PI - np.log(np.diag(prior.alpha_V))) / 2
        value -= each.sum()
    return float(value - free * _LOG_2)


def _log_wishart_integral(nu: float, size: int, log_det: float) -> float:
    """Give the log integral of the inverse-Wishart kernel whose scale matrix has this log determinant."""
    return float(nu * (size * _LOG_2 - log_det) / 2 + scipy.special.multigammaln(nu / 2, size))


def _of_variances(prior: Variances) -> float:
    nu = prior.nu
    if not prior.dimension:
        return 0.0
    if nu <= 0:
        return math.inf
    if not prior.half_t:
        each = math.lgamma(nu / 2) - nu / 2 * math.log(nu / 2)
    else:
        each = LOG_2PI / 2 if nu == math.inf else math.log(nu) / 2 + scipy.special.betaln(nu / 2, 0.5)
    return prior.dimension * (each - _LOG_2)


def _of_correlations(nu: float, size: int) -> float:
    return float(scipy.special.multigammaln(nu / 2, size) - size * math.lgamma(nu / 2)) if nu > size - 1 else math.inf


@log_integral.register
def _of_correlated(prior: Correlated, scale: np.ndarray) -> float:
    return _of_correlations(prior.nu, prior.size) + _of_variances(prior.variances)


@log_integral.register
def _of_partly_correlated(prior: PartlyCorrelated, scale: np.ndarray) -> float:
    free, rest = prior.free, prior.size - prior.free
    normal = rest * float((LOG_2PI / 2 - np.log(scale[:free])).sum())
    return _of_correlations(prior.nu, rest) + log_integral(prior.left, scale[:free]) + normal


@log_integral.register
def _of_antedependent(prior: Antedependent, scale: np.ndarray) -> float:
    normal = (len(prior.mean) * LOG_2PI + np.linalg.slogdet(prior.covariance)[1]) / 2
    return float(normal - np.log(coefficient_units(prior.coefficient, scale)).sum() + _of_variances(prior.innovations))


@log_integral.register
def _of_autoregressive(prior: Autoregressive, scale: np.ndarray) -> float:
    return _of_variances(prior.variance)


@log_integral.register
def _of_scalar(prior: ScalarPrior, scale: np.ndarray) -> float:
    return 0.0


@log_integral.register
def _of_factored(prior: Factored, scale: np.ndarray) -> float:
    """Integrate over the triangles of loadings that have a positive diagonal, which reach every matrix."""
    normal = (prior.dimension - prior.specific.dimension - prior.factors) * LOG_2PI / 2
    chi = sum((df / 2 - 1) * _LOG_2 + math.lgamma(df / 2) for df in range(1, prior.factors + 1))
    return normal + chi + _of_variances(prior.specific)


def log_expanded_density(prior: Wishart, matrices: np.ndarray) -> np.ndarray:
    """Give the log density at many Σ of any expanded prior that fixes nothing, less that of |Σ|^-(nu + size + 1)/2.

    The integrand in α is N(α) ∏|α|^nu exp(-αᵀ (nu V ∘ Σ⁻¹) α / 2). It has one mode for each choice of α's signs.
    """
    assert prior.alpha_mu is not None and prior.alpha_V is not None
    nu, size, precision = prior.nu, prior.size, np.linalg.inv(prior.alpha_V)
    curvature, slope = nu * prior.V * np.linalg.inv(matrices) + precision, precision @ prior.alpha_mu
    orthants = [
        _log_orthant_integral(nu + 1, curvature * np.outer(signs, signs), slope * signs)
        for signs in product((1, -1), repeat=size)
    ]
    normal = (prior.alpha_mu @ slope + np.linalg.slogdet(prior.alpha_V)[1] + size * LOG_2PI) / 2
    wishart = _log_wishart_integral(nu, size, np.linalg.slogdet(nu * prior.V)[1]) - size * _LOG_2
    return scipy.special.logsumexp(orthants, axis=0) - normal - wishart


def _log_orthant_integral(power: float, curvature: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Integrate ∏α^power exp(slopeᵀα - αᵀ curvature α / 2) over log α, for many curvatures, about each one's mode.

    The modes are found together, one coordinate at a time, since each coordinate's has a closed form.
    """
    size, diagonal = len(slope), np.diagonal(curvature, axis1=1, axis2=2)
    mode = np.sqrt(power / diagonal)
    for j in list(range(size)) * _SWEEPS:
        linear = slope[j] - (curvature[:, j] * mode).sum(axis=1) + diagonal[:, j] * mode[:, j]
        mode[:, j] = 2 * power / (np.sqrt(linear**2 + 4 * power * diagonal[:, j]) - linear)
    hessian = mode[:, :, None] * curvature * mode[:, None] + power * np.eye(size)
    root, (nodes, weights) = np.linalg.cholesky(np.linalg.inv(hessian)), normal_nodes(size)
    alpha = mode[:, :, None] * np.exp(root @ nodes)
    terms = (power * np.log(alpha) + alpha * (slope[:, None] - curvature @ alpha / 2) + nodes**2 / 2).sum(axis=1)
    return scipy.special.logsumexp(terms, axis=1, b=weights) + (size * LOG_2PI - np.linalg.slogdet(hessian)[1]) / 2
