"""The posterior of φ and the factor scores, with the specific effects, the fixed effects and the rest integrated out.

Take r as the rotated records less what the scores explain, D as their variances, and X as their design for the other
effects, whose prior precision is P. With C = Xᵀ D⁻¹ X + P and b = Xᵀ D⁻¹ r, the log likelihood is

    -(log|D| - log|P| + log|C| + rᵀ D⁻¹ r - bᵀ C⁻¹ b) / 2.
"""

import math

import numpy as np

from pyglmm.compiled import Indices, Matrix, Struct, Vector, finite, kernel, scratch, view
from pyglmm.latent.state import State
from pyglmm.linalg.blas import factor_upper, invert_from_upper
from pyglmm.linalg.dense import add_scaled, copy, dot, total, total_log
from pyglmm.linalg.sparse import indices
from pyglmm.model.covariances.factors import Factored, Loadings, pull_back_loadings, set_loadings
from pyglmm.sampling.samplers.scores.sites import RotatedTrials, Site, Trials
from pyglmm.sampling.targets.base import Point, Stored
from pyglmm.sampling.targets.coordinates import Coordinates, Parameterisation, pull_back, transform


class SiteWork(Struct):
    """One chain's arrays for one site."""

    site: Site
    of_lines: Vector  # the effects of the site's lines, or a gradient by them
    weights: Vector  # D⁻¹
    residuals: Vector  # r


class Scores(Struct):
    point: Point
    state: State
    coordinates: Coordinates
    loadings: Loadings
    sites: list[SiteWork]
    basis: Matrix  # as in `RotatedTrials`
    sampled_basis: Matrix
    prior_precisions: Vector
    recorded: Indices
    xi: Matrix  # the part of the position that follows φ, as factors × sampled columns of the basis
    by_xi: Matrix
    scores: Matrix  # factors × recorded lines
    fixed_precision: Matrix  # P for the fixed effects, padded with zeros
    fixed_shift: Vector
    variance_cells: Indices  # of each other random effect. They follow the fixed effects
    root: Matrix  # of C
    inverse: Matrix
    mean: Vector  # C⁻¹ b
    other_effects: Indices  # in θ
    first_effect: int  # of the `fa` term, in θ

    @classmethod
    def of(cls, state: State, parameters: Parameterisation, trials: Trials, rotated: RotatedTrials) -> "Scores":
        layout, component, count = trials.layout, trials.component, len(trials.other_effects)
        coordinates, prior = (
            parameters.coordinates(state.covariances, state.cutpoints, True),
            parameters.priors[component],
        )
        assert isinstance(prior, Factored)
        charted = [matrix for matrix, each in parameters.priors.items() if each.dimension]
        fixed, cells = len(layout.centre), [[layout.model.matrix_slices[c].start] * c.levels for c in trials.others]
        point = Point.of(parameters.dimension + prior.factors * len(rotated.sampled_basis))
        return cls(
            point=point,
            xi=point.position[parameters.dimension :].reshape(prior.factors, -1),
            by_xi=point.gradient[parameters.dimension :].reshape(prior.factors, -1),
            state=state,
            coordinates=coordinates,
            loadings=prior.loadings(coordinates.charts[charted.index(component)]),
            sites=[
                SiteWork(
                    site=site,
                    of_lines=np.zeros(len(site.lines)),
                    weights=site.responses * 0,
                    residuals=site.responses * 0,
                )
                for site in rotated.sites
            ],
            basis=rotated.basis,
            sampled_basis=rotated.sampled_basis,
            prior_precisions=rotated.prior_precisions,
            recorded=indices(rotated.recorded),
            scores=np.zeros((prior.factors, len(rotated.recorded))),
            fixed_precision=np.pad((layout.fixed_root.T @ layout.fixed_root).toarray(order="C"), (0, count - fixed)),
            fixed_shift=np.pad(layout.prior_shift, (0, count - fixed)),
            variance_cells=indices(np.concatenate([[], *cells])),
            root=np.zeros((count, count)),
            inverse=np.zeros((count, count)),
            mean=np.zeros(count),
            other_effects=indices(trials.other_effects),
            first_effect=layout.model.effect_slices[component].start,
        )

    def target(self) -> Stored:
        return Stored.of(self, _evaluate, _differentiate)


@kernel
def _evaluate(target: Scores) -> None:
    coordinates, xi = target.coordinates, target.xi
    copy(target.point.position, coordinates.phi)
    value = transform(coordinates)
    set_loadings(target.loadings)
    target.scores[:] = 0.0
    for j in range(xi.shape[1]):
        for factor in range(len(xi)):
            add_scaled(xi[factor, j], target.sampled_basis[j], target.scores[factor])
            value -= 0.5 * target.prior_precisions[j] * xi[factor, j] ** 2
    size, shift = (target.root.size,), scratch(target.mean.shape)
    copy(view(target.fixed_precision, 0, size), view(target.root, 0, size))
    copy(target.fixed_shift, shift)
    fixed = len(shift) - len(target.variance_cells)
    for j in range(len(target.variance_cells)):
        target.root[fixed + j, fixed + j] = 1 / coordinates.covariances[target.variance_cells[j]]
        value += 0.5 * math.log(target.root[fixed + j, fixed + j])
    for number in range(len(target.sites)):
        value += _add_site(target, number, shift)
    value += _solve(target, shift)
    target.point.log_density = value if finite(value) else math.nan


