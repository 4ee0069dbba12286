"""What a response distribution has to define."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from pyglmm.compiled import Matrix, Struct, Vector
from pyglmm.errors import PyglmmError, listing, rows
from pyglmm.formula.values import Factor, Numbers, as_factor, comma_advice, stray_text
from pyglmm.model.families.parameters import Link, Parameter, Role
from pyglmm.model.families.quadrature import normal_nodes, roots

_AT_ONCE = 100_000  # values of an integrand

_REMEDY = "Correct those rows, or make them missing."

RESIDUAL_VARIANCE = "residual variance"  # what a weight divides if the family has no noise but its residual


class Kind(IntEnum):
    """What the data say of a latent variable. Within a residual block, records are sorted in this order."""

    INTERVAL = 0  # the variable lies between two bounds
    LATENT = 1  # the variable has the family's likelihood
    OBSERVED = 2  # the variable is the response
    GIVEN = 3  # no record: under `covu`, a random effect that has a place in a residual block
    MISSING = 4


class Likelihood(Struct):
    """The argument of a density kernel. Its arrays have a column for each of some rows of one response."""

    y: Matrix  # as the family's `read` made it
    latent: Matrix
    log_density: Vector  # out
    slope: Matrix  # out: the derivative of `log_density` by each latent variable
    scale: float = 1.0  # the standard deviation of a probit link
    dispersion: Vector  # each of the family's `dispersions`, raised to its power

    @classmethod
    def of(cls, y: np.ndarray, latents: int, dispersion: ArrayLike = ()) -> "Likelihood":
        """Make the argument for these rows. An array given as `dispersion` is shared, and not copied."""
        shape = latents, y.shape[1]
        return cls(
            y=np.array(y, order="C"),
            latent=np.zeros(shape),
            log_density=np.zeros(shape[1]),
            slope=np.zeros(shape),
            dispersion=np.ascontiguousarray(dispersion, float),
        )


Kernel = Callable[[Likelihood], None]


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a response, with the checks that families share."""

    name: str
    value: Numbers | Factor
    row: np.ndarray  # the row of the data that each value is from
    family: str
    in_cbind: bool = False

    def refuse(self, bad: np.ndarray, fault: str, remedy: str = _REMEDY) -> None:
        if bad.any():
            where = rows(np.bincount(self.row[bad]))
            raise PyglmmError(f"The {self.family} response {self.name!r} {fault} in {where}. {remedy}")

    def numbers(self, infinite: bool = False) -> np.ndarray:
        if isinstance(self.value, Factor):
            stray = stray_text(self.value)
            words = self.value.take(stray).without_unused()
            self.refuse(stray, f"holds the text {listing(words.levels)}", _REMEDY + comma_advice(words))
            fault = f"holds categories ({listing(self.value.levels, 3)})"
            self.refuse(~self.value.missing, fault, "Convert it to numbers, or use a family such as categorical.")
            return np.full(len(self.row), np.nan)
        values = self.value.values[:, 0]
        self.refuse(np.isinf(values) & (not infinite), "is infinite")
        return values

    def at_least(self, least: float, infinite: bool = False) -> np.ndarray:
        values = self.numbers(infinite)
        self.refuse(values < least, "is negative" if least == 0 else f"is less than {least:g}")
        return values

    def counts(self, least: int = 0, infinite: bool = False) -> np.ndarray:
        values = self.at_least(least, infinite)
        self.refuse(np.floor(values) < values, "is not a whole number")
        return values

    def binary(self) -> np.ndarray:
        values = self.counts()
        self.refuse(values > 1, "is neither 0 nor 1")
        return values

    def categories(self) -> Factor:
        if isinstance(self.value, Numbers):
            self.numbers()
        elif self.value.from_text:
            self.refuse(stray_text(self.value), "holds text among its numbers")
        factor = as_factor(replace(self.value, labelled=None) if isinstance(self.value, Numbers) else self.value)
        present = set(factor.without_unused().levels)
        if empty := [level for level in factor.levels if level not in present]:
            raise PyglmmError(
                f"The {self.family} response {self.name!r} has no record in category {listing(empty)}. "
                "Remove that category, or merge it with another."
            )
        return factor


