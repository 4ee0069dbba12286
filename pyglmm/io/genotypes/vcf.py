"""Variant Call Format 4.0 to 4.5, line by line. The counted allele is ALT.

A sample's value is its dosage (DS) where it has one, and otherwise its call (GT), of any ploidy. A line with neither
may give the probabilities of the genotypes (GP), whose mean is then the dosage.
"""

import math
import re
from functools import lru_cache

import numpy as np

from pyglmm.errors import PyglmmError, listing, warn
from pyglmm.io.genotypes.sites import (
    MULTIALLELIC,
    Variant,
    Variants,
    check_width,
    dosage,
    header_fields,
    numbered_lines,
)
from pyglmm.io.genotypes.store import Packed
from pyglmm.io.text import FilePath

_FIXED = 9  # columns before the samples
_UNSPECIFIED = ("<*>", "<NON_REF>")  # any allele that is not listed, which a gVCF adds to every site
_NO_CALLS = ("no calls or dosages (GT, DS or GP)", "To keep them, call their genotypes.")


def read(path: FilePath, split: bool) -> Packed:
    lines = ((number, line) for number, line in numbered_lines(path) if not line.lstrip().startswith("##"))
    header, separator = header_fields(next(lines, (0, ""))[1])
    if header[:1] != ["#CHROM"]:
        raise PyglmmError(f"{str(path)!r} has no #CHROM line above its sites. Write the file again, with its header.")
    if len(header) <= _FIXED:
        raise PyglmmError(f"{str(path)!r} is a VCF file of sites alone, with no samples. Give one with genotypes.")
    sites, ploidies = Variants(header[_FIXED:], path), set[int]()
    for number, line in lines:
        fields = line.rstrip(" ").split(separator)
        while len(fields) > len(header) and not fields[-1]:
            fields.pop()
        check_width(fields, len(header), "the header", number, path)
        try:
            _add_line(fields, sites, ploidies, split)
        except ValueError as error:
            raise PyglmmError(f"Line {number} of {str(path)!r} cannot be read: {error}. Mend or remove it.") from None
    if len(ploidies) > 1:
        warn(
            f"The calls in {str(path)!r} differ in ploidy ({listing(sorted(ploidies))}). Each was read as its number "
            "of ALT alleles, so a haploid call is 0 or 1."
        )
    elif ploidies:
        (sites.packer.ploidy,) = ploidies
    return sites.finish()


def _add_line(fields: list[str], sites: Variants, ploidies: set[int], split: bool) -> None:
    chromosome, position, name, reference, alternatives = fields[:5]
    site, alleles = Variant(name, chromosome, position, other=reference), alternatives.split(",")
    keys, samples = fields[_FIXED - 1].split(":"), fields[_FIXED:]
    counted = [k for k, allele in enumerate(alleles, start=1) if allele not in _UNSPECIFIED] or [1]
    if len(counted) > 1 and not split:
        sites.leave_out(site, *MULTIALLELIC)
    elif "GT" in keys or "DS" in keys:
        calls, dosages = _values("GT", keys, samples), _values("DS", keys, samples) if "DS" in keys else None
        parsed = {call: _alleles(call, len(alleles)) for call in set(calls)}
        ploidies.update(len(numbers) for numbers in parsed.values() if numbers)
        known = {call: numbers for call, numbers in parsed.items() if numbers and {0, *counted}.issuperset(numbers)}
        for k in counted:
            counts = dict.fromkeys(parsed, math.nan) | {call: numbers.count(k) for call, numbers in known.items()}
            values = np.fromiter(map(counts.__getitem__, calls), float, len(calls))
            if dosages:
                given = {text: _dosage(text, k, len(alleles)) for text in set(dosages)}
                exact = np.fromiter(map(given.__getitem__, dosages), float, len(dosages))
                values = np.where(np.isnan(exact), values, exact)
            sites.add(site._replace(counted=alleles[k - 1]), values)
    elif "GP" in keys and len(alleles) == 1:
        probabilities = _values("GP", keys, samples)
        ploidies.update(text.count(",") for text in probabilities if "," in text)
        sites.add(site._replace(counted=alleles[0]), list(map(_expected_count, probabilities)))
    else:
        sites.leave_out(site, *_NO_CALLS)


def _values(key: str, keys: list[str], samples: list[str]) -> list[str]:
    """Each sample's text for this key. A sample may leave out its last values."""
    if key not in keys:
        return ["."] * len(samples)
    if (place := keys.index(key)) == 0:
        return samples if len(keys) == 1 else [sample.partition(":")[0] for sample in samples]
    return [parts[place] if len(parts := sample.split(":", place + 1)) > place else "." for sample in samples]


@lru_cache(1000)
def _alleles(call: str, alternatives: int) -> tuple[int, ...]:
    """The numbers of a call's alleles, with 0 for REF. There are none if any is missing."""
    if not re.fullmatch(r"([/|]?(\d+|\.)([/|](\d+|\.))*)?", call):
        raise ValueError(f"{call!r} is not a call")
    alleles = tuple(map(int, re.findall(r"\d+", call)))
    if max(alleles, default=0) > alternatives:
        raise ValueError(f"{call!r} is not a call of its {alternatives + 1} alleles")
    return () if "." in call else alleles


def _numbers(text: str) -> list[float]:
    return [math.nan if part in (".", "") else dosage(part) for part in text.split(",")]


def _dosage(text: str, allele: int, alternatives: int) -> float:
    """Read one allele's dosage. It is NaN if the text is missing, or is one number for several alleles."""
    values = _numbers(text)
    if len(values) > alternatives:
        raise ValueError(f"{text!r} has more dosages than there are ALT alleles")
    return values[allele - 1] if len(values) == alternatives else math.nan


def _expected_count(text: str) -> float:
    """Give the mean count, from the probabilities of 0, 1, 2 ... copies. Up to version 4.2 they may be phred-scaled."""
    values = _numbers(text)
    if len(values) < 2 or not any(values):
        return math.nan
    if sum(values) > 1.5:  # phred-scaled ones add up to at least 6
        values = [10 ** ((min(values) - value) / 10) for value in values]
    return sum(count * value for count, value in enumerate(values)) / sum(values)
