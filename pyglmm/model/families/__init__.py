"""The response distributions, by name."""

import re
from collections.abc import Callable, Sequence

from pyglmm.errors import PyglmmError, listing
from pyglmm.model.checks.translations import family_advice
from pyglmm.model.families.base import Family
from pyglmm.model.families.continuous import (
    CensoredExponential,
    CensoredGaussian,
    Exponential,
    Gaussian,
    NoncentralT,
    ShiftedT,
)
from pyglmm.model.families.counts import CensoredPoisson, Geometric, Poisson, TruncatedPoisson
from pyglmm.model.families.heterogeneous import HeterogeneousGaussian
from pyglmm.model.families.negative_binomial import NegativeBinomial
from pyglmm.model.families.ordered import Ordinal, Threshold
from pyglmm.model.families.positive import CensoredWeibull, Gamma, Weibull
from pyglmm.model.families.proportions import Beta, BetaBinomial
from pyglmm.model.families.student import Student
from pyglmm.model.families.trials import Categorical, Multinomial, NonZeroBinomial
from pyglmm.model.families.truncated import TruncatedBernoulli, TruncatedMultinomial
from pyglmm.model.families.zeros import Altered, Hurdle, Inflated

FAMILIES: dict[str, Family] = {
    "gaussian": Gaussian(),
    "normal": Gaussian(),
    "hetgaussian": HeterogeneousGaussian(),
    "cengaussian": CensoredGaussian(),
    "exponential": Exponential(),
    "cenexponential": CensoredExponential(),
    "weibull": Weibull(),
    "cenweibull": CensoredWeibull(),
    "gamma": Gamma(),
    "beta": Beta(),
    "student": Student(),
    "msst": ShiftedT(),
    "ncst": NoncentralT(),
    "poisson": Poisson(),
    "cenpoisson": CensoredPoisson(),
    "ztpoisson": TruncatedPoisson(),
    "geometric": Geometric(),
    "zipoisson": Inflated(Poisson()),
    "hupoisson": Hurdle(Poisson()),
    "zapoisson": Altered(Poisson()),
    "negbinomial": NegativeBinomial(),
    "zinegbinomial": Inflated(NegativeBinomial()),
    "hunegbinomial": Hurdle(NegativeBinomial()),
    "betabinomial": BetaBinomial(),
    "zibinomial": Inflated(Multinomial()),
    "hubinomial": Hurdle(Multinomial()),
    "nzbinom": NonZeroBinomial(),
    "categorical": Categorical(),
    "bernoulli": Categorical(most=2),
    "threshold": Threshold(),
    "probit": Threshold(),
    "ordinal": Ordinal(),
}

# The families whose number of columns may follow their name. Each function gives None for a number that it cannot take.
SIZED: dict[str, Callable[[int], Family | None]] = {
    "multinomial": lambda columns: Multinomial(columns) if columns > 1 else Categorical(),
    "binomial": lambda columns: {1: FAMILIES["bernoulli"], 2: Multinomial(2)}.get(columns),
    "ztmultinomial": lambda columns: TruncatedMultinomial(columns) if columns > 1 else None,
    "ztmb": lambda columns: TruncatedBernoulli(columns) if columns > 1 else None,
}


def by_name(name: str) -> Family | None:
    """Find the family of this name, or give None if its number of columns is still open."""
    key = name.strip().lower() if isinstance(name, str) else ""
    if key in FAMILIES or key in SIZED:
        return FAMILIES.get(key)
    match = re.fullmatch(r"([a-z]+)([1-9]\d{0,3})", key)
    if match and match[1] in SIZED and (family := SIZED[match[1]](int(match[2]))):
        return family
    raise PyglmmError(f"There is no family {name!r}. {family_advice(name, [*FAMILIES, *SIZED])}")


def for_columns(names: str | Sequence[str], columns: int) -> list[tuple[str, Family]]:
    """Find the families that take up so many response columns, from left to right. A single name serves all."""
    names = [names] if isinstance(names, str) else list(names) if isinstance(names, list | tuple) else []
    if not names:
        raise PyglmmError("family must be a name, or a list with a name for each response.")
    known = [by_name(name) for name in names]
    if len(names) == 1:
        width = known[0].columns if known[0] else min(columns, 2) if names[0].lower() == "binomial" else columns
        copies = max(columns // width, 1)
        names, known = names * copies, known * copies
    share = (columns - sum(family.columns for family in known if family)) // max(known.count(None), 1)
    families = [family or SIZED[name.strip().lower()](max(share, 1)) for name, family in zip(names, known, strict=True)]
    chosen = [(name, family) for name, family in zip(names, families, strict=True) if family]
    if len(chosen) < len(names) or sum(family.columns for _, family in chosen) != columns:
        needs = listing((f"{name}: {family.columns}" for name, family in chosen), 20)
        if len(chosen) == 1 and "binomial" in names[0].lower() and columns < chosen[0][1].columns == 2:
            raise PyglmmError(f"A {names[0]} response is two columns of counts. Write cbind(successes, failures).")
        raise PyglmmError(
            f"The formula has {columns} response column{'s' * (columns > 1)}, which does not match the families "
            f"{listing(names, 20)} (columns taken: {needs or 'more'}). Give a family for each response in cbind()."
        )
    return chosen
