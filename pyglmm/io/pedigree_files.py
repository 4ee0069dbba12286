"""A pedigree's file as a frame. Its header is optional, so each line at the top must be told from a record."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, listing, warn
from pyglmm.io.delimited import SAMPLE, uneven
from pyglmm.io.headers import MOST_HEADERS, aligned, has_number
from pyglmm.io.pedigree_columns import find_columns
from pyglmm.io.roles import UNKNOWN, names_a_pedigree, role
from pyglmm.io.sheets import Sheet, read_sheet
from pyglmm.io.text import FilePath

_FAM = ["FID", "id", "sire", "dam", "sex", "phenotype"]
_TITLE = re.compile(r"^[#%]|pedigree|:$", re.IGNORECASE)


def read_pedigree_cells(path: FilePath) -> pd.DataFrame:
    """The records, as text. Without a header the columns are numbered, and an empty one keeps its place."""
    sheet = read_sheet(path, pad=True)
    if isinstance(sheet, pd.DataFrame):
        return sheet
    names, sheet = _named_header(sheet) or _other_header(sheet)
    if not len(sheet.codes):
        raise PyglmmError(f"{sheet.where} has no rows of data.")
    frame, used = pd.DataFrame(sheet.values(), dtype=object), sheet.used
    if names:
        frame = frame.set_axis(names, axis=1).loc[:, used | np.array(names, bool)]
    else:
        frame = frame.iloc[:, _extent(used)].pipe(lambda kept: kept.set_axis(range(kept.shape[1]), axis=1))
        if _is_plink(path, frame):
            frame = frame.iloc[:, : len(_FAM)].set_axis(_FAM[: frame.shape[1]], axis=1)
    if sheet.short:
        fault = f"In {sheet.where}, {uneven(sheet.short, len(used))}"
        if len(sheet.short.cells) <= used.argmax() + max(find_columns(frame).places.values()):
            raise PyglmmError(f"{fault}. Mend or remove that line.")
        warn(f"{fault}. Its last cells were taken as the missing ones: check its id and parents.")
    return frame


def _extent(used: np.ndarray) -> np.ndarray:
    """The columns from the first that is used to the last, and at least three. Mere spacers are left out."""
    places = np.flatnonzero(used)
    spaced = len(places) > 2 and (np.diff(places) > 1).all()
    return places if spaced else np.arange(places[0], min(max(places[-1] + 1, places[0] + 3), len(used)))


def _is_plink(path: FilePath, frame: pd.DataFrame) -> bool:
    """Whether a pedigree is PLINK's. Other programs use .ped too, but PLINK's has the family first, so it repeats."""
    suffixes = {suffix.lower() for suffix in Path(path).suffixes}
    if frame.shape[1] < 5 or not suffixes & {".fam", ".tfam", ".ped"}:
        return False
    sexed = frame[4].dropna().isin(["0", "1", "2", "-9"]).all()
    return suffixes.isdisjoint({".ped"}) or bool(sexed and frame[0].duplicated().mean() > 0.5)


def _named_header(sheet: Sheet) -> tuple[list[str], Sheet] | None:
    """The line that names the columns, and the records under it and under any row of units or second header."""
    width, top = sheet.codes.shape[1], range(min(MOST_HEADERS, len(sheet.codes)))
    named = [i for i in top if names_a_pedigree(sheet.row(i))]
    if named and not any(_is_linked(sheet.below(i)) for i in range(named[0])):
        last = named[0] + (named[0] + 1 in named)
        upper = sheet.row(last - 1) if last else [""] * width
        names = [name or (above if role(above) else "") for above, name in zip(upper, sheet.row(last), strict=True)]
        rest = sheet.below(last + 1)
        return names, rest.below(len(rest.codes) > 1 and _describes(rest, names))
    for line in sheet.above[::-1]:
        if not names_a_pedigree(line.cells) or (line.comment and not role(line.cells[0])):
            continue
        if len(line.cells) == width or (line.comment and len(line.cells) < width):  # it may name only the first three
            return line.cells + [f"column {j + 1}" for j in range(len(line.cells), width)], sheet
        if padded := aligned(line.cells, sheet):
            return padded, sheet
        if not line.comment and (width, sheet.separator) != (3, " "):  # or else it may be a title
            raise PyglmmError(f"In {sheet.where}, the header does not fit: {uneven(line, width)}. Mend it.")
    return None


def _other_header(sheet: Sheet) -> tuple[list[str], Sheet]:
    """Leave out titles. The last line before the records is a header if it has a cell for each of their columns."""
    width = sheet.codes.shape[1]
    for line in sheet.above:
        cells = [*line.cells, *[""] * width][:width]
        if not line.comment and (_is_linked(sheet.under(cells)) or _spelt_alike(line.cells, sheet)):
            raise PyglmmError(f"In {sheet.where}, {uneven(line, width)}. Mend or remove that line.")
    start = next((i for i in range(min(MOST_HEADERS, len(sheet.codes))) if _is_record(sheet.below(i))), 0)
    header = start > 0 and sheet.filled[start - 1].sum() >= 3
    return sheet.row(start - 1) if header else [], sheet.below(start)


def _leading(sheet: Sheet) -> np.ndarray:
    """The text of the first four columns in use, among which the id and the parents are to be expected."""
    first = sheet.filled[1:].any(axis=0).argmax()
    return sheet.words[sheet.codes[:, first : first + 4]]


def _is_linked(sheet: Sheet) -> bool:
    """Whether the first row's id comes again."""
    cells = _leading(sheet)
    return cells[0, 0] not in UNKNOWN and bool((cells[1:, 1:] == cells[0, 0]).any()) and not role(cells[0, 0])


