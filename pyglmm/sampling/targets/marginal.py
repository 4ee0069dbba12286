"""The posterior in whitened form, at one value of φ.

With the pseudo-observations in place of the non-Gaussian records, the model is Gaussian. One factorisation C = L Lᵀ
gives both its marginal likelihood p(z | φ) and the conditional distribution of θ, which is θ = L⁻ᵀ (L⁻¹ b + ε). In
terms of φ and ε the exact posterior is

    p(φ) p(z | φ) N(ε; 0, I) exp(Σ r),

where r is the remainder of `sites`. For Gaussian data there is no remainder, and ε is a fresh normal draw.
"""

import math

import numpy as np

from pyglmm.compiled import Call, Matrix, Struct, Vector, finite, kernel, run, view
from pyglmm.compiled.random import Random, fill_normal
from pyglmm.linalg.dense import add_scaled, copy, dot, invert, multiply, total
from pyglmm.linalg.equations import Analysis, Equations, prepare
from pyglmm.linalg.sparse import add_transposed_product
from pyglmm.model.model import slices
from pyglmm.sampling.problem.blocks import Shape
from pyglmm.sampling.problem.layout import Layout
from pyglmm.sampling.problem.state import Group, State, gather, new_state, predict
from pyglmm.sampling.targets import sites as stand_in
from pyglmm.sampling.targets.coordinates import Coordinates, coordinates, decode
from pyglmm.sampling.targets.sites import PseudoData, Sites

# The likelihood is a difference of two sums of squares. Past this size their rounding error would show in it.
LARGEST_SQUARES = 1e13


class _Exact(Struct):
    """A group whose records are all Gaussian or missing."""

    group: Group
    target: Matrix
    precision: Matrix
    records: Matrix


class StandIn(Struct):
    """A group with pseudo-observations. Going through calls keeps its kernels out of Gaussian models."""

    sites: Sites
    weigh: Call
    place: Call
    pull: Call


class Point(Struct):
    state: State
    coordinates: Coordinates
    equations: Equations
    prior_shift: Vector
    exact: list[_Exact]
    stand_ins: list[StandIn]
    target: Vector
    records: Vector
    mean: Vector  # L⁻¹ b
    noise: Vector  # ε, for θ and then for each stand-in
    force: Vector  # the slope of Σ r by ε
    log_prior: float = 0.0
    log_marginal: float = 0.0  # log p(z | φ), with the remainders' determinants
    remainder: float = 0.0
    squares: float = 0.0  # zᵀ Ω z
    placed: int = 0  # whether `state` is that of `noise`


def _precision_slices(layout: Layout) -> list[slice]:
    sizes = [shape.seen**2 * (shape.records.shape[1] if shape.active else 1) for shape in layout.shapes]
    return slices(sizes, layout.model.zero_cell + 1)


def analyse(layout: Layout, solver: str, worth: float) -> Analysis:
    residual = (
        share
        for shape, source in zip(layout.shapes, _precision_slices(layout), strict=True)
        for share in layout.residual_shares(shape, source.start, by_block=shape.active > 0)
    )
    return Analysis([*layout.prior_shares(), *residual], layout.nodes, solver, worth)


def stand_in_shapes(layout: Layout) -> list[Shape]:
    return [shape for shape in layout.shapes if shape.active]


