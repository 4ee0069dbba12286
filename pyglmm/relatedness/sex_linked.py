"""The additive relationships of genes on an X or Z chromosome (Fernando and Grossman 1990).

An animal with one copy is worked with as if that copy were doubled. It is then a doubled haploid of its homogametic
parent, and the rules of an ordinary pedigree do the rest. The effects are those values, scaled for each sex.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from pyglmm.errors import PyglmmError, listing, one_of, suggestion, warn
from pyglmm.io.ids import as_ids, locate
from pyglmm.io.pedigree_columns import SEXES, find_columns
from pyglmm.io.pedigrees import as_pedigree, links, pedigree_table
from pyglmm.io.roles import UNKNOWN, plain
from pyglmm.linalg.sparse import indicators
from pyglmm.progress import stage
from pyglmm.relatedness.forms import SparseRelationship
from pyglmm.relatedness.pedigree import (
    check_any_parent,
    check_variances,
    generations,
    trace_inbreeding,
    with_unnamed_dams,
)

# What the homogametic and the heterogametic sex express, of the sum of two copies and of a doubled single one.
_EXPRESSED = {"none": (1.0, 0.5), "doubled": (1.0, 1.0), "halved": (0.5, 0.5), "imprinted": (0.5, 0.5)}
_NO_SEX = {*UNKNOWN, "U", "u"} - {"0"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SexLinkedRelationship(SparseRelationship):
    """The relationship of genes on a sex chromosome, whose base population has a variance for each sex."""

    base_variances: np.ndarray  # what each id's variance would be without inbreeding

    def spreads(self, ids: np.ndarray) -> np.ndarray:
        return self.base_variances[ids]

    def typical_of(self, recorded: np.ndarray) -> Self:
        return replace(self, variance=float(self.base_variances[recorded].mean())) if len(recorded) else self


@stage("Sex-linked relationships")
def sex_linked(pedigree: Any, sex: Any = "sex", *, heterogametic: Any, dosage: str = "none") -> SexLinkedRelationship:
    """The additive relationships of genes on an X or Z chromosome, for `ginverse`.

    Parameters
    ----------
    pedigree
        A frame of id, dam and sire, or the path of one.
    sex
        The pedigree's column of sexes, or a dict or series from id to sex. A parent's sex may be missing.
    heterogametic
        The label of the sex that has one copy: the males of mammals and flies, and the females of birds and moths.
    dosage
        How the dose is compensated. With `"none"`, an animal that is not inbred has variance 1 if it has two copies,
        and 1/2 if it has one. If the single copy is `"doubled"`, they are 1 and 2. If the two copies are `"halved"`, or
        one is silenced at random in each cell, they are 1/4 and 1/2. With `"imprinted"`, the copy from the
        heterogametic parent is silent, and both are 1/2.

    Returns
    -------
    Relationship
        Its `inbreeding` is that of the sex chromosome, and 0 for an animal with one copy. Any unnamed parent that
        keeps the `inverse` sparse is listed after the animals.

    Examples
    --------
    Animal 3 is a son, and so has no X chromosome from his sire, animal 2.

    >>> import numpy as np
    >>> import pandas as pd
    >>> pedigree = pd.DataFrame({"id": [1, 2, 3, 4], "dam": [0, 0, 1, 1], "sire": [0, 0, 2, 2], "sex": list("FMMF")})
    >>> S = pyglmm.sex_linked(pedigree, heterogametic="M")
    >>> np.linalg.inv(S.inverse.toarray()).round(2) + 0
    array([[1.  , 0.  , 0.5 , 0.5 ],
           [0.  , 0.5 , 0.  , 0.5 ],
           [0.5 , 0.  , 0.5 , 0.25],
           [0.5 , 0.5 , 0.25, 1.  ]])
    """
    one_of(dosage, "dosage", _EXPRESSED)
    table = pedigree_table(pedigree)
    frame = as_pedigree(table, named=True)
    ids, dams, sires = with_unnamed_dams(frame)
    sexes = _sexes(table, sex, ids)
    single, sire_is_single = _heterogametic(ids, dams, sires, sexes, heterogametic)
    if len(unsexed := ids[sexes.isna() & ~np.isin(np.arange(len(ids)), [dams, sires])]):
        warn(f"{listing(unsexed)} have no sex, and no offspring to tell it, so they were left out.")
    # The first parent has two copies. The second has one, which only its homogametic offspring get.
    first, second = (dams, sires) if sire_is_single else (sires, dams)
    if dosage == "imprinted":
        ids, first, second = _with_unnamed_parents(ids, first, second, "sire" if sire_is_single else "dam")
        single = np.pad(single, (0, len(ids) - len(single)), constant_values=True)
    generation, second = generations(first, second, ids), np.where(single, first, second)
    inbreeding, variances = trace_inbreeding(first, second, generation, doubled=single)
    diagonal, inbreeding = 1 + inbreeding, np.where(single, 0.0, inbreeding)
    if dosage == "imprinted":  # the active copy is a mosaic of the first parent's: her own active one, and her sire's
        second, single = np.where(first < 0, -1, second[first]), np.ones(len(ids), bool)
        diagonal, variances = np.full(len(ids), 2.0), np.where(first < 0, 2.0, 1 - inbreeding[first])
    check_variances(variances, ids)
    scale = np.where(single, _EXPRESSED[dosage][1], _EXPRESSED[dosage][0])
    steps = sparse.eye_array(len(ids)) - (indicators(first, len(ids)) + indicators(second, len(ids))) / 2
    root = sparse.csr_array(sparse.diags_array(variances**-0.5) @ steps @ sparse.diags_array(1 / scale))
    kept = np.flatnonzero(~ids.isin(unsexed))
    return SexLinkedRelationship(
        ids[kept],
        pd.Series(inbreeding, ids, name="inbreeding").iloc[kept],
        known_diagonal=(scale**2 * diagonal)[kept],
        kind="pedigree",
        roots=(root[kept][:, kept],),
        base_variances=(scale**2 * (1 + single))[kept],
    )


def _with_unnamed_parents(
    ids: pd.Index, first: np.ndarray, second: np.ndarray, role: str
) -> tuple[pd.Index, np.ndarray, np.ndarray]:
    """A parent's silent copy is passed on too. If it came from an unknown parent, that parent needs an effect."""
    offspring = np.unique(first[(first >= 0) & (second[first] < 0)])
    second = np.pad(second, (0, len(offspring)), constant_values=-1)
    second[offspring] = len(ids) + np.arange(len(offspring))
    names = pd.Index([f"the {role} of {name}" for name in ids[offspring]], dtype=object)
    return ids.append(names), np.pad(first, (0, len(offspring)), constant_values=-1), second


