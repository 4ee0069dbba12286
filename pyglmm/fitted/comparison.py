"""The criteria by which a fit is compared with others."""

from typing import Any

import pandas as pd

from pyglmm.compiled import announcing
from pyglmm.errors import warn
from pyglmm.progress import showing
from pyglmm.results.comparison import validation
from pyglmm.results.comparison.dic import NOISY, conditional_dic
from pyglmm.results.comparison.marginal.dic import marginal_dic
from pyglmm.results.comparison.marginal.evidence import log_evidence
from pyglmm.results.estimate import Estimate
from pyglmm.results.posterior import Posterior


class Comparison:
    _posterior: Posterior

    @property
    def pD(self) -> float:
        """The effective number of parameters: the mean deviance less the deviance at the posterior means.

        Returns
        -------
        float
            The penalty in `DIC`, which is the mean deviance plus `pD`.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.cross_fostering()
        >>> fit = pyglmm.fit("tarsus ~ sex", data, random="fosternest")
        >>> round(fit.pD, 1)
        78.7
        """
        return conditional_dic(self._posterior).pD

    @property
    def DIC(self) -> float:
        """MCMCglmm's deviance information criterion, which is conditional on the random effects. Lower is better.

        Returns
        -------
        float
            A number that compares only between fits of the same data, as `pyglmm.compare` does.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.cross_fostering()
        >>> fit = pyglmm.fit("tarsus ~ sex", data, random="fosternest")
        >>> round(fit.DIC, 1)
        2148.5
        """
        return float(conditional_dic(self._posterior).value)

    @property
    def marginal_DIC(self) -> Estimate:
        """The DIC with the random effects and latent variables integrated out. Lower is better.

        Its deviance is plugged in at the posterior means of the fixed effects and (co)variances. It is exact for
        Gaussian records, and for others it is by expectation propagation with an importance-sampling correction.

        Returns
        -------
        Estimate
            A float, whose attribute `mcse` is its Monte Carlo error.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.cross_fostering()
        >>> fit = pyglmm.fit("tarsus ~ sex", data, random="fosternest")
        >>> round(fit.marginal_DIC, 1)
        2212.2
        """
        return _unless_noisy(marginal_dic(self._posterior).value, "marginal DIC", NOISY)

    def log_evidence(self) -> Estimate:
        """Give the log marginal likelihood. The difference between two fits' is the log of their Bayes factor.

        It depends on the priors, and is refused if one is improper. The default prior on a Gaussian trait's fixed
        effects is proper but effectively flat. Under it, compare only fits that have the same fixed effects.

        Returns
        -------
        Estimate
            A float, whose attribute `mcse` is its Monte Carlo error.

        Examples
        --------
        This is the log Bayes factor in favour of a variance between nests.

        >>> data, pedigree = pyglmm.datasets.cross_fostering()
        >>> plain = pyglmm.fit("tarsus ~ sex", data)
        >>> nests = pyglmm.fit("tarsus ~ sex", data, random="fosternest")
        >>> round(nests.log_evidence() - plain.log_evidence(), 1)
        56.9
        """
        return _unless_noisy(log_evidence(self._posterior), "log evidence", NOISY / 2)

    def log_likelihood(self) -> pd.DataFrame:
        """Give each row's log likelihood, given the random effects, with the row's own residuals integrated out.

        Returns
        -------
        pandas.DataFrame
            A row for each draw, and a column for each row of the data, or for each set of rows that are not
            independent given the effects.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.cross_fostering()
        >>> fit = pyglmm.fit("tarsus ~ sex", data, random="fosternest")
        >>> fit.log_likelihood().mean().head(3).round(2)
        0   -1.65
        1   -0.83
        2   -0.79
        dtype: float64
        """
        return validation.log_likelihood(self._posterior)

    def loo(self) -> validation.Validation:
        """Predict each row from all the others, with the fixed and random effects integrated out.

        What a row says of the (co)variances is left out by ArviZ's Pareto-smoothed importance sampling.

        Returns
        -------
        Validation
            The total `elpd`, its standard error `se`, and the frame `pointwise`.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.cross_fostering()
        >>> fit = pyglmm.fit("tarsus ~ sex", data, random="fosternest")
        >>> fit.loo().pointwise.head(3).round(2)
           elpd  pareto_k
        0 -1.72       0.0
        1 -0.84       0.0
        2 -0.79       0.0
        """
        return validation.leave_one_out(self._posterior)

    def kfold(
        self,
        folds: int = 10,
        group: str | None = None,
        *,
        seed: int | None = 0,
        executor: Any = None,
        verbose: bool = True,
    ) -> validation.Validation:
        """Cross-validate the model, by fitting it again without each fold of the rows and predicting that fold.

        Parameters
        ----------
        folds
            The number of folds.
        group
            A column of the data. Rows with the same value in it are left out together.
        seed
            A number that fixes how the rows are dealt into folds.
        executor, verbose
            As for `pyglmm.fit`.

        Returns
        -------
        Validation
            The total `elpd`, its standard error `se`, and the frame `pointwise`.

        Examples
        --------
        This measures how well the model predicts the chicks of a new nest.

        >>> data, pedigree = pyglmm.datasets.cross_fostering()
        >>> fit = pyglmm.fit("tarsus ~ sex", data, random="fosternest")
        >>> round(fit.kfold(3, group="fosternest").elpd, 1)
        -1166.3
        """
        with announcing(verbose), showing(verbose):
            return validation.cross_validate({"the model": self._posterior}, folds, group, seed, executor, verbose)[0]


def _unless_noisy(estimate: Estimate, name: str, limit: float) -> Estimate:
    if not estimate.mcse <= limit:
        warn(
            f"The {name} has a Monte Carlo error of {estimate.mcse:.1f}, so it is too noisy to rank models that are "
            "close. extend() the fit, or use kfold()."
        )
    return estimate
