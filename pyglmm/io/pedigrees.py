"""Pedigrees, as a frame of `id`, `dam` and `sire`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, listing, rows, warn
from pyglmm.io.ids import as_ids, lookalikes, within_families
from pyglmm.io.pedigree_columns import ROW_NUMBERS, Columns, find_columns
from pyglmm.io.pedigree_files import read_pedigree_cells
from pyglmm.io.roles import CODES, PARENTS, UNKNOWN, plain, role
from pyglmm.io.tables import as_frame
from pyglmm.io.text import FilePath, is_path
from pyglmm.progress import stage


def read_pedigree(path: FilePath) -> pd.DataFrame:
    """Read a pedigree, with or without a header.

    Columns are found by name (dam, mother, mum; sire, father, dad; mgs), or else are the first three. An unknown parent
    is 0, -1, NA, `*`, `.` or empty. A parent without a row gets one, as a founder.

    Parameters
    ----------
    path
        Any file that `read_table` reads, or a PLINK fam file.

    Returns
    -------
    pandas.DataFrame
        The columns `id`, `dam` and `sire`, which hold strings, or NA for an unknown parent. If some animal's dam is
        unknown and its maternal grandsire is not, there is a column `mgs` too.

    Examples
    --------
    >>> pedigree = pyglmm.read_pedigree(pyglmm.datasets.path("herd_pedigree"))
    >>> pedigree.tail(2)
             id    dam  sire
    1498  a1499  a1047  a902
    1499  a1500   a905  a906
    """
    return as_pedigree(path, named=True)


@stage("Reading the pedigree")
def as_pedigree(source: Any, groups: Sequence[str] = (), named: bool = False) -> pd.DataFrame:
    """Read any source as a tidy pedigree.

    Genetic `groups` may be parents, and get no row. `named` is whether it will matter which parent is the dam.
    """
    frame = pedigree_table(source)
    columns = find_columns(frame)
    names = (frame.columns[columns.places[part]] for part in ("id", "dam", "sire") if part in columns.places)
    taken = listing(name if isinstance(name, str) else f"column {name + 1}" for name in names)
    reading = f"By position, {taken} were taken as the pedigree's id, dam and sire."
    try:
        pedigree = _tidy(links(frame, columns), groups)
    except PyglmmError as error:
        advice = f"{reading} If that is wrong, name the three." if columns.by_position else columns.doubt
        raise PyglmmError(f"{error} {advice}".strip()) from None
    if columns.doubt:
        warn(columns.doubt)
    others = sum(name not in ROW_NUMBERS for name in frame.columns) > 3
    if columns.by_position and (others or (named and 2 * pedigree["dam"].nunique() < pedigree["sire"].nunique())):
        doubt = "There are other columns too" if others else "That gives far fewer dams than sires"
        warn(f"{reading} {doubt}: name the three to be sure.")
    return pedigree


def pedigree_table(source: Any) -> pd.DataFrame:
    """Read a pedigree's table with all its columns.

    An index without a name counts as one if only the parents' columns are named, since it may hold the ids.
    """
    cells = read_pedigree_cells(source) if is_path(source) else source
    if not isinstance(cells, pd.DataFrame) or cells.columns.nlevels > 1 or cells.index.names != [None]:
        return as_frame(cells, "The pedigree")
    roles = set(map(role, cells.columns))
    labelled = "id" not in roles and roles & set(PARENTS) and not cells.index.equals(pd.RangeIndex(len(cells)))
    frame = cells.reset_index(drop=True)
    return pd.concat([frame, pd.Series(cells.index, name="")], axis=1) if labelled else frame


def links(frame: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    """Each row's id and parents as text, with None for an unknown parent."""
    found = {part: as_ids(frame.iloc[:, place]) for part, place in columns.places.items()}
    order = ["id", *PARENTS[: 2 + ("mgs" in found)]]
    pedigree = pd.DataFrame({part: found.get(part, np.full(len(frame), None)) for part in order}, dtype=object)
    taken = set(pedigree["id"][pedigree["id"].isin(CODES)])
    pedigree = pedigree.mask(pedigree.isin([word for word in UNKNOWN if word not in taken]), None)
    family = next((j for j, name in enumerate(frame.columns) if plain(name) in ("fid", "famid")), None)
    return pedigree if family in (None, *columns.places.values()) else _by_family(pedigree, frame.iloc[:, family])


