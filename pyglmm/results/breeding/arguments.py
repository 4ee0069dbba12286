"""Reading what a user asks of a selection list: the index, the candidates, and how many are to be chosen."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import pandas as pd

from pyglmm.errors import PyglmmError, listing, suggestion, with_nearest
from pyglmm.io.ids import as_ids, locate
from pyglmm.results.breeding.parts import IndexPart

Weights = Mapping[str, float] | Sequence[float] | float | None


def read_weights(weights: Any, parts: list[IndexPart]) -> dict[str, float]:
    labels = list(dict.fromkeys(label for part in parts for label in part.labels))
    if isinstance(weights, Mapping | pd.Series):
        given = {str(name): value for name, value in weights.items()}
    else:
        values = list(weights) if pd.api.types.is_list_like(weights) else [1.0 if weights is None else weights]
        if len(values) != len(labels):
            raise PyglmmError(
                f"The index needs a weight for each of {listing(labels, 20)}. Give a dict, such as "
                f"{{{labels[0]!r}: 1.0}}, in which any that is left out has weight 0."
            )
        given = dict(zip(labels, values, strict=True))
    for name, value in given.items():
        if name not in labels:
            raise PyglmmError(f"There are no breeding values of {name!r} to weigh. {suggestion(name, labels)}")
        if not isinstance(value, Real) or not math.isfinite(value):
            raise PyglmmError(f"The weight of {name!r} must be a finite number, not {value!r}.")
    if not any(given.values()):
        raise PyglmmError("Every weight of the index is 0, so no candidate is better than another. Give some weight.")
    return {name: float(value) for name, value in given.items()}


def read_candidates(among: Any, parts: list[IndexPart]) -> pd.Index:
    """Find the candidates among the individuals that every term has. An id that is given twice counts once."""
    known = parts[0].ids[parts[0].individual]
    for part in parts[1:]:
        known = known.intersection(part.ids[part.individual], sort=False)
    if known.empty:
        raise PyglmmError(
            f"{listing(part.term.label for part in parts)} have no id in common, so they cannot be added."
        )
    if among is None:
        return known
    if isinstance(among, pd.DataFrame) or not pd.api.types.is_list_like(among):
        raise PyglmmError('among must be a list or a column of ids, such as data.loc[data["sex"] == "M", "animal"].')
    among = sorted(among, key=str) if isinstance(among, set | frozenset) else among
    given = among if isinstance(among, pd.Series) else pd.Series(list(among))
    if given.empty or given.isna().any() or pd.api.types.is_bool_dtype(given):
        fault = "no ids" if given.empty else "missing ids" if given.isna().any() else "True and False"
        raise PyglmmError(f"among has {fault}. Give the ids of the candidates.")
    wanted = pd.unique(as_ids(given))
    if ((places := locate(wanted, known)) < 0).any():
        absent = with_nearest(wanted[places < 0].tolist(), known.tolist())
        raise PyglmmError(f"These candidates have no breeding values: {absent}. Respell them, or leave them out.")
    return known[pd.unique(places)]


def read_top(top: Any, candidates: int) -> int:
    if isinstance(top, Real) and 0 < float(top) < 1:
        return max(round(float(top) * candidates), 1)
    if isinstance(top, bool) or not isinstance(top, Real) or not float(top).is_integer() or float(top) < 1:
        raise PyglmmError(f"top must be a number of candidates, or a share of them between 0 and 1, not {top!r}.")
    if float(top) > candidates:
        raise PyglmmError(f"top is {top}, and there are only {candidates:,} candidates. Lower it.")
    return int(float(top))
