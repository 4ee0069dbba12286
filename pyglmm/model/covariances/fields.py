"""What a field has to define. A field is a correlation matrix between a term's levels, with parameters of its own."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Protocol

import numpy as np

from pyglmm.compiled import Call, Vector
from pyglmm.linalg.equations import Share
from pyglmm.model.covariances.base import CovariancePrior


class ScalarPrior(CovariancePrior):
    """The prior of one number, whose chart's density integrates to 1."""

    @property
    def size(self) -> int:
        return 1

    @property
    def dimension(self) -> int:
        return 1

    @property
    def held(self) -> np.ndarray:
        return np.zeros(1, bool)


class FieldParameter(ABC):
    """A positive number on which a field's correlations depend. Samplers hold it as a 1 × 1 matrix."""

    size: ClassVar[int] = 1
    scale: ClassVar[np.ndarray] = np.ones(1)
    start: float
    symbol: ClassVar[str]  # with which its name in VCV ends
    name: str  # which follows the symbol there, if the field has several parameters

    @property
    @abstractmethod
    def prior(self) -> ScalarPrior: ...

    @abstractmethod
    def draw_from_prior(self, rng: np.random.Generator, count: int) -> np.ndarray: ...

    @abstractmethod
    def describe(self) -> str:
        """Give the prior in a line, for the summary."""

    def reported(self, values: np.ndarray) -> np.ndarray:
        """Take values as samplers hold them to the scale on which VCV shows them."""
        return values


class InverseCorrelation(Protocol):
    """The inverse of a field's correlation matrix, as a fixed linear function of some coefficients."""

    share: Share  # with both its triangles
    count: int  # of the coefficients

    def bind(self, parameters: Vector, coefficients: Vector, log_det: Vector) -> Call:
        """Make the call that sets the coefficients from the parameters, and the log determinant of the correlations."""


class LevelRegression(Protocol):
    """The regression of a field's levels on those whose effects are given."""

    def expected(self, parameters: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Give the expected effects of all the levels, from the `known` effects, which are given levels × columns."""

    def explained(self, parameters: np.ndarray) -> np.ndarray:
        """Give the share of each level's variance that the given levels explain."""


class Field(ABC):
    """A correlation matrix with parameters. `variant` chooses the tree, if the fit is pooled over several."""

    @property
    @abstractmethod
    def parameters(self) -> Sequence[FieldParameter]: ...

    @abstractmethod
    def inverse(self, variant: int) -> InverseCorrelation: ...

    @abstractmethod
    def correlate(self, parameters: np.ndarray, variant: int, noise: np.ndarray) -> None:
        """Give independent standard normal draws, as levels × columns, the field's correlations between levels."""


class ExtensibleField(Field):
    """A field to which new data can add levels."""

    @abstractmethod
    def regression(self, given: np.ndarray) -> LevelRegression:
        """Make the regression of all the levels on the fitted ones, which `given` marks."""
