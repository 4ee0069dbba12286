"""From a random or residual term of a formula to its effects: which there are, and which records have them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from pyglmm.errors import PyglmmError, listing, warn, with_nearest
from pyglmm.formula.design import Design
from pyglmm.formula.links import Member
from pyglmm.formula.scope import Scope
from pyglmm.formula.syntax import Node
from pyglmm.formula.values import Factor, sorted_levels, warn_of_misspelling
from pyglmm.formula.variance import VarianceTerm
from pyglmm.io.ids import as_ids, locate, loosely, spelt_oddly
from pyglmm.limits import check_memory
from pyglmm.linalg.sparse import indicators, row_kronecker
from pyglmm.model.covariances.ornstein_uhlenbeck import TreeField, with_stationary_root
from pyglmm.model.data.parents import without_unknown
from pyglmm.model.terms.fields import FieldLevels, find_plots
from pyglmm.model.terms.structures import Structure, structure_of
from pyglmm.relatedness import Relationship
from pyglmm.relatedness.forms import SparseRelationship
from pyglmm.support import features, refusal


@dataclass(frozen=True, eq=False)
class Effects:
    """A term's columns × levels, before any prior is put on them."""

    written: VarianceTerm
    structure: Structure
    inner: Design  # each record's coefficient for each column
    prefixes: list[str]  # of each column's effects in Sol
    levels: Sequence[str]
    design: sparse.csr_array  # records × (columns × levels)
    relationship: Relationship | None
    linked: int = 1  # how many neighbouring columns are one inner column, under `str`
    located: int = 0  # under `covu`, how many of a residual term's first columns are random effects
    fields: Sequence[FieldLevels] = ()  # for each column of a field

    def parts(self) -> list[np.ndarray]:
        """List the columns of each component."""
        columns = np.arange(len(self.inner.names))
        return (
            list(columns.reshape(-1, self.linked))
            if self.structure.separate and not self.structure.pooled
            else [columns]
        )


def lay_out(written: VarianceTerm, scope: Scope, relationships: Mapping[str, Relationship]) -> Effects:
    if (as_link := written.as_link()) and _relationship(as_link, relationships):
        written = as_link
    structure, relationship = structure_of(written), _relationship(written, relationships)
    if written.axes:
        _check_field(written, structure, relationship)
    members, names = written.members(), written.columns if written.link else [written.group]
    groups = _groups(written, names, scope, relationships)
    inner = structure.inner(scope)
    grouped = np.any([~group.missing for group in groups], axis=0)
    if written.traits:
        grouped &= ~scope.reserved["trait"].with_levels(list(written.traits)).missing
    inner = inner.select(np.flatnonzero(abs(inner.matrix).T @ grouped))
    if not inner.names:
        raise written.node.error(f"Every column of {written.label} is zero. Remove the term.")
    reached = np.diff(inner.matrix.indptr) > 0
    inner = Design(sparse.diags_array(1.0 * grouped) @ inner.matrix, inner.names)
    groups = [Factor(np.where(reached, group.codes, -1), group.levels).without_unused() for group in groups]
    if relationship is not None:
        groups = [_match(group, relationship, name, scope) for group, name in zip(groups, names, strict=True)]
        relationship = relationship.typical_of(np.flatnonzero(np.bincount(groups[0].codes[~groups[0].missing])))
    elif len(groups) > 1:
        groups = _on_common_levels(groups)
    elif groups[0].counts.max() > 2:  # or no level is rare beside another, and a million units need not be read
        warn_of_misspelling(groups[0], names[0])
    fields: list[FieldLevels] = []
    if written.axes:
        groups[0], fields = find_plots(written, scope, groups[0], inner, structure.separate)
        names = [written.field_name]
    elif written.process:
        relationship, fields = _on_tree(written, structure, relationship, len(inner.names))
    levels = groups[0].levels
    count = len(inner.names) * len(levels)
    check_memory(
        200.0 * count, f"The {count:,} effects of {written.label}", "Use fewer columns, or prune the pedigree."
    )
    each = {name: indicators(group.codes, len(levels)) for name, group in zip(names, groups, strict=True)}
    incidences = [_incidence(member, each) for member in members] if written.link else list(each.values())
    if written.link != "str":
        prefixes = [_prefix(written, column, names[0]) for column in inner.names]
        design = row_kronecker(inner.matrix, incidences[0])
        return Effects(written, structure, inner, prefixes, levels, design, relationship, fields=fields)
    if structure.pooled:
        raise written.node.error(refusal(features.STR, features.IDV))
    _warn_of_self_as_mate(members, each, scope)
    names = [member.name for member in members]
    # The root of a record's summed squared weights is what multiplies the sd of a member's effects.
    present = Design(
        sparse.csr_array(np.sqrt(np.column_stack([matrix.power(2).sum(axis=1) for matrix in incidences]))), names
    )
    prefixes = [_prefix(written, column, name) for column in inner.names for name in names]
    design = row_kronecker(inner.matrix, sparse.hstack(incidences, format="csr"))
    columns = present.times(inner) if written.structure else present
    return Effects(written, structure, columns, prefixes, levels, design, relationship, linked=len(names))


