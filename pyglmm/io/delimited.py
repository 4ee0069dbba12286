"""From delimited text to a grid of cells: which separator it has, and which of its lines belong to the table."""

import csv
import io
import re
from collections import Counter
from itertools import islice
from operator import methodcaller
from typing import NamedTuple

import pandas as pd

from pyglmm.errors import listing, warn

SAMPLE = 200  # lines from which a file's layout is told

_SEPARATORS = ("\t", ";", ",", "|", " ")
_MARKED = re.compile(r"(?m)^[ \t]*[#%].*")
_COMMENT = re.compile(r"[ \t]*(##|[#%]+(\s|$))")  # unlike #12 or %fat, which may be an id or a name


class Line(NamedTuple):
    number: int
    cells: list[str]
    comment: bool = False


class Split(NamedTuple):
    cells: pd.DataFrame  # from the first line of the usual width
    separator: str
    above: list[Line]  # the lines before that one
    short: Line | None = None  # the shortest line, if some were padded


def split(text: str, where: str, pad: bool = False) -> Split:
    """Split text into cells, without comments. With `pad`, a line may lack its last cells, unless spaces part them."""
    text = re.sub(r"\Asep=.\n", "\n", text)  # Excel's hint
    sample = list(islice((line for line in io.StringIO(text) if line.strip() and not _COMMENT.match(line)), SAMPLE))
    widths = {separator: [len(_cells(line, separator)) for line in sample] for separator in _SEPARATORS}
    separator = max(_SEPARATORS, key=lambda separator: _agreement(widths[separator], separator))
    if (width := _usual(widths[separator])) == 1:
        separator = ","
    comments = _comments(text, separator, width, where)
    above, start = [], 0
    for number, line in enumerate(io.StringIO(text), 1):
        cells = _cells(line, separator)
        if number in comments:
            above.append(Line(number, _names_in(line, separator, width), comment=True))
        elif line.strip() and len(cells) == width:
            break
        elif any(cells):
            above.append(Line(number, _trimmed(cells, width)))
        start = number
    if comments:
        text = "\n".join("" if number in comments else line for number, line in enumerate(text.split("\n"), 1))
    body = text.split("\n", start)[-1]
    short = _shortest(body, separator, start, pad and separator != " ")
    options = {"sep": r"\s+"} if separator == " " else {"sep": separator, "skipinitialspace": separator != "\t"}
    table = pd.read_csv(io.StringIO(body), header=None, usecols=range(width), dtype=object, na_filter=False, **options)
    return Split(table, separator, above, short)


def uneven(line: Line, width: int) -> str:
    """The words for a line of another width than the table's."""
    return f"line {line.number} has {len(line.cells)} cell{'s' * (len(line.cells) != 1)}, and the others have {width}"


def _cells(line: str, separator: str) -> list[str]:
    line = line.replace("\t", " ").strip() if separator == " " else line.rstrip("\n")
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def _trimmed(cells: list[str], width: int) -> list[str]:
    return cells if any(cells[width:]) else cells[:width]


def _usual(widths: list[int]) -> int:
    """Give the commonest width. Of two that are as common it is the later, since titles come first."""
    counts = Counter(widths)
    return max(reversed(widths), key=counts.__getitem__, default=1)


def _agreement(widths: list[int], separator: str) -> float:
    """How well a separator fits. Spaces and commas also occur inside cells, so they must fit clearly better."""
    usual = _usual(widths)
    return widths.count(usual) * (usual > 1) * {" ": 0.4, ",": 0.8}.get(separator, 1.0)


def _comments(text: str, separator: str, width: int, where: str) -> set[int]:
    """The numbers of the lines that are comments. One that may be a record instead, or the reverse, draws a warning."""
    comments, dropped, kept = set[int](), list[int](), list[int]()
    number, quotes, end, begun = 1, 0, 0, False
    for match in _MARKED.finditer(text) if "#" in text or "%" in text else ():
        line, between = match.group(), text[end : match.start()]
        number, quotes, end = number + between.count("\n"), quotes + between.count('"'), match.end()
        fits, begun = len(_cells(line, separator)) == width, begun or bool(between.strip())
        if quotes % 2 == 0 and (_COMMENT.match(line) or not fits):
            comments.add(number)
            dropped += [number] * (fits and begun and separator != " " and width > 1)
        else:
            kept += [number] * (begun and quotes % 2 == 0 and not re.match(r"\s*(%|#N/A|#[A-Z/0]+[!?])", line))
            quotes += line.count('"')
    if dropped:
        warn(f"In {where}, lines {listing(dropped)} look like records, but were left out as comments.")
    if 0 < len(kept) < text.count("\n") / 2:
        warn(f"In {where}, lines {listing(kept)} begin with # and were read as records. A comment begins with '# '.")
    return comments


def _names_in(comment: str, separator: str, width: int) -> list[str]:
    """A comment's cells, in case it is the header. Its mark may be part of a name, as in `# of eggs` or `% fat`."""
    bare = _cells(re.sub(r"^\s*#+(?! of )\s*", "", comment), separator)
    return bare if len(bare) == width else _cells(comment, separator)


def _shortest(text: str, separator: str, skipped: int, pad: bool) -> Line | None:
    """Refuse an uneven line: with a cell lost or gained in the middle, the rest would land in the wrong columns."""
    if separator == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    elif '"' not in text and len(set(map(methodcaller("count", separator), text.rstrip("\n").split("\n")))) == 1:
        return None  # the usual case, which is told without parsing each line
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=separator != "\t")
    width, short = len(next(reader, [])), None
    for cells in reader:
        if len(cells) != width and "".join(cells).strip():
            line = Line(reader.line_num + skipped, cells)
            if not pad or len(cells) > width:
                raise ValueError(f"{uneven(line, width)}. Mend or remove that line.")
            short = line if short is None or len(cells) < len(short.cells) else short
    return short
