"""From the values of a pruned model's chain to those of the whole model.

Each value that the chain lacks is a weighted sum of earlier ones, plus any noise. A dropped animal's effect is the mean
of its parents' plus Mendelian sampling, an effect under loadings has no noise, and the predictor of a missing record
gains its animal's effect. These are drawn only for the iterations that are stored, and for a few more.

Their means follow exactly from the chain's own, over every iteration. So do their variances, but for the covariances
between the terms of each sum, which are estimated from the iterations at which they were drawn.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from pyglmm.compiled import Indices, Struct, Vector, kernel, plain_loop, scratch
from pyglmm.compiled.random import Random, fill_normal
from pyglmm.latent.pruned import PrunedModel
from pyglmm.latent.state import State
from pyglmm.linalg.dense import add_scaled, cholesky
from pyglmm.linalg.sparse import indicators, indices

_SPACING = 8  # iterations between the draws for covariances, if the whole model were no larger than the pruned one
_LIFT = 1 + 1e-13  # of a diagonal, so that a matrix that is singular to rounding has a Cholesky factor


class _Sums(Struct):
    """values[targets[k]] += row k of a sparse matrix times the values, for each k in turn."""

    targets: Indices
    starts: Indices
    columns: Indices
    weights: Vector

    @classmethod
    def of(cls, targets: np.ndarray, matrix: sparse.csr_array) -> "_Sums":
        starts, columns = indices(matrix.indptr), indices(matrix.indices)
        return cls(targets=indices(targets), starts=starts, columns=columns, weights=matrix.data)


class _Mendelian(Struct):
    """The Mendelian sampling of one component's dropped levels, which has covariance Σ ⊗ diag(sds²)."""

    cell: int  # of Σ, among the values
    size: int
    first: int  # of the component's effects, among the values
    levels: int
    dropped: Indices
    sds: Vector


class Widener:
    """All that the chains of one tree share, to widen their values."""

    def __init__(self, pruned: PrunedModel, variant: int) -> None:
        whole, model, first = pruned.whole, pruned.whole.model, pruned.whole.effects.start
        self.whole, self.places = whole, indices(pruned.kept_values(variant))
        self.spacing = _SPACING * whole.size // len(self.places)
        self.noises, targets, blocks = [], [], []
        for component in pruned.descents:
            descent, start = pruned.descent(component, variant), first + model.effect_slices[component].start
            unknowns = descent.weights.shape[1]
            copies = np.arange(0, component.levels, unknowns)
            self.noises.append(
                _Mendelian(
                    cell=whole.covariances.start + model.matrix_slices[component].start,
                    size=component.size,
                    first=start,
                    levels=component.levels,
                    dropped=indices((copies[:, None] + descent.dropped).ravel()),
                    sds=np.tile(descent.sds, len(copies)),
                )
            )
            for column in range(start, start + component.size * component.levels, unknowns):
                targets.append(column + descent.dropped)
                blocks.append(self._shifted(descent.weights, column))
            if component.loadings is not None:
                targets.append(first + np.r_[model.reported_slices[component]])
                blocks.append(self._shifted(component.loadings, start))
        lost = self._lost_design(pruned, variant)
        (records,) = np.nonzero(np.diff(lost.indptr))
        for part in (whole.latent, whole.predictor):
            targets.append(part.start + records)
            blocks.append(self._shifted(lost[records], first))
        self.targets, self.matrix = np.concatenate(targets), sparse.vstack(blocks, format="csr")
        self.sums = _Sums.of(self.targets, self.matrix)

    def _lost_design(self, pruned: PrunedModel, variant: int) -> sparse.csr_array:
        """Give the entries of the whole design that the pruned one lacks. They are all for missing records."""
        design, kept = self.whole.design, pruned.kept_effects(variant)
        return sparse.csr_array(design - pruned.layout.design @ indicators(kept, design.shape[1]))

    def _shifted(self, matrix: sparse.csr_array, first: int) -> sparse.csr_array:
        """Restate a matrix that multiplies the values from `first` on as one that multiplies them all."""
        parts = matrix.data, matrix.indices.astype(np.int64) + first, matrix.indptr
        return sparse.csr_array(parts, (matrix.shape[0], self.whole.size))

    @cached_property
    def squared(self) -> sparse.csr_array:
        return sparse.csr_array((self.matrix.data**2, self.matrix.indices, self.matrix.indptr), self.matrix.shape)

    def bind(self, state: State, rng: Random) -> "Widening":
        return Widening(
            rng=rng,
            sampled=state.values,
            values=np.zeros(self.whole.size),
            places=self.places,
            noises=self.noises,
            sums=self.sums,
            count=np.zeros(1),
            totals=np.zeros(self.whole.reported.stop),
            products=np.zeros(len(self.targets)),
        )

    def widen_sums(self, sums: Vector) -> Vector:
        """Give the sums of the whole model's values over the iterations, from those of the pruned model's."""
        wide = np.zeros(self.whole.size)
        wide[self.places] = sums
        _add_up(self.sums, wide)
        return wide

    def narrow_sums(self, wide: Vector) -> Vector:
        """Undo `widen_sums`."""
        rest = wide.copy()
        rest[self.targets] -= self.matrix @ wide
        return rest[self.places]

    @cached_property
    def reported(self) -> np.ndarray:
        """The place of each of the pruned model's effects among the whole model's."""
        reported = self.whole.reported
        return self.places[reported.start : np.count_nonzero(self.places < reported.stop)] - reported.start

    def widen_squares(self, widening: "Widening", squares: Vector, sums: Vector, iterations: int) -> Vector:
        """Give the sums of the squares of the whole model's effects. `sums` are those of all its values."""
        reported, count = self.whole.reported, max(widening.count[0], 1.0)
        means, variances, centre = sums / max(iterations, 1), np.zeros(len(sums)), np.zeros(len(sums))
        variances[reported][self.reported] = squares / max(iterations, 1) - means[reported][self.reported] ** 2
        centre[: reported.stop] = widening.totals / count
        variances[self.targets] = widening.products / count - (self.matrix @ centre) ** 2 + self.squared @ centre**2
        for noise in self.noises:
            for row in range(noise.size):
                variance = means[noise.cell + row * (noise.size + 1)]
                variances[noise.first + row * noise.levels + noise.dropped.astype(np.int64)] += variance * noise.sds**2
        _add_up(_Sums.of(self.targets, self.squared), variances)
        wide = iterations * (variances[reported].clip(0) + means[reported] ** 2)
        wide[self.reported] = squares
        return wide