def _on_tree(
    written: VarianceTerm, structure: Structure, tree: Relationship | None, columns: int
) -> tuple[Relationship, list[FieldLevels]]:
    """Give `ou` its relationship, and each column its field. Columns that have separate variances have separate α."""
    if not isinstance(tree, SparseRelationship) or tree.kind != "tree":
        raise written.node.error(
            f"{written.label} needs a tree for {written.group!r}. Give it as pedigree= if the column is 'animal', and "
            f"otherwise as ginverse={{{written.group!r}: pyglmm.inverse_a(tree)}}."
        )
    field, nodes = TreeField.of(tree, copies=columns if structure.pooled else 1), np.arange(len(tree.ids))
    fields = [FieldLevels(replace(field, pull=replace(field.pull)), nodes) for _ in range(columns)]
    return with_stationary_root(tree), fields


def _check_field(written: VarianceTerm, structure: Structure, relationship: Relationship | None) -> None:
    present = {
        features.RELATED: relationship is not None,
        features.LINK: written.link,
        features.IDV: structure.pooled,
        features.SUB: written.structure == "sub",
    }
    for feature in filter(present.__getitem__, present):
        raise written.node.error(refusal(features.GRID, feature))


def _groups(
    written: VarianceTerm, names: list[str], scope: Scope, relationships: Mapping[str, Relationship]
) -> list[Factor]:
    """Read the values of each column of `mm` or `str`. Any other term has one grouping: its factors, crossed."""
    members, groups = written.members(), []
    if written.link and (shared := [relationships[name] for name in names if name in relationships]):
        relationships = {**dict.fromkeys(names, shared[0]), **relationships}
    for node in (node for member in members for node in member.columns):
        group = scope.grouping(node)
        groups.append(without_unknown(group, node.value, scope, relationships) if node.kind == "name" else group)
    if not written.link:
        memory = scope.memory.setdefault(f"levels of {written.group}", {})
        groups = [scope.conventions.cross(groups, memory) if groups else Factor(np.zeros(len(scope), int), ["1"])]
    for group, name in zip(groups, names, strict=True):
        if group.missing.all():
            raise written.node.error(f"{name} is missing in every row.")
        if group.missing.any() and name not in written.summed_columns:
            warn(f"{name} is missing in {scope.rows(group.missing)}, which get no effect from {written.label}.")
    return groups


def _incidence(member: Member, each: Mapping[str, sparse.csr_array]) -> sparse.csr_array:
    """Make the records × levels matrix of a member of `mm` or `str`, from the matrices of its columns."""
    parts = [weight * each[node.value] for weight, node in zip(member.weights, member.columns, strict=True)]
    return sum(parts[1:], parts[0])


def _warn_of_self_as_mate(members: list[Member], each: Mapping[str, sparse.csr_array], scope: Scope) -> None:
    """Warn of an animal that gets its own social effect, as when a whole pen is listed as its mates."""
    if len(members[0].columns) > 1:
        return
    for mates in (member for member in members[1:] if len(member.columns) > 1):
        if (listed := _incidence(mates, each).multiply(each[members[0].name]).sum(axis=1) != 0).any():
            warn(
                f"In {scope.rows(listed)}, {members[0].name} is among its own mates in mm({mates.name}), and so has "
                "both effects on its own record. If that is not meant, list only the others of its group."
            )


