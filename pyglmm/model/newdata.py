"""A model's designs for the rows of any table, with the fit's own levels and bases."""

from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property, singledispatchmethod
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyglmm.errors import PyglmmError, listing, rows, suggestion, warn, without_repeated_warnings
from pyglmm.formula.design import model_matrix
from pyglmm.formula.scope import Scope
from pyglmm.formula.stacks import split_matrices
from pyglmm.formula.syntax import Node, names_in
from pyglmm.formula.values import Factor, Numbers, as_factor, from_series
from pyglmm.formula.variance import VarianceTerm
from pyglmm.io.ids import as_ids
from pyglmm.io.joining import joined
from pyglmm.io.tables import as_frame
from pyglmm.model.checks.collinearity import collinearity, departures
from pyglmm.model.covariances.fields import Field
from pyglmm.model.covariances.grids import GridField
from pyglmm.model.data.offsets import offset
from pyglmm.model.data.records import named_columns, residual_scope, sampling_variances, stack, yield_to_columns
from pyglmm.model.data.responses import stack_long, stack_wide
from pyglmm.model.data.weights import weights_of_new_rows
from pyglmm.model.families.base import RESIDUAL_VARIANCE
from pyglmm.model.model import Component, Model, Term
from pyglmm.model.structural import Categories, Paths, Scaled
from pyglmm.model.terms.effects import Effects, lay_out
from pyglmm.model.terms.new_levels import STRANGER, check_same_reach, designs_by_level, new_levels_error, new_times
from pyglmm.model.terms.paths import path_among, sir_among
from pyglmm.model.terms.variation import Misclassified, find_misclassified, group_of, scaled_records, without_group


@dataclass(frozen=True, eq=False)
class FieldDesign:
    """A component's field, with its grid widened to hold a table's plots."""

    field: Field
    fitted: np.ndarray  # each plot's place among those of the fit, or -1
    design: sparse.csr_array  # records × (rows of Σ × plots)


@dataclass(frozen=True, eq=False)
class TermDesign:
    """A term's design, which is records × (columns × levels), split between the levels of the fit and new ones."""

    fitted: sparse.csr_array
    new: sparse.csr_array
    times: tuple[float, ...] = ()  # of `ar1` that the fitted data lacked. Their columns follow the term's own
    fields: tuple[FieldDesign, ...] = ()  # the same design, for each component that is a field


class Table:
    """The fitted data. Its records are stacked trait by trait, unless the data are in long format."""

    def __init__(self, model: Model) -> None:
        given, responses = model.specification, model.responses
        self.model, self.formulas = model, given.formulas
        self.frame, self.index = given.data.reset_index(drop=True), given.data.index
        self.row, self.trait = responses.row, responses.trait
        self.records = [response.records for response in responses.each]
        self.fixed, self.offset = model.fixed.design, model.offset
        self._removed = model.fixed.removed.matrix if model.fixed.removed else None

    @cached_property
    def weights(self) -> list[np.ndarray]:
        """For each response, the weight of each of its rows."""
        return [self.model.responses.weights_of(response) for response in self.model.responses.each]

    @cached_property
    def root_weights(self) -> np.ndarray:
        """The root of each weight that divides a residual variance, and 1 for every other record."""
        roots = np.ones(len(self.row))
        for response, records, weights in zip(self.model.responses.each, self.records, self.weights, strict=True):
            roots[records] = np.sqrt(weights) if response.family.weighted == RESIDUAL_VARIANCE else 1
        return roots

    @cached_property
    def contributions(self) -> tuple[Any, ...]:
        """The model's contributions to the predictor, as they apply to these records."""
        return self.model.contributions

    @cached_property
    def unestimable(self) -> np.ndarray:
        """For each record, whether its mean depends on a fixed effect that the data could not estimate."""
        if not (removed := self.model.fixed.removed):
            return np.zeros(len(self.row), bool)
        kept = sparse.vstack([self.fixed, self.model.fixed.design], format="csr")
        other = sparse.vstack([self._removed, removed.matrix], format="csr")
        fitted = len(self.row) + np.flatnonzero(self.model.responses.seen)
        if isinstance(self.model.variation, Categories):  # only the columns that apply in every category can be judged
            kept = kept[:, self.model.variation.category == 0]
            other = other[:, collinearity(sparse.hstack([kept, other], format="csr")[fitted])[0][kept.shape[1] :]]
        return departures(kept, other, fitted)[: len(self.row)]

    def warn_unless_estimable(self) -> None:
        if (removed := self.model.fixed.removed) and self.unestimable.any():
            warn(
                f"The predictions for {rows(np.bincount(self.row[self.unestimable]))} depend on "
                f"{listing(removed.names)}, which the data cannot estimate. They take those as 0, and mean nothing."
            )

    def design(self, term: Term, marginal: bool) -> TermDesign:
        """Give a term's design for these records. One that is `marginal` needs no column of levels or positions."""
        return TermDesign(term.design, term.design[:, :0], fields=_on_fitted_levels(term, term.design))

    @cached_property
    def conditions(self) -> list[np.ndarray]:
        """For each response, what its family must be told of each row, such as the number of trials."""
        scope, found = Scope(self.frame, np.arange(len(self.frame))), []
        nodes = self.model.responses.split(split_matrices(self.formulas.responses, self.model.specification.data))
        for response, records, columns in zip(self.model.responses.each, self.records, nodes, strict=True):
            family, values = response.family, np.full((response.family.columns, records.shape[1]), np.nan)
            for j, node in enumerate(columns if family.columns > 1 else []):
                if j >= family.columns - family.auxiliary or not self._absent([node]):
                    value = scope.variable(node.arguments[1] if node.is_operator("=") else node)
                    values[j] = value.values[self.row[records[0]], 0] if isinstance(value, Numbers) else np.nan
            found.append(family.conditions(values))
        return found

    def _absent(self, nodes: list[Node]) -> list[str]:
        """List the fitted data's columns that some expressions use, and that this table lacks."""
        return [name for name in names_in(nodes) if name in self.model.specification.data and name not in self.frame]


