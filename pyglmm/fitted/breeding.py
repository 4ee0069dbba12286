"""A fit's breeding values, selection lists and marker effects."""

from typing import Any

import pandas as pd

from pyglmm.model.terms.markers import MarkerTerm
from pyglmm.results.breeding.arguments import Weights
from pyglmm.results.breeding.selection import selection
from pyglmm.results.breeding.values import breeding_values
from pyglmm.results.genetics import marker_effects
from pyglmm.results.genetics.populations import Names
from pyglmm.results.posterior import Posterior


class Breeding:
    _posterior: Posterior

    def breeding_values(self, term: str | None = None, *, genotypes: Any = None) -> pd.DataFrame:
        """Give the posterior `mean` and `sd` of a term's effects, and their `reliability`, by id and for each trait.

        In a Gaussian model they are exact if every variance is fixed, and are otherwise averaged from conditional
        means where that is less noisy than the means of the draws. `pr=True` is not needed.

        Parameters
        ----------
        term
            By default the genetic one. Of direct and social effects, the name of a factor gives that factor's alone.
        genotypes
            For a marker term, new ids in place of the fitted ones. Markers and counted alleles are matched by name.

        Returns
        -------
        pandas.DataFrame
            A row for each id, with or without a record. For a term with a covariance matrix, `attrs["method"]` is
            `"exact"`, `"conditional"` or `"draws"`.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.cross_fostering()
        >>> fit = pyglmm.fit("tarsus ~ sex", data, pedigree, random="animal + fosternest")
        >>> fit.breeding_values().loc[["sire1", "chick1"]].round(2)
                mean    sd  reliability
        id
        sire1  -0.31  0.66         0.40
        chick1 -0.86  0.42         0.76
        """
        found = self._posterior.genetic(term) if genotypes is None else self._posterior.marker_term(term)
        if isinstance(found, MarkerTerm):
            return marker_effects.genomic_values(self._posterior, found, genotypes)
        return breeding_values(self._posterior, found, term)

    def selection(
        self,
        weights: Weights = None,
        *,
        top: float = 0.1,
        among: Any = None,
        term: Names = None,
        genotypes: Any = None,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """Rank candidates by an index of their breeding values, and give each one's chance of being among the best.

        Parameters
        ----------
        weights
            The worth of one unit of each trait, as a dict in which a trait that is left out has 0, or as a list. A
            negative weight is for a trait of which less is better. With one trait it is 1 by default. The keys are
            the labels of `breeding_values`, so they may be the coefficients of a random regression too.
        top
            How many candidates count as the best: a whole number, or a share of them below 1.
        among
            The ids of the candidates. By default they are all the individuals that have breeding values.
        term
            By default the genetic one. The values of a list of terms, such as markers and a pedigree, are added up.
        genotypes
            New candidates, for a marker term.
        draws
            The least number of joint draws that the probabilities rest on. By default it is 1,000, or up to 10,000
            where they are cheap.

        Returns
        -------
        pandas.DataFrame
            By id, from the highest index down, the index's posterior `mean`, `sd` and `reliability`, and the
            `probability` that the candidate's true index is among the `top`.

        Examples
        --------
        A unit of fleece is worth two of weight, and the best twenty males are wanted.

        >>> data, pedigree = pyglmm.datasets.herd()
        >>> fit = pyglmm.fit("cbind(weight, fleece) ~ trait - 1 + trait:sex + us(trait):animal", data, pedigree)
        >>> males = data.loc[data["sex"] == "M", "animal"]
        >>> ranking = fit.selection({"weight": 1, "fleece": 2}, top=20, among=males)
        >>> ranking["probability"].head(3).round(2).tolist()
        [0.75, 0.72, 0.51]
        """
        return selection(self._posterior, weights, top, among, term, genotypes, draws)

    def marker_effects(self, term: str | None = None) -> pd.DataFrame:
        """Summarise the effect of each marker.

        Parameters
        ----------
        term
            The name of a marker term, if the model has several.

        Returns
        -------
        pandas.DataFrame
            A row for each marker, with the posterior `mean` and `sd` of the counted allele's effect, and the
            probability of its `inclusion` in the model. `BayesR` adds the probability of each class. With several
            traits, the columns are under the trait.

        Examples
        --------
        >>> data, genotypes = pyglmm.datasets.orchard()
        >>> fit = pyglmm.fit("height ~ site", data, markers=pyglmm.BayesB(genotypes, pi=0.95))
        >>> fit.marker_effects().head(3).round(3)
                 mean     sd  inclusion
        marker
        m1      0.001  0.014      0.028
        m2     -0.001  0.014      0.030
        m3     -0.001  0.015      0.033
        """
        return marker_effects.marker_effects(self._posterior, self._posterior.marker_term(term))

    def window_variances(
        self, term: str | None = None, *, markers: int | None = None, length: int | None = None
    ) -> pd.DataFrame:
        """Divide the genomic variance among windows of neighbouring markers.

        Parameters
        ----------
        term
            The name of a marker term, if the model has several.
        markers, length
            The size of a window, as a number of markers or as a length in base pairs. By default it is 20 markers.

        Returns
        -------
        pandas.DataFrame
            A row for each window. `share` is its part of the whole genomic variance, `above_1%` is the probability that
            this passes 0.01, and `inclusion` is the probability that any of its markers has an effect.

        Examples
        --------
        >>> data, genotypes = pyglmm.datasets.orchard()
        >>> fit = pyglmm.fit("height ~ site", data, markers=pyglmm.BayesB(genotypes, pi=0.95))
        >>> fit.window_variances(markers=50).head(3).round(2)
               chromosome       start         end first  last  markers  variance  share  above_1%  inclusion
        window
        0               1    100000.0   5000000.0    m1   m50       50      0.05   0.04      0.94       1.00
        1               1   5100000.0  10000000.0   m51  m100       50      0.02   0.02      0.64       0.96
        2               1  10100000.0  15000000.0  m101  m150       50      0.03   0.02      0.68       0.97
        """
        return marker_effects.window_variances(self._posterior, self._posterior.marker_term(term), markers, length)
