"""The choices in reading data that a fit must go on making for as long as it is kept.

A `Scope` and a `Model` carry them, so they last through prediction and cross-validation. A fit that was made under
other choices is loaded with a subclass, which `storage` supplies.
"""

from collections.abc import Callable, Sequence

import pandas as pd

from pyglmm.formula.functions import FUNCTIONS, Memory
from pyglmm.formula.times import Timeline, read_timeline
from pyglmm.formula.values import Factor, Numbers, Value, cross, from_column, ids_from_column
from pyglmm.io.roles import UNKNOWN


class Conventions:
    unknown_parents: Sequence[str] = UNKNOWN  # the codes that may stand for an unknown parent

    def column(self, series: pd.Series) -> Numbers | Factor:
        """Read a column that an expression names."""
        return from_column(series)

    def ids(self, series: pd.Series) -> Factor:
        """Read a column that groups a random or residual term."""
        return ids_from_column(series)

    def function(self, name: str) -> Callable[..., Value]:
        return FUNCTIONS[name]

    def predictor_levels(self, factor: Factor) -> Sequence[str]:
        """Give a predictor's levels, with its baseline first."""
        return factor.with_used_baseline().levels

    def cross(self, factors: Sequence[Factor], memory: Memory) -> Factor:
        """Give the groups of a term that crosses these factors."""
        return cross(*factors, memory=memory)

    def timeline(self, factor: Factor, stacked: bool) -> Timeline:
        """Give the time of each level. `stacked` is whether the levels are the traits, in the order of cbind()."""
        return read_timeline(factor, stacked)

    def integrates(self, revisions: Sequence[int]) -> bool:
        """Whether DIC and breeding values may integrate the effects out, for chains of these samplers' revisions."""
        return True
