"""The limit that `max_seconds` puts on a run. The clock decides when the chains stop, and never what they draw."""

import math
import time
from numbers import Real
from typing import Any

from pyglmm.errors import PyglmmError

_LOOK_EVERY = 0.2  # seconds, for the first draws, once the limit has passed without any


class TimeLimit:
    """A number of seconds, counted from when the limit is made or restarted.

    Set-up cannot be cut short, and could use up all the time. So a run that has no draws yet may go on until sampling
    alone has lasted that long. Each call with a checkpoint therefore gets further than the one before.
    """

    def __init__(self, max_seconds: Any = None) -> None:
        positive = isinstance(max_seconds, Real) and not isinstance(max_seconds, bool) and float(max_seconds) > 0
        if max_seconds is not None and not positive:
            raise PyglmmError(f"max_seconds must be a positive number, not {max_seconds!r}.")
        self.seconds = math.inf if max_seconds is None else float(max_seconds)
        self.reached = False  # whether it has stopped a run
        self.restart()

    def restart(self) -> None:
        self._began = self._sampling_began = time.monotonic()

    def begin_sampling(self) -> None:
        self._sampling_began = time.monotonic()

    def left(self, has_draws: bool = True) -> float:
        """Give the seconds that remain, which are negative once the limit has passed."""
        return (self._began if has_draws else self._sampling_began) + self.seconds - time.monotonic()

    def next_look(self, has_draws: bool) -> float:
        """Give the seconds for which the chains may run before the limit is looked at again."""
        return max(self.left(), 0 if has_draws else _LOOK_EVERY)
