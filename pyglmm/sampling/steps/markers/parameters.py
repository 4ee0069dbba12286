"""The shares, the covariance matrix and the scales of a mixture, given its markers' classes and effects.

A draw of Σ given the effects moves it little where the records say little of each marker. So it is followed by moves
that carry the effects along (Yu and Meng 2011): one for each element of A in α → A α and Σ → A Σ Aᵀ.
"""

import math

from pyglmm.compiled import Matrix, kernel, scratch
from pyglmm.compiled.random import accepts, chi_square, normal
from pyglmm.latent.tally import count_move
from pyglmm.linalg.dense import add_scaled, cholesky, copy, dot, invert, invert_lower, multiply, outer, total
from pyglmm.sampling.steps.generic.tuner import acceptance_probability
from pyglmm.sampling.steps.markers.mixture import MarkerMixture, rescore, scale_matrix, store_values, write_shares


@kernel
def draw_parameters(mixture: MarkerMixture) -> None:
    """Draw all the term's parameters, with the residuals and ordered values of a pass that was just kept."""
    size = len(mixture.scales)
    _draw_shares(mixture)
    if len(mixture.variances):
        _draw_variances(mixture)
    else:
        _draw_covariance(mixture)
    for t in range(size):
        for u in range(size):
            _transform(mixture, t, u)
        store_values(mixture, t)
    _report_covariances(mixture)


@kernel
def _draw_shares(mixture: MarkerMixture) -> None:
    shares, first = scratch(mixture.ratios.shape), mixture.first_free
    shares[:] = 0.0
    for c in mixture.classes:
        shares[c] += 1
    for c in range(first, len(shares)):
        shares[c] = chi_square(mixture.state.rng, 2 * (mixture.concentrations[c] + shares[c]))
    factor = (1 - first * mixture.pi[0]) / total(shares[first:])
    for c in range(len(shares)):
        shares[c] = mixture.pi[0] if c < first else shares[c] * factor
    write_shares(mixture, shares)


@kernel
def _draw_covariance(mixture: MarkerMixture) -> None:
    """Draw Σ by Bartlett's decomposition, and then any free scales. Markers with no effect are integrated out."""
    rng, size, shape = mixture.state.rng, len(mixture.scales), mixture.covariance.shape
    squares, bartlett, work = scratch(shape), scratch(shape), scratch(shape)
    scale_matrix(mixture, squares)
    count = 0
    for j, c in enumerate(mixture.classes):
        if c:
            count += 1
            for t in range(size):
                scaled = mixture.effects[t, j] / mixture.ratios[c]
                for u in range(t + 1):
                    squares[t, u] += scaled * mixture.effects[u, j]
    cholesky(squares, squares)
    for t in range(size):
        bartlett[t, t] = math.sqrt(chi_square(rng, mixture.nu + count + t))
        for u in range(t):
            bartlett[t, u] = normal(rng)
    invert_lower(bartlett, work)
    multiply(squares, work, bartlett)
    outer(bartlett, mixture.covariance)
    invert(mixture.covariance, work)
    for t, typical in enumerate(mixture.typical_scales):
        mixture.scales[t] = chi_square(rng, mixture.nu + size) / (1 / typical + mixture.nu * work[t, t])


@kernel
def _draw_variances(mixture: MarkerMixture) -> None:
    """Draw the variance of each marker that is in the model, and then a free scale with the others integrated out."""
    rng, nu, count, reciprocals = mixture.state.rng, mixture.nu, 0, 0.0
    for j, c in enumerate(mixture.classes):
        mixture.variances[j] = 1.0
        if c:
            mixture.variances[j] = (nu * mixture.scales[0] + mixture.effects[0, j] ** 2) / chi_square(rng, nu + 1)
            count, reciprocals = count + 1, reciprocals + 1 / mixture.variances[j]
    for typical in mixture.typical_scales:
        mixture.scales[0] = chi_square(rng, 1 + nu * count) / (1 / typical + nu * reciprocals)


