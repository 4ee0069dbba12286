"""A fitted model."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, listing, suggestion
from pyglmm.model.model import Scaled, Term
from pyglmm.model.priors import matching
from pyglmm.results import genetics
from pyglmm.results.arviz import to_arviz
from pyglmm.results.criteria import deviance_at
from pyglmm.results.summary import Summary, summarise
from pyglmm.sampling.job import Job, Run


class Fit:
    """The result of `pyglmm.fit`. Frames of draws are indexed by (chain, draw), and named as MCMCglmm names them."""

    def __init__(self, job: Job, run: Run) -> None:
        self._job, self._run = job, run
        self._model, self._layout = job.model, job.layout

    def __reduce__(self) -> tuple[Any, ...]:
        return Fit, (self._job, self._run)

    def __repr__(self) -> str:
        chains, draws = self._draws.shape[:2]
        return f"<Fit of {self._model.formula}: {chains} × {draws} draws. See summary().>"

    @property
    def seed(self) -> int:
        """The seed that repeats this fit."""
        return self._job.settings.seed

    @property
    def complete(self) -> bool:
        """False if sampling was interrupted, or met a value that was not finite."""
        return self._run.complete

    @cached_property
    def Sol(self) -> pd.DataFrame:
        """The fixed effects, and with `pr=True` the random ones."""
        model, stored = self._model, self._stored(self._layout.reported)
        names, values = list(model.fixed.names), [self._layout.fixed_effects(stored)]
        for term in model.terms if self._job.settings.pr else ():
            names += model.effect_names(term)
            values.append(stored[:, model.reported(term)[1]])
        return self._frame(np.hstack(values), names)

    @cached_property
    def VCV(self) -> pd.DataFrame:
        """The (co)variances of the random terms, and then of the residual ones."""
        names, values, stored = [], [], self._stored(self._layout.covariances)
        for term in self._model.terms:
            cells = self._model.cells(term)
            for name, (i, j, correlation) in term.entries.items():
                names.append(name)
                values.append(stored[:, cells[i, j]] / (stored[:, cells[i, i]] if correlation else 1))
        return self._frame(np.reshape(values, (len(names), len(stored))).T, names)

    @cached_property
    def Lambda(self) -> pd.DataFrame | None:
        """The coefficients of `path` and `sir`."""
        paths = self._model.paths
        return self._frame(self._stored(self._layout.scalars), paths.names) if paths else None

    @cached_property
    def ThetaS(self) -> pd.DataFrame | None:
        """The multiplier of `theta_scale`."""
        scaled = isinstance(self._model.variation, Scaled)
        return self._frame(self._stored(self._layout.scalars), ["theta_scale"]) if scaled else None

    @cached_property
    def CP(self) -> pd.DataFrame | None:
        """The cutpoints above the first, which is 0."""
        responses = self._model.responses.each
        names = [
            f"cutpoint.trait{r.data.traits[0]}.{j}" for r in responses for j in range(1, len(r.data.cutpoints) - 2)
        ]
        return self._frame(self._stored(self._layout.cutpoints), names) if names else None

    @cached_property
    def Liab(self) -> pd.DataFrame | None:
        """With `pl=True`, the latent variable of each record: all rows of one trait, and then of the next."""
        count = len(self._model.responses.row)
        return self._frame(self._stored(slice(-count, None)), pd.RangeIndex(count)) if self._job.settings.pl else None

    @cached_property
    def Deviance(self) -> pd.Series:
        return self._frame(self._stored(self._layout.deviance), ["Deviance"])["Deviance"]

    @cached_property
    def pD(self) -> float:
        """The effective number of parameters: the mean deviance less the deviance at the posterior means."""
        return float(self._means[0] - deviance_at(self._layout, self._means))

    @property
    def DIC(self) -> float:
        return float(self._means[0]) + self.pD

    def summary(self) -> Summary:
        """Means, 95% intervals and diagnostics, with the priors that were used."""
        return summarise(self)

    def to_arviz(self) -> Any:
        """The draws for the installed ArviZ: an InferenceData before version 1, and a DataTree since."""
        return to_arviz(self)

    def covariance(self, term: str) -> pd.DataFrame:
        """Draws of a term's covariance matrix, with a pair of labels for each column.

        `term` is a grouping column such as "animal" or "units", or the whole term as it was written.
        `fit.covariance("animal").mean().unstack(sort=False)` is the posterior mean matrix.
        """
        found = self._term(term)
        return self._by_pair(self._matrices(found), found)

    def correlation(self, term: str) -> pd.DataFrame:
        """Draws of a term's correlation matrix, laid out as by `covariance`."""
        found = self._term(term)
        matrices = self._matrices(found)
        sd = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
        return self._by_pair(matrices / sd[:, :, None] / sd[:, None, :], found)

    def heritability(self, term: str | None = None) -> pd.DataFrame:
        """Draws of a term's share of each trait's latent variance, given the fixed effects.

        `term` is by default the one with a pedigree, tree or other relationship.
        """
        model = self._model
        shares = genetics.variance_shares(model, self._genetic(term), term, self._stored(self._layout.covariances))
        return self._frame(shares, pd.Index(model.responses.trait.levels, name="trait"))

    def breeding_values(self, term: str | None = None) -> pd.DataFrame:
        """The posterior `mean` and `sd` of a random term's effects, by id. Several traits each have both columns.

        `term` is by default the one with a pedigree, tree or other relationship. `pr=True` is not needed.
        """
        found = self._genetic(term)
        if not any(component.located for component in found.components):
            raise PyglmmError(f"{found.label} is a residual term. Name a random one.")
        mean = self._means[self._layout.reported]
        variance = (sum(chain.squares for chain in self._run.chains) / self._iterations - mean**2).clip(0)
        return genetics.effect_table(self._model, found, mean, np.sqrt(variance))

    @cached_property
    def _draws(self) -> np.ndarray:
        return self._run.draws

    @property
    def _iterations(self) -> int:
        return sum(chain.iteration - self._run.burnin for chain in self._run.chains)

    @cached_property
    def _means(self) -> np.ndarray:
        """Of all the chains' values, over every iteration after burn-in."""
        return np.sum([chain.sums for chain in self._run.chains], axis=0) / self._iterations

    def _stored(self, values: slice) -> np.ndarray:
        return self._draws.reshape(-1, self._draws.shape[2])[:, values]

    def _frame(self, values: np.ndarray, columns: Any) -> pd.DataFrame:
        index = pd.MultiIndex.from_product(map(range, self._draws.shape[:2]), names=["chain", "draw"])
        return pd.DataFrame(values, index, columns, copy=True)

    def _matrices(self, term: Term) -> np.ndarray:
        return self._stored(self._layout.covariances)[:, self._model.cells(term)]

    def _by_pair(self, matrices: np.ndarray, term: Term) -> pd.DataFrame:
        labels = genetics.column_labels(self._model, term)
        return self._frame(matrices.reshape(len(matrices), -1), pd.MultiIndex.from_product([labels, labels]))

    def _term(self, name: str) -> Term:
        terms = self._model.terms
        found = [terms[i] for i in matching(str(name), terms)] or [t for t in terms if name in t.members]
        if len(found) > 1 and found[-1] in self._model.residual and found[0].label == found[-1].label:
            return found[-1]
        if not found:
            raise PyglmmError(
                f"The model has no term {name!r}. {suggestion(name, [t.group or t.label for t in terms])}"
            )
        if len(found) > 1:
            raise PyglmmError(f"{name!r} could be {listing(term.label for term in found)}. Write the term in full.")
        return found[0]

    def _genetic(self, name: str | None) -> Term:
        if name is not None:
            return self._term(name)
        random = [term for term in self._model.random if not term.known]
        related = [term for term in random if term.relationship]
        found = [term for term in related if term.group == "animal"] or related
        if len(found) != 1:
            fault = "Several terms have a relationship matrix" if found else "No term has a pedigree, tree or ginverse"
            raise PyglmmError(
                f"{fault}. Say which term is meant, from: {listing(t.label for t in found or random) or 'none'}."
            )
        return found[0]
