"""Ranking several fits of the same data."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd

from pyglmm.compiled import announcing
from pyglmm.errors import PyglmmError
from pyglmm.fitted import Fit
from pyglmm.progress import showing
from pyglmm.results.comparison import criteria, validation


def compare(
    fits: Mapping[str, Fit],
    criterion: str = "DIC",
    *,
    folds: int = 10,
    group: str | None = None,
    seed: int | None = 0,
    executor: Any = None,
    verbose: bool = True,
) -> pd.DataFrame:
    """Rank fits of the same data, the best first.

    It warns when there is reason to doubt the ranking, such as a difference that is within its Monte Carlo error.

    Parameters
    ----------
    fits : dict
        From a name to a fit.
    criterion : {"DIC", "marginal_DIC", "evidence", "loo", "kfold"}
        The default is MCMCglmm's DIC, which favours any term that has about one record to a level. The others do not.
    folds, group, seed, executor
        As in `Fit.kfold`.
    verbose : bool
        Whether to show progress.

    Returns
    -------
    pandas.DataFrame
        For either DIC, the columns are its value; `delta`, its excess over the least; `pD`, the effective number of
        parameters; and `mcse`, its Monte Carlo standard error.

        For `"evidence"` they are `log_evidence`; `delta`, the log Bayes factor of the best fit against each;
        `probability`, that of each model if all were equally likely beforehand; and `mcse`.

        For `"loo"` and `"kfold"`, the rank is by `elpd`, the log predictive density of rows that are left out. `se` is
        its standard error, and `elpd_diff` and `se_diff` are for its difference from the best. `"loo"` counts the rows
        for which it is `unreliable`.

        The four columns of the DIC come last, but for any whose name the criterion has taken.

    Examples
    --------
    >>> data, pedigree = pyglmm.datasets.cross_fostering()
    >>> plain = pyglmm.fit("tarsus ~ sex", data)
    >>> nests = pyglmm.fit("tarsus ~ sex", data, random="fosternest")
    >>> pyglmm.compare({"plain": plain, "nests": nests}).round(1)
              DIC  delta    pD  mcse
    model
    nests  2148.5    0.0  78.7   0.7
    plain  2328.2  179.7   3.0   0.1
    """
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise PyglmmError("compare takes a dict from names to fits: compare({'full': fit, 'reduced': other}).")
    posteriors = {name: fit._posterior for name, fit in fits.items()}
    named = {f"the model {name!r}": posterior for name, posterior in posteriors.items()}
    with announcing(verbose and criterion == "kfold"), showing(verbose):
        refit = partial(validation.cross_validate, named, folds, group, seed, executor, verbose)
        return criteria.rank(posteriors, criterion, refit)
