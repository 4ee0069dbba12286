"""Calls that are spelt as pairs of alleles, in HapMap and PLINK's ped and tped. The rarer allele is counted."""

from collections.abc import Iterable

import numpy as np

from pyglmm.errors import PyglmmError
from pyglmm.io.genotypes.sites import MULTIALLELIC, Variant, Variants, check_width, header_fields, numbered_lines
from pyglmm.io.genotypes.store import Packed
from pyglmm.io.text import FilePath

_UNKNOWN = ("0", "N", ".")
_HAPMAP_FIXED = 11  # columns before the samples
# The calls that HapMap files write as one letter, and those that are missing.
_IUPAC = {"R": "AG", "Y": "CT", "S": "CG", "W": "AT", "K": "GT", "M": "AC", "0": "+-", "NA": "NN"}
_IUPAC |= {letter: 2 * letter for letter in "ACGTN+-"}


class Alleles(dict[str, int]):
    """A table that gives each allele a number when it first appears. A missing allele is 0."""

    def __init__(self) -> None:
        super().__init__(dict.fromkeys(_UNKNOWN, 0))
        self.names = [""]

    def __missing__(self, name: str) -> int:
        self[name] = len(self.names)
        self.names.append(name)
        return self[name]

    def pairs(self, alleles: Iterable[str]) -> np.ndarray:
        """The numbers of these alleles, two to a row."""
        numbers = np.fromiter(map(self.__getitem__, alleles), np.int64)
        return numbers.astype(np.min_scalar_type(len(self.names))).reshape(-1, 2)

    def add_counts(self, sites: Variants, site: Variant, pairs: np.ndarray, split: bool) -> None:
        """Add a site from each id's pair. The commonest allele is not counted, nor in a tie the first by its name."""
        first, second = np.ascontiguousarray(pairs.T)
        called = (first > 0) & (second > 0)
        numbers, counts = np.unique(np.append(first[called], second[called]), return_counts=True)
        ranked = sorted(zip(-counts, (self.names[number] for number in numbers), numbers, strict=True))
        (_, commonest, _), *rarer = ranked or [(0, "", 0)]
        if len(rarer) > 1 and not split:
            sites.leave_out(site, *MULTIALLELIC)
            return
        for _, name, number in rarer or [(0, "", 0)]:
            dosages = np.add(first == number, second == number, dtype=float)
            sites.add(site._replace(counted=name, other=commonest), np.where(called, dosages, np.nan))


def read_hapmap(path: FilePath, split: bool) -> Packed:
    lines = ((number, line) for number, line in numbered_lines(path) if not line.startswith("##"))
    header, separator = header_fields(next(lines)[1])
    sites = Variants(header[_HAPMAP_FIXED:], path)
    for number, line in lines:
        check_width(fields := line.rstrip().split(separator), len(header), "the header", number, path)
        calls, alleles = fields[_HAPMAP_FIXED:], Alleles()
        spelt = {call: _IUPAC.get(call.upper(), call.upper().replace("/", "")) for call in set(calls)}
        if "-" not in fields[1]:  # unless a deletion is among the site's alleles, this is a missing call
            spelt = {call: pair.replace("-", "N") for call, pair in spelt.items()}
        if bad := [call for call, pair in spelt.items() if len(pair) != 2]:
            raise PyglmmError(
                f"Line {number} of {str(path)!r} has the call {min(bad)!r}. HapMap's are two alleles, such as AG, or "
                "one IUPAC letter. For dosages, use VCF or a table."
            )
        pairs = alleles.pairs("".join(map(spelt.__getitem__, calls)))
        alleles.add_counts(sites, Variant(fields[0], fields[2], fields[3]), pairs, split)
    return sites.finish()
