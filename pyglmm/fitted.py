"""A fitted model, as users meet it. Each method hands its `Posterior` to a function of `results/` or `storage/`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyglmm.compiled import announcing
from pyglmm.errors import one_of
from pyglmm.io.text import FilePath
from pyglmm.model.markers import MarkerTerm
from pyglmm.progress import showing
from pyglmm.results import criteria, genetics, marker_effects, prediction, shares, validation
from pyglmm.results.arviz import to_arviz
from pyglmm.results.loadings import loadings
from pyglmm.results.posterior import Posterior
from pyglmm.results.summary import Summary, summarise
from pyglmm.sampling.run.driver import sample
from pyglmm.storage.fits import write_posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit:
    """The result of `pyglmm.fit`. Frames of draws are indexed by (chain, draw), and named as MCMCglmm names them.

    A `term` is a grouping column such as "animal" or "units", or the whole term as it was written. Where it may be left
    out, it is the marker term, or else the one with a pedigree, tree or other additive relationship.
    """

    def __init__(self, posterior: Posterior) -> None:
        self._posterior, self._model, self._run = posterior, posterior.model, posterior.run

    def __reduce__(self) -> tuple[Any, ...]:
        return Fit, (self._posterior,)

    def __repr__(self) -> str:
        chains, draws = self._posterior.draws.shape[:2]
        return f"<Fit of {self._model.formula}: {chains} × {draws} draws. See summary().>"

    @property
    def seed(self) -> int:
        """The seed that repeats this fit."""
        return self._posterior.job.settings.seed

    @property
    def complete(self) -> bool:
        """False if sampling was interrupted, or met a value that was not finite."""
        return self._run.complete

    # Draws

    @cached_property
    def Sol(self) -> pd.DataFrame:
        """The fixed effects, and with `pr=True` the random ones and those of markers."""
        return self._posterior.table("Sol")

    @cached_property
    def VCV(self) -> pd.DataFrame:
        """The (co)variances of the random terms, and then of the residual ones."""
        return self._posterior.table("VCV")

    @cached_property
    def Lambda(self) -> pd.DataFrame | None:
        """The coefficients of `path` and `sir`."""
        return self._optional("Lambda")

    @cached_property
    def ThetaS(self) -> pd.DataFrame | None:
        """The multiplier of `theta_scale`."""
        return self._optional("ThetaS")

    @cached_property
    def Markers(self) -> pd.DataFrame | None:
        """For each marker term, the variance of its genomic values among the ids with records, its pi and its scale."""
        return self._optional("Markers")

    @cached_property
    def CP(self) -> pd.DataFrame | None:
        """The cutpoints above the first, which is 0."""
        return self._optional("CP")

    @cached_property
    def Liab(self) -> pd.DataFrame | None:
        """With `pl=True`, the latent variable of each record: all rows of one trait, and then of the next."""
        return self._optional("Liab")

    @cached_property
    def Deviance(self) -> pd.Series:
        return self._posterior.deviance()

    def summary(self) -> Summary:
        """Means, 95% intervals and diagnostics, with the priors that were used.

        It warns of two variances that cannot be told apart, and of one whose posterior has two modes.
        """
        return summarise(self._posterior)

    def to_arviz(self, log_likelihood: bool = False) -> Any:
        """The draws for the installed ArviZ: an InferenceData before version 1, and a DataTree since."""
        return to_arviz(self._posterior, self.log_likelihood() if log_likelihood else None)

    def plot(self, kind: str = "trace", which: Any = None, **options: Any) -> "Figure":
        """A matplotlib figure.

        Parameters
        ----------
        kind
            `"trace"`, with densities; `"forest"`; `"pair"`, of two variances; `"prior"`, against the posterior;
            `"covariance"`, a term's matrix; `"predictive"`, replicates against the data; or `"manhattan"`.
        which
            For the first four, columns of the draws by name, or a frame of draws such as `heritability()`.
            `"forest"` also takes rows of `breeding_values()`. For `"predictive"`, traits; it also takes `marginal`,
            `nsim` and `seed`. For the other two, a term.
        """
        from pyglmm.results.plots import KINDS  # matplotlib is slow to import

        one_of(kind, "plot", KINDS)
        return KINDS[kind](self._posterior, which, **options)

    # Genetics

    def covariance(self, term: str | None = None) -> pd.DataFrame:
        """Draws of a term's covariance matrix, with a pair of labels for each column.

        `fit.covariance("animal").mean().unstack(sort=False)` is the posterior mean matrix.
        """
        return genetics.covariance(self._posterior, self._posterior.structured(term))

    def correlation(self, term: str | None = None) -> pd.DataFrame:
        """Draws of a term's correlation matrix, laid out as by `covariance`."""
        return genetics.correlation(self._posterior, self._posterior.structured(term))

    def loadings(self, term: str | None = None) -> pd.DataFrame:
        """Draws of an `fa` term's loadings and specific variances, rotated so that they can be averaged.

        The columns are pairs: `"factor1"`, `"factor2"` and so on or `"specific"`, and then a trait or other column of
        the term. So `fit.loadings().mean().unstack(0)` is the usual table. The first factor explains most.
        """
        return loadings(self._posterior, term)

    def heritability(
        self,
        term: str | Sequence[str] | None = None,
        *,
        scale: str = "latent",
        broad: bool = False,
        averaged_over: Mapping[str, float] | None = None,
    ) -> pd.DataFrame:
        """Draws of the share of each trait's variance that is due to a term, or to a list of terms.

        Parameters
        ----------
        scale
            `"latent"`, given the fixed effects; or `"observed"`, after de Villemereuil et al. (2016), where the
            variance due to the fixed effects is part of the whole.
        broad
            Whether to add the dominance variance.
        averaged_over
            For the heritability of an entry's mean, how many effects of each term that mean is over. With 3 sites and 2
            plots in each, it is `{"line:site": 3, "units": 6}`.
        """
        return shares.heritability(self._posterior, term, scale, broad, averaged_over)

    def repeatability(self, term: str | None = None, *, scale: str = "latent") -> pd.DataFrame:
        """Draws of the share of variance due to all the terms that are constant within an individual.

        `term` is the one whose levels are the individuals. It may be left out if it is the only random term, too.
        """
        return shares.repeatability(self._posterior, term, scale)

    def phylogenetic_signal(self, *, scale: str = "latent") -> pd.DataFrame:
        """Draws of the share of variance that follows a tree. On the latent scale it is Pagel's λ."""
        return shares.phylogenetic_signal(self._posterior, scale)

    def breeding_values(self, term: str | None = None, *, genotypes: Any = None) -> pd.DataFrame:
        """The posterior `mean` and `sd` of a term's effects, and their `reliability`, by id and for each trait.

        `pr=True` is not needed. For a marker term they are the genomic values of every genotyped id, or of new
        `genotypes`, whose markers and counted alleles are matched by name.
        """
        found = self._posterior.genetic(term) if genotypes is None else self._posterior.marker_term(term)
        if isinstance(found, MarkerTerm):
            return marker_effects.genomic_values(self._posterior, found, genotypes)
        return genetics.breeding_values(self._posterior, found)

    def marker_effects(self, term: str | None = None) -> pd.DataFrame:
        """By marker, the `mean` and `sd` of the counted allele's effect, and the probability of its `inclusion`."""
        return marker_effects.marker_effects(self._posterior, self._posterior.marker_term(term))

    def window_variances(
        self, term: str | None = None, *, markers: int | None = None, length: int | None = None
    ) -> pd.DataFrame:
        """The genomic variance in windows of so many `markers`, by default 20, or of a `length` in base pairs.

        `share` is of the whole genomic variance, `above_1%` the probability that it passes 0.01, and `inclusion` the
        probability that any marker in the window has an effect.
        """
        return marker_effects.window_variances(self._posterior, self._posterior.marker_term(term), markers, length)

    # Prediction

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
    ) -> pd.DataFrame:
        """The posterior mean of each row's expected response, in the column `fit`. Several traits are stacked.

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
        interval, level
            `"confidence"` adds `lwr` and `upr`, the highest-density interval of the expected response; `"prediction"`,
            that of a new response, simulated from `seed`.
        genotypes
            For ids that were not among the fitted genotypes.
        """
        return prediction.predict(
            prediction.Outputs(self._posterior, newdata, marginal, type, genotypes), interval, level, seed
        )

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
        """New responses, a column for each replicate. The terms in `marginal` and the residuals are drawn afresh.

        Ordered categories count from 0, and no censoring is applied. The arguments are those of `predict`.
        """
        return prediction.simulate(prediction.Outputs(self._posterior, newdata, marginal, type, genotypes), nsim, seed)

    def residuals(self, type: str = "response", *, marginal: bool | str | Sequence[str] | None = None) -> pd.Series:
        """Each response less its prediction, or with `type="pearson"` in predictive standard deviations."""
        return prediction.residuals(prediction.Outputs(self._posterior, None, marginal, "response"), type)

    def predictive_check(
        self,
        statistics: Mapping[str, Callable[[np.ndarray], Any]] | None = None,
        *,
        marginal: bool | str | Sequence[str] | None = True,
        nsim: int = 500,
        seed: int | None = 0,
    ) -> pd.DataFrame:
        """Statistics of each trait beside those of its replicates. `p` is the share of replicates above the data."""
        outputs = prediction.Outputs(self._posterior, None, marginal, "response")
        return prediction.check(prediction.replicates(outputs, nsim, seed), statistics)

    # Comparison

    @cached_property
    def pD(self) -> float:
        """The effective number of parameters: the mean deviance less the deviance at the posterior means."""
        return criteria.effective_parameters(self._posterior)

    @cached_property
    def DIC(self) -> float:
        return criteria.dic(self._posterior)

    def log_likelihood(self) -> pd.DataFrame:
        """Draws of each row's log likelihood, given the random effects, with its own residuals integrated out."""
        return validation.log_likelihood(self._posterior)

    def loo(self) -> validation.Validation:
        """Leave-one-out cross-validation, by ArviZ's Pareto-smoothed importance sampling."""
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
        """Cross-validation that fits the model again without each fold. Rows with the same `group` stay together."""
        with announcing(verbose), showing(verbose):
            return validation.cross_validate({"the model": self._posterior}, folds, group, seed, executor, verbose)[0]

    # Keeping and carrying on

    def save(self, path: FilePath) -> None:
        """Write the fit, with its data, to one netCDF file, which `pyglmm.load` and ArviZ open."""
        write_posterior(self._posterior, path)

    def extend(self, nitt: int | None = None, *, executor: Any = None, verbose: bool = True) -> "Fit":
        """A new fit whose chains have gone on for `nitt` more iterations, to the same draws as one longer run.

        Without `nitt`, an incomplete fit goes on to its planned end, and a complete one until it has converged.
        A fit that a release with other samplers saved keeps its draws and its priors, and is burnt in again first.
        """
        with announcing(verbose), showing(verbose):
            run = sample(self._posterior.job, self._run.extended(nitt), executor, verbose)
        return Fit(replace(self._posterior, run=run))

    def _optional(self, name: str) -> pd.DataFrame | None:
        return table if (table := self._posterior.table(name)).shape[1] else None
