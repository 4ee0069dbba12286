"""PLINK's files of genotypes, and the companions that list their individuals and markers.

The counted allele of a bed file is the first of its bim file, as in PLINK's own raw files.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from itertools import takewhile
from pathlib import Path

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, listing, warn
from pyglmm.io.formats import identify, require_text
from pyglmm.io.genotypes.letters import Alleles
from pyglmm.io.genotypes.matrices import plink_ids
from pyglmm.io.genotypes.sites import Variant, Variants, check_width, describe, dosage, header_fields, numbered_lines
from pyglmm.io.genotypes.store import ABSENT, Packed, Packer, chunks
from pyglmm.io.sheets import MISSING
from pyglmm.io.text import decode, read_bytes
from pyglmm.progress import stage

# From the suffix of any file of a set, to those that its file of genotypes may have.
_SETS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys((".bed", ".bim", ".fam", ".pvar", ".psam"), (".bed", ".pgen")),
    **dict.fromkeys((".ped", ".map"), (".ped",)),
    **dict.fromkeys((".tped", ".tfam"), (".tped",)),
}
# The columns of a companion without a header, by how many it has.
_FAM = {5: "FID IID PAT MAT SEX"}
_BIM = {5: "CHROM ID POS ALT REF", 6: "CHROM ID CM POS ALT REF"}
_MAP = {3: "CHROM ID POS", 4: "CHROM ID CM POS"}
_HEADING = re.compile(r"#|FID\s+IID\s")
_MAGIC = 3  # bytes, of which the last is 1 if the rows are markers and 0 if they are individuals
_BEFORE_CALLS = 6  # columns of a ped or traw file


def main_file(path: Path) -> Path | None:
    """The file of genotypes, from any file of a set or from the name that they share. None if it is of no set."""
    with suppress(RuntimeError):  # there is no such user, which reading the file will say
        path = path.expanduser()
    plain = _uncompressed(path)
    if plain.suffix not in _SETS:
        return None if path.is_file() else _existing(Path(f"{path}.bed"), ".bed", ".ped", ".tped", ".pgen")
    suffixes = _SETS[plain.suffix]
    return path if plain.suffix in suffixes else _existing(path, *suffixes) or plain.with_suffix(suffixes[0])


def read(path: Path, split: bool) -> Packed:
    """Read what `main_file` has found."""
    read_text = {".ped": _read_ped, ".tped": _read_tped}.get(_uncompressed(path).suffix)
    return read_text(path, split) if read_text else _read_bed(path)


def _uncompressed(path: Path) -> Path:
    return path.with_suffix("") if path.suffix in (".gz", ".bz2", ".xz") else path


def _existing(path: Path, *suffixes: str) -> Path | None:
    """The first file beside `path` that has its name with one of these suffixes, and may be gzipped."""
    names = (_uncompressed(path).with_suffix(suffix + end) for suffix in suffixes for end in ("", ".gz"))
    return next((name for name in names if name.is_file()), None)


def _companion(main: Path, suffixes: tuple[str, ...], layouts: Mapping[int, str], needed: str) -> pd.DataFrame:
    """The `needed` columns of the file that lists individuals or markers. PLINK 2's name them in a header."""
    if not (path := _existing(main, *suffixes)):
        read_bytes(main, 1)  # which may be absent too
        absent = _uncompressed(main).with_suffix(suffixes[0])
        raise PyglmmError(f"PLINK's file {str(main)!r} needs {absent.name!r} beside it. Put it there.")
    text = decode(read_bytes(path), path)
    lines = [(number, line) for number, line in enumerate(text.split("\n"), start=1) if line.strip()]
    heading = list(takewhile(_HEADING.match, (line for _, line in lines)))
    names, lines = heading[-1].removeprefix("#").split() if heading else [], lines[len(heading) :]
    rows = _fields([line for _, line in lines])
    if names[:1] in (["FID"], ["IID"], ["CHROM"]):
        least = len(names)
    else:  # every line must be as long as the longest, and columns past the known ones are passed over
        least = max([min(layouts), *map(len, rows)])
        names = layouts[min(least, max(layouts))].split()
    for (number, _), fields in zip(lines, rows, strict=True):
        if len(fields) < least:
            raise PyglmmError(f"Line {number} of {str(path)!r} has {len(fields)} fields, and needs {least}. Mend it.")
    if absent_names := set(needed.split()).difference(names, ["FID"]):
        raise PyglmmError(f"The header of {str(path)!r} lacks {listing(sorted(absent_names))}. Write it again.")
    table = pd.DataFrame([fields[: len(names)] for fields in rows], columns=names, dtype=object)
    return table.reindex(columns=needed.split(), fill_value="0")


def _fields(lines: list[str]) -> list[list[str]]:
    """Split lines at any white space, unless they agree in their tabs alone, as when some ids have spaces."""
    rows = [line.split() for line in lines]
    if len(set(map(len, rows))) > 1:
        by_tab = [line.strip().split("\t") for line in lines]
        if len(set(map(len, by_tab))) == 1 < len(by_tab[0]):
            return by_tab
    return rows


def _individuals(main: Path, *suffixes: str) -> np.ndarray:
    table = _companion(main, suffixes, _FAM, "FID IID")
    return plink_ids(table["FID"], table["IID"], repr(str(main)))


