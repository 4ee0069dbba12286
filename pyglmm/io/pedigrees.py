"""Pedigrees, as a frame of `id`, `dam` and `sire`."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, listing, rows, warn
from pyglmm.io.ids import as_ids, lookalikes
from pyglmm.io.tables import MISSING, as_frame, read_cells
from pyglmm.io.text import FilePath, is_path
from pyglmm.progress import stage

_NAMES = {
    "id": ("id", "animal", "self", "individual", "ind", "indiv", "iid", "offspring", "progeny"),
    "dam": ("dam", "mother", "mum", "mom", "mat", "seedparent"),
    "sire": ("sire", "father", "dad", "pat", "pollenparent"),
}
_ROW_NUMBERS = ("", "index", "level_0", "Unnamed: 0")
# These stand for an unknown parent, unless an animal has that id.
_WORDS = ("na", "null", "none", "unk", "unknown", "missing")
_CODES = ("-1", "-9", "-99", "-999", "?", "-", *("0" * n for n in range(1, 21)))
_CODES += tuple(spelt for word in _WORDS for spelt in (word, word.title(), word.upper()) if spelt not in MISSING)
_UNKNOWN = (*_CODES, "*", *MISSING)


def read_pedigree(path: FilePath) -> pd.DataFrame:
    """Read a pedigree into the columns `id`, `dam` and `sire`, which hold strings, or NA for an unknown parent.

    Columns are found by name (dam, mother, mum; sire, father, dad), or else are the first three. The header is
    optional. An unknown parent is 0, -1, NA, `*`, `.` or empty.
    A parent without a row gets one, as a founder.
    """
    return as_pedigree(path, named=True)


@stage("Reading the pedigree")
def as_pedigree(source: Any, groups: Sequence[str] = (), named: bool = False) -> pd.DataFrame:
    """Genetic `groups` may be parents, and get no row. `named` is whether it will matter which parent is the dam."""
    frame = _read(source) if is_path(source) else as_frame(source, "The pedigree")
    columns, by_position = find_columns(frame)
    taken = listing(name if isinstance(name, str) else f"column {name + 1}" for name in frame.columns[columns])
    reading = f"By position, {taken} were taken as the pedigree's id, dam and sire."
    try:
        pedigree = _tidy(frame.iloc[:, columns], groups)
    except PyglmmError as error:
        raise PyglmmError(
            f"{error} {reading} If that is wrong, name the three." if by_position else str(error)
        ) from None
    others = [name for name in frame.columns if name not in _ROW_NUMBERS]
    if by_position and (len(others) > 3 or (named and 2 * pedigree["dam"].nunique() < pedigree["sire"].nunique())):
        doubt = "There are other columns too" if len(others) > 3 else "That gives far fewer dams than sires"
        warn(f"{reading} {doubt}: name the three to be sure.")
    return pedigree


def _read(path: FilePath) -> pd.DataFrame:
    cells, _ = read_cells(path)
    if ".fam" in Path(path).suffixes and cells.shape[1] == 6:
        cells = cells.set_axis(["family", "id", "sire", "dam", "sex", "phenotype"], axis=1)
        if (shared := cells.groupby("id")["family"].nunique() > 1).any():
            raise PyglmmError(
                f"In {str(path)!r}, the ids {listing(shared.index[shared])} are in several families. Give each "
                "individual an id of its own."
            )
    elif cells.columns.inferred_type != "string" and _is_header(cells):
        above = len(cells) > 2 and _names_columns(cells.iloc[1]) and not _names_columns(cells.iloc[0])  # two headers
        cells = cells.iloc[1 + above :].set_axis(cells.iloc[int(above)].fillna(""), axis=1)
    return cells


def _role(name: object) -> str | None:
    word = re.sub(r"[\W_]", "", str(name).lower())
    return next((role for role, names in _NAMES.items() if word in names or word.removesuffix("id") in names), None)


def _names_columns(row: pd.Series) -> bool:
    return len({_role(name) for name in row} - {None}) >= 2


def _is_header(cells: pd.DataFrame) -> bool:
    """A first row of data has an unknown parent, a number, or an id that comes again."""
    first = cells.iloc[0, :3]
    if _names_columns(cells.iloc[0]) or _names_columns(cells.iloc[1]):
        return True
    if first.hasnans or first.isin(_UNKNOWN).any() or first.str.isdecimal().any():
        return False
    if cells.iloc[1:, :3].isin(first.tolist()).any(axis=None):
        return False
    # Nothing else links this row to the others, so it is data only if its cells are spelt like theirs.
    shapes = cells.iloc[:50, 0].str.replace(r"\d+", "0", regex=True)
    return not (shapes.iloc[1:] == shapes.iloc[0]).any()


def find_columns(frame: pd.DataFrame) -> tuple[list[int], bool]:
    """The places of the id, the dam and the sire, and whether a parent's had to be taken by position."""
    roles = [_role(name) for name in frame.columns]
    if len(roles) < 3:
        raise PyglmmError(f"A pedigree needs the columns id, dam and sire. This one has {listing(frame.columns)}.")
    for parent in ("dam", "sire"):
        if roles.count(parent) > 1:
            names = listing(name for name, role in zip(frame.columns, roles, strict=True) if role == parent)
            raise PyglmmError(f"The pedigree's columns {names} could each be the {parent}. Keep one of them.")
    others = (i for i, role in enumerate(roles) if role is None and frame.columns[i] not in _ROW_NUMBERS)
    found = [roles.index(role) if role in roles else next(others, -1) for role in _NAMES]
    return [0, 1, 2] if -1 in found else found, "dam" not in roles or "sire" not in roles


