"""The keys that several structures' priors share: fix, nu, alpha.mu and alpha.V."""

from collections.abc import Sequence

import numpy as np

from pyglmm.errors import warn
from pyglmm.model.covariances.variances import Variances
from pyglmm.model.priors.written import Entries


def free_rows(entries: Entries, size: int) -> int:
    fix = entries.number("fix") if "fix" in entries else 0
    if fix not in range(size + 1):
        raise entries.error(f"has fix = {fix:g}. It is the first row that is held, from 1 to {size}.")
    return int(fix) - 1 if fix else size


def split_at_fix(entries: Entries, size: int) -> int:
    if not 0 < (free := free_rows(entries, size)) < size:
        raise entries.error(f"needs fix, from 2 to {size}: the row at which the matrix is split.")
    return free


def degrees(entries: Entries, size: int) -> float:
    """Read nu for a matrix with so many free rows, and warn if it is improper. With no free row, nu is not needed."""
    nu = entries.number("nu") if size else 0.0
    if size and nu <= size - 1:
        warn(f"{entries.what} is improper, and so may the posterior be. Give it nu > {size - 1}.")
    return nu


def expansion(entries: Entries, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray | None]:
    mean = entries.vector("alpha.mu", names)
    if "alpha.V" in entries and entries.array("alpha.V").any():
        return mean, entries.covariance("alpha.V", names)
    if "alpha.mu" in entries and "alpha.V" not in entries:
        raise entries.error("has alpha.mu without alpha.V. Give both for parameter expansion, or neither.")
    return mean, None


def independent_variances(entries: Entries, names: Sequence[str]) -> Variances:
    """Read a prior for independent variances, with the meaning that the list would have for `idh`."""
    V, free = np.diag(entries.covariance("V", names)), free_rows(entries, len(names))
    held, nu = np.arange(len(names)) >= free, degrees(entries, min(free, 1))
    alpha_mu, alpha_V = expansion(entries, names)
    if alpha_V is None:
        return Variances(V, nu, False, held)
    if alpha_mu.any() or held.any() or nu <= 0:
        raise entries.error("can be expanded only as a half-t: with alpha.mu = 0, nu > 0 and no fix.")
    return Variances(V * np.diag(alpha_V), nu, True, held)
