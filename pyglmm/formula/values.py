"""What an expression in a formula can evaluate to."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, listing, rows, warn
from pyglmm.io.ids import as_ids, check_digits, holds_numerals, label, lookalikes, tidy_labels
from pyglmm.io.joining import DATES

_LIKE_A_NUMBER = re.compile(r"[-+−(]?[$€£]? ?[-+]?[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)? ?[%)€-]?")
_MONTH = r"(?:\d\d?|(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*)"
_DATE = re.compile(rf"(\d{{4}}([-/.])\d\d?\2\d\d?|\d\d?([-/. ]){_MONTH}\3(\d\d){{1,2}})([ T]\d\d?:[\d:.]+Z?)?")
_MISSING_CODES = (-9, -99, -99.9, -999, -999.9, -9999, -99999, 999, 999.9, 9999, 99999)


@dataclass(frozen=True, eq=False)
class Numbers:
    """A column of numbers for each suffix, and a row for each record. NaN is missing."""

    values: np.ndarray
    suffixes: tuple[str, ...] = ("",)
    logical: bool = False
    labelled: "Factor | None" = None  # a column's own levels, where its numbers would merge or misspell them
    padded: bool = False  # whether a file gave the numbers leading zeros, as it would codes

    @classmethod
    def column(cls, values: np.ndarray, logical: bool = False) -> "Numbers":
        return cls(np.asarray(values, float).reshape(-1, 1), logical=logical)

    @classmethod
    def numbered(cls, values: np.ndarray) -> "Numbers":
        count = values.shape[1]
        return cls(values, tuple(str(j + 1) for j in range(count)) if count > 1 else ("",))

    @property
    def missing(self) -> np.ndarray:
        return np.isnan(self.values).any(axis=1)

    def take(self, rows: np.ndarray) -> "Numbers":
        return replace(self, values=self.values[rows], labelled=self.labelled and self.labelled.take(rows))


@dataclass(frozen=True, eq=False)
class Factor:
    """Each record's position among the levels, or -1 if it is missing."""

    codes: np.ndarray
    levels: Sequence[str]
    ordered: bool = False
    from_text: bool = False  # the column held strings, and was not declared a factor

    @property
    def missing(self) -> np.ndarray:
        return self.codes < 0

    @property
    def counts(self) -> np.ndarray:
        """The number of records that each level has."""
        return np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:]

    def take(self, rows: np.ndarray) -> "Factor":
        return replace(self, codes=self.codes[rows])

    def with_levels(self, levels: Sequence[str]) -> "Factor":
        """Put the values among other levels. A value that is not among them becomes missing."""
        position = pd.Index(levels, dtype=object).get_indexer(pd.Index(self.levels, dtype=object))
        return Factor(np.append(position, -1)[self.codes], levels, self.ordered)

    def without_unused(self) -> "Factor":
        used = self.counts > 0
        position = np.append(np.cumsum(used) - 1, -1)
        return Factor(position[self.codes], list(compress(self.levels, used)), self.ordered)

    def merged(self) -> "Factor":
        """Merge the levels of values that are written alike, such as 1 and "1", or 0.1 + 0.2 and 0.3."""
        levels = list(dict.fromkeys(self.levels))
        return self if len(levels) == len(self.levels) else self.with_levels(levels)

    def with_used_baseline(self) -> "Factor":
        """Put first a level that has records. Empty levels before it come next, or are left out if it is ordered."""
        first, levels = int(self.codes[~self.missing].min(initial=len(self.levels))), list(self.levels)
        if first in (0, len(levels)) or (self.ordered and first == len(levels) - 1):
            return self
        return self.with_levels([levels[first], *levels[:first] * (not self.ordered), *levels[first + 1 :]])


Constant = tuple[float | str | bool, ...]  # a literal, or c() of literals
Value = Numbers | Factor | Constant


def from_series(series: pd.Series) -> Numbers | Factor:
    if isinstance(series.dtype, pd.CategoricalDtype):
        levels = [label(level) for level in series.cat.categories]
        return Factor(series.cat.codes.to_numpy(np.int64), levels, bool(series.cat.ordered)).merged()
    kind = pd.api.types.infer_dtype(series, skipna=True)
    if kind in (*DATES, "timedelta64", "timedelta"):
        elapsed = (
            pd.to_timedelta(series) if "delta" in kind else pd.to_datetime(series, utc=True) - pd.Timestamp(0, tz="UTC")
        )
        return Numbers.column((elapsed / pd.Timedelta(days=1)).to_numpy(float))
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"):
        return Numbers.column(series.to_numpy(float, na_value=np.nan), logical=kind == "boolean")
    if kind in ("mixed", "unknown-array") and any(map(_is_nested, series)):
        return Numbers.numbered(_matrix(series))
    factor = factor_of(series)
    if _is_padded(factor.levels) or holds_numerals(series):
        return Numbers.column(np.append(np.array(factor.levels, float), np.nan)[factor.codes])
    return replace(factor, from_text=True)


