"""The left of the formula: each response read by its family, and stacked into records trait by trait."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, listing, rows, suggestion
from pyglmm.formula.scope import Scope
from pyglmm.formula.syntax import Node, names_in
from pyglmm.formula.values import Factor, Numbers, as_factor, from_series, warn_of_missing_code
from pyglmm.model import families
from pyglmm.model.checks.translations import refuse_status
from pyglmm.model.families.base import RESIDUAL_VARIANCE, Column, Family, Kind, Observations
from pyglmm.model.families.parameters import Role

FamilyArgument = str | Sequence[str] | Mapping[str, str] | None


@dataclass(frozen=True, eq=False)
class Response:
    """One response, as its family has read it, and the places of its records."""

    family_name: str
    family: Family
    data: Observations
    records: np.ndarray  # a row for each of its traits, and a column for each row of its data

    @property
    def kind(self) -> np.ndarray:
        return np.where(np.isnan(self.data.y[0]), Kind.MISSING, self.data.kind)

    @property
    def seen(self) -> np.ndarray:
        """For each row, whether it has a response."""
        return self.kind != Kind.MISSING

    @property
    def outcome(self) -> np.ndarray:
        """A number for each row that tells its response from others, the same under any family of its kind."""
        return self.data.y[0] if self.data.category is None else self.data.category

    @property
    def roles(self) -> tuple[Role, ...]:
        """The role of the parameter that each of the response's traits stands for."""
        further = [parameter.role for parameter in self.family.further_predictors]
        return *[Role.LOCATION] * (len(self.records) - len(further)), *further

    @property
    def heteroscedastic(self) -> bool:
        """Whether the response's spread has a predictor, as the log variance of hetgaussian does."""
        return Role.SPREAD in self.roles

    def records_of(self, role: Role) -> np.ndarray:
        """Give the records of the first trait that has this role."""
        return self.records[self.roles.index(role)]


@dataclass(frozen=True, eq=False)
class Responses:
    """All of a model's responses. A record is one trait in one row, and each array has an element for each record."""

    each: tuple[Response, ...]
    row: np.ndarray  # the row of the data that each record is from
    trait: Factor
    long: bool = False  # whether each row of the data has only one of the responses
    weights: np.ndarray | None = None  # all positive. Each family declares what they act on

    @cached_property
    def root_weights(self) -> np.ndarray:
        """The root of each weight that divides a residual variance, and 1 for every other record."""
        on_residual = self.spread([response.family.weighted == RESIDUAL_VARIANCE for response in self.each])
        return np.ones(len(self.row)) if self.weights is None else np.sqrt(np.where(on_residual, self.weights, 1))

    def weights_of(self, response: Response) -> np.ndarray:
        """Give the weight of each row of a response."""
        return np.ones(response.records.shape[1]) if self.weights is None else self.weights[response.records[0]]

    def mean_weight(self, response: Response) -> float:
        """Average the weights of the rows in which a response is not missing."""
        return float(self.weights_of(response)[response.seen].mean())

    @property
    def heteroscedastic(self) -> list[Response]:
        """The responses whose spread has a predictor."""
        return [response for response in self.each if response.heteroscedastic]

    @cached_property
    def role(self) -> np.ndarray:
        """For each record, the role of the parameter that it stands for."""
        return self.spread([response.roles for response in self.each])

    def split(self, nodes: Sequence[Node]) -> list[Sequence[Node]]:
        """Give each response its columns of the left of the formula. In long format they all start at the first."""
        widths = [response.family.columns for response in self.each]
        starts = [0 if self.long else sum(widths[:j]) for j in range(len(widths))]
        return [nodes[start : start + width] for start, width in zip(starts, widths, strict=True)]

    def without(self, rows: np.ndarray) -> "Responses":
        """Make a copy with the responses in these rows of the data missing. Their categories stay as they are."""
        each = [
            replace(r, data=replace(r.data, y=np.where(rows[self.row[r.records[0]]], np.nan, r.data.y)))
            for r in self.each
        ]
        return replace(self, each=tuple(each))

    def spread(self, values: Sequence[np.ndarray | tuple[int, ...] | float]) -> np.ndarray:
        """Lay each response's values out by record. A tuple has a value for each of the response's traits."""
        out = np.empty(len(self.row), np.result_type(*map(np.asarray, values)))
        for response, value in zip(self.each, values, strict=True):
            out[response.records] = np.reshape(value, (-1, 1)) if isinstance(value, tuple) else value
        return out

    @cached_property
    def kind(self) -> np.ndarray:
        return self.spread([response.kind for response in self.each])

    @property
    def seen(self) -> np.ndarray:
        """For each record, whether it has a response."""
        return self.kind != Kind.MISSING

    def traits_of(self, records: np.ndarray) -> Sequence[str]:
        """Name the traits that some records belong to."""
        return self.trait.take(records).without_unused().levels

    @cached_property
    def start(self) -> np.ndarray:
        """A plausible latent value of each record. For a missing record it is the trait's mean."""
        values = [np.where(response.seen, response.data.start, np.nan) for response in self.each]
        return self.spread([np.where(np.isnan(v), np.nanmean(v, axis=1, keepdims=True), v) for v in values])

    @cached_property
    def scale(self) -> np.ndarray:
        """A rough standard deviation of each record's trait on the latent scale, to which default priors are scaled."""
        scales = []
        for response in self.each:
            start = response.data.start[:, response.seen]
            spread = (start - start[:, :1]).std(axis=1, keepdims=True)
            scales.append(np.where(spread > 0, spread, 1.0) if response.family.measured else np.maximum(spread, 1.0))
        return self.spread(scales)

    @property
    def weighted_scale(self) -> np.ndarray:
        """A rough standard deviation of each record's trait, once every record is multiplied by its `root_weights`."""
        trait = self.trait.codes
        squares = np.bincount(trait, self.seen * self.root_weights**2) / np.bincount(trait, self.seen)
        return self.scale * np.sqrt(squares)[trait]