class NewTable(Table):
    """New rows. Formulas are evaluated on them and then on the fitted rows, so that factors keep their levels."""

    def __init__(self, model: Model, newdata: Any) -> None:
        super().__init__(model)
        text = [name for name, kind in self.frame.dtypes.items() if not pd.api.types.is_numeric_dtype(kind)]
        self.fitted, self.frame = self.frame, as_frame(newdata, "newdata", ids=text)
        if self.frame.empty:
            raise PyglmmError("newdata has no rows.")
        self.index = newdata.index if isinstance(newdata, pd.DataFrame) else self.frame.index
        self._stack()
        terms, scope = self.formulas.fixed, self._fixed_scope
        unknown = self._misclassified
        whole = unknown.design(terms, scope, np.ones(len(unknown.names))) if unknown else model_matrix(terms, scope)
        matrix = whole.matrix[:, self._among(model.fixed.names, whole.names, "the fixed effects")]
        traits = np.append(self.trait.codes, model.responses.trait.codes)
        self.fixed, self.offset = matrix[: len(self.row)], offset(self.formulas, scope, traits)[: len(self.row)]
        if model.fixed.removed:
            removed = self._among(model.fixed.removed.names, whole.names, "the fixed effects")
            self._removed = whole.matrix[: len(self.row)][:, removed]
        change = abs(matrix[len(self.row) :] - model.fixed.design)
        if (changed := change.sum(axis=0) > 1e-9 * abs(model.fixed.design).sum(axis=0)).any():
            raise new_levels_error(listing(np.array(model.fixed.names)[changed]))

    @cached_property
    def weights(self) -> list[np.ndarray]:
        each = weights_of_new_rows(self.model.specification.weights, self.model.responses, self.frame)
        return [of_rows[self.row[records[0]]] for records, of_rows in zip(self.records, each, strict=True)]

    @cached_property
    def _fixed_scope(self) -> Scope:
        """The scope of the fixed effects and offsets. Without its column of groups, `me` makes each row a group."""
        needed = list(map(without_group, self.formulas.fixed_variables))
        groups = [group for node in self.formulas.fixed.variables for group in group_of(node)]
        return self._scope([*needed, *groups], [name for name in names_in(groups) if name not in names_in(needed)])[0]

    @cached_property
    def _misclassified(self) -> Misclassified | None:
        """The term `me` on the new rows alone, whose groups are not the fitted ones whatever their names."""
        scope, new = self._fixed_scope, np.arange(len(self.row))
        reserved = {name: factor.take(new) for name, factor in scope.reserved.items()}
        known = {text: value if isinstance(value, tuple) else value.take(new) for text, value in scope.known.items()}
        return find_misclassified(self.formulas.fixed, replace(scope, row=self.row, reserved=reserved, known=known))

    @cached_property
    def contributions(self) -> tuple[Any, ...]:
        return tuple(map(self._restated, self.model.contributions))

    @singledispatchmethod
    def _restated(self, contribution: Any) -> Any:
        """Restate a contribution for the new records. One that says nothing of records stays as it is."""
        return contribution

    @_restated.register
    def _restated_paths(self, paths: Paths) -> Paths:
        term, matrices = self.model.residual[0], []
        for node, fitted in zip(self.formulas.paths, paths.matrices, strict=True):
            if node.is_call("sir"):
                matrices.append(sir_among(node, self._scope([node], [])[0], len(self.row)))
            else:
                design = self.design(term, marginal=True)
                width = design.new.shape[1] // (len(term.columns) + len(design.times)) * len(term.columns)
                matrices.append(path_among(node, fitted, term, design.new[:, :width], self.row))
        return replace(paths, matrices=matrices, loops=[])

    @_restated.register
    def _restated_scaled(self, scaled: Scaled) -> Scaled:
        given = self.model.specification.theta_scale
        assert given is not None
        column = Node("name", given["factor"], given["factor"], given["factor"], 0, len(given["factor"]))
        records = scaled_records(given, self._scope([column], [])[0], new=len(self.row))
        return replace(scaled, records=records[: len(self.row)])

    @_restated.register
    def _restated_categories(self, categories: Categories) -> Categories:
        assert self._misclassified is not None
        return replace(categories, group=self._misclassified.group, chances=self._misclassified.chances)

    def _stack(self) -> None:
        responses, count = self.model.responses, len(self.frame)
        traits = responses.trait.levels
        if not responses.long:
            self.row, self.trait = stack_wide(count, traits)
            self.records = [responses.trait.codes[fitted[:, :1]] * count + np.arange(count) for fitted in self.records]
            return
        traits = [response.data.traits[0] for response in responses.each]
        if "trait" not in self.frame:
            raise PyglmmError(f"newdata needs a column 'trait', with values from {listing(traits, 20)}.")
        named = as_factor(from_series(self.frame["trait"])).with_levels(traits)
        if named.missing.any():
            raise PyglmmError(f"In {rows(named.missing)} of newdata, trait is not one of {listing(traits, 20)}.")
        self.row, self.trait, self.records = stack_long(named.codes, [each.data.traits for each in responses.each])

    def _scope(self, nodes: list[Node], optional: list[str]) -> tuple[Scope, Scope]:
        """Make the scope in which most terms evaluate these expressions, and the one in which residual terms do.

        An `optional` column that is absent gives each row a new level.
        """
        responses, given = self.model.responses, self.model.specification
        if absent := [name for name in self._absent(nodes) if name not in optional]:
            advice = suggestion(absent[0], self.frame) if len(absent) == 1 else "Add them."
            raise PyglmmError(f"newdata lacks {listing(absent)}, which the prediction depends on. {advice}")
        names = {part.value for node in nodes for part in node.walk()}
        names |= {f"{name}_{trait}" for name in given.aggregate for trait in self.trait.levels}
        both = {}
        for name in (name for name in self.fitted if name in names):
            if name in self.frame:
                both[name] = joined(self.frame[name], self.fitted[name])
            elif name in optional:
                both[name] = np.append([f"{STRANGER}{name}{i}" for i in self.frame.index], as_ids(self.fitted[name]))
        frame = pd.DataFrame(both, pd.RangeIndex(len(self.frame) + len(self.fitted)))
        row = np.append(self.row, len(self.frame) + responses.row)
        trait = Factor(np.append(self.trait.codes, responses.trait.codes), self.trait.levels)
        stacked = stack(frame, row, trait, given.aggregate, new=len(self.frame))
        stacked = replace(stacked, memory=deepcopy(dict(self.model.memory)), conventions=self.model.conventions)
        scope = yield_to_columns(stacked, self.formulas, responses)
        return scope, residual_scope(self.formulas, scope, stacked)

    @staticmethod
    def _among(names: list[str], known: list[str], what: str) -> np.ndarray:
        """Find the place of each of the `names` of columns among the `known` ones."""
        places = Factor(np.arange(len(names)), names).with_levels(list(dict.fromkeys(known))).codes
        if (places < 0).any() or len(set(known)) < len(known):
            if names == known:
                return np.arange(len(names))
            raise PyglmmError(
                f"In {what}, newdata and the fitted data differ in {listing(np.array(names)[places < 0])}. Give each "
                "column the type and the levels that it had."
            )
        return places

    def design(self, term: Term, marginal: bool) -> TermDesign:
        count, written = len(self.row), term.written
        if written is None:  # the known sampling errors
            names, variances = named_columns(self.model.specification.mev), np.zeros(count)
            if names and all(name in self.frame for name in names):
                variances = sampling_variances(names, self.frame, self.row, np.zeros(count, bool))
            return TermDesign(
                sparse.csr_array((count, term.design.shape[1])), sparse.diags_array(np.sqrt(variances), format="csr")
            )
        if term.joined:
            return self._joined_design(term, written, marginal)
        residual = term in self.model.residual
        effects = self._lay_out(written, term, marginal, residual)
        times = new_times(effects, term)
        columns = [*term.columns, *times]
        column = self._among(effects.inner.names, columns, term.label)
        check_same_reach(effects.design[count:], term)
        all_new = residual and term.relationship is None
        fitted, new = designs_by_level([(effects, column)], len(columns), slice(count), term, all_new)
        if not effects.fields:
            return TermDesign(fitted, new, tuple(times.values()), _on_fitted_levels(term, fitted))
        fields = tuple(_widened(component, term, effects, column, count) for component in term.components)
        return TermDesign(fitted, new[:, :0], fields=fields)

    def _joined_design(self, term: Term, written: VarianceTerm, marginal: bool) -> TermDesign:
        """Lay out the random term and the residual one that `covu` joined. Their levels are matched by name."""
        count, random = len(self.row), self.formulas.random[-1]
        by_row = written.group == "units"  # a new row has no number in the fit, so it takes the random term's level
        if by_row:
            written = replace(written, factors=random.factors)
        first = self._lay_out(random, term, marginal, residual=False)
        second = self._lay_out(written, term, marginal=True, residual=not by_row)
        check_same_reach(sparse.hstack([first.design, second.design], format="csr")[count:], term)
        columns = np.split(np.arange(len(term.columns)), [term.joined])
        halves = list(zip((first, second), columns, strict=True))
        if any(len(effects.inner.names) != len(places) for effects, places in halves):
            raise new_levels_error(term.label)
        if by_row and (designs_by_level(halves, len(term.columns), slice(count, None), term)[0] != term.design).nnz:
            raise PyglmmError(
                f"covu matches the levels of {random.label} to the numbers of other rows, which new rows do not have. "
                f"Fit {term.label} with a column of ids in place of units."
            )
        return TermDesign(*designs_by_level(halves, len(term.columns), slice(count), term))

    def _lay_out(self, written: VarianceTerm, term: Term, marginal: bool, residual: bool) -> Effects:
        """Lay out a term on the new records and then the fitted ones."""
        if marginal and self._absent(list(written.axes)):  # each row is then a plot that is far from all others
            written = replace(written, factors=written.factors + written.axes, axes=())
        inner, grouping = written.inner.variables, names_in(written.factors)
        optional = [name for name in grouping if name not in names_in(inner)] if marginal else []
        factors = [node for node in written.factors if not (residual and node.text == "units")]
        scope = self._scope([*inner, *factors, *written.axes], optional)[residual]
        with without_repeated_warnings():
            effects = lay_out(replace(written, process=None), scope, {})
        needed = [name for name in grouping if name in self.frame and name not in written.summed_columns]
        if (ungrouped := self.frame[needed].isna().any(axis=1)).any():
            warn(f"{term.group} is missing in {rows(ungrouped)} of newdata, which get no effect from {term.label}.")
        return effects