def _prefix(written: VarianceTerm, column: str, group: str) -> str:
    return f"{column}.{group or 'NA'}" if written.structure else group


def _on_common_levels(groups: list[Factor]) -> list[Factor]:
    levels = sorted_levels([group.levels for group in groups])
    return [group.with_levels(levels) for group in groups]


def _relationship(written: VarianceTerm, relationships: Mapping[str, Relationship]) -> Relationship | None:
    """Find a term's relationship, if it has one. The factors of `mm` or `str` share that of any one of them."""
    related = [column for column in written.columns if column in relationships]
    if not related:
        return None
    first = relationships[related[0]]
    if not written.link and len(written.factors) > 1:
        others = ":".join(node.text for node in written.factors if related[0] not in (node.value, node.text))
        raise written.node.error(refusal(features.RELATED, features.INTERACTION, related=related[0], others=others))
    if not all(first.same_as(relationships[column]) for column in related[1:]):
        raise written.node.error(f"{listing(related)} have different relationship matrices. Give them the same one.")
    return first


def _match(group: Factor, relationship: Relationship, name: str, scope: Scope) -> Factor:
    codes, ids = pd.factorize(as_ids(list(group.levels)))
    position = locate(ids, relationship.ids)[codes]
    if (position < 0).any():
        absent = np.append(position < 0, False)[group.codes]
        names = with_nearest(np.asarray(group.levels, object)[position < 0].tolist(), relationship.ids.tolist())
        raise PyglmmError(
            f"Ids in the column {name!r} are not in its pedigree, tree or ginverse: "
            f"{names} ({scope.rows(absent)}). Its ids are "
            f"{listing(relationship.ids, 3)}. Add or respell those that are absent, or make them missing if unknown."
        )
    if name in scope.frame and pd.api.types.is_numeric_dtype(scope.frame[name]):
        _warn_of_lost_spelling(ids, relationship.ids, name)
    return Factor(np.append(position, -1)[group.codes], relationship.ids)


def _warn_of_lost_spelling(numbers: np.ndarray, ids: pd.Index, name: str) -> None:
    """Warn of ids such as 1.1 and 1.10, which are one number, so that a record of the second goes to the first."""
    odd = {loosely(id_): id_ for id_ in spelt_oddly(ids)}
    twins = (
        {number: odd[loosely(number)] for number in numbers if loosely(number) in odd and number in ids} if odd else {}
    )
    if twins:
        warn(
            f"The column {name!r} holds numbers, so {listing(twins)} were matched to those ids and never to "
            f"{listing(twins.values())}, which are the same numbers. Read it as text, or give pyglmm its file."
        )


def join(random: Effects, residual: Effects) -> Effects:
    """Make the term of `covu`, whose first columns are the random term's and whose structure is the residual's."""
    node: Node = residual.written.node
    if random.fields or residual.fields:
        raise node.error(refusal(features.COVU, features.FIELD, (random if random.fields else residual).written.label))
    if random.relationship is not None:
        raise node.error(refusal(features.COVU, features.RELATED, random.written.label))
    if len(residual.prefixes) == 1 and residual.structure.separate:
        residual = replace(residual, structure=Structure(residual.written))
    if residual.structure.separate or not residual.structure.wishart:
        raise node.error(refusal(features.COVU, features.BLOCKED_RESIDUAL))
    if random.written.group != residual.written.group and set(random.levels) != set(residual.levels):
        raise node.error(f"covu joins {random.written.label} to this term, so the two must have the same levels.")
    levels = sorted_levels([random.levels, residual.levels])
    designs = []
    for effects in (random, residual):
        places = Factor(np.arange(len(effects.levels)), effects.levels).with_levels(levels).codes
        designs.append(effects.design @ sparse.block_diag([indicators(places, len(levels))] * len(effects.prefixes)))
    prefixes = random.prefixes + residual.prefixes
    inner = Design(sparse.hstack([random.inner.matrix, residual.inner.matrix], format="csr"), prefixes)
    design = sparse.hstack(designs, format="csr")
    return replace(residual, inner=inner, prefixes=prefixes, levels=levels, design=design, located=len(random.prefixes))
