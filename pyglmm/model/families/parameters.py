"""How a family declares its parameters.

A parameter either has a predictor, or is one number with a prior. With a predictor, it is a latent variable on the
scale of its link, and a level of the factor `trait`. Without one, it is a column of `Fit.Dispersion`.
"""

import math
from dataclasses import dataclass
from enum import Enum, IntEnum, auto


class Link(Enum):
    """The function that takes a parameter to the scale on which effects add up."""

    IDENTITY = auto()
    LOG = auto()
    LOGIT = auto()
    PROBIT = auto()
    CLOGLOG = auto()


# A probability with one of these links is the chance that the latent variable exceeds a noise of this variance.
NOISE_VARIANCE = {Link.LOGIT: math.pi**2 / 3, Link.CLOGLOG: math.pi**2 / 6}


class Role(IntEnum):
    """What a parameter says of the response."""

    LOCATION = 0  # how large it is: a mean, a rate, a probability or a liability
    ZEROS = 1  # how often it is zero
    SPREAD = 2  # how much it varies about its location
    TAILS = 3  # how heavy its tails are


@dataclass(frozen=True)
class Parameter:
    """One parameter of a family. The location comes first, and has one trait or, as for categories, several."""

    name: str
    link: Link
    role: Role = Role.LOCATION
    has_predictor: bool = True
    prefix: str = ""  # of its trait's name, as in zi_y
    power: float = 1  # raised to this, it grows with the response's spread as a variance does, and chains hold it so
    gamma_prior: tuple[float, float] | None = None  # the default's shape and rate, unless that is a variance's prior


def dispersion_parameter(name: str, power: float = -1) -> Parameter:
    """Declare a positive parameter of the response's spread, which is one number for all the records."""
    return Parameter(name, Link.LOG, Role.SPREAD, has_predictor=False, power=power)