def _by_family(pedigree: pd.DataFrame, families: pd.Series) -> pd.DataFrame:
    """Join ids to their families where they repeat. A parent with such an id is in its offspring's family."""
    ids = pedigree["id"]
    if ids.hasnans or (ids == (full := pd.Series(within_families(families, ids), dtype=object))).all():
        return pedigree
    once = full.set_axis(ids)[~ids.duplicated(keep=False).to_numpy()]
    prefix = pd.Series([whole.removesuffix(iid) for whole, iid in zip(full, ids, strict=True)], dtype=object)
    parents = {
        parent: pedigree[parent].map(once).astype(object).fillna(prefix + pedigree[parent])
        for parent in pedigree.columns[1:]
    }
    return pd.DataFrame({"id": full, **parents}, dtype=object).where(pedigree.notna(), None)


def _tidy(pedigree: pd.DataFrame, groups: Sequence[str]) -> pd.DataFrame:
    if pedigree["id"].hasnans:
        raise PyglmmError(f"The pedigree has no id in {rows(pedigree['id'].isna())}. Fill those in or remove them.")
    if (pedigree[["dam", "sire"]] == "0").any().all():
        raise PyglmmError(
            "In the pedigree, 0 is an id and is given as both a dam and a sire, so it may also stand for an unknown "
            "parent. Write unknown parents as NA and remove that row, or give the animal another id."
        )
    if "mgs" in pedigree:
        pedigree = _with_grandsires(pedigree, groups)
    if pedigree["id"].duplicated().any():
        pedigree = pedigree.drop_duplicates()
        if len(repeated := pedigree["id"][pedigree["id"].duplicated()].unique()):
            raise PyglmmError(f"The pedigree gives different parents for {listing(repeated)}. Keep one row for each.")
    parents = pd.Index(pedigree.iloc[:, 1:].to_numpy().ravel(order="F"), dtype=object).dropna().unique()
    if groups:
        is_group = pedigree["id"].isin(groups)
        if bad := [
            *pedigree["id"][is_group & pedigree.iloc[:, 1:].notna().any(axis=1)],
            *set(groups).difference(parents),
        ]:
            raise PyglmmError(
                f"The genetic groups {listing(bad)} have parents, or are nobody's parent. Check the labels."
            )
        pedigree, parents = pedigree[~is_group], parents[~parents.isin(groups)]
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
        pedigree = pd.concat([pd.DataFrame(dict.fromkeys(pedigree) | {"id": founders}, dtype=object), pedigree])
    return pedigree.reset_index(drop=True)


def _with_grandsires(pedigree: pd.DataFrame, groups: Sequence[str]) -> pd.DataFrame:
    """Keep `mgs` only beside an unknown dam. For a known dam's offspring, the maternal grandsire is her sire."""
    known = pedigree["dam"].notna() & ~pedigree["dam"].isin(groups)
    told = pedigree.loc[known, ["dam", "mgs"]].dropna().set_axis(["id", "sire"], axis=1)
    sires = pd.concat([pedigree[["id", "sire"]].dropna(), told]).drop_duplicates()
    if len(torn := sires["id"][sires["id"].duplicated() & sires["id"].isin(told["id"])].unique()):
        warn(
            f"The maternal grandsires given for the offspring of {listing(torn)} disagree with those dams' sires, or "
            "with each other, and were left out."
        )
    told = told[~told["id"].isin(torn)].drop_duplicates()
    pedigree = pedigree.assign(
        sire=pedigree["sire"].where(pedigree["sire"].notna(), pedigree["id"].map(told.set_index("id")["sire"])),
        mgs=pedigree["mgs"].mask(known),
    )
    pedigree = pd.concat([pedigree, told[~told["id"].isin(pedigree["id"])]], ignore_index=True).astype(object)
    pedigree = pedigree.where(pedigree.notna(), None)
    return pedigree if pedigree["mgs"].notna().any() else pedigree.drop(columns="mgs")