def from_column(series: pd.Series) -> Numbers | Factor:
    """Read a column as `from_series` does, but let dates, long integers and padded text keep their labels too."""
    value = from_series(series)
    if isinstance(value, Factor) or value.values.shape[1] > 1:
        return value
    kind = pd.api.types.infer_dtype(series)
    if holds_numerals(series):
        return replace(value, padded=_is_padded(series.dropna().unique()))
    if kind == "string":
        return replace(value, labelled=replace(_by_size(as_ids(series)), from_text=True))
    if kind in DATES:
        codes, _ = pd.factorize(value.values[:, 0], sort=True)
        moments = series.iloc[np.unique(codes, return_index=True)[1]].dropna()
        return replace(value, labelled=Factor(codes, [_date_label(pd.Timestamp(moment)) for moment in moments]))
    long = kind in ("integer", "decimal", "mixed-integer-float") and (np.abs(value.values) >= 2**53).any()
    return replace(value, labelled=_by_size(as_ids(series))) if long else value


def ids_from_column(series: pd.Series) -> Factor:
    """A column of any type as a factor whose levels keep every digit."""
    check_digits(series)
    kind = pd.api.types.infer_dtype(series)
    if kind == "integer":
        return factor_of(series) if series.dtype != object else _by_size(as_ids(series))
    if holds_numerals(series) or kind in ("floating", "decimal"):
        return _by_size(as_ids(series))
    return factor_of(as_ids(series)) if holds_labels(series) else as_factor(from_column(series))


def holds_labels(series: pd.Series) -> bool:
    """Whether a column holds text, or values of several types that can each be written as a label."""
    kind = pd.api.types.infer_dtype(series)
    if kind == "mixed":
        return not any(map(_is_nested, series))
    return kind in ("string", "mixed-integer", "mixed-integer-float")


def _by_size(ids: np.ndarray) -> Factor:
    """Make a factor of numbers that are written as text, with its levels in order of size."""
    codes, levels = pd.factorize(ids)
    return Factor(codes, levels.tolist()).with_levels(sorted(levels, key=lambda level: (Decimal(level), len(level))))


def _date_label(moment: pd.Timestamp) -> str:
    return str(moment.date() if moment == moment.normalize() else moment)


def _is_nested(cell: object) -> bool:
    """Whether a cell holds several values. A tuple does not count: it is a label, such as a plot's row and column."""
    return isinstance(cell, list | dict | set | np.ndarray)


def _matrix(series: pd.Series) -> np.ndarray:
    """A column whose cells are equally long lists of numbers, with a row for each. A missing cell is a row of NaN."""
    present = series.notna().to_numpy()
    try:
        filled = np.array(series[present].tolist(), float)
    except (TypeError, ValueError):
        filled = np.empty(0)
    if filled.ndim != 2 or not filled.size:
        raise PyglmmError(
            f"The column {series.name!r} holds lists or records. To serve as a matrix, its cells must be equally long "
            "lists of numbers. Otherwise give each part a column of its own."
        )
    matrix = np.full((len(series), filled.shape[1]), np.nan)
    matrix[present] = filled
    return matrix


def _is_padded(levels: Sequence[str]) -> bool:
    """Whether these are numbers that were kept as text for their leading zeros, as they may be ids."""
    digits = all(level.isascii() and level.isdecimal() and len(level) < 16 for level in levels)
    return digits and any(level != str(int(level)) for level in levels) and len(set(map(int, levels))) == len(levels)


def factor_of(values: pd.Series | np.ndarray) -> Factor:
    """Make a factor of the distinct values: numbers by size, and text alphabetically whatever its case, as R does."""
    if pd.api.types.is_numeric_dtype(values):
        codes, distinct = pd.factorize(values, sort=True)
        return Factor(codes, [label(value) for value in distinct.tolist()]).merged()
    codes, distinct = pd.factorize(values)
    labels = tidy_labels(distinct.tolist())
    folded = list(map(str.casefold, labels))
    if all(folded) and len(set(folded)) == len(folded):  # as with most ids: none is empty, and case breaks no tie
        order = sorted(range(len(folded)), key=folded.__getitem__)
        return Factor(np.append(np.argsort(order), -1)[codes], list(map(labels.__getitem__, order)))
    return Factor(codes, labels).with_levels(sorted(filter(None, dict.fromkeys(labels)), key=_alphabetical))


def _alphabetical(text: str) -> str:
    return f"{text.casefold()}\0{text.swapcase()}"


def sorted_levels(lists: Sequence[Sequence[str]]) -> list[str]:
    """Every level of several factors: in the order of one that has them all, or else alphabetically."""
    union = set().union(*lists)
    return next((list(levels) for levels in lists if len(levels) == len(union)), sorted(union, key=_alphabetical))


def as_factor(value: Value) -> Factor:
    if isinstance(value, Factor):
        return value
    if isinstance(value, tuple) or value.values.shape[1] > 1:
        raise PyglmmError("A factor must be made from one column of the data.")
    if value.labelled:
        return value.labelled
    if value.logical:
        return Factor(np.nan_to_num(value.values[:, 0], nan=-1).astype(np.int64), ["FALSE", "TRUE"])
    return factor_of(value.values[:, 0])


