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

from pyglmm.compiled import Call, Struct, Vector, finite, kernel, run
from pyglmm.compiled.random import fill_normal
from pyglmm.latent import factorisation
from pyglmm.latent.blocks import Shape
from pyglmm.latent.factorisation import Factorisation
from pyglmm.latent.gaussian import LatentGaussian
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import Group, State, new_state, predict
from pyglmm.latent.terms.given import GivenPart
from pyglmm.linalg.dense import copy, dot, total
from pyglmm.linalg.sparse import add_transposed_product
from pyglmm.sampling.targets.anchors import Following, follow
from pyglmm.sampling.targets.base import Point, Target
from pyglmm.sampling.targets.coordinates import Coordinates, Parameterisation, transform
from pyglmm.sampling.targets.sites import PseudoData, Sites, kernels, noisy_slots


class _Approximated(Struct):
    """A group with pseudo-observations. Going through calls keeps its kernels out of Gaussian models."""

    sites: Sites
    follow: list[Call]  # one call, if its sites follow a dispersion
    set_precisions: Call
    set_latents: Call
    differentiate: Call


class Whitened(Struct):
    """The Gaussian model at one value of φ, with the effects and latent variables that ε gives there."""

    state: State
    coordinates: Coordinates
    gaussian: Factorisation
    approximated: list[_Approximated]
    observed: Vector  # z less the offset, for the approximated groups
    records: Vector  # Ω times `observed`, or the slope of r by the predictor
    noise: Vector  # ε, for θ and then for each approximated group
    gradient: Vector  # of Σr by ε
    log_prior: float = 0.0
    log_marginal: float = 0.0  # log p(z | φ), with the remainders' determinants
    remainder: float = 0.0
    effects_set: int = 0  # whether `state` is that of `noise`


def approximated_shapes(layout: Layout) -> list[Shape]:
    return [shape for shape in layout.shapes if shape.active]


def approximated_parts(layout: Layout) -> list[GivenPart]:
    return [GivenPart(layout.seen_records(shape)) for shape in approximated_shapes(layout)]


def with_sites(layout: Layout, solver: str, worth: float = math.inf) -> LatentGaussian:
    """Make the Gaussian model in which pseudo-observations stand for the records of other families."""
    return LatentGaussian(layout, solver, worth, given=approximated_parts(layout))


def new_noise(gaussian: LatentGaussian) -> Vector:
    latent = sum(noisy_slots(shape) * shape.records.shape[1] for shape in gaussian.layout.shapes)
    return np.zeros(gaussian.analysis.method.white + latent)


def new_whitened(
    parameters: Parameterisation, gaussian: LatentGaussian, chain: State, pseudo: list[PseudoData], noise: Vector
) -> Whitened:
    """Make a `Whitened` with a state of its own, which shares the generator, offset and design of the `chain`."""
    layout, state = gaussian.layout, new_state(gaussian.layout, chain.rng, held=chain)
    here, groups = gaussian.factorisation(state), dict(zip(layout.shapes, state.groups, strict=True))
    observed, records, gradient = state.latent - state.offset, np.zeros(len(state.latent)), np.zeros(len(noise))
    precisions = gaussian.given.split(gaussian.coefficients(here, gaussian.given))
    approximated, used = [], len(here.mean)
    for shape, precision, fitted in zip(approximated_shapes(layout), precisions, pseudo, strict=True):
        (seen, _, blocks), active, noisy = precision.shape, shape.active, noisy_slots(shape)
        z, weighted, offset = (
            vector[layout.record_slices[shape]].reshape(shape.records.shape)[:seen]
            for vector in (observed, records, state.offset)
        )
        current_sites, following = _sites_to_read(groups[shape], fitted)
        place, used = slice(used, used + noisy * blocks), used + noisy * blocks
        sites = Sites(
            group=groups[shape],
            pseudo=current_sites,
            precision=precision,
            weight=np.zeros((active, active, blocks)) if noisy else precision,
            gain=np.zeros((noisy, seen, blocks)),
            spread=np.zeros((noisy, noisy, blocks)),
            work=np.zeros((seen, seen, blocks)),
            noise=noise[place].reshape(noisy, blocks),
            slope=np.zeros((active, blocks)),
            gradient=gradient[place].reshape(noisy, blocks),
            remainder=np.zeros(blocks),
            observed=z,
            records=weighted,
            offset=offset,
        )
        names = "set_precisions", "set_latents", "differentiate"
        calls = {name: Call.of(function, sites) for name, function in zip(names, kernels(sites), strict=True)}
        approximated.append(_Approximated(sites=sites, follow=following, **calls))
    return Whitened(
        state=state,
        coordinates=parameters.coordinates(state.covariances, state.cutpoints),
        gaussian=here,
        approximated=approximated,
        observed=observed,
        records=records,
        noise=noise,
        gradient=gradient,
    )


