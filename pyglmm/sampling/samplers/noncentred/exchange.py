"""Exchanges between the fixed effects and a random term's effects, which leave the predictor as it is.

Adding δ to an intercept and taking δ from every level of a term changes no record's predictor. The same holds for a
covariate that is constant within levels, and for the mean of a random slope. Only the priors resist such a move, so the
posterior reaches far along it where the records determine each effect well, and a Hamiltonian trajectory crosses it
slowly. But δ is normal given everything else, and is drawn here exactly (Liu and Sabatti 2000).
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from pyglmm.compiled import Call, Matrix, Struct, Vector, finite, kernel, scratch
from pyglmm.compiled.random import Random, normal
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import State
from pyglmm.linalg.dense import add_scaled, dot, whitener
from pyglmm.model.model import Component, slices
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.targets.base import Point, Stored

_MOST_FIXED = 200  # effects. With more, the search for directions would cost more than it saves
_ROUNDING = 1e-10  # the largest relative change of the predictor that counts as none


class Directions(Struct):
    """The ways of exchanging with one row of a component's effects. Each matrix has a row for each direction."""

    fixed: Matrix  # what a δ of 1 adds to β
    levels: Matrix  # what it takes from the effects
    pull: Matrix  # `fixed` times the prior precision of β
    coordinates: Matrix  # what it adds to the non-centred target's coordinates for β


@dataclass(frozen=True)
class Exchange:
    component: Component
    row: int
    directions: Directions


def find_exchanges(layout: Layout) -> list[Exchange]:
    """Find the exchanges with each component whose levels are independent. All chains share them."""
    count, found = len(layout.centre), []
    if not 0 < count <= _MOST_FIXED or layout.varying:
        return []
    design, precision = layout.design.tocsc(), (layout.fixed_root.T @ layout.fixed_root).toarray()
    fixed_design, information_root = design[:, :count], layout.information_root.toarray()
    basis = _orthonormalising(fixed_design)
    for component in (component for component in layout.model.random_components if component.independent):
        places = slices([component.levels] * component.size, layout.model.effect_slices[component].start)
        for row, place in enumerate(places):
            fixed, levels = _shared_span(fixed_design, basis, design[:, place])
            if len(fixed):
                pull = fixed @ precision
                coordinates = linalg.solve_triangular(information_root, pull.T, trans="T").T.copy()
                directions = Directions(fixed=fixed, levels=levels, pull=pull, coordinates=coordinates)
                found.append(Exchange(component, row, directions))
    return found


def _orthonormalising(design: sparse.csc_array) -> np.ndarray:
    """Give combinations of a design's columns that are orthonormal and span it."""
    products = (design.T @ design).toarray()
    length = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1))
    values, vectors = np.linalg.eigh(products / np.outer(length, length))
    kept = values > 1e-8
    return vectors[:, kept] / np.sqrt(values[kept]) / length[:, None]


def _shared_span(fixed: sparse.csc_array, basis: np.ndarray, random: sparse.csc_array) -> tuple[Matrix, Matrix]:
    """Give rows b and a for which `fixed` @ b equals `random` @ a. The columns of `fixed` @ `basis` are orthonormal."""
    squares, products = (random * random).sum(axis=0), random.T @ fixed
    regression = sparse.diags_array(1 / np.where(squares > 0, squares, 1)) @ products
    explained, vectors = np.linalg.eigh(basis.T @ (products.T @ regression @ basis))
    candidates = (basis @ vectors[:, explained > 1 - 1e-6]).T
    exact = [np.linalg.norm(fixed @ b - random @ (regression @ b)) < _ROUNDING for b in candidates]
    directions = candidates[np.array(exact, bool)]
    return np.ascontiguousarray(directions), np.ascontiguousarray((regression @ directions.T).T)


class _Exchanging(Struct):
    rng: Random
    point: Point
    directions: Directions
    row: int
    matrix: Matrix  # Σ
    z: Matrix  # the component's whitened effects, in the chain's position
    coordinates: Vector  # those for β, in the chain's position
    beta: Vector
    prior_shift: Vector


def exchange_steps(state: State, layout: Layout, exchanges: list[Exchange], stored: Stored, first: int) -> list[Step]:
    """Make a step for each exchange. The coordinates for θ begin at `first` in the chain's position.

    The target must have been evaluated before these steps, and they leave it stale.
    """
    position, count, steps = stored.position[first:], len(layout.centre), []
    for exchange in exchanges:
        component = exchange.component
        step = _Exchanging(
            rng=state.rng,
            point=stored.target.point,
            directions=exchange.directions,
            row=exchange.row,
            matrix=layout.matrix_of(component, state.covariances),
            z=position[layout.model.effect_slices[component]].reshape(component.size, -1),
            coordinates=position[:count],
            beta=state.effects[:count],
            prior_shift=layout.prior_shift,
        )
        steps.append(Step(Call.of(_exchange, step)))
    return steps


@kernel
def _exchange(step: _Exchanging) -> None:
    """Draw δ for each direction in turn. The effects are L z, so a change in one row moves z by a column of L⁻¹."""
    directions, inverse_root = step.directions, scratch(step.matrix.shape)
    whitener(step.matrix, inverse_root)
    for d in range(len(directions.fixed)):
        fixed, levels, pull = directions.fixed[d], directions.levels[d], directions.pull[d]
        precision, slope = dot(pull, fixed), dot(step.prior_shift, fixed) - dot(pull, step.beta)
        for i in range(step.row, len(step.z)):
            precision += inverse_root[i, step.row] ** 2 * dot(levels, levels)
            slope += inverse_root[i, step.row] * dot(step.z[i], levels)
        delta = slope / precision + normal(step.rng) / precision**0.5
        if finite(delta):  # which it is unless Σ is singular
            for i in range(step.row, len(step.z)):
                add_scaled(-delta * inverse_root[i, step.row], levels, step.z[i])
            add_scaled(delta, fixed, step.beta)
            add_scaled(delta, directions.coordinates[d], step.coordinates)
    step.point.stale = True
