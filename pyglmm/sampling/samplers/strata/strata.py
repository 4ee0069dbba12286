"""The strata of a model with their fitted coefficients, arranged for the kernels of the stand-in. Chains share them."""

import math
from dataclasses import dataclass
from itertools import chain, groupby

import numpy as np
from scipy import sparse

from pyglmm.compiled import Cube, Struct, Vector
from pyglmm.latent.layout import Layout
from pyglmm.linalg.sparse import Sparse
from pyglmm.model.covariances.fields import InverseCorrelation
from pyglmm.model.model import Component, slices
from pyglmm.sampling.samplers.strata.selection import Stratum

MOST_CORRECTED = 40  # coordinates of φ, beyond which the correction would have too many coefficients to fit


class Batch(Struct):
    """The coefficients and fences of all the strata of one size. The last axis runs over those strata."""

    first: int  # among the elements of every V
    of_log_dets: Vector  # a
    of_inverses: Cube  # B
    centres: Cube  # V₀
    central_log_dets: Vector
    limits: Vector  # of the distance d from V₀

    @classmethod
    def of(cls, first: int, size: int, count: int) -> "Batch":
        vectors = {name: np.zeros(count) for name in ("of_log_dets", "central_log_dets", "limits")}
        cubes = {name: np.zeros((size, size, count)) for name in ("of_inverses", "centres")}
        return cls(first=first, **vectors, **cubes)

    @property
    def places(self) -> np.ndarray:
        """Strata × size × size: the place of each element among those of every V."""
        return np.moveaxis(self.first + np.arange(self.centres.size).reshape(self.centres.shape), -1, 0)

    def matrices(self, elements: np.ndarray) -> np.ndarray:
        """Replace the last axis of an array, which has the elements of every V, by this batch's strata × V."""
        return np.take(elements, self.places, axis=-1)


@dataclass(frozen=True, eq=False)
class FieldSources:
    """A field's matrix, divided in turn by the quotient vᵀ K⁻¹ v of each stratum in which the field has a part."""

    component: Component
    inverse: InverseCorrelation
    quotients: np.ndarray  # the linear map from the field's coefficients to them
    place: slice  # among the sources


class Strata:
    """The elements of every V are one linear map of the *sources*: the model's matrices, a 1, any cutpoints, and then
    the matrices of `fields`.

    The correction is a quadratic in x, which is `projection` times the elements of every V⁻¹, less `origin`.
    """

    def __init__(self, layout: Layout, strata: list[Stratum], dimension: int) -> None:
        self.layout, self.fields, self.batches = layout, list[FieldSources](), list[Batch]()
        strata, elements, rows = sorted(strata, key=lambda stratum: stratum.size), 0, []
        for size, group in groupby(strata, lambda stratum: stratum.size):
            alike = list(group)
            self.batches.append(Batch.of(elements, size, len(alike)))
            rows += [places.ravel()[each.elements] for each, places in zip(alike, self.batches[-1].places, strict=True)]
            elements += len(alike) * size**2
        columns, sources = self._place_sources(strata)
        weights = np.concatenate([stratum.weights for stratum in strata])
        self.map = sparse.csr_array((weights, (np.concatenate(rows), columns)), (elements, sources))
        self.sparse_map, self.ceiling = Sparse.of(self.map), np.full(1, math.inf)
        axes = dimension if dimension <= MOST_CORRECTED else 0
        self.projection, self.origin, self.curvature = (
            np.zeros((axes, elements)),
            np.zeros(axes),
            np.zeros((axes, axes)),
        )
        self.levels = np.array([stratum.levels for stratum in strata])
        self.coefficient_count = sum(1 + stratum.size * (stratum.size + 1) // 2 for stratum in strata)

    def _place_sources(self, strata: list[Stratum]) -> tuple[np.ndarray, int]:
        """Set `fields`. Give the source of each product of each stratum, and the number of the sources."""
        model, sources = self.layout.model, {stratum: stratum.cells.copy() for stratum in strata}
        end = model.zero_cell + 1 + self.layout.cutpoint_slices[-1].stop
        for component in model.components:
            if not component.field or not (users := [stratum for stratum in strata if component in stratum.vectors]):
                continue
            inverse, cells = component.field.inverse(self.layout.variant), model.matrix_slices[component]
            places, share, quotients = slices([component.size**2] * len(users), end), inverse.share, []
            for stratum, place in zip(users, places, strict=True):
                vector = stratum.vectors[component]
                products = share.weights * vector[share.rows] * vector[share.columns]
                quotients.append(np.bincount(share.sources, products, inverse.count))
                sources[stratum][np.isin(stratum.cells, np.r_[cells])] += place.start - cells.start
            self.fields.append(
                FieldSources(component, inverse, np.array(quotients), slice(end, end := places[-1].stop))
            )
        return np.concatenate(list(sources.values())), end

    @property
    def cost(self) -> float:
        """The cost of the sum over the strata with its gradient, in about nanoseconds."""
        sums = sum(200 * len(b.centres) ** 2 + (len(b.centres) + 5) * b.centres.size for b in self.batches)
        fields = sum(each.quotients.size + 30 * each.inverse.count for each in self.fields)
        return 1.5 * self.map.nnz + self.projection.size / 2 + sums + fields

    @property
    def fitted(self) -> list[np.ndarray]:
        """The arrays that a fit sets."""
        of_batches = [(b.of_log_dets, b.of_inverses, b.centres, b.central_log_dets, b.limits) for b in self.batches]
        return [self.projection, self.origin, self.curvature, self.ceiling, *chain.from_iterable(of_batches)]
