"""The posterior in whitened form, at one value of φ.

With the pseudo-observations in place of the non-Gaussian records, the model is Gaussian. One factorisation C = L Lᵀ
gives both its marginal likelihood p(z | φ) and the conditional distribution of θ, which is θ = L⁻ᵀ (L⁻¹ b + ε). In
terms of φ and ε the exact posterior is

    p(φ) p(z | φ) N(ε; 0, I) exp(Σ r),

where r is the remainder of `sites`. For Gaussian data there is no remainder, and ε is a fresh normal draw. The page
docs/marginal-sampler.md derives all this, with the same symbols.
"""

import math

import numpy as np

from pyglmm.compiled import Call, Matrix, Struct, Vector, finite, kernel, run, view
from pyglmm.compiled.random import Random, fill_normal
from pyglmm.latent.blocks import Shape
from pyglmm.latent.field_rows import equation_nodes
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import Group, State, gather, new_state, predict
from pyglmm.linalg.dense import add_scaled, copy, dot, invert, multiply, total
from pyglmm.linalg.equations import Analysis, Equations, prepare
from pyglmm.linalg.sparse import add_transposed_product
from pyglmm.model.model import slices
from pyglmm.sampling.targets.anchors import Following, follow
from pyglmm.sampling.targets.base import Point, Target
from pyglmm.sampling.targets.coordinates import Coordinates, Parameterisation, transform
from pyglmm.sampling.targets.fields import bind_fields, field_shares
from pyglmm.sampling.targets.sites import PseudoData, Sites, kernels, noisy_slots

# The likelihood is a difference of two sums of squares. Past this size their rounding error would show in it.
LARGEST_SQUARES = 1e13


class _Gaussian(Struct):
    """A group whose records are all Gaussian or missing."""

    group: Group
    observed: Matrix
    precision: Matrix
    records: Matrix


class _Approximated(Struct):
    """A group with pseudo-observations. Going through calls keeps its kernels out of Gaussian models."""

    sites: Sites
    follow: list[Call]  # one call, if its sites follow a dispersion
    set_precisions: Call
    set_latents: Call
    differentiate: Call


class Factorisation(Struct):
    """The Gaussian model at one value of φ, with the effects and latent variables that ε gives there."""

    state: State
    coordinates: Coordinates
    equations: Equations
    prior_shift: Vector
    gaussian: list[_Gaussian]
    approximated: list[_Approximated]
    fields: list[Call]
    field_totals: Vector  # what those add to the log determinant, and to `squares`
    observed: Vector
    records: Vector
    mean: Vector  # L⁻¹ b
    noise: Vector  # ε, for θ and then for each approximated group
    gradient: Vector  # of Σr by ε
    log_prior: float = 0.0
    log_marginal: float = 0.0  # log p(z | φ), with the remainders' determinants
    remainder: float = 0.0
    squares: float = 0.0  # zᵀ Ω z
    effects_set: int = 0  # whether `state` is that of `noise`


def _precision_slices(layout: Layout) -> list[slice]:
    sizes = [shape.seen**2 * (shape.records.shape[1] if shape.active else 1) for shape in layout.shapes]
    return slices(sizes, layout.model.zero_cell + 1)


def analyse(layout: Layout, solver: str, worth: float) -> Analysis:
    sources, prior = _precision_slices(layout), layout.model.plain_components
    residual = (
        share
        for shape, source in zip(layout.shapes, sources, strict=True)
        for share in layout.residual_shares(shape, source.start, by_block=shape.active > 0)
    )
    shares = [*layout.prior_shares(prior), *residual, *field_shares(layout, sources[-1].stop)]
    return Analysis(shares, equation_nodes(layout), solver, worth)


def approximated_shapes(layout: Layout) -> list[Shape]:
    return [shape for shape in layout.shapes if shape.active]


