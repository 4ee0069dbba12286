"""Elementary and normal functions without branches or library calls, so that loops over records vectorise.

Each is accurate to about 1e-14 relative, for all floats but the subnormal ones.
"""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from pyglmm.compiled import inline
from pyglmm.compiled.intrinsics import bits_of, float_of

LOG_2PI = math.log(2 * math.pi)

_LN2_HIGH = float.fromhex("0x1.62e42fee00000p-1")  # short enough that its multiples are exact
_LN2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))

_EXPM1_SERIES = tuple(1 / math.factorial(n) for n in range(12, 0, -1))
_ATANH_SERIES = tuple(2 / n for n in range(19, 0, -2))
_KNEE = 5.0


def _tail_polynomial() -> tuple[float, ...]:
    """Fit a polynomial to the normal tail.

    (x + knee) exp(x²/2) Φ(-x) is smooth in t = (x - knee)/(x + knee), which takes x ≥ 0 to [-1, 1).
    """

    def target(t: np.ndarray) -> np.ndarray:
        x = _KNEE * (1 + t) / (1 - t)
        fraction = x
        for n in range(400, 0, -1):  # Laplace's continued fraction, which is slow to converge near 0
            fraction = x + n / fraction
        near = [math.exp(min(z, 2) ** 2 / 2) * math.erfc(z / math.sqrt(2)) / 2 for z in x]
        return (x + _KNEE) * np.where(x < 2, near, 1 / (fraction * math.sqrt(2 * math.pi)))

    return tuple(Chebyshev.interpolate(target, 21).convert(kind=Polynomial).coef[::-1].tolist())


def _softplus_polynomial() -> tuple[float, ...]:
    """Fit log(1 + u) / s as a polynomial in s², for u between 0 and 1. With s = u/(2 + u), log(1 + u) is 2 atanh(s)."""
    fitted = Chebyshev.interpolate(lambda square: 2 * np.arctanh(np.sqrt(square)) / np.sqrt(square), 9, (0, 1 / 9))
    return tuple(fitted.convert(kind=Polynomial).coef[::-1].tolist())


_TAIL_SERIES, _SOFTPLUS_SERIES = _tail_polynomial(), _softplus_polynomial()

# Wichura's (1988) algorithm AS 241: the normal quantile is a ratio of two polynomials in each of three ranges.
# fmt: off
_CENTRAL = (
    (2509.0809287301227, 33430.57558358813, 67265.7709270087, 45921.95393154987,
     13731.69376550946, 1971.5909503065513, 133.14166789178438, 3.3871328727963665),
    (5226.495278852854, 28729.085735721943, 39307.89580009271, 21213.794301586597,
     5394.196021424751, 687.1870074920579, 42.31333070160091, 1.0),
)
_OUTER = (
    (0.0007745450142783414, 0.022723844989269184, 0.2417807251774506, 1.2704582524523684,
     3.6478483247632045, 5.769497221460691, 4.630337846156546, 1.4234371107496835),
    (1.0507500716444169e-09, 0.0005475938084995345, 0.015198666563616457, 0.14810397642748008,
     0.6897673349851, 1.6763848301838038, 2.053191626637759, 1.0),
)
_EXTREME = (
    (2.0103343992922881e-07, 2.7115555687434876e-05, 0.0012426609473880784, 0.026532189526576124,
     0.29656057182850487, 1.7848265399172913, 5.463784911164114, 6.657904643501103),
    (2.0442631033899397e-15, 1.421511758316446e-07, 1.8463183175100548e-05, 0.0007868691311456133,
     0.014875361290850615, 0.1369298809227358, 0.599832206555888, 1.0),
)
# fmt: on


@inline
def horner(x: float, coefficients: tuple[float, ...]) -> float:
    """A polynomial with an even number of coefficients, the highest first, as two chains that run side by side."""
    odd, even, square = 0.0, 0.0, x * x
    for i in range(0, len(coefficients), 2):
        odd = odd * square + coefficients[i]
        even = even * square + coefficients[i + 1]
    return odd * x + even


@inline
def _exp_parts(x: float) -> tuple[float, float]:
    """(2ⁿ, m) with exp(x) = 2ⁿ(1 + m), for x within ±708."""
    shifted = x * (1 / math.log(2)) + _ROUNDER
    n = shifted - _ROUNDER
    r = (x - n * _LN2_HIGH) - n * _LN2_LOW
    return float_of(((bits_of(shifted) + 1023) & 2047) << 52), r * horner(r, _EXPM1_SERIES)


@inline
def exp(x: float) -> float:
    power, m = _exp_parts(x)
    value = power + power * m
    value = 0.0 if x < -708 else value
    return math.inf if x > 709 else value


@inline
def expm1(x: float) -> float:
    power, m = _exp_parts(x)
    value = (power - 1) + power * m
    value = -1.0 if x < -708 else value
    return math.inf if x > 709 else value


