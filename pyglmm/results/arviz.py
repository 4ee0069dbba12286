"""The one module that knows ArviZ, whose interface changed at version 1."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from pyglmm.results.fit import Fit

_DIMENSIONS = {
    "Sol": "effect",
    "VCV": "component",
    "CP": "cutpoint",
    "Lambda": "path",
    "ThetaS": "multiplier",
    "Liab": "record",
}


def by_chain(frame: pd.DataFrame | pd.Series) -> np.ndarray:
    """Chains × draws, then the columns if there are any."""
    return frame.to_numpy().reshape(*frame.index.levshape, *frame.shape[1:])


def to_arviz(fit: "Fit") -> Any:
    import arviz

    frames = {name: frame for name in _DIMENSIONS if (frame := getattr(fit, name)) is not None and frame.shape[1]}
    groups = {
        "posterior": {name: by_chain(frame) for name, frame in frames.items()},
        "sample_stats": {"Deviance": by_chain(fit.Deviance)},
    }
    labels = {
        "dims": {name: [_DIMENSIONS[name]] for name in frames},
        "coords": {_DIMENSIONS[name]: frame.columns.tolist() for name, frame in frames.items()},
    }
    return (
        arviz.from_dict(**groups, **labels) if arviz.__version__.startswith("0.") else arviz.from_dict(groups, **labels)
    )
