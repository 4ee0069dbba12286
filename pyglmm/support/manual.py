"""The tables of docs/limits.md. `python -m pyglmm.support.manual docs/limits.md` writes them into that page."""

import re
import sys
from collections.abc import Iterator, Mapping
from itertools import groupby
from pathlib import Path

from pyglmm.support.table import COMBINATION_LIMITS, EXAMPLES, RESULT_LIMITS, SAMPLER_LIMITS

_CODE = re.compile(
    r'(?<![\w.])(?:\w+="[^"]*"|"[^"]*"|[\w:.]*\w\([\w ,]*\)(?::\w+(?:\(\w+\))?)*|\w+_\w+|covu|alpha\.\w+)'
)


def with_tables(page: str) -> str:
    """Write the rows of each table anew, below its heading."""
    samplers = (
        (f'"{sampler}"', "; ".join(limit if isinstance(limit, str) else " with ".join(limit) for limit in limits))
        for sampler, limits in SAMPLER_LIMITS.items()
    )
    tables = {
        "| feature | cannot go with | remedy |": _rows(COMBINATION_LIMITS),
        "| result | is not given for | remedy |": _rows(RESULT_LIMITS),
        "| sampler | cannot fit |": samplers,
    }
    for heading, rows in tables.items():
        before, found, after = page.partition(f"{heading}\n")
        lines = ["|---" * (heading.count("|") - 1) + "|", *(f"| {' | '.join(map(_marked, row))} |" for row in rows)]
        page = before + found + "\n".join(lines) + "\n" + re.sub(r"\A(\|.*\n)*", "", after)
    return page


def _rows(limits: Mapping[str, Mapping[str, str]]) -> Iterator[tuple[str, ...]]:
    for subject, others in limits.items():
        for remedy, alike in groupby(others, others.__getitem__):
            yield subject, "; ".join(alike), remedy.format(**EXAMPLES)


def _marked(text: str) -> str:
    return _CODE.sub(r"`\g<0>`", text)


if __name__ == "__main__":
    path = Path(sys.argv[1])
    path.write_text(with_tables(path.read_text(encoding="utf-8")), encoding="utf-8")