def read_responses(nodes: Sequence[Node], frame: pd.DataFrame, family: FamilyArgument, by_trait: bool) -> Responses:
    """Read the left of the formula. If some variance differs `by_trait`, a column `trait` marks long format."""
    scope = Scope(frame, np.arange(len(frame)))
    columns = [_column(node, scope, in_cbind=len(nodes) > 1) for node in nodes]
    if family is None or isinstance(family, Mapping):
        return _long(columns, frame, family)
    _refuse_unmarked_long(frame, family)
    if isinstance(family, str):
        refuse_status(family, [column.name for column in columns], [column.value for column in columns])
    if by_trait and "trait" in frame and len(columns) == 1 and isinstance(family, str):
        levels = as_factor(from_series(frame["trait"])).without_unused().levels
        return _long(columns, frame, dict.fromkeys(levels, family))
    each: list[Response] = []
    traits: list[str] = []
    for name, chosen in families.for_columns(family, len(columns)):
        taken, columns = columns[: chosen.columns], columns[chosen.columns :]
        data = _read(name, chosen, taken)
        records = len(frame) * (len(traits) + np.arange(len(data.traits)))[:, None] + np.arange(len(frame))
        each.append(Response(name, chosen, data, records))
        traits += data.traits
    _check_distinct(traits)
    return Responses(tuple(each), *stack_wide(len(frame), traits))


def stack_wide(rows: int, traits: Sequence[str]) -> tuple[np.ndarray, Factor]:
    """Give each record's row and trait, where every row has every trait."""
    return np.tile(np.arange(rows), len(traits)), Factor(np.arange(len(traits)).repeat(rows), traits)


def _column(node: Node, scope: Scope, in_cbind: bool) -> Column:
    """Evaluate one column of the response. It takes the name of its variable, and not of the expression."""
    name = None
    if node.is_operator("="):
        name, node = node.arguments[0].value, node.arguments[1]
    value = scope.variable(node)
    if isinstance(value, Numbers) and value.values.shape[1] > 1:
        raise node.error("Each response is one column. List several in cbind().")
    if isinstance(value, Numbers) and node.kind == "name":
        warn_of_missing_code(value, node.text, scope.row)
    used = [name for name in names_in([node]) if name in scope.frame]
    column = Column(name or used[0], value, scope.row, "", in_cbind)
    meant = any(part.text in ("NA", "np.nan") for part in node.walk())  # as in ifelse(y > 9, NA, y)
    if not meant and (undefined := value.missing & scope.frame[used].notna().all(axis=1).to_numpy()).any():
        raise node.error(f"{node.text} is undefined in {rows(undefined)}. Correct those rows, or make them missing.")
    return column


def _read(name: str, family: Family, columns: Sequence[Column]) -> Observations:
    columns = [replace(column, family=name) for column in columns]
    first = columns[0]
    present = ~first.value.missing
    if not present.any():
        raise PyglmmError(f"The response {first.name!r} is missing in every row. Check the column.")
    outcomes = columns[: len(columns) - family.auxiliary]
    values = [c.value.codes if isinstance(c.value, Factor) else c.value.values[:, 0] for c in outcomes]
    if all((value[present] == value[present][0]).all() for value in values):
        first.refuse(present, "is constant: it has the same value", "A constant response cannot be fitted.")
    data = family.read(columns)
    if np.isnan(data.y[0]).all():
        raise PyglmmError(f"No row of the response {first.name!r} carries any information. Check its columns.")
    return data


