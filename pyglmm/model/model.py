"""The model: l = offset + Xβ + Σ Z u + e, and y follows its family given l."""

from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyglmm.formula.conventions import Conventions
from pyglmm.formula.design import Design
from pyglmm.formula.variance import VarianceTerm
from pyglmm.model.covariances.base import CovariancePrior
from pyglmm.model.covariances.fields import Field, FieldParameter
from pyglmm.model.data.responses import Responses
from pyglmm.model.families.base import Kind
from pyglmm.model.priors.dispersion import Dispersion
from pyglmm.model.specification import Specification
from pyglmm.model.structural import Categories, Paths, Scaled
from pyglmm.model.terms.markers import MarkerTerm
from pyglmm.relatedness import Relationship


@dataclass(frozen=True, eq=False)
class FixedEffects:
    """β ~ N(mean, (rootᵀ root)⁻¹)."""

    names: list[str]
    design: sparse.csr_array
    mean: np.ndarray
    root: sparse.csr_array  # triangular, once its rows and columns are put in some one order
    description: str  # of the prior
    removed: Design | None = None  # the columns that the data cannot estimate


@dataclass(frozen=True, eq=False)
class Component:
    """Unknowns with covariance Σ ⊗ A, ordered by row of Σ and then by level. Components are independent.

    Where several columns share one variance, A has a copy of the relationship's matrix for each, down its diagonal.

    With a `basis`, the prior, the scale and the design are those of centred covariates. The term's own effects are
    then basis × the unknowns, as `loadings` has it, and their covariance matrix is basis Σ basisᵀ.
    """

    prior: CovariancePrior
    scale: np.ndarray  # a large but plausible sd for each row of Σ
    design: sparse.csr_array  # records × unknowns
    rows: np.ndarray  # for each of the term's columns, its row of Σ, or -1
    effects: np.ndarray  # the place of each effect among the term's columns × levels
    located: int  # how many of Σ's first rows are in θ. The rest are residuals
    loadings: sparse.csr_array | None = None  # effects × unknowns, unless they are the same
    relationship: Relationship | None = None  # without one, A is the identity
    basis: np.ndarray | None = None  # the term's columns × the rows of Σ, unless they are the same
    field: Field | None = None  # with one, A is a correlation matrix that has parameters of its own

    def __getstate__(self) -> dict[str, Any]:
        return {member.name: getattr(self, member.name) for member in fields(self)}

    @property
    def size(self) -> int:
        return self.prior.size

    @property
    def parameters(self) -> Sequence[FieldParameter]:
        """The parameters of A. Most components have none."""
        return self.field.parameters if self.field else ()

    @property
    def levels(self) -> int:
        """The order of A."""
        return int(self.design.shape[1]) // self.size

    @cached_property
    def rank(self) -> int:
        """The number of levels, not counting genetic groups, which have a flat prior."""
        groups = int(self.relationship.is_group.sum()) if self.relationship else 0
        return self.levels - self._copies * groups

    @property
    def has_groups(self) -> bool:
        """Whether some of the levels are genetic groups."""
        return self.rank < self.levels

    @property
    def variants(self) -> int:
        """How many trees the component is pooled over."""
        return self.relationship.variants if self.relationship else 1

    @property
    def dense(self) -> bool:
        """Whether the root of A⁻¹ would be dense. Finding that out inverts nothing."""
        return self.relationship is not None and self.relationship.dense

    @property
    def independent(self) -> bool:
        """Whether A is the identity."""
        return not self.field and (self.relationship is None or self.relationship.independent)

    @cached_property
    def roots(self) -> tuple[sparse.csr_array, ...]:
        """A⁻¹ = rootᵀ root, for each tree. If A was given as a covariance matrix, the first use of this inverts it."""
        if self.relationship is None:
            return (sparse.eye_array(self.levels, format="csr"),)
        return tuple(self._repeated(self.relationship.root(variant)) for variant in range(self.variants))

    def root(self, variant: int) -> sparse.csr_array:
        return self.roots[variant % self.variants]

    def precision(self, variant: int) -> sparse.csr_array:
        """A⁻¹."""
        if self.relationship is None:
            return self.roots[0]
        precision = self.relationship.precision(variant).T
        return precision if self._copies == 1 else self._repeated(precision)

    @property
    def precision_entries(self) -> float:
        """About how many entries A⁻¹ has. Finding that out inverts nothing dense."""
        return float(self._copies * self.relationship.precision_entries if self.relationship else self.levels)

    def covariance(self, variant: int, weights: sparse.sparray) -> np.ndarray:
        """A @ weights.T, as a dense matrix, for sparse `weights` with a column for each level. It inverts nothing.

        The means of genetic groups are taken as given, so their rows and columns of A are zero.
        """
        weights, related = sparse.csr_array(weights, dtype=float), self.relationship
        if related is None:
            return weights.T.toarray()
        if self._copies == 1:
            return related.covariance(variant, weights)
        blocks = slices([related.unknowns] * self._copies)
        return np.vstack([related.covariance(variant, weights[:, block]) for block in blocks])

    def design_from(self, design: sparse.csr_array) -> sparse.csr_array:
        """Take a design for the term's columns × levels to one for the component's unknowns."""
        return design[:, self.effects] if self.loadings is None else design[:, self.effects] @ self.loadings

    def as_sampled(self, matrix: np.ndarray) -> np.ndarray:
        """Turn the term's matrix into Σ. The diagonal is raised a little, since rounding could leave it singular."""
        if self.basis is None:
            return matrix
        root = np.linalg.solve(self.basis, np.linalg.cholesky(matrix))
        return root @ root.T + 1e-9 * np.diag((root**2).sum(axis=1))

    def matrix_loadings(self) -> sparse.csr_array:
        """The linear map from the elements of Σ to those of the term's own matrix, which it keeps exactly symmetric."""
        basis = sparse.csr_array(np.eye(self.size) if self.basis is None else self.basis)
        places = np.arange(self.size**2).reshape(self.size, self.size)
        return sparse.csr_array(sparse.kron(basis, basis, format="csr"))[np.minimum(places, places.T).ravel()]

    @property
    def _copies(self) -> int:
        return self.levels // self.relationship.unknowns if self.relationship else 1

    def _repeated(self, matrix: sparse.csr_array) -> sparse.csr_array:
        if self._copies == 1 and matrix.has_canonical_format:  # then nothing will sort it in place, so it can be shared
            return matrix
        return sparse.block_diag([matrix] * self._copies, format="csr")


