"""Fixed effects: which columns the data can estimate, and their prior."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from pyglmm.errors import listing, warn
from pyglmm.formula.design import Design
from pyglmm.formula.values import Factor
from pyglmm.model.checks.collinearity import collinearity
from pyglmm.model.covariances.base import is_diagonal, show
from pyglmm.model.data.responses import Responses
from pyglmm.model.model import FixedEffects
from pyglmm.model.priors.written import Entries

_FLAT = 1e5  # the default prior's sd, in multiples of the largest coefficient that the data could call for


def fixed_effects(
    design: Design, given: Any, responses: Responses, singular_ok: bool, factors: Callable[[], dict[str, Factor]]
) -> FixedEffects:
    """Remove the columns that cannot be estimated, unless `singular_ok`, and put the prior on the rest.

    `factors` gives the factors of the formula, which are needed only to explain why a column was removed.
    """
    aliased, inflation = collinearity(design.matrix[responses.seen])
    unestimable = listing(np.array(design.names)[aliased], 20)
    removed = design.select(np.flatnonzero(aliased)) if aliased.any() and not singular_ok else None
    if removed:
        warn(
            f"These fixed effects cannot be estimated, and were removed: {unestimable}. "
            f"{_unseen_baselines(factors(), removed, responses)}"
            "Pass singular_ok=True, with an informative prior, to keep them."
        )
        design, inflation = design.select(np.flatnonzero(~aliased)), inflation[~aliased]
    entries = Entries({} if given is None else given, "prior['B']", ("mu", "V"))
    mean = entries.vector("mu", design.names)
    if "V" not in entries:
        if aliased.any() and singular_ok:
            warn(f"{unestimable} cannot be estimated and have a flat prior, so mean nothing. Give prior['B'] a V.")
        root = sparse.diags_array(1 / (_FLAT * inflation * _plausible_size(design.matrix, responses)), format="csr")
        return FixedEffects(design.names, design.matrix, mean, root, "effectively flat", removed)
    V = entries.covariance("V", design.names)
    root = np.diag(np.diag(V) ** -0.5) if is_diagonal(V) else np.linalg.inv(np.linalg.cholesky(V))
    description = f"normal, mu = {show(mean)}, V = {show(V)}" if len(V) <= 8 else "normal, as given"
    return FixedEffects(design.names, design.matrix, mean, sparse.csr_array(np.tril(root)), description, removed)


def _unseen_baselines(factors: dict[str, Factor], removed: Design, responses: Responses) -> str:
    """Name the baselines that have no response. They have no column to lose, so another level loses one instead."""
    text, seen, trait = "", responses.seen, responses.trait.codes
    blamed = np.isin(trait, trait[seen & (np.diff(removed.matrix.indptr) > 0)])
    for name, factor in factors.items():
        first = blamed & (factor.codes == 0)
        if unseen := responses.traits_of(first & ~np.isin(trait, trait[first & seen])):
            text += (
                f"The first level of {name}, {factor.levels[0]!r}, has no value of {listing(unseen)}, so the other "
                "levels are not measured from it. Choose another baseline with relevel(). "
            )
    return text


def _plausible_size(matrix: sparse.csr_array, responses: Responses) -> np.ndarray:
    size = np.hypot(responses.scale, np.abs(responses.start))
    relative = sparse.diags_array(1 / size) @ matrix
    largest = abs(relative).max(axis=0).toarray().ravel() if matrix.shape[1] else np.zeros(0)
    return np.where(largest > 0, 1 / np.where(largest > 0, largest, 1), size.max())