def _shape(text: str) -> str:
    """How an id is spelt: A17 like A3, and Bella like Rex."""
    if re.search(r"\d", text):
        return re.sub(r"\d+", "0", text)
    return re.sub(r"[^\W\d]+", lambda word: "A" if word[0].isupper() else "a" if word[0].islower() else "Aa", text)


def _spelt_alike(cells: list[str], sheet: Sheet) -> bool:
    """Whether each of these is an unknown parent, or is spelt like some id of the sheet's that has digits."""
    shapes = set(map(_shape, _leading(sheet)[:SAMPLE, :3].ravel()))
    return all(cell in UNKNOWN or (_shape(cell) in shapes and "0" in _shape(cell)) for cell in cells)


def _is_record(sheet: Sheet) -> bool:
    """Whether the first row is a record.

    In doubt it is: a title that is taken for a founder does no harm, and a lost animal does.
    """
    if len(sheet.codes) == 1:
        return True
    cells = _leading(sheet)
    first, parents, ids = cells[0, 0], [cell for cell in cells[0, 1:3] if cell], cells[1:SAMPLE, 0].tolist()
    if cells[0, :3].tolist() == ["0", "1", "2"] and (cells[1:, 1:3] == "0").any(axis=0).all():  # as pandas names them
        return False
    if _is_linked(sheet) or (first and any(parent in UNKNOWN for parent in parents)):
        return True
    if not first or _TITLE.search(first) or role(first):
        return False
    if _shape(first) in map(_shape, ids) or any((cells[1:, :3] == parent).any() for parent in parents):
        return True
    if not parents:
        return first.count(" ") <= max(name.count(" ") for name in ids)
    if first.endswith("1") and parents == [f"{first[:-1]}2", f"{first[:-1]}3"]:  # V1, V2, V3
        return False
    return "0" in _shape(first) or (" " in first and any(" " in name for name in ids))


def _describes(sheet: Sheet, names: list[str]) -> bool:
    """Whether the row under the header is of units or dashes, or has no digit where every id and parent has one."""
    cells = sheet.words[sheet.codes[:, [j for j, name in enumerate(names) if role(name)]]]
    blank = all(re.fullmatch(r"[(\[].*[)\]]|[-=]*", cell) for cell in cells[0]) and "id" in map(role, names)
    alike = cells.shape[1] > 2 and len(set(cells[0])) == 1 and cells[0, 0] not in UNKNOWN
    if (blank or alike) and not has_number(sheet.row(0)):
        return True
    top, ids = ([cell for cell in part.ravel() if cell not in UNKNOWN] for part in (cells[0], cells[1:SAMPLE]))
    words = len(top) > 1 and not any("0" in _shape(cell) for cell in top) and all("0" in _shape(cell) for cell in ids)
    if describes := words and not pd.Index(cells[1:].ravel()).isin(top).any():
        warn(f"In {sheet.where}, the row with {listing(top)} was taken for a second header, and left out.")
    return describes
