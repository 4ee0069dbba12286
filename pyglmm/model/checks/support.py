"""Which features of the table of support a model has, and what follows for its samplers and results."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from pyglmm.errors import PyglmmError
from pyglmm.model.families.base import Kind
from pyglmm.model.model import Component, Model
from pyglmm.model.structural import Categories
from pyglmm.model.terms.paths import acts_between_rows, has_sir
from pyglmm.support import features, refusal
from pyglmm.support.table import COMBINATION_LIMITS, RESULT_LIMITS, SAMPLER_LIMITS


def _terms(test: Callable[[Component], Any], residual: bool = False) -> Callable[[Model], list[str]]:
    """Make the finder of the terms, or of the residual ones, that have a component which passes a test."""
    return lambda model: [
        term.label for term in (model.residual if residual else model.terms) if any(map(test, term.components))
    ]


def _traits(model: Model, records: np.ndarray) -> list[str]:
    return [repr(trait) for trait in model.responses.traits_of(records)]


# Each finder's result is true if the model has the feature. A list names the terms or traits that have it.
_FINDERS: dict[str, Callable[[Model], Any]] = {
    features.BETWEEN_ROWS: acts_between_rows,
    features.COVU: _terms(lambda component: component.located, residual=True),
    features.CUTPOINTS: lambda model: [
        repr(r.data.traits[0]) for r in model.responses.each if len(r.data.cutpoints) > 3
    ],
    features.EXPANSION: _terms(lambda component: not component.prior.charted),
    features.FIELD: _terms(lambda component: component.field),
    features.GROUPS: _terms(lambda component: component.has_groups),
    features.ITS_GROUPS: _terms(lambda component: component.has_groups and not component.prior.charted),
    features.LATENT_CAUSE: lambda model: model.has_latent_causes,
    features.LIABILITY_FIELD: lambda m: _traits(m, m.in_residual_field & (m.responses.kind == Kind.INTERVAL)),
    features.MANY_FIXED: lambda model: len(model.fixed.names) > features.MOST_DENSE_FIXED,
    features.MARKERS: lambda model: model.markers,
    features.ME: lambda model: isinstance(model.variation, Categories),
    features.NO_RESIDUAL: lambda model: _traits(model, model.residual_free | (model.carried_residuals >= 0)),
    features.NOT_GAUSSIAN: lambda model: (model.responses.kind < Kind.OBSERVED).any() or model.has_latent_causes,
    features.NOT_HETGAUSSIAN: lambda model: not all(response.heteroscedastic for response in model.responses.each),
    features.PATHS: lambda model: model.paths,
    features.RESIDUAL_FIELD: _terms(lambda component: component.field, residual=True),
    features.SIR: has_sir,
    features.VARYING: lambda model: model.variation,
    features.WEIGHTS: lambda model: model.responses.weights is not None,
}


def has(model: Model, feature: str) -> bool:
    """Whether a model has a feature. One without a finder belongs to a single term, and is checked as that is read."""
    return feature in _FINDERS and bool(_FINDERS[feature](model))


def _where(model: Model, present: Iterable[str]) -> str:
    found = (_FINDERS[feature](model) for feature in present)
    return " and ".join(dict.fromkeys(places[0] for places in found if isinstance(places, list)))


def check_features(model: Model) -> None:
    """Refuse a model that has two features which cannot go together."""
    for subject, others in COMBINATION_LIMITS.items():
        for other in others if has(model, subject) else ():
            if has(model, other):
                raise PyglmmError(refusal(subject, other, _where(model, (subject, other))))


def result_obstacle(model: Model, *results: str) -> str | None:
    """Word the error for the first of these results that a model does not support, if there is one."""
    pairs = ((result, feature) for result in results for feature in RESULT_LIMITS[result] if has(model, feature))
    return next((refusal(result, feature, _where(model, [feature])) for result, feature in pairs), None)


def require(model: Model, result: str) -> None:
    if obstacle := result_obstacle(model, result):
        raise PyglmmError(obstacle)


def sampler_obstacles(sampler: str, model: Model, solver: str) -> tuple[str, ...]:
    """Name the first feature, or pair of features, that keeps a sampler from fitting a model with this solver."""
    for limit in SAMPLER_LIMITS[sampler]:
        together = (limit,) if isinstance(limit, str) else limit
        if all(feature == f'solver="{solver}"' or has(model, feature) for feature in together):
            return together
    return ()
