"""What the Metropolis and Hamiltonian steps need to know of a distribution."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyglmm.compiled import Call, Struct, Vector, kernel


class Point(Struct):
    """The values through which a step and a target talk."""

    position: Vector
    gradient: Vector  # of the log density
    log_density: float = 0.0  # up to a constant. It is NaN where it cannot be computed
    log_prior: float = 0.0  # the prior's part of it, where a proposal has a use for that
    accepted: int = 0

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
