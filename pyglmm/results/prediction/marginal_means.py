"""Marginal means (Searle, Speed and Milliken 1980) and the contrasts between them."""

from collections.abc import Mapping, Sequence
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyglmm.errors import PyglmmError, listing, one_of, suggestion, warn, without_repeated_warnings
from pyglmm.io.ids import label
from pyglmm.limits import check_memory
from pyglmm.model.checks.support import require
from pyglmm.model.families.continuous import Gaussian
from pyglmm.model.model import Model
from pyglmm.results.genetics.populations import At, Names, column_names, labelled
from pyglmm.results.posterior import Posterior
from pyglmm.results.prediction.predictions import Outputs
from pyglmm.results.prediction.reference_grid import WEIGHT, predictors_of_mean, reference_grid
from pyglmm.support import features

Method = str | Mapping[str, Mapping[Any, float] | Sequence[float]]


def marginal_means(posterior: Posterior, factors: Names, by: Names, at: At, type: str, weights: str) -> pd.DataFrame:
    """Give draws of the means. Their columns are under the trait if there are several, then `by`, then `factors`."""
    model = posterior.model
    require(model, features.MARGINAL_MEANS)
    compared, groups = _predictors(model, factors, "factors"), _predictors(model, by, "by")
    if both := [name for name in compared if name in groups]:
        raise PyglmmError(f"{both[0]!r} is in both factors and by. Name it once.")
    linear = type != "response" or all(isinstance(response.family, Gaussian) for response in model.responses.each)
    shown = [name for name in [*groups, *compared] if name in model.specification.data]
    grid = reference_grid(model, shown, at, weights, linear)
    with without_repeated_warnings():
        outputs = Outputs(posterior, grid, [*model.terms, *model.markers], type)
    averaging, columns = _averaging(outputs, grid, [*groups, *compared])
    count = len(outputs.latent.values)
    check_memory(24.0 * count * len(columns), f"The draws of {len(columns):,} means", "Choose fewer levels with at.")
    draws = np.array([averaging @ expected for expected in outputs.each_expected(range(count))])
    if (unknown := averaging @ outputs.table.unestimable[outputs.all_records] > 0).any():
        warn(
            f"The means of {listing(columns[unknown])} are NaN, because they depend on combinations of levels that the "
            'data lack. Use weights="cells", or choose levels with at.'
        )
    return posterior.frame(np.where(unknown, np.nan, draws), columns)


def _averaging(outputs: Outputs, grid: pd.DataFrame, names: list[str]) -> tuple[sparse.csr_array, pd.Index]:
    """Make the matrix that turns the grid's predictions into a mean for each combination of `names`, with labels."""
    table, records = outputs.table, outputs.all_records
    cells = grid.iloc[table.row[records]].reset_index(drop=True)
    traits = pd.Series(np.array(table.trait.levels, object)[table.trait.codes[records]], name="trait")
    keys = [cells.get(name, traits) for name in names]
    if not names or ("trait" not in names and traits.nunique() > 1):
        keys.insert(0, traits)
    codes = np.column_stack([pd.factorize(key)[0] for key in keys])
    _, first, mean_of = np.unique(codes, axis=0, return_index=True, return_inverse=True)
    weights = cells[WEIGHT] / cells[WEIGHT].groupby(mean_of).transform("sum")
    labels = list(zip(*(key.iloc[first] for key in keys), strict=True))
    return sparse.csr_array((weights, (mean_of, cells.index))), labelled(labels, [key.name for key in keys])


def _predictors(model: Model, names: Names, argument: str) -> list[str]:
    """Check that these are columns that the fixed effects use. `trait` is one if there are several traits."""
    trait = ["trait"] * (len(model.responses.trait.levels) > 1)
    listed = column_names(model, names, argument, trait)
    known = [*trait, *predictors_of_mean(model)]
    if unused := [name for name in listed if name not in known]:
        raise PyglmmError(
            f"{unused[0]!r} is not among the fixed effects, which use {listing(known, 20) or 'no column'}. For the "
            "levels of a random term, see breeding_values() and predict()."
        )
    return listed


def contrasts(
    posterior: Posterior, factors: Names, by: Names, at: At, type: str, weights: str, method: Method, ratio: bool
) -> pd.DataFrame:
    if not (compared := _predictors(posterior.model, factors, "factors")):
        raise PyglmmError("Name the factor whose levels are to be compared.")
    if not isinstance(method, Mapping):
        one_of(method, "method", ("pairwise", "reference", "consecutive"))
    means = marginal_means(posterior, factors, by, at, type, weights)
    if ratio and (type != "response" or (means <= 0).any(axis=None)):
        raise PyglmmError('Ratios need means above zero, and type="response". Leave ratio out for differences.')
    values, outer = np.log(means.to_numpy()) if ratio else means.to_numpy(), means.columns.nlevels - len(compared)
    groups: dict[tuple[Any, ...], dict[str, int]] = {}  # in each, the place of each level's mean
    for place, key in enumerate(means.columns.to_frame().itertuples(index=False)):
        groups.setdefault(key[:outer], {})[_level_name(key[outer:])] = place
    found = {}
    for group, places in groups.items():
        for name, coefficients in _coefficients(method, list(places), "/" if ratio else "-").items():
            found[*group, name] = sum(factor * values[:, places[level]] for level, factor in coefficients.items())
    if not found:
        raise PyglmmError(
            f"{listing(compared)} has one value here, so there is nothing to compare. For a covariate, choose some: "
            f"at={{{compared[0]!r}: [0, 1]}}."
        )
    draws = np.column_stack(list(found.values()))
    columns = labelled(list(found), [*means.columns.names[:outer], "contrast"])
    return pd.DataFrame(np.exp(draws) if ratio else draws, means.index, columns)


def _level_name(level: Any) -> str:
    """Name a level, or a combination of the levels of several factors."""
    return ":".join(map(label, level)) if isinstance(level, tuple) else label(level)


def _coefficients(method: Method, levels: list[str], sign: str) -> dict[str, dict[str, float]]:
    """Map each contrast's name to its coefficient for each level that it uses."""
    if isinstance(method, Mapping):
        return {name: _written_coefficients(name, given, levels) for name, given in method.items()}
    pairs = {
        "pairwise": combinations(levels, 2),
        "reference": ((level, levels[0]) for level in levels[1:]),
        "consecutive": ((later, earlier) for earlier, later in pairwise(levels)),
    }
    return {f"{first} {sign} {second}": {first: 1, second: -1} for first, second in pairs[method]}


def _written_coefficients(name: str, given: Any, levels: list[str]) -> dict[str, float]:
    named = isinstance(given, Mapping | pd.Series)
    used = [_level_name(level) for level in dict(given)] if named else levels
    if absent := [level for level in used if level not in levels]:
        raise PyglmmError(
            f"The contrast {name!r} names {absent[0]!r}, which is no level. {suggestion(absent[0], levels)}"
        )
    numbers = pd.to_numeric(np.array(list(dict(given).values()) if named else given, object).ravel(), errors="coerce")
    if len(numbers) != len(used) or not np.isfinite(numbers).all() or not numbers.any():
        raise PyglmmError(
            f"The contrast {name!r} needs a number for each of {listing(levels, 20)}, not all 0, or a dict of them."
        )
    return {level: number for level, number in zip(used, numbers, strict=True) if number}
