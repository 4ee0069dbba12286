"""Independent priors on scalar variances, which several structures are built on."""

import math
from dataclasses import dataclass

import numpy as np

from pyglmm.compiled import Struct, Vector, kernel
from pyglmm.model.covariances.base import show


@dataclass(frozen=True, eq=False)
class Variances:
    """Each is `scale` if it is held. Otherwise it is IG(nu/2, nu scale/2), or with `half_t` it is scale × F(1, nu)."""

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
def transform_variances(v: VarianceChart, position: Vector) -> float:
    """From the last coordinates of `position`, which are logs of standard deviations. Returns their log density."""
    at, log_density = len(position), 0.0
    for j in range(len(v.scale) - 1, -1, -1):
        if v.free[j]:
            at -= 1
            ratio = math.exp(2 * position[at])
            v.values[j] = v.scale[j] * ratio
            if not v.half_t:
                log_density -= v.nu * (position[at] + 0.5 / ratio)
            else:
                log_density += position[at] - 0.5 * (
                    ratio if v.nu == math.inf else (v.nu + 1) * math.log1p(ratio / v.nu)
                )
    return log_density


@kernel
def pull_back_variances(v: VarianceChart, position: Vector, by_log_sd: Vector, gradient: Vector) -> None:
    """Set the last coordinates of `gradient`, from a log likelihood's gradient by the log of each sd."""
    at = len(position)
    for j in range(len(v.scale) - 1, -1, -1):
        if v.free[j]:
            at -= 1
            ratio = math.exp(2 * position[at])
            prior = 1 - ratio * (1 + 1 / v.nu) / (1 + ratio / v.nu) if v.half_t else v.nu * (1 / ratio - 1)
            gradient[at] = by_log_sd[j] + prior
