"""Which entry of a prior's `G` or `R` goes with which term."""

import difflib
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from pyglmm.errors import PyglmmError, listing, suggestion, warn
from pyglmm.model.priors.written import Named, Prior, matching

_GENERIC = re.compile(r"[GRV][._]?\d*|[grv][._]?\d+")  # a label that says nothing of its term


def match_terms(
    given: Any, letter: str, terms: Sequence[Named], what: str = "prior", columns: Collection[str] = ()
) -> list[Any]:
    """Find the entry of `G` or `R` for each term, by position or by name. None stands for the default.

    `columns` are those of the data. A key that is one of them was probably meant to name a term.
    """
    where = f"{what}[{letter!r}]"
    if given is None or isinstance(given, Prior):
        return [given] * len(terms)
    if isinstance(given, Mapping) and not given.keys() & {"V", "nu", "fix", "covu"}:
        keys, entries = [str(key) for key in given], list(given.values())
        lists = what != "prior" or all(entry is None or isinstance(entry, Mapping | Prior) for entry in entries)
        if lists and _only_labels(keys, letter, terms):
            _warn_of_misleading_labels(keys, terms, where, columns)
            return entries
        positions = [_position(key, letter, terms, where) for key in keys]
        if repeated := [position for position in positions if positions.count(position) > 1]:
            raise PyglmmError(f"{where} has two entries for the term {terms[repeated[0]].label}. Keep one.")
        _warn_of_numbering(keys, positions, letter, terms, where, complete=what == "prior")
        return [dict(zip(positions, entries, strict=True)).get(position) for position in range(len(terms))]
    entries = list(given) if isinstance(given, list | tuple) else [given]
    if len(entries) != len(terms):
        raise PyglmmError(
            f"{where} has {len(entries)} entries for {len(terms)} terms ({_labels(terms)}). "
            f"Give one for each, or key them by name or as {letter}1, {letter}2, ..."
        )
    return entries


def _labels(terms: Sequence[Named]) -> str:
    return listing((term.label for term in terms), 20) or "none"


def _meant(key: str, letter: str, terms: Sequence[Named]) -> list[int]:
    """Find the terms that a key names, or else the one that it numbers."""
    return matching(key, terms) or [i for i in range(len(terms)) if key == f"{letter}{i + 1}"]


def _only_labels(keys: list[str], letter: str, terms: Sequence[Named]) -> bool:
    """Whether there is an entry for each term under names of the user's own, so that they go in order, as in R."""
    meant = [_meant(key, letter, terms) for key in keys]
    if len(keys) != len(terms) or all(meant):
        return False
    for position, (key, candidates) in enumerate(zip(keys, meant, strict=True)):
        words = set(re.split(r"[._ ]", re.sub(rf"^{letter}\d*", "", key)))
        candidates = candidates or [i for i, term in enumerate(terms) if term.group in words]  # as in "G.dam"
        if (position not in candidates) if candidates else _misspelt(key, terms):
            return False
    return True


def _misspelt(key: str, terms: Sequence[Named]) -> bool:
    if _GENERIC.fullmatch(key):
        return False
    names = [name.casefold() for term in terms for name in (term.label, term.group)]
    return bool(difflib.get_close_matches(key.casefold(), names)) or any(sign in key for sign in ":(")


def _warn_of_misleading_labels(keys: list[str], terms: Sequence[Named], where: str, columns: Collection[str]) -> None:
    numbers = [int(found[0]) for key in keys if (found := re.search(r"\d+$", key))]
    misnumbered = len(numbers) == len(keys) and numbers != list(range(1, len(keys) + 1))
    if misnumbered or any(key in columns and not _GENERIC.fullmatch(key) and not matching(key, terms) for key in keys):
        warn(
            f"The entries of {where} go in order, as in MCMCglmm, whatever their names: "
            f"{_pairs(keys, range(len(keys)), terms)}. To be sure of that, key them by their terms or give a list."
        )


def _warn_of_numbering(
    keys: list[str], positions: list[int], letter: str, terms: Sequence[Named], where: str, complete: bool
) -> None:
    """Warn where keys such as G2, which go by their numbers, would mean something else in R.

    R goes by the order of the keys, and lets a list repeat a key, which a dict loses.
    """
    numbered = [position for key, position in zip(keys, positions, strict=True) if not matching(key, terms)]
    absent = [i for i in range(len(terms)) if i not in positions]
    if numbered != sorted(numbered):
        warn(
            f"The entries of {where} are out of order. They go by their numbers: {_pairs(keys, positions, terms)}. "
            "MCMCglmm would go by their order. Write them in the order of the terms."
        )
    if numbered and absent and complete:
        names = [f"{letter}{i + 1}" for i in absent]
        warn(
            f"{where} has too few entries. It gives {_pairs(keys, positions, terms)}, and lacks "
            f"{_pairs(names, absent, terms)}. A dict keeps only the last entry of a repeated name. Add what is "
            "lacking, as None if you mean the default prior, or key the entries by their terms."
        )


def _pairs(keys: Iterable[str], positions: Iterable[int], terms: Sequence[Named]) -> str:
    return ", ".join(f"{key} for {terms[position].label}" for key, position in zip(keys, positions, strict=True))


def _position(key: str, letter: str, terms: Sequence[Named], where: str) -> int:
    found = _meant(key, letter, terms)
    if len(found) == 1:
        return found[0]
    if found:
        raise PyglmmError(f"In {where}, {key!r} could be {listing(terms[i].label for i in found)}. Write it in full.")
    if re.fullmatch(rf"{letter}\d+", key) or not terms:
        raise PyglmmError(f"{where} has {key!r}, but the terms for it are {_labels(terms)}. Remove it.")
    known = [term.group for term in terms] + [f"{letter}{i + 1}" for i in range(len(terms))]
    raise PyglmmError(
        f"{where} has the unknown key {key!r}. {suggestion(key, known)} Entries under other names go in order, if "
        "each term has one and no name is like that of a term."
    )
