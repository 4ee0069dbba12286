"""Learning the pseudo-observations.

The weight D⁻¹ is the posterior mean of the likelihood's curvature, and z = mean(l) + D mean(slope). Those make the
remainder as flat as it can be where the posterior is.
"""

import numpy as np

from pyglmm.compiled import Call, Cube, Matrix, Struct, Vector, kernel, run
from pyglmm.latent.blocks import Shape
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import Outcome, anchor_unit, evaluate
from pyglmm.linalg.dense import add_scaled, copy
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.targets.marginal import Pair, Whitened, approximated_shapes, with_effects
from pyglmm.sampling.targets.sites import PseudoData, Sites, cutpoint_share

_EVERY = 3  # iterations of burn-in
_DIFFERENCE = 1e-4  # of a standard deviation, for the curvature by differences
_LEAST_CAVITY = 0.1  # as a share of a latent variable's posterior precision
_LEAST_WEIGHT = 1e-5  # relative to the trait's variance


class SiteMoments(Struct):
    """Sums over the iterations for one group, from which its pseudo-observations are fitted."""

    latent: Matrix  # less the cutpoints' share
    slope: Matrix
    curvature: Cube
    delta: Vector
    powers: Cube  # for anchors: the latent variables in their `anchor_unit`, their squares and slopes, and the unit²
    scale: Matrix  # not a sum: the standard deviation of each record's trait
    heteroscedastic: int  # whether its slots are a mean and a log variance


class SiteSums(Struct):
    moments: list[SiteMoments]
    count: Vector  # one number


def new_site_sums(layout: Layout, pseudo: list[PseudoData]) -> SiteSums:
    groups = zip(approximated_shapes(layout), pseudo, strict=True)
    return SiteSums(moments=[_new_moments(layout, shape, data) for shape, data in groups], count=np.zeros(1))


def _new_moments(layout: Layout, shape: Shape, data: PseudoData) -> SiteMoments:
    responses = layout.model.responses
    scale = responses.weighted_scale[shape.records[: shape.active]]
    return SiteMoments(
        latent=np.zeros(scale.shape),
        slope=np.zeros(scale.shape),
        curvature=np.zeros((len(scale), *scale.shape)),
        delta=np.zeros(len(scale)),
        powers=np.zeros((4 * bool(data.anchors.size), *scale.shape)),
        scale=scale,
        # Such a response has no residual to join it to another, so it is alone in its blocks.
        heteroscedastic=any(responses.each[source.response].heteroscedastic for source in shape.sources),
    )


def _arrays(sums: SiteSums) -> tuple[np.ndarray, ...]:
    arrays = (array for m in sums.moments for array in (m.latent, m.slope, m.curvature, m.delta, m.powers))
    return sums.count, *(array for array in arrays if array.size)


@kernel
def observe(sums: SiteSums, here: Whitened) -> None:
    """Add a factorisation's latent variables to the sums."""
    sums.count[0] += 1
    for index in range(len(sums.moments)):
        sites = here.approximated[index].sites
        for outcome in sites.group.outcomes:
            _observe_outcome(sums.moments[index], sites, outcome)


@kernel
def _observe_outcome(moments: SiteMoments, sites: Sites, outcome: Outcome) -> None:
    data, first = outcome.data, outcome.slot
    if first < sites.group.intervals:
        moments.delta[first] += data.scale**2
    evaluate(sites.group, outcome)
    for b in range(len(outcome.category)):
        moments.latent[first, b] -= cutpoint_share(data.y[0, b], data.y[1, b])
    start, unit = sites.group.standard, anchor_unit(outcome)
    for j in range(len(data.latent)):
        add_scaled(1.0, data.latent[j], moments.latent[first + j])
        add_scaled(1.0, data.slope[j], moments.slope[first + j])
        copy(data.slope[j], start[j])
        for b in range(len(data.log_density) if len(moments.powers) else 0):
            moments.powers[0, first + j, b] += data.latent[j, b] / unit
            moments.powers[1, first + j, b] += (data.latent[j, b] / unit) ** 2
            moments.powers[2, first + j, b] += data.slope[j, b] * unit
            moments.powers[3, first + j, b] += unit**2
    for j in range(len(data.latent)):
        difference = _DIFFERENCE * moments.scale[first + j, 0]
        for b in range(len(data.log_density)):
            data.latent[j, b] += difference
        run(outcome.density)
        copy(sites.group.latent[first + j], data.latent[j])
        for i in range(len(data.latent)):
            add_scaled(1 / difference, start[i], moments.curvature[first + i, first + j])
            add_scaled(-1 / difference, data.slope[i], moments.curvature[first + i, first + j])


