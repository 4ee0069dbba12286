"""Weights, which are relative precisions and not multipliers of the log likelihood.

A Gaussian record's residual variance is σ²/w, and the covariance of two records is σ₁₂/√(w₁w₂). Any other family that
takes weights names the parameter that they act on.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyglmm.errors import PyglmmError, listing, rows, warn
from pyglmm.formula.design import Design
from pyglmm.formula.values import Factor, from_series, stray_text
from pyglmm.model.checks.keywords import absent_column
from pyglmm.model.data.responses import Response, Responses
from pyglmm.model.families import FAMILIES
from pyglmm.model.families.base import Family, Given, Observations
from pyglmm.model.terms.effects import Effects

# For each response, or one for all: the name of a column, a number for each row, or None.
Weights = list[str | np.ndarray | None]


def plain_weights(given: Any, data: Any) -> Weights | None:
    """Copy the user's `weights` into one form. A series with the labels of the data's rows goes by those labels."""
    if given is None:
        return None
    if isinstance(given, pd.DataFrame):
        given = [given.iloc[:, j] for j in range(given.shape[1])]
    elif isinstance(given, np.ndarray) and given.ndim == 2:
        given = list(given.T)
    several = isinstance(given, list | tuple) and any(isinstance(entry, str) or np.ndim(entry) for entry in given)
    return [_plain(entry, data) for entry in (given if several else [given])]


def _plain(given: Any, data: Any) -> str | np.ndarray | None:
    if given is None or isinstance(given, str):
        return given
    if isinstance(given, pd.Series) and isinstance(data, pd.DataFrame) and given.index.is_unique:
        given = given.loc[data.index] if len(given) == len(data) and data.index.isin(given.index).all() else given
    try:
        return pd.Series(given).to_numpy(float, na_value=np.nan, copy=True)
    except (TypeError, ValueError):
        raise PyglmmError(
            "weights must be the name of a column or an array of numbers, or a list with one for each response."
        ) from None


def with_weights(responses: Responses, given: Weights | None, frame: pd.DataFrame) -> Responses:
    """Check the weights and attach them. A record of weight 0 becomes missing, and a missing one needs no weight."""
    if given is None:
        return responses
    each, weights = [], []
    for response, entry in zip(responses.each, _for_each(given, responses), strict=True):
        row, name = responses.row[response.records[0]], response.data.traits[0]
        values, present = _numbers(entry, frame)[row], response.seen
        _check_family(responses, response, values[present])
        _check_values(response, values, row)
        if (zero := present & (values == 0)).any():
            warn(f"The weight of {name!r} is 0 in {rows(np.bincount(row[zero]))}, which are treated as missing.")
        typical = values[present & ~zero].mean()
        weights.append(np.where((values > 0) & np.isfinite(values), values, typical))
        data = replace(response.data, y=np.where(zero, np.nan, response.data.y))
        if entry is not None and response.family.weighted_parameter:
            data = _for_weighted_density(response.family, data, weights[-1], typical)
        each.append(replace(response, data=data))
    return replace(responses, each=tuple(each), weights=responses.spread(weights))


def _for_weighted_density(family: Family, data: Observations, weights: np.ndarray, typical: float) -> Observations:
    """Hand the weights to the density. The plausible values were those of a `typical` weight, and become those of 1."""
    plausible = Given(data.start, data.y, np.array(data.cutpoints), np.array(data.dispersion))
    plausible = family.at_weights(plausible, 1 / typical)
    y = np.vstack([data.y, weights])
    return replace(data, y=y, start=plausible.latent, dispersion=tuple(plausible.dispersion.tolist()), weighted=True)


def describe_weights(responses: Responses) -> list[str]:
    """Say what its weight w does to each response that has weights."""
    return [
        f"{response.data.traits[0]}: {_meaning(response.family)}"
        for response in responses.each
        if (responses.weights_of(response) != 1).any()
    ]


def _meaning(family: Family) -> str:
    power = family.weighted_parameter.power if family.weighted_parameter else 1
    return f"{family.weighted}{'²' * (abs(power) == 2)} {'/' if power > 0 else '×'} w"


def _for_each(given: Weights, responses: Responses) -> Weights:
    names = [response.data.traits[0] for response in responses.each]
    if len(given) not in (1, len(names)):
        raise PyglmmError(
            f"weights has {len(given)} entries, and needs one for all responses, or one for each of {listing(names)}."
        )
    return given * (len(names) // len(given))


def _numbers(entry: str | np.ndarray | None, frame: pd.DataFrame) -> np.ndarray:
    if entry is None:
        return np.ones(len(frame))
    if not isinstance(entry, str):
        if len(entry) != len(frame):
            raise PyglmmError(f"weights has {len(entry)} values, and needs {len(frame)}: one for each row.")
        return entry
    if entry not in frame:
        raise absent_column("weights", entry, frame)
    if isinstance(value := from_series(frame[entry]), Factor):
        where = rows(stray if (stray := stray_text(value)).any() else ~value.missing)
        raise PyglmmError(f"The weights {entry!r} are not numbers in {where}. Correct those rows.")
    return value.values[:, 0]


def _check_family(responses: Responses, response: Response, weights: np.ndarray) -> None:
    if response.family.weighted or (weights == 1).all():
        return
    name, remedy = response.data.traits[0], response.family.instead_of_weights
    if any(other.family.weighted for other in responses.each):
        how = "give its rows a weight of 1" if responses.long else f"pass a list with None for {name!r}"
        remedy += f" To weight only the other responses, {how}."
    able = [able for able, family in FAMILIES.items() if family.weighted and able != "normal"]
    raise PyglmmError(
        f"The response {name!r} is {response.family_name}, and cannot have weights. A weight is a record's relative "
        f"precision, and not a multiplier of its log likelihood, so it is for {listing(able, 20)}. {remedy}"
    )


def _check_values(response: Response, weights: np.ndarray, row: np.ndarray) -> None:
    present, name = response.seen, response.data.traits[0]
    faults = {
        "missing": (np.isnan(weights), "Fill it in, or make it 0 to leave those records out."),
        "negative": (weights < 0, "A weight is the reciprocal of a variance. Correct those rows."),
        "infinite": (np.isinf(weights), "No record can be exact. Correct those rows, or their standard errors of 0."),
    }
    for fault, (bad, remedy) in faults.items():
        if (bad & present).any():
            raise PyglmmError(f"The weight of {name!r} is {fault} in {rows(np.bincount(row[bad & present]))}. {remedy}")
    if not weights[present].any():
        raise PyglmmError(f"Every weight of {name!r} is 0, which leaves nothing to fit.")


def at_typical_weight(effects: Effects, responses: Responses) -> Effects:
    """Scale a residual term's columns for its default prior, so that multiplying all weights changes no conclusion."""
    if responses.weights is None:
        return effects
    shrink = sparse.diags_array(responses.scale / responses.weighted_scale)
    return replace(effects, inner=Design(shrink @ effects.inner.matrix, effects.inner.names))


def weights_of_new_rows(given: Weights | None, responses: Responses, frame: pd.DataFrame) -> list[np.ndarray]:
    """Give each response a weight for each row: that in its column if it is there, and otherwise its mean weight."""
    found = []
    for response, entry in zip(responses.each, _for_each(given or [None], responses), strict=True):
        values = _numbers(entry, frame) if isinstance(entry, str) and entry in frame else np.full(len(frame), np.nan)
        if (bad := (values < 0) | np.isinf(values)).any():
            raise PyglmmError(
                f"The weights {entry!r} are negative or infinite in {rows(bad)} of newdata. Correct them."
            )
        found.append(np.where(values > 0, values, responses.mean_weight(response)))
    return found