@kernel
def _transform(mixture: MarkerMixture, t: int, u: int) -> None:
    """Add a multiple of trait u's effects to trait t's. It is proposed from the records' regression on it.

    If t is u, that stretches the effects. A free scale is stretched with them, and exact records then accept it.
    """
    records, rng, size = mixture.records, mixture.state.rng, len(mixture.scales)
    values, weighted = mixture.ordered[u, : records.recorded], scratch((records.recorded,))
    for i in range(len(values)):
        weighted[i] = records.weights[t, t, i] * values[i]
    carries_scale = t == u and len(mixture.typical_scales) > 0
    if len(mixture.variances) and not carries_scale:
        return
    if not records.exact:
        _score_transformed(mixture, t, u, 0.0)
    from_scale = mixture.scales[t] / mixture.typical_scales[t] if carries_scale else 0.0
    information, rhs = dot(weighted, values) + from_scale, dot(values, records.residuals[t]) - from_scale
    if not dot(mixture.effects[u], mixture.effects[u]) > 0 < information:
        return
    multiple = rhs / information + normal(rng) / math.sqrt(information)
    if not records.exact:
        # The proposal is a Newton step with noise, and the way back would be one from the slope at its end.
        rise = -records.log_likelihood - from_scale * multiple * (1 + multiple / 2)
        _score_transformed(mixture, t, u, multiple)
        slope = dot(values, records.residuals[t]) - from_scale * (1 + multiple)
        log_ratio = rise + records.log_likelihood - (rhs + slope) * (multiple + (slope - rhs) / (2 * information))
        count_move(mixture.state.tally, acceptance_probability(log_ratio))
        if not accepts(rng, log_ratio):
            return

    moved = scratch((size, size))
    for row in range(size):
        copy(mixture.covariance[row], moved[row])
    add_scaled(multiple, moved[u], moved[t])
    for row in range(size):
        moved[row, t] += multiple * moved[row, u]
    if carries_scale:
        mixture.scales[t] *= (1 + multiple) ** 2
        for j in range(len(mixture.variances)):
            mixture.variances[j] *= (1 + multiple) ** 2
    else:
        stretch = -(mixture.nu + size) * math.log(abs(1 + multiple)) if t == u else 0.0
        if not accepts(rng, stretch + prior_exponent(mixture, moved) - prior_exponent(mixture, mixture.covariance)):
            return
    for row in range(size):
        copy(moved[row], mixture.covariance[row])
        for i in range(len(values)):
            records.residuals[row, i] -= multiple * records.weights[row, t, i] * values[i]
    add_scaled(multiple, mixture.effects[u], mixture.effects[t])
    add_scaled(multiple, mixture.ordered[u], mixture.ordered[t])


@kernel
def _score_transformed(mixture: MarkerMixture, t: int, u: int, multiple: float) -> None:
    """Evaluate the true likelihood with a multiple of trait u's genomic values added to trait t's."""
    point, count = mixture.records.point, mixture.records.recorded
    for row in range(len(point)):
        copy(mixture.ordered[row, :count], point[row, :count])
    add_scaled(multiple, mixture.ordered[u, :count], point[t, :count])
    rescore(mixture)


@kernel
def prior_exponent(mixture: MarkerMixture, covariance: Matrix) -> float:
    """Give the exponent of the inverse-Wishart density at a value of Σ."""
    scale, precision = scratch(covariance.shape), scratch(covariance.shape)
    scale_matrix(mixture, scale)
    invert(covariance, precision)
    value = 0.0
    for t in range(len(covariance)):
        value -= 0.5 * dot(scale[t], precision[t])
    return value


@kernel
def _report_covariances(mixture: MarkerMixture) -> None:
    """Report the covariances of the genomic values, among the individuals with records.

    For `Ridge` on several traits they are the covariances that Σ implies, as GBLUP's are. Those of the values
    themselves would be ruled by the few largest contrasts between families.
    """
    size, count, cell = len(mixture.scales), mixture.records.recorded, 0
    for t in range(size):
        for u in range(t, size):
            first, second = mixture.ordered[t, :count], mixture.ordered[u, :count]
            mixture.genomic[cell] = (dot(first, second) - total(first) * total(second) / count) / count
            if mixture.genotype_variance:
                mixture.genomic[cell] = mixture.genotype_variance * mixture.covariance[t, u]
            cell += 1