def structural_obstacle(layout: Layout) -> str | None:
    """Why the model is more than a linear predictor with Gaussian effects, if it is."""
    model = layout.model
    reasons = {
        "marker effects": bool(model.markers),
        "path() or sir()": model.paths is not None,
        "theta_scale or me()": model.variation is not None,
        "no fixed or random effects": not layout.design.shape[1],
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def obstacle(layout: Layout, solver: str) -> str | None:
    """Why there is no marginal likelihood to compute, if there is none."""
    if solver == "pcg":
        return 'solver="pcg"'
    charted = all(component.prior.charted for component in layout.model.components)
    return structural_obstacle(layout) or (None if charted else "parameter expansion that is not a half-t")


def noise_size(layout: Layout, analysis: Analysis) -> int:
    return analysis.method.white + sum(noisy_slots(shape) * shape.records.shape[1] for shape in layout.shapes)


def new_factorisation(
    parameters: Parameterisation, analysis: Analysis, rng: Random, pseudo: list[PseudoData], noise: Vector
) -> Factorisation:
    layout = parameters.layout
    state, sources = new_state(layout, rng), _precision_slices(layout)
    precisions = layout.precisions(sources[-1].stop - sources[0].start + sum(own.sources for own in layout.fields))
    observed, records, gradient = state.latent - layout.offset, np.zeros(len(state.latent)), np.zeros(len(noise))
    approximated: list[_Approximated] = []
    gaussian, used = [], analysis.method.white
    for shape, group, source in zip(layout.shapes, state.groups, sources, strict=True):
        (slots, blocks), active, seen = shape.records.shape, group.active, group.seen
        own_observed, own_records, offset = (
            vector[layout.record_slices[shape]].reshape(slots, blocks)[:seen]
            for vector in (observed, records, layout.offset)
        )
        if active:
            noisy, precision = noisy_slots(shape), precisions[source].reshape(seen, seen, blocks)
            own_pseudo, following = _own_pseudo_data(group, pseudo[len(approximated)])
            own, used = slice(used, used + noisy * blocks), used + noisy * blocks
            own_sites = Sites(
                group=group,
                pseudo=own_pseudo,
                offset=offset,
                observed=own_observed,
                precision=precision,
                weight=np.zeros((active, active, blocks)) if noisy else precision,
                gain=np.zeros((noisy, seen, blocks)),
                spread=np.zeros((noisy, noisy, blocks)),
                work=np.zeros((seen, seen, blocks)),
                noise=noise[own].reshape(noisy, blocks),
                records=own_records,
                slope=np.zeros((active, blocks)),
                gradient=gradient[own].reshape(noisy, blocks),
                remainder=np.zeros(blocks),
            )
            names = "set_precisions", "set_latents", "differentiate"
            calls = {name: Call.of(own, own_sites) for name, own in zip(names, kernels(own_sites), strict=True)}
            approximated.append(_Approximated(sites=own_sites, follow=following, **calls))
        elif seen:
            shared = precisions[source].reshape(seen, seen)
            gaussian.append(_Gaussian(group=group, observed=own_observed, precision=shared, records=own_records))
    equations, totals = analysis.equations(precisions), np.zeros(2)
    coefficients, rhs = precisions[sources[-1].stop :], equations.solver.system.rhs
    return Factorisation(
        state=state,
        coordinates=parameters.coordinates(state.covariances, state.cutpoints),
        equations=equations,
        prior_shift=layout.prior_shift,
        gaussian=gaussian,
        approximated=approximated,
        fields=bind_fields(layout, observed, state.covariances, coefficients, rhs, totals),
        field_totals=totals,
        observed=observed,
        records=records,
        mean=np.zeros(analysis.method.white),
        noise=noise,
        gradient=gradient,
    )


def _own_pseudo_data(group: Group, fitted: PseudoData) -> tuple[PseudoData, list[Call]]:
    """The sites that a factorisation reads, and any call that brings them up to date with its φ."""
    if not fitted.anchors.size:
        return fitted, []
    own = fitted.copy()
    return own, [Call.of(follow, Following(group=group, fitted=fitted, own=own))]


@kernel
def factorise(here: Factorisation) -> float:
    """Follow a change of φ. Returns log p(φ) p(z | φ), which is NaN where it cannot be computed."""
    state, solver = here.state, here.equations.solver
    here.log_prior, here.effects_set = transform(here.coordinates), False
    log_det = 0.0
    for effect in state.random:
        shape = effect.size, effect.size
        matrix, precision = (
            view(state.covariances, effect.cell, shape),
            view(here.equations.precisions, effect.cell, shape),
        )
        log_det += effect.rank * invert(matrix, precision)
    for gaussian in here.gaussian:
        gather(gaussian.group, 0, gaussian.precision)
        log_det += gaussian.observed.shape[1] * invert(gaussian.precision, gaussian.precision)
        multiply(gaussian.precision, gaussian.observed, gaussian.records)
    for part in here.approximated:
        for call in part.follow:
            run(call)
        run(part.set_precisions)
        log_det += part.sites.log_det
    solver.system.rhs[:] = 0.0
    add_scaled(1.0, here.prior_shift, solver.system.rhs[: len(here.prior_shift)])
    add_transposed_product(state.design, here.records, solver.system.rhs)
    here.field_totals[:] = 0.0
    for field in here.fields:
        run(field)
    log_det += here.field_totals[0] + prepare(here.equations)
    run(solver.forward)
    copy(solver.system.white, here.mean)
    here.squares = dot(here.observed, here.records) + here.field_totals[1]
    here.log_marginal = -0.5 * (log_det + here.squares - dot(here.mean, here.mean))
    if not (here.squares < LARGEST_SQUARES and finite(here.log_marginal + here.log_prior)):
        here.log_marginal = math.nan
    return here.log_marginal + here.log_prior


@kernel
def set_effects(here: Factorisation) -> None:
    """Follow a change of ε: set θ, the latent variables and the remainder."""
    solver = here.equations.solver
    for j in range(len(here.mean)):
        solver.system.white[j] = here.mean[j] + here.noise[j]
    run(solver.backward)
    copy(solver.system.solution, here.state.effects)
    predict(here.state)
    here.remainder, here.effects_set = 0.0, True
    for part in here.approximated:
        run(part.set_latents)
        here.remainder += total(part.sites.remainder)


@kernel
def differentiate_remainder(here: Factorisation) -> None:
    """After `set_effects`, set the gradient of Σr by ε."""
    solver = here.equations.solver
    for gaussian in here.gaussian:
        gaussian.records[:] = 0.0
    for part in here.approximated:
        run(part.differentiate)
    solver.system.rhs[:] = 0.0
    add_transposed_product(here.state.design, here.records, solver.system.rhs)
    run(solver.forward)
    copy(solver.system.white, here.gradient[: len(here.mean)])


class Pair(Struct):
    """The chain's factorisation, and a spare one for proposals. They share ε."""

    state: State  # the chain's own, in the model's terms
    both: list[Factorisation]
    which: Vector  # of the two is the chain's, as a number that can be remembered

    @classmethod
    def of(cls, state: State, parameters: Parameterisation, analysis: Analysis, pseudo: list[PseudoData]) -> "Pair":
        noise = np.zeros(noise_size(parameters.layout, analysis))
        both = [new_factorisation(parameters, analysis, state.rng, pseudo, noise) for _ in range(2)]
        return cls(state=state, both=both, which=np.zeros(1))

    @property
    def here(self) -> Factorisation:
        return self.both[int(self.which[0])]

    @property
    def memory(self) -> tuple[np.ndarray, ...]:
        return self.which, self.both[0].noise, *(own.coordinates.phi for own in self.both)


@kernel
def current(pair: Pair) -> Factorisation:
    return pair.both[int(pair.which[0])]


@kernel
def spare(pair: Pair) -> Factorisation:
    return pair.both[1 - int(pair.which[0])]


@kernel
def with_effects(pair: Pair) -> Factorisation:
    """Return the chain's factorisation, with its effects brought up to date if a rejection has left them stale."""
    if not current(pair).effects_set:
        set_effects(current(pair))
    return current(pair)


@kernel
def write_state(pair: Pair) -> None:
    """Put the effects, latent variables and covariances into the chain's state. For Gaussian data, ε is drawn now."""
    here = current(pair)
    if not len(here.approximated):
        fill_normal(pair.state.rng, here.noise)
        here.effects_set = False
    copy(with_effects(pair).state.values, pair.state.values)


class _Parameters(Struct):
    point: Point
    pair: Pair
    trial: int = 0  # whether the spare factorisation is the one last evaluated


def marginal_target(pair: Pair) -> Target:
    """Make the target of φ with ε held. For Gaussian data it is the marginal posterior of φ."""
    parameters = _Parameters(point=Point.of(len(pair.both[0].coordinates.phi)), pair=pair)
    return Target.of(parameters, begin=_begin, evaluate=_evaluate, end=_end)


@kernel
def _begin(target: _Parameters) -> None:
    here, point = current(target.pair), target.point
    copy(here.coordinates.phi, point.position)
    point.log_density, point.log_prior = here.log_marginal + here.remainder + here.log_prior, here.log_prior
    target.trial = False
    if not finite(here.log_marginal):  # the chain must stop, and not stand still
        here.mean[:] = math.nan


@kernel
def _evaluate(target: _Parameters) -> None:
    trial, point = spare(target.pair), target.point
    copy(point.position, trial.coordinates.phi)
    if finite(factorise(trial)) and len(trial.approximated):
        set_effects(trial)
    point.log_density, point.log_prior = trial.log_marginal + trial.remainder + trial.log_prior, trial.log_prior
    target.trial = True


@kernel
def _end(target: _Parameters) -> None:
    if target.point.accepted:
        target.pair.which[0] = 1 - target.pair.which[0]
