"""Responses that act on each other: `path` and `sir` in the fixed formula."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from pyglmm.errors import listing, rows
from pyglmm.formula.design import model_matrix
from pyglmm.formula.functions import single
from pyglmm.formula.scope import Scope
from pyglmm.formula.syntax import Node
from pyglmm.formula.terms import one_sided
from pyglmm.model.data.responses import Responses
from pyglmm.model.families.base import Kind
from pyglmm.model.model import Model, Term
from pyglmm.model.priors.written import Entries
from pyglmm.model.structural import Paths
from pyglmm.support import features, refusal

MOST_IN_A_LOOP = 1000  # records that all act on each other; their determinant is computed at every iteration
_SIR_PARAMETERS = "formula1", "formula2", "diag0"


def read_paths(
    nodes: Sequence[Node], given: Any, scope: Scope, responses: Responses, residual: Sequence[Term]
) -> Paths | None:
    names = [node.text for node in nodes]
    entries = Entries({} if given is None else given, "prior['Lambda']", ("mu", "V"))
    if not nodes:
        if entries.given:
            raise entries.error("is for path() and sir(), and the formula has neither.")
        return None
    if sum(term.design.nnz for term in residual) < len(responses.row):
        raise nodes[0].error(refusal(features.PATHS, features.NO_RESIDUAL))
    matrices = [_sir(node, scope) if node.is_call("sir") else _path(node, scope, residual) for node in nodes]
    kind = responses.kind
    for node, matrix in zip(nodes, matrices, strict=True):
        causes = abs(matrix).sum(axis=0) > 0
        if not causes.any():
            raise node.error("No record acts on another through this term.")
        if (bad := causes & (kind == Kind.INTERVAL)).any():
            raise node.error(refusal(features.PATHS, features.LIABILITY_CAUSE, scope.rows(bad)))
        if (bad := causes & (kind != Kind.OBSERVED)).any() and any(other.is_call("sir") for other in nodes):
            raise node.error(refusal(features.SIR, features.LATENT_CAUSE, scope.rows(bad)))
    precision = np.linalg.inv(entries.covariance("V", names)) if "V" in entries else np.zeros((len(names),) * 2)
    return Paths(names, matrices, entries.vector("mu", names), precision, _loops(matrices, nodes[0]))


def has_sir(model: Model) -> bool:
    return model.paths is not None and any(node.is_call("sir") for node in model.specification.formulas.paths)


def acts_between_rows(model: Model) -> bool:
    """Whether a record can have its cause in another row of the data."""
    ends = (model.responses.row[np.array(matrix.nonzero())] for matrix in (model.paths.matrices if model.paths else ()))
    return has_sir(model) or any((effects != causes).any() for effects, causes in ends)


def _path(node: Node, scope: Scope, residual: Sequence[Term]) -> sparse.csr_array:
    """Make the Ψ of a `path`, which links some columns of the residual term to others, within each of its levels."""
    given = node.bind("cause", "effect", "k", required=2)
    term, count = residual[0], len(residual[0].columns)
    if len(residual) > 1 or term.components[0].located or term.design.nnz != count * len(term.levels):
        raise node.error("path() needs one residual term in which every level has every column, as idh(trait):units.")
    if "k" in given and scope.apply(given["k"], single, scope.evaluate(given["k"]), "k") != count:
        raise given["k"].error(f"k is the number of columns of {term.label}, which is {count}.")
    known = {name.removeprefix("trait"): j for j, name in enumerate(term.columns)} | {j + 1: j for j in range(count)}
    ends = []
    for end in (given["cause"], given["effect"]):
        value = scope.evaluate(end)
        if not isinstance(value, tuple) or not all(item in known for item in value):
            raise end.error(f"Give positions, or names in quotes, from {listing(list(known)[:count], 20)}.")
        ends.append([known[item] for item in value])  # type: ignore[index]
    if len(ends[0]) != len(ends[1]) or any(cause == effect for cause, effect in zip(*ends, strict=True)):
        raise node.error("Each cause needs one effect, other than itself.")
    local = sparse.csr_array((np.ones(len(ends[0])), (ends[1], ends[0])), (count, count))
    return _within_levels(local, term.design)


def _within_levels(local: sparse.csr_array, design: sparse.csr_array) -> sparse.csr_array:
    """Make Ψ from the links among the residual term's columns, and that term's design."""
    levels = design.shape[1] // local.shape[0]
    return sparse.csr_array(design @ sparse.kron(local, sparse.eye_array(levels)) @ design.T)


def path_among(
    node: Node, fitted: sparse.csr_array, term: Term, design: sparse.csr_array, row: np.ndarray
) -> sparse.csr_array:
    """Carry the `fitted` Ψ of a `path` over to new records, which have this `design` of the residual term.

    `row` has each record's row of the new data.
    """
    count, first_level = len(term.columns), term.design[:, :: len(term.levels)]
    local = sparse.csr_array(first_level.T @ fitted @ first_level)
    records = design.sum(axis=0).reshape(count, -1)  # in each column and level
    unclear = (local @ (records != 1) > 0) & (records > 0)
    if (bad := design @ unclear.ravel() > 0).any():
        raise node.error(
            f"In {rows(np.bincount(row[bad]))} of newdata, the cause of this path is absent or is given twice. "
            f"Give each level of {term.label} one record of the cause beside the effect. It needs no response."
        )
    return _within_levels(local, design)


def sir_among(node: Node, scope: Scope, count: int) -> sparse.csr_array:
    """Make the Ψ of a `sir` among the first `count` records of a scope, which are new ones.

    If its two formulas are the same, their columns match whatever the levels are, so a factor may have new ones.
    `units` always has new levels, one for each new row.
    """
    receives, causes = (node.bind(*_SIR_PARAMETERS, required=2)[name] for name in _SIR_PARAMETERS[:2])
    for part in receives.walk():
        if receives.text == causes.text or part.text in scope.reserved:
            scope.memory.get(part.text, {}).pop("levels", None)
    return _sir(node, scope)[:count, :count]


def _sir(node: Node, scope: Scope) -> sparse.csr_array:
    given = node.bind(*_SIR_PARAMETERS, required=2)
    receives, causes = (model_matrix(one_sided(given[name]), scope, most=np.inf) for name in _SIR_PARAMETERS[:2])
    if len(receives.names) != len(causes.names):
        raise node.error(
            f"The two formulas have {len(receives.names)} and {len(causes.names)} columns, and must match."
        )
    matrix = sparse.csr_array(receives.matrix @ causes.matrix.T)
    if "diag0" in given and scope.apply(given["diag0"], single, scope.evaluate(given["diag0"]), "diag0"):
        matrix = matrix - sparse.diags_array(matrix.diagonal())
    return matrix


def _loops(matrices: list[sparse.csr_array], node: Node) -> list[tuple[np.ndarray, np.ndarray]]:
    """Find the distinct blocks of records that act on themselves, through others or not, and count each one's repeats.

    Only those blocks bear on the determinant of I - Σ λ Ψ.
    """
    from scipy.sparse.csgraph import connected_components

    links = sum(map(abs, matrices[1:]), abs(matrices[0]))
    loop = connected_components(links, connection="strong")[1]
    sizes, order = np.bincount(loop), np.argsort(loop, kind="stable")
    if sizes.max() > MOST_IN_A_LOOP:
        raise node.error(f"{sizes.max()} records here all act on each other, and the limit is {MOST_IN_A_LOOP}.")
    found = []
    for size in np.unique(sizes):
        members = order[(np.cumsum(sizes) - sizes)[sizes == size][:, None] + np.arange(size)]
        effects, causes = np.repeat(members, size, axis=1).ravel(), np.tile(members, size).ravel()
        blocks = np.stack([matrix[effects, causes].reshape(-1, size, size) for matrix in matrices], axis=-1)
        distinct, counts = np.unique(blocks[blocks.any(axis=(1, 2, 3))], axis=0, return_counts=True)
        found += [(distinct, counts)] * bool(len(counts))
    return found
