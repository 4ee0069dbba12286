"""The shape of a sampler: lists of steps, and what they remember."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from pyglmm.compiled import Call
from pyglmm.sampling.start import Start
from pyglmm.sampling.state import State


@dataclass(frozen=True)
class Step:
    call: Call
    # Whatever the step carries from one iteration to the next. Restoring these arrays restores the step.
    memory: tuple[np.ndarray, ...] = ()


@dataclass(frozen=True)
class Scheme:
    """A sampler bound to one chain's state."""

    steps: list[Step]  # each iteration
    completion: list[Step] = field(default_factory=list)  # after burn-in, to fill in what `steps` integrate out
    tuning: Mapping[int, Callable[[], None]] = field(default_factory=dict)  # to call after these iterations of burn-in
    resume: Callable[[], None] = lambda: None  # to call once the memory has been restored


class Sampler(Protocol):
    """What chains share."""

    description: str
    burnin: int  # that usually suffices

    def bind(self, state: State, start: Start, burnin: int) -> Scheme: ...
