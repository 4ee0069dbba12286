"""The posterior of some covariance matrices, with a block of effects integrated out and the rest held.

With C θ̂ = b the block's equations, and p the precisions that they are linear in,

    log likelihood = -(Σ rank log|Σ| + log|C| + yᵀ Ω y - bᵀ θ̂) / 2.

Its derivative by a precision takes (C⁻¹ + θ̂ θ̂ᵀ) only where C has entries, which the selected inverse gives. If the
block holds all the effects of a Gaussian model, this is the marginal posterior, and the residual matrices may move too.
So may they in a block of a series, whose y is what the held effects leave. Only such a block can have fields.
"""

import math

import numpy as np

from pyglmm.compiled import Call, Indices, Matrix, Struct, Vector, finite, kernel, run, scratch, view
from pyglmm.compiled.random import fill_normal
from pyglmm.latent.effect_block import Bilinear, EffectBlock, add_bilinear
from pyglmm.latent.fields import Coefficients, pull_back_coefficients, set_coefficients
from pyglmm.latent.series import SeriesBlock
from pyglmm.latent.state import State, gather_cells
from pyglmm.linalg.builtin import Builtin
from pyglmm.linalg.dense import add_scaled, copy, dot, invert, pull_back_precision, total
from pyglmm.linalg.equations import Equations, prepare
from pyglmm.linalg.selected_inverse import selected_inverse
from pyglmm.linalg.sparse import add_transposed_product, indices
from pyglmm.sampling.targets.base import Point, Stored
from pyglmm.sampling.targets.coordinates import Coordinates, Parameterisation, pull_back, transform
from pyglmm.sampling.targets.marginal import LARGEST_SQUARES


class _Covariance(Struct):
    """A covariance matrix whose inverse is among the precisions."""

    size: int
    cells: Indices  # where its elements are among the model's matrices
    source: int  # where its inverse starts
    count: int  # how many independent vectors have it


class _Field(Struct):
    """A field, whose coefficients are among the precisions."""

    coefficients: Coefficients
    log_det: Vector  # out
    by_values: Matrix
    by_matrix: Matrix  # out
    by_complements: Vector  # out


class Collapsed(Struct):
    point: Point
    state: State
    coordinates: Coordinates
    equations: Equations
    random: list[_Covariance]
    residual: list[_Covariance]
    set_fields: list[Call]  # going through calls keeps their kernels out of other models
    differentiate_fields: list[Call]
    field_log_dets: Vector
    by_precisions: Vector
    whole: int  # whether `squares` allows for any effects outside the block, so that the residual matrices may be in φ
    unknowns: Indices
    responses: Bilinear
    latents: Bilinear
    others: Bilinear
    squares: Vector
    prior_shift: Vector
    rhs: Vector  # b
    mean: Vector  # L⁻¹ b
    invert: Call
    inverse: Vector
    entry_rows: Indices  # of each entry in C's lower triangle
    entry_columns: Indices
    entry_places: Indices  # in `inverse`

    @classmethod
    def of(cls, state: State, parameters: Parameterisation, block: EffectBlock | SeriesBlock) -> "Collapsed":
        layout, method, terms = block.layout, block.analysis.method, block.data_terms
        assert isinstance(method, Builtin)
        coordinates = parameters.coordinates(state.covariances, state.cutpoints, gradients=True)
        equations = block.analysis.equations(layout.precisions(len(terms.squares) - len(state.covariances)))
        inverse, cells = np.zeros(len(equations.solver.system.values)), layout.model.matrix_slices
        log_dets, by_precisions, fields = np.zeros(len(block.fields)), np.zeros(len(terms.squares)), []
        for log_det, (field, at) in zip(log_dets[:, None], block.fields.items(), strict=True):
            own = field.coefficients(state.covariances, equations.precisions[at])
            by_matrix, by_complements = field.parts(coordinates.by_covariances)
            gradients = {"by_values": by_precisions[at].reshape(own.values.shape), "by_matrix": by_matrix}
            fields.append(_Field(coefficients=own, log_det=log_det, by_complements=by_complements, **gradients))
        return cls(
            point=Point(position=coordinates.phi, gradient=coordinates.gradient),
            state=state,
            coordinates=coordinates,
            equations=equations,
            random=[
                _Covariance(size=c.size, cells=indices(np.r_[cells[c]]), source=cells[c].start, count=c.rank)
                for c in block.components
            ],
            residual=[
                _Covariance(
                    size=s.seen,
                    cells=indices(s.cells[: s.seen, : s.seen].ravel()),
                    source=at.start,
                    count=s.records.shape[1],
                )
                for s, at in zip(layout.shapes, block.sources, strict=True)
                if s.seen
            ],
            set_fields=[Call.of(_set_field, field) for field in fields],
            differentiate_fields=[Call.of(_differentiate_field, field) for field in fields],
            field_log_dets=log_dets,
            by_precisions=by_precisions,
            whole=block.whole,
            unknowns=indices(block.unknowns),
            **terms._asdict(),
            prior_shift=block.prior_shift,
            rhs=np.zeros(block.analysis.pattern.order),
            mean=np.zeros(method.white),
            invert=selected_inverse(method, equations.solver.system, inverse),
            inverse=inverse,
            entry_rows=block.analysis.pattern.rows,
            entry_columns=block.analysis.pattern.columns,
            entry_places=method.positions,
        )

    def target(self) -> Stored:
        return Stored.of(self, _evaluate, _differentiate)


