"""The one shape of an update: a call, and the arrays that it remembers."""

from dataclasses import dataclass

import numpy as np

from pyglmm.compiled import Call


@dataclass(frozen=True)
class Step:
    call: Call
    # Whatever the step carries from one iteration to the next. Restoring these arrays restores the step.
    memory: tuple[np.ndarray, ...] = ()

    def remembering(self, *arrays: np.ndarray) -> "Step":
        """Give the same step with more memory, such as that of its target."""
        return Step(self.call, (*self.memory, *arrays))
