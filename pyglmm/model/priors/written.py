"""Priors as users write them: MCMCglmm's nested lists as dicts, or small objects that stand for those."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyglmm.errors import PyglmmError, listing, suggestion


class Named(Protocol):
    """A term, as a user may refer to it."""

    @property
    def label(self) -> str: ...

    @property
    def group(self) -> str: ...


class Prior(ABC):
    """A prior for a term of any size. Given as the whole of `G` or `R`, it serves every term."""

    @abstractmethod
    def entries(self, size: int, joint: int) -> dict[str, Any]:
        """Give MCMCglmm's list for a matrix of `size` rows, of which `joint` at a time covary."""


def _diagonal(value: Any, size: int) -> Any:
    return np.eye(size) * float(value) if isinstance(value, Real) else value


@dataclass(frozen=True)
class InverseWishart(Prior):
    """An inverse-Wishart prior for a term's covariance matrix, like MCMCglmm's `list(V = V, nu = nu)`.

    Parameters
    ----------
    V
        The matrix on which the prior closes in as `nu` grows. A single number stands for that multiple of the identity.
    nu
        The degree of belief. The distribution has `nu` degrees of freedom, and the scale matrix `nu * V`.

    Examples
    --------
    >>> data, pedigree = pyglmm.datasets.cross_fostering()
    >>> prior = {"G": {"fosternest": pyglmm.InverseWishart(V=0.1, nu=3)}}
    >>> fit = pyglmm.fit("cbind(tarsus, back) ~ trait - 1", data, random="us(trait):fosternest", prior=prior)
    """

    V: ArrayLike
    nu: float

    def entries(self, size: int, joint: int) -> dict[str, Any]:
        return {"V": _diagonal(self.V, size), "nu": self.nu}


@dataclass(frozen=True)
class Fixed(Prior):
    """A prior that holds a term's (co)variances at known values.

    Parameters
    ----------
    V
        The covariance matrix. A single number stands for that multiple of the identity.

    Examples
    --------
    >>> data, pedigree = pyglmm.datasets.cross_fostering()
    >>> prior = {"G": {"fosternest": pyglmm.Fixed(0.25)}}
    >>> fit = pyglmm.fit("tarsus ~ sex", data, random="fosternest", prior=prior)
    >>> fit.VCV["fosternest"].round(6).unique().tolist()
    [0.25]
    """

    V: ArrayLike = 1.0

    def entries(self, size: int, joint: int) -> dict[str, Any]:
        return {"V": _diagonal(self.V, size), "fix": 1}


@dataclass(frozen=True)
class HalfT(Prior):
    """A prior under which each standard deviation of a term is half-t.

    Parameters
    ----------
    scale
        The scale, in the units of the linear predictor. Give one for all the standard deviations, or one for each.
    df
        The degrees of freedom. With 1, the prior is half-Cauchy.

    Examples
    --------
    >>> data, pedigree = pyglmm.datasets.cross_fostering()
    >>> prior = {"G": {"fosternest": pyglmm.HalfT(scale=0.5, df=3)}}
    >>> fit = pyglmm.fit("tarsus ~ sex", data, random="fosternest", prior=prior)
    """

    scale: ArrayLike = 1.0
    df: float = 3.0

    def __post_init__(self) -> None:
        if not (as_array(self.scale, "HalfT's scale") > 0).all() or not as_array(self.df, "HalfT's df") > 0:
            raise PyglmmError("The scale and df of a half-t prior must be positive.")

    def entries(self, size: int, joint: int) -> dict[str, Any]:
        nu = self.df + joint - 1
        return {"V": np.eye(size) * self.df / nu, "nu": nu, "alpha.V": _diagonal(np.square(self.scale), size)}


def IW(V: float = 1.0, nu: float = 0.002) -> Prior:
    """Make a prior under which every variance is inverse-gamma, whatever the size of its matrix.

    Parameters
    ----------
    V, nu
        The distribution has the shape `nu / 2` and the scale `nu * V / 2`.

    Returns
    -------
    Prior
        It serves as the prior of any one term.

    Examples
    --------
    >>> data, pedigree = pyglmm.datasets.cross_fostering()
    >>> fit = pyglmm.fit("tarsus ~ sex", data, random="fosternest", prior={"R": pyglmm.IW(V=1, nu=0.002)})
    """
    return Marginal(_positive(V, "IW's V"), _positive(nu, "IW's nu"))


def IG(shape: float = 0.001, scale: float = 0.001) -> Prior:
    """Make the same prior as `IW`, from the usual parameters of an inverse-gamma distribution.

    Parameters
    ----------
    shape, scale
        Every variance is inverse-gamma with this shape and scale, whatever the size of its matrix.

    Returns
    -------
    Prior
        It serves as the prior of any one term.

    Examples
    --------
    >>> data, pedigree = pyglmm.datasets.cross_fostering()
    >>> fit = pyglmm.fit("tarsus ~ sex", data, random="fosternest", prior={"R": pyglmm.IG(shape=2, scale=1)})
    """
    return Marginal(_positive(scale, "IG's scale") / _positive(shape, "IG's shape"), 2 * shape)


