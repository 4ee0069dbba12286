"""Polynomial bases, and MCMCglmm's basis for a penalised spline."""

import numpy as np

from pyglmm.errors import PyglmmError
from pyglmm.formula.functions.arguments import (
    FALSE,
    MOST_DEGREES,
    TRUE,
    Functions,
    Memory,
    column,
    constants,
    numeric,
    single,
    whole,
)
from pyglmm.formula.values import Numbers, Value


def orthonormal_polynomials(x: np.ndarray, degree: int, memory: Memory) -> np.ndarray:
    """Give the polynomials of degree 1 and up by the three-term recurrence, whose coefficients `memory` keeps."""
    centres, norms = memory.setdefault("centres", []), memory.setdefault("norms", [np.sqrt(np.isfinite(x).sum())])
    columns = [np.zeros(len(x)), np.where(np.isnan(x), np.nan, 1 / norms[0])]
    for d in range(degree):
        if len(centres) == d:
            centres.append(np.nansum(x * columns[-1] ** 2))
        following = (x - centres[d]) * columns[-1] - norms[d] * columns[-2]
        if len(norms) == d + 1:
            norms.append(np.sqrt(np.nansum(following**2)))
        columns.append(following / norms[d + 1])
    return np.column_stack(columns[2:])


def _poly(x: Value, degree: Value = (1,), raw: Value = FALSE, *, simple: Value = FALSE, memory: Memory) -> Numbers:
    values, highest = column(x), whole(degree, "The degree")
    if not memory and highest >= len(np.unique(values[np.isfinite(values)])):
        raise PyglmmError("The degree must be less than the number of distinct values.")
    memory["checked"] = True
    if single(raw, "raw"):
        return Numbers.numbered(values[:, None] ** np.arange(1, highest + 1))
    return Numbers.numbered(orthonormal_polynomials(values, highest, memory))


def _spline(x: Value, k: Value = (10,), knots: Value | None = None, *, memory: Memory) -> Numbers:
    """A low-rank thin-plate basis, scaled so that independent coefficients give the spline's penalty."""
    values = column(x)
    if not memory:
        count = whole(k, "k", least=2)
        at = (
            np.nanquantile(values, np.arange(1, count + 1) / (count + 1))
            if knots is None
            else numeric(constants(knots))
        )
        left, singular, right = np.linalg.svd(np.abs(at[:, None] - at) ** 3)
        kept = singular > 1.5e-8 * min(singular[0], 1)
        memory.update(knots=at, transform=right[kept].T / np.sqrt(singular[kept]) @ left[:, kept].T)
    return Numbers.numbered(np.abs(values[:, None] - memory["knots"]) ** 3 @ memory["transform"])


def _legendre(x: Value, degree: Value, normalized: Value = TRUE, rescale: Value = FALSE, *, memory: Memory) -> Numbers:
    """Give Legendre polynomials from degree 0, or from 1 if `degree` is negative. `rescale` takes x to [-1, 1]."""
    values, signed = column(x), whole(degree, "The degree", least=-MOST_DEGREES)
    if single(rescale, "rescale"):
        low, high = memory.setdefault("range", (np.nanmin(values), np.nanmax(values)))
        values = (2 * values - low - high) / ((high - low) or 1)
    degrees = np.arange(signed < 0, abs(signed) + 1)
    norms = np.sqrt(degrees + 0.5) if single(normalized, "normalized") else 1
    return Numbers(
        np.polynomial.legendre.legvander(values, abs(signed))[:, degrees] * norms, tuple(f".{d}" for d in degrees)
    )


FUNCTIONS: Functions = {"poly": _poly, "spl": _spline, "leg": _legendre}
