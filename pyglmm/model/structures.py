"""The variance functions. Each says which columns of a term covary, and turns the user's list into their prior."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from pyglmm.errors import warn
from pyglmm.model.covariances.base import CovariancePrior
from pyglmm.model.covariances.correlation import Correlated
from pyglmm.model.covariances.wishart import Wishart
from pyglmm.model.priors import Entries

DEFAULT_DF = 3.0


class Unstructured:
    """`us`, and the interface of every structure."""

    keys: ClassVar[tuple[str, ...]] = ("V", "nu", "fix", "alpha.mu", "alpha.V")
    separate = False  # whether each inner column is independent of the others
    pooled = False  # whether they also share one variance

    def priors(self, entries: Entries, names: Sequence[str], parts: Sequence[np.ndarray]) -> list[CovariancePrior]:
        """From the user's list for the whole term, the prior of each part that covaries."""
        V = entries.covariance("V", names)
        free = free_rows(entries, len(names))
        nu = entries.number("nu") if free else 0.0
        alpha_mu, alpha_V = expansion(entries, names)
        if alpha_V is not None and free < len(names):
            warn(f"{entries.what} has both fix and alpha.V. Expansion frees the variances that fix would hold.")
        if free and nu <= len(parts[0]) - 1:
            warn(f"{entries.what} is improper, and so may the posterior be. Give it nu > {len(parts[0]) - 1}.")
        priors: list[CovariancePrior] = []
        for part in parts:
            block = np.ix_(part, part)
            alpha = () if alpha_V is None else (alpha_mu[part], alpha_V[block])
            priors.append(Wishart(V[block], nu, int((part < free).sum()), *alpha))
        return priors

    def default(self, scale: np.ndarray, held: np.ndarray) -> CovariancePrior:
        """`scale` is a large but plausible sd for each column. The `held` variances cannot be identified."""
        if not held.any():
            return Wishart.half_t(scale, DEFAULT_DF)
        if len(held) == 1:
            return Wishart.fixed(np.ones((1, 1)))
        return Correlated(np.where(held, 1.0, scale), np.where(held, 0.0, DEFAULT_DF), len(held) - 1 + DEFAULT_DF)


class Diagonal(Unstructured):
    separate = True


class Identity(Diagonal):
    pooled = True


def free_rows(entries: Entries, size: int) -> int:
    fix = entries.number("fix") if "fix" in entries else 0
    if fix not in range(size + 1):
        raise entries.error(f"has fix = {fix:g}. It is the first row that is held, from 1 to {size}.")
    return int(fix) - 1 if fix else size


def expansion(entries: Entries, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray | None]:
    mean = entries.vector("alpha.mu", names)
    if "alpha.V" in entries and entries.array("alpha.V").any():
        return mean, entries.covariance("alpha.V", names)
    if "alpha.mu" in entries and "alpha.V" not in entries:
        raise entries.error("has alpha.mu without alpha.V. Give both for parameter expansion, or neither.")
    return mean, None


STRUCTURES: dict[str, Unstructured] = {"us": Unstructured(), "idh": Diagonal(), "idv": Identity()}


def by_name(name: str | None) -> Unstructured:
    """A plain term is a matrix of one row."""
    return STRUCTURES[name or "us"]
