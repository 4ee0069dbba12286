"""The Gaussian approximation that a Hamiltonian step whitens its target with. Its precision is the mass matrix."""

import numpy as np

from pyglmm.compiled import Matrix, Struct, Vector, kernel, scratch
from pyglmm.linalg.dense import add_scaled, dot


class Metric(Struct):
    """The map position = centre + S x. S is `root` for the first coordinates, and the diagonal `scale` for the rest."""

    centre: Vector
    root: Matrix
    whitener: Matrix  # the inverse of `root`
    scale: Vector

    @classmethod
    def identity(cls, size: int, dense: int = 0) -> "Metric":
        return cls(centre=np.zeros(size), root=np.eye(dense), whitener=np.eye(dense), scale=np.ones(size - dense))

    def copy(self) -> "Metric":
        centre, root, whitener, scale = (array.copy() for array in self.memory)
        return Metric(centre=centre, root=root, whitener=whitener, scale=scale)

    @property
    def memory(self) -> tuple[np.ndarray, ...]:
        return self.centre, self.root, self.whitener, self.scale

    def set_root(self, root: np.ndarray) -> None:
        self.root[:], self.whitener[:] = root, np.linalg.inv(root)


@kernel
def whiten(metric: Metric, position: Vector, out: Vector) -> None:
    """Find x from the position."""
    dense, gap = len(metric.root), scratch((len(metric.root),))
    for i in range(dense):
        gap[i] = position[i] - metric.centre[i]
    for i in range(dense):
        out[i] = dot(metric.whitener[i], gap)
    rest, centre, x = position[dense:], metric.centre[dense:], out[dense:]
    for i in range(len(x)):
        x[i] = (rest[i] - centre[i]) / metric.scale[i]


@kernel
def unwhiten(metric: Metric, x: Vector, out: Vector) -> None:
    """Find the position from x."""
    dense = len(metric.root)
    for i in range(dense):
        out[i] = metric.centre[i] + dot(metric.root[i], x)
    rest, centre, position = x[dense:], metric.centre[dense:], out[dense:]
    for i in range(len(rest)):
        position[i] = centre[i] + metric.scale[i] * rest[i]


@kernel
def add_whitened_gradient(metric: Metric, factor: float, gradient: Vector, out: Vector) -> None:
    """Add `factor` times the gradient by x, from the gradient by the position."""
    dense = len(metric.root)
    for i in range(dense):
        add_scaled(factor * gradient[i], metric.root[i], out[:dense])
    rest, momentum = gradient[dense:], out[dense:]
    for i in range(len(rest)):
        momentum[i] += factor * metric.scale[i] * rest[i]