def whole_rows(columns: Sequence[Column], values: Sequence[np.ndarray]) -> np.ndarray:
    """Join the values into one matrix, and check that each row of the data is wholly observed or wholly missing."""
    absent = np.isnan(values)
    for column, missing in zip(columns, absent, strict=True):
        column.refuse(missing & ~absent.all(axis=0), "is missing, though the rest of its response is not,")
    return np.array(values)


@dataclass(frozen=True, eq=False)
class Observations:
    """A response as its family reads it. Each array has a column for each row of the data."""

    y: np.ndarray  # what the density needs. Its first row is NaN where the response is missing
    start: np.ndarray  # a plausible value of each latent variable
    trend: np.ndarray  # +1 where the likelihood rises for ever with the latent variable, -1 where it falls,
    # NaN where it is flat, and otherwise 0
    traits: tuple[str, ...]
    identified: tuple[bool, ...] = (True,)  # whether the data can tell each trait's residual variance
    covaries: tuple[bool, ...] = (True,)  # whether the data can tell each trait's residual covariances
    kind: Kind | np.ndarray = Kind.LATENT
    category: np.ndarray | None = None  # each row's ordered category, from 0. Then y holds the category's bounds
    cutpoints: tuple[float, ...] = ()  # plausible values, from -∞ and 0 to +∞
    omitted: float = 0.0  # the part of the log likelihood that the deviance leaves out, as MCMCglmm's does
    binary: bool = False  # whether each row is one yes or no
    dispersion: tuple[float, ...] = ()  # plausible values, as in `Likelihood`, at which `start` is plausible too
    weighted: bool = False  # whether the last row of y holds the weights, for the density


@dataclass(frozen=True, eq=False)
class Given:
    """The values that some rows of a response depend on. `y` supplies numbers of trials and the like."""

    latent: np.ndarray
    y: np.ndarray
    cutpoints: np.ndarray
    dispersion: np.ndarray = field(default_factory=lambda: np.zeros(0))  # as in `Likelihood`, or a column for each row

    def at_nodes(self, rows: np.ndarray, shifts: np.ndarray) -> "Given":
        """Repeat each of these rows once for each shift of its latent variables. `shifts` is rows × latents × nodes."""
        latent, repeated = self.latent[:, rows, None] + shifts.transpose(1, 0, 2), rows.repeat(shifts.shape[2])
        dispersion = self.dispersion[:, repeated] if self.dispersion.ndim > 1 else self.dispersion
        return replace(self, latent=latent.reshape(len(latent), -1), y=self.y[:, repeated], dispersion=dispersion)


