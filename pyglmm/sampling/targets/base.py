"""What the Metropolis and Hamiltonian steps need to know of a distribution."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyglmm.compiled import Call, Struct, Vector, kernel, run
from pyglmm.linalg.dense import copy


class Point(Struct):
    """The values through which a step and a target talk."""

    position: Vector
    gradient: Vector  # of the log density
    log_density: float = 0.0  # up to a constant. It is NaN where it cannot be computed
    log_prior: float = 0.0  # the prior's part of the log density, for proposals that use it
    accepted: int = 0
    stale: int = 1  # for a `Stored` target: whether it has to be evaluated again where the chain is

    @classmethod
    def of(cls, size: int) -> "Point":
        return cls(position=np.zeros(size), gradient=np.zeros(size))


class Target(Struct):
    """The distribution of some of a chain's unknowns, on unconstrained coordinates.

    A step calls `begin`. It then writes positions and calls `evaluate`, and at last it sets `accepted` and calls `end`.
    """

    point: Point
    begin: Call  # sets the position and the log density to those of the chain as it is now
    evaluate: Call  # sets the log density at the position
    differentiate: Call  # sets the gradient, after either of those
    end: Call  # moves the chain to the position last evaluated if that was accepted, and otherwise undoes the trial

    @classmethod
    def of(cls, argument: Any, **kernels: Callable[[Any], None]) -> "Target":
        """Bind kernels to their argument, a struct that has a `point`. Those that are left out do nothing."""
        calls = {name: Call.of(function, argument) for name, function in kernels.items()}
        idle = dict.fromkeys(("begin", "differentiate", "end"), Call.of(_do_nothing, argument.point))
        return cls(point=argument.point, **idle | calls)

    def log_density_at(self, position: np.ndarray) -> float:
        self.point.position[:] = position
        self.evaluate()
        return self.point.log_density

    def gradient_at(self, position: np.ndarray) -> np.ndarray:
        if not np.isfinite(self.log_density_at(position)):
            return np.full(len(position), np.nan)
        self.differentiate()
        return self.point.gradient.copy()


@kernel
def _do_nothing(_: Point) -> None:
    pass


class _Store(Struct):
    point: Point
    position: Vector
    evaluate: Call


@dataclass(frozen=True)
class Stored:
    """A target that the chain knows only by its position, from which all else is computed afresh when it is stale."""

    target: Target
    position: Vector  # where the chain is

    @classmethod
    def of(cls, argument: Any, evaluate: Callable[[Any], None], differentiate: Callable[[Any], None]) -> "Stored":
        point = argument.point
        store = _Store(point=point, position=np.zeros(len(point.position)), evaluate=Call.of(evaluate, argument))
        target = Target(
            point=point,
            begin=Call.of(_recall, store),
            evaluate=store.evaluate,
            differentiate=Call.of(differentiate, argument),
            end=Call.of(_keep_if_accepted, store),
        )
        return cls(target, store.position)

    def move_to(self, position: np.ndarray) -> None:
        """Put the chain at this position, and evaluate the target there."""
        self.position[:], self.target.point.stale = position, True
        self.target.begin()


@kernel
def _recall(store: _Store) -> None:
    if store.point.stale:
        copy(store.position, store.point.position)
        run(store.evaluate)
        store.point.stale = False


@kernel
def _keep_if_accepted(store: _Store) -> None:
    store.point.stale = not store.point.accepted
    if store.point.accepted:
        copy(store.point.position, store.position)
