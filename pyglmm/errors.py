"""The package's error and warning, and the wording that their messages share."""

import difflib
import warnings
from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from sys import _getframe
from types import FrameType

import numpy as np
from numpy.typing import ArrayLike

_PACKAGE = str(Path(__file__).parent)


class PyglmmError(ValueError):
    """Something is wrong with the input. The message names the cause and the remedy."""


class PyglmmWarning(UserWarning):
    """The fit goes on, but the user should know something about it."""


def warn(message: str) -> None:
    """Issue a `PyglmmWarning` that points at the user's own line."""
    frame: FrameType | None = _getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PyglmmWarning, stacklevel=level)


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
    folded = {item.casefold(): item for item in words}
    close = difflib.get_close_matches(str(word).casefold(), folded, n=1)
    return f"Did you mean {folded[close[0]]!r}?" if close else f"Choose from {listing(words, 30)}."
