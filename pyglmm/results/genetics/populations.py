"""The records over which a variance is taken: all of them or one group, as observed or at a chosen covariate."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, listing, suggestion, without_repeated_warnings
from pyglmm.formula.syntax import Node, names_in
from pyglmm.formula.values import as_factor, factor_of, from_series
from pyglmm.io.ids import label
from pyglmm.model.model import Model, Term
from pyglmm.model.newdata import NewTable, Table, TermDesign
from pyglmm.progress import stage
from pyglmm.results.posterior import Posterior

MOST_POPULATIONS = 1000

Names = str | Sequence[str] | None
At = Mapping[str, Any] | None


@dataclass(frozen=True, eq=False)
class Population:
    """Some rows of the fitted data, in which the columns of `at` are set to one value each."""

    model: Model
    rows: np.ndarray  # for each row of the data, whether it belongs
    at: Mapping[str, Any]

    @cached_property
    def observed(self) -> np.ndarray:
        """For each record, whether it belongs and has a response."""
        responses = self.model.responses
        return self.rows[responses.row] & responses.seen

    def records(self, trait: int) -> np.ndarray:
        """Find the observed records of one trait."""
        return np.flatnonzero(self.observed & (self.model.responses.trait.codes == trait))

    @cached_property
    def table(self) -> Table:
        """A table of all the rows, whether they belong or not, so that records keep their numbers."""
        if not self.at:
            return Table(self.model)
        data = self.model.specification.data.copy(deep=False)
        for name, value in self.at.items():
            data[name] = value
        with without_repeated_warnings():
            return NewTable(self.model, data)

    def design(self, term: Term) -> TermDesign:
        if not self.at.keys().isdisjoint(columns_in(self.model, nodes_of(term))):
            with without_repeated_warnings():
                design = self.table.design(term, marginal=True)
            if not design.times:  # at a new time, an `ar1` term has the variance that it has at the fitted ones
                return design
        return TermDesign(term.design, term.design[:, :0])

    def fixed_part(self, posterior: Posterior, records: np.ndarray, offset: bool = True) -> Iterator[np.ndarray]:
        """Yield Xβ for these records at each draw, with or without their offset."""
        design, shift = self.table.fixed[records], self.table.offset[records]
        return (shift * offset + design @ beta for beta in posterior.fixed_effects().to_numpy())

    def mean_fixed_part(self, posterior: Posterior, records: np.ndarray) -> np.ndarray:
        """Average Xβ and the offset over these records, at each draw."""
        design, shift = self.table.fixed[records], self.table.offset[records]
        return (shift.sum() + posterior.fixed_effects().to_numpy() @ design.sum(axis=0)) / (len(records) or np.nan)


def across(
    posterior: Posterior, by: Names, at: At, quantity: Callable[[Population], pd.DataFrame], keep_labels: bool = False
) -> pd.DataFrame:
    """Compute a frame of draws in each group and at each chosen value, and put those side by side.

    The groups and values become the last levels of the columns. If the frame has only one column they stand alone,
    unless `keep_labels`.
    """
    model = posterior.model
    data, groups, values = model.specification.data, column_names(model, by, "by"), chosen_values(model, at)
    if both := [name for name in groups if name in values]:
        raise PyglmmError(f"{both[0]!r} is in both by and at. Use by for its groups, or at for values of your choice.")
    if not groups and not values:
        return quantity(Population(model, np.ones(len(data), bool), {}))
    levels = [levels_of(data[name]) for name in groups]
    codes = np.array([row_codes for row_codes, _ in levels], int).reshape(len(groups), len(data)).T
    cells, settings = np.unique(codes[(codes >= 0).all(axis=1)], axis=0), list(product(*values.values()))
    if not 0 < (count := len(cells) * len(settings)) <= MOST_POPULATIONS:
        raise PyglmmError(
            f"{listing([*groups, *values])} would give {count:,} groups, and there can be 1 to {MOST_POPULATIONS:,}. "
            "For a covariate, choose some values: at={'age': [1, 2, 3]}."
        )
    found = {}
    with stage("Working through the groups", count) as progress:
        for cell, setting in product(cells, settings):
            population = Population(model, (codes == cell).all(axis=1), dict(zip(values, setting, strict=True)))
            group = [labels[code] for (_, labels), code in zip(levels, cell, strict=True)]
            found[*group, *setting] = quantity(population)
            progress.update()
    inner, names = next(iter(found.values())).columns, [*groups, *values]
    draws = np.stack([frame.to_numpy() for frame in found.values()], axis=2)
    outer = [name if inner.nlevels > 1 else (name,) for name in inner] if len(inner) > 1 or keep_labels else [()]
    keys = [(*first, *last) for first in outer for last in found]
    return posterior.frame(draws.reshape(len(draws), -1), labelled(keys, [*inner.names, *names][-len(keys[0]) :]))


def labelled(keys: Sequence[tuple[Any, ...]], names: Sequence[Any]) -> pd.Index:
    """Make the labels of columns. Their levels keep the order of the keys, so that pandas finds them sorted."""
    codes, levels = zip(*(pd.factorize(pd.Index(level)) for level in zip(*keys, strict=True)), strict=True)
    index = pd.MultiIndex(levels, codes, names=names)
    return index if len(names) > 1 else index.get_level_values(0)


def levels_of(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Give each row's level, or -1, and the column's own value for each level, in the order that formulas use."""
    plain = pd.api.types.is_numeric_dtype(column)
    codes = (factor_of(column) if plain else as_factor(from_series(column))).without_unused().codes
    found, first = np.unique(codes, return_index=True)
    return codes, column.iloc[first[found >= 0]].tolist()


