"""Features that cannot be fitted together, or that the records cannot tell apart."""

import numpy as np
from scipy import sparse

from pyglmm.errors import PyglmmError, listing
from pyglmm.model.checks.collinearity import collinearity
from pyglmm.model.checks.support import check_features
from pyglmm.model.families.parameters import Role
from pyglmm.model.model import Model, Term
from pyglmm.model.structural import Categories


def check_combinations(model: Model) -> None:
    if len({component.variants for component in model.components} - {1}) > 1:
        raise PyglmmError("The terms have different numbers of trees to pool over. Give each the same number, or one.")
    check_features(model)
    for term in model.random:
        if any(component.has_groups for component in term.components):
            _check_groups(model, term)
    _check_log_variance(model)
    if isinstance(model.variation, Categories):
        _check_blocks_within_groups(model, model.variation)


def _check_log_variance(model: Model) -> None:
    for response in model.responses.heteroscedastic:
        mean, log_variance = (model.fixed.design[response.records_of(role)] for role in (Role.LOCATION, Role.SPREAD))
        if not model.fixed.names or not (mean != log_variance).nnz:
            raise PyglmmError(
                f"The traits {listing(response.data.traits)} of hetgaussian are a mean and a log variance, and have no "
                "fixed effect to tell them apart. Cross the terms with trait: y ~ trait - 1 + trait:x."
            )


def _check_groups(model: Model, term: Term) -> None:
    """Genetic groups have a flat prior, so the records must tell them from each other and from the fixed effects."""
    assert term.relationship is not None
    shares = term.relationship.group_shares()
    design = sparse.hstack([model.fixed.design, term.group_design()], format="csr")
    aliased = collinearity(design[model.responses.seen])[0][len(model.fixed.names) :]
    if aliased.any():
        groups = listing(shares.columns[aliased.reshape(len(term.columns), -1).any(axis=0)])
        raise PyglmmError(
            f"In {term.label}, the genetic groups {groups} have no records of their descendants, or are confounded "
            "with other groups or the fixed effects. Merge them with other groups."
        )


def _check_blocks_within_groups(model: Model, categories: Categories) -> None:
    for term in model.residual:
        for component in (component for component in term.components if component.size > 1):
            holders = component.design.tocoo()
            pairs = np.unique([holders.col % component.levels, categories.group[holders.row]], axis=1)
            if len(np.unique(pairs[0])) < pairs.shape[1]:
                raise PyglmmError(
                    f"{term.label} joins records of different groups of me(). Use larger groups, or idh()."
                )
