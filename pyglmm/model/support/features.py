"""The features of a model that some sampler, result or other feature does not support, each named as errors name it."""

from collections.abc import Callable
from typing import Any

from pyglmm.model.families.base import Kind
from pyglmm.model.model import Model

MOST_DENSE_FIXED = 2000  # fixed effects, for a sampler that factors their information as a dense matrix

COVU = "covu"
EXPANSION = "parameter expansion that is not a half-t"
FIELD = "a field"
GROUPS = "genetic groups"
LATENT_CAUSE = "a path whose cause is missing or not Gaussian"
MANY_FIXED = f"over {MOST_DENSE_FIXED:,} fixed effects"
MARKERS = "marker effects"
NO_RESIDUAL = "a trait that has no residual"
NOT_GAUSSIAN = "responses that are not Gaussian"
NOT_HETGAUSSIAN = "any family but hetgaussian"
PATHS = "path() or sir()"
RESIDUAL_FIELD = "a field as the residual"
VARYING = "theta_scale or me()"

BUILTIN, CHOLMOD, PCG = (f'solver="{name}"' for name in ("builtin", "cholmod", "pcg"))


def _not_gaussian(model: Model) -> bool:
    return bool((model.responses.kind < Kind.OBSERVED).any()) or model.has_latent_causes


FEATURES: dict[str, Callable[[Model], Any]] = {
    COVU: lambda model: any(component.located for component in model.residual_components),
    EXPANSION: lambda model: not all(component.prior.charted for component in model.components),
    FIELD: lambda model: model.field_parameters,
    GROUPS: lambda model: any(component.rank < component.levels for component in model.components),
    LATENT_CAUSE: lambda model: model.has_latent_causes,
    MANY_FIXED: lambda model: len(model.fixed.names) > MOST_DENSE_FIXED,
    MARKERS: lambda model: model.markers,
    NO_RESIDUAL: lambda model: model.residual_free.any() or (model.carried_residuals >= 0).any(),
    NOT_GAUSSIAN: _not_gaussian,
    NOT_HETGAUSSIAN: lambda model: not all(response.heteroscedastic for response in model.responses.each),
    PATHS: lambda model: model.paths,
    RESIDUAL_FIELD: lambda model: model.in_residual_field.any(),
    VARYING: lambda model: model.variation,
}
