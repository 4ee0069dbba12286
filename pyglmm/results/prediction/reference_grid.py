"""The reference grid of marginal means: the combinations of a model's factors, with its covariates at their means."""

import math
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, listing, one_of
from pyglmm.formula.syntax import Node
from pyglmm.model.model import Model
from pyglmm.model.terms.variation import without_group
from pyglmm.results.genetics.populations import At, chosen_values, columns_in, is_covariate, levels_of

MOST_ROWS = 100_000
WEIGHT = "\0weight"  # a name that no column of the data has


def reference_grid(model: Model, shown: list[str], at: At, weights: str, linear: bool) -> pd.DataFrame:
    """Make the grid, with a column `WEIGHT`. It is sorted by the `shown` columns, and averaged over the others.

    If the means are `linear` in the latent variables, a column that only a variance depends on has one value.
    """
    one_of(weights, "weights", ("equal", "proportional", "cells"))
    responses, formulas, data = model.responses, model.specification.formulas, model.specification.data
    data = data[np.bincount(responses.row, responses.seen) > 0]
    nodes, given = [*formulas.fixed_variables, *formulas.inner_variables], chosen_values(model, at)
    in_mean = [*["trait"] * responses.long, *predictors_of_mean(model)]
    others = columns_in(model, [*formulas.inner_variables, *_auxiliary_nodes(model)])
    values, factors = {}, []
    for name in dict.fromkeys([*shown, *in_mean, *others]):
        column, matters = data[name].dropna(), name in in_mean or not linear
        if matters and (name in _scaling_factor(model) or _is_factor(model, nodes, column)):
            factors.append(name)
            values[name] = given.get(name, levels_of(column)[1])
        else:
            values[name] = given.get(name, [column.mean() if name in in_mean else _typical(column)])
    counted = [name for name in factors if weights == "cells" or (weights == "proportional" and name not in shown)]
    cells = pd.DataFrame({name: pd.Index(values[name]).get_indexer(data[name].tolist()) for name in counted})
    cells = cells[(cells >= 0).all(axis=1)]
    counts = cells.value_counts() if counted else pd.Series([1])
    crossed = {name: len(levels) for name, levels in values.items() if name not in counted}
    if not 0 < (size := len(counts) * math.prod(crossed.values())) <= MOST_ROWS:
        raise PyglmmError(
            f"The grid of {listing([name for name in values if len(values[name]) > 1] or counted, 10)} would have "
            f"{size:,} rows, and it can have 1 to {MOST_ROWS:,}. Change weights, or choose other levels with at."
        )
    parts = [counts.index.to_frame(index=False)[counted].assign(**{WEIGHT: counts.to_numpy()})]
    parts += [pd.DataFrame({name: range(count)}) for name, count in crossed.items()]
    codes = reduce(lambda left, right: left.merge(right, how="cross"), parts).sort_values(shown, kind="stable")
    grid = {name: pd.Series(levels).take(codes[name]).reset_index(drop=True) for name, levels in values.items()}
    return pd.DataFrame({**grid, WEIGHT: codes[WEIGHT].to_numpy(float)})


def predictors_of_mean(model: Model) -> list[str]:
    """List the columns of the data that the fixed part of the predictor depends on."""
    used = columns_in(model, map(without_group, model.specification.formulas.fixed_variables))
    return list(dict.fromkeys([*used, *_scaling_factor(model)]))


def _scaling_factor(model: Model) -> list[str]:
    """List the column that says where `theta_scale` applies, if there is one."""
    given = model.specification
    return [given.theta_scale["factor"]] if given.theta_scale and given.theta_scale["factor"] in given.data else []


def _is_factor(model: Model, nodes: list[Node], column: pd.Series) -> bool:
    """Whether a column is a factor. Numbers are if they have just two values, or a formula makes a level of each."""
    if not is_covariate(column) or (count := column.nunique()) <= 2:
        return True
    calls = (part for node in nodes for part in node.walk() if columns_in(model, [part]) == [column.name])
    return any(
        part.is_call("at.level", "at.set", "factor", "as.factor")
        or len(model.memory.get(part.text, {}).get("levels", ())) >= count
        for part in calls
    )


def _typical(column: pd.Series) -> Any:
    """Pick the column's value that is nearest to its mean, since `ar1` or `ante` may need a time that was fitted."""
    return column.iloc[(column - column.mean()).abs().argmin() if is_covariate(column) else 0]


def _auxiliary_nodes(model: Model) -> list[Node]:
    """Find the responses' columns that are known quantities, such as the scale of `msst`."""
    each = zip(model.responses.each, model.responses.split(model.specification.formulas.responses), strict=True)
    return [node for response, nodes in each for node in nodes[response.family.columns - response.family.auxiliary :]]
