"""PLINK's binary files. The counted allele is the first of the bim file, as in PLINK's own raw files."""

from pathlib import Path

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError
from pyglmm.io.genotypes.store import ABSENT, Packer, chunks, describe
from pyglmm.io.text import decode, read_bytes
from pyglmm.progress import stage

_MAGIC = b"\x6c\x1b\x01"


def find_bed(path: Path) -> Path | None:
    """From any of the three files, or from the name that they share."""
    if path.suffix in (".bed", ".bim", ".fam"):
        return path.with_suffix(".bed")
    bed = Path(f"{path}.bed")
    return bed if not path.is_file() and bed.is_file() else None


def read(bed: Path) -> tuple[Packer, pd.DataFrame]:
    from bed_reader import open_bed

    if read_bytes(bed, len(_MAGIC)) != _MAGIC:
        raise PyglmmError(f"{str(bed)!r} is not a PLINK bed file in marker order. Write it with plink --make-bed.")
    fam, bim = (_six_columns(bed.with_suffix(suffix)) for suffix in (".fam", ".bim"))
    _check_size(bed, len(fam), len(bim))
    packer = Packer(fam[:, 1], repr(str(bed)))
    with (
        open_bed(bed, iid_count=len(fam), sid_count=len(bim), num_threads=1) as file,
        stage("Reading genotypes", len(bim)) as progress,
    ):
        for own in chunks(len(bim), len(fam)):
            calls = file.read(np.s_[:, own], dtype="int8").T.view(np.uint8)
            packer.add_calls(calls | (calls > 2) * np.uint8(ABSENT))  # bed_reader has its own code for a missing call
            progress.update(len(calls))
    return packer, describe(*bim[:, [1, 0, 3, 4, 5]].T)


def _six_columns(path: Path) -> np.ndarray:
    lines = [(number, line.split()) for number, line in enumerate(decode(read_bytes(path), path).split("\n"), start=1)]
    for number, fields in lines:
        if len(fields) not in (0, 6):
            raise PyglmmError(f"Line {number} of {str(path)!r} has {len(fields)} fields, and needs 6. Mend that line.")
    return np.array([fields for _, fields in lines if fields], object).reshape(-1, 6)


def _check_size(bed: Path, ids: int, markers: int) -> None:
    width, size = -(-ids // 4), bed.stat().st_size
    remedy = "Use the three files that PLINK wrote together."
    if size != (expected := len(_MAGIC) + width * markers) or not width * markers:
        raise PyglmmError(
            f"{str(bed)!r} has {size:,} bytes, but the {ids:,} individuals of its fam file and the {markers:,} markers "
            f"of its bim file need {expected:,}. It is truncated, or disagrees with them. {remedy}"
        )
    # Up to three individuals too few leave the size right. Their genotypes then show in what should be padding.
    if ids % 4:
        padding = np.memmap(bed, np.uint8, "r", len(_MAGIC), (markers, width))[:, -1] >> 2 * (ids % 4)
        if np.ptp(padding):
            raise PyglmmError(f"{str(bed)!r} has more individuals than the {ids:,} of its fam file. {remedy}")
