"""The steps that update the cutpoints, dispersions and latent variables given everything else, in their order."""

from collections.abc import Sequence

from pyglmm.latent.layout import Layout
from pyglmm.latent.state import State, set_bounds
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.gibbs import latents
from pyglmm.sampling.steps.gibbs.cutpoints import cutpoints
from pyglmm.sampling.steps.gibbs.dispersion import dispersions


def augmentation_steps(
    state: State, layout: Layout, slice_binary: bool = False, refresh: Sequence[Step] = ()
) -> list[Step]:
    """Make the steps, before which missing records must be imputed.

    The steps of `refresh` follow each move of latent variables that may be causes in a path.
    """
    steps = [step for response in range(len(layout.cutpoint_slices)) for step in cutpoints(state, response)]
    refresh = refresh if layout.model.has_latent_causes else ()
    for group, shape in zip(state.groups, layout.shapes, strict=True):
        walks = group.active > sum(len(outcome.data.latent) for outcome in group.outcomes)  # missing causes
        for outcome, source in list(zip(group.outcomes, shape.sources, strict=True))[group.intervals :]:
            data = layout.model.responses.each[source.response].data
            if slice_binary and data.binary:
                steps += [latents.binary_slice(state, group, outcome, data.trend[0, source.rows]), *refresh]
            else:
                walks = True
        if walks:
            steps += [latents.block_walks(state, group), *refresh]
    return steps + latents.intervals(state) + dispersions(state, layout)


def restore_bounds(state: State) -> None:
    """Set every liability's bounds from cutpoints that were written into the state from outside."""
    for outcome in (outcome for group in state.groups for outcome in group.outcomes):
        set_bounds(outcome)
