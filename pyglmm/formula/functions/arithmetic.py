"""Functions that act on each number by itself, under R's names and NumPy's."""

from collections.abc import Callable
from functools import reduce

import numpy as np
import scipy

from pyglmm.errors import PyglmmError
from pyglmm.formula.functions.arguments import FALSE, TRUE, Functions, elementwise, single
from pyglmm.formula.values import Value

_IN_BOTH = "abs sqrt exp exp2 expm1 log1p log2 log10 sin cos tan sinh cosh tanh floor trunc sign"
_NUMPY_ONLY = "log ceil rint square cbrt reciprocal absolute fabs negative deg2rad rad2deg radians degrees"
_INVERSES = {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
_NUMPY_PAIRS = "power pow maximum minimum fmax fmin arctan2 atan2 hypot mod add subtract multiply divide"
_SPECIAL = {"gamma": "gamma", "lgamma": "gammaln", "digamma": "psi", "logit": "logit"}
_SPECIAL |= dict.fromkeys(("expit", "inv.logit", "invlogit"), "expit")


def _unary(operation: Callable[[np.ndarray], np.ndarray]) -> Callable[[Value], Value]:
    return lambda x: elementwise(operation, x)


def _binary(operation: Callable[..., np.ndarray], logical: bool = False) -> Callable[[Value, Value], Value]:
    return lambda x, y: elementwise(operation, x, y, logical=logical)


def _special(name: str) -> Callable[[Value], Value]:
    """Wrap one of SciPy's special functions, which are loaded only when one is called."""
    return lambda x: elementwise(getattr(scipy.special, name), x)


def _log(x: Value, base: Value = (np.e,)) -> Value:
    return elementwise(lambda x, base: np.log(x) / np.log(base), x, base)


def _round(x: np.ndarray, digits: np.ndarray) -> np.ndarray:
    """Round as R does: to the nearer candidate as it is stored, or else to the even one. So 0.15 gives 0.1."""
    power = 10.0 ** np.rint(digits)
    below = np.floor(x * power)
    low, high = below / power, np.ceil(x * power) / power
    rounded = np.where((x - low < high - x) | ((x - low == high - x) & (below % 2 == 0)), low, high)
    return np.where(np.abs(x * power) < 1e15, rounded, x)


def _signif(x: np.ndarray, digits: np.ndarray) -> np.ndarray:
    places = np.rint(digits).clip(1, 22) - 1 - np.floor(np.log10(np.abs(x)))
    up, down = 10.0 ** places.clip(0), 10.0 ** (-places).clip(0)
    return np.where(np.isfinite(places), np.rint(x * up / down) / up * down, x)


def _extreme(strict: np.ufunc, ignoring: np.ufunc) -> Callable[..., Value]:
    def function(*columns: Value, na_rm: Value = FALSE) -> Value:
        if not columns:
            raise PyglmmError("Give the values to compare.")
        operation = ignoring if single(na_rm, "na.rm") else strict
        return elementwise(lambda *arrays: reduce(operation, arrays), *columns)

    return function


def _clip(a: Value, a_min: Value = (-np.inf,), a_max: Value = (np.inf,)) -> Value:
    return elementwise(np.clip, a, a_min, a_max)


def _probability(function: str, q: Value, centre: Value, spread: Value, lower_tail: Value) -> Value:
    sign = 1 if single(lower_tail, "lower.tail") else -1
    return elementwise(lambda q, m, s: getattr(scipy.special, function)(sign * (q - m) / s), q, centre, spread)


def _quantile(function: str, p: Value, centre: Value, spread: Value, lower_tail: Value) -> Value:
    sign = 1 if single(lower_tail, "lower.tail") else -1
    return elementwise(lambda p, m, s: m + sign * s * getattr(scipy.special, function)(p), p, centre, spread)


def _dnorm(x: Value, mean: Value = (0,), sd: Value = (1,)) -> Value:
    return elementwise(lambda x, m, s: np.exp(-(((x - m) / s) ** 2) / 2) / s / np.sqrt(2 * np.pi), x, mean, sd)


FUNCTIONS: Functions = {
    **{name: _unary(getattr(np, name)) for name in _IN_BOTH.split()},
    **{name: _unary(getattr(np, numpy)) for name, numpy in _INVERSES.items()},
    **{name: _special(special) for name, special in _SPECIAL.items()},
    "log": _log,
    "logb": _log,
    "ceiling": _unary(np.ceil),
    "round": lambda x, digits=(0,): elementwise(_round, x, digits),
    "signif": lambda x, digits=(6,): elementwise(_signif, x, digits),
    "sinpi": _unary(lambda x: scipy.special.sindg(180 * x)),
    "cospi": _unary(lambda x: scipy.special.cosdg(180 * x)),
    "atan2": lambda y, x: elementwise(np.arctan2, y, x),
    "trigamma": _unary(lambda x: scipy.special.zeta(2, x)),
    "factorial": _unary(lambda x: scipy.special.gamma(x + 1)),
    "lfactorial": _unary(lambda x: scipy.special.gammaln(x + 1)),
    "choose": lambda n, k: elementwise(lambda n, k: scipy.special.binom(n, np.rint(k)), n, k),
    "pmax": _extreme(np.maximum, np.fmax),
    "pmin": _extreme(np.minimum, np.fmin),
    "xor": _binary(np.logical_xor, logical=True),
    "plogis": lambda q, location=(0,), scale=(1,), lower_tail=TRUE: _probability(
        "expit", q, location, scale, lower_tail
    ),
    "qlogis": lambda p, location=(0,), scale=(1,), lower_tail=TRUE: _quantile("logit", p, location, scale, lower_tail),
    "pnorm": lambda q, mean=(0,), sd=(1,), lower_tail=TRUE: _probability("ndtr", q, mean, sd, lower_tail),
    "qnorm": lambda p, mean=(0,), sd=(1,), lower_tail=TRUE: _quantile("ndtri", p, mean, sd, lower_tail),
    "dnorm": _dnorm,
    **{f"np.{name}": _unary(getattr(np, name)) for name in [*f"{_IN_BOTH} {_NUMPY_ONLY}".split(), *_INVERSES.values()]},
    **{f"np.{name}": _unary(getattr(np, numpy)) for name, numpy in _INVERSES.items()},
    **{f"np.{name}": _binary(getattr(np, name)) for name in _NUMPY_PAIRS.split()},
    "np.round": lambda a, decimals=(0,): elementwise(lambda a, d: np.rint(a * 10**d) / 10**d, a, decimals),
    "np.clip": _clip,
    **{f"np.logical_{name}": _binary(getattr(np, f"logical_{name}"), logical=True) for name in ("and", "or", "xor")},
    "np.logical_not": lambda x: elementwise(np.logical_not, x, logical=True),
}
