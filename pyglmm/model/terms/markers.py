"""Marker effects: the terms as users write them, and as a model holds them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

from pyglmm.errors import PyglmmError, listing, one_of, suggestion
from pyglmm.formula.scope import Scope
from pyglmm.io.genotypes import Genotypes, as_genotypes
from pyglmm.io.ids import as_ids, locate
from pyglmm.linalg.sparse import indicators
from pyglmm.model.data.responses import Responses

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
        about as wide as the value at which the markers would explain all the variance of the trait. For several traits,
        `scale` is one number, one for each, or a matrix.
    update
        `"joint"`, `"single_site"` or `"pseudo_prior"`: the three Gibbs samplers of Cheng et al. (2015).
    skip
        Whether an iteration passes over most of the markers that are out of the model. The posterior is the same.
    trait
        The trait that the markers act on, if there are several. `Ridge`, `BayesC` and `BayesR` take a list too. A
        marker then has effects on all of those traits or on none, and their covariance matrix is estimated.
    name
        Of the term, in the results.

    Examples
    --------
    >>> data, genotypes = pyglmm.datasets.orchard()
    >>> fit = pyglmm.fit("height ~ site", data, markers=pyglmm.BayesB(genotypes, pi=0.95))
    >>> fit.breeding_values().head(2).round(2)
           mean    sd  reliability
    id
    tree1 -1.71  0.40         0.83
    tree2 -0.89  0.38         0.83
    """

    genotypes: Any
    id: str = "id"
    pi: float | None = None
    nu: float = 4.0
    scale: Any = None
    update: str = "joint"
    skip: bool = True
    trait: str | Sequence[str] | None = None
    name: str = "markers"

    common: ClassVar[bool] = False  # whether the markers share one variance
    selects: ClassVar[bool] = True  # whether they can be out of the model

    def __post_init__(self) -> None:
        kind = type(self).__name__
        if self.pi is not None and not (isinstance(self.pi, Real) and 0 <= self.pi < 1):
            raise PyglmmError(f"{kind}'s pi is the probability of no effect, at least 0 and below 1, not {self.pi!r}.")
        if self.pi and not self.selects:
            raise PyglmmError(f"In {kind} every marker has an effect. Leave pi out, or use Bayes{'BC'[self.common]}.")
        if not _is_positive(self.nu):
            raise PyglmmError(f"{kind}'s nu must be a positive number, not {self.nu!r}.")
        if pd.api.types.is_list_like(self.trait):
            object.__setattr__(self, "trait", self._listed_traits())
        if self.scale is not None and not _is_positive(self.scale):
            object.__setattr__(self, "scale", self._scale_matrix())
        one_of(self.update, "update", UPDATES)
        if self.update != "joint" and not self.scalar:
            raise PyglmmError(f"BayesR, and markers on several traits, have no update={self.update!r}. Leave it out.")
        object.__setattr__(self, "genotypes", as_genotypes(self.genotypes))
        if self.genotypes.markers.empty:
            raise PyglmmError(
                f"No marker varies among the {len(self.genotypes.ids)} genotyped ids. Check the genotypes."
            )

    @property
    def several_traits(self) -> tuple[str, ...]:
        """The names of the traits, or none if there is only one."""
        return self.trait if isinstance(self.trait, tuple) else ()

    @property
    def classes(self) -> tuple[float, ...]:
        """The ratios of the variances of the mixture's classes. The first is for the markers that have no effect."""
        return 0.0, 1.0

    @property
    def scalar(self) -> bool:
        """Whether a marker is just in or out of the model, and has one effect if it is in."""
        return not self.several_traits

    def _listed_traits(self) -> str | tuple[str, ...]:
        kind, names = type(self).__name__, tuple(self.trait)  # type: ignore[arg-type]
        if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
            raise PyglmmError(f"{kind}'s trait must name one or more traits, each of them once, not {self.trait!r}.")
        if isinstance(self.trait, set | frozenset):
            raise PyglmmError(f"{kind}'s traits need an order. Give them as a list.")
        if len(names) > 1 and not self.common:
            raise PyglmmError(
                f"{kind} acts on one trait. For correlated effects on {listing(names)}, use Ridge, BayesC or BayesR. "
                "For independent ones, give markers= a list with a term for each trait."
            )
        return names if len(names) > 1 else names[0]

    def _scale_matrix(self) -> np.ndarray:
        """Read a scale for each trait, or a matrix. Labelled ones are put in the order of the traits."""
        traits, scale = list(self.several_traits), self.scale
        try:
            if isinstance(scale, pd.DataFrame):
                scale = scale.loc[traits, traits]
            elif isinstance(scale, dict | pd.Series):
                scale = [scale[trait] for trait in traits]
            matrix = np.array(scale, float)
            matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
            square = bool(traits) and matrix.shape == (len(traits),) * 2 and np.isfinite(matrix).all()
            if square and np.allclose(matrix, matrix.T, atol=0) and np.linalg.cholesky(matrix).any():
                return (matrix + matrix.T) / 2
        except (KeyError, TypeError, ValueError):
            pass
        others = f", one for each of {listing(traits)}, or a positive definite matrix of them" if traits else ""
        raise PyglmmError(f"{type(self).__name__}'s scale must be a positive number{others}, not {self.scale!r}.")


