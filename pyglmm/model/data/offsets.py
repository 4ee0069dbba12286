"""Offsets: the known part of the linear predictor, and the traits that it is added to."""

import numpy as np

from pyglmm.errors import listing, warn
from pyglmm.formula.functions import numeric
from pyglmm.formula.scope import Scope
from pyglmm.formula.syntax import Node, names_in
from pyglmm.formula.variance import Formulas
from pyglmm.model.data.responses import Responses
from pyglmm.model.families.parameters import Role


def fitted_offset(formulas: Formulas, scope: Scope, responses: Responses) -> np.ndarray:
    """The offset of each record. It acts on counts and means, and not on a trait for zeros or for a variance.

    An offset that depends on the trait says for itself where it acts. The choice is remembered for new data.
    """
    for node in formulas.offsets:
        if depends_on_trait(node, scope):
            continue
        spared = np.unique(responses.trait.codes[responses.role != Role.LOCATION])
        scope.memory[_key(node)] = {"spared": spared.tolist()}
        families = dict.fromkeys(response.family_name for response in responses.each)
        if len(families) > 1 and not responses.long and "log" in node.text.lower():  # an exposure, for counts
            warn(
                f"{_key(node)} is added to every response, although their families differ ({listing(families)}). "
                f"Say which traits it is for, as in offset(at.set(trait, 1) * ({node.text}))."
            )
    return offset(formulas, scope, responses.trait.codes)


def offset(formulas: Formulas, scope: Scope, traits: np.ndarray) -> np.ndarray:
    """The offset of each record, whose trait is given by its position, as the fit applied it."""
    total = np.zeros(len(scope))
    for node in formulas.offsets:
        spared = np.isin(traits, scope.memory.get(_key(node), {}).get("spared", []))
        total += np.where(spared, 0, scope.apply(node, numeric, scope.measurement(node)).sum(axis=1))
        if (bad := ~np.isfinite(total)).any():
            raise node.error(f"The offset is missing or infinite in {scope.rows(bad)}. Correct those rows.")
    return total


def _key(node: Node) -> str:
    return f"offset({node.text})"


def depends_on_trait(node: Node, scope: Scope) -> bool:
    return any(name in ("trait", *scope.known) for name in names_in([node]))
