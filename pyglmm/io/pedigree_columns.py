"""Which column of a pedigree is the id, which the dam and which the sire: by their names, or else by what they hold."""

import re
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import pandas as pd

from pyglmm.errors import PyglmmError, listing
from pyglmm.io.ids import as_ids
from pyglmm.io.roles import PARENTS, UNKNOWN, plain, role, usual_role

ROW_NUMBERS = ("", "index", "level_0", "Unnamed: 0")

_NEVER_IDS = re.compile(r"sex|gender|gen(eration)?|year|yob|dob|born|birth.*|date|herd|breed|mgd|pgs|pgd")
SEXES = {"m": "sire", "male": "sire", "f": "dam", "female": "dam"}


class Columns(NamedTuple):
    places: dict[str, int]  # the column of the id, and of each of `PARENTS` that has one
    by_position: bool  # whether a parent's column has no name that says so
    doubt: str = ""  # what a warning should say, if anything


class _Contents:
    """The columns of a pedigree's table as ids. Each is worked out only if the names leave a doubt."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame, self.ids = frame, cache(self._ids)

    def _ids(self, column: int) -> pd.Series:
        try:
            ids = pd.Series(as_ids(self.frame.iloc[:, column]), dtype=object)
        except (PyglmmError, TypeError):  # huge numbers, or lists
            return pd.Series([None] * len(self.frame), dtype=object)
        return ids.mask(ids.isin(UNKNOWN), None)

    def is_key(self, column: int, parents: Sequence[int] = ()) -> bool:
        """Whether each row has a value of its own, or shares it only with rows that have the same `parents`."""
        rows = pd.DataFrame({j: self.ids(j) for j in (column, *parents)})
        return (rows.drop_duplicates() if parents else rows)[column].is_unique

    def counts_rows(self, column: int) -> bool:
        """Whether a column runs 1, 2, 3, after any 0."""
        ids = self.ids(column).dropna().tolist()
        return len(ids) >= len(self.frame) - 1 and ids == list(map(str, range(1, len(ids) + 1)))

    def listed(self, column: int, parents: list[int]) -> float:
        """The share of the parents that are among a column's ids, or -1 if some animal would be its own parent."""
        ids, known = self.ids(column), [self.ids(parent).dropna() for parent in parents]
        if any((parent_ids == ids[parent_ids.index]).any() for parent_ids in known):
            return -1.0
        distinct = pd.concat(known).drop_duplicates() if known else ids[:0]
        return float(distinct.isin(ids).mean()) if len(distinct) else 0.0


def find_columns(frame: pd.DataFrame) -> Columns:
    names, contents = list(frame.columns), _Contents(frame)
    places = {parent: place for parent in PARENTS if (place := _named(names, parent)) is not None}
    if len(places) == 1 and plain(names[min(places.values())]) in SEXES:  # on its own, `male` is the animal's sex
        places = {}
    free = [j for j, name in enumerate(names) if role(name) not in PARENTS and not _NEVER_IDS.fullmatch(plain(name))]
    labelled = [j for j in free if names[j] not in ROW_NUMBERS]
    if not free or (not places and len(names) < 3):
        raise PyglmmError(f"A pedigree needs the columns id, dam and sire. This one has {listing(names)}.")
    if not places:
        return _by_position(contents, labelled if len(labelled) >= 3 else list(range(len(names))))
    places["id"], doubt = _animal(contents, free, list(places.values()))
    lacking = [parent for parent in (("sire",) if "mgs" in places else ("dam", "sire")) if parent not in places]
    rest = [j for j in labelled if j != places["id"] and role(names[j]) is None]
    for parent in lacking:
        linked = [j for j in rest if contents.listed(places["id"], [j]) > 0 and contents.ids(j).hasnans]
        whole = [j for j in rest if not contents.ids(j).str.contains(r"^-?\d+\.\d+$", na=False).any()]
        if linked or whole:
            if not linked:
                doubt += f" {names[whole[0]]!r} was taken as the {parent}, though none of its values is an id."
            return Columns(places | {parent: (linked or whole)[0]}, True, doubt.strip())
        doubt += f" The pedigree has no column for the {parent}, so each animal's is unknown. If it has one, name it."
    return Columns(places, False, doubt.strip())