def _is_positive(value: Any) -> bool:
    return isinstance(value, Real) and 0 < float(value) < math.inf


class BayesA(BayesB):
    """A term for `fit(markers=...)`: every marker has a normal effect, with a variance of its own.

    Parameters
    ----------
    genotypes, id, nu, scale, trait, name
        As for `BayesB`.
    pi, update, skip
        These concern markers with no effect, so leave them out.

    Examples
    --------
    >>> data, genotypes = pyglmm.datasets.orchard()
    >>> fit = pyglmm.fit("height ~ site", data, markers=pyglmm.BayesA(genotypes, id="id"))
    """

    selects = False


class BayesC(BayesB):
    """A term for `fit(markers=...)`: each marker has no effect, or a normal one with a variance that they all share.

    Parameters
    ----------
    genotypes, id, pi, nu, scale, update, skip, trait, name
        As for `BayesB`, but `nu` and `scale` describe the one variance.

    Examples
    --------
    With `pi` left out, it is estimated, which is the model known as BayesCπ.

    >>> data, genotypes = pyglmm.datasets.orchard()
    >>> fit = pyglmm.fit("height ~ site", data, markers=pyglmm.BayesC(genotypes, id="id"))
    """

    common = True


class Ridge(BayesB):
    """A term for `fit(markers=...)`: every marker has a normal effect, with one variance. It is SNP-BLUP's model.

    Parameters
    ----------
    genotypes, id, nu, scale, trait, name
        As for `BayesB`, but `nu` and `scale` describe the one variance.
    pi, update, skip
        These concern markers with no effect, so leave them out.

    Examples
    --------
    >>> data, genotypes = pyglmm.datasets.orchard()
    >>> fit = pyglmm.fit("height ~ site", data, markers=pyglmm.Ridge(genotypes, id="id"))
    """

    common, selects = True, False