class Family(ABC):
    """The distribution of a response, given its parameters. Those that have predictors are its latent variables."""

    named_parameters: tuple[Parameter, ...]
    columns: int = 1  # how many columns of data it takes
    auxiliary: ClassVar[int] = 0  # how many of the columns, at the end, are known quantities and not outcomes
    has_noise: ClassVar[bool] = True  # whether the response is random given its latent variables
    link_variance: ClassVar[float] = 0.0  # the variance that a liability has beyond its latent variable
    # For R², the variance that drawing the response adds to `latent_noise`. It is None if it depends on the mean.
    distribution_variance: ClassVar[float | None] = None
    standardised: ClassVar[bool] = False  # whether its latent variable is a location divided by its dispersion
    closed_form: ClassVar[bool] = False  # whether `average` needs no quadrature
    weighted: ClassVar[str | None] = None  # the parameter whose variance a record's weight divides, if there is one
    instead_of_weights: str = "If a row stands for several equal records, repeat it."

    @property
    def dispersions(self) -> list[Parameter]:
        """The parameters that are each one number with a prior, in the order of `Likelihood.dispersion`."""
        return [parameter for parameter in self.named_parameters if not parameter.has_predictor]

    @property
    def further_predictors(self) -> list[Parameter]:
        """The parameters, other than the location, that have a predictor. Each has one trait, after the location's."""
        return [parameter for parameter in self.named_parameters[1:] if parameter.has_predictor]

    @property
    def outcomes(self) -> int | None:
        """How many of the traits have a response of their own, or None if they all do."""
        return 1 if self.further_predictors else None

    @property
    def measured(self) -> bool:
        """Whether the location's latent variable has the units of the data."""
        return self.named_parameters[0].link is Link.IDENTITY

    @property
    def default_residual(self) -> bool:
        """Whether the traits have a residual by default. A family with a parameter for its spread needs none."""
        return all(parameter.role is not Role.SPREAD for parameter in self.named_parameters)

    def trait_names(self, response: str) -> tuple[str, ...]:
        """Name the traits of a response whose location has one latent variable."""
        return response, *(f"{parameter.prefix}_{response}" for parameter in self.further_predictors)

    @property
    def weighted_parameter(self) -> Parameter | None:
        """The parameter that a weight acts on. There is none if the family takes no weights, or its residual does."""
        return next((parameter for parameter in self.named_parameters if parameter.name == self.weighted), None)

    def at_weights(self, given: Given, weights: np.ndarray | float) -> Given:
        """Turn the parameters of records of weight 1 into those of records that have these weights."""
        if (parameter := self.weighted_parameter) is None:
            return given
        if parameter.has_predictor:
            latent = given.latent.copy()
            latent[1 + self.further_predictors.index(parameter)] -= np.log(weights) / parameter.power
            return replace(given, latent=latent)
        divisors = [weights if other is parameter else np.ones_like(weights) for other in self.dispersions]
        return replace(given, dispersion=np.array([a / b for a, b in zip(given.dispersion, divisors, strict=True)]))

    @abstractmethod
    def read(self, columns: Sequence[Column]) -> Observations:
        """Check the data, and put them in the form that the other methods take."""

    @abstractmethod
    def density(self, observations: Observations) -> Kernel:
        """Choose the kernel that gives each row's log likelihood, constants included, and its derivatives."""

    @abstractmethod
    def simulate(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        """Draw outcomes × rows of new responses, given the latent variables."""

    @abstractmethod
    def expect(self, given: Given) -> np.ndarray:
        """Give outcomes × rows of the mean of the response, given the latent variables."""

    @abstractmethod
    def variance(self, given: Given) -> np.ndarray:
        """Give outcomes × rows of the variance of the response, given the latent variables."""

    def observed(self, observations: Observations) -> np.ndarray:
        """Give the observed responses in the form that `simulate` gives new ones, with NaN for any that is censored."""
        return observations.y[:1]

    def conditions(self, columns: np.ndarray) -> np.ndarray:
        """Make `Given.y` for new rows from the response's columns, which are NaN where they are unknown."""
        return columns

    def latent_noise(self, observations: Observations, dispersion: np.ndarray) -> np.ndarray | float:
        """Give the variance that the family adds on the latent scale. `dispersion` may have a column for each draw."""
        return self.link_variance

    def nodes(self, latents: int) -> int:
        """Count the points at which `average` evaluates one row, as a measure of its cost."""
        return 1 if self.closed_form else len(normal_nodes(latents, wide=True)[1])

    def average(self, given: Given, covariance: np.ndarray) -> np.ndarray:
        """Give the mean of the response, when each row's latent variables are normal about those given."""
        return integrate(self.expect, given, covariance)

    def spread(self, given: Given, covariance: np.ndarray) -> np.ndarray:
        """Give the variance of the response, when each row's latent variables are normal about those given."""
        square = integrate(lambda at_nodes: self.variance(at_nodes) + self.expect(at_nodes) ** 2, given, covariance)
        return square - self.average(given, covariance) ** 2


def integrate(
    function: Callable[[Given], np.ndarray],
    given: Given,
    covariance: np.ndarray,
    rule: tuple[np.ndarray, np.ndarray] | None = None,
) -> np.ndarray:
    """Average a function over normal latent variables. `covariance` has a matrix for each row.

    `rule` gives nodes and weights in place of the usual ones.
    """
    if not covariance.any():
        return function(given)
    (nodes, weights), root, parts = rule or normal_nodes(len(given.latent), wide=True), roots(covariance), []
    for chunk in np.array_split(np.arange(len(root)), 1 + len(root) * len(weights) // _AT_ONCE):
        values = function(given.at_nodes(chunk, root[chunk] @ nodes))
        parts.append(values.reshape(len(values), len(chunk), len(weights)) @ weights)
    return np.hstack(parts)


def both_ways(falls: np.ndarray, rises: np.ndarray | bool = False) -> np.ndarray:
    """Make `Observations.trend` from the rows whose likelihood falls, or rises, for ever with the latent variable."""
    return np.atleast_2d(np.asarray(rises, float) - falls)
