"""From a random or residual term of a formula, and its prior, to its design matrices and components."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyglmm.errors import PyglmmError, listing, warn
from pyglmm.formula.design import Design, model_matrix
from pyglmm.formula.scope import Scope
from pyglmm.formula.values import Factor
from pyglmm.formula.variance import VarianceTerm
from pyglmm.io.ids import as_ids, locate
from pyglmm.linalg.sparse import indicators, row_kronecker
from pyglmm.model import structures
from pyglmm.model.covariances.base import MOST_ROWS, CovariancePrior
from pyglmm.model.covariances.wishart import Wishart
from pyglmm.model.model import Component, Term
from pyglmm.model.priors import Entries, Prior
from pyglmm.model.responses import Responses
from pyglmm.relatedness import Relationship


@dataclass(frozen=True, eq=False)
class Effects:
    """A term's columns × levels, before any prior is put on them."""

    written: VarianceTerm
    inner: Design
    levels: Sequence[str]
    level: np.ndarray  # of each record, or -1
    design: sparse.csr_array
    relationship: Relationship | None

    @property
    def structure(self) -> structures.Unstructured:
        return structures.by_name(self.written.structure)

    def parts(self) -> list[np.ndarray]:
        """The columns of each component."""
        columns = np.arange(len(self.inner.names))
        return list(columns[:, None]) if self.structure.separate and not self.structure.pooled else [columns]


def lay_out(written: VarianceTerm, scope: Scope, relationships: Mapping[str, Relationship]) -> Effects:
    inner = model_matrix(written.inner, scope)
    group = _grouping(written, scope)
    if group.missing.all():
        raise written.node.error(f"{written.group} is missing in every row.")
    if group.missing.any():
        warn(f"{written.group} is missing in {scope.rows(group.missing)}, which get no effect from {written.label}.")
    inner = inner.select(np.flatnonzero(abs(inner.matrix).T @ ~group.missing))
    if not inner.names:
        raise written.node.error(f"Every column of {written.label} is zero. Remove the term.")
    reached = np.diff(inner.matrix.indptr) > 0
    group = Factor(np.where(reached, group.codes, -1), group.levels).without_unused()
    relationship = _relationship(written, relationships)
    if relationship is not None:
        group = _match(group, relationship, written, scope)
    design = row_kronecker(inner.matrix, indicators(group.codes, len(group.levels)))
    return Effects(written, inner, group.levels, group.codes, design, relationship)


def _grouping(written: VarianceTerm, scope: Scope) -> Factor:
    """The observed combinations of the term's factors, the first varying fastest."""
    if not written.factors:
        return Factor(np.zeros(len(scope), int), ["1"])
    group, *others = (scope.grouping(node) for node in written.factors)
    for other in others:
        known, count = ~group.missing & ~other.missing, len(group.levels)
        pairs, codes = np.unique(group.codes[known] + count * other.codes[known], return_inverse=True)
        labels = [f"{group.levels[pair % count]}.{other.levels[pair // count]}" for pair in pairs.tolist()]
        group = Factor(np.full(len(scope), -1), labels)
        group.codes[known] = codes
    return group


def _relationship(written: VarianceTerm, relationships: Mapping[str, Relationship]) -> Relationship | None:
    related = [node.value for node in written.factors if node.kind == "name" and node.value in relationships]
    if related and len(written.factors) > 1:
        others = ":".join(node.text for node in written.factors if node.value != related[0])
        raise written.node.error(
            f"{related[0]} has a relationship matrix, so it cannot be part of an interaction. "
            f"Write idv({others}):{related[0]} for related effects, or use a copy of the column for independent ones."
        )
    return relationships[related[0]] if related else None


def _match(group: Factor, relationship: Relationship, written: VarianceTerm, scope: Scope) -> Factor:
    codes, ids = pd.factorize(as_ids(list(group.levels)))
    position = locate(ids, relationship.ids)[codes]
    if (position < 0).any():
        absent = np.append(position < 0, False)[group.codes]
        raise PyglmmError(
            f"{(position < 0).sum()} ids in the column {written.group!r} are not in its pedigree, tree or ginverse: "
            f"{listing(np.asarray(group.levels, object)[position < 0])} ({scope.rows(absent)}). "
            f"Its ids are {listing(relationship.ids, 3)}. Add those that are absent, or correct their spelling."
        )
    return Factor(np.append(position, -1)[group.codes], relationship.ids)


