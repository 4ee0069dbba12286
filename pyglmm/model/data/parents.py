"""Unknown parents in the data. A dam that is coded 0 is no mother, and her offspring are not sibs."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pyglmm.errors import warn
from pyglmm.formula.scope import Scope
from pyglmm.formula.values import Factor
from pyglmm.io.roles import PARENTS, role
from pyglmm.relatedness import Relationship


def without_unknown(group: Factor, name: str, scope: Scope, relationships: Mapping[str, Relationship]) -> Factor:
    """Make the codes for an unknown parent missing, in a column that is named as parents or has a pedigree.

    The codes are remembered, so that new data are read alike.
    """
    memory = scope.memory.setdefault(f"unknown {name}", {})
    if not memory:
        memory["codes"] = _unknown(group, name, scope, relationships)
    if (unknown := set(memory["codes"])).isdisjoint(group.levels):
        return group
    return group.with_levels([level for level in group.levels if level not in unknown])


def _unknown(group: Factor, name: str, scope: Scope, relationships: Mapping[str, Relationship]) -> list[str]:
    relationship, is_parent = relationships.get(name), role(name) in PARENTS
    codes = scope.conventions.unknown_parents
    if relationship is not None:
        applies = is_parent or (relationship.kind == "pedigree" and role(name) != "id")
        return [code for code in codes if code not in relationship.ids] if applies else []
    if not is_parent:
        return []
    levels = pd.Index(group.levels, dtype=object)
    known = levels[~levels.isin(codes)]
    for related in relationships.values():
        if related.kind == "pedigree" and 2 * known.isin(related.ids).sum() > len(known):
            return [code for code in codes if code not in related.ids]
    zeros = [code for code in codes if code.isdecimal()]
    counted = not levels.isin(zeros).any() or _counts_from_zero(group, levels.isin(zeros), name)
    return [code for code in codes if not (counted and code in zeros)]


def _counts_from_zero(group: Factor, is_zero: np.ndarray, name: str) -> bool:
    """Whether 0 is a parent like any other. Without a pedigree, it is if there is a 1 and its family is not huge."""
    sizes = group.counts
    size, others = sizes[is_zero].sum(), sizes[~is_zero].max(initial=0)
    if not any(level.lstrip("0") == "1" for level in group.levels) or size > 2 * others:
        return False
    if size > others:
        warn(f"In {name}, 0 was taken as one parent, with more records than any other. If it is unknown, write NA.")
    return True
