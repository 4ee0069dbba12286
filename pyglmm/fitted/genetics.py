"""A fit's variance components, and the genetic parameters that follow from them."""

from collections.abc import Mapping

import pandas as pd

from pyglmm.results.genetics import evolvability, shares, social
from pyglmm.results.genetics import matrices as genetics
from pyglmm.results.genetics.evolvability import Gradient
from pyglmm.results.genetics.loadings import loadings
from pyglmm.results.genetics.populations import At, Names
from pyglmm.results.genetics.r_squared import r_squared
from pyglmm.results.posterior import Posterior


class Genetics:
    _posterior: Posterior

    def covariance(self, term: str | None = None, *, matrix: bool = False) -> pd.DataFrame:
        """Give a term's covariance matrix, such as G.

        Parameters
        ----------
        term
            A random, residual or marker term; by default the genetic one, or else the only random one. The matrix of a
            marker term is that of the genomic values.
        matrix
            Whether to give the posterior mean as a square frame.

        Returns
        -------
        pandas.DataFrame
            The draws, with a pair of labels for each column, or the square of their means.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.herd()
        >>> fit = pyglmm.fit("cbind(weight, fleece) ~ trait - 1 + trait:sex + us(trait):animal", data, pedigree)
        >>> fit.covariance("animal", matrix=True).round(2)
                weight  fleece
        weight    0.43    0.16
        fleece    0.16    0.30
        """
        draws = genetics.covariance(self._posterior, self._posterior.with_matrix(term))
        return genetics.mean_matrix(draws) if matrix else draws

    def correlation(self, term: str | None = None, *, matrix: bool = False) -> pd.DataFrame:
        """Give a term's correlation matrix, such as that of the genetic correlations between traits.

        Parameters
        ----------
        term, matrix
            As for `covariance`.

        Returns
        -------
        pandas.DataFrame
            The draws, with a pair of labels for each column, or the square of their means.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.herd()
        >>> fit = pyglmm.fit("cbind(weight, fleece) ~ trait - 1 + trait:sex + us(trait):animal", data, pedigree)
        >>> pyglmm.describe(fit.correlation("animal")["weight", "fleece"]).round(2)
                       mean  mode    sd   lwr   upr      ESS  R-hat
        weight fleece  0.44  0.46  0.12  0.19  0.66  2417.41   1.01
        """
        draws = genetics.correlation(self._posterior, self._posterior.with_matrix(term))
        return genetics.mean_matrix(draws) if matrix else draws

    def phenotypic_covariance(self, *, by: Names = None, at: At = None, matrix: bool = False) -> pd.DataFrame:
        """Give the phenotypic covariance matrix P, to which all the terms add up, on the latent scale.

        It is given the fixed effects, so its diagonal is the denominator of `heritability`.

        Parameters
        ----------
        by, at
            As for `heritability`: one matrix for each group, or at each value of a covariate.
        matrix
            Whether to give the posterior mean as a square frame. Those of several groups are stacked.

        Returns
        -------
        pandas.DataFrame
            The draws, with a pair of traits for each column, or the square of their means.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.herd()
        >>> fit = pyglmm.fit("cbind(weight, fleece) ~ trait - 1 + trait:sex + us(trait):animal", data, pedigree)
        >>> fit.phenotypic_covariance(matrix=True).round(2)
                weight  fleece
        weight    0.98    0.32
        fleece    0.32    1.03
        """
        draws = genetics.phenotypic(self._posterior, by, at, scaled=False)
        return genetics.mean_matrix(draws) if matrix else draws

    def phenotypic_correlation(self, *, by: Names = None, at: At = None, matrix: bool = False) -> pd.DataFrame:
        """Give the phenotypic correlations between traits, which are those of `phenotypic_covariance`.

        Parameters
        ----------
        by, at, matrix
            As for `phenotypic_covariance`.

        Returns
        -------
        pandas.DataFrame
            The draws, with a pair of traits for each column, or the square of their means.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.herd()
        >>> fit = pyglmm.fit("cbind(weight, fleece) ~ trait - 1 + trait:sex + us(trait):animal", data, pedigree)
        >>> fit.phenotypic_correlation(matrix=True).round(2)
                weight  fleece
        weight    1.00    0.32
        fleece    0.32    1.00
        """
        draws = genetics.phenotypic(self._posterior, by, at, scaled=True)
        return genetics.mean_matrix(draws) if matrix else draws

    def loadings(self, term: str | None = None) -> pd.DataFrame:
        """Give the loadings and specific variances of an `fa` term, rotated so that their draws can be averaged.

        Parameters
        ----------
        term
            A factor-analytic term.

        Returns
        -------
        pandas.DataFrame
            The draws. Each column is a pair: `"factor1"`, `"factor2"` and so on or `"specific"`, and then a trait or
            other column of the term. The first factor explains most.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.cross_fostering()
        >>> fit = pyglmm.fit("cbind(tarsus, back, ticks) ~ trait - 1", data, random="fa(trait, 1):fosternest")
        >>> fit.loadings("fosternest").mean().unstack(0).round(2)
                factor1  specific
        back      -0.13      0.15
        tarsus    -0.06      0.25
        ticks      1.44      9.44
        """
        return loadings(self._posterior, term)

    def heritability(
        self,
        term: Names = None,
        *,
        scale: str = "latent",
        broad: bool = False,
        averaged_over: Mapping[str, float] | None = None,
        by: Names = None,
        at: At = None,
    ) -> pd.DataFrame:
        """Give the share of each trait's variance that is due to the genetic term, or to any other terms.

        Parameters
        ----------
        term
            The term, or a list of terms, whose share is wanted. By default it is the genetic one.
        scale
            `"latent"`, given the fixed effects; or `"observed"`, after de Villemereuil et al. (2016), where the
            variance due to the fixed effects is part of the whole.
        broad
            Whether to add the dominance variance.
        averaged_over
            For the heritability of an entry's mean, how many effects of each term that mean is over. With 3 sites and 2
            plots in each, it is `{"line:site": 3, "units": 6}`.
        by
            A column of the data, or a list of them, for one value within each group: `"sex"`.
        at
            Values of covariates, for one value at each, as along a random regression: `{"age": [1, 2, 3]}`. Every
            record is given that value, and keeps its other columns.

        Returns
        -------
        pandas.DataFrame
            The draws, with a column for each trait. With `by` or `at` there is one for each group or value, under the
            trait if there are several.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.cross_fostering()
        >>> fit = pyglmm.fit("tarsus ~ sex", data, pedigree, random="animal + fosternest")
        >>> pyglmm.describe(fit.heritability()).round(2)
                mean  mode   sd   lwr   upr     ESS  R-hat
        trait
        tarsus  0.72  0.72  0.1  0.54  0.94  782.01    1.0
        >>> fit.heritability("fosternest").mean().round(2)
        trait
        tarsus    0.06
        dtype: float64
        """
        return shares.heritability(self._posterior, term, scale, broad, averaged_over, by, at)

    def total_heritability(self, term: str | None = None, *, by: Names = None) -> pd.DataFrame:
        """Give Bijma's total heritable variance, from direct and social effects, on the latent scale.

        In groups of n it is σ²_direct + 2 (n - 1) σ_direct,social + (n - 1)² σ²_social.

        Parameters
        ----------
        term
            A term such as `str(animal + mm(mate1 + mate2))`. It may be left out if there is only one.
        by
            A column of the data, or a list of them, for one value within each level, such as each size of group.

        Returns
        -------
        pandas.DataFrame
            Draws of the `variance`, for the records' mean number of mates, and of `T2`, which is that over the
            phenotypic variance and may pass 1. They are under the trait if there are several.

        Examples
        --------
        For the sake of the example, the animals are housed in pairs.

        >>> data, pedigree = pyglmm.datasets.herd()
        >>> data["mate"] = data["animal"].to_numpy().reshape(-1, 2)[:, ::-1].ravel()
        >>> fit = pyglmm.fit("weight ~ sex", data, pedigree, random="str(animal + mate)")
        >>> fit.total_heritability().mean().round(2)
        measure
        variance    0.43
        T2          0.44
        dtype: float64
        """
        return social.total_heritability(self._posterior, term, by)

    def repeatability(
        self, term: str | None = None, *, scale: str = "latent", by: Names = None, at: At = None
    ) -> pd.DataFrame:
        """Give the share of each trait's variance that is due to all the terms that are constant within an individual.

        Parameters
        ----------
        term
            The term whose levels are the individuals. It may be left out if it is the genetic term, or the only random
            one.
        scale, by, at
            As for `heritability`.

        Returns
        -------
        pandas.DataFrame
            The draws, laid out like those of `heritability`.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.rabbits()
        >>> fit = pyglmm.fit("litter ~ factor(parity)", data, random="pe")
        >>> pyglmm.describe(fit.repeatability()).round(2)
                mean  mode    sd   lwr   upr      ESS  R-hat
        trait
        litter  0.19  0.19  0.02  0.15  0.23  3009.21    1.0
        """
        return shares.repeatability(self._posterior, term, scale, by, at)

    def phylogenetic_signal(self, *, scale: str = "latent") -> pd.DataFrame:
        """Give the share of each trait's variance that follows a tree. On the latent scale it is Pagel's λ.

        Parameters
        ----------
        scale
            `"latent"` or `"observed"`, as for `heritability`.

        Returns
        -------
        pandas.DataFrame
            The draws, with a column for each trait.

        Examples
        --------
        >>> data, tree = pyglmm.datasets.species()
        >>> fit = pyglmm.fit("log_mass ~ latitude", data, tree, random="animal")
        >>> pyglmm.describe(fit.phylogenetic_signal()).round(2)
                  mean  mode    sd   lwr   upr      ESS  R-hat
        trait
        log_mass  0.76  0.76  0.07  0.63  0.87  2484.71    1.0
        """
        return shares.phylogenetic_signal(self._posterior, scale)

    def r_squared(self, *, scale: str = "latent", by: Names = None) -> pd.DataFrame:
        """Give Nakagawa and Schielzeth's R², with Johnson's extension to random slopes.

        Parameters
        ----------
        scale
            `"latent"`, where the whole includes a variance that stands for the family's own noise, such as π²/3 for a
            logit link; or `"observed"`, for shares of the variance of the response itself.
        by
            A column of the data, or a list of them, for R² within each group.

        Returns
        -------
        pandas.DataFrame
            Draws of `marginal`, the share of the fixed effects, and `conditional`, that of the fixed and the random
            effects. They are under the trait if there are several.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.cross_fostering()
        >>> fit = pyglmm.fit("tarsus ~ sex", data, random="fosternest")
        >>> fit.r_squared().mean().round(2)
        R²
        marginal       0.15
        conditional    0.38
        dtype: float64
        """
        return r_squared(self._posterior, scale, by)

    def evolvability(self, term: Names = None, *, by: Names = None, at: At = None) -> pd.DataFrame:
        """Give Houle's evolvability: the additive variance over the squared mean, both on the scale of the data.

        Its square root is the additive coefficient of variation.

        Parameters
        ----------
        term, by, at
            As for `heritability`.

        Returns
        -------
        pandas.DataFrame
            The draws, laid out like those of `heritability`.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.herd()
        >>> fit = pyglmm.fit("cbind(weight, fleece) ~ trait - 1 + trait:sex + us(trait):animal", data, pedigree)
        >>> (100 * fit.evolvability()).mean().round(2)  # in per cent
        trait
        weight    0.10
        fleece    1.14
        dtype: float64
        """
        return evolvability.evolvability(self._posterior, term, by, at)

    def evolvability_along(
        self,
        gradient: Gradient,
        term: Names = None,
        *,
        standardise: bool = True,
        by: Names = None,
        at: At = None,
    ) -> pd.DataFrame:
        """Give Hansen and Houle's measures of G in the direction of a selection gradient β.

        Parameters
        ----------
        gradient
            A number for each trait, as a list, or as a dict in which a trait that is left out has 0. It is scaled to
            unit length.
        standardise
            Whether G is on the scale of the data and divided by the traits' means. If not, it is on the latent scale,
            as suits traits that are logarithms.
        term, by, at
            As for `heritability`.

        Returns
        -------
        pandas.DataFrame
            Draws of `evolvability`, βᵀGβ; `respondability`, the length of Gβ; `conditional_evolvability`,
            1 / βᵀG⁻¹β; `autonomy`, that over the evolvability; and `integration`, 1 less the autonomy.

        Examples
        --------
        Here selection favours a heavier fleece on a lighter animal.

        >>> data, pedigree = pyglmm.datasets.herd()
        >>> fit = pyglmm.fit("cbind(weight, fleece) ~ trait - 1 + trait:sex + us(trait):animal", data, pedigree)
        >>> fit.evolvability_along({"weight": -1, "fleece": 1}).mean().round(3)
        measure
        evolvability                0.005
        respondability              0.007
        conditional_evolvability    0.001
        autonomy                    0.268
        integration                 0.732
        dtype: float64
        """
        return evolvability.along(self._posterior, gradient, term, standardise, by, at)
