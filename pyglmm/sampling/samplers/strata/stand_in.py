"""The stand-in for the log likelihood, as a target with the exact prior.

The stand-in is Σ a log|V| + tr(B V⁻¹) over the strata, plus a quadratic correction xᵀ H x / 2 for what they miss.
Nothing makes it right far from the exact values that it was fitted to. So each V has a fence. Its distance from a
central V₀ is d = log|V V₀⁻¹| + tr(V₀ V⁻¹ - I), and past some limit the log density falls by the square of the excess.
The stand-in also has a ceiling, a little above the highest likelihood that was seen, so that no false peak inside the
fences can outweigh the prior.
"""

import math

import numpy as np

from pyglmm.compiled import Call, Matrix, Struct, Vector, finite, kernel, run, scratch, view
from pyglmm.compiled.special import log
from pyglmm.linalg.batched import multiply_each, square_each, whiten_each
from pyglmm.linalg.dense import add_scaled, copy, dot
from pyglmm.linalg.sparse import Sparse, add_product, add_transposed_product
from pyglmm.model.model import Model
from pyglmm.sampling.samplers.strata.strata import Batch, FieldSources, Strata
from pyglmm.sampling.targets.base import Point, Stored
from pyglmm.sampling.targets.coordinates import Coordinates, Parameterisation, pull_back, transform

_STEEPNESS = 5.0  # the fall of the log density at twice a fence's limit
_DIFFERENCE = 1e-6  # as a share of a field's parameter


class _Field(Struct):
    """What it takes to set a field's sources, and to take a gradient back from them."""

    parameters: Vector
    matrix: Vector
    set_coefficients: Call  # from the parameters
    coefficients: Vector
    quotients: Matrix
    sources: Matrix  # strata × the elements of the field's matrix
    by_sources: Matrix
    by_matrix: Vector
    by_parameters: Vector

    @classmethod
    def of(cls, field: FieldSources, model: Model, sources: Vector, by_sources: Vector) -> "_Field":
        parameters, matrix = model.parameter_cells(field.component), model.matrix_slices[field.component]
        coefficients, shape = np.zeros(field.inverse.count), (-1, field.component.size**2)
        return cls(
            parameters=sources[parameters],
            matrix=sources[matrix],
            set_coefficients=field.inverse.bind(sources[parameters], coefficients, np.zeros(1)),
            coefficients=coefficients,
            quotients=field.quotients,
            sources=sources[field.place].reshape(shape),
            by_sources=by_sources[field.place].reshape(shape),
            by_matrix=by_sources[matrix],
            by_parameters=by_sources[parameters],
        )


class StandIn(Struct):
    point: Point
    coordinates: Coordinates
    map: Sparse
    batches: list[Batch]
    projection: Matrix
    origin: Vector
    curvature: Matrix  # H
    by_x: Vector
    ceiling: Vector  # one number
    total: float = 0.0  # out: the sum over the strata, before the ceiling
    penalty: float = 0.0  # out: what the fences take from the log density
    set_fields: list[Call]  # going through calls keeps their kernels out of other models
    pull_back_fields: list[Call]
    sources: Vector
    by_sources: Vector
    elements: Vector  # of each V, and later the gradient by them
    inverses: Vector  # the elements of each V⁻¹
    by_distances: Vector  # of each stratum, from the first place of its batch on

    @classmethod
    def of(cls, strata: Strata, parameters: Parameterisation) -> "StandIn":
        elements, count = strata.map.shape
        sources = np.zeros(count)
        one = strata.layout.model.zero_cell
        sources[one], cutpoints = 1, slice(one + 1, one + 1 + strata.layout.cutpoint_slices[-1].stop)
        coordinates = parameters.coordinates(sources, sources[cutpoints], gradients=True)
        by_sources = coordinates.by_covariances
        coordinates.by_cutpoints = by_sources[cutpoints]
        fields = [_Field.of(field, strata.layout.model, sources, by_sources) for field in strata.fields]
        return cls(
            point=Point(position=coordinates.phi, gradient=coordinates.gradient),
            coordinates=coordinates,
            map=strata.sparse_map,
            batches=strata.batches,
            projection=strata.projection,
            origin=strata.origin,
            curvature=strata.curvature,
            by_x=np.zeros_like(strata.origin),
            ceiling=strata.ceiling,
            set_fields=[Call.of(_set_field, field) for field in fields],
            pull_back_fields=[Call.of(_pull_back_field, field) for field in fields],
            sources=sources,
            by_sources=by_sources,
            elements=np.zeros(elements),
            inverses=np.zeros(elements),
            by_distances=np.zeros(elements),
        )

    def target(self) -> Stored:
        return Stored.of(self, _evaluate, _differentiate)

    def matrices_at(self, position: np.ndarray) -> np.ndarray:
        """Give the sources that φ sets, which begin with the model's matrices."""
        self.point.position[:] = position
        transform(self.coordinates)
        return self.sources.copy()

    def sources_at(self, matrices: np.ndarray) -> np.ndarray:
        """Give the sources for one row of the model's matrices."""
        self.sources[: len(matrices)] = matrices
        for call in self.set_fields:
            call()
        return self.sources.copy()


