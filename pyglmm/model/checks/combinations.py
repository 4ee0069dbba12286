"""Features that cannot be fitted together, refused by name."""

import numpy as np
from scipy import sparse

from pyglmm.errors import PyglmmError, listing
from pyglmm.model.checks.collinearity import collinearity
from pyglmm.model.families.base import Kind
from pyglmm.model.families.parameters import Role
from pyglmm.model.model import Categories, Model, Term


def check_combinations(model: Model) -> None:
    if len({component.variants for component in model.components} - {1}) > 1:
        raise PyglmmError("The terms have different numbers of trees to pool over. Give each the same number, or one.")
    for term in model.random:
        grouped = any(component.rank < component.levels for component in term.components)
        fielded = term.is_field or model.in_residual_field.any()
        if (grouped or fielded or model.variation or model.residual_free.any()) and not all(
            component.prior.charted for component in term.components
        ):
            raise PyglmmError(
                "As a field, or beside a residual field, genetic groups, hetgaussian or another trait with no "
                f"residual, theta_scale or me(), {term.label} can be parameter-expanded only as a half-t: with "
                "alpha.mu = 0, diagonal V and alpha.V, and no fix."
            )
        if grouped:
            _check_groups(model, term)
    covu = any(component.located for component in model.residual_components)
    if covu and model.variation:
        raise PyglmmError("covu cannot be used with theta_scale or me().")
    if model.responses.weights is not None and model.paths:
        raise PyglmmError("weights cannot be used with path() or sir().")
    if model.paths and model.variation:
        raise PyglmmError("path() and sir() cannot be used with theta_scale or me().")
    if (model.markers or model.responses.heteroscedastic) and (model.paths or model.variation):
        raise PyglmmError("Marker effects and hetgaussian cannot be used with path(), sir(), theta_scale or me().")
    if model.responses.heteroscedastic:
        _check_log_variance(model)
    if model.residual_free.any() and (model.paths or model.variation):
        feature = "path() and sir()" if model.paths else "theta_scale and me()"
        traits = model.responses.trait.take(model.residual_free).without_unused().levels
        remedy = 'Add one with rcov="units", or for several traits "idh(trait):units".'
        raise PyglmmError(f"{feature} need a residual on every trait, and there is none on {listing(traits)}. {remedy}")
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
    aliased = collinearity(design[model.responses.kind != Kind.MISSING])[0][len(model.fixed.names) :]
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