def _read_bed(bed: Path) -> Packed:
    from bed_reader import open_bed

    if identify(start := read_bytes(bed, 512)) != "bed":
        require_text(start, bed)
        raise PyglmmError(f"{str(bed)!r} is not a PLINK bed file. Write it with plink --make-bed.")
    if bed != _uncompressed(bed):
        raise PyglmmError(f"{str(bed)!r} is compressed, and a bed file is read in place. Unpack it.")
    ids, bim = _individuals(bed, ".fam", ".psam"), _companion(bed, (".bim", ".pvar"), _BIM, "ID CHROM POS ALT REF")
    _check_size(bed, len(ids), len(bim), by_marker=start[_MAGIC - 1] == 1)
    packer = Packer(ids, repr(str(bed)))
    with (
        open_bed(bed, iid_count=len(ids), sid_count=len(bim), num_threads=1) as file,
        stage("Reading genotypes", len(bim)) as progress,
    ):
        for chunk in chunks(len(bim), len(ids)):
            calls = file.read(np.s_[:, chunk], dtype="int8").T.view(np.uint8)
            packer.add_calls(calls | (calls > 2) * np.uint8(ABSENT))  # bed_reader has its own code for a missing call
            progress.update(len(calls))
    return packer, describe(bim.set_axis(Variant._fields, axis=1), packer.what)


def _check_size(bed: Path, ids: int, markers: int, by_marker: bool) -> None:
    rows, length = (markers, ids) if by_marker else (ids, markers)
    width, size = -(-length // 4), bed.stat().st_size
    remedy = "Use the three files that PLINK wrote together."
    if size != (expected := _MAGIC + width * rows) or not width * rows:
        raise PyglmmError(
            f"{str(bed)!r} has {size:,} bytes, but the {ids:,} individuals of its fam file and the {markers:,} markers "
            f"of its bim file need {expected:,}. It is truncated, or disagrees with them. {remedy}"
        )
    # Up to three too few in a row leave the size right. Their genotypes then show in what should be padding.
    if length % 4 and np.ptp(np.memmap(bed, np.uint8, "r", _MAGIC, (rows, width))[:, -1] >> 2 * (length % 4)):
        listed = f"individuals than the {ids:,} of its fam" if by_marker else f"markers than the {markers:,} of its bim"
        raise PyglmmError(f"{str(bed)!r} has more {listed} file. {remedy}")


def _read_ped(path: Path, split: bool) -> Packed:
    markers = _companion(path, (".map", ".bim"), _MAP, "ID CHROM POS").to_numpy().tolist()
    alleles, families, ids, rows = Alleles(), [], [], []
    for number, line in numbered_lines(path):
        if line.startswith("#"):
            continue
        fields = line.split()
        if set(map(len, calls := fields[_BEFORE_CALLS:])) == {2} and len(calls) == len(markers):
            fields[_BEFORE_CALLS:] = "".join(calls)  # compound genotypes, such as AG
        check_width(fields, _BEFORE_CALLS + 2 * len(markers), f"the {len(markers):,} markers of its map", number, path)
        families.append(fields[0])
        ids.append(fields[1])
        rows.append(alleles.pairs(fields[_BEFORE_CALLS:]))
    sites, pairs = Variants(plink_ids(families, ids, repr(str(path))), path), np.array(rows)
    with stage("Counting alleles", len(markers)) as progress:
        for j, marker in enumerate(markers):
            alleles.add_counts(sites, Variant(*marker), pairs[:, j], split)
            progress.update()
    return sites.finish()


def _read_tped(path: Path, split: bool) -> Packed:
    sites = Variants(_individuals(path, ".tfam", ".fam"), path)
    count = len(sites.packer.ids)
    for number, line in numbered_lines(path):
        check_width(fields := line.split(), 4 + 2 * count, f"the {count:,} individuals of its tfam", number, path)
        (chromosome, name, _, position), alleles = fields[:4], Alleles()
        alleles.add_counts(sites, Variant(name, chromosome, position), alleles.pairs(fields[4:]), split)
    return sites.finish()


def read_traw(path: Path) -> Packed:
    lines = numbered_lines(path)
    header, separator = header_fields(next(lines)[1])
    sites = Variants(_parted(header[_BEFORE_CALLS:], path), path)
    for number, line in lines:
        check_width(fields := line.strip().split(separator), len(header), "the header", number, path)
        (chromosome, name, _, position, counted, other), cells = fields[:_BEFORE_CALLS], fields[_BEFORE_CALLS:]
        try:
            values = {cell: np.nan if cell in MISSING else dosage(cell) for cell in set(cells)}
        except ValueError as error:
            raise PyglmmError(f"Line {number} of {str(path)!r} cannot be read: {error}. Mend or remove it.") from None
        sites.add(Variant(name, chromosome, position, counted, other), list(map(values.__getitem__, cells)))
    return sites.finish()


def _parted(joined: list[str], path: Path) -> np.ndarray | list[str]:
    """The ids from a traw file's header, in which each is FID_IID. Either part may have underscores of its own."""
    pairs = [name.split("_", 1) if name.startswith("0_") else name.split("_") for name in joined]
    for j, name in enumerate(joined):
        if name == f"{(half := name[: len(name) // 2])}_{half}":
            pairs[j] = [half, half]
    if any(len(pair) > 2 for pair in pairs) and _existing(path, ".fam", ".psam"):
        listed = _companion(path, (".fam", ".psam"), _FAM, "FID IID").to_numpy().tolist()
        known = {"_".join(pair): pair for pair in listed}
        pairs = [known.get(name, pair) for name, pair in zip(joined, pairs, strict=True)]
    if doubtful := [name for name, pair in zip(joined, pairs, strict=True) if len(pair) > 2]:
        warn(
            f"In {str(path)!r}, {listing(doubtful, 3)} cannot be parted into family and id, so every id is its whole "
            "FID_IID. To have the IIDs, put the fam file beside it."
        )
    if not pairs or any(len(pair) != 2 for pair in pairs):
        return joined
    families, ids = zip(*pairs, strict=True)
    return plink_ids(families, ids, repr(str(path)))
