"""The adaptive sampler of Mathew et al. (2012).

Burn-in is the hybrid Gibbs sampler, whose last three fifths give the covariance S of the log variances. From then on
they take a random walk with proposal (2.38²/d) S, with all location effects integrated out.
"""

import math

import numpy as np

from pyglmm.compiled import Call, Matrix, Struct, kernel
from pyglmm.latent.gaussian import LatentGaussian
from pyglmm.latent.layout import Layout
from pyglmm.latent.start import Start
from pyglmm.latent.state import State
from pyglmm.linalg.dense import copy
from pyglmm.sampling.samplers.gibbs import Hybrid
from pyglmm.sampling.samplers.scheme import Scheme, Unsuitable
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.generic.metropolis import metropolis
from pyglmm.sampling.steps.generic.random_walk import joint_walk
from pyglmm.sampling.steps.generic.schedule import in_turn
from pyglmm.sampling.steps.gibbs import latents
from pyglmm.sampling.targets.coordinates import Parameterisation
from pyglmm.sampling.targets.marginal import Pair, factorise, marginal_target, write_state

_LEARNING = 0.6  # the share of burn-in from which S is estimated
_MOST_LOGGED = 1000  # the most iterations of burn-in that enter S
_GUESS, _GUESS_WORTH = 0.1, 2  # the sd of a log sd before any learning, and how many draws that counts for


class Adaptive:
    name = "adaptive"
    factors_equations = True
    burnin = 5000

    def __init__(self, layout: Layout, solver: str, slice_binary: bool) -> None:
        self.layout, self.gaussian = layout, Unsuitable.unless_factored(LatentGaussian(layout, solver))
        self.hybrid = Hybrid(layout, solver, slice_binary)
        self.description = f"adaptive, {self.gaussian.analysis.method.name} solver"

    def bind(self, state: State, start: Start, burnin: int) -> Scheme:
        parameters = Parameterisation.of(self.layout)
        pair, size = Pair.of(state, parameters, self.gaussian, []), parameters.dimension
        target, root = marginal_target(pair), np.zeros((size, size))
        learning = math.ceil(_LEARNING * burnin)
        interval = max(math.ceil(learning / _MOST_LOGGED), 1)
        rows = np.zeros((learning // interval, len(state.covariances)))
        log = _Log(state=state, last=burnin - 1, interval=interval, rows=rows)

        def resume() -> None:
            if state.iteration >= burnin:
                factorise(pair.here)

        def adapt() -> None:
            phi = np.array([parameters.locate(row) for row in (state.covariances, *rows)])
            deviations = phi - phi.mean(axis=0)
            spread = (deviations.T @ deviations + _GUESS_WORTH * _GUESS**2 * np.eye(size)) / (len(phi) + _GUESS_WORTH)
            root[:] = np.linalg.cholesky(2.38**2 / max(size, 1) * spread)
            pair.here.coordinates.phi[:] = phi[0]
            resume()

        hybrid = [*self.hybrid.bind(state, start, burnin).steps, Step(Call.of(_note, log), (rows,))]
        walk = metropolis(target, joint_walk(state, target, root)).remembering(*pair.memory)
        if not burnin:
            adapt()
        completion = [Step(Call.of(write_state, pair)), *latents.missing(state)]
        return Scheme([in_turn(state, hybrid, [walk], until=burnin)], completion, {burnin: adapt}, resume)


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
