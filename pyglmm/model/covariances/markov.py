"""Correlations that are first-order autoregressive along each of some axes, as on a grid of plots or down a tree.

Along one axis each level has at most one level before it, with which its correlation is r. The inverse of the
correlation matrix is the identity, plus for each such pair r²/(1 - r²) on their two diagonal entries and -r/(1 - r²)
between them. Its determinant is the product of the 1/(1 - r²). With several axes, the inverse is the product of theirs.
"""

import math

import numpy as np

from pyglmm.compiled import Call, Indices, Integers, Matrix, Struct, Vector, kernel
from pyglmm.linalg.equations import Share
from pyglmm.linalg.sparse import indicators, indices


class _Chains(Struct):
    parameters: Vector  # one for each axis
    rates: int  # whether each parameter is -log ρ, and not 1 - ρ
    axis: Indices  # of each distinct gap between neighbours,
    gaps: Vector  # its length,
    pairs: Vector  # and how many pairs have it
    factors: Vector  # 1, and then two for each gap
    products: Indices  # the factors of each coefficient, one after another
    coefficients: Vector  # out
    log_det: Vector  # out


@kernel
def _set_coefficients(chains: _Chains) -> None:
    log_det, axes = 0.0, len(chains.parameters)
    for g in range(len(chains.gaps)):
        value, gap = chains.parameters[chains.axis[g]], chains.gaps[g]
        log_r = gap * (-value if chains.rates else math.log1p(-value) if value < 1 else math.log(value - 1))
        r = -math.exp(log_r) if not chains.rates and value > 1 and gap % 2 else math.exp(log_r)
        unexplained = -math.expm1(2 * log_r)
        chains.factors[2 * g + 1], chains.factors[2 * g + 2] = r * r / unexplained, -r / unexplained
        log_det += chains.pairs[g] * math.log(unexplained)
    chains.log_det[0], chains.coefficients[:] = log_det, 1.0
    for k in range(len(chains.coefficients)):
        for axis in range(axes):
            chains.coefficients[k] *= chains.factors[chains.products[k * axes + axis]]


class MarkovInverse:
    """The inverse of an autoregressive correlation matrix, as a linear function of some coefficients.

    Each coefficient is a product with a factor for each axis: 1, or one of the two that a gap gives.

    `before` is axes × levels, of the level before each one or -1, and `gaps` are the distances to those. Two neighbours
    have the correlation ρ to the power of their gap. With `rates` the parameters are -log ρ, and otherwise 1 - ρ.
    """

    def __init__(self, before: np.ndarray, gaps: np.ndarray, rates: bool = False) -> None:
        (axis, later), levels = np.nonzero(before >= 0), np.arange(before.shape[1])
        self.rates, earlier = rates, before[axis, later]
        self._gaps, kind, self._pairs = np.unique(
            [axis, gaps[axis, later]], axis=1, return_inverse=True, return_counts=True
        )
        rows, columns, product, factors = levels, levels, np.zeros(len(levels), np.int64), 2 * len(self._pairs) + 1
        for on_axis in axis == np.arange(len(before))[:, None]:
            i, j, diagonal = earlier[on_axis], later[on_axis], 2 * kind.ravel()[on_axis] + 1
            axis_rows, axis_columns = np.concatenate([levels, i, j, i, j]), np.concatenate([levels, i, j, j, i])
            factor = np.concatenate([0 * levels, diagonal, diagonal, diagonal + 1, diagonal + 1])
            meeting = (indicators(columns, len(levels)) @ indicators(axis_rows, len(levels)).T).tocoo()
            rows, columns = rows[meeting.row], axis_columns[meeting.col]
            product = product[meeting.row] * factors + factor[meeting.col]
        distinct, source = np.unique(product, return_inverse=True)
        self.share, self.count = Share(rows, columns, np.ones(len(rows)), source), len(distinct)
        self._products = np.transpose(np.unravel_index(distinct, (factors,) * len(before)))

    def bind(self, parameters: Vector, coefficients: Vector, log_det: Vector) -> Call:
        chains = _Chains(
            parameters=parameters,
            rates=self.rates,
            axis=indices(self._gaps[0]),
            gaps=self._gaps[1].copy(),
            pairs=self._pairs.astype(float),
            factors=np.ones(2 * len(self._pairs) + 1),
            products=indices(self._products.ravel()),
            coefficients=coefficients,
            log_det=log_det,
        )
        return Call.of(_set_coefficients, chains)


@kernel
def autoregress(order: Integers, before: Integers, correlations: Vector, values: Matrix) -> None:
    """Correlate independent draws along one axis. In `order`, each level comes after the one before it."""
    for level in order:
        if before[level] >= 0:
            r = correlations[level]
            for j in range(values.shape[1]):
                values[level, j] = r * values[before[level], j] + (1 - r * r) ** 0.5 * values[level, j]
