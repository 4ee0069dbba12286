"""Which row of a table names its columns, among titles, comments, a second header and a row of units."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, listing, warn
from pyglmm.io.delimited import SAMPLE, uneven
from pyglmm.io.sheets import MISSING, Sheet

MOST_HEADERS = 20  # rows that may stand above the first record

_NUMBER = re.compile(r"[-+−]?[.,]?\d")
_UNIT = r"[kcmµμun]?[gmls]|mol|t|ha|lbs?|oz|in|ft|°?[cf]|%|ppm|k?j|kcal|n|no\.?|d|h|min|(day|week|month|year|count)s?"
_UNITS = re.compile(rf"-*|[(\[].*[)\]]|(({_UNIT})(\^?-?[123²³])?[/ ]?)+", re.IGNORECASE)


def from_header(sheet: Sheet) -> Sheet:
    """The sheet from its first row of names down, without titles and empty columns."""
    if names := _names_above(sheet):
        sheet = sheet.under(names)
    counts = sheet.filled.sum(axis=1)
    if len(counts) < 2:
        raise PyglmmError(f"{sheet.where} has no rows of data.")
    # A title fills one cell. In a table of two columns, so does a header that lacks its first name.
    titled = counts[:SAMPLE].max() > 2 or (sheet.filled[0, 0] and counts[0] == 1 < counts[1])
    sheet = sheet.below(int(np.argmax(counts > titled)))
    return sheet.only(sheet.used)


def _names_above(sheet: Sheet) -> list[str] | None:
    """The header, if it is a comment or is shorter than the records."""
    width, numbers = sheet.codes.shape[1], [has_number(sheet.row(i)) for i in range(min(2, len(sheet.codes)))]
    if not sheet.above or numbers == [False, True]:
        return None
    line = next((line for line in sheet.above[::-1] if not line.comment), None)
    if line and len(line.cells) > width:
        raise PyglmmError(f"In {sheet.where}, {uneven(line, width)}. Put quotes round a name with spaces, or mend it.")
    if line and len(line.cells) >= 2 and (names := aligned(line.cells, sheet)):
        return names
    last = sheet.above[-1].cells
    return last if len(last) == width and numbers[0] and not has_number(last) else None


def aligned(names: list[str], sheet: Sheet) -> list[str] | None:
    """A name for each column, from a header that may be short. It is None if the header cannot be the sheet's.

    The records may end in separators, or begin with the row names that R leaves without a name.
    """
    lacking = sheet.codes.shape[1] - len(names)
    if lacking >= 0 and not sheet.used[len(names) :].any():
        return names + [""] * lacking
    if lacking != 1:
        return None
    if not sheet.filled[:, -1].all() or len(np.unique(sheet.codes[:, 0])) < len(sheet.codes):
        warn(
            f"The header of {sheet.where} is one name short, so {names[0]!r} was taken for the name of the second "
            "column, as when R writes row names. If it is the last column that lacks a name, give it one."
        )
    return ["", *names]


def has_number(cells: list[str]) -> bool:
    return any(map(_NUMBER.match, cells))


def column_names(sheet: Sheet) -> tuple[list[str], int]:
    """The names, and the row of the first record. Further headers show as words at the top of columns of numbers."""
    cells = sheet.words[sheet.codes[:SAMPLE]]
    number, missing = np.vectorize(_NUMBER.match, [object])(cells).astype(bool), np.isin(cells, MISSING)
    later = slice(min(MOST_HEADERS, (len(cells) + 1) // 2), None)
    numeric = (number | missing)[later].all(axis=0) & number[later].any(axis=0)
    record = number[:, numeric].any(axis=1) & (2 * sheet.filled[:SAMPLE].sum(axis=1) > len(numeric))
    end = min(MOST_HEADERS, 1 + int(np.argmax(np.append(record[1:], True))))
    wordy = np.flatnonzero(~missing[:end, numeric].all(axis=1) & ~number[:end].any(axis=1))
    last = int(wordy.max(initial=0))
    if not last:
        return sheet.row(0), 1
    upper, lower, words = sheet.row(last - 1), sheet.row(last), cells[last, numeric].tolist()
    if all(map(_UNITS.fullmatch, lower)):
        return _merged(sheet.row(last - 2), upper) if last > 1 else upper, last + 1
    if missing[last, numeric].any():
        return sheet.row(0), 1
    named = np.array(upper, object)[numeric].tolist()
    if "" in named or len(set(named)) < len(named) or 2 * upper.count("") >= len(upper):
        return _merged(upper, lower), last + 1
    if len(set(words)) > 1 or all(map(_UNITS.fullmatch, words)):
        title = sheet.separator == " " and not all(map(_UNITS.fullmatch, words))
        names, other = (lower, upper) if title else (upper, lower)
        warn(f"{sheet.where} has two rows of headers. The one with {listing(filter(None, other), 3)} was left out.")
        return names, last + 1
    return sheet.row(0), 1


def _merged(upper: list[str], lower: list[str]) -> list[str]:
    """The lower names, and the upper where there is none. A repeated one is joined to its group's: `mass_mean`."""
    groups, counts = pd.Series([name or None for name in upper], dtype=object).ffill(), Counter(lower)
    return [
        f"{group}_{name}" if name and group and counts[name] > 1 else name or above
        for group, above, name in zip(groups, upper, lower, strict=True)
    ]
