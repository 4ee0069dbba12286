"""Functions that build vectors and matrices, take them apart, and convert between types."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, listing
from pyglmm.formula.functions.arguments import (
    FALSE,
    LONGEST_VECTOR,
    TRUE,
    Functions,
    constants,
    elementwise,
    finite,
    numeric,
    single,
    string,
    whole,
)
from pyglmm.formula.values import Constant, Factor, Numbers, Value


def _combine(*items: Value) -> Value:
    return items[0] if len(items) == 1 else constants(*items)


def _seq(
    from_: Value = (1,), to: Value | None = None, by: Value | None = None, length_out: Value | None = None
) -> Constant:
    first = single(from_, "from")
    if length_out is not None:
        count = whole(length_out, "length.out", most=LONGEST_VECTOR)
        last = first + (count - 1) * single(by or (1,), "by") if to is None else single(to, "to")
        return tuple(np.linspace(first, last, count).tolist())
    first, last = (1.0, first) if to is None else (first, single(to, "to"))
    step = np.copysign(1, last - first) if by is None else single(by, "by")
    if not step or not 0 <= (last - first) / step <= LONGEST_VECTOR:
        raise PyglmmError(f"by must lead from the first number to the last, in at most {LONGEST_VECTOR} steps.")
    values = first + step * np.arange(int((last - first) / step + 1e-10) + 1)
    return tuple(values.clip(min(first, last), max(first, last)).tolist())


def _matrices(columns: Sequence[Value]) -> list[Numbers]:
    found = [value for value in columns if isinstance(value, Numbers)]
    if not found or len(found) < len(columns):
        raise PyglmmError("Columns of numbers are needed here.")
    return found


def _cbind(*columns: Value, names: Sequence[str]) -> Numbers:
    """Join columns into a matrix. One that is not a plain variable has no name in R, and goes by its number here."""
    parts, suffixes = _matrices(columns), []
    for name, part in zip(names, parts, strict=True):
        suffixes += [name] if len(part.suffixes) == 1 else [name + end for end in part.suffixes]
    suffixes = [name or str(j + 1) for j, name in enumerate(suffixes)]
    return Numbers(np.hstack([part.values for part in parts]), tuple(suffixes) if len(suffixes) > 1 else ("",))


def _by_row(x: Value, na_rm: Value, mean: bool) -> Numbers:
    values = _matrices([x])[0].values
    counted = ~np.isnan(values) | (not single(na_rm, "na.rm"))
    with np.errstate(all="ignore"):
        return Numbers.column(np.where(counted, values, 0).sum(axis=1) / (counted.sum(axis=1) if mean else 1))


def _columns(x: Value, j: Value, drop: Value = TRUE) -> Numbers:
    """`x[, j]`, by position from 1 or by name. Negative positions are those to leave out."""
    matrix, count = _matrices([x])[0], numeric(x).shape[1]
    if isinstance(j, tuple) and j and all(name in matrix.suffixes for name in j):
        chosen = np.array([matrix.suffixes.index(name) for name in j])
    elif (positions := finite(j, "The columns")).max() < 0 and set(-positions) < set(range(1, count + 1)):
        chosen = np.setdiff1d(np.arange(count), -positions - 1)
    elif set(positions) <= set(range(1, count + 1)):
        chosen = positions.astype(int) - 1
    else:
        raise PyglmmError(f"There are {count} columns, numbered from 1.")
    return Numbers(matrix.values[:, chosen], tuple(matrix.suffixes[k] for k in chosen) if len(chosen) > 1 else ("",))


def _python_columns(x: Value, j: Value) -> Numbers:
    """`x[:, j]`, by position from 0. Negative positions count from the end."""
    positions, count = finite(j, "The columns"), _matrices([x])[0].values.shape[1]
    if not set(positions) <= set(range(-count, count)):
        raise PyglmmError(f"There are {count} columns, numbered from 0.")
    return _columns(x, tuple((positions % count + 1).tolist()))


def _as_numeric(x: Value) -> Value:
    if not isinstance(x, Factor):
        return elementwise(np.positive, x)
    try:
        numbers = np.array(x.levels, float) if x.from_text else np.arange(1.0, len(x.levels) + 1)
    except ValueError as error:
        raise PyglmmError(f"The column holds text that is not a number ({error}).") from None
    return Numbers.column(np.append(numbers, np.nan)[x.codes])


def _as_date(x: Value, format: Value = ("ISO8601",)) -> Value:
    """Read text as dates, and give them in days, as a column of dates is given."""
    if isinstance(x, Numbers):
        return x
    texts, form = pd.Series(x.levels if isinstance(x, Factor) else x, dtype=str), string(format, "format")
    try:
        days = (pd.to_datetime(texts, format=form, utc=True) - pd.Timestamp(0, tz="UTC")).dt.days.to_numpy(float)
    except ValueError:
        raise PyglmmError(
            f'{listing(texts, 3)} are not all dates. Say how to read them: format = "%d/%m/%Y".'
        ) from None
    return Numbers.column(np.append(days, np.nan)[x.codes]) if isinstance(x, Factor) else tuple(days.tolist())


def _is_na(x: Value) -> Numbers:
    if isinstance(x, tuple):
        raise PyglmmError("It takes a column of the data.")
    return Numbers.column(x.missing, logical=True)


def _is_finite(x: Value) -> Numbers:
    return Numbers.column(np.isfinite(_matrices([x])[0].values).all(axis=1), logical=True)


FUNCTIONS: Functions = {
    "c": _combine,
    "seq": _seq,
    "np.linspace": lambda start, stop, num=(50,): _seq(start, stop, length_out=num),
    "cbind": _cbind,
    "rowSums": lambda x, na_rm=FALSE: _by_row(x, na_rm, mean=False),
    "rowMeans": lambda x, na_rm=FALSE: _by_row(x, na_rm, mean=True),
    "[,": _columns,
    "[:,": _python_columns,
    "as.numeric": _as_numeric,
    "as.double": _as_numeric,
    "as.integer": lambda x: elementwise(np.trunc, _as_numeric(x)),
    "as.logical": lambda x: elementwise(lambda x: x != 0, x, logical=True),
    "as.Date": _as_date,
    "is.na": _is_na,
    "np.isnan": _is_na,
    "np.isnat": _is_na,
    "is.finite": _is_finite,
    "np.isfinite": _is_finite,
}
FUNCTIONS |= dict.fromkeys(("I", "identity", "as.vector", "as.matrix", "drop", "np.array", "np.asarray"), lambda x: x)
