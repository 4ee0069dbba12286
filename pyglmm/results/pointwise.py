"""The likelihood of each row, given the random effects, with its own residuals and sampling errors integrated out.

Gaussian records have a closed form, and so has one liability given them. What is left is integrated by Gauss-Hermite
quadrature about its mode.
"""

import numpy as np
import scipy
from scipy import sparse

from pyglmm.compiled.special import LOG_2PI
from pyglmm.limits import check_memory
from pyglmm.model.families.base import Kind, Likelihood
from pyglmm.model.families.quadrature import normal_nodes, roots
from pyglmm.results.latent import Latent
from pyglmm.sampling.problem.blocks import Shape
from pyglmm.sampling.problem.layout import Layout

_AT_ONCE = 30_000  # blocks × draws
_DIFFERENCE_STEP = 1e-5  # for the Hessian, which is taken from the gradient
_MOST_STEPS = 60


def units(layout: Layout) -> np.ndarray:
    """Give each row of the data the first of the rows that its residuals are correlated with, which is its unit."""
    from scipy.sparse.csgraph import connected_components

    row = layout.model.responses.row
    ends = np.hstack(
        [
            (own[own >= 0], np.broadcast_to(own.max(axis=0), own.shape)[own >= 0])
            for own in (shape.records for shape in layout.shapes)
        ]
    )
    _, group = connected_components(sparse.csr_array((np.ones(ends.shape[1]), row[ends]), (row.max() + 1,) * 2))
    return np.unique(group, return_index=True)[1][group]


def observed_units(layout: Layout) -> np.ndarray:
    responses = layout.model.responses
    return np.unique(units(layout)[responses.row[responses.kind != Kind.MISSING]])


