"""Marker genotypes, from any of the usual formats."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pyglmm.errors import PyglmmError
from pyglmm.io.genotypes import matrices, plink, vcf
from pyglmm.io.genotypes.store import Genotypes
from pyglmm.io.text import is_path, read_start
from pyglmm.progress import stage

__all__ = ["Genotypes", "as_genotypes", "read_genotypes"]


def read_genotypes(source: Any, ids: Sequence[Any] | None = None, markers: Sequence[Any] | None = None) -> Genotypes:
    """Read genotypes or dosages, and keep them in one byte each.

    Missing calls get their marker's mean, and monomorphic markers are dropped. A warning counts both.

    Parameters
    ----------
    source
        The path of a PLINK bed file, with its bim and fam beside it; of a PLINK raw file; of a VCF file; or of a table
        with a row for each individual, its id first, and a column for each marker. Or such a frame, whose index may
        hold the ids. Or an array of individuals × markers.
    ids, markers
        The names of an array's rows and columns. Its markers are numbered from 1 unless they are named.
    """
    return as_genotypes(source, ids, markers)


@stage("Reading genotypes")
def as_genotypes(source: Any, ids: Any = None, markers: Any = None, report: bool = True) -> Genotypes:
    if ids is not None and not is_path(source):
        packer, described = matrices.from_array(source, ids, markers)
    elif ids is not None or markers is not None:
        raise PyglmmError("ids and markers name the rows and columns of an array, and markers needs ids.")
    elif isinstance(source, Genotypes):
        return source
    elif not is_path(source):
        packer, described = matrices.from_frame(source)
    elif bed := plink.find_bed(Path(source).expanduser()):
        packer, described = plink.read(bed)
    else:
        packer, described = (vcf.read if read_start(source).startswith("##fileformat=VCF") else matrices.read)(source)
    return packer.finish(described, report)