def with_prior(
    effects: Effects,
    given: Any,
    what: str,
    responses: Responses,
    held: np.ndarray | None = None,
    parts: list[np.ndarray] | None = None,
) -> Term:
    """`held` marks the columns whose variance the default prior fixes. `parts` overrides which columns covary."""
    written, structure, names = effects.written, effects.structure, effects.inner.names
    parts = parts or effects.parts()
    scale = _scale(effects, responses)
    held = np.zeros(len(names), bool) if held is None else held
    rows = np.arange(len(names))  # of V, for each column
    if structure.pooled:
        rows, names, scale, held = rows * 0, [written.label], _pooled_scale(effects, scale), np.array([held.all()])
    blocks = [np.unique(rows[part]) for part in parts]
    if (size := max(map(len, blocks))) > MOST_ROWS:
        raise written.node.error(
            f"{written.label} has a covariance matrix of {size} rows, and the limit is {MOST_ROWS}. "
            "Use idh() or idv(), or fewer columns."
        )
    if given is None:
        priors = [structure.default(scale[block], held[block]) for block in blocks]
    else:
        given = given.entries(len(names), size) if isinstance(given, Prior) else given
        entries = Entries(given, f"{what}, for {written.label},", structure.keys)
        priors = structure.priors(entries, names, blocks)
    components = [
        _component(effects, part, prior, scale[block]) for part, block, prior in zip(parts, blocks, priors, strict=True)
    ]
    for component in components:
        _check_drawable(component, written.label)
    entries_of_vcv, prefixes = _names(effects)
    return Term(
        written.label,
        written.group,
        effects.inner.names,
        effects.levels,
        tuple(components),
        entries_of_vcv,
        prefixes,
        effects.relationship,
        default_prior=given is None,
    )


def _scale(effects: Effects, responses: Responses) -> np.ndarray:
    """The sd at which each column alone would explain all the variation of the records that it touches."""
    relative = sparse.diags_array((effects.level >= 0) / responses.scale) @ effects.inner.matrix
    mean_square = relative.power(2).sum(axis=0) / (relative != 0).sum(axis=0)
    return 1 / np.sqrt(mean_square * (effects.relationship.variance if effects.relationship else 1))


def _pooled_scale(effects: Effects, scale: np.ndarray) -> np.ndarray:
    touched = effects.inner.matrix != 0
    return np.array([1 / math.sqrt(touched.sum(axis=0) @ scale**-2 / np.count_nonzero(touched.sum(axis=1)))])


def _component(effects: Effects, part: np.ndarray, prior: CovariancePrior, scale: np.ndarray) -> Component:
    count = len(effects.levels)
    places = (part[:, None] * count + np.arange(count)).ravel()
    if effects.relationship is not None:
        root = sparse.block_diag([effects.relationship.root] * (len(part) // prior.size), format="csr")
    else:
        # An independent level that no record uses is a draw from the prior, and would only slow the chain.
        used = np.bincount(effects.design.indices, minlength=effects.design.shape[1])[places] > 0
        used = used.reshape(prior.size, -1).any(axis=0)
        places, root = places[np.tile(used, prior.size)], sparse.eye_array(used.sum(), format="csr")
    rows = np.full(len(effects.inner.names), -1)
    rows[part] = np.arange(len(part)) % prior.size
    return Component(prior, scale, effects.design[:, places], root, rows, places)


def _check_drawable(component: Component, label: str) -> None:
    prior = component.prior
    if isinstance(prior, Wishart) and prior.free and prior.nu + component.levels <= prior.free - 1:
        raise PyglmmError(
            f"{label} has {component.levels} levels, too few for nu = {prior.nu:g}: the posterior is improper."
            " Raise nu."
        )


def _names(effects: Effects) -> tuple[dict[str, tuple[int, int]], list[str]]:
    """MCMCglmm's names: for the columns of VCV, and for the effects of each inner column."""
    written, columns = effects.written, effects.inner.names
    if written.structure is None:
        return {written.group: (0, 0)}, [written.group]
    prefixes = [f"{column}.{written.group or 'NA'}" for column in columns]
    if effects.structure.pooled:
        return {f"{written.inner_text.replace(' ', '')}.{written.group}": (0, 0)}, prefixes
    if effects.structure.separate:
        return {f"{column}.{written.group}": (j, j) for j, column in enumerate(columns)}, prefixes
    pairs = ((i, j) for j in range(len(columns)) for i in range(len(columns)))
    return {f"{columns[i]}:{columns[j]}.{written.group}": (i, j) for i, j in pairs}, prefixes


def sampling_errors(variances: np.ndarray) -> Term:
    """The known errors of a meta-analysis: one effect for each record, with unit variance."""
    count, name = len(variances), "sqrt(mev)"
    design, root = sparse.diags_array(np.sqrt(variances), format="csr"), sparse.eye_array(count, format="csr")
    component = Component(Wishart.fixed(np.ones((1, 1))), np.ones(1), design, root, np.zeros(1, int), np.arange(count))
    entries = {f"{name}:{name}.meta": (0, 0)}
    return Term(
        f"us({name}):meta", "meta", [name], numbered(count), (component,), entries, [f"{name}.meta"], known=True
    )


def numbered(count: int) -> list[str]:
    return list(map(str, range(1, count + 1)))
