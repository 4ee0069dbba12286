"""Random terms whose records cannot tell them from the residual."""

import numpy as np
import pandas as pd

from pyglmm.errors import warn
from pyglmm.formula.scope import Scope
from pyglmm.model.families.base import Kind
from pyglmm.model.model import Model, Term

FEW_RECORDS = 1.5  # for each effect


def unreplicated_terms(model: Model, records: np.ndarray) -> list[Term]:
    """Find the terms of unknown variance with nearly an effect for each of these records, as in an animal model."""
    free = (term for term in model.terms if term.is_estimated)
    return [term for term in free if len(records) < FEW_RECORDS * len(np.unique(term.design[records].indices))]


def check_replication(model: Model, scope: Scope) -> None:
    responses = model.responses
    if not model.residual or any(term.known for term in model.random):  # sampling errors keep copies apart
        return
    free = any(term.is_estimated for term in model.residual)
    for term in model.random:
        reached = np.diff(term.design.indptr) > 0
        records = np.flatnonzero(reached & responses.seen)
        level = term.design.indices[term.design.indptr[records]] % len(term.levels)
        trait = responses.trait.codes[records].astype(np.int64)
        table = pd.DataFrame({"cell": trait * len(term.levels) + level, "y": responses.start[records]})
        again = table["cell"].duplicated().to_numpy()
        if term.group == "animal" and term.relationship is None and not again.any():
            warn(
                f"No pedigree was given, and no animal has two records of a trait, so {term.label} cannot be told from "
                "the residual. Pass pedigree=."
            )
        copied = table.duplicated().to_numpy() & (responses.kind[records] == Kind.OBSERVED)
        copied &= ~np.isin(trait, trait[again & ~copied])
        if free and copied.any():
            warn(
                f"The only repeated records within a level of {term.group} are exact copies, in "
                f"{scope.rows(records[copied])}. That can drive the residual variance to zero. Remove the copies, or "
                "give prior['R'] a V and a nu."
            )
            return
