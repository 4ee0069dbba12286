"""The model: l = offset + Xβ + Σ Z u + e, and y follows its family given l."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pyglmm.model.covariances.base import CovariancePrior
from pyglmm.model.responses import Responses
from pyglmm.relatedness import Relationship


@dataclass(frozen=True, eq=False)
class FixedEffects:
    """β ~ N(mean, (rootᵀ root)⁻¹)."""

    names: list[str]
    design: sparse.csr_array
    mean: np.ndarray
    root: sparse.csr_array
    description: str  # of the prior


@dataclass(frozen=True, eq=False)
class Component:
    """Effects with covariance Σ ⊗ A, ordered by row of Σ and then by level. Components are independent."""

    prior: CovariancePrior
    scale: np.ndarray  # a large but plausible sd for each row of Σ
    design: sparse.csr_array  # records × effects
    root: sparse.csr_array  # A⁻¹ = rootᵀ root
    rows: np.ndarray  # for each of the term's columns, its row of Σ, or -1
    effects: np.ndarray  # each one's place among the term's columns × levels

    @property
    def size(self) -> int:
        return self.prior.size

    @property
    def levels(self) -> int:
        return self.root.shape[1]


@dataclass(frozen=True, eq=False)
class Term:
    """A random or residual term as the user wrote it, with the names under which it is reported."""

    label: str
    group: str
    columns: list[str]
    levels: Sequence[str]
    components: tuple[Component, ...]
    entries: dict[str, tuple[int, int]]  # the columns of VCV, and where each is in the columns × columns matrix
    prefixes: list[str]  # of each column's effects in Sol
    relationship: Relationship | None = None
    known: bool = False  # whether it is the sampling errors of a meta-analysis
    default_prior: bool = False

    def effect_names(self) -> list[str]:
        places = np.concatenate([component.effects for component in self.components])
        return [
            f"{self.prefixes[j]}.{self.levels[q]}" for j, q in zip(*np.divmod(places, len(self.levels)), strict=True)
        ]


@dataclass(frozen=True, eq=False)
class Model:
    """Samplers hold θ = (β, u) as one vector, and all components' matrices, then a zero, as another."""

    formula: str
    responses: Responses
    fixed: FixedEffects
    offset: np.ndarray
    random: tuple[Term, ...]
    residual: tuple[Term, ...]

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.random + self.residual

    @cached_property
    def random_components(self) -> list[Component]:
        return [component for term in self.random for component in term.components]

    @cached_property
    def residual_components(self) -> list[Component]:
        return [component for term in self.residual for component in term.components]

    @cached_property
    def components(self) -> list[Component]:
        return self.random_components + self.residual_components

    @cached_property
    def effect_slices(self) -> dict[Component, slice]:
        sizes = [component.design.shape[1] for component in self.random_components]
        return dict(zip(self.random_components, slices(sizes, len(self.fixed.names)), strict=True))

    @cached_property
    def matrix_slices(self) -> dict[Component, slice]:
        return dict(zip(self.components, slices([component.size**2 for component in self.components]), strict=True))

    @property
    def zero_cell(self) -> int:
        return self.matrix_slices[self.components[-1]].stop

    def cells(self, term: Term) -> np.ndarray:
        """Where each element of a term's columns × columns covariance matrix is, among all components' matrices."""
        cells = np.full((len(term.columns),) * 2, self.zero_cell)
        for component in term.components:
            own = np.flatnonzero(component.rows >= 0)
            row, start = component.rows[own], self.matrix_slices[component].start
            if component.size == len(own):
                cells[np.ix_(own, own)] = start + row[:, None] * component.size + row
            else:  # the columns share a variance
                cells[own, own] = start
        return cells


def slices(sizes: Sequence[int], start: int = 0) -> list[slice]:
    """Consecutive slices of these sizes."""
    ends = (start + np.cumsum(sizes, dtype=int)).tolist()
    return [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]
