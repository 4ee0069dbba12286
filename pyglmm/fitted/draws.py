"""A fit's draws, with their summary and plots."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from pyglmm.errors import one_of
from pyglmm.results.comparison import validation
from pyglmm.results.designs import DesignMatrix, fixed_design, random_design
from pyglmm.results.posterior import Posterior
from pyglmm.results.summary.arviz import to_arviz
from pyglmm.results.summary.chains import chain_diagnostics
from pyglmm.results.summary.report import Summary, summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Draws:
    _posterior: Posterior

    @cached_property
    def Sol(self) -> pd.DataFrame:
        """The draws of the fixed effects. With `pr=True`, those of the random effects and markers follow them.

        Returns
        -------
        pandas.DataFrame
            A row for each draw, and a column for each effect.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.cross_fostering()
        >>> fit = pyglmm.fit("tarsus ~ sex", data, random="fosternest")
        >>> fit.Sol.head(3).round(2)
                    (Intercept)  sexMale
        chain draw
        0     0           -0.39     0.88
              1           -0.38     0.81
              2           -0.33     0.83
        """
        return self._posterior.table("Sol")

    @cached_property
    def VCV(self) -> pd.DataFrame:
        """The draws of the (co)variances of the random terms, and then of the residual ones.

        Returns
        -------
        pandas.DataFrame
            A row for each draw, and a column for each variance or covariance.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.cross_fostering()
        >>> fit = pyglmm.fit("tarsus ~ sex", data, random="fosternest")
        >>> fit.VCV.head(3).round(2)
                    fosternest  units
        chain draw
        0     0           0.26   0.77
              1           0.28   0.71
              2           0.22   0.71
        """
        return self._posterior.table("VCV")

    @cached_property
    def Dispersion(self) -> pd.DataFrame | None:
        """The draws of the families' dispersion parameters, such as a negative binomial's size.

        Returns
        -------
        pandas.DataFrame or None
            The columns have names such as `size.y` and `shape.y`. It is None if no family has such a parameter.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.cross_fostering()
        >>> fit = pyglmm.fit("ticks ~ sex", data, random="fosternest", family="negbinomial")
        >>> fit.Dispersion.median().round(1)
        size.ticks    4.3
        dtype: float64
        """
        return self._optional("Dispersion")

    @cached_property
    def Lambda(self) -> pd.DataFrame | None:
        """The draws of the coefficients of `path` and `sir`, by which one response acts on another.

        Returns
        -------
        pandas.DataFrame or None
            A column for each coefficient, or None if the model has none.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.cross_fostering()
        >>> fit = pyglmm.fit("cbind(tarsus, back) ~ trait - 1 + path(1, 2, 2)", data, rcov="idh(trait):units")
        >>> fit.Lambda.mean().round(2)
        path(1, 2, 2)   -0.05
        dtype: float64
        """
        return self._optional("Lambda")

    @cached_property
    def ThetaS(self) -> pd.DataFrame | None:
        """The draws of the multiplier that `theta_scale` asks for.

        Returns
        -------
        pandas.DataFrame or None
            It has one column, or is None if the model has no such multiplier.

        Examples
        --------
        The effects of the nests are multiplied by an unknown factor in males.

        >>> data, pedigree = pyglmm.datasets.cross_fostering()
        >>> scaling = {"factor": "sex", "level": "Male", "random": [1]}
        >>> fit = pyglmm.fit("tarsus ~ sex", data, random="fosternest", theta_scale=scaling)
        >>> fit.ThetaS.mean().round(2)
        theta_scale    0.9
        dtype: float64
        """
        return self._optional("ThetaS")

    @cached_property
    def Markers(self) -> pd.DataFrame | None:
        """The draws of the parameters of the marker terms.

        Returns
        -------
        pandas.DataFrame or None
            Each term has the variance of its genomic values among the ids with records, its pi and its scale. It is
            None if the model has no markers.

        Examples
        --------
        >>> data, genotypes = pyglmm.datasets.orchard()
        >>> fit = pyglmm.fit("height ~ site", data, markers=pyglmm.BayesB(genotypes, pi=0.95))
        >>> fit.Markers.mean().round(3)
        markers.variance    1.162
        markers.pi          0.950
        markers.scale       0.017
        dtype: float64
        """
        return self._optional("Markers")

    @cached_property
    def CP(self) -> pd.DataFrame | None:
        """The draws of the cutpoints between ordered categories. The first cutpoint is 0, and is left out.

        Returns
        -------
        pandas.DataFrame or None
            A column for each cutpoint, or None if no trait has three or more ordered categories.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.herd()
        >>> fit = pyglmm.fit("score ~ sex", data, family="threshold")
        >>> fit.CP.mean().round(2)
        cutpoint.traitscore.1    0.83
        cutpoint.traitscore.2    1.70
        dtype: float64
        """
        return self._optional("CP")

    @cached_property
    def Liab(self) -> pd.DataFrame | None:
        """The draws of each record's latent variable, which are stored only with `pl=True`.

        Returns
        -------
        pandas.DataFrame or None
            A column for each record: all rows of one trait, and then of the next. It is None without `pl=True`.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.cross_fostering()
        >>> fit = pyglmm.fit("ticks ~ sex", data, random="fosternest", family="poisson", pl=True)
        >>> fit.Liab.mean().head(3).round(2)
        0    1.75
        1    0.17
        2    1.75
        dtype: float64
        """
        return self._optional("Liab")

    @cached_property
    def Deviance(self) -> pd.Series:
        """The draws of the deviance, which is -2 times the log likelihood, as MCMCglmm defines it.

        Returns
        -------
        pandas.Series
            A value for each draw.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.cross_fostering()
        >>> fit = pyglmm.fit("tarsus ~ sex", data, random="fosternest")
        >>> print(round(fit.Deviance.mean(), 1))
        2069.9
        """
        return self._posterior.deviance()

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """How each chain's sampler fared after burn-in.

        Returns
        -------
        pandas.DataFrame
            A row for each chain. `scheme` is the sampler's name, and `iterations` is the number that the other columns
            cover. `acceptance` is the mean probability with which its Metropolis and Hamiltonian moves were accepted,
            and is 1 if it makes only Gibbs draws. `divergences` is the number of Hamiltonian trajectories that
            diverged, and `diverging` is the share of the iterations that had one. The last three are missing for a
            fit that release 0.1 or 0.2 saved.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.cross_fostering()
        >>> fit = pyglmm.fit("ticks ~ sex", data, random="fosternest", family="poisson", chains=2)
        >>> fit.diagnostics.round(2)
                 scheme  iterations  acceptance  divergences  diverging
        chain
        0      marginal         500        0.85            0        0.0
        1      marginal         500        0.84            0        0.0
        """
        return chain_diagnostics(self._posterior)

    @cached_property
    def X(self) -> DesignMatrix:
        """The design matrix of the fixed effects.

        Returns
        -------
        DesignMatrix
            A scipy sparse array with a row for each record: all rows of one trait, and then of the next. Its `columns`
            are the first of those of `Sol`.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.cross_fostering()
        >>> fit = pyglmm.fit("tarsus ~ sex", data, random="fosternest")
        >>> fit.X.shape, list(fit.X.columns)
        ((828, 2), ['(Intercept)', 'sexMale'])
        """
        return fixed_design(self._posterior.model)

    @cached_property
    def Z(self) -> DesignMatrix:
        """The design matrix of the random effects.

        Returns
        -------
        DesignMatrix
            A scipy sparse array with the same rows as `X`. Its `columns` are those that `pr=True` adds to `Sol`.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.cross_fostering()
        >>> fit = pyglmm.fit("tarsus ~ sex", data, random="fosternest")
        >>> fit.Z.shape, list(fit.Z.columns[:2])
        ((828, 104), ['fosternest.nest1', 'fosternest.nest10'])
        """
        return random_design(self._posterior.model)

    def summary(self, level: float = 0.95) -> Summary:
        """Summarise the fit: posterior means, intervals and diagnostics, with the priors that were used.

        It warns of two variances that cannot be told apart, and of one whose posterior has two modes. Its last lines
        say if the chains have not converged, or if many of their trajectories diverged.

        Parameters
        ----------
        level
            The probability that the highest-density intervals hold.

        Returns
        -------
        Summary
            It prints as text, or in a notebook as HTML, and its tables are frames.

        Examples
        --------
        `print(fit.summary())` shows all the tables. This takes one of them.

        >>> data, pedigree = pyglmm.datasets.cross_fostering()
        >>> fit = pyglmm.fit("tarsus ~ sex", data, pedigree, random="animal + fosternest")
        >>> fit.summary(level=0.9).random.round(2)
                    post.mean  l-90% CI  u-90% CI  eff.samp  R-hat
        animal           0.72      0.48      0.97    815.28    1.0
        fosternest       0.06      0.02      0.11   1505.80    1.0
        """
        return summarise(self._posterior, level)

    def to_arviz(self, log_likelihood: bool = False) -> Any:
        """Hand the draws to ArviZ, for its diagnostics and plots.

        Parameters
        ----------
        log_likelihood
            Whether to add the group `log_likelihood`, which ArviZ's `loo` needs.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            It is an InferenceData for ArviZ before version 1, and a DataTree since. Its `sample_stats` has
            `Deviance` and `diverging`, which says whether any trajectory diverged since the draw before.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.cross_fostering()
        >>> fit = pyglmm.fit("tarsus ~ sex", data, random="fosternest")
        >>> sorted(fit.to_arviz().posterior.data_vars)
        ['Sol', 'VCV']
        """
        return to_arviz(self._posterior, validation.log_likelihood(self._posterior) if log_likelihood else None)

    def plot(self, kind: str = "trace", which: Any = None, **options: Any) -> "Figure":
        """Plot the chains, the posterior or a check of the model.

        Parameters
        ----------
        kind
            `"trace"`, with densities; `"autocorrelation"`; `"forest"`; `"pair"`, of two variances; `"prior"`, against
            the posterior; `"covariance"`, a term's matrix; `"predictive"`, replicates against the data; `"field"`, a
            map of `ar1(col):ar1(row)`; or `"manhattan"`.
        which
            For the first five, columns of the draws by name, or a frame of draws such as `heritability()`.
            `"forest"` also takes rows of `breeding_values()`. For `"predictive"`, traits. For the others, a term.
        **options
            `lags` for `"autocorrelation"`; `marginal`, `nsim` and `seed` for `"predictive"`; `value` for `"manhattan"`.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which you can change or save.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.cross_fostering()
        >>> fit = pyglmm.fit("tarsus ~ sex", data, pedigree, random="animal + fosternest")
        >>> fit.plot().savefig("traces.png")
        >>> fit.plot("forest", "VCV").savefig("variances.pdf")
        """
        from pyglmm.results.plots import KINDS  # matplotlib is slow to import

        one_of(kind, "plot", KINDS)
        return KINDS[kind](self._posterior, which, **options)

    def _optional(self, name: str) -> pd.DataFrame | None:
        return table if (table := self._posterior.table(name)).shape[1] else None