def _named(names: list[object], parent: str) -> int | None:
    found = [j for j, name in enumerate(names) if usual_role(name) == parent]
    found = found or [j for j, name in enumerate(names) if role(name) == parent]
    if len(found) > 1:
        raise PyglmmError(
            f"The pedigree's columns {listing(names[j] for j in found)} could each be the {parent}. Keep one of them."
        )
    return found[0] if found else None


def _animal(contents: _Contents, free: list[int], parents: list[int]) -> tuple[int, str]:
    """Find the column of ids, which is the one that has the parents. A record number may be called ID too."""
    names = contents.frame.columns
    usual, named = ([j for j in free if rule(names[j]) == "id"] for rule in (usual_role, role))
    first = min(free, key=lambda j: (j not in usual, j not in named, names[j] in ROW_NUMBERS))
    if len(free) == 1:
        return first, ""
    shares = {first: contents.listed(first, parents)}
    for j in named if shares[first] == 1 else free:
        if j == first or not contents.is_key(j, parents * (j in named)) or contents.ids(j).equals(contents.ids(first)):
            continue
        share = contents.listed(j, parents)
        better = share > shares[first] and share >= 0.5 and not contents.counts_rows(j)
        if better or j in usual or (j in named and share >= shares[first] and contents.counts_rows(first)):
            shares[j] = share
    if len(shares) == 1:
        return first, ""
    # Small whole numbers are found in a record number by chance, so one counts for less beside a column called animal.
    scores = {j: share - 0.5 * (len(usual) > 1 and contents.counts_rows(j)) for j, share in shares.items()}
    best, second = sorted(scores, key=scores.__getitem__, reverse=True)[:2]
    if shares[best] > 0 >= shares[second] or (shares[best] == 1 > shares[second] and not contents.counts_rows(best)):
        return best, ""
    taken, other = (repr(names[j]) if names[j] else "the rows' names" for j in (best, second))
    return best, f"The pedigree's ids were taken from {taken}, and not {other}. If that is wrong, remove {taken}."


def _by_position(contents: _Contents, columns: list[int]) -> Columns:
    """Take the first three columns as the id and the parents.

    A record number or a family before the id is passed over, and so is another column before the parents.
    """
    named = [j for j in columns if usual_role(contents.frame.columns[j]) == "id"]
    if len(columns) > 3 and not named and _follows_a_label(contents, *columns[:4]):
        columns = columns[1:]
    animal = named[0] if named else columns[0]
    rest = [j for j in columns if j != animal]
    parents = rest[:2]
    if len(rest) > 2 and not all(contents.ids(j).hasnans for j in parents):  # founders lack parents, but not a sex
        linked = [j for j in rest if contents.ids(j).hasnans and contents.listed(animal, [j]) > 0]
        doubted = [j for j in parents if j not in linked]
        if len(linked) > 1 and not any(contents.ids(j).hasnans for j in doubted):
            parents = linked[:2]
    if _sire_is_first(contents, animal, parents, [j for j in range(contents.frame.shape[1]) if j not in parents]):
        parents = parents[::-1]
    return Columns({"id": animal, "dam": parents[0], "sire": parents[1]}, True)


def _follows_a_label(contents: _Contents, first: int, second: int, third: int, fourth: int) -> bool:
    """Whether the second column is the id. Were it the dam, no animal would be a founder or share a mother."""
    if contents.ids(second).hasnans or not contents.is_key(second):
        return False
    share = contents.listed(second, [third, fourth])
    return share >= 0.5 or (share >= 0 and contents.listed(first, [second, third]) < 0)


def _sire_is_first(contents: _Contents, animal: int, parents: list[int], others: list[int]) -> bool:
    """Whether a column of M and F shows that the first parents are males, and the second females."""
    for j in others:
        top = {str(cell).lower() for cell in contents.frame.iloc[:100, j].dropna()}
        if j != animal and top and top <= {*SEXES, "u"}:
            sex = contents.ids(j).str.lower().map(SEXES)
            first, second = (sex[contents.ids(animal).isin(contents.ids(k).dropna())] for k in parents)
            return (first == "sire").sum() + (second == "dam").sum() > (first == "dam").sum() + (second == "sire").sum()
    return False
