"""Genotypes as a matrix of numbers: an array, a frame, a table or PLINK's raw file."""

from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, listing, warn
from pyglmm.io.genotypes import blupf90
from pyglmm.io.genotypes.sites import describe
from pyglmm.io.genotypes.store import Packed, Packer, chunks
from pyglmm.io.ids import as_ids, label, within_families
from pyglmm.io.roles import plain
from pyglmm.io.tables import as_frame, read_cells
from pyglmm.io.text import FilePath
from pyglmm.progress import stage

_SAMPLE = 200  # rows from which the greatest dosage is judged
_MOST_COPIES = 12  # a greater number is no dosage
# The names of columns, as `plain` spells them.
_RAW = ("iid", "pat", "mat", "sex", "phenotype")
_ID_NAMES = ("id", "iid", "animal", "sample", "individual", "line", "taxa", "gid", "animalid", "sampleid")
_ROW_NUMBERS = ("unnamed0", "index")
_NOT_MARKERS = (*_RAW, *_ROW_NUMBERS, "fid", "sid", "family", "sire", "dam", "father", "mother", "pheno", "chip")
_MARKER_NAMES = ("marker", "markerid", "markername", "snp", "snpid", "snpname", "rs", "rsid", "locus")
_CHROMOSOME, _POSITION = ("chr", "chrom", "chromosome"), ("pos", "position", "bp")
_OF_MARKERS = (*_CHROMOSOME, *_POSITION, "cm", "xcm", "ref", "alt", "counted", "alleles", "strand")


def from_array(source: Any, ids: Any, markers: Any, what: str = "the genotypes") -> Packed:
    values, packer = np.asarray(source), Packer(ids, what)
    if markers is None:
        markers = getattr(source, "columns", range(1, values.shape[-1] + 1 if values.ndim else 0))
    names = list(markers)
    if values.shape != (len(packer.ids), len(names)):
        raise PyglmmError(
            f"{what.capitalize()} have the shape {values.shape}, but there are {len(packer.ids)} ids and {len(names)} "
            "markers. They need a row for each id and a column for each marker."
        )
    with stage("Packing genotypes", len(names)) as progress:
        for chunk in chunks(len(names), len(values)):
            block, bad = _numbers(values[:, chunk])
            if bad.any():
                i, j = np.argwhere(bad)[0]
                raise PyglmmError(
                    f"In {what}, {packer.ids[i]!r} has {str(values[i, chunk][j])!r} at the marker "
                    f"{str(names[chunk][j])!r}. Genotypes must be numbers, such as 0, 1 and 2, or NA."
                )
            packer.add(block.T)
            progress.update(block.shape[1])
    return packer, pd.DataFrame(index=names)


