"""From the text of a table's cells to columns of numbers, booleans, dates or text."""

from collections.abc import Collection, Mapping
from contextlib import suppress

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, listing, warn
from pyglmm.io.ids import Numeral, canonical, label
from pyglmm.io.roles import usual_role
from pyglmm.io.sheets import WORKBOOK

_SLICE = 200_000  # numbers that are converted at a time, so that Ctrl-C can act in between
_LOGICAL = {"TRUE": True, "FALSE": False, "True": True, "False": False, "true": True, "false": False}
_NUMBER = r"[-+]?(?:(?:[0-9]+MARK?[0-9]*|MARK[0-9]+)(?:[eE][-+]?[0-9]+)?|(?i:inf(?:inity)?))"
_MOMENT = r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d"  # as the true dates of a workbook are written out
_THOUSANDS = r"[-+]?(?:[0-9]{1,3}|[1-9][0-9]{0,2}MARK[0-9]{3})"


class _Column:
    def __init__(self, name: str, codes: np.ndarray, words: pd.Index) -> None:
        self.name, self.codes, self._written, self.has_gaps = name, codes, words, bool((codes < 0).any())
        self.words = pd.Index(words, dtype=str).str.replace("\u2212", "-")
        # The decimal mark: none for whole numbers, and None for text.
        self.mark = next((mark for mark in ".," if self.all_match(_NUMBER, mark)), None)
        self.marked = self.words.str.contains(self.mark or ".", regex=False)
        if self.mark and not self.marked.any():
            self.mark = ""
        self.doubtful = bool(
            self.mark and self.all_match(_THOUSANDS, self.mark)
        )  # whether the mark may group thousands

    @property
    def cells(self) -> pd.Series:
        """The text of each row, or NaN."""
        return pd.Series(np.append(self._written.to_numpy(object), np.nan)[self.codes], dtype=object).infer_objects()

    def all_match(self, pattern: str, mark: str = "") -> bool:
        pattern = pattern.replace("MARK", f"[{mark}]")
        return bool(self.words[:20].str.fullmatch(pattern).all() and self.words.str.fullmatch(pattern).all())


def typed(cells: pd.DataFrame, separator: str, where: str, ids: Collection[str]) -> pd.DataFrame:
    """Give each column its type. The columns `ids`, and any named like one of a pedigree's, keep their spelling."""
    return typed_words({name: pd.factorize(cells[name]) for name in cells}, separator, where, ids)


def typed_words(
    cells: Mapping[str, tuple[np.ndarray, pd.Index]], separator: str, where: str, ids: Collection[str]
) -> pd.DataFrame:
    """Do as `typed` does, for columns that are given as `pandas.factorize` returns them."""
    columns = {name: _Column(name, *coded) for name, coded in cells.items()}
    marks = {column.mark for column in columns.values() if column.mark and not column.doubtful}
    for name, column in columns.items():
        usual = column.mark == "." or (separator == ";" and column.marked.all())
        if column.doubtful and column.mark not in marks and (marks or not usual):
            raise PyglmmError(
                f"In column {name!r} of {where}, the {'comma' if column.mark == ',' else 'point'} of "
                f"{column.words[column.marked][0]!r} could mark decimals or thousands. Save the file with decimal "
                "points and no thousands separator."
            )
    return pd.DataFrame(
        {
            name: pd.to_datetime(column.cells)
            if separator == WORKBOOK and len(column.words) and column.words.str.fullmatch(_MOMENT).all()
            else _values(column, where, name in ids or bool(usual_role(name)))
            for name, column in columns.items()
        }
    )


def _values(column: _Column, where: str, is_id: bool) -> pd.Series:
    words, codes = column.words, column.codes
    if 0 < len(words) <= len(_LOGICAL) and words.isin(_LOGICAL).all():
        return column.cells.map(_LOGICAL).astype("boolean" if column.has_gaps else bool)
    if column.mark is None:
        return column.cells
    slices = (words[start : start + _SLICE] for start in range(0, len(words), _SLICE))
    numbers = np.concatenate(
        [[], *(_numbers(part.str.replace(",", ".") if column.mark == "," else part) for part in slices)]
    )
    whole = column.all_match(r"[-+]?\d+(?:[.,]0*)?")
    if whole and np.abs(numbers).max(initial=0) >= 2**53:
        return column.cells  # long ids would lose digits
    if (whole and words.str.fullmatch(r"0\d+").any()) or (is_id and not whole and _respelt(words, numbers)):
        spelt = [Numeral(canonical(word.replace(",", "."))) for word in words]
        distinct = len(set(spelt)) == len(set(numbers))  # or else they can only be labels, like 7 and 007
        return pd.Series(np.array([*spelt, np.nan], object)[codes], dtype=object) if distinct else column.cells
    if whole and not column.mark and not column.has_gaps:
        return pd.Series(numbers.astype(np.int64)[codes])
    # Ids such as 1.1 and 1.10 are one number. Measurements are seldom written both ways, and over and over.
    same = pd.Index(numbers).duplicated(keep=False) & (numbers != np.floor(numbers))
    if same.any() and np.bincount(codes[codes >= 0])[same].min() > 1:
        warn(
            f"In column {column.name!r} of {where}, {listing(words[same], 4)} were read as numbers, and some are then "
            "equal. If they are ids, put a letter in them."
        )
    return pd.Series(np.append(numbers, np.nan)[codes])


def _numbers(words: pd.Index) -> np.ndarray:
    if getattr(words.dtype, "storage", None) == "pyarrow":  # then no Python string need be made
        with suppress(ValueError):
            return np.asarray(words.array.__arrow_array__().cast("float64"))
    return np.array(words, dtype=object).astype(float)


def _respelt(words: pd.Index, numbers: np.ndarray) -> bool:
    """Whether some id would not be itself as a number, as 1.10 and 2E3 would not."""
    pairs = zip(words, numbers.tolist(), strict=True)
    return any(canonical(word.replace(",", ".")) != label(number) for word, number in pairs)