@dataclass(frozen=True, eq=False)
class BayesR(BayesC):
    """A term for `fit(markers=...)`: each marker is in one of several classes, whose effects are of different sizes.

    The classes' shares are estimated, with a flat Dirichlet prior. The other parameters are those of `BayesB`.

    Parameters
    ----------
    genotypes, id, nu, scale, update, skip, trait, name
        As for `BayesB`.
    pi
        The share of the class with **no** effect. If it is given, only the other shares are estimated.
    ratios
        The variance of each class, as a multiple of one variance, which is `nu * scale / chi2(nu)`. They rise from 0.
        Left out, the scale is about as wide as the value at which a marker of ratio r would explain a share r of the
        variance of the trait.

    Examples
    --------
    >>> data, genotypes = pyglmm.datasets.orchard()
    >>> fit = pyglmm.fit("height ~ site", data, markers=pyglmm.BayesR(genotypes, id="id"))
    """

    ratios: Sequence[float] = (0.0, 1e-4, 1e-3, 1e-2)

    def __post_init__(self) -> None:
        ratios = tuple(self.ratios) if pd.api.types.is_list_like(self.ratios) else ()
        numbers = len(ratios) > 1 and ratios[0] == 0 and all(map(_is_positive, ratios[1:]))
        if not numbers or (np.diff(ratios) <= 0).any():
            raise PyglmmError(
                f"BayesR's ratios must start at 0 and rise, as (0, 1e-4, 1e-3, 1e-2) do, not {self.ratios!r}. For no "
                "class without an effect, keep the 0 and set pi=0."
            )
        object.__setattr__(self, "ratios", tuple(map(float, ratios)))
        super().__post_init__()

    @property
    def classes(self) -> tuple[float, ...]:
        return tuple(self.ratios)

    @property
    def scalar(self) -> bool:
        return False


@dataclass(frozen=True, eq=False)
class MarkerTerm:
    """A marker term as a model holds it. Its effects, and its genomic values, are stored one trait after another."""

    given: BayesB
    individual: np.ndarray  # each record's place among the genotyped ids, or -1 for a record of another trait
    trait: int | tuple[int, ...]  # among those of the model
    typical_scale: float | np.ndarray  # the mean of the scale's prior, for each trait
    pi_prior: tuple[float, float]  # the shapes of π's beta prior. The classes with an effect share the second equally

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

    @property
    def traits(self) -> tuple[int, ...]:
        return self.trait if isinstance(self.trait, tuple) else (self.trait,)

    @property
    def class_names(self) -> list[str]:
        """Name the classes that have an effect, if the term reports their shares."""
        return [f"{ratio:.10g}" for ratio in self.given.ratios[1:]] if isinstance(self.given, BayesR) else []

    @property
    def parameter_names(self) -> list[str]:
        """Name the upper triangle of the genomic covariance matrix, and then π, the scales and the shares."""
        traits = self.given.several_traits
        genomic = [
            f"variance.{a}" if a == b else f"covariance.{a}:{b}" for i, a in enumerate(traits) for b in traits[i:]
        ]
        names = [*genomic, "pi", *(f"scale.{trait}" for trait in traits)] if traits else ["variance", "pi", "scale"]
        return [f"{self.label}.{name}" for name in (*names, *(f"share.{name}" for name in self.class_names))]

    @property
    def effect_names(self) -> list[str]:
        prefixes = [f"trait{trait}." for trait in self.given.several_traits] or [""]
        return [f"{prefix}{self.label}.{name}" for prefix in prefixes for name in self.genotypes.markers.index]

    @property
    def cells(self) -> np.ndarray:
        """Where each element of the genomic covariance matrix is among the parameters."""
        rows, columns = np.triu_indices(size := len(self.traits))
        cells = np.zeros((size, size), int)
        cells[rows, columns] = cells[columns, rows] = np.arange(len(rows))
        return cells

    def places(self, traits: np.ndarray) -> np.ndarray:
        """Find some of the model's traits among the term's. Those that it does not act on get -1."""
        return pd.Index(self.traits).get_indexer(pd.Index(traits))

    def incidence(self, traits: np.ndarray, individual: np.ndarray, count: int) -> sparse.csr_array:
        """Take the genomic values of `count` individuals to records of these traits and individuals."""
        places = self.places(traits)
        reached = (places >= 0) & (individual >= 0)
        return indicators(np.where(reached, places * count + individual, -1), len(self.traits) * count)

    def describe(self) -> str:
        given = self.given
        pi = "pi ~ Beta({:g}, {:g})".format(*self.pi_prior) if self.pi is None else f"pi = {self.pi:g}"
        if self.class_names:
            pi += f", flat shares of the ratios {', '.join(self.class_names)}"
        scale = f"~ {_shown(self.typical_scale)} × chi2(1) [default]"
        scale = scale if given.scale is None else f"= {_shown(given.scale)}"
        traits = f" and the traits {', '.join(given.several_traits)}" if given.several_traits else ""
        markers = f"{len(self.genotypes.markers):,} markers{traits}"
        return f"{type(given).__name__} on {markers}, {pi}, nu = {given.nu:g}, scale {scale}"


