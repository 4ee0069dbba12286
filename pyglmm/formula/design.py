"""R's model matrix: the same columns, in the same order, with the same names."""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse

from pyglmm.errors import listing
from pyglmm.formula.contrasts import coding, has_coding
from pyglmm.formula.functions import orthonormal_polynomials
from pyglmm.formula.scope import Scope
from pyglmm.formula.syntax import Node
from pyglmm.formula.terms import Terms
from pyglmm.formula.values import (
    Factor,
    Numbers,
    as_factor,
    as_predictor,
    warn_of_dates,
    warn_of_missing_code,
    warn_of_misspelling,
)
from pyglmm.limits import check_memory
from pyglmm.linalg.sparse import indicators, row_kronecker

MOST_COLUMNS = 200_000
MOST_ORDERED_LEVELS = 200


@dataclass(frozen=True, eq=False)
class Design:
    matrix: sparse.csr_array
    names: list[str]

    def select(self, columns: np.ndarray) -> "Design":
        return Design(self.matrix[:, columns], [self.names[j] for j in columns])

    def times(self, other: "Design") -> "Design":
        """Multiply each of this design's columns by each of the other's. This design's columns vary fastest."""
        names = [f"{first}:{second}" for second in other.names for first in self.names]
        return Design(row_kronecker(other.matrix, self.matrix), names)


def model_matrix(terms: Terms, scope: Scope, most: float = MOST_COLUMNS) -> Design:
    nodes = {node.text: node for node in terms.variables}
    values = {text: _predictor(node, scope) for text, node in nodes.items()}
    blocks = [Design(indicators(np.zeros(len(scope), int), 1), ["(Intercept)"])] if terms.intercept else []
    earlier: list[set[str]] = [set()]
    spans_intercept, count = terms.intercept, len(blocks)
    for term in terms.terms:
        texts, parts = {node.text for node in term}, []
        for node in term:
            value = values[node.text]
            if isinstance(value, Numbers):
                parts.append(Design(sparse.csr_array(value.values), [node.text + end for end in value.suffixes]))
            else:
                contrasts = spans_intercept and any(texts - {node.text} <= other for other in earlier)
                parts.append(_encode(node, value, contrasts, scope))
                spans_intercept = True
        count += math.prod(len(part.names) for part in parts)
        if count > most:
            raise term[0].error(
                f"With this term the formula has {count:,} columns, and the limit is {most:,}. Make it the grouping "
                "factor of a random term."
            )
        entries = np.prod([np.diff(part.matrix.indptr) for part in parts], axis=0, dtype=float).sum()
        check_memory(100 * entries, f"The {entries:,.0f} values of {':'.join(sorted(texts))}", "Simplify that term.")
        blocks.append(reduce(Design.times, parts))
        earlier.append(texts)
    matrices = [sparse.csr_array((len(scope), 0)), *(block.matrix for block in blocks)]
    return Design(sparse.hstack(matrices, format="csr"), [name for block in blocks for name in block.names])


def contrasted_factors(terms: Terms, scope: Scope) -> dict[str, Factor]:
    """The factors of a model matrix that has been made, whose first level is the baseline."""
    nodes = {node.text: node for node in terms.variables if not has_coding(node)}
    values = {text: _predictor(node, scope) for text, node in nodes.items() if "levels" in scope.memory.get(text, ())}
    return {text: value for text, value in values.items() if isinstance(value, Factor) and not value.ordered}


def _predictor(node: Node, scope: Scope) -> Numbers | Factor:
    value = as_predictor(scope.measurement(node), node.text)
    if value.missing.any():
        raise node.error(
            f"The predictor {node.text} is missing or undefined in {scope.rows(value.missing)}. "
            "Only responses are imputed: fill in those values or remove the rows."
        )
    if isinstance(value, Numbers) and not value.logical:
        if (infinite := np.isinf(value.values).any(axis=1)).any():
            raise node.error(f"The predictor {node.text} is infinite in {scope.rows(infinite)}. Correct those rows.")
        if node.kind == "name":
            warn_of_missing_code(value, node.text, scope.row)
        return value
    factor = as_factor(value)
    if factor.from_text and node.text not in scope.memory:
        warn_of_misspelling(factor, node.text)
        warn_of_dates(factor, node.text)
    levels = scope.conventions.predictor_levels(factor)
    known = factor.with_levels(scope.memory.setdefault(node.text, {}).setdefault("levels", levels))
    if known.missing.any():
        unseen = listing(factor.take(known.missing).without_unused().levels)
        raise node.error(
            f"{node.text} has levels that the fitted data lacked: {unseen}. Remove those rows, or use "
            f"{listing(known.levels, 10)}."
        )
    return known


def _encode(node: Node, factor: Factor, contrasts: bool, scope: Scope) -> Design:
    count = len(factor.levels)
    if not contrasts:
        return Design(indicators(factor.codes, count), [node.text + level for level in factor.levels])
    if count < 2:
        raise node.error(f"{node.text} has the single level {factor.levels[0]!r}, so it has no contrasts. Remove it.")
    if has_coding(node):
        matrix, ends = coding(node, factor.levels, scope.evaluate)
        return Design(matrix[factor.codes], [node.text + end for end in ends])
    if not factor.ordered:
        return Design(indicators(factor.codes - 1, count - 1), [node.text + level for level in factor.levels[1:]])
    if count > MOST_ORDERED_LEVELS:
        raise node.error(
            f"{node.text} has {count:,} ordered levels, and the limit is {MOST_ORDERED_LEVELS}. Use poly()."
        )
    scores = orthonormal_polynomials(np.arange(count) - (count - 1) / 2, count - 1, {})
    ends = [".L", ".Q", ".C", *(f"^{degree}" for degree in range(4, count))][: count - 1]
    return Design(sparse.csr_array(scores[factor.codes]), [node.text + end for end in ends])
