"""The structural parts of a model, whose unknowns multiply others: `path`, `sir`, `theta_scale` and `me`."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse


@dataclass(frozen=True, eq=False)
class Paths:
    """`path` and `sir`: (I - Σ λⱼ Ψⱼ) l takes the place of l, and λ ~ N(mean, precision⁻¹)."""

    names: list[str]
    matrices: list[sparse.csr_array]  # each Ψ, effects × causes
    mean: np.ndarray
    precision: np.ndarray
    loops: list[tuple[np.ndarray, np.ndarray]]  # Ψ's distinct irreducible blocks (count × size × size × j), and repeats

    @property
    def causes(self) -> np.ndarray:
        return np.any([abs(matrix).sum(axis=0) > 0 for matrix in self.matrices], axis=0)

    def log_jacobian(self, values: np.ndarray) -> float:
        """Give log |I - Σ λⱼ Ψⱼ|, or NaN beyond the first value of λ at which the system is singular."""
        total = 0.0
        for blocks, repeats in self.loops:
            signs, log_dets = np.linalg.slogdet(np.eye(blocks.shape[1]) - blocks @ values)
            total += repeats @ log_dets if (signs > 0).all() else np.nan
        return total


@dataclass(frozen=True, eq=False)
class Scaled:
    """`theta_scale`: in some records, some of θ is multiplied by one unknown, which is N(mean, variance)."""

    records: np.ndarray
    columns: np.ndarray
    mean: float
    variance: float


@dataclass(frozen=True, eq=False)
class Categories:
    """`me`: each group of records is in an unknown category, and a fixed effect may apply in only one of those."""

    group: np.ndarray  # of each record
    chances: np.ndarray  # groups × categories
    category: np.ndarray  # of each fixed effect, or 0 if it always applies
