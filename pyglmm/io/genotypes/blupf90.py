"""BLUPF90's packed genotypes: on each line an id, and then all its genotypes with nothing between them.

They are digits, or dosages of two decimals such as `0.501.120.25`. A 5 is a missing call.
"""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError
from pyglmm.io.genotypes.sites import check_width, numbered_lines
from pyglmm.io.genotypes.store import Packed, Packer, chunks
from pyglmm.io.text import FilePath
from pyglmm.progress import stage

_RUN = r"(?:(?:[0-9]\.[0-9]{2}){2,}+|[0-9]{2,}+)"
_HEADER = r"[^\s,;]+[ \t]+[A-Za-z][^\s,;]*"
_ID = r'[^\s,;"]++[ \t]++'
_CUT_SHORT = r"[.\d]*\s*\S*\s*\Z"  # the start of a file may end in the middle of a dosage, or of the next id
_SECOND_LINE = rf"\s++{_ID}\d[^\s,;]*+ *(?:[\r\n]|\Z)"
_START = re.compile(rf"(?:{_HEADER}\s++)?{_ID}{_RUN}(?:{_CUT_SHORT}|{_SECOND_LINE})")
_MISSING = 5


def begins(start: str) -> bool:
    """Whether a file that begins so holds packed genotypes. One line is not enough: `Trial 2020` may be a title."""
    return bool(_START.match(start))


def is_run(cell: Any) -> bool:
    return isinstance(cell, str) and bool(re.fullmatch(_RUN, cell))


def read(path: FilePath, ploidy: int | None) -> Packed:
    def records() -> Iterable[list[str]]:
        for place, (number, line) in enumerate(numbered_lines(path)):
            if place or not re.fullmatch(_HEADER, line.strip()):
                check_width(fields := line.split(), 2, "the first, an id and its genotypes", number, path)
                yield fields

    return from_runs(records(), repr(str(path)), ploidy)


def from_runs(records: Iterable[Any], what: str, ploidy: int | None) -> Packed:
    """Pack genotypes from pairs of an id and its run. The markers are numbered from 1."""
    ids, rows, unit = list[Any](), list[np.ndarray](), 1
    for name, run in records:
        if not is_run(run):
            raise PyglmmError(f"In {what}, the genotypes of {name!r} are not all digits, or all like 1.25. Mend them.")
        digits = np.frombuffer(run.encode(), np.uint8) - np.uint8(ord("0"))
        run_unit = 100 if "." in run else 1
        row = digits if run_unit == 1 else digits.reshape(-1, 4) @ np.array([100, 0, 10, 1], np.uint16)
        if rows and (len(row), run_unit) != (len(rows[0]), unit):
            raise PyglmmError(
                f"In {what}, {name!r} has {len(row):,} genotypes and {ids[0]!r} has {len(rows[0]):,}. Give every id "
                f"the same markers, written in the same way, with {_MISSING} for a missing call."
            )
        ids.append(name)
        rows.append(row)
        unit = run_unit
    packer, count, most = Packer(ids, what), len(rows[0]), ploidy or 2
    with stage("Packing genotypes", count) as progress:
        for part in chunks(count, len(ids)):
            values = np.array([row[part] for row in rows]).T / unit
            if most < _MISSING:
                values[values == _MISSING] = np.nan
            if (bad := values > most + 0.5).any():
                j, i = np.argwhere(bad)[0]
                raise PyglmmError(
                    f"In {what}, {ids[i]!r} has {values[j, i]:g} at marker {part.start + j + 1}. Packed genotypes run "
                    f"from 0 to {most}, with {_MISSING} for a missing call. For a polyploid, give ploidy=."
                )
            packer.add(values)
            progress.update(len(values))
    return packer, pd.DataFrame(index=range(1, count + 1))
