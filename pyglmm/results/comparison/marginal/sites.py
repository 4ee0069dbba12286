"""Gaussian sites that stand for the records of other families, fitted by expectation propagation (Minka 2001).

A block's site is a pseudo-observation z of its latent variables, with covariance D. With those the model is Gaussian.
Let Q be the inverse covariance matrix of all its observations, real or not, and g = Q (z - their prior mean). Given all
the others, some of them have the inverse of their part of Q as covariance, and z less that times g as mean. Taking D
away leaves the cavity: the distribution of their latent variables when their own responses are left out.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from pyglmm.compiled.special import LOG_2PI
from pyglmm.latent.layout import Layout
from pyglmm.results.comparison.blocks import ResponseBlocks
from pyglmm.results.comparison.integrals import BlockLikelihood, times

_LEAST_SHARE = 1e-6  # of what is known of its latent variables, that a site supplies
_WIDE = 1e4  # a standard deviation, in units of the trait's own
_LEAST = 1e-12  # variance or precision, in units of the traits' own
_MOST_CANCELLED = 1e6  # Ω over Q. The relative error of Q is about the square of this, times that of rounding


class MatchedSites:
    """The sites of some blocks of one shape, a block to a row. A Gaussian record is its own z, with D = 0."""

    def __init__(self, layout: Layout, blocks: ResponseBlocks) -> None:
        self.layout, self.blocks, self.active = layout, blocks, blocks.active
        self.likelihood = BlockLikelihood(layout, blocks)
        self.scale = layout.arrange(layout.model.responses.weighted_scale)[blocks.places]
        self.observed = self.likelihood.start.copy()  # z
        self.variance = self.scale[..., None] ** 2 * np.diag(np.arange(len(blocks.kinds)) < self.active)  # D
        self.precision = np.zeros(0)  # Ω = (R + D)⁻¹, which Gaussian blocks share
        self.log_factors = np.zeros(len(blocks))  # by which each site is scaled to stand for its likelihood
        self._matched = self.observed, self.variance
        self._ignored = np.zeros(len(blocks), bool)

    def drift(self, values: np.ndarray) -> np.ndarray:
        """How far a draw's dispersions take the latent variables from their starting values.

        A Weibull's latent variable is a log time over its dispersion. In a small unit of time, any change of the
        dispersion moves it a long way.
        """
        model, drift = self.layout.model, np.zeros_like(self.observed)
        for source in self.blocks.sources:
            if (response := model.responses.each[source.response]).family.standardised:
                (dispersion,) = values[self.layout.covariances][model.dispersion_cells(source.response)]
                factor = response.data.dispersion[0] / dispersion - 1
                drift[:, source.slot] = factor * self.likelihood.start[:, source.slot]
        return drift

    def of_blocks(self, chosen: np.ndarray) -> "MatchedSites":
        """Copy the sites of these blocks."""
        sites = MatchedSites(self.layout, self.blocks[chosen])
        sites.observed, sites.variance = self.observed[chosen], self.variance[chosen]
        return sites

    @contextmanager
    def ignoring(self, block: int) -> Iterator[None]:
        """Leave a block's responses out of the model, by giving it a site so wide that it says nothing."""
        self._ignored[block] = True
        try:
            yield
        finally:
            self._ignored[block] = False

    def set_precision(self, covariances: np.ndarray) -> float:
        """Follow a change of the model's matrices or of the sites. Give the sum of log|R + D|."""
        residual = covariances[self.blocks.cells]
        if self._ignored.any():
            self.observed[self._ignored] = self.likelihood.start[self._ignored]
            self.variance[self._ignored] = (_WIDE * self.scale[self._ignored, None]) ** 2 * np.eye(len(residual))
        self.precision, log_det = _inverse_and_log_det(residual + self.variance if self.active else residual)
        return log_det if self.active else len(self.blocks) * log_det

    def weigh(self, vectors: np.ndarray) -> np.ndarray:
        """Multiply each block's vector by Ω."""
        return times(self.precision, vectors)

    def information(self, predictor: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give each block's part of Q and of g, from the posterior mean and covariance of its linear predictor."""
        return self.precision - self.precision @ covariance @ self.precision, self.weigh(self.observed - predictor)

    def inverse_root(self, q: np.ndarray) -> np.ndarray:
        """Give a root of the inverse of each block's Q, or of a leading corner of it."""
        return _root(q, 1 / self.scale[:, : q.shape[1]], power=-1)[0]

    def _given_others(self, q: np.ndarray, g: np.ndarray, slots: int) -> tuple[np.ndarray, np.ndarray]:
        """Give the mean and covariance of the z in each block's first slots, given all the other observations."""
        root = self.inverse_root(q[:, :slots, :slots])
        spread = root @ root.mT
        return self.observed[:, :slots] - times(spread, g[:, :slots]), spread

    def left_out(self, values: np.ndarray, q: np.ndarray, g: np.ndarray) -> np.ndarray:
        """Give the log density of each block's responses, given those of all the other blocks.

        It is NaN where the residual variance is so small beside a record's own effect that Q is lost to rounding.
        """
        precision, left = (np.diagonal(matrices, axis1=-2, axis2=-1) for matrices in (self.precision, q))
        if (precision > _MOST_CANCELLED * np.maximum(left, self.scale**-2)).any():
            return np.full(len(q), np.nan)
        mean, spread = self._given_others(q, g, len(self.blocks.kinds))
        return self.likelihood.log_density(values[None], mean[None], (spread - self.variance)[None])[0]

    def match(self, values: np.ndarray, q: np.ndarray, g: np.ndarray) -> float:
        """Find the sites that have the same effect on each cavity's moments as its likelihood has.

        `move` puts the new sites in place. This sets `log_factors` for the present sites, and returns their sum.
        """
        active = slice(self.active)
        z, variance = self.observed[:, active], self.variance[:, active, active]
        mean, spread = self._given_others(q, g, self.active)
        root, whitener = _root(spread - variance, self.scale[:, active])
        precision, log_det = np.linalg.inv(spread), np.linalg.slogdet(spread)[1]
        cavity, weighted = root @ root.mT, times(precision, z - mean)
        tilted = self.likelihood.tilted(values[None], mean[None], cavity[None], mean + times(cavity, weighted))
        log_integral, shift, moments = (array[0] for array in tilted)
        self.log_factors = log_integral + (self.active * LOG_2PI + log_det + ((z - mean) * weighted).sum(axis=1)) / 2
        self.log_factors[self._ignored] = (LOG_2PI / 2 + np.log(_WIDE * self.scale[self._ignored])).sum(axis=1)

        # A likelihood that is not log-concave may widen its cavity. No site can do that, so its mean alone is matched.
        kept, axes = _eigen(whitener @ moments @ whitener.mT)
        kept, root = kept.clip(_LEAST, 1 - _LEAST_SHARE), root @ axes
        new_z = mean + times(root, times(axes.mT @ whitener, shift) / (1 - kept))
        self._matched = new_z, (root * (kept / (1 - kept))[:, None]) @ root.mT
        return float(self.log_factors.sum())

    def move(self, step: float) -> None:
        """Go this share of the way to the matched sites, in their natural parameters."""
        active, (z, variance) = slice(self.active), self._matched
        if step < 1:
            old, new = (1 - step) * np.linalg.inv(self.variance[:, active, active]), step * np.linalg.inv(variance)
            variance = np.linalg.inv(old + new)
            z = self.observed[:, active] + times(variance @ new, z - self.observed[:, active])
        self.observed[:, active], self.variance[:, active, active] = z, variance

    def log_ratios(self, values: np.ndarray, covariances: np.ndarray, predictors: np.ndarray) -> np.ndarray:
        """Give the log of each block's likelihood over its site, at draws × blocks × slots of the linear predictor."""
        size, gap = len(self.blocks.kinds), self.observed - predictors
        residual = np.broadcast_to(covariances[self.blocks.cells], (*predictors.shape, size))
        exact = self.likelihood.log_density(np.broadcast_to(values, (len(gap), len(values))), predictors, residual)
        site = (np.linalg.slogdet(self.precision)[1] - size * LOG_2PI - (gap * self.weigh(gap)).sum(axis=2)) / 2
        return exact - site - self.log_factors


def _inverse_and_log_det(matrices: np.ndarray) -> tuple[np.ndarray, float]:
    """Invert one positive definite matrix or many, and sum the logs of their determinants. Failure gives NaN."""
    if matrices.shape[-1] == 1:
        return 1 / matrices, float(np.log(matrices).sum())
    try:
        root = np.linalg.cholesky(matrices)
        return np.linalg.inv(matrices), float(2 * np.log(np.diagonal(root, axis1=-2, axis2=-1)).sum())
    except np.linalg.LinAlgError:
        return np.full_like(matrices, np.nan), np.nan


def _eigen(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if matrices.shape[1] == 1:
        return matrices[:, 0], np.ones_like(matrices)
    return np.linalg.eigh(np.nan_to_num(matrices))


def _root(matrices: np.ndarray, scale: np.ndarray, power: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Give a root of each matrix, or with `power=-1` of its inverse, and the inverse of that root.

    Each is first made positive definite, which rounding may have prevented. `scale` is a typical length of its rows.
    """
    values, axes = _eigen(matrices / (scale[..., None] * scale[:, None]))
    lengths = (scale[..., None] * np.sqrt(np.maximum(values, _LEAST))[:, None]) ** power
    return axes * lengths, (axes / lengths).mT