class Widening(Struct):
    """One chain's draw of the whole model's values."""

    rng: Random  # is not the sampler's, so that what is stored does not change the chain
    sampled: Vector  # the chain's values
    values: Vector  # out
    places: Indices  # of `sampled` in `values`
    noises: list[_Mendelian]
    sums: _Sums
    count: Vector  # of the draws that the next two add up
    totals: Vector  # of the first values
    products: Vector  # for each of the sums, of the products of its different terms

    @property
    def memory(self) -> tuple[np.ndarray, ...]:
        return self.rng.state, self.count, self.totals, self.products

    def learn_from(self, draws: np.ndarray) -> None:
        """Count the covariances in another chain's stored draws of every effect."""
        for draw in draws:
            self.values[: len(self.totals)] = draw[: len(self.totals)]
            _count_products(self)


@kernel
def widen(widening: Widening) -> None:
    """Draw the whole model's values, given the chain's."""
    values = widening.values
    values[:] = 0.0
    for i in range(len(widening.places)):
        values[widening.places[i]] = widening.sampled[i]
    for noise in widening.noises:
        _draw_noise(noise, widening.rng, values)
    _add_up(widening.sums, values)
    _count_products(widening)


@kernel
def _draw_noise(noise: _Mendelian, rng: Random, values: Vector) -> None:
    size = noise.size
    root = scratch((size, size))
    for i in range(size):
        for j in range(size):
            root[i, j] = values[noise.cell + i * size + j] * (_LIFT if i == j else 1.0)
    cholesky(root, root)
    normal = scratch((len(noise.sds),))
    for j in range(size):
        fill_normal(rng, normal)
        for i in range(j, size):
            effects, factor = values[noise.first + i * noise.levels :], root[i, j]
            for k in range(len(normal)):
                effects[noise.dropped[k]] += factor * noise.sds[k] * normal[k]


@kernel
def _add_up(sums: _Sums, values: Vector) -> None:
    for k in range(len(sums.targets)):
        value = values[sums.targets[k]]
        for t in range(sums.starts[k], sums.starts[k + 1]):
            plain_loop()
            value += sums.weights[t] * values[sums.columns[t]]
        values[sums.targets[k]] = value


@kernel
def _count_products(widening: Widening) -> None:
    sums, values = widening.sums, widening.values
    widening.count[0] += 1
    add_scaled(1.0, values, widening.totals)
    for k in range(len(sums.targets)):
        earlier, products = 0.0, 0.0
        for t in range(sums.starts[k], sums.starts[k + 1]):
            plain_loop()
            term = sums.weights[t] * values[sums.columns[t]]
            products += earlier * term
            earlier += term
        widening.products[k] += 2 * products
