"""Which columns of the data have a relationship matrix, from `pedigree` and `ginverse`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, suggestion
from pyglmm.formula.variance import Formulas, VarianceTerm
from pyglmm.io.ids import as_ids
from pyglmm.io.pedigree_columns import find_columns
from pyglmm.io.pedigrees import links, pedigree_table
from pyglmm.io.roles import PARENTS, role
from pyglmm.io.tables import as_frame
from pyglmm.io.text import is_path
from pyglmm.model.specification import Specification
from pyglmm.relatedness import Relationship, inverse_a
from pyglmm.relatedness.dominance import dominance
from pyglmm.relatedness.matrices import from_inverse


def read_data(given: Specification, formulas: Formulas) -> pd.DataFrame:
    """The data as a frame. The columns that hold ids keep the spelling that they have in a file."""
    terms = [term.as_link() or term for term in formulas.random + formulas.residual]
    markers = given.markers if isinstance(given.markers, list | tuple) else [given.markers]
    ids = [*(column for term in terms for column in term.columns), *(getattr(term, "id", "") for term in markers)]
    frame = as_frame(given.data, "data", ids)
    if frame.empty:
        raise PyglmmError("The data have no rows.")
    return with_animal(frame, given.data, given.pedigree)


def with_animal(frame: pd.DataFrame, data: Any, pedigree: Any) -> pd.DataFrame:
    """When one table is both the records and the pedigree, `animal` is its column of ids, whatever that is called."""
    if not (pedigree is data or (is_path(pedigree) and is_path(data) and str(pedigree) == str(data))):
        return frame
    table = pedigree_table(pedigree)
    if len(table) != len(frame):
        raise PyglmmError("A file that is both the data and the pedigree needs a header that names its columns.")
    columns = find_columns(table)
    resolved = links(table, columns)
    for part, place in columns.places.items():
        name, ids = table.columns[place], resolved[part]
        if name in frame:
            # The pedigree may have joined families to ids. Unknown parents are found later, if a column's name tells.
            compared = ids.notna() if role(name) in PARENTS else np.ones(len(ids), bool)
            same = (as_ids(frame[name]) == ids.to_numpy())[compared].all()
            frame = frame if same else frame.assign(**{name: ids})
        if part == "id" and "animal" not in frame:
            frame = frame.assign(animal=frame.get(name, ids))
    return frame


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
