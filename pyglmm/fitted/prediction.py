"""A fit's predictions, marginal means, simulations and residuals."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyglmm.results.genetics.populations import At, Names
from pyglmm.results.posterior import Posterior
from pyglmm.results.prediction import predictions as prediction
from pyglmm.results.prediction.marginal_means import Method, contrasts, marginal_means


class Prediction:
    _posterior: Posterior

    def predict(
        self,
        newdata: Any = None,
        *,
        marginal: bool | str | Sequence[str] | None = True,
        type: str = "response",
        interval: str | None = None,
        level: float = 0.95,
        genotypes: Any = None,
        seed: int | None = 0,
        draws: bool = False,
    ) -> pd.DataFrame:
        """Predict the response, for the fitted rows or for new ones.

        The column `fit` is the posterior mean of each row's expected response. Several traits are stacked. With
        `path` or `sir` it includes every indirect effect, and uses no observed response.

        Parameters
        ----------
        newdata
            A frame or the path of a table; by default the fitted data. It needs no responses. Numbers of trials are
            taken from them if they are there, and are otherwise 1.
        marginal
            The random terms to average over: True for all, None for none, or some as a list or as `"~ animal"`. New
            levels are always averaged over, and marker effects only if they are named.
        type
            `"response"`, or `"link"` (MCMCglmm's `"terms"`) for the latent scale.
        interval
            `"confidence"` adds `lwr` and `upr`, the highest-density interval of the expected response. `"prediction"`
            adds that of a new response.
        level
            The probability that the interval holds.
        genotypes
            The genotypes of ids that were not among the fitted ones, for a model with markers.
        seed
            A number that fixes the simulation of new responses.
        draws
            Whether to give the draws instead: of the expected response, or with `interval="prediction"` of a new one.
            Without `pr=True`, a prediction that keeps random effects has fewer draws, which are not those of `VCV`.

        Returns
        -------
        pandas.DataFrame
            A row for each row of the data. With `draws`, a column for each, indexed by (chain, draw).

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.cross_fostering()
        >>> fit = pyglmm.fit("tarsus ~ sex", data, random="fosternest")
        >>> fit.predict({"sex": ["Fem", "Male"]}, interval="confidence").round(2)
            fit   lwr   upr
        0 -0.40 -0.53 -0.29
        1  0.44  0.31  0.57

        With `marginal=None`, each chick's prediction includes the effect of its own nest.

        >>> fit.predict(data[:3], marginal=None).round(2)
            fit
        0  0.31
        1 -0.43
        2  0.31
        """
        outputs = prediction.Outputs(self._posterior, newdata, marginal, type, genotypes)
        return prediction.predict(outputs, interval, level, seed, draws)

    def marginal_means(
        self, factors: Names = None, *, by: Names = None, at: At = None, type: str = "response", weights: str = "equal"
    ) -> pd.DataFrame:
        """Estimate the expected response at each level of a factor, averaged over the other factors.

        Covariates are held at their means, and the random effects are averaged over. On the link scale these are the
        estimated marginal means of R's emmeans.

        Parameters
        ----------
        factors
            A column that the fixed effects use, or a list of them for each combination. Without any, the overall mean.
        by
            More such columns, within whose levels the means are grouped.
        at
            The values of covariates, or the levels of factors, to use: `{"age": [1, 2]}`. The means are averaged over
            those of a column that is in neither `factors` nor `by`.
        type
            `"response"`, or `"link"` for the latent scale.
        weights
            How to average over the other factors: `"equal"`; `"proportional"` to their frequencies in the data; or by
            their frequencies within each mean's own `"cells"`, as nested factors need.

        Returns
        -------
        pandas.DataFrame
            Draws, with a column for each level, under the groups of `by`, under the trait if there are several.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.cross_fostering()
        >>> fit = pyglmm.fit("tarsus ~ sex", data, random="fosternest")
        >>> pyglmm.describe(fit.marginal_means("sex")).round(2)
              mean  mode    sd   lwr   upr      ESS  R-hat
        sex
        Fem  -0.40 -0.39  0.06 -0.53 -0.29  1778.07    1.0
        Male  0.44  0.44  0.07  0.31  0.57  1904.65    1.0
        """
        return marginal_means(self._posterior, factors, by, at, type, weights)

    def contrasts(
        self,
        factors: str | Sequence[str],
        method: Method = "pairwise",
        *,
        by: Names = None,
        at: At = None,
        type: str = "response",
        weights: str = "equal",
        ratio: bool = False,
    ) -> pd.DataFrame:
        """Estimate the differences between marginal means, within each trait and each group of `by`.

        Parameters
        ----------
        factors, by, at, type, weights
            As for `marginal_means`.
        method
            `"pairwise"`; `"reference"`, for each level less the first; `"consecutive"`, for each less the one before;
            or your own coefficients: `{"treated - control": {"low": 0.5, "high": 0.5, "control": -1}}`.
        ratio
            Whether to give ratios of the means, in place of differences.

        Returns
        -------
        pandas.DataFrame
            Draws, with a column for each contrast, named like `"F - M"`, under the groups and the trait.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.cross_fostering()
        >>> fit = pyglmm.fit("tarsus ~ sex", data, random="fosternest")
        >>> pyglmm.describe(fit.contrasts("sex")).round(2)
                    mean  mode    sd   lwr   upr      ESS  R-hat
        contrast
        Fem - Male -0.84 -0.83  0.06 -0.97 -0.72  1754.44    1.0
        """
        return contrasts(self._posterior, factors, by, at, type, weights, method, ratio)

    def simulate(
        self,
        nsim: int = 1,
        newdata: Any = None,
        *,
        marginal: bool | str | Sequence[str] | None = True,
        type: str = "response",
        genotypes: Any = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Simulate new responses from the posterior predictive distribution.

        The residuals are drawn afresh. Ordered categories count from 0, and no censoring is applied.

        Parameters
        ----------
        nsim
            The number of replicates. Each comes from a draw of its own.
        newdata, type, genotypes
            As for `predict`.
        marginal
            The random terms whose effects are drawn afresh: True for all, None for none, or a list of some. The others
            keep their fitted effects.
        seed
            A number that makes the simulation repeatable.

        Returns
        -------
        pandas.DataFrame
            A row for each row of the data, and a column for each replicate.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.cross_fostering()
        >>> fit = pyglmm.fit("tarsus ~ sex", data, random="fosternest")
        >>> fit.simulate(nsim=3, seed=1).head(2).round(2)
        replicate     0     1     2
        0         -0.36 -1.03 -0.15
        1         -1.79  0.81  1.47
        """
        return prediction.simulate(prediction.Outputs(self._posterior, newdata, marginal, type, genotypes), nsim, seed)

    def residuals(self, type: str = "response", *, marginal: bool | str | Sequence[str] | None = None) -> pd.Series:
        """Give each response less its prediction.

        Parameters
        ----------
        type
            `"response"` gives them in the units of the data, and `"pearson"` in predictive standard deviations.
        marginal
            The random terms to average over, as for `predict`. By default the prediction keeps them all.

        Returns
        -------
        pandas.Series
            A value for each record, which is NaN if the record is missing or censored.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.cross_fostering()
        >>> fit = pyglmm.fit("tarsus ~ sex", data, random="fosternest")
        >>> fit.residuals("pearson").head(3).round(2)
        0   -1.26
        1   -0.28
        2   -0.03
        Name: residual, dtype: float64
        """
        return prediction.residuals(prediction.Outputs(self._posterior, None, marginal, "response"), type)

    def predictive_check(
        self,
        statistics: Mapping[str, Callable[[np.ndarray], Any]] | None = None,
        *,
        marginal: bool | str | Sequence[str] | None = True,
        nsim: int = 500,
        seed: int | None = 0,
    ) -> pd.DataFrame:
        """Check the model, by setting statistics of the data beside those of data simulated from the fit.

        Parameters
        ----------
        statistics
            A dict from names to functions, each of which turns an array of one trait's responses into a number. By
            default they are the mean, the standard deviation, the extremes and the share of zeros.
        marginal, nsim, seed
            As for `simulate`.

        Returns
        -------
        pandas.DataFrame
            A row for each trait and statistic. `p` is the share of replicates above the data, so a value near 0 or 1
            shows something that the model does not reproduce.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.cross_fostering()
        >>> fit = pyglmm.fit("ticks ~ sex + (1 | fosternest)", data, family="poisson")
        >>> fit.predictive_check({"zeros": lambda ticks: (ticks == 0).mean()}).round(2)
                         observed  replicated   lwr   upr     p
        trait statistic
        ticks zeros          0.19         0.2  0.14  0.27  0.65
        """
        outputs = prediction.Outputs(self._posterior, None, marginal, "response")
        return prediction.check(prediction.replicates(outputs, nsim, seed), statistics)
