"""A prior for fixed effects on the scale of standardised inputs (Gelman et al. 2008)."""

from typing import Any

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError
from pyglmm.formula.design import model_matrix
from pyglmm.formula.scope import Scope
from pyglmm.formula.syntax import parse
from pyglmm.formula.terms import expand
from pyglmm.io.tables import as_frame
from pyglmm.model.collinearity import collinearity
from pyglmm.model.priors import as_array


def gelman_prior(formula: str, data: Any, scale: float = 1.0, intercept: float | None = None) -> pd.DataFrame:
    """The covariance matrix, for `prior["B"]["V"]`, under which the effects of standardised inputs are independent.

    Numeric inputs are centred and divided by twice their standard deviation, and indicators are centred. Each effect
    then has standard deviation `scale`, and the first `intercept`, which is by default the same.
    """
    tree, frame = parse(formula), as_frame(data, "data")
    terms = expand((tree.arguments[-1] if tree.is_operator("~") else tree).chain("+", "-"), intercept=True)
    standard = frame.copy()
    for name in frame.select_dtypes("number"):
        values = frame[name].astype(float)
        standard[name] = (values - values.mean()) / (2 * values.std() * (1 - 1 / values.count()))
    plain, other = (model_matrix(terms, Scope(table, np.arange(len(frame)))) for table in (frame, standard))
    sd = as_array([scale if intercept is None else intercept, scale], "scale and intercept")
    if not (sd > 0).all() or len(plain.names) != len(other.names):
        raise PyglmmError("gelman_prior needs positive scales, and a formula whose columns survive standardising.")
    kept = np.flatnonzero(~collinearity(plain.matrix)[0])
    names, first, second = plain.select(kept).names, plain.matrix[:, kept].toarray(), other.matrix[:, kept].toarray()
    indicator = np.isin(second, (0, 1)).all(axis=0) & (np.ptp(second, axis=0) > 0)
    second[:, indicator] -= second[:, indicator].mean(axis=0)
    transform = np.linalg.lstsq(first, second)[0] * sd[np.minimum(np.arange(len(kept)), 1)]
    return pd.DataFrame(transform @ transform.T, names, names)
