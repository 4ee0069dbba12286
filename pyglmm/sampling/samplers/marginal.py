"""The marginal sampler: φ moves with the effects and latent variables whitened, so that it is not tied to them."""

from functools import cached_property, partial

import numpy as np

from pyglmm.compiled import Call, kernel
from pyglmm.compiled.random import fill_normal
from pyglmm.linalg.equations import Analysis
from pyglmm.sampling.problem.layout import Layout
from pyglmm.sampling.problem.start import Start
from pyglmm.sampling.problem.state import State
from pyglmm.sampling.samplers.pilot import Pilot, record_scales
from pyglmm.sampling.samplers.scheme import Scheme
from pyglmm.sampling.steps import centred, latents, noise
from pyglmm.sampling.steps import site_fitting as learning
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.latents import draw_between
from pyglmm.sampling.steps.mixture import Walk, retune
from pyglmm.sampling.steps.reference import Reference
from pyglmm.sampling.steps.transfers import Trades
from pyglmm.sampling.targets.coordinates import locate
from pyglmm.sampling.targets.marginal import Pair, Point, factorise, here, new_point, noise_size, place, publish
from pyglmm.sampling.targets.surrogate import new_surrogate

_FIRST_WINDOW = 40
_LONGEST_TUNING = 20_000
_DISPERSION = 1.5  # of the chains' starting points, in posterior standard deviations


class Marginal:
    name = "marginal"

    def __init__(self, layout: Layout, analysis: Analysis, pilot: Pilot) -> None:
        self.layout, self.analysis, self.pilot = layout, analysis, pilot
        self.description = f"marginal, {analysis.method.name} solver"
        self.burnin = min((1500 if layout.model.responses.heteroscedastic else 500) + 75 * len(pilot.mode), 3000)

    def bind(self, state: State, start: Start, burnin: int) -> Scheme:
        return _Chain(self, state, _window_ends(burnin)).scheme(start)


class _Chain:
    """One chain's parts, and the tuning that ties them together."""

    def __init__(self, sampler: Marginal, state: State, windows: list[int]) -> None:
        layout, analysis = sampler.layout, sampler.analysis
        self.layout, self.pilot, self.state, self.windows = layout, sampler.pilot, state, windows
        self.pseudo = self.pilot.pseudo_data()
        self.noise = np.zeros(noise_size(layout, analysis))
        points = [new_point(layout, analysis, state.rng, self.pseudo, self.noise) for _ in range(2)]
        self.pair = Pair(state=state, points=points, current=np.zeros(1))
        cost = 2 * analysis.cost + (100 if self.pseudo else 10) * len(state.latent)
        reference = Reference.of(self.pilot.mode, self.pilot.covariance)
        self.walk = Walk.of(
            self.pair, reference, new_surrogate(layout, cost), Trades.of(layout.model), max(windows, default=0)
        )
        self.learner = learning.new_learner(record_scales(layout), layout.model.responses.heteroscedastic)

    @property
    def point(self) -> Point:
        return self.pair.points[int(self.pair.current[0])]

    def scheme(self, start: Start) -> Scheme:
        pair, state = self.pair, self.state
        self.begin(start)
        steps = [noise.local(pair)] if self.pseudo and not self.layout.model.responses.residual_free else []
        steps += [noise.hamiltonian(pair), learning.watch(pair, self.learner)] if self.pseudo else []
        if len(self.pilot.mode):
            steps.append(self.walk.step())
        memory = [pair.current, self.noise, *(point.coordinates.phi for point in pair.points)]
        memory += [array for data in self.pseudo for array in (data.centre, data.variance)]
        completion = [Step(Call.of(publish, pair), tuple(memory))]
        if any(group.intervals for group in state.groups):
            completion.append(Step(Call.of(_draw_liabilities, pair)))
        tuning = {end: partial(self.tune, end) for end in self.windows}
        return Scheme(steps, completion + latents.missing(state), tuning, self.resume)

    def begin(self, start: Start) -> None:
        jitter = np.zeros(len(self.pilot.mode))
        fill_normal(self.state.rng, jitter)
        fill_normal(self.state.rng, self.noise)
        dispersed = self.pilot.mode + _DISPERSION * self.walk.reference.root @ jitter
        self.point.coordinates.phi[:] = locate(self.layout, start) if start.matrices else dispersed
        self.recover()

    def tune(self, end: int) -> None:
        if len(self.pilot.mode):
            retune(self.walk, end, last=end == self.windows[-1], rough=self.layout.model.responses.heteroscedastic)
        if self.pseudo:
            learning.refit(self.learner, self.pseudo, keep=0.3)
            self.recover()
        self.choose_helpers()

    def choose_helpers(self) -> None:
        self.walk.helpers = [self.sweep] if self.walk.stalled[0] and not self.pseudo else []

    @cached_property
    def sweep(self) -> Call:
        fill_state = [Step(Call.of(publish, self.pair)), *latents.missing(self.state)]
        return centred.sweep(self.pair, self.layout, fill_state)

    def resume(self) -> None:
        self.choose_helpers()
        factorise(self.point)
        place(self.point)

    def recover(self) -> None:
        """Resume, from the centre if the posterior cannot be computed where the chain is."""
        point = self.point
        self.resume()
        if not np.isfinite(point.log_marginal + point.remainder):
            self.noise[:], point.coordinates.phi[:] = 0, self.pilot.mode
            self.resume()


def _window_ends(burnin: int) -> list[int]:
    """Each window is twice as long as the last, and the end of burn-in is left for the chain to settle."""
    ends = [min(burnin - max(burnin // 20, 10), _LONGEST_TUNING)]
    while ends[0] >= 2 * _FIRST_WINDOW:
        ends.insert(0, ends[0] // 2)
    return ends if ends[0] >= _FIRST_WINDOW else []


@kernel
def _draw_liabilities(pair: Pair) -> None:
    """Add back the part of each residual that was integrated out."""
    groups = here(pair).state.groups
    for index in range(len(groups)):
        for outcome in groups[index].outcomes[: groups[index].intervals]:
            draw_between(pair.state, outcome, pair.state.groups[index].latent[outcome.slot])
