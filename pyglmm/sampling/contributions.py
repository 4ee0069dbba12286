"""The parts of the predictor that are not Gaussian and linear: markers, paths, and designs that vary.

Each is moved by steps of its own, given the effects, the matrices and the latent variables. A scheme sees them only in
the state's offset and design, which it holds while it moves the rest.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from pyglmm.compiled import Call, Struct, Vector, kernel, run
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import State, predict
from pyglmm.linalg.dense import copy
from pyglmm.model.structural import Categories, Paths, Scaled
from pyglmm.model.terms.markers import MarkerTerm
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.markers.scheme import MarkerMoves
from pyglmm.sampling.steps.structural.multipliers import CategoryMoves, ScaleMoves
from pyglmm.sampling.steps.structural.paths import PathMoves


class Moves(Protocol):
    """How one contribution is sampled. Chains share this object."""

    def steps(self, state: State, effects_held: bool) -> list[Step]:
        """Give the contribution its starting values, and make the steps that move it.

        Each step finds the predictor up to date, and may leave it stale. Missing records are integrated out. Unless
        `effects_held`, a step may move θ too.
        """

    def apply(self, state: State) -> Call:
        """Make the call that adds the contribution to the state's offset, or puts it into the state's design."""


_MOVES: dict[type, Callable[[Any, Layout], Moves]] = {
    MarkerTerm: MarkerMoves,
    Paths: PathMoves,
    Scaled: ScaleMoves,
    Categories: CategoryMoves,
}


class BoundContributions(NamedTuple):
    """Both lists are empty for a model that has no contributions."""

    steps: list[Step]  # move each in turn, and leave the predictor up to date
    refresh: list[Step]  # brings the offset, the design and the predictor up to date

    def resume(self) -> None:
        for step in self.refresh:
            step.call()


@dataclass(frozen=True)
class Contributions:
    layout: Layout
    each: list[Moves]

    @classmethod
    def of(cls, layout: Layout) -> "Contributions":
        return cls(layout, [_MOVES[type(part)](part, layout) for part in layout.model.contributions])

    def bind(self, state: State, effects_held: bool = False) -> BoundContributions:
        """A scheme that keeps θ in coordinates of its own must ask for `effects_held`."""
        if not self.each:
            return BoundContributions([], [])
        updates = [step for moves in self.each for step in moves.steps(state, effects_held)]
        parts = _Parts(state=state, base=self.layout.offset, calls=[moves.apply(state) for moves in self.each])
        refresh = Step(Call.of(_refresh, parts))
        refresh.call()
        return BoundContributions([step for update in updates for step in (update, refresh)], [refresh])


class _Parts(Struct):
    state: State
    base: Vector
    calls: list[Call]


@kernel
def _refresh(parts: _Parts) -> None:
    copy(parts.base, parts.state.offset)
    for call in parts.calls:
        run(call)
    predict(parts.state)
