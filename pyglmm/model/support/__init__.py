"""What goes with what. One table gives the errors for all that does not, and the tables of docs/limits.md."""

from pyglmm.model.model import Model
from pyglmm.model.support.features import FEATURES
from pyglmm.model.support.table import SAMPLER_LIMITS


def sampler_obstacles(sampler: str, model: Model, solver: str) -> tuple[str, ...]:
    """Name the first feature, or pair of features, that keeps a sampler from fitting a model with this solver."""
    for limit in SAMPLER_LIMITS[sampler]:
        features = (limit,) if isinstance(limit, str) else limit
        if all(feature == f'solver="{solver}"' or has(model, feature) for feature in features):
            return features
    return ()


def has(model: Model, feature: str) -> bool:
    return feature in FEATURES and bool(FEATURES[feature](model))
