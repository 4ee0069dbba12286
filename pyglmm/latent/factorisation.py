"""One chain's numbers for a `LatentGaussian`, and the kernels that give its likelihood, means, draws and gradient.

With C = L Lᵀ and C x̂ = b, the log likelihood with the unknowns x integrated out is, up to a constant,

    -(Σ log|Ω⁻¹| + log|C| + Σ zᵀΩz - |L⁻¹ b|²) / 2,

where the sums are over the terms. A draw of x is L⁻ᵀ (L⁻¹ b + ε), for standard normal ε. The slope of the likelihood by
a coefficient needs C⁻¹ + x̂ x̂ᵀ only where C has entries, and that part of C⁻¹ is the selected inverse.
"""

import math

import numpy as np

from pyglmm.compiled import Call, Indices, Struct, Vector, finite, kernel, run
from pyglmm.compiled.random import fill_normal
from pyglmm.latent.state import State
from pyglmm.linalg.dense import add_scaled, copy, dot, total
from pyglmm.linalg.equations import Equations, prepare
from pyglmm.linalg.sparse import add_transposed_product

# The likelihood is a difference of two sums of squares. Past this size their rounding error would show in it.
LARGEST_SQUARES = 1e13


class Factorisation(Struct):
    """The equations at the parameters of a state, given its responses, latent variables, offset and held effects."""

    state: State
    equations: Equations  # whose precisions are the terms' coefficients
    read_data: list[Call]
    set_coefficients: list[Call]
    log_dets: Vector  # of each term
    square_weights: Vector  # of each coefficient, in the sum of squares
    shift_rows: Indices
    shift_sources: Indices
    shift_weights: Vector
    shift: Vector  # in: the caller's addition to b
    given_squares: float = 0.0  # in: the caller's addition to the sum of squares
    free: Indices  # the places in θ of the first unknowns
    mean: Vector  # out: L⁻¹ b
    squares: float = 0.0  # out
    log_det: float = 0.0  # out: Σ log|Ω⁻¹| + log|C|

    def forward(self, rhs: np.ndarray) -> np.ndarray:
        """Give L⁻¹ rhs."""
        solver = self.equations.solver
        solver.system.rhs[:] = rhs
        solver.forward()
        return solver.system.white.copy()

    def backward(self, white: np.ndarray) -> np.ndarray:
        """Give L⁻ᵀ white. Of `mean` that is the unknowns' mean, and of `mean` plus standard normal noise a draw."""
        solver = self.equations.solver
        solver.system.white[:] = white
        solver.backward()
        return solver.system.solution.copy()


@kernel
def read_data(here: Factorisation) -> None:
    """Follow a change of the latent variables, the offset or the held effects, before `solve` or `factorise`."""
    for call in here.read_data:
        run(call)


@kernel
def factorise(here: Factorisation) -> float:
    """Follow a change of the parameters. Return the log likelihood, which is NaN where it cannot be computed."""
    for call in here.set_coefficients:
        run(call)
    here.log_det = total(here.log_dets) + prepare(here.equations)
    return solve(here)


@kernel
def solve(here: Factorisation) -> float:
    """Follow a change of the data alone, with the factor as it is. Return the log likelihood."""
    solver, coefficients = here.equations.solver, here.equations.precisions
    rhs = solver.system.rhs
    copy(here.shift, rhs)
    for t in range(len(here.shift_weights)):
        rhs[here.shift_rows[t]] += here.shift_weights[t] * coefficients[here.shift_sources[t]]
    run(solver.forward)
    copy(solver.system.white, here.mean)
    here.squares = here.given_squares + dot(here.square_weights, coefficients)
    value = -0.5 * (here.log_det + here.squares - dot(here.mean, here.mean))
    return value if here.squares < LARGEST_SQUARES and finite(value) else math.nan


@kernel
def set_effects(here: Factorisation, noise: Vector) -> None:
    """Put L⁻ᵀ (L⁻¹ b + noise) into the state's free effects. The state's predictor is left as it was."""
    solver = here.equations.solver
    for j in range(len(here.mean)):
        solver.system.white[j] = here.mean[j] + noise[j]
    run(solver.backward)
    for j in range(len(here.free)):
        here.state.effects[here.free[j]] = solver.system.solution[j]


@kernel
def draw_effects(here: Factorisation, sound: bool) -> None:
    """Draw the free effects into the state. Unless `sound` they are NaN, so that a chain stops rather than stalls."""
    noise = here.equations.solver.system.white
    fill_normal(here.state.rng, noise)
    if not sound:
        noise[:] = math.nan
    set_effects(here, noise)


class Derivatives(Struct):
    """The selected inverse of a factorisation, and the slopes that follow from it."""

    factorisation: Factorisation
    invert: Call  # sets `inverse`
    inverse: Vector
    entry_rows: Indices  # of each entry in C's lower triangle
    entry_columns: Indices
    entry_places: Indices  # in `inverse`
    pull_back: list[Call]
    by_coefficients: Vector  # out
    by_covariances: Vector  # out: laid out as the model's matrices are


@kernel
def differentiate(slopes: Derivatives) -> None:
    """After `factorise`, set the gradient of the log likelihood by the model's matrices."""
    here, by_coefficients = slopes.factorisation, slopes.by_coefficients
    solver = here.equations.solver
    copy(here.mean, solver.system.white)
    run(solver.backward)
    _contract(slopes, solver.system.solution, -0.5)
    add_scaled(-0.5, here.square_weights, by_coefficients[: len(here.square_weights)])
    for t in range(len(here.shift_weights)):
        by_coefficients[here.shift_sources[t]] += here.shift_weights[t] * solver.system.solution[here.shift_rows[t]]
    slopes.by_covariances[:] = 0.0
    for call in slopes.pull_back:
        run(call)


@kernel
def differentiate_log_det(slopes: Derivatives) -> None:
    """After `factorise`, set `by_coefficients` to the gradient of log|C| alone."""
    nothing = slopes.factorisation.equations.solver.system.solution
    nothing[:] = 0.0
    _contract(slopes, nothing, 1.0)


@kernel
def _contract(slopes: Derivatives, x: Vector, factor: float) -> None:
    """Set each element of `by_coefficients` to `factor` times the trace of (C⁻¹ + x xᵀ) times the slope of C."""
    run(slopes.invert)
    for entry in range(len(slopes.entry_places)):
        i, j, place = slopes.entry_rows[entry], slopes.entry_columns[entry], slopes.entry_places[entry]
        slopes.inverse[place] = (slopes.inverse[place] + x[i] * x[j]) * (factor if i == j else 2 * factor)
    slopes.by_coefficients[:] = 0.0
    add_transposed_product(slopes.factorisation.equations.assembly, slopes.inverse, slopes.by_coefficients)
