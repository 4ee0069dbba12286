"""Random regressions, whose default prior is stated for centred covariates.

A prior that takes the intercept at year 0 to be of ordinary size forces the slopes towards zero. Under `us`, any basis
of a term's columns gives the same family of models, so the prior can be put on a basis that does not depend on the
covariates' origins. Chains sample in that basis, and report in the user's.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyglmm.errors import warn
from pyglmm.formula.scope import Scope
from pyglmm.formula.syntax import Node
from pyglmm.formula.values import Numbers
from pyglmm.model.checks.collinearity import collinearity
from pyglmm.model.model import Model, Term
from pyglmm.model.structural import Scaled
from pyglmm.model.terms.components import with_prior
from pyglmm.model.terms.effects import Effects
from pyglmm.model.terms.structures import Structure

# The distance from zero to a covariate's mean, in its standard deviations, beyond which there is a warning:
_FAR = 2.0  # if the structure ties the intercepts to zero,
_VERY_FAR = 5.0  # and if only the prior does, or there are no intercepts
# The share of a column's length that centring leaves, below which:
_IMPRECISE = 3e-7  # the user's own matrix has only about two digits left at the data,
_ALIASED = 1e-12  # and the column is a combination of the others


class Covariate(NamedTuple):
    """A numeric variable in a variance function. Its values are those of the observed records with such effects."""

    node: Node
    values: np.ndarray
    columns: np.ndarray  # for each of the term's columns, whether it is a multiple of this

    @property
    def distance(self) -> float:
        """The distance from zero to the mean in standard deviations, or 0 if zero is within the range."""
        low, high = self.values.min(), self.values.max()
        return 0.0 if low <= 0 <= high or low == high else abs(self.values.mean()) / self.values.std()


def centre_covariates(model: Model, random: Sequence[Effects], scope: Scope) -> Model:
    """Restate the default priors of the random terms for centred covariates, and warn where that cannot be done."""
    seen, centred = model.responses.seen, {}
    for effects in random:
        group = effects.written.group
        of_group = sparse.hstack([other.inner.matrix for other in random if other.written.group == group], format="csr")
        if not (covariates := _covariates(effects, scope, seen & (np.diff(of_group.indptr) > 0))):
            continue
        term = next((term for term in model.random if term.written is effects.written), None)  # None under `covu`
        if term and _unstructured(effects) and term.default_prior and _scaled_alike(model, term):
            centred[term] = _centred(term, effects, covariates, model)
        if term and not term.is_estimated:  # its matrix is known
            continue
        intercepts = bool(_indicators(of_group).any())
        for covariate in covariates:
            if doubt := _doubt(effects, covariate, scope, intercepts, restated=term in centred):
                warn(
                    f"In {effects.written.label}, {covariate.node.text} is far from centred: its mean is "
                    f"{covariate.distance:,.1f} standard deviations from zero. {doubt}"
                )
                break
    return replace(model, random=tuple(centred.get(term, term) for term in model.random))


def _covariates(effects: Effects, scope: Scope, records: np.ndarray) -> list[Covariate]:
    """Find the covariates of a term. A function such as `poly` gives one for each of its columns."""
    found = []
    for node in {node.text: node for node in effects.written.inner.variables}.values():
        value = scope.measurement(node)
        if isinstance(value, Numbers) and not node.is_call("at.level", "at.set", "mult.memb") and records.any():
            for suffix, values in zip(value.suffixes, value.values.T, strict=True):
                columns = np.array([f":{node.text}{suffix}:" in f":{name}:" for name in effects.inner.names])
                found += [Covariate(node, values[records], columns)] * bool(columns.any())
    return found


def _scaled_alike(model: Model, term: Term) -> bool:
    """Whether `theta_scale` multiplies all of the term's columns or none. If not, another basis is another model."""
    if not isinstance(model.variation, Scaled):
        return True
    return len(set(model.variation.columns[model.effect_slices[term.components[0]]])) == 1


def _centred(term: Term, effects: Effects, covariates: list[Covariate], model: Model) -> Term:
    observed = sparse.diags_array(1.0 * model.responses.seen) @ effects.inner.matrix
    degrees = np.sum([covariate.columns * max(_degree(covariate.node), 1) for covariate in covariates], axis=0)
    basis = np.eye(len(degrees))
    for block in _overlapping(sparse.csc_array(observed), effects.linked):
        block, columns = block[np.argsort(degrees[block], kind="stable")], observed[:, block]
        if _indicators(columns).any() and degrees[block].any():
            rows = observed[np.diff(columns.indptr) > 0][:, block].toarray()
            basis[np.ix_(block, block)] = _orthogonalise(rows, degrees[block] > 0)

    # A record at the mean must count as a zero, as it would if the user had centred, whatever the rounding.
    inner = sparse.csr_array(observed @ sparse.csr_array(basis)).sorted_indices()  # or abs() would reorder its data
    inner.data *= np.abs(inner.data) > 1e-6 * abs(inner).max(axis=0).toarray().ravel()[inner.indices]
    restated = with_prior(replace(effects, inner=replace(effects.inner, matrix=inner)), None, "", model.responses)
    (component,), moved = restated.components, np.count_nonzero(basis, axis=0) > 1
    if not moved.any():
        return restated
    if (lost := inner.power(2).sum(axis=0) < _IMPRECISE**2 * observed.power(2).sum(axis=0)).any():
        warn(
            f"In {term.label}, {term.columns[lost.argmax()]} is so far from zero that the covariance matrix has too "
            "few digits for heritabilities and predictions. Subtract a round number near its mean from the covariate."
        )
    identity = sparse.eye_array(component.levels)
    loadings = effects.relationship.loadings if effects.relationship else None
    component = replace(
        component,
        design=sparse.csr_array(component.design @ sparse.kron(basis, identity, format="csr")),
        loadings=sparse.csr_array(sparse.kron(basis, identity if loadings is None else loadings, format="csr")),
        basis=basis,
    )
    return replace(term, components=(component,), centring=_in_words(covariates, moved))