def refit(sums: SiteSums, pseudo: list[PseudoData], keep: float = 0.0) -> None:
    """Set the pseudo-observations from the sums, of which the share `keep` is kept for the next time."""
    count = sums.count[0]
    for moments, data in zip(sums.moments, pseudo, strict=True):
        units = moments.scale[:, None] * moments.scale
        with np.errstate(all="ignore"):
            weight = np.nan_to_num(moments.curvature * units / count)
            variance = _inverse(_definite(weight) if moments.heteroscedastic else weight, units)
            centre = (moments.latent + np.einsum("ijb,jb->ib", variance, moments.slope)) / count
        for j in np.flatnonzero(moments.delta):
            variance[j, j] = np.maximum(variance[j, j] - moments.delta[j] / count, 0)
        sound = np.isfinite(centre).all(axis=0) & np.isfinite(variance).all(axis=(0, 1))
        np.copyto(data.centre, centre, where=sound)
        np.copyto(data.variance, variance, where=sound)
        if data.anchors.size:
            _set_anchors(data, moments.powers / count, moments.scale)
    for array in _arrays(sums):
        array *= keep


def _set_anchors(data: PseudoData, powers: np.ndarray, scale: np.ndarray) -> None:
    mean, square, pull, unit_square = powers
    sd = np.sqrt(np.maximum(square - mean**2, (_DIFFERENCE * scale) ** 2))
    weight = (
        1 / data.variance[0] if len(mean) == 1 else np.linalg.pinv(data.variance.T, hermitian=True).diagonal(0, 1, 2).T
    )
    cavity = np.maximum(sd**-2 - weight * unit_square, _LEAST_CAVITY * sd**-2)
    np.copyto(data.anchors, [mean, sd, weight, cavity, pull], where=np.isfinite(sd + pull))


def _definite(weight: np.ndarray) -> np.ndarray:
    """Make the curvature by a mean and a log variance positive definite, which that of one record never is.

    The expected curvature by the log variance, a half, leaves room for most of the cross term.
    """
    weight[1, 1], most = 0.5, 0.9 * np.sqrt(np.abs(weight[0, 0]) / 2)
    weight[0, 1] = weight[1, 0] = np.clip(weight[0, 1], -most, most)
    return weight


def _inverse(weight: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Invert each block's matrix, once its eigenvalues have been made positive."""
    if len(weight) == 1:
        return units / np.maximum(weight, _LEAST_WEIGHT)
    values, vectors = np.linalg.eigh((weight + weight.transpose(1, 0, 2)).T / 2)
    return units * np.einsum("bik,bk,bjk->ijb", vectors, 1 / np.maximum(values, _LEAST_WEIGHT), vectors)


class _Observer(Struct):
    pair: Pair
    sums: SiteSums


def observer(pair: Pair, sums: SiteSums) -> Step:
    return Step(Call.of(_observe_chain, _Observer(pair=pair, sums=sums)), _arrays(sums))


@kernel
def _observe_chain(step: _Observer) -> None:
    state = step.pair.state
    if state.tuning and state.iteration % _EVERY == 0:
        observe(step.sums, with_effects(step.pair))