def _on_fitted_levels(term: Term, design: sparse.csr_array) -> tuple[FieldDesign, ...]:
    """Split a design for a term's fitted levels among those of its components that are fields."""
    return tuple(FieldDesign(c.field, np.arange(c.levels), c.design_from(design)) for c in term.components if c.field)


def _widened(component: Component, term: Term, effects: Effects, column: np.ndarray, count: int) -> FieldDesign:
    """Widen a component's field to hold the plots of `count` new records.

    `effects` are laid out on those records and then the fitted ones, and `column` has the places of their columns.
    """
    columns = np.argsort(column)[component.rows >= 0]
    (field, levels), before = effects.fields[columns[0]], component.field
    labels = pd.Index(term.levels, dtype=object)[component.effects[: component.levels] % len(term.levels)]
    place = labels.get_indexer(np.array(effects.levels, object)[levels])
    assert isinstance(field, GridField) and isinstance(before, GridField)
    now, then = field.grid.positions[:, place >= 0], before.grid.positions[:, place[place >= 0]]
    if now.shape != before.grid.positions.shape or not np.allclose(now, then, rtol=1e-12, atol=0):
        raise PyglmmError(
            f"In {term.label}, newdata cannot be placed among the fitted positions. Give each column the type that it "
            "had, or fit the positions as numbers."
        )
    design = effects.design[:count][:, (columns[:, None] * len(effects.levels) + levels).ravel()]
    return FieldDesign(replace(field, axes=before.axes), place, design)
