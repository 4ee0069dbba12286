"""Independent priors on scalar variances, which several structures are built on."""

import math
from dataclasses import dataclass

import numpy as np

from pyglmm.compiled import Struct, Vector, kernel
from pyglmm.model.covariances.base import show


@dataclass(frozen=True, eq=False)
class Variances:
    """The priors of some variances.

    A variance is `scale` if it is held. Otherwise it is IG(nu/2, nu scale/2), or with `half_t` it is scale × F(1, nu).
    """

    scale: np.ndarray
    nu: float  # may be infinite, for half-normal standard deviations
    half_t: bool
    held: np.ndarray

    @classmethod
    def fixed(cls, values: np.ndarray) -> "Variances":
        return cls(values, 0.0, False, np.ones(len(values), bool))

    @property
    def dimension(self) -> int:
        return int((~self.held).sum())

    def locate(self, values: np.ndarray) -> np.ndarray:
        return np.log(values / self.scale)[~self.held] / 2

    def struct(self) -> "VarianceChart":
        scale = self.scale.astype(float)
        return VarianceChart(scale=scale, free=1.0 * ~self.held, nu=self.nu, half_t=self.half_t, values=scale.copy())

    def describe(self) -> str:
        free = self.scale[~self.held]
        if self.half_t:
            text = f"sd half-t, df = {self.nu:g}, scale = {show(np.sqrt(free))}"
        else:
            text = f"inverse-gamma, V = {show(free)}, nu = {self.nu:g}"
        fixed = f"fixed at {show(self.scale[self.held])}"
        return " and ".join([text] * bool(len(free)) + [fixed] * bool(self.held.any()))


class VarianceChart(Struct):
    scale: Vector
    free: Vector
    nu: float
    half_t: int
    values: Vector  # out


@kernel
def transform_variances(chart: VarianceChart, position: Vector) -> float:
    """Set the variances from the last coordinates of `position`, which are logs of sds. Return their log density."""
    at, log_density = len(position), 0.0
    for j in range(len(chart.scale) - 1, -1, -1):
        if chart.free[j]:
            at -= 1
            ratio = math.exp(2 * position[at])
            chart.values[j] = chart.scale[j] * ratio
            if not chart.half_t:
                log_density -= chart.nu * (position[at] + 0.5 / ratio)
            elif chart.nu == math.inf:
                log_density += position[at] - 0.5 * ratio
            else:
                log_density += position[at] - 0.5 * ((chart.nu + 1) * math.log1p(ratio / chart.nu))
    return log_density


@kernel
def pull_back_variances(chart: VarianceChart, position: Vector, by_log_sd: Vector, gradient: Vector) -> None:
    """Set the last coordinates of `gradient`, from a log likelihood's gradient by the log of each sd."""
    at = len(position)
    for j in range(len(chart.scale) - 1, -1, -1):
        if chart.free[j]:
            at -= 1
            ratio = math.exp(2 * position[at])
            prior = (
                1 - ratio * (1 + 1 / chart.nu) / (1 + ratio / chart.nu) if chart.half_t else chart.nu * (1 / ratio - 1)
            )
            gradient[at] = by_log_sd[j] + prior