Covariance = Component | Dispersion | FieldParameter


class Entry(NamedTuple):
    """A column of VCV: an element of a term's columns × columns matrix."""

    row: int
    column: int
    correlation: bool = False  # whether it is divided by the variance, which its row and column share
    axis: int | None = None  # if given, the entry is instead this one of the parameters of the row's component


@dataclass(frozen=True, eq=False)
class Term:
    """A random or residual term as the user wrote it, with the names under which it is reported."""

    label: str
    group: str
    columns: list[str]
    levels: Sequence[str]
    design: sparse.csr_array  # records × (columns × levels)
    components: tuple[Component, ...]
    entries: dict[str, Entry]
    prefixes: list[str]  # of each column's effects in Sol
    relationship: Relationship | None = None
    known: bool = False  # whether it is the sampling errors of a meta-analysis
    default_prior: bool = False
    members: tuple[str, ...] = ()  # the factors of `str`, which take its columns in turn
    written: VarianceTerm | None = None
    centring: str = ""  # in words, the centred covariates for which its default prior is stated

    @property
    def is_field(self) -> bool:
        return self.components[0].field is not None

    @property
    def is_estimated(self) -> bool:
        """Whether its prior leaves any part of the term's covariance matrix free."""
        return any(component.prior.dimension for component in self.components)

    @property
    def joined(self) -> int:
        """How many of the term's first columns are random effects that `covu` has joined to a residual term."""
        return sum(component.located for component in self.components if component.located < component.size)

    def component_of(self, column: int) -> Component:
        return next(component for component in self.components if component.rows[column] >= 0)

    def group_design(self) -> sparse.csr_array:
        """Records × (columns × genetic groups): the design of the groups' means, as if they were fixed effects."""
        if self.relationship is None or not self.relationship.is_group.any():
            return self.design[:, :0]
        shares = sparse.csr_array(self.relationship.group_shares().to_numpy())
        return self.design @ sparse.block_diag([shares] * len(self.columns), format="csr")


