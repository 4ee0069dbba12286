"""The density of each row given all the others, with every effect integrated out.

The density is exact for Gaussian records. Otherwise it comes from expectation propagation, whose sites were fitted with
the row still in. `_optimism` corrects for that.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from pyglmm.errors import warn
from pyglmm.limits import check_memory
from pyglmm.progress import stage
from pyglmm.results.comparison.blocks import unit_blocks, units
from pyglmm.results.comparison.marginal.averaging import WeightedSample, can_integrate
from pyglmm.results.comparison.marginal.effects import IntegratedEffects
from pyglmm.results.comparison.marginal.likelihood import (
    Intractable,
    MarginalLikelihood,
    by_tree,
    check_integrable,
    thinned,
)
from pyglmm.results.posterior import Posterior

_BUDGET = 4e9  # in about nanoseconds
_LEAST, _MOST = 200, 4000  # draws
_LEAST_FOR_A_TREE = 100
_MOST_COORDINATES = 6  # of the matrices, up to which a sample is made that is better than the draws
_NEIGHBOURS = 12  # of a block, whose sites are looked at again
_LEAST_TIE = 1e-3  # to a neighbour, as a squared partial correlation
_NEGLIGIBLE = 0.003  # of a block's log density
_LEAST_REFITS = 20
_MOST_CORRECTED = 50_000  # records. The work grows as their square


def left_out_densities(posterior: Posterior) -> Iterator[np.ndarray]:
    """Give each tree's log densities, as chains × draws of the (co)variances × the units that have a response."""
    check_integrable(posterior.model)
    for layout, draws in by_tree(posterior, posterior.draws):
        blocks = unit_blocks(layout)
        likelihood = MarginalLikelihood(IntegratedEffects.all(layout), blocks, leaving_out=True)
        at_means = likelihood.centre_on(posterior.means)
        count = np.clip(_BUDGET / (likelihood.cost + likelihood.density_cost), _LEAST, _MOST) / layout.model.variants
        count = max(count, _LEAST_FOR_A_TREE)
        order = np.argsort(units(layout)[np.concatenate([part.rows(layout) for part in blocks])])
        what = f"The density of {len(order):,} rows at {count:,.0f} draws"
        check_memory(32 * count * len(order), what, "Use marginal_DIC.")
        jacobians = np.concatenate([layout.log_jacobians[part.places].sum(axis=1) for part in blocks])
        added = jacobians - _optimism(likelihood, at_means)
        chosen = thinned(draws, count)
        if count == _MOST and can_integrate(layout, _MOST_COORDINATES):  # a small model's result rests on the tails
            with suppress(Intractable, np.linalg.LinAlgError), np.errstate(all="ignore"):
                chosen = WeightedSample(likelihood, posterior).draws(_MOST // 2)
        yield (likelihood.at_each(chosen, leaving_out=True) + added)[:, :, order]


def _optimism(likelihood: MarginalLikelihood, whole: float) -> np.ndarray | float:
    """Give each block's excess of log density at the values last evaluated, whose log likelihood is `whole`.

    The density is the likelihood of all the blocks over that of the others. Where a first estimate says that it
    matters most, the second of those is found by fitting every site again.
    """
    if not likelihood.approximated:
        return 0.0
    if len(likelihood.offset) > _MOST_CORRECTED:
        warn("There are too many records to correct the approximation in loo(), which may be a little too high.")
        return 0.0
    densities, optimism = likelihood.left_out(), _first_estimate(likelihood)
    blocks = [(part, block) for part in likelihood.parts for block in range(len(part.blocks))]
    worst = [j for j in np.argsort(-np.abs(optimism)) if abs(optimism[j]) > _NEGLIGIBLE and blocks[j][0].active]
    worst = worst[: max(int(_BUDGET / 2 / likelihood.cost), _LEAST_REFITS)]
    with stage("Refitting the approximation", len(worst)) as progress:
        for j in worst:
            with blocks[j][0].ignoring(blocks[j][1]):
                others = likelihood(likelihood.values, _NEGLIGIBLE / 10)
            optimism[j] = np.nan_to_num(densities[j] - (whole - others), nan=optimism[j])
            progress.update()
    return optimism


def _first_estimate(likelihood: MarginalLikelihood) -> np.ndarray:
    """Estimate each block's optimism from its nearest neighbours alone.

    Without the block its neighbours have other cavities, so their sites need other factors to stand for them.
    """
    information = {part: (q, g) for part, q, g in likelihood.information()}
    optimism = np.zeros(sum(len(part.blocks) for part in likelihood.parts))
    found: dict[int, list[tuple[np.ndarray, ...]]] = {}
    with stage("Correcting the approximation", len(optimism)) as progress:
        for number, (columns, gap) in enumerate(_without_each(likelihood)):
            for k, part in enumerate(likelihood.approximated):
                (q, g), change = information[part], columns[part.blocks.places]
                ties = ((change**2).sum(axis=2) / np.diagonal(q, axis1=1, axis2=2))[:, : part.active].max(axis=1)
                near = np.flatnonzero(ties > _LEAST_TIE)
                near = near[np.argsort(-ties[near])[:_NEIGHBOURS]]
                changed = q[near] - change[near] @ change[near].mT, g[near] - change[near] @ gap
                found.setdefault(k, []).append((np.full(len(near), number), near, *changed))
            progress.update()
        for k, part in enumerate(likelihood.approximated):
            numbers, near, q, g = map(np.concatenate, zip(*found[k], strict=True))
            for run in np.array_split(np.arange(len(near)), 1 + len(near) // 2000) if len(near) else ():
                sites = part.of_blocks(near[run])
                sites.match(likelihood.values, q[run], g[run])
                np.add.at(optimism, numbers[run], sites.log_factors - part.log_factors[near[run]])
    return optimism


def _without_each(likelihood: MarginalLikelihood) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Give A and a for each block. Leaving it out takes A Aᵀ from the other blocks' Q, and A a from their g."""
    equations, weighted = likelihood.here, likelihood.weighted_design()
    for part, q, g in likelihood.information():
        roots = part.inverse_root(q)
        for places, root, block_g in zip(part.blocks.places, roots, g, strict=True):
            solved = [equations.backward(equations.forward(row)) for row in weighted[places].toarray()]
            columns = -(weighted @ np.transpose(solved)) @ root
            columns[places] = 0
            yield columns, block_g @ root
