"""Holding a model's contributions in the marginal sampler.

The chain knows θ and the latent variables only through ε, whose meaning depends on the offset. So they are written out,
the contributions move given them, and ε is then rewritten to give the same θ and latent variables at the new offset.
"""

from pyglmm.compiled import Call, Struct, Vector, kernel, scratch, view
from pyglmm.latent.factorisation import read_data
from pyglmm.latent.state import gather, make_invertible
from pyglmm.linalg.batched import apply_each
from pyglmm.linalg.dense import add_scaled, copy, invert
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.targets.marginal import Pair, current, factorise, set_effects
from pyglmm.sampling.targets.sites import Sites


class _Holding(Struct):
    pair: Pair
    responses: Vector


def following(pair: Pair, responses: Vector) -> Step:
    """Make the step that comes after the contributions have moved. `responses` are those of the Gaussian records."""
    return Step(Call.of(_follow, _Holding(pair=pair, responses=responses)))


def rereading(pair: Pair, responses: Vector) -> Call:
    """Make the call that only takes in the chain's offset. A new factorisation must come after it."""
    return Call.of(_read_offset, _Holding(pair=pair, responses=responses))


@kernel
def _read_offset(holding: _Holding) -> None:
    for each in holding.pair.both:
        read_data(each.gaussian)
        copy(holding.responses, each.observed)
        add_scaled(-1.0, each.state.offset, each.observed)


@kernel
def _follow(holding: _Holding) -> None:
    here, state = current(holding.pair), holding.pair.state
    change = scratch(state.predictor.shape)
    copy(state.predictor, change)
    add_scaled(-1.0, here.state.predictor, change)
    add_scaled(1.0, here.gaussian.mean, here.noise[: len(here.gaussian.mean)])
    _read_offset(holding)
    factorise(here)
    add_scaled(-1.0, here.gaussian.mean, here.noise[: len(here.gaussian.mean)])
    for part in here.approximated:
        if len(part.sites.noise):
            _keep_latents(part.sites, change)
    set_effects(here)


@kernel
def _keep_latents(sites: Sites, change: Vector) -> None:
    """Move a group's ε after a `change` Δη of the predictor.

    The latent variables are η + gain (z - η) + spreadᵀ ε. A liability is that plus an independent part with variance
    δ. It stays as it is, and the rest of it moves by δ R⁻¹ Δη, as its regression on the residuals says.
    """
    group, (active, blocks) = sites.group, sites.noise.shape
    moved, wanted = view(change, group.start, (group.seen, blocks)), scratch((active, blocks))
    precision = scratch((group.seen, group.seen))
    gather(group, 0, precision)
    make_invertible(precision)
    invert(precision, precision)
    wanted[:] = 0.0
    apply_each(1.0, sites.gain, False, moved, wanted)
    for i in range(active):
        add_scaled(-1.0, moved[i], wanted[i])
        for j in range(group.seen if i < group.intervals else 0):
            add_scaled(group.outcomes[i].data.scale ** 2 * precision[i, j], moved[j], wanted[i])
    for i in range(active - 1, -1, -1):  # solve with spreadᵀ, whose row is empty for a slot that has no residual
        for b in range(blocks):
            step = wanted[i, b] / sites.spread[i, i, b] if sites.spread[i, i, b] else 0.0
            sites.noise[i, b] += step
            for j in range(i):
                wanted[j, b] -= sites.spread[i, j, b] * step
