"""Ids are labels: 12, 12.0 and "12" are one animal."""

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, rows

_EXPONENT = re.compile(r"\d(?:\.(\d+))?([eE])\+(\d\d)")  # as R writes 100000, and a spreadsheet any long number
_DECIMAL = re.compile(r"(-?)0*(\d*)(?:[.,](\d*?)0*)?")


class Numeral(str):
    """A number that keeps the spelling it had in a file, such as 007 or 1.10, because it may be an id.

    A file does not say which it is, so it serves as either. Plain text in a frame is known to be a label.
    """

    __slots__ = ()


def holds_numerals(column: pd.Series | pd.Index) -> bool:
    cells = column.dropna() if column.dtype == object else ()
    return len(cells) > 0 and all(isinstance(cell, Numeral) for cell in cells)


def label(value: Any) -> str:
    """A value as R would print it in a name."""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    if isinstance(value, float | np.floating):
        return str(int(value)) if value.is_integer() and abs(float(value)) < 2**63 else f"{value:.15g}"
    return str(value)


def as_ids(values: Any, exponents: bool = True) -> np.ndarray:
    """An array of strings, with None for a missing value. With `exponents`, 1e+05 is written out in full."""
    series = values if isinstance(values, pd.Series) else pd.Series(values, dtype=getattr(values, "dtype", object))
    check_digits(series)
    codes, distinct = pd.factorize(widened(series))
    texts = tidy_labels(distinct.tolist())
    joined = "".join(texts)
    if ".0" in joined:
        texts = list(map(_without_zero_decimals, texts))
    if exponents and "+" in joined:
        _refuse_rounded(series, np.array([*map(_is_rounded, texts), False])[codes])
        texts = list(map(canonical, texts))
    ids = np.array([*texts, None], dtype=object)
    if not all(texts):
        ids[ids == ""] = None
    return ids[codes]


def widened(values: pd.Series) -> pd.Series:
    """Single-precision floats as the doubles that are written alike: 1.1, and not 1.10000002384186."""
    if not pd.api.types.is_float_dtype(values) or values.dtype.itemsize != 4:
        return values
    return pd.Series(values.to_numpy(np.float32, na_value=np.nan).astype(str).astype(float), name=values.name)


def canonical(text: str) -> str:
    """Write the id 12.0 as 12, and 1e+05 as 100000. Any other spelling is part of the id."""
    if _EXPONENT.fullmatch(text) and not _is_rounded(text) and (number := Decimal(text)) == int(number):
        return str(int(number))
    return _without_zero_decimals(text)


def _is_rounded(text: str) -> bool:
    """Whether an id has lost digits. R keeps all that a float holds, but a spreadsheet shows six: 1.23457E+11."""
    if not (match := _EXPONENT.fullmatch(text)):
        return False
    decimals, letter, exponent = match.groups("")
    return float(text) >= 2**53 or (letter == "E" and int(exponent) > max(10, len(decimals)))


def tidy_labels(values: list[Any]) -> list[str]:
    """The tidy label of each value. Plain text and whole numbers, which most ids are, take no Python call each."""
    kinds = set(map(type, values))
    texts = values if kinds == {str} else list(map(str if kinds == {int} else label, values))
    return list(map(str.strip if all(map(str.isascii, texts)) else tidy, texts))


def check_digits(ids: pd.Series) -> None:
    """Refuse ids that are floats too long to keep their digits, since two of them could become one."""
    if isinstance(ids.dtype, pd.CategoricalDtype) and pd.api.types.is_float_dtype(ids.dtype.categories):
        ids = ids.astype(ids.dtype.categories.dtype)
    elif ids.dtype == object and pd.api.types.infer_dtype(ids) not in ("string", "integer"):
        ids = pd.Series([cell if isinstance(cell, float) else 0.0 for cell in ids], name=ids.name, dtype=float)
    if pd.api.types.is_float_dtype(ids):
        largest = 2.0 ** (24 if ids.dtype.itemsize == 4 else 53)
        _refuse_rounded(ids, (ids.abs() >= largest).to_numpy(bool, na_value=False))


def _refuse_rounded(ids: pd.Series, rounded: np.ndarray) -> None:
    if rounded.any():
        where = f" in {ids.name!r}" * isinstance(ids.name, str)
        raise PyglmmError(
            f"Ids{where} are floats too long to keep their digits, in {rows(rounded)}. Read that column as text from "
            "the original file, or give pyglmm its path. In a spreadsheet, keep the column as text."
        )


def tidy(text: str) -> str:
    """Strip stray spaces from a text, and make each accented letter one character."""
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

    Numbers lose their leading and final zeros, dates gain a time of day, and trees swap spaces for underscores. An id
    without an exact match is matched on those terms, if only one id on each side is spelt that way.
    """
    found = known.get_indexer(ids)
    if (found < 0).any():
        wanted, offered = (pd.Index([loosely(text) for text in side]) for side in (ids, known))
        alone = np.flatnonzero(~offered.duplicated(keep=False))
        second = np.append(alone, -1)[offered[alone].get_indexer(wanted)]
        found = np.where((found < 0) & ~wanted.duplicated(keep=False), second, found)
    return found


def loosely(text: str) -> str:
    """What an id has in common with the other spellings that `locate` accepts."""
    if text.isdecimal():
        return text.lstrip("0")
    if number := _DECIMAL.fullmatch(text := canonical(text)):
        return "{}{}.{}".format(*number.groups("")).removesuffix(".")
    return text.removesuffix(" 00:00:00").replace(" ", "_")


def spelt_oddly(ids: Iterable[str]) -> list[str]:
    """List the ids that are numbers with a leading or final zero that the number itself would lose."""
    return re.findall(r"(?m)^(?:0\d+|\d+\.\d*0)$", "\n".join(ids))


def within_families(families: Any, ids: Any) -> np.ndarray:
    """PLINK's ids need be unique only within a family. If some are in several, each becomes `family_id`."""
    families, ids = as_ids(families), as_ids(ids)
    if pd.DataFrame({"family": families, "id": ids}).drop_duplicates()["id"].is_unique:
        return ids
    return np.array([f"{family}_{iid}" for family, iid in zip(families, ids, strict=True)], object)


def lookalikes(names: Iterable[str], known: Iterable[str]) -> dict[str, str]:
    """Map each name to the known one from which it differs only in case, width, leading zeros or a final point."""

    def essence(text: str) -> str:
        return unicodedata.normalize("NFKC", text).casefold().lstrip("0").rstrip(".")

    wanted = {essence(name): name for name in names}
    return (
        {wanted[key]: other for other in known if wanted.get(key := essence(other), other) != other} if wanted else {}
    )
