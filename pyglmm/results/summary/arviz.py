"""The one module that knows ArviZ, whose interface changed at version 1."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from pyglmm.results.posterior import Posterior, by_chain
from pyglmm.results.summary.chains import sample_stats
from pyglmm.results.tables import DIMENSIONS


def to_arviz(posterior: Posterior, log_likelihood: pd.DataFrame | None) -> Any:
    """Convert the draws. Users' names label the last dimension of each variable, where any text is allowed."""
    variables = posterior.tables()
    groups = {
        "posterior": {name: by_chain(frame) for name, frame in variables.items()},
        "sample_stats": sample_stats(posterior),
    }
    if log_likelihood is not None:
        groups["log_likelihood"] = {"y": by_chain(log_likelihood)}
    coordinates = {DIMENSIONS[name]: frame.columns.tolist() for name, frame in variables.items()}
    return _from_dict(groups, dims={name: [DIMENSIONS[name]] for name in variables}, coords=coordinates)


def pareto_smoothed(log_likelihood: np.ndarray, efficiency: float) -> tuple[np.ndarray, np.ndarray]:
    """Give each row's log predictive density when it is left out, and its Pareto k, from chains × draws × rows."""
    with warnings.catch_warnings(action="ignore"):  # the caller says the same, with a remedy
        data = _from_dict({"posterior": {"x": log_likelihood[:, :, 0]}, "log_likelihood": {"y": log_likelihood}})
        import arviz

        result = arviz.loo(data, pointwise=True, reff=efficiency)
    return np.asarray(result.loo_i if _is_old() else result.elpd_i), np.asarray(result.pareto_k)


def _is_old() -> bool:
    import arviz

    return arviz.__version__.startswith("0.")


def _from_dict(groups: dict[str, Any], **labels: Any) -> Any:
    import arviz

    return arviz.from_dict(**groups, **labels) if _is_old() else arviz.from_dict(groups, **labels)
