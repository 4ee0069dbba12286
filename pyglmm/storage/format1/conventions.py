"""How release 0.1 read data. A fit that it made reads new data in the same way, in whichever format it is kept."""

from collections.abc import Callable, Sequence

import pandas as pd

from pyglmm.formula.conventions import Conventions
from pyglmm.formula.functions import FUNCTIONS, Memory
from pyglmm.formula.functions.arguments import TRUE
from pyglmm.formula.times import Timeline
from pyglmm.formula.values import Factor, Numbers, Value, as_factor, cross, factor_of, from_series, holds_labels
from pyglmm.io.ids import as_ids, check_digits, holds_numerals

MARK = "release 0.1"  # in a file of a later format, this key of a model's memory stands for these conventions

_STATISTICS = {"mean", "median", "min", "max", "sum"}
_STATISTICS |= {f"np.{nan}{name}" for name in _STATISTICS for nan in ("", "nan")} | {"var", "sd", "IQR", "mad"}


class OldConventions(Conventions):
    unknown_parents = ()

    def column(self, series: pd.Series) -> Numbers | Factor:
        """Dates, long integers and padded text were numbers and nothing more."""
        return from_series(series)

    def ids(self, series: pd.Series) -> Factor:
        """Floats and dates were labelled as numbers, and an id such as 1e+05 was not written out."""
        if pd.api.types.infer_dtype(series) == "integer" or holds_numerals(series):
            return super().ids(series)
        check_digits(series)
        return factor_of(as_ids(series, exponents=False)) if holds_labels(series) else as_factor(from_series(series))

    def function(self, name: str) -> Callable[..., Value]:
        """A statistic ignored its second argument, whatever that was."""
        if name in _STATISTICS:
            return lambda x, na_rm=TRUE, *, memory: FUNCTIONS[name](x, memory=memory)
        return super().function(name)

    def predictor_levels(self, factor: Factor) -> Sequence[str]:
        """The first level was the baseline, even if it had no records."""
        return factor.levels

    def cross(self, factors: Sequence[Factor], memory: Memory) -> Factor:
        """Two combinations of levels could have one label."""
        return cross(*factors)

    def timeline(self, factor: Factor, stacked: bool) -> Timeline:
        """The levels were one step apart, in their order, whatever their labels said."""
        return Timeline.of_positions(factor.levels)

    def integrates(self, revisions: Sequence[int]) -> bool:
        """Until it is extended, a fit reports what release 0.1 reported. That release's chains have revision 0."""
        return all(revisions)
