"""Designs that depend on unknowns: `theta_scale`, and the unobserved categories of `me`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pyglmm.errors import PyglmmError, listing, suggestion
from pyglmm.formula.design import Design, model_matrix
from pyglmm.formula.scope import Scope
from pyglmm.formula.syntax import Node
from pyglmm.formula.terms import Terms, one_sided
from pyglmm.formula.values import Factor, Numbers, as_factor, from_series
from pyglmm.io.ids import label
from pyglmm.model.model import Component, FixedEffects, Term
from pyglmm.model.priors.written import Entries
from pyglmm.model.structural import Categories, Scaled
from pyglmm.support import features, refusal

_PARAMETERS = "formula", "error", "group", "type"  # of me()


def read_theta_scale(
    given: Any, prior: Any, scope: Scope, fixed: FixedEffects, random: Sequence[Term]
) -> Scaled | None:
    normal = Entries({} if prior is None else prior, "prior['S']", ("mu", "V"))
    if given is None:
        if normal.given:
            raise normal.error("is for theta_scale, which was not given.")
        return None
    entries = Entries(given, "theta_scale", ("factor", "level", "fixed", "random"))
    if "factor" not in entries or "level" not in entries:
        raise entries.error("needs 'factor' and 'level': the records in which the effects are scaled.")
    records = scaled_records(entries.given, scope)
    terms = [term for term in random if not term.known]
    chosen = iter(_chosen(entries, "random", [prefix for term in terms for prefix in term.prefixes]))
    columns = [_chosen(entries, "fixed", fixed.names)]
    for term in random:
        of_term = np.array([not term.known and next(chosen) for _ in term.columns])
        columns += [_unknowns(component, of_term, len(term.levels)) for component in term.components]
    if not any(part.any() for part in columns):
        raise entries.error("needs 'fixed' or 'random': the effects that are scaled.")
    variance = normal.covariance("V", ["theta_scale"]).item() if "V" in normal else 1e10
    return Scaled(records, np.concatenate(columns), normal.vector("mu", ["theta_scale"]).item(), variance)


def scaled_records(given: Any, scope: Scope, new: int = 0) -> np.ndarray:
    """Find the records that have the level of the factor that `theta_scale` names.

    If the scope begins with some `new` records, each of them must have a value that one of the others has.
    """
    name, level = given["factor"], label(given["level"])
    if name not in scope.reserved and name not in scope.frame:
        raise PyglmmError(
            f"theta_scale names the column {name!r}, which the data lack. {suggestion(name, scope.frame)}"
        )
    factor = scope.reserved.get(name) or as_factor(from_series(scope.frame[name])).take(scope.row)
    if level not in factor.levels:
        raise PyglmmError(
            f"theta_scale names the level {level!r}, which {name} lacks. {suggestion(level, factor.levels)}"
        )
    if (unseen := ~np.isin(factor.codes, factor.codes[new:])).any():
        fitted = listing(factor.take(np.arange(new, len(scope))).without_unused().levels, 10)
        raise PyglmmError(
            f"theta_scale depends on {name}, which in {scope.rows(unseen)} of newdata is missing or has a level that "
            f"the fitted data lacked. Use {fitted}."
        )
    return factor.codes == factor.levels.index(level)


def _unknowns(component: Component, chosen: np.ndarray, levels: int) -> np.ndarray:
    """Find which unknowns of a component belong to the `chosen` columns of its term."""
    if component.loadings is None:
        return chosen[component.effects // levels]
    of_component = chosen[component.rows >= 0]
    return np.repeat(of_component, component.design.shape[1] // len(of_component))


def _chosen(entries: Entries, key: str, names: list[str]) -> np.ndarray:
    """Find which of the `names` an entry of `theta_scale` lists, by name or by position."""
    chosen = np.zeros(len(names), bool)
    for item in np.atleast_1d(np.array(entries.given.get(key, []), object)):
        if item not in names and item not in range(1, len(names) + 1):
            raise entries.error(f"has {key} = {item!r}. Give positions from 1, or names, among {listing(names, 20)}.")
        chosen[names.index(item) if isinstance(item, str) else int(item) - 1] = True
    return chosen


class Misclassified:
    """One `me()` in the fixed formula. Its columns are those that each record would have in each category."""

    def __init__(self, node: Node, scope: Scope) -> None:
        given = node.bind(*_PARAMETERS, required=1)
        if "error" in given or "type" not in given or given["type"].text != '"dberkson"':
            raise node.error('me() takes prior probabilities of categories: me(~ p + q, type = "dberkson", group = g).')
        design = model_matrix(one_sided(given["formula"]), scope)
        chances = design.matrix.toarray()
        chances = np.column_stack([1 - chances.sum(axis=1), chances])
        if (bad := chances.min(axis=1) < -1e-9).any():
            raise node.error(f"These probabilities are negative, or add to more than 1, in {scope.rows(bad)}.")
        group = scope.grouping(given["group"]).without_unused() if "group" in given else Factor(scope.row, [])
        if group.missing.any():
            raise node.error(f"The group is missing in {scope.rows(group.missing)}. Fill it in.")
        first = np.unique(group.codes, return_index=True)[1]
        if (bad := np.abs(chances - chances[first[group.codes]]).max(axis=1) > 1e-9).any():
            raise node.error(f"These probabilities differ within a group, in {scope.rows(bad)}. Make them the same.")
        self.node, self.names, self.group, self.chances = node, tuple(design.names), group.codes, chances[first].clip(0)

    def design(self, terms: Terms, scope: Scope, values: np.ndarray) -> Design:
        """Make the fixed design, with these values for the indicators of the categories."""
        values = np.broadcast_to(values, (len(scope), len(self.names)))
        return model_matrix(terms, replace(scope, known={**scope.known, self.node.text: Numbers(values, self.names)}))

    def typical(self, terms: Terms, scope: Scope) -> Design:
        """Make the design with categories drawn from their prior, which shows which columns can be estimated."""
        drawn = np.random.default_rng(0).multinomial(1, self.chances / self.chances.sum(axis=1, keepdims=True))
        return self.design(terms, scope, drawn[self.group, 1:] + 1e-3 * self.chances[self.group, 1:])

    def complete(self, terms: Terms, scope: Scope, fixed: FixedEffects) -> tuple[FixedEffects, Categories]:
        """Give the fixed effects a design in which every category applies, and find the category of each effect."""
        count = len(self.names)
        every, numbered = (self.design(terms, scope, values) for values in (np.ones(count), np.arange(2.0, count + 2)))
        kept = np.array([every.names.index(name) for name in fixed.names], int)
        matrix = sparse.csr_array(every.select(kept).matrix)
        size = abs(matrix).sum(axis=0)
        category = np.rint(abs(numbered.select(kept).matrix).sum(axis=0) / np.where(size > 0, size, 1)).astype(int) - 1
        return replace(fixed, design=matrix), Categories(self.group, self.chances, category.clip(0))


def without_group(node: Node) -> Node:
    """Reduce a call of `me` to its probabilities, which are all that a mean depends on. Other expressions stay."""
    return node.bind(*_PARAMETERS, required=1)["formula"] if node.is_call("me") else node


def group_of(node: Node) -> list[Node]:
    """List the expression that groups the records of a call of `me`, if it has one."""
    given = node.bind(*_PARAMETERS, required=1) if node.is_call("me") else {}
    return [given["group"]] if "group" in given else []


def find_misclassified(terms: Terms, scope: Scope) -> Misclassified | None:
    nodes = list({node.text: node for node in terms.variables if node.is_call("me")}.values())
    if len(nodes) > 1:
        raise PyglmmError(refusal(features.ME, features.SECOND_ME, nodes[1].text))
    return Misclassified(nodes[0], scope) if nodes else None
