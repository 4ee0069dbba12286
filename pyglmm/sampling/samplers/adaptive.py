"""The adaptive sampler of Mathew et al. (2012).

Burn-in is the hybrid Gibbs sampler, whose last three fifths give the covariance S of the log variances. From then on
they take a random walk with proposal (2.38²/d) S, with all location effects integrated out.
"""

import math

import numpy as np

from pyglmm.compiled import Call, Matrix, Struct, finite, kernel, scratch
from pyglmm.compiled.random import Random, accepts, fill_normal
from pyglmm.errors import PyglmmError
from pyglmm.linalg.dense import copy, dot
from pyglmm.sampling.problem.layout import Layout
from pyglmm.sampling.problem.start import Start
from pyglmm.sampling.problem.state import State
from pyglmm.sampling.samplers.gibbs import Hybrid
from pyglmm.sampling.samplers.scheme import Scheme
from pyglmm.sampling.steps import latents
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.schedule import in_turn
from pyglmm.sampling.steps.sweep import matrix_of
from pyglmm.sampling.targets import marginal as point
from pyglmm.sampling.targets.coordinates import dimension, locate
from pyglmm.sampling.targets.marginal import Pair, factorise, here, publish

_LEARNING = 0.6  # the share of burn-in
_MOST_LESSONS = 1000  # iterations of it that are looked at
_GUESS, _GUESS_WORTH = 0.1, 2  # the sd of a log sd before any learning, and how many lessons that counts for


class Adaptive:
    name = "adaptive"
    burnin = 5000

    @staticmethod
    def obstacle(layout: Layout, solver: str) -> str | None:
        return "responses that are not Gaussian" if point.stand_in_shapes(layout) else point.obstacle(layout, solver)

    def __init__(self, layout: Layout, solver: str, slice_binary: bool) -> None:
        self.layout, self.analysis = layout, point.analyse(layout, solver, math.inf)
        if not self.analysis.method.factors:
            raise PyglmmError('The equations fill in too much for sampler="adaptive". Use "auto", "gibbs" or "hybrid".')
        self.hybrid = Hybrid(layout, solver, slice_binary)
        self.description = f"adaptive, {self.analysis.method.name} solver"

    def bind(self, state: State, start: Start, burnin: int) -> Scheme:
        layout, size = self.layout, dimension(self.layout)
        noise = np.zeros(self.analysis.method.white)
        points = [point.new_point(layout, self.analysis, state.rng, [], noise) for _ in range(2)]
        pair = Pair(state=state, points=points, current=np.zeros(1))
        walk = _Walk(pair=pair, rng=state.rng, root=np.zeros((size, size)))
        lessons = math.ceil(_LEARNING * burnin)
        interval = max(math.ceil(lessons / _MOST_LESSONS), 1)
        log = _Log(
            state=state,
            last=burnin - 1,
            interval=interval,
            rows=np.zeros((lessons // interval, len(state.covariances))),
        )

        def resume() -> None:
            if state.iteration >= burnin:
                factorise(points[int(pair.current[0])])

        def adapt() -> None:
            phi = np.array([self._locate(row) for row in (state.covariances, *log.rows)])
            deviations = phi - phi.mean(axis=0)
            spread = (deviations.T @ deviations + _GUESS_WORTH * _GUESS**2 * np.eye(size)) / (len(phi) + _GUESS_WORTH)
            walk.root[:] = np.linalg.cholesky(2.38**2 / max(size, 1) * spread)
            points[0].coordinates.phi[:] = phi[0]
            resume()

        learning = [*self.hybrid.bind(state, start, burnin).steps, Step(Call.of(_note, log), (log.rows,))]
        memory = walk.root, pair.current, *(own.coordinates.phi for own in points)
        steps = [in_turn(state, learning, [Step(Call.of(_step, walk), memory)], until=burnin)]
        if not burnin:
            adapt()
        return Scheme(steps, [Step(Call.of(publish, pair)), *latents.missing(state)], {burnin: adapt}, resume)

    def _locate(self, covariances: np.ndarray) -> np.ndarray:
        layout = self.layout
        return locate(layout, Start({c: matrix_of(c, layout, covariances) for c in layout.model.components}))


class _Log(Struct):
    state: State
    last: int
    interval: int
    rows: Matrix  # the covariances, from the last iteration of burn-in backwards


@kernel
def _note(log: _Log) -> None:
    row, rest = divmod(log.last - log.state.iteration, log.interval)
    if not rest and row < len(log.rows):
        copy(log.state.covariances, log.rows[row])


class _Walk(Struct):
    pair: Pair
    rng: Random
    root: Matrix  # of the proposal's covariance


@kernel
def _step(walk: _Walk) -> None:
    pair, noise = walk.pair, scratch((len(walk.root),))
    current, spare = here(pair), pair.points[1 - int(pair.current[0])]
    fill_normal(walk.rng, noise)
    for j in range(len(noise)):
        spare.coordinates.phi[j] = current.coordinates.phi[j] + dot(walk.root[j], noise)
    if accepts(walk.rng, factorise(spare) - current.log_marginal - current.log_prior):
        pair.current[0] = 1 - pair.current[0]
    if not finite(here(pair).log_marginal):  # the chain must stop, and not stand still
        here(pair).mean[:] = math.nan