def log_likelihood(layout: Layout, latent: Latent, draws: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Give the log likelihood at draws × the wanted units.

    The responses are the layout's, so that `latent` may be from a fit that did not see them.
    """
    model, unit = layout.model, units(layout)[layout.model.responses.row]
    check_memory(
        32 * len(draws) * len(wanted), f"The likelihood of {len(wanted):,} rows at {len(draws):,} draws", "Use the DIC."
    )
    errors = sum((term.design.diagonal() ** 2 for term in model.random if term.known), np.zeros(len(unit)))
    out = np.zeros((len(draws), len(wanted)))
    for own in np.array_split(np.arange(len(draws)), min(1 + len(draws) * len(unit) // _AT_ONCE, len(draws))):
        means = np.array([latent.mean(draw) for draw in draws[own]])
        for shape in (shape for shape in layout.shapes if shape.seen):
            blocks = np.flatnonzero(np.isin(unit[shape.records[0]], wanted))
            records = shape.records[: shape.seen, blocks].T
            cells = latent.layout.covariances.start + shape.cells[: shape.seen, : shape.seen]
            covariance = latent.values[draws[own]][:, None, cells] + errors[records][..., None] * np.eye(shape.seen)
            if len(blocks):
                values = _of_blocks(layout, shape, blocks, latent, draws[own], means[:, records], covariance)
                np.add.at(out, (own[:, None], np.searchsorted(wanted, unit[records[:, 0]])), values)
    return out


def _of_blocks(
    layout: Layout,
    shape: Shape,
    blocks: np.ndarray,
    latent: Latent,
    draws: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
) -> np.ndarray:
    """Give the log likelihood of some blocks. `mean` is draws × blocks × slots, with a `covariance` for each block."""
    responses, size = layout.model.responses, shape.seen
    start = np.tile(responses.start[shape.records[:size, blocks].T], (len(draws), 1))
    mean, covariance, value = mean.reshape(-1, size), covariance.reshape(-1, size, size), np.zeros(len(start))
    for j in range(size - 1, shape.active - 1, -1):  # each Gaussian record, given those before it
        gap, variance = start[:, j] - mean[:, j], covariance[:, j, j]
        value -= (LOG_2PI + np.log(variance) + gap**2 / variance) / 2
        slopes = covariance[:, :j, j] / variance[:, None]
        mean = mean[:, :j] + slopes * gap[:, None]
        covariance = covariance[:, :j, :j] - slopes[:, :, None] * covariance[:, None, j, :j]
    if shape.active:
        scales = _probit_scales(covariance, shape.intervals)
        outcomes = _Outcomes(layout, shape, blocks, latent, draws, scales)
        root = roots(
            covariance
            - np.pad(scales**2, ((0, 0), (0, shape.active - shape.intervals)))[:, None] * np.eye(shape.active)
        )
        varies = ((root**2).sum(axis=1) > 1e-10 * np.trace(covariance, axis1=1, axis2=2)[:, None]).any(axis=0)
        value += _integral(outcomes, mean, root[:, :, varies], start[:, : shape.active])
    return value.reshape(len(draws), -1)


def _probit_scales(covariance: np.ndarray, count: int) -> np.ndarray:
    """Find the sd of the independent part of each liability's residual, which can be integrated out exactly."""
    if covariance.shape[1] == 1 or not count:
        return np.sqrt(covariance[:, 0, :count])
    precision = np.linalg.inv(covariance)[:, :count, :count]
    size = np.sqrt(np.diagonal(precision, axis1=1, axis2=2))
    return (size * (np.abs(precision) / size[:, None]).sum(axis=2)) ** -0.5


class _Outcomes:
    """The log likelihood of the active slots, and its gradient."""

    def __init__(
        self, layout: Layout, shape: Shape, blocks: np.ndarray, latent: Latent, draws: np.ndarray, scales: np.ndarray
    ) -> None:
        self.parts = []
        for source in shape.sources:
            response, rows = layout.model.responses.each[source.response], source.rows[blocks]
            y = np.tile(response.data.y[:, rows], len(draws))
            if (category := response.data.category) is not None:
                cutpoints = np.array([latent.cutpoints(source.response, draw) for draw in draws])
                y = np.array([cutpoints[:, category[rows] + side].ravel() for side in range(2)])
            scale = scales[:, source.slot] if source.slot < shape.intervals else np.ones(1)
            slots = slice(source.slot, source.slot + len(response.records))
            data = Likelihood.of(y / scale, len(response.records))
            self.parts.append((response.family.density(response.data), data, slots, scale))

    def __call__(self, latent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = np.zeros(len(latent)), np.zeros_like(latent)
        for density, data, slots, scale in self.parts:
            data.latent[:] = latent[:, slots].T / scale
            density(data)
            value += data.log_density
            gradient[:, slots] = (data.slope / scale).T
        return np.nan_to_num(value, nan=-np.inf, neginf=-np.inf), gradient


def _integral(outcomes: _Outcomes, mean: np.ndarray, root: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Give the log of the likelihood's mean at mean + root z, for a standard normal z, by adaptive quadrature."""
    size = root.shape[2]
    if not size:
        return outcomes(mean)[0]

    def joint(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = outcomes(mean + np.einsum("bij,bj->bi", root, z))
        return value - np.einsum("bj,bj->b", z, z) / 2, np.einsum("bij,bi->bj", root, gradient) - z

    with np.errstate(all="ignore"):
        near = np.einsum("bij,bi->bj", root, start - mean) / ((root**2).sum(axis=1) + 1e-300)
        z = np.where((joint(near)[0] > joint(0 * near)[0])[:, None], near, 0)
        (value, gradient), damping = joint(z), np.ones(len(z))
        for _ in range(_MOST_STEPS):  # Newton's method, with shorter steps where one has overshot
            hessian = np.nan_to_num(
                np.stack([gradient - joint(z + step)[1] for step in _DIFFERENCE_STEP * np.eye(size)], axis=1)
                / _DIFFERENCE_STEP
            )
            curvatures, axes = (hessian[:, 0], np.ones_like(hessian)) if size == 1 else np.linalg.eigh(hessian)
            spread = axes / np.sqrt(np.maximum(curvatures, 1))[:, None]
            newton_step = np.einsum("bij,bi->bj", spread, gradient) * damping[:, None]
            if not (np.abs(newton_step) > 0.1).any():
                break
            trial = z + np.einsum("bij,bj->bi", spread, newton_step)
            new_value, new_gradient = joint(trial)
            better = new_value > value
            z[better], value[better], gradient[better] = trial[better], new_value[better], new_gradient[better]
            damping = np.where(better, 1, damping / 3)
        nodes, weights = normal_nodes(size)
        terms = [joint(z + spread @ node)[0] + node @ node / 2 for node in nodes.T]
    return (
        scipy.special.logsumexp(terms, axis=0, b=weights[:, None]) - np.log(np.maximum(curvatures, 1)).sum(axis=1) / 2
    )
