"""Which columns of the data have a relationship matrix, from `pedigree` and `ginverse`."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from pyglmm.errors import PyglmmError, suggestion
from pyglmm.formula.variance import VarianceTerm
from pyglmm.io.pedigrees import find_columns
from pyglmm.io.text import is_path
from pyglmm.relatedness import Relationship, inverse_a
from pyglmm.relatedness.dominance import dominance
from pyglmm.relatedness.matrices import from_inverse


def with_animal(frame: pd.DataFrame, data: Any, pedigree: Any) -> pd.DataFrame:
    """When one table is both the records and the pedigree, `animal` is its column of ids, whatever that is called."""
    same = pedigree is data or (is_path(pedigree) and is_path(data) and str(pedigree) == str(data))
    return frame.assign(animal=frame.iloc[:, find_columns(frame)[0][0]]) if same and "animal" not in frame else frame


def read_relationships(
    pedigree: Any, ginverse: Mapping[str, Any] | None, terms: Sequence[VarianceTerm], scale: bool, nodes: Any
) -> dict[str, Relationship]:
    if ginverse is not None and not isinstance(ginverse, Mapping):
        raise PyglmmError("ginverse must be a dict from a column's name to its relationship: {'id': inverse_a(...)}.")
    ginverse = ginverse or {}
    groups = [column for term in terms for column in (term.as_link() or term).columns]
    for column in ginverse:
        if column not in groups and f"dominance({column})" not in groups:
            advice = suggestion(column, groups) if groups else f"Add random='~ {column}'."
            raise PyglmmError(f"ginverse has a matrix for {column!r}, but no random term is grouped by it. {advice}")
    relationships = {
        column: inverse_a(source, scale=scale) if is_path(source) else from_inverse(source, f"ginverse[{column!r}]")
        for column, source in ginverse.items()
    }
    if pedigree is not None:
        if "animal" in relationships:
            raise PyglmmError("Both pedigree and ginverse apply to 'animal'. Give one of them.")
        if "animal" not in groups and "dominance(animal)" not in groups:
            raise PyglmmError(
                "The pedigree applies to the column 'animal', but no random term is grouped by it. Add "
                "random='~ animal', or for another column pass ginverse={'column': pyglmm.inverse_a(pedigree)}."
            )
        is_ready = isinstance(pedigree, Relationship)
        relationships["animal"] = pedigree if is_ready else inverse_a(pedigree, nodes=nodes, scale=scale)
    for node in (node for term in terms for node in term.factors if node.is_call("dominance")):
        if node.text not in relationships:
            column = node.bind("id", required=1)["id"].value
            source = pedigree if column == "animal" and pedigree is not None else ginverse.get(column)
            if (
                column not in relationships
                or relationships[column].kind != "pedigree"
                or isinstance(source, Relationship)
            ):
                raise node.error(
                    f"This needs the pedigree of {column!r} itself: as pedigree=, or as a path in ginverse. "
                    f"Or pass ginverse={{{node.text!r}: pyglmm.dominance(pedigree)}}."
                )
            relationships[node.text] = dominance(source)
    return {column: relationship for column, relationship in relationships.items() if column in groups}