def _numbers(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Convert cells to floats, and say which are neither finite numbers nor missing."""
    if cells.dtype.kind in "biuf":
        return cells.astype(float), np.isinf(cells)
    codes, words = pd.factorize(cells.ravel())
    numbers = pd.to_numeric(
        pd.Series(words, dtype=object).replace(r"^(\d),(\d+)$", r"\1.\2", regex=True), errors="coerce"
    ).to_numpy(float)
    values = np.append(numbers, np.nan)[codes].reshape(cells.shape)
    return values, ~np.isfinite(values) & (codes >= 0).reshape(cells.shape)


def from_frame(source: Any, what: str = "the genotypes", ploidy: int | None = None) -> Packed:
    if isinstance(source, np.ndarray | list):
        raise PyglmmError("An array of genotypes needs the id of each row: pyglmm.read_genotypes(array, ids).")
    frame = source if isinstance(source, pd.DataFrame) else as_frame(source, "The genotypes")
    if any(plain(name) in ("iid", *_MARKER_NAMES) for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    roles = [plain(name) for name in frame.columns]
    if not set(_ID_NAMES).intersection(roles) and (column := _names_of_markers(frame, roles)) is not None:
        return _from_marker_rows(frame, roles, column, what)
    ids, values = _ids_and_markers(frame, roles, what)
    if values.shape[1] == 1 and all(map(blupf90.is_run, values.iloc[:, 0])) and len(values):
        return blupf90.from_runs(zip(ids, values.iloc[:, 0], strict=True), what, ploidy)
    if not set(_RAW).issubset(roles):
        return from_array(values, ids, None, what)
    parts = pd.Series(values.columns, dtype=str).str.extract(r"^(.*?)(?:_([^_(]+)(?:\(/(.*)\))?)?$").fillna("")
    additive = (parts[1] != "HET").to_numpy()  # PLINK's AD files follow each marker with its heterozygosity
    packer, _ = from_array(values if additive.all() else values.iloc[:, additive], ids, None, what)
    return packer, describe(parts[additive].set_axis(["name", "counted", "other"], axis=1), what)


def _ids_and_markers(frame: pd.DataFrame, roles: list[str], what: str) -> tuple[Any, pd.DataFrame]:
    """Find the ids, and leave out the columns before the markers that tell of the individuals."""
    named = [j for j, role in enumerate(roles) if role in _ID_NAMES]
    if "iid" not in roles and len(named) > 1:
        raise PyglmmError(f"In {what}, the columns {listing(frame.columns[named])} could each hold the ids. Keep one.")
    column = roles.index("iid") if "iid" in roles else next(iter(named), None)
    if column is None and frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame))):
        if frame.empty or (pd.api.types.is_numeric_dtype(frame.iloc[:, 0]) and roles[0] != "unnamed0"):
            raise PyglmmError("The genotypes have no ids. Put them in the frame's index, or in a column called 'id'.")
        column = 0
    leading = list(takewhile(lambda j: j == column or j in named or roles[j] in _NOT_MARKERS, range(len(roles))))
    if others := [j for j in leading if j != column and roles[j] not in _ROW_NUMBERS and "iid" not in roles]:
        warn(f"In {what}, the columns {listing(frame.columns[others])} were left out, as they are not markers.")
    ids = frame.index if column is None else frame.iloc[:, column]
    if families := [j for j in leading if j != column and roles[j] in ("fid", "family")]:
        ids = plink_ids(frame.iloc[:, families[0]], ids, what)
    kept = [j for j in range(len(leading), len(roles)) if j != column]
    return ids, frame if len(kept) == len(roles) else frame.iloc[:, kept]


def plink_ids(families: Any, ids: Any, what: str) -> np.ndarray:
    """The IIDs, or FID_IID for every individual if an IID is in several families."""
    iids, whole = as_ids(list(ids)), within_families(list(families), list(ids))
    if pd.isna(iids).any() or (iids == whole).all():
        return iids
    repeated = pd.unique(iids[pd.Index(iids).duplicated()])
    warn(
        f"In {what}, the ids {listing(repeated, 3)} are in several families, so every individual is named FID_IID, "
        f"such as {whole[0]!r}. Name them so in the data too."
    )
    return whole


def _names_of_markers(frame: pd.DataFrame, roles: list[str]) -> int | None:
    """The column that names the markers, in a table that has a row for each."""
    column = next((j for j, role in enumerate(roles[:3]) if role in _MARKER_NAMES), None)
    if column is None:
        return None
    values, bad = _numbers(frame.iloc[:, [column]].to_numpy(object))
    numbered = len(np.unique(values)) == len(values) and values.max(initial=0) > _MOST_COPIES
    return column if bad.any() or numbered else None


def _from_marker_rows(frame: pd.DataFrame, roles: list[str], column: int, what: str) -> Packed:
    def first(names: tuple[str, ...]) -> Any:
        found = (frame.iloc[:, j] for j in range(start) if roles[j] in names)
        return next((values.map(label, na_action="ignore").fillna("").to_numpy(object) for values in found), "")

    start = sum(1 for _ in takewhile(lambda j: j <= column or roles[j] in _OF_MARKERS, range(len(roles))))
    packer, _ = from_array(frame.iloc[:, start:].to_numpy().T, frame.columns[start:], frame.iloc[:, column], what)
    fields = {"name": _MARKER_NAMES, "chromosome": _CHROMOSOME, "position": _POSITION, "counted": ("counted",)}
    return packer, describe(pd.DataFrame({field: first(names) for field, names in fields.items()}), what)


def read(path: FilePath, ploidy: int | None) -> Packed:
    cells, _ = read_cells(path)
    if cells.columns.inferred_type != "string":
        values = cells.to_numpy(object)
        names, values = (values[0], values[1:]) if _has_header(values, ploidy) else (np.arange(values.shape[1]), values)
        if pd.isna(names[0]) and len(names) > 1 and plain(names[1]) in (*_ID_NAMES, *_MARKER_NAMES, "fid"):
            names, values = names[1:], values[:, 1:]  # R's row numbers
        cells = pd.DataFrame(values, columns=names, dtype=object)
    return from_frame(cells, repr(str(path)), ploidy)


def _has_header(values: np.ndarray, ploidy: int | None) -> bool:
    """A first row of numbers may be the markers' names. Most are then above any dosage, or some are and all differ."""
    if values.shape[1] == 2 and blupf90.is_run(values[0, 1]):
        return False
    first, bad = _numbers(values[0, 1:])
    if bad.any() or pd.isna(values[0, 0]) or plain(values[0, 0]) in (*_ID_NAMES, *_MARKER_NAMES):
        return True
    most = np.fmax.reduce(_numbers(values[1:_SAMPLE, 1:])[0], axis=None, initial=ploidy or 2)
    above, distinct = first > most + 0.5, len(np.unique(first[~np.isnan(first)])) == len(first)
    return bool(2 * above.sum() > len(first) or (above.any() and distinct))
