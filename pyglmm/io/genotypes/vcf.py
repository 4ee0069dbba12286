"""Variant Call Format, line by line. The counted allele is ALT. A dosage (DS) is used where there is one."""

import re
from functools import lru_cache

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, listing, warn
from pyglmm.io.genotypes.store import Packer, describe
from pyglmm.io.text import FilePath, read_lines

_FIXED = 9  # columns before the samples
_BLOCK = 200  # lines


def read(path: FilePath) -> tuple[Packer, pd.DataFrame]:
    what = repr(str(path))
    lines = (
        (number, line.rstrip().split("\t")) for number, line in enumerate(read_lines(path), start=1) if line.strip()
    )
    header = next((fields for _, fields in lines if not fields[0].startswith("##")), [""])
    if header[0] != "#CHROM" or len(header) <= _FIXED:
        raise PyglmmError(f"{what} has no #CHROM line with samples, separated by tabs. Check that it holds genotypes.")
    packer, block, described, skipped = Packer(header[_FIXED:], what), [], [], []
    for number, fields in lines:
        if len(fields) != len(header):
            raise PyglmmError(
                f"Line {number} of {what} has {len(fields)} fields, and the header {len(header)}. "
                "The file may be truncated: write it again."
            )
        chromosome, position, name, reference, alternative = fields[:5]
        if "," in alternative:
            skipped.append(f"{chromosome}:{position}")
            continue
        try:
            block.append(_dosages(fields[_FIXED - 1].split(":"), fields[_FIXED:]))
        except ValueError as error:
            raise PyglmmError(f"Line {number} of {what} cannot be read: {error}. Mend or remove it.") from None
        described.append((name, chromosome, position, alternative, reference))
        if len(block) == _BLOCK:
            packer.add(np.array(block))
            block.clear()
    if block:
        packer.add(np.array(block))
    if skipped:
        warn(
            f"In {what}, {len(skipped):,} sites with more than two alleles were left out ({listing(skipped, 3)}). "
            "To keep them, split each into sites of two alleles."
        )
    return packer, describe(*np.array(described, object).reshape(-1, 5).T)


def _dosages(keys: list[str], samples: list[str]) -> list[float]:
    if keys == ["GT"]:
        return list(map(_count, samples))
    if "GT" not in keys and "DS" not in keys:
        raise ValueError("it has neither GT nor DS")
    calls = (dict(zip(keys, sample.split(":"), strict=False)) for sample in samples)
    return [_count(call.get("GT", ".")) if call.get("DS", ".") == "." else _dosage(call["DS"]) for call in calls]


def _dosage(text: str) -> float:
    if not 0 <= (value := float(text)) < np.inf:
        raise ValueError(f"{text!r} is not a dosage")
    return value


@lru_cache(1000)
def _count(call: str) -> float:
    if not re.fullmatch(r"[/|]?[01.]([/|][01.])*", call):
        raise ValueError(f"{call!r} is not a call of two alleles")
    return np.nan if "." in call else call.count("1")
