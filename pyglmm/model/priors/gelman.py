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
from pyglmm.model.checks.collinearity import collinearity
from pyglmm.model.priors.written import as_array


def gelman_prior(formula: str, data: Any, scale: float = 1.0, intercept: float | None = None) -> pd.DataFrame:
    """Make a prior for the fixed effects under which the effects of standardised inputs are independent.

    Numeric inputs are centred and divided by twice their standard deviation, and indicators are centred. The model is
    still fitted to the inputs as they are.

    Parameters
    ----------
    formula
        The fixed effects, with or without the response.
    data
        The data that the model will be fitted to.
    scale
        The prior standard deviation of each standardised effect.
    intercept
        The prior standard deviation of the first effect. By default it is `scale` too.

    Returns
    -------
    pandas.DataFrame
        The covariance matrix of the effects, for `prior["B"]["V"]`.

    Examples
    --------
    >>> data, pedigree = pyglmm.datasets.cross_fostering()
    >>> V = pyglmm.gelman_prior("~ sex + hatchdate", data, scale=2.5, intercept=10)
    >>> V.round(2)
                 (Intercept)  sexMale  hatchdate
    (Intercept)       101.40    -2.96       0.05
    sexMale            -2.96     6.25      -0.00
    hatchdate           0.05    -0.00       1.46
    >>> fit = pyglmm.fit("fledged ~ sex + hatchdate", data, family="threshold", prior={"B": {"V": V}})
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
