"""Genotypes with a row for each individual: an array, a frame, a text table or PLINK's raw file."""

from typing import Any

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError
from pyglmm.io.genotypes.store import Packer, chunks, describe
from pyglmm.io.tables import as_frame, read_cells
from pyglmm.io.text import FilePath
from pyglmm.progress import stage

_RAW = ["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE"]
_ID_NAMES = ("id", "iid", "animal", "sample", "individual", "line", "taxa", "gid")


def from_array(source: Any, ids: Any, markers: Any, what: str = "the genotypes") -> tuple[Packer, pd.DataFrame]:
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
        for own in chunks(len(names), len(values)):
            block, bad = _numbers(values[:, own])
            if bad.any():
                i, j = np.argwhere(bad)[0]
                raise PyglmmError(
                    f"In {what}, {packer.ids[i]!r} has {str(values[i, own][j])!r} at the marker "
                    f"{str(names[own][j])!r}. Genotypes must be numbers, such as 0, 1 and 2, or NA."
                )
            packer.add(block.T)
            progress.update(block.shape[1])
    return packer, pd.DataFrame(index=names)


def _numbers(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As floats, and which cells are neither finite numbers nor missing."""
    if cells.dtype.kind in "biuf":
        return cells.astype(float), np.isinf(cells)
    codes, words = pd.factorize(cells.ravel())
    numbers = pd.to_numeric(
        pd.Series(words, dtype=object).replace(r"^(\d),(\d+)$", r"\1.\2", regex=True), errors="coerce"
    ).to_numpy(float)
    values = np.append(numbers, np.nan)[codes].reshape(cells.shape)
    return values, ~np.isfinite(values) & (codes >= 0).reshape(cells.shape)


def from_frame(source: Any, what: str = "the genotypes") -> tuple[Packer, pd.DataFrame]:
    if isinstance(source, np.ndarray | list):
        raise PyglmmError("An array of genotypes needs the id of each row: pyglmm.read_genotypes(array, ids).")
    frame = source if isinstance(source, pd.DataFrame) else as_frame(source, "The genotypes")
    if list(frame.columns[: len(_RAW)]) == _RAW:
        packer, _ = from_array(frame.iloc[:, len(_RAW) :], frame["IID"], None, what)
        parts = pd.Series(frame.columns[len(_RAW) :]).str.extract(r"^(.*?)(?:_([^_(]+)(?:\(/(.*)\))?)?$").fillna("")
        return packer, describe(parts[0], "", np.nan, parts[1], parts[2])
    column = next((j for j, name in enumerate(frame.columns) if str(name).lower() in _ID_NAMES), None)
    unlabelled = frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame)))
    if column is None and unlabelled:
        if frame.empty or pd.api.types.is_numeric_dtype(frame.iloc[:, 0]):
            raise PyglmmError("The genotypes have no ids. Put them in the frame's index, or in a column called 'id'.")
        column = 0
    if column is None:
        return from_array(frame, frame.index, None, what)
    return from_array(frame.iloc[:, np.arange(frame.shape[1]) != column], frame.iloc[:, column], None, what)


def read(path: FilePath) -> tuple[Packer, pd.DataFrame]:
    cells, _ = read_cells(path)
    if cells.columns.inferred_type == "string":
        return from_frame(cells, repr(str(path)))
    values = cells.to_numpy(object)
    first, bad = _numbers(values[:1, 1:])
    if bad.any() or (first > 2).any():
        names, values = values[0], values[1:]
    else:  # genotypes, and so no header
        names = np.arange(values.shape[1])
    if pd.isna(names[0]) and len(names) > 1 and str(names[1]).lower() in (*_ID_NAMES, "fid"):  # R's row numbers
        names, values = names[1:], values[:, 1:]
    return from_frame(pd.DataFrame(values, columns=names, dtype=object), repr(str(path)))
