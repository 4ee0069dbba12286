"""What the readers of files with a line for each marker share: the markers' names, and the sites that are left out."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, listing, warn
from pyglmm.io.genotypes.store import Packed, Packer
from pyglmm.io.text import FilePath, read_lines

_BLOCK = 200  # markers that are packed at a time
MULTIALLELIC = ("more than two alleles", 'To keep them, read the file with read_genotypes(multiallelic="split").')


class Variant(NamedTuple):
    name: str
    chromosome: str
    position: str
    counted: str = ""
    other: str = ""


class Variants:
    """A collector that takes the genotypes one marker at a time."""

    def __init__(self, ids: Iterable[Any], path: FilePath) -> None:
        self.packer = Packer(ids, repr(str(path)))
        self._sites: list[Variant] = []
        self._block: list[np.ndarray] = []
        self._left_out: dict[tuple[str, str], list[str]] = defaultdict(list)

    def add(self, site: Variant, dosages: Sequence[float] | np.ndarray) -> None:
        self._sites.append(site)
        self._block.append(np.asarray(dosages, float))
        if len(self._block) == _BLOCK:
            self._pack()

    def leave_out(self, site: Variant, fault: str, remedy: str) -> None:
        self._left_out[fault, remedy].append(f"{site.chromosome}:{site.position}")

    def finish(self) -> Packed:
        if self._block:
            self._pack()
        notes = [
            f"{len(places):,} sites with {fault} were left out ({listing(places, 3)}). {remedy}"
            for (fault, remedy), places in self._left_out.items()
        ]
        if not self._sites:
            raise PyglmmError(f"There are no markers in {self.packer.what}. {' '.join(notes) or 'Check the file.'}")
        for note in notes:
            warn(f"In {self.packer.what}, {note}")
        return self.packer, describe(pd.DataFrame(self._sites, dtype=object), self.packer.what)

    def _pack(self) -> None:
        self.packer.add(np.array(self._block))
        self._block.clear()


def describe(sites: pd.DataFrame, what: str) -> pd.DataFrame:
    """Index a table of markers, which has any of the fields of `Variant`, by names that are each one marker's own.

    One without a name is named by its place and alleles, or failing that by its number. A name that repeats is followed
    by the place and alleles, and if that is not enough by `#2`, `#3` and so on.
    """
    table = sites.astype(object).reindex(columns=Variant._fields, fill_value="").reset_index(drop=True)
    name, place = table["name"].copy(), table[["chromosome", "position", "other", "counted"]]
    unnamed = name.isin((".", ""))
    repeated = name.duplicated(keep=False) & ~unnamed
    first_names = name[repeated].unique()
    if (changed := unnamed | repeated).any():
        name[changed] = [
            ":".join(filter(None, [given, *parts] if given not in (".", "") else parts if parts[0] else [str(j + 1)]))
            for (j, given), parts in zip(name[changed].items(), place[changed].to_numpy().tolist(), strict=True)
        ]
        count = name.groupby(name).cumcount() + 1
        name[count > 1] += "#" + count[count > 1].astype(str).astype(object)
    if repeated.any():
        warn(f"In {what}, the names {listing(first_names, 3)} repeat, and became {listing(name[repeated], 3)}.")
    table[["counted", "other"]] = table[["counted", "other"]].replace(["0", "."], "")  # an allele that was never seen
    positions = pd.to_numeric(table["position"], errors="coerce").astype(float)
    return table.assign(name=name, position=positions).set_index("name")


def dosage(text: str) -> float:
    """Read a dosage, and raise a ValueError unless it is a finite number, at least 0."""
    if not 0 <= (value := float(text)) < np.inf:
        raise ValueError(f"{text!r} is not a dosage or a probability")
    return value


def numbered_lines(path: FilePath) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, without their endings, and counted from 1."""
    lines = (line.rstrip("\r\n\x1a") for line in read_lines(path))
    return ((number, line) for number, line in enumerate(lines, start=1) if line and not line.isspace())


def header_fields(line: str) -> tuple[list[str], str | None]:
    """The columns' names, and what separates them: tabs, unless there are none, as after some editors."""
    separator = "\t" if "\t" in line.strip() else None
    return line.strip().split(separator), separator


def check_width(fields: list[str], needed: int, whose: str, number: int, path: FilePath) -> None:
    if len(fields) != needed:
        raise PyglmmError(
            f"Line {number} of {str(path)!r} has {len(fields):,} fields, and needs {needed:,} to agree with {whose}. "
            "The file may be truncated: write it again."
        )