@inline
def _log_sum(x: float, small: float) -> float:
    """log(x + small), for a positive x and a `small` that rounding would lose beside it."""
    exponent = (bits_of(x) - _SQRT_HALF_BITS) >> 52
    mantissa = float_of(bits_of(x) - (exponent << 52))
    s = (mantissa - 1 + (small if exponent == 0 else 0.0)) / (mantissa + 1)
    value = np.int32(exponent) * math.log(2) + s * horner(s * s, _ATANH_SERIES)
    value = value if x < math.inf else x
    value = -math.inf if x == 0 else value
    return math.nan if x < 0 else value


@inline
def log(x: float) -> float:
    return _log_sum(x, 0.0)


@inline
def log1p(x: float) -> float:
    total = 1 + x
    return _log_sum(total, x - (total - 1))


@inline
def softplus(x: float) -> tuple[float, float]:
    """log(1 + eˣ) and its derivative, the logistic function."""
    small = exp(-abs(x))
    reciprocal = 1 / ((1 + small) * (2 + small))  # one division serves both
    s = small * (1 + small) * reciprocal
    value = (x if x > 0 else 0.0) + s * horner(s * s, _SOFTPLUS_SERIES)
    return value, (1.0 if x > 0 else small) * (2 + small) * reciprocal


@inline
def log_add(a: float, b: float) -> tuple[float, float]:
    """log(eᵃ + eᵇ), and the share of eᵃ in the sum. `b` must be finite."""
    excess, share = softplus(a - b)
    return b + excess, share


@inline
def _scaled_tail(x: float) -> float:
    """exp(x²/2) Φ(-x), for x ≥ 0."""
    reciprocal = 1 / (x + _KNEE)
    return horner(1 - 2 * _KNEE * reciprocal, _TAIL_SERIES) * reciprocal


@inline
def log_normal_below(x: float) -> tuple[float, float]:
    """log Φ(x) and its derivative."""
    tail, bell = _scaled_tail(abs(x)), exp(-0.5 * x * x)
    mass = tail if x < 0 else 1 - bell * tail
    slope = (1.0 if x < 0 else bell) / (mass * math.sqrt(2 * math.pi))
    return log(mass) - (0.5 * x * x if x < 0 else 0.0), slope


@inline
def log_normal_between(low: float, high: float) -> tuple[float, float]:
    """log(Φ(high) - Φ(low)), and its derivative when both bounds move up together. One bound may be infinite."""
    mirrored = low + high > 0
    far, near = (-high if mirrored else low), (-low if mirrored else high)
    width, middle = near - far, 0.5 * (near + far)
    fall = expm1(width * middle)  # φ(far)/φ(near) - 1
    near_tail, far_tail, bell = _scaled_tail(abs(near)), (1 + fall) * _scaled_tail(-far), exp(-0.5 * near * near)
    mass = near_tail - far_tail if near < 0 else 1 - bell * (near_tail + far_tail)
    slope = -fall * (1.0 if near < 0 else bell) / (mass * math.sqrt(2 * math.pi))
    exponent = -0.5 * near * near if near < 0 else 0.0
    narrow = width * (1 - middle) < 1e-4  # the difference would cancel, and the midpoint rule is exact to 1e-9
    mass = width / math.sqrt(2 * math.pi) if narrow else mass
    exponent = -0.5 * middle * middle if narrow else exponent
    slope = -middle if narrow else slope
    return log(mass) + exponent, (-slope if mirrored else slope)


@inline
def normal_tails(x: float) -> tuple[float, float, float]:
    """Φ(x), Φ(-x) and the density φ(x)."""
    bell = exp(-0.5 * x * x)
    tail = _scaled_tail(abs(x)) * bell
    return (tail if x < 0 else 1 - tail), (1 - tail if x < 0 else tail), bell * (1 / math.sqrt(2 * math.pi))


@inline
def _ratio_terms(x: float, polynomials: tuple[tuple[float, ...], tuple[float, ...]]) -> tuple[float, float]:
    return horner(x, polynomials[0]), horner(x, polynomials[1])


@inline
def normal_quantile(p: float) -> float:
    """The x at which Φ(x) = p, for p strictly between 0 and 1."""
    q = p - 0.5
    r = math.sqrt(-log(p if q < 0 else 1 - p))
    central, outer = _ratio_terms(0.180625 - q * q, _CENTRAL), _ratio_terms(r - 1.6, _OUTER)
    extreme = _ratio_terms(r - 5, _EXTREME)
    top, bottom = outer if r <= 5 else extreme
    top, bottom = (central[0] * q, central[1]) if abs(q) <= 0.425 else (math.copysign(top, q), bottom)
    return top / bottom


@inline
def truncated_normal_quantile(share: float, low: float, high: float) -> float:
    """The quantile of a standard normal between two bounds, or NaN if they are too close or too far out for that."""
    mirrored = low + high > 0
    below, upto = normal_tails(-high if mirrored else low)[0], normal_tails(-low if mirrored else high)[0]
    x = normal_quantile(below + (1 - share if mirrored else share) * (upto - below))
    return (-x if mirrored else x) if upto - below > 1e-4 * upto + 1e-200 else math.nan