def _sexes(table: pd.DataFrame, sex: Any, ids: pd.Index) -> pd.Series:
    """The label of each id's sex, or a missing value."""
    if isinstance(sex, Mapping | pd.Series):
        given = pd.Series(sex)
        owners = as_ids(given.index)
    elif isinstance(sex, str | int):
        named = [name for name in table if name == sex] or [name for name in table if plain(name) == plain(sex)]
        if not named:
            raise PyglmmError(
                f"The pedigree has no column {sex!r}. {suggestion(sex, table.columns)} Or give sex as a dict by id."
            )
        given, owners = table[named[0]], links(table, find_columns(table))["id"].to_numpy()
    else:
        raise PyglmmError("sex must be the name of a column of the pedigree, or a dict or series from id to sex.")
    pairs = pd.DataFrame({"id": owners, "sex": as_ids(given)}, dtype=object).dropna().drop_duplicates()
    pairs = pairs[~pairs["sex"].isin(_NO_SEX)]
    if pairs["sex"].nunique() > 2:  # otherwise 0 is a sex
        pairs = pairs[pairs["sex"] != "0"]
    if len(labels := pairs["sex"].unique()) > 2:
        raise PyglmmError(f"The sexes are {listing(labels)}. Use two labels, and NA for an unknown sex.")
    if len(both := pairs["id"][pairs["id"].duplicated()]):
        raise PyglmmError(f"{listing(both)} are given both sexes. Keep one for each.")
    found = locate(ids.to_numpy(), pd.Index(pairs["id"], dtype=object))
    return pd.Series(np.append(pairs["sex"].to_numpy(), np.array(None))[found], dtype=object)


def _heterogametic(
    ids: pd.Index, dams: np.ndarray, sires: np.ndarray, sexes: pd.Series, heterogametic: Any
) -> tuple[np.ndarray, bool]:
    """Which animals have one copy, and whether the sires do. A parent's role tells its sex."""
    label, known = as_ids([heterogametic])[0], sexes.notna().to_numpy()
    labels = sexes[known].unique().tolist()
    alike = [sex for sex in labels if SEXES.get(sex.lower(), sex) == SEXES.get(str(label).lower(), label)]
    if not alike and (len(labels) == 2 or any(str(sex).lower() not in SEXES for sex in (label, *labels))):
        raise PyglmmError(f"heterogametic must be one of the sexes, {listing(labels)}, and not {heterogametic!r}.")
    is_dam, is_sire = (np.isin(np.arange(len(ids)), places) for places in (dams, sires))
    if (is_dam & is_sire).any():
        raise PyglmmError(f"{listing(ids[is_dam & is_sire])} are both dams and sires. Correct those links.")
    check_any_parent(dams, sires)
    single, parents = sexes.isin(alike).to_numpy(), known & (is_dam | is_sire)
    sire_is_single = (single == is_sire)[parents].mean() >= 0.5 if parents.any() else _means_male(str(label), labels)
    by_role = is_sire if sire_is_single else is_dam
    if (wrong := parents & (single != by_role)).any():
        raise PyglmmError(
            f"The sexes of {listing(ids[wrong])} contradict their being dams or sires. Correct the sex or the links."
        )
    return np.where(known, single, by_role), bool(sire_is_single)


def _means_male(label: str, labels: list[str]) -> bool:
    """Whether `label` is the males' label, by its spelling or by that of the other sex."""
    for sex in (label, *labels):
        if sex.lower() in SEXES:
            return (SEXES[sex.lower()] == "sire") == (sex == label)
    raise PyglmmError(f"No parent has a sex, so {label!r} could be either. Label the sexes M and F.")