@dataclass(frozen=True, eq=False)
class Model:
    """A whole model, with its data and priors.

    Samplers hold θ = (β, u) as one vector, and all `matrices`, then a zero, as another.
    `effect_slices` and `matrix_slices` find what is sampled, which goes with a component's design and prior.
    `reported` and `cells` find what the user sees, which goes with a term's design.
    """

    formula: str
    responses: Responses
    fixed: FixedEffects
    offset: np.ndarray
    random: tuple[Term, ...]
    residual: tuple[Term, ...]
    paths: Paths | None = None
    variation: Scaled | Categories | None = None  # of the design
    markers: tuple[MarkerTerm, ...] = ()
    memory: Mapping[str, Any] = field(default_factory=dict)  # what its formulas learned from the data
    dispersions: tuple[Dispersion, ...] = ()
    specification: Specification = field(kw_only=True)  # the call that made it, with its files read
    conventions: Conventions = field(default_factory=Conventions, kw_only=True)  # by which it reads new data

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.random + self.residual

    @property
    def entries(self) -> list[tuple[Term, Entry]]:
        """The columns of VCV, each with its term."""
        return [(term, entry) for term in self.terms for entry in term.entries.values()]

    @property
    def contributions(self) -> tuple[MarkerTerm | Paths | Scaled | Categories, ...]:
        """The parts of the predictor that are not Gaussian and linear."""
        return (*self.markers, *(part for part in (self.paths, self.variation) if part))

    @property
    def has_latent_causes(self) -> bool:
        """Whether some cause of a path is missing, or is not itself the response."""
        return self.paths is not None and bool((self.responses.kind[self.paths.causes] != Kind.OBSERVED).any())

    @cached_property
    def random_components(self) -> list[Component]:
        return [component for term in self.random for component in term.components]

    @cached_property
    def plain_components(self) -> list[Component]:
        """The random components that are not fields."""
        return [component for component in self.random_components if not component.field]

    @cached_property
    def residual_components(self) -> list[Component]:
        return [component for term in self.residual for component in term.components]

    @cached_property
    def components(self) -> list[Component]:
        return self.random_components + self.residual_components

    @cached_property
    def field_parameters(self) -> list[FieldParameter]:
        return [parameter for component in self.components for parameter in component.parameters]

    @property
    def matrices(self) -> list[Covariance]:
        """Everything that has a covariance matrix, which for a dispersion or the parameter of a field is 1 × 1."""
        return [*self.components, *self.dispersions, *self.field_parameters]

    def parameter_cells(self, component: Component) -> slice:
        """Where the parameters of a field are, among all the matrices."""
        first = self.matrix_slices[component.parameters[0]].start
        return slice(first, first + len(component.parameters))

    @cached_property
    def in_residual_field(self) -> np.ndarray:
        """For each record, whether its residual is a field."""
        counts = (np.diff(component.design.indptr) for component in self.residual_components if component.field)
        return sum(counts, np.zeros(len(self.offset), int)) > 0

    @property
    def residuals_in_blocks(self) -> bool:
        """Whether the residuals fall into small blocks that are independent of each other and of the effects."""
        return not any(component.located or component.field for component in self.residual_components)

    @cached_property
    def carried_residuals(self) -> np.ndarray:
        """For each record, the place of its residual in θ, or -1.

        Where a field is the residual of records that are not Gaussian, samplers treat it as a random term that those
        records carry. Its effects are the last of θ.
        """
        carried = self.in_residual_field & (self.responses.kind < Kind.OBSERVED)
        end = max((place.stop for place in self.effect_slices.values()), default=len(self.fixed.names))
        return np.where(carried, end + np.cumsum(carried) - 1, -1)

    @cached_property
    def residual_free(self) -> np.ndarray:
        """For each record, whether it has no residual, so that its latent variable is its predictor."""
        counts = (np.diff(c.design[:, c.located * c.levels :].indptr) for c in self.residual_components)
        return sum(counts, np.zeros(len(self.offset), int)) == 0

    @property
    def variants(self) -> int:
        """How many trees the fit is pooled over."""
        return max((component.variants for component in self.components), default=1)

    @cached_property
    def effect_slices(self) -> dict[Component, slice]:
        """Where each component's unknowns are in θ, for the components that have any."""
        located = [component for component in self.components if component.located]
        return dict(zip(located, slices([c.located * c.levels for c in located], len(self.fixed.names)), strict=True))

    @cached_property
    def reported_slices(self) -> dict[Component, slice]:
        """Where each component's effects are: in θ, or if it has loadings, after it."""
        loaded = [component for component in self.effect_slices if component.loadings is not None]
        end = max([self.carried_residuals.max() + 1, *(place.stop for place in self.effect_slices.values())])
        return self.effect_slices | dict(zip(loaded, slices([len(c.effects) for c in loaded], end), strict=True))

    def reported(self, term: Term) -> tuple[np.ndarray, np.ndarray]:
        """Give the places of a term's effects, in order: among its columns × levels, and as in `reported_slices`."""
        located = [(c, self.reported_slices[c]) for c in term.components if c.located]
        places = np.concatenate([np.zeros(0, int), *(c.effects[: at.stop - at.start] for c, at in located)])
        stored = np.concatenate([np.zeros(0, int), *(np.arange(at.start, at.stop) for _, at in located)])
        return np.sort(places), stored[np.argsort(places)]

    def effect_names(self, term: Term) -> list[str]:
        columns, levels = np.divmod(self.reported(term)[0], len(term.levels))
        return [f"{term.prefixes[j]}.{term.levels[q]}" for j, q in zip(columns.tolist(), levels.tolist(), strict=True)]

    def random_effect_names(self) -> list[str]:
        """Name the columns that `pr=True` adds to Sol."""
        names = [name for term in self.terms for name in self.effect_names(term)]
        return names + [name for term in self.markers for name in term.effect_names]

    @cached_property
    def matrix_slices(self) -> dict[Covariance, slice]:
        return dict(zip(self.matrices, slices([matrix.size**2 for matrix in self.matrices]), strict=True))

    def dispersion_cells(self, response: int) -> slice:
        """Where a response's dispersions are, among all the matrices."""
        first = sum(component.size**2 for component in self.components)
        responses = [dispersion.response for dispersion in self.dispersions]
        return slice(first + bisect_left(responses, response), first + bisect_right(responses, response))

    @cached_property
    def derived_matrix_slices(self) -> dict[Component, slice]:
        """Where a component with a basis has its term's own matrix. These follow the matrices that are sampled."""
        rebased = [component for component in self.components if component.basis is not None]
        end = sum(matrix.size**2 for matrix in self.matrices)
        return dict(zip(rebased, slices([component.size**2 for component in rebased], end), strict=True))

    @property
    def zero_cell(self) -> int:
        return sum(matrix.size**2 for matrix in [*self.matrices, *self.derived_matrix_slices])

    def cells(self, term: Term) -> np.ndarray:
        """Where each element of a term's columns × columns covariance matrix is, among all components' matrices."""
        cells = np.full((len(term.columns),) * 2, self.zero_cell)
        places = self.matrix_slices | self.derived_matrix_slices
        for component in term.components:
            columns = np.flatnonzero(component.rows >= 0)
            row, start = component.rows[columns], places[component].start
            if component.size == len(columns):
                cells[np.ix_(columns, columns)] = start + row[:, None] * component.size + row
            else:  # the columns share a variance
                cells[columns, columns] = start
        return cells


def slices(sizes: Sequence[int], start: int = 0) -> list[slice]:
    """Consecutive slices of these sizes."""
    ends = (start + np.cumsum(sizes, dtype=int)).tolist()
    return [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]