def cross(*factors: Factor, memory: dict[str, Any] | None = None) -> Factor:
    """The observed combinations of some factors, the first varying fastest. A label joins their levels with dots.

    `memory` keeps the labels that could have come from other levels too. Without it, they may be repeated.
    """
    if len(factors) == 1:
        return factors[0]
    codes = factors[0].codes
    parts: list[tuple[str, ...]] = [(level,) for level in factors[0].levels]
    for other in factors[1:]:
        known, count, before = (codes >= 0) & ~other.missing, len(parts), codes
        codes = np.full(len(known), -1)
        pairs, codes[known] = np.unique(before[known] + count * other.codes[known], return_inverse=True)
        parts = [(*parts[pair % count], other.levels[pair // count]) for pair in pairs.tolist()]
    if memory is None or not any("." in level for factor in factors for level in factor.levels):
        return Factor(codes, list(map(".".join, parts)))
    return Factor(codes, _distinct_labels(parts, memory.setdefault("labels", {})))


def _distinct_labels(combinations: Sequence[tuple[str, ...]], known: dict[tuple[str, ...], str]) -> list[str]:
    """Label combinations so that no two are alike. Those that are `known` keep their labels.

    R1 with 1.2, and R1.1 with 2, become R1.(1.2) and (R1.1).2.
    """
    new = [parts for parts in combinations if parts not in known]
    uses = Counter([*known.values(), *map(".".join, new)])
    for parts in new:
        name = ".".join(parts)
        if uses[name] > 1:
            name = ".".join(f"({part})" if "." in part else part for part in parts)
            while name in uses:
                name += "'"
            uses[name] = 1
        known[parts] = name
    return [known[parts] for parts in combinations]


def as_predictor(value: Numbers | Factor, name: str) -> Numbers | Factor:
    """Digits with leading zeros are a factor where a frame holds them as text. From a file they may be either."""
    if isinstance(value, Numbers) and value.labelled and value.labelled.from_text:
        return value.labelled
    if isinstance(value, Numbers) and value.padded:
        warn(
            f"{name} has leading zeros in its file, and is fitted as a number. Write factor({name}) if it holds "
            f"categories, or as.numeric({name}) if you mean that."
        )
    return value


def stray_text(factor: Factor) -> np.ndarray:
    """The records that are not numbers, in a column of text that holds mostly numbers, or such as "1,5" and "3%"."""
    if _are_dates(factor):
        return np.zeros(len(factor.codes), bool)
    levels = pd.Series(factor.levels, dtype=object)
    is_number = pd.to_numeric(levels, errors="coerce").notna().to_numpy()
    like_number = is_number | np.array([bool(_LIKE_A_NUMBER.fullmatch(level)) for level in factor.levels], bool)
    words, unread = (np.append(~kind, False)[factor.codes] for kind in (like_number, is_number))
    if np.sum(~words & ~factor.missing) <= words.sum() and like_number.sum() <= len(levels) / 2:
        return np.zeros_like(words)
    return words if words.any() else unread


def warn_of_misspelling(factor: Factor, name: str) -> None:
    """Warn of a level with few records that is spelt almost like one with many."""
    counts, levels = factor.counts, np.array(factor.levels, object)
    rare, count = (counts > 0) & (3 * counts <= counts.max(initial=0)), dict(zip(levels, counts, strict=True))
    twins = {a: b for a, b in lookalikes(levels[rare], levels[counts >= 3]).items() if 3 * count[a] <= count[b]}
    if twins:
        warn(
            f"In {name}, {listing(twins)} and {listing(twins.values())} are different levels. If they are one, mend it."
        )


def comma_advice(factor: Factor) -> str:
    """A sentence to end an error with, if the text has decimal commas."""
    commas = any(re.fullmatch(r"[-+]?\d+,\d+", level) for level in factor.levels)
    return " For decimal commas, read the file with pyglmm.read_table." * commas


def _are_dates(factor: Factor) -> bool:
    return all(_DATE.fullmatch(level) for level in factor.levels)


def warn_of_dates(factor: Factor, name: str) -> None:
    if len(factor.levels) > 1 and _are_dates(factor):
        warn(
            f"{name} holds dates as text, so it is a factor with {len(factor.levels):,} levels. Write factor({name}) "
            "if you mean that. For a trend in days, convert it with pandas.to_datetime."
        )


def warn_of_missing_code(numbers: Numbers, name: str, row: np.ndarray) -> None:
    """Warn of a value such as -999 that is further from the others than they are from each other."""
    values = numbers.values[:, 0]
    for code in {np.fmin.reduce(values), np.fmax.reduce(values)}.intersection(_MISSING_CODES):
        rest = values[np.isfinite(values) & (values != code)]
        if len(rest) and np.abs(rest - code).min() > np.ptp(rest) > 0:
            warn(
                f"{name} is {code:g} in {rows(np.bincount(row[values == code]))}, far from its other values, and is "
                "fitted as that number. If it stands for a missing value, write NA."
            )
