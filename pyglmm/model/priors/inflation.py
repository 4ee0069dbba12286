"""The default prior of a liability's variance in an animal model, where many fixed effects would inflate it.

Categories have no scale of their own, so with an effect for each record the fixed effects and the variance v can grow
together at little cost to the likelihood. A wide prior on p fixed effects then favours a large v by (1 + v/σ²)^(p/2),
where σ² is the variance of the noise. Dividing v's prior by that factor makes the prior of the fixed effects wide in
units of the liability's whole standard deviation. The quotient is nearly a half-t with p more degrees of freedom, which
every sampler can use.
"""

from dataclasses import replace

import numpy as np

from pyglmm.errors import warn
from pyglmm.model.checks.collinearity import rank
from pyglmm.model.checks.replication import unreplicated_terms
from pyglmm.model.covariances.wishart import Wishart
from pyglmm.model.model import Component, Model, Term
from pyglmm.model.terms.structures import DEFAULT_DF

_HARMLESS = 3  # fixed effects, which the ordinary default already allows for
_MANY_EFFECTS, _FEW_RECORDS = 10, 25  # fixed effects, and records for each, at which the inflation is gross


def without_inflation(model: Model, noise: np.ndarray) -> Model:
    """Amend the default priors of liabilities' variances, given each record's σ. Warn of any that cannot be amended."""
    amended: dict[Component, Component] = {}
    for response in (response for response in model.responses.each if not response.data.identified[0]):
        records = response.records[0, response.seen]
        terms = [term for term in unreplicated_terms(model, records) if term in model.random]
        count = rank(model.fixed.design[records]) if terms else 0
        for term in terms if count > _HARMLESS else ():
            if component := _sole_variance(term, response.records[0]):
                amended[component] = _tempered(component, count - _HARMLESS, float(noise[records].mean()))
            elif count >= max(_MANY_EFFECTS, len(records) / _FEW_RECORDS):
                warn(
                    f"{response.data.traits[0]!r} has {count} fixed effects for {len(records):,} records, and about "
                    f"one record to a level of {term.label}. With categories, that can push the term's share of the "
                    "variance nearly to 1, whatever the truth. Make a factor of many levels random, as in (1 | herd), "
                    "or fit a sire model."
                )
    random = (replace(term, components=tuple(amended.get(c, c) for c in term.components)) for term in model.random)
    return replace(model, random=tuple(random)) if amended else model


def _sole_variance(term: Term, records: np.ndarray) -> Component | None:
    """Find the term's one variance for these records, if it has the default half-t and serves no others."""
    touching = [component for component in term.components if component.design[records].nnz]
    if not term.default_prior or len(touching) != 1 or not isinstance(touching[0].prior, Wishart):
        return None
    return touching[0] if touching[0].size == 1 and touching[0].design[records].nnz == touching[0].design.nnz else None


def _tempered(component: Component, count: int, noise: float) -> Component:
    """Give a variance the half-t prior whose tail, and curvature at zero, are those of its default over the factor."""
    df, spread = DEFAULT_DF + count, component.relationship.spread if component.relationship else 1
    curvature = (DEFAULT_DF + 1) / DEFAULT_DF / component.scale**2 + count * spread / noise**2
    return replace(component, prior=Wishart.half_t(np.sqrt((df + 1) / df / curvature), df))
