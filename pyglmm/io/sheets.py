"""A file's cells, before anything is made of them: from text, a workbook, or a format that has names and types."""

import datetime
import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError
from pyglmm.io.delimited import Line, Split, split
from pyglmm.io.formats import identify
from pyglmm.io.ids import tidy_labels
from pyglmm.io.text import FilePath, decode, read_bytes
from pyglmm.progress import interruptible

MISSING = ("", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "<NA>", "NULL")
WORKBOOK = ""  # in place of a separator

TOTALS = ("total", "totals", "total:", "sum", "mean", "average")
_EXCEL_ERRORS = ("#DIV/0!", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!")
_FRAME_READERS: dict[str | None, Callable[[io.BytesIO], pd.DataFrame]] = {
    "parquet": partial(pd.read_parquet, dtype_backend="numpy_nullable"),
    "feather": partial(pd.read_feather, dtype_backend="numpy_nullable"),
    "stata": partial(pd.read_stata, order_categoricals=False),
    "sas7bdat": partial(pd.read_sas, format="sas7bdat", encoding="infer"),
    "xport": partial(pd.read_sas, format="xport", encoding="latin-1"),
}


@dataclass(frozen=True, eq=False)
class Sheet:
    """The rows that are not empty. Each cell is the place of its trimmed text among `words`."""

    codes: np.ndarray
    words: np.ndarray
    where: str  # the file, for messages
    separator: str
    above: list[Line]  # comments, and lines of another width than the table's
    short: Line | None

    @cached_property
    def filled(self) -> np.ndarray:
        return (self.words != "")[self.codes]

    @property
    def used(self) -> np.ndarray:
        """For each column, whether anything is in it."""
        return np.asarray(self.filled.any(axis=0))

    def row(self, number: int) -> list[str]:
        return self.words[self.codes[number]].tolist()

    def below(self, start: int) -> "Sheet":
        return replace(self, codes=self.codes[start:])

    def only(self, columns: np.ndarray) -> "Sheet":
        return replace(self, codes=self.codes[:, columns])

    def under(self, names: list[str]) -> "Sheet":
        """Add one row at the top."""
        codes = np.vstack([len(self.words) + np.arange(len(names)), self.codes])
        return replace(self, codes=codes, words=np.append(self.words, np.array(names, object)))

    def values(self) -> np.ndarray:
        """The text of each cell, or None for a missing value."""
        values = np.where(pd.Index(self.words).isin(MISSING), np.array(None), self.words)[self.codes]
        first = values[:, self.used.argmax()]
        if len(first) and str(first[-1]).casefold() in TOTALS and (first == first[-1]).sum() == 1:
            raise PyglmmError(
                f"The last row of {self.where} begins with {first[-1]!r}, so it is not a record. Remove it."
            )
        return values


def read_sheet(path: FilePath, pad: bool = False, content: bytes | None = None) -> Sheet | pd.DataFrame:
    """Read a file's cells. A format with names and types, such as Parquet, gives a frame. `pad` is as in `split`."""
    content, where = read_bytes(path) if content is None else content, repr(str(path))
    try:
        if (kind := identify(content)) in _FRAME_READERS:
            return _FRAME_READERS[kind](io.BytesIO(content))
        table = _workbook(content) if kind == "xlsx" else split(decode(content, path), where, pad)
    except pd.errors.EmptyDataError:
        raise PyglmmError(f"{where} has no rows of data.") from None
    except ImportError as error:
        raise PyglmmError(f"Reading {where} needs another package: {error}") from None
    except PyglmmError:
        raise
    except Exception as error:  # each reader has its own errors for a damaged file
        raise PyglmmError(f"Cannot read {where} as a table: {error}") from None
    return sheet_of(table, where)


def sheet_of(table: Split, where: str) -> Sheet:
    codes, distinct = interruptible(pd.factorize, table.cells.to_numpy(object).ravel())
    words, codes = np.array([*tidy_labels(distinct.tolist()), ""], object), codes.reshape(table.cells.shape)
    codes = codes[(words != "")[codes].any(axis=1)]
    if not len(codes):
        raise PyglmmError(f"{where} has no rows of data.")
    return Sheet(codes, words, where, table.separator, table.above, table.short)


def _workbook(content: bytes) -> Split:
    """The first sheet that is not hidden, empty, or a cover with one column of notes before a wider sheet."""
    import openpyxl

    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of styles and other things that are not read
        try:
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        except (KeyError, OSError, ValueError):
            raise ValueError("it is an Office file, such as xlsb or docx, but not xlsx. Save it as xlsx.") from None
        chosen = None
        for grid in (_grid(sheet) for sheet in book.worksheets if sheet.sheet_state == "visible"):
            widest = max((grid != "").sum(axis=-1).flat, default=0)
            if widest > 1 or (widest and chosen is None):
                chosen = grid
            if widest > 1:
                break
    if chosen is None:
        raise ValueError("every sheet is empty or hidden. Unhide the one that holds the table.")
    return Split(pd.DataFrame(chosen, dtype=object), WORKBOOK, [])


def _grid(sheet: Any) -> np.ndarray:
    sheet.reset_dimensions()  # some programs write them wrongly
    rows = [list(map(_text, row)) for row in sheet.iter_rows(values_only=True)]
    return np.array(list(zip_longest(*rows, fillvalue="")), object).T


def _text(cell: Any) -> str:
    """Write a workbook's cell as text. A number that is too long keeps its exponent, to show that it was rounded."""
    if cell is None or cell in _EXCEL_ERRORS:
        return ""
    if isinstance(cell, datetime.date):
        return f"{cell:%Y-%m-%d %H:%M:%S}"
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53 else cell)
