"""A map of the innovations of records that bound their latent variable on one side, for the non-centred target.

A count of 0, or a binomial one of none or all, is a soft wall: its likelihood is near Φ((μ - l)/τ). If l = c + s t and
s is well above τ, the innovation t is then a truncated normal, far from any Gaussian, and its bound moves with c and s.
That shortens Hamiltonian steps, and ties the variances to the t.

For an upper wall, let S² = s² + τ², h = (μ - c)/S and ρ = s/S. The quantile Q = Φ⁻¹(Φ(ε) Φ(h)) takes a standard normal
ε to the normal that is truncated at h, and the mean of that is -λ, with λ = φ(h)/Φ(h). The map is

    t = ε + ρ⁴ (Q - ε + λ) - ρ λ.

As s grows, ρ nears 1 and t nears Q, so that ε is standard normal, as in the GHK simulator. For any s, t has about the
right mean, and the fourth power brings ε near to normal for Poisson and binomial records. A lower wall is the mirror
image. The map rises with ε and its Jacobian is counted, so the posterior is exact whatever μ and τ are.
"""

import math

import numpy as np

from pyglmm.compiled import Matrix, Struct, Vector, kernel, scratch
from pyglmm.compiled.special import exp, normal_quantile, normal_tails
from pyglmm.latent.blocks import Shape, Source
from pyglmm.latent.layout import Layout
from pyglmm.linalg.dense import dot, total, total_log
from pyglmm.model.families.base import Likelihood

_LEAST_SHARE = 1 / 3  # of a slot's records that must be soft walls, for the map to be worth its cost
_DEEPEST = -25.0  # below this h, where Φ(ε) Φ(h) could underflow, the map only shifts along with h
_REACH = 40.0  # on either side of a latent variable's starting value, within which its wall is sought
_HEIGHT, _QUANTILE, _BY_NOISE, _BY_HEIGHT, _HAZARD, _JACOBIAN = range(6)  # h, Q, ∂Q/∂ε, ∂Q/∂h, λ and ∂t/∂ε
NO_WALLS: tuple[Vector, Vector, float] = np.zeros(0), np.zeros(0), 0.0


class Walls(Struct):
    """The walls of one slot's records."""

    side: Vector  # 1 for an upper wall, -1 for a lower one, and 0 for a record that has none
    edge: Vector  # μ
    softness: float  # τ
    kept: Matrix  # the values that the gradient reuses

    @classmethod
    def of(cls, side: Vector, edge: Vector, softness: float) -> "Walls":
        return cls(side=side, edge=edge, softness=softness, kept=np.zeros((6, len(side))))


def find_walls(layout: Layout, shape: Shape) -> list[tuple[Vector, Vector, float]]:
    """Give the sides, edges and softness of each active slot. A slot that is not mapped has `NO_WALLS`."""
    found = [NO_WALLS] * shape.active
    for source in shape.sources[shape.intervals :]:
        response = layout.model.responses.each[source.response]
        one_sided = np.abs(response.data.trend[0, source.rows]) == 1
        if len(response.records) == 1 and shape.noisy[source.slot] and one_sided.mean() >= _LEAST_SHARE:
            found[source.slot] = _soft_walls(layout, source)
    return found


def _soft_walls(layout: Layout, source: Source) -> tuple[Vector, Vector, float]:
    """Find by bisection where each likelihood passes Φ(1) and Φ(-1), which is at μ ∓ τ."""
    response = layout.model.responses.each[source.response]
    data = Likelihood.of(layout.observations(source), 1, response.data.dispersion)
    density, side = response.family.density(response.data), -np.nan_to_num(response.data.trend[0, source.rows])
    start, crossings = response.data.start[0, source.rows], []
    for level in np.log([0.841, 0.159]):
        data.latent[0] = start
        for step in _REACH * 0.5 ** np.arange(1, 13):
            density(data)
            data.latent[0] += side * np.where(data.log_density > level, step, -step)
        crossings.append(data.latent[0].copy())
    side *= (np.abs(crossings - start) < 0.99 * _REACH).all(axis=0)
    widths = np.abs(crossings[1] - crossings[0])[side != 0] / 2
    if not widths.any():
        return NO_WALLS
    return side, np.mean(crossings, axis=0), float(widths.mean())