def _shown(values: float | np.ndarray) -> str:
    return f"[{', '.join(map(_shown, values))}]" if isinstance(values, np.ndarray) else f"{values:.4g}"


def read_markers(given: Sequence[Any], scope: Scope, responses: Responses) -> tuple[MarkerTerm, ...]:
    if not all(isinstance(term, BayesB) for term in given):
        raise PyglmmError("markers takes a term such as pyglmm.BayesB(genotypes, id='id'), or a list of them.")
    if len({term.name for term in given}) < len(given):
        raise PyglmmError("Two marker terms have the same name. Give each its own, with name=.")
    return tuple(_term(term, scope, responses) for term in given)


def _term(given: BayesB, scope: Scope, responses: Responses) -> MarkerTerm:
    traits, codes = _find_traits(given, list(responses.trait.levels)), responses.trait.codes
    individual = find_individuals(given.id, given.genotypes.ids, scope, np.isin(codes, traits))
    for trait in traits:
        if not responses.seen[codes == trait].any():
            raise PyglmmError(f"The trait {responses.trait.levels[trait]!r} has no records for the markers to explain.")
    pi_prior = (1.0, len(given.classes) - 1.0) if isinstance(given, BayesR) else PI_PRIOR
    pi = pi_prior[0] / sum(pi_prior) if given.pi is None else given.pi
    variances = given.genotypes.markers["variance"]
    explained = variances.sum() * (1 - pi * given.selects) * np.mean(given.classes[1:])
    if isinstance(given, BayesR):  # the shares can gather in the small classes, so the scale must have room to be large
        explained = min(explained, variances.mean())
    typical = [responses.scale[codes == trait][0] ** 2 / (explained * mean_variance(given.nu)) for trait in traits]
    if given.several_traits:
        return MarkerTerm(given, individual, traits, np.array(typical), pi_prior)
    return MarkerTerm(given, individual, traits[0], typical[0], pi_prior)


def _find_traits(given: BayesB, known: list[str]) -> tuple[int, ...]:
    if given.trait is None and len(known) == 1:
        return (0,)
    names = given.several_traits or (given.trait,)
    if unknown := [name for name in names if name not in known]:
        fault = "The model has several traits" if given.trait is None else f"The model has no trait {listing(unknown)}"
        raise PyglmmError(
            f"{fault}. Name the one that the markers act on with trait=, from {listing(known, 20)}. For correlated "
            "effects, give Ridge, BayesC or BayesR a list of them."
        )
    return tuple(known.index(str(name)) for name in names)


def mean_variance(nu: float) -> float:
    """Give the mean of nu / chi2(nu), or a typical value if its tails are heavy."""
    return nu / (nu - 2) if nu > 3 else 3.0


def find_individuals(column: str, known: pd.Index, scope: Scope, wanted: np.ndarray) -> np.ndarray:
    """Find the place of each `wanted` record among the genotyped ids. The other records get -1."""
    if column not in scope.frame:
        raise PyglmmError(
            f"The markers are matched to records by the column {column!r}, which the data lack. Name it with id=, or "
            f"in the command with --marker-id. {suggestion(column, scope.frame)}"
        )
    codes, ids = pd.factorize(as_ids(scope.frame[column])[scope.row])
    found = np.append(locate(ids, known), -1)[codes]
    if (absent := wanted & (found < 0)).any():
        names = listing(np.append(ids, "a missing id")[np.unique(codes[absent])])
        raise PyglmmError(
            f"Ids in the column {column!r} have no genotypes: {names} ({scope.rows(absent)}). The genotyped ids are "
            f"{listing(known, 3)}. Respell them, or remove those records. A table of genotypes needs a row for each id."
        )
    return np.where(wanted, found, -1)
