"""Tables, from a file or from any kind of frame."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyglmm.errors import PyglmmError, listing
from pyglmm.io.columns import typed, typed_words
from pyglmm.io.headers import column_names, from_header
from pyglmm.io.ids import tidy
from pyglmm.io.plain import plain_columns
from pyglmm.io.sheets import read_sheet
from pyglmm.io.text import FilePath, is_path, read_bytes
from pyglmm.progress import stage


def read_table(path: FilePath) -> pd.DataFrame:
    """Read a table from delimited text, an xlsx workbook, or a Parquet, Feather, Stata or SAS file.

    The separator, the decimal mark and the encoding are found from the file. Titles, comments, a row of units, empty
    rows and R's row names are left out. `NA`, `.` and empty cells are missing values.

    Parameters
    ----------
    path
        The file, which may be compressed. Of a workbook, the first sheet that is not hidden is read.

    Returns
    -------
    pandas.DataFrame
        A column of numbers is kept as text if it has leading zeros, or more digits than a float holds.

    Examples
    --------
    >>> data = pyglmm.read_table(pyglmm.datasets.path("species"))
    >>> data.head(2)
      animal  latitude  log_mass  clutch
    0    sp1    1.0709    4.5278      10
    1    sp2    1.0234    4.9580       5
    """
    return _read(path, ())


@stage("Reading a table")
def _read(path: FilePath, ids: Collection[str]) -> pd.DataFrame:
    content = read_bytes(path)
    if found := plain_columns(content):
        return typed_words(*found, repr(str(path)), ids)
    sheet = read_sheet(path, content=content)
    if isinstance(sheet, pd.DataFrame):
        return as_frame(sheet, repr(str(path)))
    sheet = from_header(sheet)
    header, start = column_names(sheet)
    body = pd.DataFrame(sheet.below(start).values(), dtype=object)
    body.columns = [name or f"X{i + 1}" for i, name in enumerate(header)]
    _check_names(body, sheet.where)
    if not header[0] and body.iloc[:, 0].is_unique and body.iloc[:, 0].str.fullmatch(r"0|[1-9]\d{0,7}").all():
        body = body.iloc[:, 1:]  # the row numbers that R and pandas add
    return typed(body, sheet.separator, sheet.where, ids)


@stage("Reading a table")
def read_cells(path: FilePath) -> tuple[pd.DataFrame, str]:
    """A file's cells as trimmed text, from the header down, and its separator.

    A format such as Parquet has names, types and an index of its own, and comes back with them.
    """
    sheet = read_sheet(path)
    if isinstance(sheet, pd.DataFrame):
        return sheet.rename(columns=lambda name: tidy(str(name))), ","
    sheet = from_header(sheet)
    values = sheet.values()
    values[0] = [name or None for name in sheet.row(0)]
    return pd.DataFrame(values, dtype=object), sheet.separator


def as_frame(source: Any, what: str, ids: Collection[str] = ()) -> pd.DataFrame:
    """A pandas frame with string column names and rows numbered from 0. A named index becomes its last column.

    In a file, the columns `ids` keep their spelling where a number would lose it.
    """
    if is_path(source):
        return _read(source, ids)
    if not isinstance(source, pd.DataFrame):
        source = _foreign_frame(source, what)
    if source.columns.nlevels > 1:
        raise PyglmmError(f"{what} has columns in several levels. Give each column one name.")
    frame = source.reset_index(drop=True)
    for level, name in enumerate(source.index.names):
        if name is not None and name not in frame.columns:
            frame[name] = source.index.get_level_values(level)
    frame = frame.rename(columns=lambda name: tidy(str(name)))
    _check_names(frame, what)
    for name in [name for name, kind in frame.dtypes.items() if _is_coded(kind)]:
        frame[name] = _inferred(frame[name].tolist())
    return frame


def _is_coded(dtype: Any) -> bool:
    """Whether a type is an Arrow dictionary, which pandas takes neither for categories nor for its values."""
    return hasattr(getattr(dtype, "pyarrow_dtype", None), "index_type")


def _foreign_frame(source: Any, what: str) -> pd.DataFrame:
    import narwhals

    try:
        if isinstance(source, Mapping):
            return pd.DataFrame({name: _column(values) for name, values in source.items()})
        frame = narwhals.from_native(source).lazy().collect()
    except (TypeError, ValueError):
        raise PyglmmError(
            f"{what} must be a data frame, a dict of equally long columns, or the path of a table."
        ) from None
    columns = {}
    for name, kind in frame.schema.items():
        values = frame[name].to_list()
        if kind == narwhals.Enum:
            columns[name] = pd.Categorical(values, categories=list(kind.categories))
        elif kind.is_float():
            columns[name] = pd.array(values, "Float32" if kind == narwhals.Float32 else "Float64")
        else:
            columns[name] = _cells(values) if kind.is_nested() or kind.is_decimal() else _inferred(values)
    return pd.DataFrame(columns)


def _column(values: Any) -> Any:
    """Convert one of a dict's columns. A matrix becomes a column with one of its rows in each cell."""
    if getattr(values, "ndim", 1) == 2:
        return _cells(values.toarray() if sparse.issparse(values) else np.array(values))
    whole = isinstance(values, list | tuple) and pd.api.types.infer_dtype(values) in ("integer", "integer-na")
    return _inferred(values) if whole else values


def _inferred(values: Sequence[Any]) -> Any:
    """Make an array that keeps whole numbers whole beside a missing one. As floats, long ids would lose digits."""
    try:
        return pd.array(list(values))
    except (OverflowError, TypeError):  # too long for 64 bits
        return _cells(values)


def _cells(values: Any) -> np.ndarray:
    return np.fromiter(values, object, len(values))


def _check_names(frame: pd.DataFrame, what: str) -> None:
    if frame.columns.has_duplicates:
        repeated = listing(frame.columns[frame.columns.duplicated()].unique())
        raise PyglmmError(f"{what} has more than one column called {repeated}. Give each its own name.")
