"""One call of `fit`, as a value."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

from pyglmm.errors import PyglmmError
from pyglmm.formula.variance import Formulas, read_formulas
from pyglmm.model.checks.keywords import known_keywords
from pyglmm.model.terms.structures import STRUCTURES


@dataclass(frozen=True, eq=False)
class Specification:
    """The arguments of `fit` that decide the draws, with the same names and defaults. `fit` describes each of them.

    A `Model` keeps the self-contained form of its specification, in which every file has been read: `data` is a frame,
    `markers` is a list, and the pedigree has joined `ginverse` as a `Relationship`.
    """

    formula: str
    data: Any
    pedigree: Any = None
    _: KW_ONLY

    # The model
    random: str | None = None
    rcov: str | None = None
    family: str | Sequence[str] | Mapping[str, str] | None = "gaussian"
    prior: Mapping[str, Any] | None = None
    ginverse: Mapping[str, Any] | None = None
    mev: Any = None
    weights: Any = None
    markers: Any = None
    theta_scale: Mapping[str, Any] | None = None
    aggregate: str | Sequence[str] = ()
    scale: bool = True
    nodes: str | Sequence[Any] = "ALL"
    singular_ok: bool = False

    # How it is sampled
    nitt: int | None = None
    burnin: int | None = None
    thin: int | None = None
    target_ess: float = 400
    chains: int = 4
    seed: int | None = None
    sampler: str = "auto"
    solver: str = "auto"
    pr: bool = False
    pl: bool = False
    start: Mapping[str, Any] | None = None
    slice: bool = False

    @property
    def formulas(self) -> Formulas:
        """The parsed formulas. They are not kept, because the tree of a long sum is too deep to pickle."""
        return read_formulas(self.formula, self.random, self.rcov, STRUCTURES)

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Specification":
        """Make a specification from a user's dict of arguments, whose names Python has not checked."""
        arguments = known_keywords(arguments, [field.name for field in fields(cls)])
        if absent := [name for name in ("formula", "data") if name not in arguments]:
            raise PyglmmError(f"fit is missing a required argument: {absent[0]!r}.")
        return cls(**arguments)
