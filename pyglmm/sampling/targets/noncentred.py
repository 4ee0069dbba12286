"""The joint posterior of everything, in coordinates that are nearly independent when records say little.

A term's effects are u = (L ⊗ F) z, where Σ = L Lᵀ, A = F Fᵀ and z is standard normal a priori. The fixed effects are
measured from their least-squares fit to the random ones, which removes the ridge between an intercept and a mean of
effects. `sequential` treats the residuals. A gradient costs one pass over the records and the pedigree, with no
factorisation, for any family and any number of (co)variances.

The position is φ, then a coordinate for each element of θ, and then each group's ε.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from pyglmm.compiled import Call, Matrix, Struct, Vector, finite, kernel, run, scratch, view
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import State, predict
from pyglmm.linalg.dense import add_scaled, cholesky, copy, dot, multiply, pull_back_cholesky
from pyglmm.linalg.sparse import Sparse, add_product, add_transposed_product
from pyglmm.linalg.triangular import Triangular, solve, solve_transposed
from pyglmm.model.model import slices
from pyglmm.sampling.targets.base import Point, Stored
from pyglmm.sampling.targets.coordinates import Coordinates, Parameterisation, pull_back, transform
from pyglmm.sampling.targets.dispersion import dispersion_gradients
from pyglmm.sampling.targets.factor_products import FactorProduct, correlating_calls, find_factor
from pyglmm.sampling.targets.sequential import (
    Sequence,
    differentiate_sequence,
    evaluate_sequence,
    locate_sequence,
    noise_rows,
    quadratic_sites,
)
from pyglmm.sampling.targets.walls import NO_WALLS, Walls, find_walls


class NonCentredDesign:
    """The matrices of the non-centred target that do not change, which all chains share."""

    def __init__(self, layout: Layout, offset_moves: bool = True) -> None:
        """If the offset moves, ε must be found again from the latent variables, which `walls` does not provide for."""
        self.layout, fixed = layout, len(layout.centre)
        self.shapes = [shape for shape in layout.shapes if shape.seen]
        self.sites = [quadratic_sites(layout, shape) for shape in self.shapes]
        self.walls = [[NO_WALLS] * s.active if offset_moves else find_walls(layout, s) for s in self.shapes]
        for (curvature, shift), walls in zip(self.sites, self.walls, strict=True):
            for slot, (side, _, _) in enumerate(walls):
                curvature[slot, side.nonzero()] = shift[slot, side.nonzero()] = 0
        self.information_root = Triangular.of(layout.information_root) if fixed else Triangular.of(sparse.eye_array(1))
        design = layout.typical_design
        self.overlap = Sparse.of(design[:, fixed:].T @ layout.record_weights @ design[:, :fixed])
        self.fixed_root = Sparse.of(layout.fixed_root)
        self.factors = {c: find_factor(c, layout.variant) for c in layout.model.random_components if not c.independent}


class _Term(Struct):
    matrix: Matrix
    by_matrix: Matrix
    root: Matrix  # L
    z: Matrix
    by_z: Matrix
    product: FactorProduct
    correlate: list[Call]  # with F and with Fᵀ, or nothing if A is the identity


class _Residuals(Struct):
    sequence: Sequence
    evaluate: Call
    differentiate: Call


class NonCentred(Struct):
    point: Point
    state: State
    coordinates: Coordinates
    terms: list[_Term]
    residuals: list[_Residuals]
    by_dispersions: list[Call]
    information_root: Triangular
    overlap: Sparse  # Zᵀ W X
    fixed_root: Sparse
    prior_shift: Vector
    standard: Vector  # `fixed_root` times the fixed effects
    by_records: Vector
    by_effects: Vector


def noncentred_target(
    state: State, parameters: Parameterisation, design: NonCentredDesign
) -> tuple[Stored, Callable[[], Call]]:
    """Make the target, and a maker of the call that keeps the latent variables in place when the offset moves."""
    layout, model = design.layout, design.layout.model
    noise = slices(
        [noise_rows(s) * s.records.shape[1] for s in design.shapes], parameters.dimension + len(state.effects)
    )
    point, coordinates = (
        Point.of(noise[-1].stop),
        parameters.coordinates(state.covariances, state.cutpoints, gradients=True),
    )
    by_records, by_effects, terms, residuals = np.zeros(len(state.latent)), np.zeros(len(state.effects)), [], []
    for component in model.random_components:
        vectors = (
            point.position[parameters.dimension :],
            point.gradient[parameters.dimension :],
            state.effects,
            by_effects,
        )
        z, by_z, out, by_out = (v[model.effect_slices[component]].reshape(component.size, -1) for v in vectors)
        source, by_source = (out, by_out) if component.independent else np.zeros((2, *z.shape))
        product = FactorProduct(source=source, out=out, by_source=by_source, by_out=by_out)
        matrix, by_matrix = (layout.matrix_of(component, v) for v in (state.covariances, coordinates.by_covariances))
        correlate = correlating_calls(product, design.factors.get(component))
        terms.append(
            _Term(
                matrix=matrix,
                by_matrix=by_matrix,
                root=0 * matrix,
                z=z,
                by_z=by_z,
                product=product,
                correlate=correlate,
            )
        )
    for shape, (curvature, shift), walls, place in zip(design.shapes, design.sites, design.walls, noise, strict=True):
        size = shape.seen, shape.records.shape[1]
        group = state.groups[layout.shapes.index(shape)]
        sequence = Sequence(
            group=group,
            coordinates=coordinates,
            cutpoint_starts=np.array([float(at.start) for at in layout.cutpoint_slices]),
            two_sided=any(np.isfinite(each.data.y).all(axis=0).any() for each in group.outcomes[: group.intervals]),
            moves=any(c.prior.dimension for c in model.residual_components),
            noisy=1.0 * shape.noisy,
            noise=point.position[place].reshape(-1, size[1]),
            by_noise=point.gradient[place].reshape(-1, size[1]),
            curvature=curvature,
            shift=shift,
            walls=[Walls.of(*slot) for slot in walls],
            root=np.zeros((shape.seen, shape.seen)),
            means=np.zeros(size),
            innovations=np.zeros(size),
            kept=np.zeros((shape.active, 2, size[1])),
            by_means=by_records[layout.record_slices[shape]].reshape(-1, size[1])[: shape.seen],
        )
        calls = Call.of(evaluate_sequence, sequence), Call.of(differentiate_sequence, sequence)
        residuals.append(_Residuals(sequence=sequence, evaluate=calls[0], differentiate=calls[1]))
    target = NonCentred(
        point=point,
        state=state,
        coordinates=coordinates,
        terms=terms,
        residuals=residuals,
        by_dispersions=dispersion_gradients(state, layout, coordinates),
        information_root=design.information_root,
        overlap=design.overlap,
        fixed_root=design.fixed_root,
        prior_shift=layout.prior_shift,
        standard=np.zeros(len(layout.centre)),
        by_records=by_records,
        by_effects=by_effects,
    )
    stored = Stored.of(target, _evaluate, _differentiate)
    return stored, partial(Call.of, _relocate, _Relocation(target=target, position=stored.position))


class _Relocation(Struct):
    target: NonCentred
    position: Vector  # where the chain is


@kernel
def _relocate(step: _Relocation) -> None:
    for residuals in step.target.residuals:
        locate_sequence(residuals.sequence)
    copy(step.target.point.position, step.position)
    step.target.point.stale = True


@kernel
def _evaluate(target: NonCentred) -> None:
    state, position, fixed = target.state, target.point.position, len(target.prior_shift)
    copy(position, target.coordinates.phi)
    value = transform(target.coordinates)
    for term in target.terms:
        z = view(term.z, 0, (term.z.size,))
        value -= 0.5 * dot(z, z)
        cholesky(term.matrix, term.root)
        multiply(term.root, term.z, term.product.source)
        if len(term.correlate):
            run(term.correlate[0])
    if fixed:
        fit, white, beta = scratch((fixed,)), scratch((fixed,)), state.effects[:fixed]
        fit[:] = 0.0
        add_transposed_product(target.overlap, state.effects[fixed:], fit)
        solve_transposed(target.information_root, fit, white)
        for j in range(fixed):
            white[j] = position[len(target.coordinates.phi) + j] - white[j]
        solve(target.information_root, white, beta)
        target.standard[:] = 0.0
        add_product(target.fixed_root, beta, target.standard)
        value += dot(target.prior_shift, beta) - 0.5 * dot(target.standard, target.standard)
    predict(state)
    for residuals in target.residuals:
        run(residuals.evaluate)
        value += residuals.sequence.log_density
    target.point.log_density = value if finite(value) else math.nan


@kernel
def _differentiate(target: NonCentred) -> None:
    coordinates, gradient, fixed = target.coordinates, target.point.gradient, len(target.prior_shift)
    coordinates.by_covariances[:] = 0.0
    coordinates.by_cutpoints[:] = 0.0
    for residuals in target.residuals:
        run(residuals.differentiate)
    for call in target.by_dispersions:
        run(call)
    target.by_effects[:] = 0.0
    add_transposed_product(target.state.design, target.by_records, target.by_effects)
    if fixed:
        by_beta, by_white, work = target.by_effects[:fixed], gradient[len(coordinates.phi) :], scratch((fixed,))
        work[:] = 0.0
        add_transposed_product(target.fixed_root, target.standard, work)
        for j in range(fixed):
            by_beta[j] += target.prior_shift[j] - work[j]
        solve_transposed(target.information_root, by_beta, by_white)
        solve(target.information_root, by_white, work)
        for j in range(fixed):
            work[j] = -work[j]
        add_product(target.overlap, work, target.by_effects[fixed:])
    for term in target.terms:
        if len(term.correlate):
            run(term.correlate[1])
        multiply(term.root.T, term.product.by_source, term.by_z)
        for i in range(len(term.z)):
            add_scaled(-1.0, term.z[i], term.by_z[i])
            for j in range(i + 1):
                term.by_matrix[i, j] = dot(term.product.by_source[i], term.z[j])
        pull_back_cholesky(term.root, term.by_matrix)
    pull_back(coordinates)
    copy(coordinates.gradient, gradient[: len(coordinates.phi)])
