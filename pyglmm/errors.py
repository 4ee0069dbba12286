"""The package's error and warning, and the wording that their messages share."""

import contextlib
import difflib
import warnings
from collections.abc import Collection, Iterable, Sequence
from itertools import islice
from numbers import Real
from pathlib import Path
from sys import _getframe
from types import FrameType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_MOST_COMPARED = 5000  # the most known names that are compared with each absent one
_OURS = (str(Path(__file__).parent), contextlib.__file__)  # contextlib calls the functions that are stages of progress


class PyglmmError(ValueError):
    """Something is wrong with the input. The message names the cause and the remedy.

    It is a kind of `ValueError`.

    Examples
    --------
    >>> try:
    ...     pyglmm.datasets.path("heard")
    ... except pyglmm.PyglmmError as error:
    ...     print(error)
    There is no example called 'heard'. Did you mean 'herd'?
    """


class PyglmmWarning(UserWarning):
    """The fit goes on, but the user should know something about it.

    Examples
    --------
    A script that must not go on after a doubtful fit can make these warnings errors.

    >>> import warnings
    >>> warnings.simplefilter("error", pyglmm.PyglmmWarning)
    """


def warn(message: str) -> None:
    """Issue a `PyglmmWarning` that points at the user's own line."""
    frame: FrameType | None = _getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PyglmmWarning, stacklevel=level)


def without_repeated_warnings() -> warnings.catch_warnings:
    """Silence the warnings from laying the fitted rows out again, which `fit` has already given."""
    return warnings.catch_warnings(action="ignore", category=PyglmmWarning)


def listing(items: Iterable[object], most: int = 5) -> str:
    """The first few items for a message: `'a', 'b', 'c' and 12 more`."""
    rest = iter(items)
    shown = ", ".join(repr(str(item)) if isinstance(item, str) else str(item) for item in islice(rest, most))
    hidden = sum(1 for _ in rest)
    return f"{shown} and {hidden} more" if hidden else shown


def rows(mask: ArrayLike) -> str:
    """The rows where `mask` holds, counted from 1: `rows 3, 7`."""
    found = np.flatnonzero(mask) + 1
    return f"row{'s' * (len(found) > 1)} {listing(found.tolist())}"


def suggestion(word: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known word, or else lists them."""
    words = [str(item) for item in known]
    if not words:
        return "There are none to choose from."
    folded = {item.casefold(): item for item in words}
    close = difflib.get_close_matches(str(word).casefold(), folded, n=1)
    return f"Did you mean {folded[close[0]]!r}?" if close else f"Choose from {listing(words, 30)}."


def with_nearest(names: Sequence[str], known: Sequence[str], most: int = 10) -> str:
    """A listing in which each name is followed by the known one that it may be a misspelling of."""
    parts = []
    for name in names[:most]:
        likely = sorted(known, key=lambda other: other[:3] != name[:3] and other[-3:] != name[-3:])[:_MOST_COMPARED]
        folded = {other.casefold(): other for other in likely}
        close = [] if name.isdecimal() else difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=0.7)
        parts.append(repr(name) + "".join(f" (nearest: {folded[other]!r})" for other in close))
    return ", ".join(parts) + f" and {len(names) - most} more" * (len(names) > most)


def whole_number(value: Any, name: str, least: int) -> Any:
    """An argument as an int, or None if it was left out."""
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Real) or value < least or value % 1 != 0:
        raise PyglmmError(f"{name} must be a whole number, at least {least}, not {value!r}.")
    if value >= 2**62 and name != "seed":  # type: ignore[operator]
        raise PyglmmError(f"{name} = {value} is more than can be counted. Lower it.")
    return int(value)  # type: ignore[call-overload]


def one_of(value: Any, name: str, known: Collection[str]) -> None:
    if not isinstance(value, str) or value not in known:
        raise PyglmmError(f"There is no {name} {value!r}. {suggestion(value, known)}")