@kernel
def displace(walls: Walls, noise: Vector, mean: Vector, sd: float, t: Vector) -> float:
    """Add t - ε to the innovations `t` of the records that have a wall, and return the log Jacobian."""
    side, edge, kept, reciprocal = walls.side, walls.edge, walls.kept, 1 / math.hypot(sd, walls.softness)
    height, quantile, by_noise, by_height = kept[_HEIGHT], kept[_QUANTILE], kept[_BY_NOISE], kept[_BY_HEIGHT]
    hazard, jacobian, rho = kept[_HAZARD], kept[_JACOBIAN], sd * reciprocal
    for b in range(len(t)):
        height[b], jacobian[b] = side[b] * (edge[b] - mean[b]) * reciprocal, side[b] * noise[b]
    for b in range(len(t)):
        below, above, bell = normal_tails(jacobian[b])
        inside, outside, edge_bell = normal_tails(max(height[b], _DEEPEST))
        lower, upper = below * inside, above + below * outside
        quantile[b] = lower if lower < upper else -upper  # the lesser tail keeps its digits
        by_noise[b], by_height[b], hazard[b] = inside * bell, below * edge_bell, edge_bell / inside
    for b in range(len(t)):
        quantile[b] = math.copysign(normal_quantile(abs(quantile[b])), -quantile[b])
    for b in range(len(t)):
        stretch = math.sqrt(2 * math.pi) * exp(0.5 * quantile[b] * quantile[b])
        by_noise[b], by_height[b] = by_noise[b] * stretch, by_height[b] * stretch
    for b in range(len(t)):
        blend, excess = rho**4 * side[b] * side[b], min(height[b] - _DEEPEST, 0.0)
        t[b] += side[b] * (blend * (quantile[b] - jacobian[b] + hazard[b]) + rho * (excess - hazard[b]))
        jacobian[b] = (1 - blend) + blend * by_noise[b]
    return total_log(jacobian)


@kernel
def differentiate_walls(
    walls: Walls, noise: Vector, sd: float, by_t: Vector, by_noise: Vector, by_mean: Vector
) -> float:
    """After `displace`, add its part of the gradients by ε and c, and return its part of that by s."""
    side, kept, reciprocal = walls.side, walls.kept, 1 / math.hypot(sd, walls.softness)
    height, quantile, slope, rise = kept[_HEIGHT], kept[_QUANTILE], kept[_BY_NOISE], kept[_BY_HEIGHT]
    hazard, jacobian, rho = kept[_HAZARD], kept[_JACOBIAN], sd * reciprocal
    share, by_height, by_rho = scratch(by_t.shape), scratch(by_t.shape), scratch(by_t.shape)
    for b in range(len(by_t)):
        share[b] = rho**4 * side[b] * side[b] * slope[b] / jacobian[b]  # the slope of log ∂t/∂ε by log ∂Q/∂ε
    for b in range(len(by_t)):
        by_noise[b] += by_t[b] * (jacobian[b] - 1) + share[b] * (side[b] * quantile[b] * slope[b] - noise[b])
    for b in range(len(by_t)):
        shift = rho**4 * rise[b] + (rho - rho**4) * hazard[b] * (height[b] + hazard[b])
        within = side[b] * by_t[b] * shift + share[b] * (hazard[b] + quantile[b] * rise[b])
        by_height[b] = within if height[b] > _DEEPEST else side[b] * by_t[b] * rho
    for b in range(len(by_t)):
        by_mean[b] -= side[b] * by_height[b] * reciprocal
    for b in range(len(by_t)):
        rate, excess = 4 * rho**3 * side[b] * side[b], min(height[b] - _DEEPEST, 0.0)
        shift = rate * (quantile[b] - side[b] * noise[b] + hazard[b]) + excess - hazard[b]
        by_rho[b] = side[b] * by_t[b] * shift + rate * (slope[b] - 1) / jacobian[b]
    return (total(by_rho) * walls.softness**2 * reciprocal - dot(by_height, height) * sd) * reciprocal**2