def _long(columns: Sequence[Column], frame: pd.DataFrame, family: Mapping[str, str] | None) -> Responses:
    """Read data in which each row has one response, which the column `trait` names."""
    if "trait" not in frame or (family is None and "family" not in frame):
        raise PyglmmError(
            "Long-format data have a column 'trait', with either a column 'family' and family=None, or "
            "family={trait: name}. Otherwise give family as a name or a list."
        )
    trait = as_factor(from_series(frame["trait"])).without_unused()
    if trait.missing.any():
        raise PyglmmError(f"The column 'trait' is missing in {rows(trait.missing)}. Fill it in.")
    for key in family or ():
        if key not in trait.levels:
            raise PyglmmError(f"family names the trait {key!r}, which the data lack. {suggestion(key, trait.levels)}")
    read = []
    for code, level in enumerate(trait.levels):
        row = np.flatnonzero(trait.codes == code)
        names: list[Any] = frame["family"].iloc[row].unique().tolist() if family is None else [family.get(level)]
        if len(names) > 1 or pd.isna(names[0]):
            raise PyglmmError(f"The trait {level!r} needs exactly one family, and has {listing(names)}.")
        read.append((names[0], *_read_in_rows(names[0], level, columns, row)))
    row, stacked, records = stack_long(trait.codes, [data.traits for _, _, data in read])
    _check_distinct(stacked.levels)
    each = (Response(*parts, places) for parts, places in zip(read, records, strict=True))
    return Responses(tuple(each), row, stacked, long=True)


def _read_in_rows(name: str, level: str, columns: Sequence[Column], row: np.ndarray) -> tuple[Family, Observations]:
    """Read one response of long-format data. Its family takes as many of the columns as it needs, from the left."""
    values = [column.value.take(row) for column in columns]
    columns = [
        Column(label, value.without_unused() if isinstance(value, Factor) else value, row, name)
        for label, value in zip([level, *(column.name for column in columns[1:])], values, strict=True)
    ]
    filled = 1 + sum(_adds_to(values[0], value).any() for value in values[1:])
    family = families.by_name(name) or families.SIZED[name.strip().lower()](int(filled))
    if family is None or family.columns > len(columns):
        raise PyglmmError(
            f"The family {name} of the trait {level!r} lacks a column, or has too many. List its columns in cbind(), "
            "and leave them missing in the rows of the families that take fewer."
        )
    for spare in columns[family.columns :]:
        if (bad := _adds_to(values[0], spare.value)).any():
            raise PyglmmError(
                f"The {name} trait {level!r} has no use for the column {spare.name!r}, which has a value in "
                f"{rows(np.bincount(row[bad]))}. Make it missing there, or choose a family that takes that column."
            )
    data, traits = _read(name, family, columns[: family.columns]), family.trait_names(level)
    if len(data.traits) > len(traits):
        raise PyglmmError(
            f"The {name} trait {level!r} has a latent variable for each of several categories, which long format "
            "cannot hold. Give the data a column for each response, and use cbind()."
        )
    return family, replace(data, traits=traits)


def _adds_to(first: Numbers | Factor, other: Numbers | Factor) -> np.ndarray:
    """Find the rows in which a further column says something: it is not missing, nor a copy of the first column."""
    if isinstance(first, Numbers) and isinstance(other, Numbers):
        return ~other.missing & (other.values[:, 0] != first.values[:, 0])
    return ~other.missing


def stack_long(response: np.ndarray, traits: Sequence[Sequence[str]]) -> tuple[np.ndarray, Factor, list[np.ndarray]]:
    """Lay out the records of long-format data, given the number of each row's response and each response's traits.

    The first records are the rows themselves. Those of any zero part or log variance follow. This gives each record's
    row and trait, and each response's `records`.
    """
    count = sum(len(traits[j]) for j in response.tolist())
    (row, codes), records, end = np.empty((2, count), int), [], len(response)
    levels: list[str] = []
    for j, names in enumerate(traits):
        first = np.flatnonzero(response == j)
        further = end + len(first) * np.arange(len(names) - 1)[:, None] + np.arange(len(first))
        records.append(places := np.vstack([first, further]))
        row[places], codes[places] = first, len(levels) + np.arange(len(names))[:, None]
        levels, end = [*levels, *names], end + further.size
    return row, Factor(codes, levels), records


def _check_distinct(traits: Sequence[str]) -> None:
    if repeated := [name for name in dict.fromkeys(traits) if traits.count(name) > 1]:
        raise PyglmmError(f"More than one response is called {listing(repeated)}. Copy it into a column of its own.")


def _refuse_unmarked_long(frame: pd.DataFrame, family: str | Sequence[str]) -> None:
    if isinstance(family, str) and family == "gaussian" and "trait" in frame and "family" in frame:
        named = set(frame["family"].unique())
        if named <= families.FAMILIES.keys() | families.SIZED.keys() and named != {"gaussian"}:
            raise PyglmmError(
                f"The data's column 'family' names the families {listing(sorted(named))}. "
                "Pass family=None to use them, or drop the column."
            )