@kernel
def _set_field(field: _Field) -> None:
    run(field.set_coefficients)
    field.sources[:] = 0.0
    for m in range(len(field.quotients)):
        add_scaled(1 / dot(field.quotients[m], field.coefficients), field.matrix, field.sources[m])


@kernel
def _pull_back_field(field: _Field) -> None:
    by_coefficients = scratch(field.coefficients.shape)
    by_coefficients[:] = 0.0
    for m in range(len(field.quotients)):
        multiple = 1 / dot(field.quotients[m], field.coefficients)
        add_scaled(multiple, field.by_sources[m], field.by_matrix)
        add_scaled(-multiple * dot(field.sources[m], field.by_sources[m]), field.quotients[m], by_coefficients)
    before = dot(by_coefficients, field.coefficients)
    for j in range(len(field.parameters)):
        parameter = field.parameters[j]
        field.parameters[j] = parameter * (1 - _DIFFERENCE)
        run(field.set_coefficients)
        field.by_parameters[j] = (before - dot(by_coefficients, field.coefficients)) / (_DIFFERENCE * parameter)
        field.parameters[j] = parameter
    run(field.set_coefficients)


@kernel
def _evaluate(stand_in: StandIn) -> None:
    log_prior, value, penalty = transform(stand_in.coordinates), 0.0, 0.0
    for call in stand_in.set_fields:
        run(call)
    stand_in.elements[:] = 0.0
    add_product(stand_in.map, stand_in.sources, stand_in.elements)
    for batch in stand_in.batches:
        size, _, count = shape = batch.of_inverses.shape
        roots, inverses = view(stand_in.elements, batch.first, shape), view(stand_in.inverses, batch.first, shape)
        whiten_each(roots)
        square_each(roots, inverses)
        distances = view(stand_in.by_distances, batch.first, (count,))
        copy(roots[0, 0], distances)
        for i in range(1, size):
            for m in range(count):
                distances[m] *= roots[i, i, m]
        for m in range(count):
            distances[m] = -2 * log(distances[m]) - batch.central_log_dets[m]
        value += dot(batch.of_log_dets, distances)
        for i in range(size):
            for j in range(size):
                inverse, centre = inverses[i, j], batch.centres[i, j]
                value += dot(batch.of_inverses[i, j], inverse)
                for m in range(count):
                    distances[m] += centre[m] * inverse[m]
        for m in range(count):
            excess = max((distances[m] - size) / batch.limits[m] - 1, 0.0)
            penalty += _STEEPNESS * excess * excess
            distances[m] = -2 * _STEEPNESS * excess / batch.limits[m]
    x = scratch(stand_in.origin.shape)
    for j in range(len(x)):
        x[j] = dot(stand_in.projection[j], stand_in.inverses) - stand_in.origin[j]
    for j in range(len(x)):
        stand_in.by_x[j] = dot(stand_in.curvature[j], x)
    value += dot(x, stand_in.by_x) / 2
    excess = max(value - stand_in.ceiling[0], 0.0)
    stand_in.total, stand_in.penalty = value, penalty
    value += log_prior - penalty - excess * excess / (1 + excess)
    stand_in.point.log_density = value if finite(value) else math.nan


@kernel
def _differentiate(stand_in: StandIn) -> None:
    """The gradient by each V is V⁻¹ (a I - B V⁻¹), once the fence's part has been added to a and B."""
    slope = 1 / (1 + max(stand_in.total - stand_in.ceiling[0], 0.0)) ** 2
    stand_in.elements[:] = 0.0
    for j in range(len(stand_in.by_x)):
        add_scaled(-slope * stand_in.by_x[j], stand_in.projection[j], stand_in.elements)
    for batch in stand_in.batches:
        size, _, count = shape = batch.of_inverses.shape
        inverses, out = view(stand_in.inverses, batch.first, shape), view(stand_in.elements, batch.first, shape)
        by_distances, half = view(stand_in.by_distances, batch.first, (count,)), scratch(shape)
        for i in range(size):
            for j in range(size):
                target, fitted, centre = out[i, j], batch.of_inverses[i, j], batch.centres[i, j]
                for m in range(count):
                    target[m] -= slope * fitted[m] + by_distances[m] * centre[m]
        multiply_each(out, inverses, half)
        for i in range(size):
            add_scaled(slope, batch.of_log_dets, half[i, i])
            add_scaled(1.0, by_distances, half[i, i])
        multiply_each(inverses, half, out)
    stand_in.by_sources[:] = 0.0
    add_transposed_product(stand_in.map, stand_in.elements, stand_in.by_sources)
    for call in stand_in.pull_back_fields:
        run(call)
    pull_back(stand_in.coordinates)
