"""The shape of a sampler: lists of steps, and what they remember."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Protocol

from pyglmm.latent.gaussian import LatentGaussian
from pyglmm.latent.start import Start
from pyglmm.latent.state import State
from pyglmm.progress import stage
from pyglmm.sampling.steps.base import Step

DISPERSION = 1.5  # of the chains' starting points about a pilot's estimate, in posterior standard deviations


class Unsuitable(Exception):
    """A sampler has found, while it was set up, that it cannot fit these data. The message can follow "because"."""

    def __init__(self, reason: str, remedy: str) -> None:
        super().__init__(reason)
        self.remedy = remedy  # what to advise if no other sampler suits either

    @classmethod
    def unless_factored(cls, gaussian: LatentGaussian) -> LatentGaussian:
        if not gaussian.factors:
            raise cls.filled_in()
        return gaussian

    @classmethod
    def inaccurate(cls) -> "Unsuitable":
        return cls(
            "a variance is too near zero, or a correlation too near 1, for the likelihood to be computed",
            "Remove any response that the model fits exactly, or give priors with V and nu.",
        )

    @classmethod
    def filled_in(cls) -> "Unsuitable":
        return cls(
            'its equations fill in too much for solver="auto" to factor them',
            'Simplify the model, or wait for solver="builtin" or "cholmod".',
        )


@dataclass(frozen=True)
class Scheme:
    """A sampler bound to one chain's state."""

    steps: list[Step]  # each iteration
    completion: list[Step] = field(default_factory=list)  # after burn-in, to fill in what `steps` integrate out
    tuning: Mapping[int, Callable[[], None]] = field(default_factory=dict)  # to call after these iterations of burn-in
    resume: Callable[[], None] = lambda: None  # to call once the memory has been restored


def run_pilot_chain(state: State, scheme: Scheme, iterations: int) -> None:
    """Run a scheme's steps with their tuning, and store nothing."""
    state.tuning = True
    with stage("Pilot run", iterations) as progress:
        for state.iteration in range(iterations):
            for step in scheme.steps:
                step.call()
            if refit := scheme.tuning.get(state.iteration + 1):
                refit()
            progress.update()


class Sampler(Protocol):
    """A way of sampling one model. All chains share it, and `bind` makes the steps of one chain."""

    name: str  # by which `choose` gives the same kind of sampler again
    description: str  # for people to read. No decision may rest on it
    factors_equations: bool  # whether its iterations factor the equations of all the effects together

    @property
    def burnin(self) -> int:
        """The number of iterations that usually suffices."""

    def bind(self, state: State, start: Start, burnin: int) -> Scheme: ...
