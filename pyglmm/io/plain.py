"""A quick way to the cells of a long delimited file that needs none of the repairs of `read_sheet`.

The layout is told from the first lines, by the usual rules. Arrow then reads the rest without making a Python string
of each cell. At any sign that the file is not plain, it is left to the usual way, which gives the same table.
"""

import re
import warnings

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, PyglmmWarning
from pyglmm.io.delimited import SAMPLE, split
from pyglmm.io.headers import column_names, from_header
from pyglmm.io.sheets import MISSING, TOTALS, sheet_of

_SHORTEST = 1_000_000  # bytes. A smaller file is read before Arrow's reader is imported
_PLAIN_BYTES = bytes(range(32, 127)).translate(None, b"#%") + b"\t\n"

Cells = tuple[np.ndarray, pd.Index]  # for each row the place of its word, or -1; and the words, as they first appear


def plain_columns(content: bytes) -> tuple[dict[str, Cells], str] | None:
    """Give each column's cells under its name, and the separator, or None if the file is short or is not plain."""
    content = content.replace(b"\r\n", b"\n") if b"\r" in content else content
    if len(content) < _SHORTEST or content.translate(None, _PLAIN_BYTES) or not (layout := _layout(content)):
        return None
    import pyarrow
    from pyarrow import csv

    names, separator = layout
    try:
        table = csv.read_csv(
            pyarrow.py_buffer(content),
            csv.ReadOptions(column_names=names, skip_rows=1, use_threads=False),
            csv.ParseOptions(delimiter=separator),
            csv.ConvertOptions(
                column_types=dict.fromkeys(names, pyarrow.string()), null_values=MISSING, strings_can_be_null=True
            ),
        )
    except pyarrow.ArrowInvalid:  # such as a line of another width
        return None
    columns = {}
    for name in names:
        coded = table[name].combine_chunks().dictionary_encode()
        words = pd.Index(coded.dictionary.to_pandas(), dtype=str)
        if not words.str.strip().equals(words) or any(words.str.contains(x, regex=False).any() for x in '"\n'):
            return None
        columns[name] = coded.indices.fill_null(-1).to_numpy().astype(np.intp), words
    has_empty_row = np.all([codes < 0 for codes, _ in columns.values()], axis=0).any()
    ends_in_total = str(table[0][-1].as_py()).casefold() in TOTALS
    return None if has_empty_row or ends_in_total or table[0].null_count == len(table) else (columns, separator)


def _layout(content: bytes) -> tuple[list[str], str] | None:
    """Give the names and the separator, if the first line is a whole header and the second is a record."""
    if not (top := re.match(rb"(?:[^\n]+\n){%d}" % (2 * SAMPLE), content)):
        return None
    try:
        with warnings.catch_warnings(action="error", category=PyglmmWarning):
            table = split(top.group().decode(), "")
            whole = sheet_of(table, "")
            sheet = from_header(whole)
            names, start = column_names(sheet)
    except (PyglmmError, PyglmmWarning, ValueError):
        return None
    untouched = not table.above and sheet.codes.shape == table.cells.shape == (2 * SAMPLE, len(names))
    named = start == 1 and all(names) and len(set(names)) == len(names) > 1
    return (names, table.separator) if untouched and named and table.separator != " " else None