def F(df2: float = 1.0, scale: float = 1000.0) -> Prior:
    """Make a prior under which every variance has a scaled F distribution.

    Parameters
    ----------
    df2, scale
        A variance is `scale` times an F variable with 1 and `df2` degrees of freedom.

    Returns
    -------
    HalfT
        The same prior, stated for the standard deviation.

    Examples
    --------
    >>> pyglmm.F(df2=3, scale=25)
    HalfT(scale=5.0, df=3)
    """
    return HalfT(_positive(scale, "F's scale") ** 0.5, df2)


def tSD(df: float = 1.0, scale: float = 1000**0.5) -> Prior:
    """Make a half-t prior for every standard deviation, with MCMCglmm's order of arguments and defaults.

    Parameters
    ----------
    df
        The degrees of freedom.
    scale
        The scale, in the units of the linear predictor.

    Returns
    -------
    HalfT
        It serves as the prior of any one term.

    Examples
    --------
    >>> pyglmm.tSD(3, 0.5)
    HalfT(scale=0.5, df=3)
    """
    return HalfT(scale, df)


@dataclass(frozen=True)
class Marginal(Prior):
    """A prior under which every variance is inverse-gamma, whatever the size of its matrix. `IW` and `IG` make it."""

    V: float
    nu: float

    def entries(self, size: int, joint: int) -> dict[str, Any]:
        nu = self.nu + joint - 1
        return {"V": np.eye(size) * self.V * self.nu / nu, "nu": nu}


def _positive(value: Any, what: str) -> float:
    if (array := as_array(value, what)).size != 1 or not array > 0:
        raise PyglmmError(f"{what} must be a positive number.")
    return array.item()


def as_array(value: Any, what: str) -> np.ndarray:
    try:
        array = np.array(value, float)
    except (TypeError, ValueError):
        raise PyglmmError(f"{what} must be a number, or a vector or matrix of numbers, not {value!r}.") from None
    if not np.isfinite(array).all():
        raise PyglmmError(f"{what} must be finite.")
    return array


class Entries:
    """One list of a prior, with checks whose messages say which list it is."""

    def __init__(self, given: Any, what: str, allowed: Collection[str]) -> None:
        if not isinstance(given, Mapping):
            raise PyglmmError(f"{what} must be a dict with the keys {listing(allowed, 10)}, not {given!r}.")
        self.what = what
        self.given = {str(key).replace("_", "."): value for key, value in given.items() if value is not None}
        for key in self.given:
            if key not in allowed:
                advice = "Did you mean 'nu'?" if key == "n" else suggestion(key, allowed)
                raise PyglmmError(f"{what} has the unknown key {key!r}. {advice}")

    def __contains__(self, key: str) -> bool:
        return key in self.given

    def error(self, message: str) -> PyglmmError:
        return PyglmmError(f"{self.what} {message}")

    def array(self, key: str) -> np.ndarray:
        if key not in self:
            raise self.error(f"needs {key!r}. Add it, or leave the whole entry out to get the default.")
        return as_array(self.given[key], f"{self.what}: {key}")

    def number(self, key: str) -> float:
        if (value := self.array(key)).size != 1:
            raise self.error(f"must have a single number as {key}.")
        return value.item()

    def vector(self, key: str, names: Sequence[str]) -> np.ndarray:
        """Read a vector with an element for each name. It is zero if left out, and a single number serves all."""
        value = self.array(key).ravel() if key in self else np.zeros(1)
        if len(value) not in (1, len(names)):
            raise self.error(f"has {len(value)} values of {key}, and needs {len(names)}: for {listing(names)}.")
        return np.broadcast_to(value, len(names)).copy()

    def covariance(self, key: str, names: Sequence[str]) -> np.ndarray:
        """Read a positive definite matrix, which may be given as its diagonal."""
        value, size = self.array(key), len(names)
        if isinstance(frame := self.given[key], pd.DataFrame):
            value = value[np.ix_(_order(frame.index, names), _order(frame.columns, names))]
        matrix = np.diag(value.ravel()) if value.ndim < 2 else value
        if matrix.shape != (size, size):
            shape = " × ".join(map(str, matrix.shape))
            raise self.error(f"has a {shape} {key}, and needs a {size} × {size} matrix: for {listing(names)}.")
        sd = np.sqrt(np.abs(np.diag(matrix)))
        unit = matrix / np.outer(sd, sd) if sd.all() else np.zeros_like(matrix)
        if not np.allclose(unit, unit.T) or np.linalg.eigvalsh(unit)[0] <= 1e-14:
            raise self.error(f"must have a symmetric, positive definite {key}.")
        return (matrix + matrix.T) / 2


def _order(labels: pd.Index, names: Sequence[str]) -> list[int]:
    """Order a frame's rows or columns by their labels, if those are the names or the traits in the names."""
    given = [str(label) for label in labels]
    for wanted in (list(names), [name.removeprefix("trait") for name in names]):
        if sorted(wanted) == sorted(given):
            return [given.index(name) for name in wanted]
    return list(range(len(given)))


def matching(key: str, terms: Sequence[Named]) -> list[int]:
    """Find the terms that a user means: those with this label, or else with this group."""
    bare = "".join(key.split())
    by_label = [i for i, term in enumerate(terms) if "".join(term.label.split()) == bare]
    return by_label or [i for i, term in enumerate(terms) if "".join(term.group.split()) == bare]