def _sites_to_read(group: Group, fitted: PseudoData) -> tuple[PseudoData, list[Call]]:
    """Give the sites that one value of φ has, and any call that brings them up to date with it."""
    if not fitted.anchors.size:
        return fitted, []
    moved = fitted.copy()
    return moved, [Call.of(follow, Following(group=group, fitted=fitted, moved=moved))]


@kernel
def factorise(here: Whitened) -> float:
    """Follow a change of φ. Return log p(φ) p(z | φ), which is NaN where it cannot be computed."""
    gaussian, log_det = here.gaussian, 0.0
    here.log_prior, here.effects_set = transform(here.coordinates), False
    for part in here.approximated:
        for call in part.follow:
            run(call)
        run(part.set_precisions)
        log_det += part.sites.log_det
    if len(here.approximated):
        gaussian.shift[:], gaussian.given_squares = 0.0, dot(here.observed, here.records)
        add_transposed_product(here.state.design, here.records, gaussian.shift)
    here.log_marginal = factorisation.factorise(gaussian) - 0.5 * log_det
    if not finite(here.log_marginal + here.log_prior):
        here.log_marginal = math.nan
    return here.log_marginal + here.log_prior


@kernel
def set_effects(here: Whitened) -> None:
    """Follow a change of ε: set θ, the latent variables and the remainder."""
    factorisation.set_effects(here.gaussian, here.noise)
    predict(here.state)
    here.remainder, here.effects_set = 0.0, True
    for part in here.approximated:
        run(part.set_latents)
        here.remainder += total(part.sites.remainder)


@kernel
def differentiate_remainder(here: Whitened) -> None:
    """After `set_effects`, set the gradient of Σr by ε."""
    solver = here.gaussian.equations.solver
    for part in here.approximated:
        run(part.differentiate)
    solver.system.rhs[:] = 0.0
    add_transposed_product(here.state.design, here.records, solver.system.rhs)
    run(solver.forward)
    copy(solver.system.white, here.gradient[: len(here.gaussian.mean)])


class Pair(Struct):
    """The `Whitened` at the chain's φ, and a spare one for proposals. The two share ε."""

    state: State  # the chain's own, in the model's terms
    both: list[Whitened]
    which: Vector  # one number, the index in `both` of the chain's. It is an array so that it can be remembered

    @classmethod
    def of(
        cls, state: State, parameters: Parameterisation, gaussian: LatentGaussian, pseudo: list[PseudoData]
    ) -> "Pair":
        noise = new_noise(gaussian)
        both = [new_whitened(parameters, gaussian, state, pseudo, noise) for _ in range(2)]
        return cls(state=state, both=both, which=np.zeros(1))

    @property
    def here(self) -> Whitened:
        return self.both[int(self.which[0])]

    @property
    def memory(self) -> tuple[np.ndarray, ...]:
        return self.which, self.both[0].noise, *(each.coordinates.phi for each in self.both)


@kernel
def current(pair: Pair) -> Whitened:
    return pair.both[int(pair.which[0])]


@kernel
def spare(pair: Pair) -> Whitened:
    return pair.both[1 - int(pair.which[0])]


@kernel
def with_effects(pair: Pair) -> Whitened:
    """Return the chain's `Whitened`, with its effects brought up to date if a rejection has left them stale."""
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
    source, state = with_effects(pair).state, pair.state
    copy(source.covariances, state.covariances)
    copy(source.cutpoints, state.cutpoints)
    copy(source.effects, state.effects)
    copy(source.latent, state.latent)
    copy(source.predictor, state.predictor)


class _Parameters(Struct):
    point: Point
    pair: Pair


def marginal_target(pair: Pair) -> Target:
    """Make the target of φ with ε held. For Gaussian data it is the marginal posterior of φ."""
    parameters = _Parameters(point=Point.of(len(pair.both[0].coordinates.phi)), pair=pair)
    return Target.of(parameters, begin=_begin, evaluate=_evaluate, end=_end)


@kernel
def _begin(target: _Parameters) -> None:
    here, point = current(target.pair), target.point
    copy(here.coordinates.phi, point.position)
    point.log_density, point.log_prior = here.log_marginal + here.remainder + here.log_prior, here.log_prior
    if not finite(here.log_marginal):  # the chain must stop, and not stand still
        here.gaussian.mean[:] = math.nan


@kernel
def _evaluate(target: _Parameters) -> None:
    trial, point = spare(target.pair), target.point
    copy(point.position, trial.coordinates.phi)
    if finite(factorise(trial)) and len(trial.approximated):
        set_effects(trial)
    point.log_density, point.log_prior = trial.log_marginal + trial.remainder + trial.log_prior, trial.log_prior


@kernel
def _end(target: _Parameters) -> None:
    if target.point.accepted:
        target.pair.which[0] = 1 - target.pair.which[0]