def obstacle(layout: Layout, solver: str) -> str | None:
    """Why there is no marginal likelihood to compute, if there is none."""
    model = layout.model
    reasons = {
        'solver="pcg"': solver == "pcg",
        "marker effects": bool(model.markers),
        "path() or sir()": model.paths is not None,
        "theta_scale or me()": model.variation is not None,
        "parameter expansion that is not a half-t": not all(c.prior.charted for c in model.components),
        "no fixed or random effects": not layout.design.shape[1],
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def noise_size(layout: Layout, analysis: Analysis) -> int:
    residuals = sum(shape.active * shape.records.shape[1] for shape in layout.shapes)
    return analysis.method.white + (0 if layout.model.responses.residual_free else residuals)


def new_point(layout: Layout, analysis: Analysis, rng: Random, pseudo: list[PseudoData], noise: Vector) -> Point:
    state, sources = new_state(layout, rng), _precision_slices(layout)
    precisions = layout.precisions(sources[-1].stop - sources[0].start)
    target, records, force = state.latent - layout.offset, np.zeros(len(state.latent)), np.zeros(len(noise))
    stand_ins: list[StandIn] = []
    exact, used = [], analysis.method.white
    for shape, group, source in zip(layout.shapes, state.groups, sources, strict=True):
        (slots, blocks), active, seen = shape.records.shape, group.active, group.seen
        own_target, own_records, offset = (
            vector[layout.record_slices[shape]].reshape(slots, blocks)[:seen]
            for vector in (target, records, layout.offset)
        )
        if active:
            noisy, precision = 0 if group.residual_free else active, precisions[source].reshape(seen, seen, blocks)
            own, used = slice(used, used + noisy * blocks), used + noisy * blocks
            sites = Sites(
                group=group,
                pseudo=pseudo[len(stand_ins)],
                offset=offset,
                target=own_target,
                precision=precision,
                weight=precision if group.residual_free else np.zeros((active, active, blocks)),
                gain=np.zeros((noisy, seen, blocks)),
                spread=np.zeros((noisy, noisy, blocks)),
                work=np.zeros((seen, seen, blocks)),
                noise=noise[own].reshape(noisy, blocks),
                records=own_records,
                slope=np.zeros((active, blocks)),
                force=force[own].reshape(noisy, blocks),
                remainder=np.zeros(blocks),
            )
            calls = {name: Call.of(getattr(stand_in, name), sites) for name in ("weigh", "place", "pull")}
            stand_ins.append(StandIn(sites=sites, **calls))
        elif seen:
            shared = precisions[source].reshape(seen, seen)
            exact.append(_Exact(group=group, target=own_target, precision=shared, records=own_records))
    return Point(
        state=state,
        coordinates=coordinates(layout, state.covariances, state.cutpoints),
        equations=analysis.equations(precisions),
        prior_shift=layout.prior_shift,
        exact=exact,
        stand_ins=stand_ins,
        target=target,
        records=records,
        mean=np.zeros(analysis.method.white),
        noise=noise,
        force=force,
    )


@kernel
def factorise(point: Point) -> float:
    """Follow a change of φ. Returns log p(φ) p(z | φ), which is NaN where it cannot be computed."""
    state, solver = point.state, point.equations.solver
    point.log_prior, point.placed = decode(point.coordinates), False
    log_det = 0.0
    for effect in state.random:
        shape = effect.size, effect.size
        matrix, precision = (
            view(state.covariances, effect.cell, shape),
            view(point.equations.precisions, effect.cell, shape),
        )
        log_det += effect.rank * invert(matrix, precision)
    for exact in point.exact:
        gather(exact.group, 0, exact.precision)
        log_det += exact.target.shape[1] * invert(exact.precision, exact.precision)
        multiply(exact.precision, exact.target, exact.records)
    for part in point.stand_ins:
        run(part.weigh)
        log_det += part.sites.log_det
    solver.system.rhs[:] = 0.0
    add_scaled(1.0, point.prior_shift, solver.system.rhs[: len(point.prior_shift)])
    add_transposed_product(state.design, point.records, solver.system.rhs)
    log_det += prepare(point.equations)
    run(solver.forward)
    copy(solver.system.white, point.mean)
    point.squares = dot(point.target, point.records)
    point.log_marginal = -0.5 * (log_det + point.squares - dot(point.mean, point.mean))
    if not (point.squares < LARGEST_SQUARES and finite(point.log_marginal + point.log_prior)):
        point.log_marginal = math.nan
    return point.log_marginal + point.log_prior


@kernel
def place(point: Point) -> None:
    """Follow a change of ε: set θ, the latent variables and the remainder."""
    solver = point.equations.solver
    copy(point.mean, solver.system.white)
    add_scaled(1.0, point.noise, solver.system.white)
    run(solver.backward)
    copy(solver.system.solution, point.state.effects)
    predict(point.state)
    point.remainder, point.placed = 0.0, True
    for part in point.stand_ins:
        run(part.place)
        point.remainder += total(part.sites.remainder)


@kernel
def pull(point: Point) -> None:
    """After `place`: set `force`."""
    solver = point.equations.solver
    for exact in point.exact:
        exact.records[:] = 0.0
    for part in point.stand_ins:
        run(part.pull)
    solver.system.rhs[:] = 0.0
    add_transposed_product(point.state.design, point.records, solver.system.rhs)
    run(solver.forward)
    copy(solver.system.white, point.force[: len(point.mean)])


class Pair(Struct):
    """The chain's point, and a spare one for proposals. They share ε."""

    state: State  # the chain's own, in the model's terms
    points: list[Point]
    current: Vector  # which of the two, as a number that can be remembered


@kernel
def here(pair: Pair) -> Point:
    return pair.points[int(pair.current[0])]


@kernel
def publish(pair: Pair) -> None:
    """Put the point into the chain's state."""
    point = here(pair)
    if not len(point.stand_ins):
        fill_normal(pair.state.rng, point.noise)
        point.placed = False
    if not point.placed:
        place(point)
    copy(point.state.values, pair.state.values)
