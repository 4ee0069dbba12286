"""Sites that follow a family's dispersion.

A likelihood sharpens as its dispersion falls. With sites that stayed as they were, the remainder would take up the
difference, and the dispersion could move only as far as the effects allow, as in a Gibbs sampler. So at each φ a site
is matched anew to the likelihood's slope at two points: one posterior sd on either side of the posterior mean of its
latent variable. Burn-in learns those anchors, and then they are frozen. A site is thus a function of φ alone, and the
posterior stays exact.

Where a latent variable rests mostly on its own record, as in an animal model, its posterior narrows and moves with the
likelihood. The anchors are then moved after it, by a rule that is also a function of φ alone, and matched again.
"""

import math

from pyglmm.compiled import Matrix, Struct, Vector, kernel, run, scratch, view
from pyglmm.latent.state import Group, Outcome, anchor_unit
from pyglmm.linalg.dense import add_scaled, copy, total
from pyglmm.sampling.targets.sites import PseudoData

# The rows of `PseudoData.anchors`. WEIGHT is the diagonal of the fitted D⁻¹. CAVITY is the precision that the rest of
# the model gives a latent variable. PULL is the likelihood's mean slope, which holds it away from the cavity's mean.
MEAN, SD, WEIGHT, CAVITY, PULL = range(5)
_MOST_MOVES = 4
_NEAR = 0.03  # the mean square of a move that is not worth making, in the sites' own sds
_LEAST_SHARE = 1e-3  # of the fitted weight
_MOST_SHARE = 1e8  # of the fitted weight. A far sharper site would turn its latent variable's rounding into likelihood
_MOST_SQUARE = 1e4  # of a pseudo-observation's distance from its anchor, in its own sds


class Following(Struct):
    group: Group
    fitted: PseudoData  # the sites from burn-in, which all of a chain's values of φ share
    moved: PseudoData  # out: the sites at one value of φ


@kernel
def follow(following: Following) -> None:
    copy(
        view(following.fitted.centre, 0, (following.moved.centre.size,)),
        view(following.moved.centre, 0, (following.moved.centre.size,)),
    )
    copy(
        view(following.fitted.variance, 0, (following.moved.variance.size,)),
        view(following.moved.variance, 0, (following.moved.variance.size,)),
    )
    for outcome in following.group.outcomes:
        if len(outcome.data.dispersion):
            _follow_outcome(following, outcome)


@kernel
def _follow_outcome(following: Following, outcome: Outcome) -> None:
    """Match an outcome's sites anew. The dispersion bears on the first latent variable, so only its weight changes."""
    anchors, first, (count, blocks) = following.fitted.anchors, outcome.slot, outcome.data.latent.shape
    centre, variance, unit = following.moved.centre, following.moved.variance, anchor_unit(outcome)
    slope, sd, weight = scratch((count, blocks)), scratch((blocks,)), scratch((blocks,))
    for b in range(blocks):
        sd[b] = unit * anchors[SD, first, b]
    for j in range(first, first + count):
        for b in range(blocks):
            centre[j, b] = unit * anchors[MEAN, j, b]
    _match(following, outcome, sd, slope, weight)
    for _ in range(_MOST_MOVES):
        if not _move_anchors(following, outcome, sd, slope[0], weight):
            break
        _match(following, outcome, sd, slope, weight)
    stretch = sd
    for b in range(blocks):
        stretch[b] = math.sqrt(anchors[WEIGHT, first, b] / weight[b])
    for j in range(first, first + count):
        for b in range(blocks):
            variance[first, j, b] *= stretch[b]
        for b in range(blocks):
            variance[j, first, b] *= stretch[b]
    for i in range(count):
        for j in range(count):
            for b in range(blocks):
                centre[first + i, b] += variance[first + i, first + j, b] * slope[j, b]


@kernel
def _match(following: Following, outcome: Outcome, sd: Vector, slope: Matrix, weight: Vector) -> None:
    """Find the likelihood's mean slope and curvature, between one sd on either side of the sites' present centres."""
    data, fitted = outcome.data, following.fitted.anchors[WEIGHT, outcome.slot]
    slope[:], weight[:] = 0.0, 0.0
    for sign in (1.0, -1.0):
        for j in range(len(slope)):
            copy(following.moved.centre[outcome.slot + j], data.latent[j])
        add_scaled(sign, sd, data.latent[0])
        run(outcome.density)
        for j in range(len(slope)):
            add_scaled(0.5, data.slope[j], slope[j])
        add_scaled(-0.5 * sign, data.slope[0], weight)
    for b in range(len(weight)):
        least = _LEAST_SHARE * fitted[b] + slope[0, b] ** 2 / _MOST_SQUARE
        weight[b] = min(max(weight[b] / sd[b], least), _MOST_SHARE * fitted[b])


@kernel
def _move_anchors(following: Following, outcome: Outcome, sd: Vector, slope: Vector, weight: Vector) -> bool:
    """Move the anchors to the mean and sd of each cavity times its matched site.

    If they are near those already, leave them and return False.
    """
    anchors, first, unit = following.fitted.anchors, outcome.slot, anchor_unit(outcome)
    centre, shift, spread, change = (
        following.moved.centre[first],
        scratch(sd.shape),
        scratch(sd.shape),
        scratch(sd.shape),
    )
    for b in range(len(sd)):
        cavity = anchors[CAVITY, first, b] / unit**2
        pull = anchors[PULL, first, b] / unit + cavity * (centre[b] - unit * anchors[MEAN, first, b])
        spread[b] = 1 / math.sqrt(cavity + weight[b])
        shift[b] = min(max((slope[b] - pull) * spread[b] ** 2, -2 * sd[b]), 2 * sd[b])
        change[b] = weight[b] * (shift[b] ** 2 + (spread[b] - sd[b]) ** 2)
    if not total(change) > _NEAR * len(sd):
        return False
    add_scaled(1.0, shift, centre)
    copy(spread, sd)
    return True