@kernel
def _set_precisions(c: Collapsed, covariance: _Covariance) -> float:
    precision = view(c.equations.precisions, covariance.source, (covariance.size, covariance.size))
    gather_cells(c.state.covariances, covariance.cells, precision)
    return covariance.count * invert(precision, precision)


@kernel
def condition(c: Collapsed) -> float:
    """Follow a change of the residual matrices or of the other effects. Returns log|Ω⁻¹| + yᵀ Ω y."""
    one, precisions, log_det = scratch((1,)), c.equations.precisions, 0.0
    for covariance in c.residual:
        log_det += _set_precisions(c, covariance)
    one[0], c.rhs[:], c.point.stale = 1.0, 0.0, True
    copy(c.prior_shift, c.rhs[: len(c.prior_shift)])
    add_bilinear(c.responses, precisions, one, c.rhs)
    add_bilinear(c.latents, precisions, c.state.latent, c.rhs)
    add_bilinear(c.others, precisions, c.state.effects, c.rhs)
    squares = dot(c.squares, precisions)
    return log_det + squares if squares < LARGEST_SQUARES or not c.whole else math.nan


@kernel
def _evaluate(c: Collapsed) -> None:
    solver, log_prior, value = c.equations.solver, transform(c.coordinates), 0.0
    for covariance in c.random:  # first, as `condition` reads them all, and a failed trial may have left NaN in these
        value += _set_precisions(c, covariance)
    for field in c.set_fields:
        run(field)
    value += total(c.field_log_dets)
    value += condition(c) if c.whole else 0.0
    value += prepare(c.equations)
    copy(c.rhs, solver.system.rhs)
    run(solver.forward)
    copy(solver.system.white, c.mean)
    value = log_prior - 0.5 * (value - dot(c.mean, c.mean))
    c.point.log_density = value if finite(value) else math.nan


@kernel
def _differentiate(c: Collapsed) -> None:
    solver, by_precisions = c.equations.solver, c.by_precisions
    copy(c.mean, solver.system.white)
    run(solver.backward)
    run(c.invert)
    theta = solver.system.solution
    for entry in range(len(c.entry_places)):
        i, j, at = c.entry_rows[entry], c.entry_columns[entry], c.entry_places[entry]
        c.inverse[at] = (c.inverse[at] + theta[i] * theta[j]) * (-0.5 if i == j else -1.0)
    by_precisions[:] = 0.0
    add_transposed_product(c.equations.assembly, c.inverse, by_precisions)
    c.coordinates.by_covariances[:] = 0.0
    for covariance in c.random:
        _add_gradient(c, covariance, by_precisions)
    if c.whole:
        add_scaled(-0.5, c.squares, by_precisions)
        for t in range(len(c.responses.weights)):
            by_precisions[c.responses.sources[t]] += c.responses.weights[t] * theta[c.responses.rows[t]]
        for covariance in c.residual:
            _add_gradient(c, covariance, by_precisions)
    for field in c.differentiate_fields:
        run(field)
    pull_back(c.coordinates)


@kernel
def _add_gradient(c: Collapsed, covariance: _Covariance, by_precisions: Vector) -> None:
    size = covariance.size
    gradient = scratch((size, size))
    precision = view(c.equations.precisions, covariance.source, (size, size))
    pull_back_precision(precision, view(by_precisions, covariance.source, (size, size)), covariance.count, gradient)
    for i in range(size):
        for j in range(size):
            c.coordinates.by_covariances[covariance.cells[i * size + j]] += gradient[i, j]


@kernel
def _set_field(field: _Field) -> None:
    field.log_det[0] = set_coefficients(field.coefficients)


@kernel
def _differentiate_field(field: _Field) -> None:
    pull_back_coefficients(field.coefficients, field.by_values, field.by_matrix, field.by_complements)


@kernel
def draw_block(c: Collapsed) -> None:
    """Draw the block's effects into the state, but leave its predictor. The target must have been evaluated.

    Where the density cannot be computed they are NaN, so that the chain stops and does not stand still.
    """
    _draw(c, finite(c.point.log_density))


@kernel
def draw_if_factored(c: Collapsed) -> None:
    """Likewise, for a block whose density may be lost to rounding at matrices that another step can move away from."""
    _draw(c, finite(c.equations.solver.system.log_det))


@kernel
def _draw(c: Collapsed, sound: bool) -> None:
    solver = c.equations.solver
    fill_normal(c.state.rng, solver.system.white)
    add_scaled(1.0, c.mean, solver.system.white)
    run(solver.backward)
    for j in range(len(c.unknowns)):
        c.state.effects[c.unknowns[j]] = solver.system.solution[j] if sound else math.nan