def _tidy(frame: pd.DataFrame, groups: Sequence[str] = ()) -> pd.DataFrame:
    pedigree = pd.DataFrame({role: as_ids(frame.iloc[:, i]) for i, role in enumerate(_NAMES)}, dtype=object)
    taken = set(pedigree["id"][pedigree["id"].isin(_CODES)])
    unknown = [word for word in _UNKNOWN if word not in taken]
    pedigree = pedigree.mask(pedigree.isin(unknown), None)
    if pedigree["id"].hasnans:
        raise PyglmmError(f"The pedigree has no id in {rows(pedigree['id'].isna())}. Fill those in or remove them.")
    if "0" not in unknown and (pedigree[["dam", "sire"]] == "0").any().all():
        raise PyglmmError(
            "In the pedigree, 0 is an id and is given as both a dam and a sire, so it may also stand for an unknown "
            "parent. Write unknown parents as NA and remove that row, or give the animal another id."
        )
    if pedigree["id"].duplicated().any():
        pedigree = pedigree.drop_duplicates()
        if len(repeated := pedigree["id"][pedigree["id"].duplicated()].unique()):
            raise PyglmmError(f"The pedigree gives different parents for {listing(repeated)}. Keep one row for each.")
    parents = pd.Index(np.concatenate([pedigree["dam"], pedigree["sire"]]), dtype=object).dropna().unique()
    if groups:
        own = pedigree["id"].isin(groups)
        if bad := [
            *pedigree["id"][own & pedigree[["dam", "sire"]].notna().any(axis=1)],
            *set(groups).difference(parents),
        ]:
            raise PyglmmError(
                f"The genetic groups {listing(bad)} have parents, or are nobody's parent. Check the labels."
            )
        pedigree, parents = pedigree[~own], parents[~parents.isin(groups)]
    if len(founders := parents[~parents.isin(pedigree["id"])]):
        twins = lookalikes(founders, pedigree["id"])
        doubt = f" Check that {listing(twins)} are not {listing(twins.values())}." if twins else ""
        selfed = pedigree["dam"][pedigree["dam"].isin(founders) & (pedigree["dam"] == pedigree["sire"])]
        for parent, count in selfed.value_counts()[:1].items():
            doubt += (
                f" {parent!r} is both the dam and the sire of {count:,} animals, which makes them selfed full sibs. If "
                "it stands for an unknown parent, write NA."
            )
        warn(
            f"Parents with no row in the pedigree were added as founders ({len(founders)}): {listing(founders)}.{doubt}"
        )
        pedigree = pd.concat([pd.DataFrame({"id": founders, "dam": None, "sire": None}, dtype=object), pedigree])
    return pedigree.reset_index(drop=True)
