"""A model and its labelled draws. Every other result is a function of this, and it is what a saved fit holds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, listing, suggestion
from pyglmm.latent.layout import Layout
from pyglmm.model.model import Model, Term
from pyglmm.model.priors.written import matching
from pyglmm.model.terms.markers import MarkerTerm
from pyglmm.results.tables import table_labels, table_values
from pyglmm.sampling.run.job import Job, Run

AnyTerm = Term | MarkerTerm


@dataclass(frozen=True, eq=False)
class Posterior:
    """A model with its labelled draws. Each row of a chain's values is laid out as `layout` says."""

    job: Job  # the model, with its priors, and the basis of its fixed effects
    run: Run  # the draws
    labels: Mapping[str, Sequence[Any]]  # the labels of the columns of Sol, VCV and the other tables

    @classmethod
    def of(cls, job: Job, run: Run) -> "Posterior":
        return cls(job, run, table_labels(job))

    def __getstate__(self) -> dict[str, Any]:
        """Leave out of a pickle what is cached, which follows from the fields and would double its size."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def model(self) -> Model:
        return self.job.model

    @property
    def layout(self) -> Layout:
        return self.job.layout

    def layout_of(self, tree: int) -> Layout:
        """Give the layout of one of the trees that the fit is pooled over."""
        return Layout(self.model, tree, self.job.basis) if tree else self.layout

    @property
    def may_integrate(self) -> bool:
        """Whether the DIC and breeding values may integrate the effects out, and not only average their draws."""
        return self.model.conventions.integrates([chain.revision for chain in self.run.chains])

    @cached_property
    def draws(self) -> np.ndarray:
        """The draws, as an array of chains × draws × the stored values."""
        return self.run.draws

    @cached_property
    def samples(self) -> np.ndarray:
        """Chains × draws × the values up to the last effect. Without `pr=True` they are fewer than `draws`."""
        if self.job.settings.pr:
            return self.draws[:, :, : self.layout.reported.stop]
        count = min(len(chain.samples) for chain in self.run.chains)
        return np.array([chain.samples[evenly(len(chain.samples), count)] for chain in self.run.chains])

    def stored(self, values: slice) -> np.ndarray:
        """Pick some of the stored values, with the draws of all chains stacked."""
        return self.draws.reshape(-1, self.draws.shape[2])[:, values]

    @property
    def count(self) -> int:
        """The number of draws, in all the chains together."""
        return self.draws.shape[0] * self.draws.shape[1]

    @property
    def covariances(self) -> np.ndarray:
        """Draws × the cells of all the model's matrices."""
        return self.stored(self.layout.covariances)

    def frame(self, values: np.ndarray, columns: Any) -> pd.DataFrame:
        """Label values that have equally many rows from each chain."""
        chains = len(self.draws)
        index = pd.MultiIndex.from_product([range(chains), range(len(values) // chains)], names=["chain", "draw"])
        return pd.DataFrame(values, index, columns, copy=True)

    def table(self, name: str) -> pd.DataFrame:
        """Give the draws of Sol, VCV or another of the tables. It has no columns if the model lacks it."""
        labels = self.labels.get(name, [])
        stored = self.stored(slice(None))
        return self.frame(table_values(self.job, name, stored) if len(labels) else stored[:, :0], labels)

    def tables(self) -> dict[str, pd.DataFrame]:
        """Give all the tables that the model has."""
        return {name: self.table(name) for name, labels in self.labels.items() if len(labels)}

    def fixed_effects(self) -> pd.DataFrame:
        """Give the first columns of Sol, without the cost of the rest."""
        values = self.layout.fixed_effects(self.stored(self.layout.effects))
        return self.frame(values, self.labels["Sol"][: values.shape[1]])

    def deviance(self) -> pd.Series:
        return self.frame(self.stored(self.layout.deviance), ["Deviance"])["Deviance"]

    @cached_property
    def means(self) -> np.ndarray:
        """The means of all the chains' values, over every iteration after burn-in."""
        return np.sum([chain.sums for chain in self.run.chains], axis=0) / self.iterations

    @cached_property
    def deviations(self) -> np.ndarray:
        """The effects' standard deviations over every iteration after burn-in, at their places in `means`."""
        effects, variances = self.layout.reported, np.zeros(self.layout.reported.stop)
        mean_squares = sum(chain.squares for chain in self.run.chains) / self.iterations
        variances[effects] = mean_squares - self.means[effects] ** 2
        return np.sqrt(variances.clip(0))

    @property
    def iterations(self) -> int:
        """The number of iterations after burn-in, in all the chains together."""
        return sum(chain.iteration - self.run.burnin for chain in self.run.chains)

    def term(self, name: str) -> AnyTerm:
        """Find a term by its label, its grouping column, or a factor of `str`."""
        terms: list[AnyTerm] = [*self.model.markers, *self.model.terms]
        found = [terms[i] for i in matching(str(name), terms)]
        found = found or [t for t in self.model.terms if t.written and t.written.find_member(name) is not None]
        if len(found) > 1 and found[-1] in self.model.residual and found[0].label == found[-1].label:
            return found[-1]
        if not found:
            raise PyglmmError(
                f"The model has no term {name!r}. {suggestion(name, [t.group or t.label for t in terms])}"
            )
        if len(found) > 1:
            raise PyglmmError(f"{name!r} could be {listing(term.label for term in found)}. Write the term in full.")
        return found[0]

    def genetic(self, name: str | None) -> AnyTerm:
        """Find the named term, or else the markers, or else the additive term."""
        if name is not None:
            return self.term(name)
        random = [term for term in self.model.random if not term.known]
        related = [term for term in random if term.relationship]
        additive = [term for term in related if is_additive(term)] or related
        animal = [term for term in additive if term.group == "animal"] or additive
        found = self.model.markers or [term for term in animal if term.label == term.group] or animal
        if len(found) != 1:
            fault = "Several terms are genetic" if found else "No term has a pedigree, tree or ginverse"
            raise PyglmmError(
                f"{fault}. Say which term is meant, from: {listing(t.label for t in found or random) or 'none'}."
            )
        return found[0]

    def with_matrix(self, name: str | None) -> AnyTerm:
        """Find a term as `genetic` does. Where none is genetic, a model's only random term needs no naming."""
        random = [term for term in self.model.random if not term.known]
        return random[0] if name is None and len(random) == 1 and not self.model.markers else self.genetic(name)

    def structured(self, name: str | None) -> Term:
        """Find a term as `genetic` does, where it must be a random or residual one."""
        if isinstance(term := self.genetic(name), MarkerTerm):
            raise PyglmmError(f"{term.label} is a term of marker effects. Name a random or residual term.")
        return term

    def marker_term(self, name: str | None) -> MarkerTerm:
        if not self.model.markers or not isinstance(term := self.genetic(name), MarkerTerm):
            raise PyglmmError("This needs a term of marker effects, from fit(..., markers=pyglmm.BayesB(...)).")
        return term


def is_additive(term: AnyTerm) -> bool:
    return isinstance(term, MarkerTerm) or (term.relationship is not None and term.relationship.kind != "dominance")


def evenly(length: int, count: int) -> np.ndarray:
    """Spread at most `count` places evenly over a length."""
    return ((np.arange(min(count, length)) + 0.5) * length / min(count, length)).astype(int)


def by_chain(frame: pd.DataFrame | pd.Series) -> np.ndarray:
    """Reshape a frame of draws to chains × draws, and then its columns if it has any."""
    return frame.to_numpy().reshape(*frame.index.levshape, *frame.shape[1:])


def highest_density(values: np.ndarray, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
    """Find, for each column, the shortest interval that holds this share of the draws."""
    ordered, count = np.sort(values, axis=0), len(values)
    gap = min(max(round(level * count), 1), count - 1)
    low, columns = (ordered[gap:] - ordered[: count - gap]).argmin(axis=0), np.arange(values.shape[1])
    return ordered[low, columns], ordered[low + gap, columns]
