"""The functions that a formula may call. Arguments are named as in R, with `_` for `.`.

A function that depends on the whole column takes `memory`, and keeps there what it learned from the fitted data, so
that new data are encoded the same way. One that needs the names of its arguments takes their `names`.
"""

import difflib
import inspect
import re
from collections.abc import Callable
from typing import Any

from pyglmm.errors import PyglmmError
from pyglmm.formula.functions import arithmetic, bases, factors, splines, summaries, vectors
from pyglmm.formula.functions.arguments import Memory, elementwise, numeric, single
from pyglmm.formula.functions.bases import orthonormal_polynomials
from pyglmm.formula.values import Value

__all__ = ["FUNCTIONS", "Memory", "advice", "call", "elementwise", "numeric", "orthonormal_polynomials", "single"]

FUNCTIONS: dict[str, Callable[..., Value]] = {
    name: function
    for module in (arithmetic, summaries, vectors, factors, bases, splines)
    for name, function in module.FUNCTIONS.items()
}

_SUPPLIED = ("memory", "names")
_INSTEAD = {
    "For a penalised spline write x + idv(spl(x)).": ("s", "te", "ti", "t2", "lo", "pspline"),
    "For a regression spline write ns(x, df).": ("rcs", "spline", "smooth.spline"),
    "Write a random term as (1 | g).": ("Error", "random", "vm", "gr", "frailty"),
    "Write independent random slopes as (1 + x || g).": ("diag",),
    "Give the response's distribution as family=.": ("Gamma",),
    "Give the bounds of each time, as cbind(time, ifelse(event == 1, time, Inf)) where 1 marks an event, with "
    'family="cenweibull" or another censored family.': ("Surv", "cens"),
    "Write k successes in n trials as cbind(k, n - k).": ("trials",),
    "Write several responses as cbind(a, b).": ("mvbind",),
    "Give known sampling variances, which are the squares of standard errors, as mev=.": ("se",),
    "To divide each record's residual variance by a weight, use weights=.": ("weights",),
}


def call(function: Callable[..., Value], positional: list[Value], named: dict[str, Value], **supplied: Any) -> Value:
    """Match the arguments as R does: a name may be cut short, and NULL asks for the default."""
    signature = inspect.signature(function)
    accepted = [name for name in signature.parameters if name not in _SUPPLIED]
    keywords = {name: value for name, value in supplied.items() if name in signature.parameters}
    for given, value in named.items():
        longer = [name for name in accepted if name.startswith(given)]
        name = longer[0] if len(longer) == 1 else given
        if name in keywords:
            raise PyglmmError(f"It takes ({', '.join(accepted)}), each at most once, and not {given}.")
        keywords[name] = value
    try:
        bound = signature.bind(*positional, **keywords)
    except TypeError as error:
        raise PyglmmError(f"It takes ({', '.join(accepted)}): {error}.") from None
    for name, parameter in signature.parameters.items():
        if bound.arguments.get(name) == () and parameter.default is not parameter.empty:
            bound.arguments[name] = parameter.default
    return function(*bound.args, **bound.kwargs)


def advice(name: str) -> str:
    """What to do about an unknown function. Most are real functions, so only a plain slip of the pen is corrected."""
    for text, names in _INSTEAD.items():
        if name in names:
            return text
    spellings = _swaps(_plain(name)) if 2 < len(name) < 30 else []
    slips = [known for known in FUNCTIONS if _plain(known) in spellings]
    long = [known for known in FUNCTIONS if len(known) >= 8 and known[:4] == name[:4] and known not in name]
    long = [known for known in long if abs(len(known) - len(name)) <= 1]
    if slips := slips or difflib.get_close_matches(name, long, n=1, cutoff=0.87):
        return f"Did you mean {slips[0]!r}?"
    return "A formula runs no code, so compute the value as a column of the data."


def _plain(name: str) -> str:
    return re.sub("[._]", "", name.casefold())


def _swaps(word: str) -> list[str]:
    """The word, and each that it becomes when two neighbouring letters change places."""
    return [word, *(word[:i] + word[i + 1] + word[i] + word[i + 2 :] for i in range(len(word) - 1))]
