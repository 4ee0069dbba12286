"""Regression splines. formulaic computes `bs`, `cr` and `cc`. It has no `ns`, which is built from SciPy's B-splines."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from pyglmm.errors import PyglmmError, one_of
from pyglmm.formula.functions.arguments import FALSE, Functions, Memory, column, finite, present, single, string, whole
from pyglmm.formula.values import Numbers, Value

_EXTRAPOLATIONS = ("extend", "clip", "zero", "na", "raise")


def _bs(
    x: Value,
    df: Value | None = None,
    knots: Value | None = None,
    degree: Value = (3,),
    intercept: Value = FALSE,
    Boundary_knots: Value | None = None,
    *,
    include_intercept: Value = FALSE,
    lower_bound: Value | None = None,
    upper_bound: Value | None = None,
    extrapolation: Value = ("extend",),
    memory: Memory,
) -> Numbers:
    """B-splines. The arguments are R's, and then formulaic's."""
    values, power = column(x), whole(degree, "The degree", least=0, most=20)
    complete = bool(single(intercept, "intercept") or single(include_intercept, "include_intercept"))
    if not memory:
        ends = _boundary(values, Boundary_knots, lower_bound, upper_bound)
        memory.update(ends=ends, knots=_inner_knots(values, ends, df, knots, least=power + complete))
    if not power + complete + len(memory["knots"]):
        raise PyglmmError("It has no columns. Give df or knots.")
    options = {"knots": memory["knots"].tolist(), "degree": power, "include_intercept": complete}
    return _by_formulaic("bs", values, memory["ends"], extrapolation, {}, **options)


def _ns(
    x: Value,
    df: Value | None = None,
    knots: Value | None = None,
    intercept: Value = FALSE,
    Boundary_knots: Value | None = None,
    *,
    memory: Memory,
) -> Numbers:
    """The cubic B-splines' combinations that have no curvature at the boundary, and go on straight beyond it."""
    values, complete = column(x), bool(single(intercept, "intercept"))
    if not memory:
        ends = _boundary(values, Boundary_knots)
        memory.update(ends=ends, knots=_inner_knots(values, ends, df, knots, least=1 + complete))
    ends, count = memory["ends"], len(memory["knots"]) + 4
    if np.isin(memory["knots"], ends).any():
        raise PyglmmError("A knot falls on the boundary, because so many values are tied there. Give knots.")
    every = np.sort(np.append(ends.repeat(4), memory["knots"]))
    splines = scipy.interpolate.BSpline(every, np.eye(count)[:, 1 - complete :], 3)
    natural = np.linalg.qr(splines(ends, 2).T, "complete")[0][:, 2:]
    inside = values.clip(*ends)
    return Numbers.numbered((splines(inside) + (values - inside)[:, None] * splines(inside, 1)) @ natural)


def _cubic(name: str) -> Callable[..., Numbers]:
    """mgcv's cubic regression splines: `cr` is natural, and `cc` cyclic."""

    def function(
        x: Value,
        df: Value | None = None,
        knots: Value | None = None,
        lower_bound: Value | None = None,
        upper_bound: Value | None = None,
        constraints: Value | None = None,
        *,
        extrapolation: Value = ("extend",),
        memory: Memory,
    ) -> Numbers:
        values = column(x)
        options = {
            "df": None if df is None else whole(df, "df"),
            "knots": None if knots is None else finite(knots, "knots"),
            "constraints": None if constraints is None else string(constraints, "constraints"),
        }
        if not memory:
            memory.update(ends=_boundary(values, None, lower_bound, upper_bound), state={})
        return _by_formulaic(name, values, memory["ends"], extrapolation, memory["state"], **options)

    return function


def _boundary(
    values: np.ndarray, both: Value | None, lower: Value | None = None, upper: Value | None = None
) -> np.ndarray:
    low = present(values).min() if lower is None else single(lower, "lower_bound")
    high = present(values).max() if upper is None else single(upper, "upper_bound")
    ends = np.array([low, high]) if both is None else np.sort(finite(both, "Boundary.knots"))
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise PyglmmError("A spline needs a lower and a higher boundary, which are by default the range of its column.")
    return ends


def _inner_knots(values: np.ndarray, ends: np.ndarray, df: Value | None, knots: Value | None, least: int) -> np.ndarray:
    """Give the knots that were written, or else one for each degree of freedom past the `least`, at quantiles."""
    if knots is not None:
        inner = np.sort(finite(knots, "knots"))
        if inner[0] < ends[0] or inner[-1] > ends[1]:
            raise PyglmmError(f"The knots must lie within the boundary, from {ends[0]:g} to {ends[1]:g}.")
        return inner
    count = 0 if df is None else whole(df, "df", least=least) - least
    inside = present(values[(ends[0] <= values) & (values <= ends[1])])
    return np.quantile(inside, np.arange(1, count + 1) / (count + 1))


def _by_formulaic(
    name: str, values: np.ndarray, ends: np.ndarray, extrapolation: Value, state: Memory, **options: Any
) -> Numbers:
    """Have formulaic compute a basis. It keeps what it learns from the fitted data in `state`."""
    from formulaic.transforms import TRANSFORMS

    one_of(beyond := string(extrapolation, "extrapolation"), "extrapolation", _EXTRAPOLATIONS)
    known, options = np.isfinite(values), options | {"lower_bound": ends[0], "upper_bound": ends[1]}
    transform: Any = TRANSFORMS[name]
    try:
        columns = transform(values[known], extrapolation=beyond, _state=state, **options)
        found = np.column_stack(list(columns.values()))
    except ValueError as error:
        raise PyglmmError(str(error)) from None
    basis = np.full((len(values), found.shape[1]), np.nan)
    basis[known] = found
    return Numbers.numbered(basis)


FUNCTIONS: Functions = {"bs": _bs, "ns": _ns, "cr": _cubic("cr"), "cs": _cubic("cr"), "cc": _cubic("cc")}
