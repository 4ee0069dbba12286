"""Ids are labels: 12, 12.0 and "12" are one animal."""

from typing import Any

import numpy as np
import pandas as pd


def label(value: Any) -> str:
    """A value as R would print it in a name."""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    if isinstance(value, float | np.floating):
        return str(int(value)) if value.is_integer() and abs(float(value)) < 2**63 else f"{value:.15g}"
    return str(value)


def as_ids(values: Any) -> np.ndarray:
    """An array of strings, with None for a missing value."""
    codes, distinct = pd.factorize(pd.Series(values))
    ids = [_without_zero_decimals(label(value).strip()) for value in distinct.tolist()]
    return np.array([*ids, None], dtype=object)[codes]


def _without_zero_decimals(text: str) -> str:
    return text[:-2] if text.endswith(".0") and text[:-2].isdecimal() else text


def locate(ids: np.ndarray, known: pd.Index) -> np.ndarray:
    """The position of each id among the known ones, or -1.

    Files lose leading zeros and trees swap spaces for underscores. An id without an exact match is matched on those
    terms, if only one id on each side is spelt that way.
    """
    found = known.get_indexer(ids)
    if (found < 0).any():
        wanted, offered = (pd.Index([_loosely(text) for text in side]) for side in (ids, known))
        alone = np.flatnonzero(~offered.duplicated(keep=False))
        second = np.append(alone, -1)[offered[alone].get_indexer(wanted)]
        found = np.where((found < 0) & ~wanted.duplicated(keep=False), second, found)
    return found


def _loosely(text: str) -> str:
    return text.lstrip("0") if text.isdecimal() else text.replace(" ", "_")
