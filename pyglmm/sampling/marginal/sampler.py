"""The marginal sampler: φ moves with the effects and latent variables whitened, so that it is not tied to them."""

import numpy as np

from pyglmm.compiled import Call, kernel
from pyglmm.compiled.random import fill_normal
from pyglmm.linalg.dense import copy
from pyglmm.linalg.equations import Analysis
from pyglmm.sampling.layout import Layout
from pyglmm.sampling.marginal import learning, noise, proposal
from pyglmm.sampling.marginal.coordinates import locate
from pyglmm.sampling.marginal.pilot import Pilot, record_scales
from pyglmm.sampling.marginal.point import Pair, factorise, here, new_point, noise_size, place
from pyglmm.sampling.scheme import Scheme, Step
from pyglmm.sampling.start import Start
from pyglmm.sampling.state import State
from pyglmm.sampling.steps import latents
from pyglmm.sampling.steps.latents import draw_between

_FIRST_WINDOW = 40
_LONGEST_TUNING = 20_000


class Marginal:
    burnin = 1500

    def __init__(self, layout: Layout, analysis: Analysis, pilot: Pilot) -> None:
        self.layout, self.analysis, self.pilot = layout, analysis, pilot
        self.description = f"marginal, {analysis.method.name} solver"

    def bind(self, state: State, start: Start, burnin: int) -> Scheme:
        layout, pseudo = self.layout, self.pilot.pseudo_data()
        epsilon = np.zeros(noise_size(layout, self.analysis))
        points = [new_point(layout, self.analysis, state.rng, pseudo, epsilon) for _ in range(2)]
        pair = Pair(state=state, points=points, current=np.zeros(1))
        reference = proposal.Reference.of(self.pilot.mode, self.pilot.covariance)
        size = len(reference.mean)
        walk = proposal.Walk(
            pair=pair,
            reference=reference,
            shares=np.array([0.3, 0.1, 0.2, 0.2, 0.1, 0.1]),
            log=np.zeros((burnin, 4 + 2 * size)),
        )
        learner = learning.new_learner(record_scales(layout))
        steps = []
        if pseudo:
            steps += [noise.local(pair), noise.hamiltonian(pair), learning.watch(pair, learner)]
        if size:
            steps.append(
                Step(proposal.bind(walk), (reference.mean, reference.root, reference.whitener, walk.shares, walk.log))
            )
        memory = (
            pair.current,
            epsilon,
            *(p.coordinates.phi for p in points),
            *(a for d in pseudo for a in (d.centre, d.variance)),
        )
        completion = [Step(Call.of(_publish, pair), memory)]
        if any(group.intervals for group in state.groups):
            completion.append(Step(Call.of(_draw_liabilities, pair)))
        completion += latents.missing(state)

        def resume() -> bool:
            point = points[int(pair.current[0])]
            sound = np.isfinite(factorise(point))
            place(point)
            return sound and np.isfinite(point.remainder)

        def recover() -> None:
            if not resume():
                epsilon[:] = 0
                if not resume():
                    points[int(pair.current[0])].coordinates.phi[:] = self.pilot.mode
                    resume()

        def tune(begin: int, end: int) -> None:
            if size:
                proposal.retune(walk, begin, end)
            if pseudo:
                learning.refit(learner, pseudo, keep=0.3)
                recover()

        jitter = np.zeros(size)
        fill_normal(state.rng, jitter)
        fill_normal(state.rng, epsilon)
        points[0].coordinates.phi[:] = (
            locate(layout, start) if start.matrices else reference.mean + 1.5 * reference.root @ jitter
        )
        recover()
        self.walk, self.steps = walk, steps
        ends = _window_ends(burnin)
        tuning = {
            end: (lambda begin=begin, end=end: tune(begin, end))
            for begin, end in zip([0, *(e // 3 for e in ends[1:])], ends)
        }
        return Scheme(steps, completion, tuning, resume)


def _window_ends(burnin: int) -> list[int]:
    """Each window is twice as long as the last, and the end of burn-in is left for the chain to settle."""
    ends = [min(burnin - max(burnin // 20, 10), _LONGEST_TUNING)]
    while ends[0] >= 2 * _FIRST_WINDOW:
        ends.insert(0, ends[0] // 2)
    return ends if ends[0] >= _FIRST_WINDOW else []


@kernel
def _publish(pair: Pair) -> None:
    """Put the point into the chain's state."""
    point = here(pair)
    if not len(point.stand_ins):
        fill_normal(pair.state.rng, point.noise)
        point.placed = False
    if not point.placed:
        place(point)
    copy(point.state.values, pair.state.values)
    copy(point.state.predictor, pair.state.predictor)


@kernel
def _draw_liabilities(pair: Pair) -> None:
    """Add back the part of each residual that was integrated out."""
    groups = here(pair).state.groups
    for index in range(len(groups)):
        for outcome in groups[index].outcomes[: groups[index].intervals]:
            draw_between(pair.state, outcome, pair.state.groups[index].latent[outcome.slot])