@kernel
def _add_site(target: Scores, number: int, shift: Vector) -> float:
    """Set a site's r and D⁻¹, and add its part to C and to b. Return -(log|D| + rᵀ D⁻¹ r) / 2."""
    work = target.sites[number]
    site, weights, residuals = work.site, work.weights, work.residuals
    work.of_lines[:] = 0.0
    for factor in range(len(target.scores)):
        loading, scores = target.loadings.columns[factor, number], target.scores[factor]
        for i in range(len(site.lines)):
            work.of_lines[i] += loading * scores[site.lines[i]]
    copy(site.responses, residuals)
    for i in range(len(site.loadings)):
        residuals[i] -= dot(site.loadings[i], work.of_lines)
    specific, variance = target.loadings.specific.values[number], target.coordinates.covariances[site.residual_cell]
    for i in range(len(weights)):
        weights[i] = 1 / (specific * site.eigenvalues[i] + variance)
    weighted = scratch(weights.shape)
    for j in range(len(site.effects)):
        _weigh(weights, site.design[j], weighted)
        shift[site.effects[j]] += dot(weighted, residuals)
        for k in range(j, len(site.effects)):
            target.root[site.effects[j], site.effects[k]] += dot(weighted, site.design[k])
    _weigh(weights, residuals, weighted)
    return 0.5 * (total_log(weights) - dot(weighted, residuals))


@kernel
def _weigh(weights: Vector, values: Vector, out: Vector) -> None:
    for i in range(len(out)):
        out[i] = weights[i] * values[i]


@kernel
def _solve(target: Scores, shift: Vector) -> float:
    """Factor and invert C, of which the upper triangle is given. Return -(log|C| - bᵀ C⁻¹ b) / 2."""
    root, inverse, value = target.root, target.inverse, 0.0
    if not factor_upper(root):
        return math.nan
    copy(view(root, 0, (root.size,)), view(inverse, 0, (root.size,)))
    invert_from_upper(inverse)
    for i in range(len(root)):
        for j in range(i):
            inverse[i, j] = inverse[j, i]
        target.mean[i] = dot(inverse[i], shift)
        value -= math.log(root[i, i])
    return value + 0.5 * dot(target.mean, shift)


@kernel
def set_slopes(work: SiteWork, other_effects: Vector, slopes: Vector) -> None:
    """Turn some rotated records, given in `slopes`, to D⁻¹ times what the other effects leave of them.

    Then set `of_lines` to Zᵀ U times that.
    """
    site = work.site
    for j in range(len(site.effects)):
        add_scaled(-other_effects[site.effects[j]], site.design[j], slopes)
    _weigh(work.weights, slopes, slopes)
    work.of_lines[:] = 0.0
    for i in range(len(site.loadings)):
        add_scaled(slopes[i], site.loadings[i], work.of_lines)


@kernel
def _differentiate(target: Scores) -> None:
    coordinates, columns, gradient = target.coordinates, target.loadings.columns, target.point.gradient
    by_scores, by_columns, by_specific = (
        scratch(target.scores.shape),
        scratch(columns.shape),
        scratch((columns.shape[1],)),
    )
    by_scores[:], by_columns[:], coordinates.by_covariances[:] = 0.0, 0.0, 0.0
    for number in range(len(target.sites) - 1, -1, -1):  # the last sites are still in the cache
        work = target.sites[number]
        site, by_variances = work.site, scratch(work.weights.shape)
        copy(work.residuals, by_variances)
        set_slopes(work, target.mean, by_variances)
        _to_gradient_by_variances(work, target.inverse, by_variances)
        by_specific[number] = dot(by_variances, site.eigenvalues)
        coordinates.by_covariances[site.residual_cell] += total(by_variances)
        for factor in range(len(columns)):
            for i in range(len(site.lines)):
                by_columns[factor, number] += work.of_lines[i] * target.scores[factor, site.lines[i]]
                by_scores[factor, site.lines[i]] += columns[factor, number] * work.of_lines[i]
    fixed = len(target.mean) - len(target.variance_cells)
    for j in range(len(target.variance_cells)):
        cell, square = target.variance_cells[j], target.mean[fixed + j] ** 2 + target.inverse[fixed + j, fixed + j]
        coordinates.by_covariances[cell] += (
            0.5 * (square / coordinates.covariances[cell] - 1) / coordinates.covariances[cell]
        )
    pull_back(coordinates)
    pull_back_loadings(target.loadings, by_columns, by_specific)
    copy(coordinates.gradient, gradient[: len(coordinates.gradient)])
    xi, by_xi = target.xi, target.by_xi
    for j in range(xi.shape[1]):
        for factor in range(len(xi)):
            by_xi[factor, j] = (
                dot(target.sampled_basis[j], by_scores[factor]) - target.prior_precisions[j] * xi[factor, j]
            )


@kernel
def _to_gradient_by_variances(work: SiteWork, inverse: Matrix, slopes: Vector) -> None:
    """Replace a site's slopes a by the gradient by D, which is (a² + D⁻² diag(X C⁻¹ Xᵀ) - D⁻¹) / 2."""
    site, weights = work.site, work.weights
    leverages, row = scratch(slopes.shape), scratch(slopes.shape)
    leverages[:] = 0.0
    for j in range(len(site.effects)):
        row[:] = 0.0
        for k in range(j + 1):
            add_scaled((1 + (k < j)) * inverse[site.effects[j], site.effects[k]], site.design[k], row)
        covariate = site.design[j]
        for i in range(len(row)):
            leverages[i] += row[i] * covariate[i]
    for i in range(len(slopes)):
        slopes[i] = 0.5 * (slopes[i] ** 2 + weights[i] * (weights[i] * leverages[i] - 1))
