"""Drawing the effects that the target of the factor scores integrates out, once that target is evaluated."""

import math

from pyglmm.compiled import Vector, kernel, scratch, view
from pyglmm.compiled.random import Random, fill_normal
from pyglmm.latent.state import predict
from pyglmm.linalg.blas import gemm
from pyglmm.linalg.dense import add_scaled, copy, dot
from pyglmm.sampling.samplers.scores.target import Scores, set_slopes


@kernel
def draw_other_effects(target: Scores, out: Vector) -> None:
    """Draw the fixed effects and those of the other terms, with the specific effects integrated out."""
    fill_normal(target.state.rng, out)
    for i in range(len(out) - 1, -1, -1):
        out[i] = (out[i] - dot(target.root[i][i + 1 :], out[i + 1 :])) / target.root[i, i]
    add_scaled(1.0, target.mean, out)


@kernel
def draw_effects(target: Scores) -> None:
    """Draw all the effects into the state. The specific ones are a draw from their prior, corrected by the records."""
    state, columns, specific = target.state, target.loadings.columns, target.loadings.specific.values
    others = scratch(target.mean.shape)
    draw_other_effects(target, others)
    for i in range(len(others)):
        state.effects[target.other_effects[i]] = others[i]

    sites, (rank, lines) = len(target.sites), target.basis.shape
    effects, whole = view(state.effects, target.first_effect, (sites, lines)), scratch((sites, rank))
    for number in range(sites):
        _draw_from_prior(state.rng, specific[number], target.prior_precisions, whole[number])
    gemm(whole, False, target.basis, False, 0.0, effects)
    for number in range(sites):
        _correct(target, number, others, effects[number])
    corrections = scratch((sites, rank))
    gemm(effects, False, target.basis, True, 0.0, corrections)
    for number in range(sites):
        for j in range(rank):
            whole[number, j] += specific[number] * corrections[number, j] / target.prior_precisions[j]
    xi, scores = target.xi, scratch((rank,))
    for factor in range(len(xi)):
        _draw_from_prior(state.rng, 1.0, target.prior_precisions, scores)
        copy(xi[factor], scores[: xi.shape[1]])
        for number in range(sites):
            add_scaled(columns[factor, number], scores, whole[number])
    gemm(whole, False, target.basis, False, 0.0, effects)
    predict(state)


@kernel
def _draw_from_prior(rng: Random, variance: float, precisions: Vector, out: Vector) -> None:
    fill_normal(rng, out)
    for j in range(len(out)):
        out[j] *= math.sqrt(variance / precisions[j])


@kernel
def _correct(target: Scores, number: int, others: Vector, effects: Vector) -> None:
    """Replace a site's specific effects, drawn from their prior, by Zᵀ U D⁻¹ times what such a draw leaves of r."""
    work = target.sites[number]
    site, slopes = work.site, scratch(work.residuals.shape)
    for i in range(len(site.lines)):
        work.of_lines[i] = effects[target.recorded[site.lines[i]]]
    fill_normal(target.state.rng, slopes)
    sd = math.sqrt(target.coordinates.covariances[site.residual_cell])
    for i in range(len(slopes)):
        slopes[i] = work.residuals[i] - sd * slopes[i]
    for i in range(len(site.loadings)):
        slopes[i] -= dot(site.loadings[i], work.of_lines)
    set_slopes(work, others, slopes)
    effects[:] = 0.0
    for i in range(len(site.lines)):
        effects[target.recorded[site.lines[i]]] = work.of_lines[i]
