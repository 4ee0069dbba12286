"""Ids are labels: 12, 12.0 and "12" are one animal."""

import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, rows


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
    series = values if isinstance(values, pd.Series) else pd.Series(values, dtype=getattr(values, "dtype", object))
    check_digits(series)
    codes, distinct = pd.factorize(series)
    texts = tidy_labels(distinct.tolist())
    if ".0" in "".join(texts):
        texts = list(map(_without_zero_decimals, texts))
    ids = np.array([*texts, None], dtype=object)
    if not all(texts):
        ids[ids == ""] = None
    return ids[codes]


def tidy_labels(values: list[Any]) -> list[str]:
    """The tidy label of each value. Plain text and whole numbers, which most ids are, take no Python call each."""
    kinds = set(map(type, values))
    texts = values if kinds == {str} else list(map(str if kinds == {int} else label, values))
    return list(map(str.strip if all(map(str.isascii, texts)) else tidy, texts))


def check_digits(ids: pd.Series) -> None:
    """A float holds only so many digits, and then two ids become one."""
    if pd.api.types.is_float_dtype(ids):
        largest = 2.0 ** (24 if ids.dtype.itemsize == 4 else 53)
        if (lost := (ids.abs() >= largest).to_numpy(bool, na_value=False)).any():
            where = f" in {ids.name!r}" * isinstance(ids.name, str)
            raise PyglmmError(
                f"Ids{where} are floats too long to keep their digits, in {rows(lost)}. Read that column as text from "
                "the original file, or give pyglmm the path."
            )


def tidy(text: str) -> str:
    """Without stray spaces, and with an accented letter as one character."""
    return (
        text.strip()
        if text.isascii()
        else unicodedata.normalize("NFC", text.replace("\xa0", " ").strip(" \t\ufeff\u200b").strip())
    )


def _without_zero_decimals(text: str) -> str:
    whole, point, decimals = text.partition(".") if text.endswith("0") else ("", "", "")
    return whole if point and whole.removeprefix("-").isdecimal() and not decimals.strip("0") else text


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


def lookalikes(names: Iterable[str], known: Iterable[str]) -> dict[str, str]:
    """Each name that differs from a known one only in case, width, leading zeros or a final point, with that one."""

    def essence(text: str) -> str:
        return unicodedata.normalize("NFKC", text).casefold().lstrip("0").rstrip(".")

    wanted = {essence(name): name for name in names}
    return (
        {wanted[key]: other for other in known if wanted.get(key := essence(other), other) != other} if wanted else {}
    )