def is_covariate(column: pd.Series) -> bool:
    """Whether a column's type allows values between those that it has."""
    return column.dtype.kind in "iufmM" or pd.api.types.infer_dtype(column) in ("floating", "mixed-integer-float")


def column_names(model: Model, names: Names, argument: str, extra: Sequence[str] = ()) -> list[str]:
    """Check that an argument names columns of the data, or the `extra` ones."""
    known = [*model.specification.data, *extra]
    listed: list[Any] = [] if names is None else list(names) if isinstance(names, list | tuple) else [names]
    for name in listed:
        if not isinstance(name, str):
            raise PyglmmError(f"{argument} takes the name of a column of the data, or a list of names.")
        if name not in known:
            raise PyglmmError(f"{argument} names the column {name!r}, which the data lack. {suggestion(name, known)}")
    return list(dict.fromkeys(listed))


def chosen_values(model: Model, at: At) -> dict[str, list[Any]]:
    """Check the user's `at`, and give a list of values for each of its columns."""
    if at is None:
        return {}
    if not isinstance(at, Mapping):
        raise PyglmmError("at gives values for each of some columns: {'age': [1, 2, 3]}.")
    fixed = model.specification.formulas.fixed_variables
    used = columns_in(model, [*fixed, *(node for term in model.terms for node in nodes_of(term))])
    if unused := [name for name in at if name not in used]:
        advice = suggestion(unused[0], used) if used else "Leave at out."
        raise PyglmmError(f"at names {unused[0]!r}, which is not a predictor in this model. {advice}")
    return {name: _values(model.specification.data[name], given) for name, given in at.items()}


def _values(column: pd.Series, given: Any) -> list[Any]:
    values = list(given) if pd.api.types.is_list_like(given) else [given]
    if not values:
        raise PyglmmError(f"at has no values for {column.name!r}. Give at least one.")
    if not is_covariate(column):
        levels = {label(level): level for level in levels_of(column)[1]}
        if absent := [value for value in values if label(value) not in levels]:
            raise PyglmmError(f"{column.name} has no level {absent[0]!r}. {suggestion(absent[0], levels)}")
        return list(dict.fromkeys(levels[label(value)] for value in values))
    convert = {"M": pd.to_datetime, "m": pd.to_timedelta}.get(column.dtype.kind, pd.to_numeric)
    converted = convert(pd.Series(values), errors="coerce")
    if (bad := converted.isna() | converted.isin([np.inf, -np.inf])).any():
        raise PyglmmError(f"at gives {values[bad.argmax()]!r} for {column.name!r}. Give finite values of its own type.")
    return converted.drop_duplicates().tolist()


def nodes_of(term: Term) -> list[Node]:
    """List the expressions in a random or residual term."""
    return [*term.written.inner.variables, *term.written.factors] if term.written else []


def columns_in(model: Model, nodes: Iterable[Node]) -> list[str]:
    """Find the columns of the data that some expressions use."""
    given, traits = model.specification, model.responses.trait.levels
    names = names_in(nodes)
    spread = ([f"{name}_{trait}" for trait in traits] if name in given.aggregate else [name] for name in names)
    return [name for name in dict.fromkeys(name for columns in spread for name in columns) if name in given.data]