def _degree(node: Node) -> float:
    """Give the degree of an expression as a polynomial in the data, where any other function of them counts as 1."""
    if node.kind == "number":
        return 0
    if node.is_operator("^") and node.arguments[1].kind == "number":
        return _degree(node.arguments[0]) * float(node.arguments[1].value)
    if node.is_operator("*"):
        return sum(map(_degree, node.arguments))
    return max(map(_degree, node.arguments)) if node.is_call("I") or node.is_operator("(", "+", "-", "/") else 1


def _overlapping(matrix: sparse.csc_array, members: int) -> list[np.ndarray]:
    """Split the columns into sets that share no record. Each of the `members` of `str` has sets of its own."""
    from scipy.sparse.csgraph import connected_components

    member = np.arange(matrix.shape[1]) % members
    count, label = connected_components((abs(matrix).T @ abs(matrix)).toarray() * (member[:, None] == member) > 0)
    return [np.flatnonzero(label == number) for number in range(count)]


def _indicators(matrix: sparse.csr_array) -> np.ndarray:
    """Find which columns are intercepts, for all records or for some."""
    ones = (matrix == 1).sum(axis=0)
    return (ones > 0) & (ones == (matrix != 0).sum(axis=0))


def _orthogonalise(columns: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Give the basis that replaces each chosen column by what the earlier columns leave of it (Gram-Schmidt)."""
    size = columns.shape[1]
    basis, left, kept = np.eye(size), np.array(columns, order="F"), np.zeros(size, bool)
    for j in range(size):
        earlier, length = np.flatnonzero(kept), np.linalg.norm(columns[:, j])
        for i in [*earlier, *earlier]:  # the second pass removes what rounding left in the first
            slope = left[:, i] @ left[:, j] / (left[:, i] @ left[:, i])
            left[:, j] -= slope * left[:, i]
            basis[:, j] -= slope * basis[:, i]
        kept[j] = np.linalg.norm(left[:, j]) > _ALIASED * length
    negligible = np.abs(basis) * np.linalg.norm(columns, axis=0)[:, None] < _ALIASED * np.linalg.norm(left, axis=0)
    return np.where(chosen & kept, basis * ~negligible, np.eye(size))


def _in_words(covariates: list[Covariate], moved: np.ndarray) -> str:
    named = [covariate for covariate in covariates if (covariate.columns & moved).any()]
    if len(named) == 1:
        mean = f" (mean {named[0].values.mean():.6g})" * int(moved.sum() == 1)
        return f", for the centred covariate {named[0].node.text}{mean}"
    names = ", ".join(dict.fromkeys(covariate.node.text for covariate in named))
    return f", for the centred covariates {names}, each made orthogonal to the earlier ones"


def _doubt(effects: Effects, covariate: Covariate, scope: Scope, intercepts: bool, restated: bool) -> str | None:
    """Say why the covariate's origin matters, if it does. `intercepts` is whether any term gives the levels one."""
    name, distance = covariate.node.text, covariate.distance
    if distance <= _FAR or not effects.written.group:
        return None
    centre = f"Centre the covariate, as in I({name} - {covariate.values.mean():.6g})"
    if not intercepts:  # with one record to a level, the covariate is a weight
        if distance <= _VERY_FAR or np.bincount(effects.design.indices).max() == 1:
            return None
        return (
            f"With no intercepts, all the lines meet at {name} = 0, and the slopes act mostly as intercepts. Unless "
            f"that is meant, add the intercepts, as in us(1 + {name})."
        )
    if not (_unstructured(effects) and _absorbs_shifts(effects, covariate.node, scope)):
        return (
            f"This structure restricts how the slopes covary with the intercepts at {name} = 0, so the results depend "
            f"on that origin. {centre}, or put each slope with its intercept in one us()."
        )
    if restated or distance <= _VERY_FAR:
        return None
    return (
        f"The term's prior is for the intercepts at {name} = 0, which can force the slopes' variance to zero, or hold "
        f"the chains in a minor mode. {centre}. The default prior of an ordinary us() term does that itself."
    )


def _unstructured(effects: Effects) -> bool:
    return type(effects.structure) is Structure


def _absorbs_shifts(effects: Effects, node: Node, scope: Scope) -> bool:
    """Whether the term has an intercept for each slope on this covariate, so that a shift only changes its basis."""
    value = scope.measurement(node)
    assert isinstance(value, Numbers)
    constant = replace(scope, known={**scope.known, node.text: replace(value, values=np.ones_like(value.values))})
    slopes, intercepts = (effects.structure.inner(data).matrix for data in (scope, constant))
    return bool(collinearity(sparse.hstack([slopes, intercepts], format="csr"))[0][slopes.shape[1] :].all())
