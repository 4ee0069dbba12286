"""A table's rows as records, one for each trait. The fitted data and new data are read alike."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, listing, rows
from pyglmm.formula.scope import Scope
from pyglmm.formula.values import Factor, Numbers, from_series
from pyglmm.formula.variance import Formulas
from pyglmm.model.checks.keywords import absent_column
from pyglmm.model.data.responses import Responses
from pyglmm.model.terms.components import numbered


def stack(frame: pd.DataFrame, row: np.ndarray, trait: Factor, aggregate: str | Sequence[str], new: int = 0) -> Scope:
    """Make the records' scope. If the frame begins with some `new` rows, `units` numbers those after the others."""
    names = [aggregate] if isinstance(aggregate, str) else aggregate
    known = {name: _aggregated(name, frame, row, trait) for name in names}
    units = Factor((row - new) % len(frame), numbered(len(frame)))
    return Scope(frame, row, {"trait": trait, "units": units}, known=known)


def _aggregated(name: str, frame: pd.DataFrame, row: np.ndarray, trait: Factor) -> Numbers | Factor:
    """A covariate that each trait takes from its own column."""
    columns = [f"{name}_{level}" for level in trait.levels]
    if (absent := [column for column in columns if column not in frame]) or name in frame:
        fault = f"the data lack {listing(absent)}" if absent else f"the data already have a column {name!r}"
        raise PyglmmError(f"aggregate builds {name!r} from the columns {listing(columns)}, but {fault}.")
    stacked = pd.concat([frame[column] for column in columns], ignore_index=True)
    return from_series(stacked).take(trait.codes * len(frame) + row)


def yield_to_columns(scope: Scope, formulas: Formulas, responses: Responses) -> Scope:
    """A column called `trait` or `units` keeps its own meaning, wherever the reserved one would be of no use."""
    reserved = dict(scope.reserved)
    if "trait" in scope.frame and not responses.long:
        del reserved["trait"]
        nodes = formulas.fixed.variables + formulas.inner_variables
        nodes += [node for term in formulas.random + formulas.residual for node in term.factors]
        uses = [part for node in nodes for part in node.walk() if part.kind == "name" and part.value == "trait"]
        if uses and len(responses.trait.levels) > 1:
            raise uses[0].error("trait could mean the responses, or the data's column 'trait'. Rename that column.")
    if "units" in scope.frame:
        del reserved["units"]
    return replace(scope, reserved=reserved)


def residual_scope(formulas: Formulas, scope: Scope, stacked: Scope) -> Scope:
    """Make the scope of the residual terms.

    In a residual term `units` is always the row, and in the default one `trait` is always the response.
    """
    reserved = {**scope.reserved, "units": stacked.reserved["units"]} if formulas.residual else stacked.reserved
    return replace(scope, reserved=reserved)


def named_columns(mev: Any) -> list[str]:
    """List the columns that `mev` names. There are none if it gives numbers."""
    names = [mev] if isinstance(mev, str) else list(mev) if isinstance(mev, list | tuple) else []
    return names if all(isinstance(name, str) for name in names) else []


def sampling_variances(mev: Any, frame: pd.DataFrame, row: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Give each record's sampling variance, from a column for each trait or an array. A `missing` one may lack it."""
    if names := named_columns(mev):
        for name in names:
            if name not in frame:
                raise absent_column("mev", name, frame)
        mev = frame[names]
    try:
        variances = pd.DataFrame(mev).to_numpy(float, na_value=np.nan).ravel(order="F")
    except (TypeError, ValueError):
        raise PyglmmError("mev must be numbers, or the name of a column of numbers.") from None
    if len(variances) != len(row):
        raise PyglmmError(f"mev has {len(variances)} values, and needs {len(row)}: one for each row, trait by trait.")
    variances = np.where(np.isnan(variances) & missing, 0.0, variances)
    if (bad := ~np.isfinite(variances) | (variances < 0)).any():
        raise PyglmmError(f"mev is missing, negative or infinite in {rows(np.bincount(row[bad]))}. Correct it.")
    return variances
