"""The gamma function in forms that do not cancel when its argument is huge, and that vectorise.

A negative binomial with a size of 10¹² is a Poisson, and the difference of two log gammas would lose it to rounding.
"""

from pyglmm.compiled import inline
from pyglmm.compiled.special import horner, log, log1p

_SHIFT = 8  # the argument from which Stirling's series is accurate to 1e-14
_SERIES = (-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_SLOPE_SERIES = tuple(-term * power for term, power in zip(_SERIES, range(11, 0, -2), strict=True))
_RISING = (5040.0, 13068.0, 13132.0, 6769.0, 1960.0, 322.0, 28.0, 1.0)  # (1 + u)(1 + 2u)…(1 + 7u)
_RISING_SLOPE = (0.0, *(term * power for term, power in zip(_RISING[:-1], range(7, 0, -1), strict=True)))


@inline
def stirling_error(x: float) -> tuple[float, float]:
    """log Γ(x) less Stirling's (x - ½) log x - x + ½ log 2π, and its derivative. x must be above 1e-40."""
    u, far = 1 / x, 1 / (x + _SHIFT)
    stretch, rising = log1p(_SHIFT * u), horner(u, _RISING)
    value = far * horner(far * far, _SERIES) + (x + _SHIFT - 0.5) * stretch - _SHIFT - log(rising)
    slope = far * far * horner(far * far, _SLOPE_SERIES) + stretch - _SHIFT * u * (1 - 0.5 * far)
    return value, slope + u * u * horner(u, _RISING_SLOPE) / rising


@inline
def log_rising_ratio(a: float, n: float) -> tuple[float, float]:
    """The log of a (a + 1) … (a + n - 1) over aⁿ, and its derivative by log a."""
    stretch, top, bottom = log1p(n / a), stirling_error(a + n), stirling_error(a)
    value = (a + n - 0.5) * stretch - n + top[0] - bottom[0]
    return value, a * (stretch + top[1] - bottom[1]) - n * (1 - 0.5 / (a + n))
