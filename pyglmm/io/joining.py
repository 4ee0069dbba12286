"""A column of new data on top of the fitted one, so that a value is the same level in both, whatever its type."""

from contextlib import suppress
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
import pandas as pd

from pyglmm.io.ids import Numeral, as_ids, holds_numerals, label, locate, widened

DATES = ("datetime64", "datetime", "date")
_NUMBERS = ("integer", "floating", "mixed-integer-float")


def joined(new: pd.Series, fitted: pd.Series) -> pd.Series:
    """The new values and then the fitted ones. The new take the fitted column's type and spelling where they can."""
    kind = pd.api.types.infer_dtype(fitted)
    if isinstance(new.dtype, pd.CategoricalDtype):
        new = new.astype(object)
    if isinstance(fitted.dtype, pd.CategoricalDtype):
        levels = [label(level) for level in fitted.cat.categories]
        labels = _stacked(_respelt(new, levels), fitted.astype(object).map(label, "ignore"))
        return labels.astype(pd.CategoricalDtype(list(dict.fromkeys([*levels, *labels.dropna()])), fitted.cat.ordered))
    if new.isna().all():
        widest = fitted.astype("Int64") if fitted.dtype == np.int64 else fitted  # floats would round long ids
        return widest.set_axis(widest.index + len(new)).reindex(range(len(new) + len(widest)))
    if kind == "string":
        labels = _respelt(new, fitted.dropna().unique().tolist())
        if holds_numerals(fitted) and pd.to_numeric(labels.dropna(), errors="coerce").notna().all():
            labels = pd.Series([cell if cell is None else Numeral(cell) for cell in labels], dtype=object)
        return _stacked(labels, fitted)
    if kind in DATES and pd.api.types.infer_dtype(new) in (*DATES, "string"):
        with suppress(ValueError):
            return _dates(new, fitted)
    if kind == "decimal":
        with suppress(InvalidOperation):
            new = _respelt(new, list(map(label, fitted.dropna().unique()))).map(Decimal, "ignore")
    if kind in _NUMBERS and pd.api.types.infer_dtype(new) in ("string", "decimal"):
        with suppress(ValueError):
            new = pd.Series([cell if cell is None else _number(cell) for cell in as_ids(new)], dtype=object)
    if new.dtype == fitted.dtype:
        return pd.concat([new, fitted], ignore_index=True)
    return _stacked(new, fitted)


def _stacked(new: pd.Series, fitted: pd.Series) -> pd.Series:
    """Stack two columns as objects, since a common type may not hold them all: a float rounds a long id."""
    cells = np.concatenate([column.to_numpy(object, na_value=None) for column in (new, fitted)])
    return pd.Series(cells, dtype=object, name=fitted.name)


def _respelt(new: pd.Series, levels: list[str]) -> pd.Series:
    """Write new values as text. A number or date has no spelling of its own, so it takes its level's: 7 may be 007."""
    if pd.api.types.infer_dtype(new) == "string" and not holds_numerals(new):
        known, texts = set(levels), new.to_numpy(object, na_value=None)
        timed = [cell if cell in known or f"{cell} 00:00:00" not in known else f"{cell} 00:00:00" for cell in texts]
        return pd.Series(timed, dtype=object)
    codes, distinct = pd.factorize(widened(new))
    texts = np.array([label(value) for value in distinct.tolist()], object)
    found = locate(texts, unique := pd.Index(levels, dtype=object).map(str).unique())
    texts[found >= 0] = unique[found[found >= 0]]
    return pd.Series(np.append(texts, np.array(None))[codes], dtype=object)


def _dates(new: pd.Series, fitted: pd.Series) -> pd.Series:
    """Stack new dates on the fitted ones. A new time without a zone is in the zone of the fitted ones."""
    new, fitted = pd.to_datetime(new, format="ISO8601"), pd.to_datetime(fitted)
    new = new.dt.tz_localize(fitted.dt.tz) if new.dt.tz is None else new.dt.tz_convert(fitted.dt.tz)
    return pd.concat([new, fitted], ignore_index=True)


def _number(text: str) -> Any:
    return int(text) if text.isdecimal() else float(text)
