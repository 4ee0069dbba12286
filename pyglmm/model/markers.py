"""Marker effects: the terms as users write them, and as a model holds them."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, listing, one_of, suggestion
from pyglmm.formula.scope import Scope
from pyglmm.io.genotypes import Genotypes, as_genotypes
from pyglmm.io.ids import as_ids, locate
from pyglmm.model.families.base import Kind
from pyglmm.model.responses import Responses

UPDATES = ("joint", "single_site", "pseudo_prior")
PI_PRIOR = (9.0, 1.0)  # a beta distribution


@dataclass(frozen=True, eq=False)
class BayesB:
    """A term for `fit(markers=...)`: each marker has no effect, or a normal one with a variance of its own.

    Parameters
    ----------
    genotypes
        The result of `read_genotypes`, or anything that it reads. They are centred, and not scaled.
    id
        The column of the data that holds each record's id among the genotypes.
    pi
        The probability of **no** effect. Left out, it is estimated, with a Beta(9, 1) prior.
    nu, scale
        A marker's variance is `nu * scale / chi2(nu)`. Left out, the scale is estimated. Its root is then half-normal,
        about as wide as the value at which the markers would explain all the variance of the trait.
    update
        `"joint"`, `"single_site"` or `"pseudo_prior"`: the three Gibbs samplers of Cheng et al. (2015).
    skip
        Whether an iteration passes over most of the markers that are out of the model. The posterior is the same.
    trait
        The trait that the markers act on, if there are several.
    name
        Of the term, in the results.
    """

    genotypes: Any
    id: str = "id"
    pi: float | None = None
    nu: float = 4.0
    scale: float | None = None
    update: str = "joint"
    skip: bool = True
    trait: str | None = None
    name: str = "markers"

    common: ClassVar[bool] = False  # whether the markers share one variance
    selects: ClassVar[bool] = True  # whether they can be out of the model

    def __post_init__(self) -> None:
        kind = type(self).__name__
        if self.pi is not None and not (isinstance(self.pi, Real) and 0 <= self.pi < 1):
            raise PyglmmError(f"{kind}'s pi is the probability of no effect, at least 0 and below 1, not {self.pi!r}.")
        if self.pi and not self.selects:
            raise PyglmmError(f"In {kind} every marker has an effect. Leave pi out, or use Bayes{'BC'[self.common]}.")
        for name, value in (("nu", self.nu), ("scale", 1 if self.scale is None else self.scale)):
            if not (isinstance(value, Real) and 0 < float(value) < math.inf):
                raise PyglmmError(f"{kind}'s {name} must be a positive number, not {value!r}.")
        one_of(self.update, "update", UPDATES)
        object.__setattr__(self, "genotypes", as_genotypes(self.genotypes))
        if self.genotypes.markers.empty:
            raise PyglmmError(
                f"No marker varies among the {len(self.genotypes.ids)} genotyped ids. Check the genotypes."
            )


class BayesA(BayesB):
    """`BayesB` in which every marker has an effect."""

    selects = False


class BayesC(BayesB):
    """`BayesB` in which the markers share one variance."""

    common = True


class Ridge(BayesB):
    """`BayesB` in which every marker has an effect, and they share one variance."""

    common, selects = True, False


@dataclass(frozen=True, eq=False)
class MarkerTerm:
    given: BayesB
    individual: np.ndarray  # each record's place among the genotyped ids, or -1 for a record of another trait
    trait: int
    typical_scale: float  # the mean of the scale's prior
    pi_prior: tuple[float, float]  # the shapes of π's beta prior, which is used unless π is given

    @property
    def genotypes(self) -> Genotypes:
        return self.given.genotypes

    @property
    def label(self) -> str:
        return self.given.name

    group = label

    @property
    def pi(self) -> float | None:
        return self.given.pi if self.given.selects else 0.0

    def describe(self) -> str:
        given = self.given
        pi = "pi ~ Beta({:g}, {:g})".format(*self.pi_prior) if self.pi is None else f"pi = {self.pi:g}"
        scale = f"= {given.scale:.4g}" if given.scale else f"~ {self.typical_scale:.4g} × chi2(1) [default]"
        return (
            f"{type(given).__name__} on {len(self.genotypes.markers):,} markers, {pi}, nu = {given.nu:g}, scale {scale}"
        )


def read_markers(markers: Any, scope: Scope, responses: Responses) -> tuple[MarkerTerm, ...]:
    given = [] if markers is None else list(markers) if isinstance(markers, list | tuple) else [markers]
    if not all(isinstance(term, BayesB) for term in given):
        raise PyglmmError("markers takes a term such as pyglmm.BayesB(genotypes, id='id'), or a list of them.")
    if len({term.name for term in given}) < len(given):
        raise PyglmmError("Two marker terms have the same name. Give each its own, with name=.")
    return tuple(_term(term, scope, responses) for term in given)


def _term(given: BayesB, scope: Scope, responses: Responses) -> MarkerTerm:
    traits = list(responses.trait.levels)
    if given.trait not in traits and (given.trait is not None or len(traits) > 1):
        raise PyglmmError(f"A marker term acts on one trait. Name it with trait=, from {listing(traits, 20)}.")
    trait = traits.index(given.trait) if given.trait else 0
    own = responses.trait.codes == trait
    individual = find_individuals(given.id, given.genotypes.ids, scope, own)
    if (responses.kind[own] == Kind.MISSING).all():
        raise PyglmmError(f"The trait {traits[trait]!r} has no records for the markers to explain.")
    pi = PI_PRIOR[0] / sum(PI_PRIOR) if given.pi is None else given.pi
    explained = given.genotypes.markers["variance"].sum() * (1 - pi * given.selects) * mean_variance(given.nu)
    return MarkerTerm(given, individual, trait, responses.scale[own][0] ** 2 / explained, PI_PRIOR)


def mean_variance(nu: float) -> float:
    """Of nu / chi2(nu), or for heavy tails a typical value."""
    return nu / (nu - 2) if nu > 3 else 3.0


def find_individuals(column: str, known: pd.Index, scope: Scope, own: np.ndarray) -> np.ndarray:
    """For the records that are `own`, their places among the genotyped ids, and otherwise -1."""
    if column not in scope.frame:
        raise PyglmmError(
            f"The markers are matched to records by the column {column!r}, which the data lack. Name it with id=, or "
            f"in the command with --marker-id. {suggestion(column, scope.frame)}"
        )
    codes, ids = pd.factorize(as_ids(scope.frame[column])[scope.row])
    found = np.append(locate(ids, known), -1)[codes]
    if (absent := own & (found < 0)).any():
        names = listing(np.append(ids, "a missing id")[np.unique(codes[absent])])
        raise PyglmmError(
            f"Ids in the column {column!r} have no genotypes: {names} ({scope.rows(absent)}). The genotyped ids are "
            f"{listing(known, 3)}. Respell them, or remove those records. A table of genotypes needs a row for each id."
        )
    return np.where(own, found, -1)
