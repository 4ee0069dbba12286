"""Functions of a whole column: its statistics, and its values centred, scaled or ranked."""

from collections.abc import Callable

import numpy as np

from pyglmm.errors import PyglmmError
from pyglmm.formula.functions.arguments import (
    FALSE,
    TRUE,
    Functions,
    Memory,
    column,
    finite,
    numeric,
    present,
    single,
    string,
)
from pyglmm.formula.values import Constant, Numbers, Value, as_factor, cross


def _known(x: Value) -> np.ndarray:
    values = numeric(x) if isinstance(x, tuple) else column(x)
    if np.isnan(values).all():
        raise PyglmmError("The values are all missing.")
    return values[~np.isnan(values)]


def _statistic(summarise: Callable[[np.ndarray], float]) -> Callable[..., Constant]:
    def function(x: Value, na_rm: Value = TRUE, *, memory: Memory) -> Constant:
        if not (isinstance(na_rm, tuple) and isinstance(na_rm[0], bool)):
            raise PyglmmError("It summarises one column. To compare two values in each row, use pmax() or pmin().")
        with np.errstate(all="ignore"):
            return (memory.setdefault("value", float(summarise(_known(x)))),)

    return function


def _variance(values: np.ndarray, ddof: float = 1) -> float:
    return float(np.sum((values - values.mean()) ** 2) / (len(values) - ddof))


def _numpy_spread(power: float) -> Callable[..., Constant]:
    def function(a: Value, *, ddof: Value = (0,), memory: Memory) -> Constant:
        return _statistic(lambda values: np.power(_variance(values, single(ddof, "ddof")), power))(a, memory=memory)

    return function


def _quantile(x: Value, probs: Value = (0, 0.25, 0.5, 0.75, 1), na_rm: Value = TRUE, *, memory: Memory) -> Constant:
    chances = finite(probs, "probs")
    if chances.min() < 0 or chances.max() > 1:
        raise PyglmmError("probs must be between 0 and 1.")
    return memory.setdefault("value", tuple(np.quantile(present(_known(x)), chances).tolist()))


def _length(x: Value, *, memory: Memory) -> Constant:
    return (memory.setdefault("value", float(len(x if isinstance(x, tuple) else x.missing))),)


def _scale(x: Value, center: Value = TRUE, scale: Value = TRUE, ddof: Value = (1,), *, memory: Memory) -> Numbers:
    """Centre and scale each column. TRUE asks for the mean or the root mean square, and a number is used as it is."""
    values = numeric(x)
    if not isinstance(x, Numbers):
        raise PyglmmError("The first argument must be a column of the data.")
    if not memory:
        shift, divisor = single(center, "center"), single(scale, "scale") or 1.0
        counts = np.isfinite(values).sum(axis=0)
        memory["center"] = np.nanmean(values, axis=0) if isinstance(center, tuple) and center[0] is True else shift
        squares = np.nansum((values - memory["center"]) ** 2, axis=0)
        spread = np.sqrt(squares / np.maximum(counts - single(ddof, "ddof"), 1))
        memory["scale"] = spread if isinstance(scale, tuple) and scale[0] is True else divisor
    if not np.all(memory["scale"]):
        raise PyglmmError("A constant column cannot be scaled. Remove the term.")
    return Numbers((values - memory["center"]) / memory["scale"], x.suffixes)


def _rank(x: Value, *, na_last: Value = ("keep",), ties_method: Value = ("average",), memory: Memory) -> Numbers:
    """Rank each value among the fitted values. A missing value stays missing."""
    values, weights = column(x), {"min": 0, "average": 0.5, "max": 1}
    if (method := string(ties_method, "ties.method")) not in weights or na_last != ("keep",):
        raise PyglmmError('ties.method can be "average", "min" or "max", and na.last only "keep".')
    fitted = memory.setdefault("sorted", np.sort(_known(x)))
    first, last = fitted.searchsorted(values, "left") + 1, fitted.searchsorted(values, "right")
    return Numbers.column(np.where(np.isnan(values), np.nan, first + weights[method] * (last - first)))


def _ave(x: Value, *groups: Value, FUN: Value = ("mean",), memory: Memory) -> Numbers:
    """The statistic of each record's group. A group of the fitted data keeps its value, and a new one gets its own."""
    values, name = column(x), string(FUN, "FUN")
    if not groups or name not in _STATISTICS:
        raise PyglmmError(f"It takes a column, its groups, and as FUN one of {', '.join(_STATISTICS)}.")
    group, found = cross(*map(as_factor, groups), memory=memory), memory.setdefault("groups", {})
    known = np.flatnonzero(~group.missing & ~np.isnan(values))
    known = known[np.argsort(group.codes[known], kind="stable")]
    codes, starts = np.unique(group.codes[known], return_index=True)
    with np.errstate(all="ignore"):
        for code, members in zip(codes, np.split(values[known], starts)[1:], strict=True):
            found.setdefault(group.levels[code], float(_STATISTICS[name](members)))
    return Numbers.column(np.array([*(found.get(level, np.nan) for level in group.levels), np.nan])[group.codes])


_STATISTICS: dict[str, Callable[[np.ndarray], float]] = {
    "mean": np.mean,
    "median": np.median,
    "min": np.min,
    "max": np.max,
    "sum": np.sum,
    "var": _variance,
    "sd": lambda x: np.sqrt(_variance(x)),
    "IQR": lambda x: np.ptp(np.quantile(x, [0.25, 0.75])),
    "mad": lambda x: 1.4826 * np.median(np.abs(x - np.median(x))),
}

FUNCTIONS: Functions = {
    **{name: _statistic(summarise) for name, summarise in _STATISTICS.items()},
    "quantile": _quantile,
    "range": lambda x, na_rm=TRUE, *, memory: _quantile(x, (0, 1), memory=memory),
    "length": _length,
    "rank": _rank,
    "ave": _ave,
    "scale": _scale,
    "center": lambda x, *, memory: _scale(x, scale=FALSE, memory=memory),
    "standardize": lambda x, center=TRUE, rescale=TRUE, ddof=(0,), *, memory: _scale(
        x, center, rescale, ddof, memory=memory
    ),
    **{
        f"np.{nan}{name}": _statistic(_STATISTICS[name])
        for name in ("mean", "median", "min", "max", "sum")
        for nan in ("", "nan")
    },
    **{f"np.{nan}{name}": _numpy_spread(power) for name, power in (("var", 1), ("std", 0.5)) for nan in ("", "nan")},
    "np.quantile": lambda a, q, *, memory: _quantile(a, q, memory=memory),
}
