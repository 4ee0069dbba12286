"""A model arranged for sampling. It is built once and shared by all chains."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyglmm.latent.basis import Basis, choose_basis
from pyglmm.latent.blocks import Shape, Source, group_records
from pyglmm.latent.fields import FieldLayout
from pyglmm.limits import check_memory
from pyglmm.linalg.equations import Share
from pyglmm.linalg.sparse import Sparse, indicators
from pyglmm.model.families.base import Kind
from pyglmm.model.model import Component, Covariance, Model, Scaled, slices
from pyglmm.progress import stage

_BYTES_PER_ENTRY = 100  # while the equations are set up


class MarkerPlaces(NamedTuple):
    """Where a marker term is among a chain's values."""

    parameters: slice  # the genomic (co)variances, π, the scales, and the shares of BayesR
    effects: slice  # traits × markers
    values: slice  # traits × genotyped ids
    included: slice  # classes that have an effect × markers


class Layout:
    """Records are in the order of their groups. β is rebased, and its centre's share is moved to `offset`.

    A record that has a weight is multiplied by its root, with its design and offset, so that no sampler knows of it.

    A chain's values are one vector: the deviance, the covariance matrices and dispersions, the cutpoints, the scalars
    of `path` or `theta_scale`, the marker terms' parameters, θ, the effects that follow from it through loadings, the
    marker effects and genomic values, the latent variables, their predictor, and whether each marker is in the model.
    Saved fits hold these vectors, so their order is part of the file format.
    """

    @stage("Arranging the model")
    def __init__(self, model: Model, variant: int = 0, basis: Basis | None = None) -> None:
        """`variant` chooses the tree, if there are several. Earlier draws must be given their own `basis`."""
        self.model, self.variant, responses, fixed = model, variant, model.responses, model.fixed
        self.shapes = group_records(model)
        self.records = np.concatenate([shape.records.ravel() for shape in self.shapes])
        self.record_slices = dict(zip(self.shapes, slices([shape.records.size for shape in self.shapes]), strict=True))
        basis = basis or choose_basis(model)
        self.centre, self.basis = basis.centre, basis.matrix
        self.fixed_design, self.fixed_root = fixed.design @ self.basis, fixed.root @ self.basis
        designs = [self.fixed_design, *(c.design[:, : c.located * c.levels] for c in model.effect_slices)]
        arranged = indicators(self.records, len(responses.row)) @ sparse.diags_array(responses.root_weights)
        self.design = arranged @ sparse.hstack(designs, format="csr")
        given = np.concatenate([shape.effects.ravel() for shape in self.shapes])
        if (given >= 0).any():  # as if 0 were observed, with the predictor -u and so the residual u
            self.design = self.design - indicators(given, self.design.shape[1])
        self.design.sort_indices()  # now, and not behind the back of whoever holds its entries in order
        self.offset = self.weigh(model.offset + fixed.design @ self.centre)
        self.prior_shift = self.fixed_root.T @ (fixed.root @ (fixed.mean - self.centre))
        self.paths = [arranged @ matrix @ arranged.T for matrix in model.paths.matrices] if model.paths else []

        free = [max(len(response.data.cutpoints) - 3, 0) for response in responses.each]
        self.cutpoint_slices = slices(free)
        scalars = len(self.paths) + isinstance(model.variation, Scaled)
        derived = sum(len(component.effects) for component in model.components if component.loadings is not None)
        genomic = [len(term.parameter_names) for term in model.markers]
        head = slices([1, model.zero_cell + 1, sum(free), scalars, sum(genomic), self.design.shape[1], derived])
        self.deviance, self.covariances, self.cutpoints, self.scalars, self.genomic, self.effects, self.derived = head
        sizes = [len(term.traits) * len(term.genotypes.markers) for term in model.markers]
        sizes += [len(term.traits) * len(term.genotypes.ids) for term in model.markers] + [len(self.records)] * 2
        sizes += [(len(term.given.classes) - 1) * len(term.genotypes.markers) for term in model.markers]
        tail, terms = slices(sizes, self.derived.stop), len(genomic)
        self.latent, self.predictor = tail[2 * terms : 2 * terms + 2]
        self.reported, self.size = slice(self.effects.start, self.latent.start), tail[-1].stop
        places = slices(genomic, self.genomic.start), tail, tail[terms:], tail[2 * terms + 2 :]
        self.markers = {term: MarkerPlaces(*own) for term, *own in zip(model.markers, *places, strict=False)}

    def arrange(self, values: np.ndarray) -> np.ndarray:
        """From the model's order of records to this one."""
        return np.append(values, 0.0)[self.records]

    def weigh(self, values: np.ndarray) -> np.ndarray:
        """Arrange values that are on the scale of the latent variables."""
        return self.arrange(values * self.model.responses.root_weights)

    def observations(self, source: Source) -> np.ndarray:
        """The `y` of a density kernel. Of a family that can have weights, these are bounds on the latent variable."""
        response = self.model.responses.each[source.response]
        return response.data.y[:, source.rows] * self.model.responses.root_weights[response.records[0, source.rows]]

    @cached_property
    def log_jacobians(self) -> np.ndarray:
        """For each record, what its log density gains in going back from here to the units of its response."""
        responses = self.model.responses
        return self.arrange(np.log(responses.root_weights) * (responses.kind == Kind.OBSERVED))

    def fixed_effects(self, effects: np.ndarray) -> np.ndarray:
        """β, from rows of θ."""
        return self.centre + effects[:, : len(self.centre)] @ self.basis.T

    def first_non_finite(self, values: np.ndarray) -> str:
        """The part of a chain's values to blame."""
        covariances, model = values[self.covariances], self.model
        parts = {f"the variance of {term.label}": covariances[model.cells(term)] for term in model.terms}
        parts |= {own.name: self.matrix_of(own, covariances) for own in model.dispersions}
        parts |= {"the location effects": values[self.effects], "the deviance": values[self.deviance]}
        if np.isnan(values[self.effects]).all():  # their equations failed, and the variances then followed
            return "the equations of the location effects"
        return next((name for name, own in parts.items() if not np.isfinite(own).all()), "the other parameters")

    @property
    def record_places(self) -> np.ndarray:
        """Where each of the model's records is."""
        return np.argsort(self.records)[np.count_nonzero(self.records < 0) :]

    @property
    def gaussian(self) -> bool:
        """Whether every record is Gaussian or missing."""
        return not any(shape.active for shape in self.shapes)

    def matrix_of(self, component: Covariance, values: np.ndarray) -> np.ndarray:
        """A component's part of a vector that is laid out as the covariance matrices are."""
        return values[self.model.matrix_slices[component]].reshape(component.size, component.size)

    @cached_property
    def record_weights(self) -> sparse.dia_array:
        """A rough precision for each record, from its trait's spread. It is 0 for a missing one."""
        responses = self.model.responses
        return sparse.diags_array(self.arrange((responses.kind != Kind.MISSING) / responses.weighted_scale**2))

    @cached_property
    def information_root(self) -> sparse.csr_array:
        """The upper triangular root of the fixed effects' information, under `record_weights`."""
        design = self.design[:, : len(self.centre)]
        information = design.T @ self.record_weights @ design + self.fixed_root.T @ self.fixed_root
        return sparse.csr_array(np.linalg.cholesky(information.toarray()).T)

    def informative_levels(self, component: Component) -> int:
        """Its rank, but for residual blocks with no response at all."""
        cell = self.model.matrix_slices[component].start
        unseen = (shape for shape in self.shapes if not shape.seen)
        return component.rank - sum(shape.records.shape[1] * np.sum(np.diag(shape.cells) == cell) for shape in unseen)

    @cached_property
    def fields(self) -> list[FieldLayout]:
        return [FieldLayout(self.model, component, self.record_places) for component in self.model.fields]

    @cached_property
    def sparse_design(self) -> Sparse:
        return Sparse.of(self.design)

    @cached_property
    def all_roots(self) -> Sparse:
        return self._roots(self.model.random_components)

    def roots(self, components: list[Component]) -> Sparse:
        """Takes θ to its innovations, which have covariance Σ ⊗ I in these components and I for β. Others' are 0."""
        return self.all_roots if set(self.model.random_components) <= set(components) else self._roots(components)

    def _roots(self, components: list[Component]) -> Sparse:
        model = self.model
        roots = [
            c.root(self.variant) if c in components else sparse.csr_array((c.levels, c.levels))
            for c in model.random_components
            for _ in range(c.size)
        ]
        joined = sum(c.located * c.levels for c in model.residual_components)  # these have no prior of their own
        return Sparse.of(sparse.block_diag([self.fixed_root, *roots, sparse.csr_array((joined, joined))]))

    @cached_property
    def nodes(self) -> np.ndarray:
        """Each level of a component is a node of the equations. So are fixed effects that touch the same rows."""
        model = self.model
        touched = indicators(model.responses.row, model.responses.row.max() + 1).T @ abs(self.fixed_design) != 0
        _, fixed = np.unique(
            touched.T @ np.random.default_rng(0).integers(2**40, size=touched.shape[0]), return_inverse=True
        )
        levels = slices([component.levels for component in model.effect_slices], int(fixed.max(initial=-1)) + 1)
        own = (
            np.tile(np.arange(at.start, at.stop), c.located) for c, at in zip(model.effect_slices, levels, strict=True)
        )
        return np.concatenate([fixed, *own])

    # The precisions that C depends on are laid out as the covariance matrices are, with a 1 for β's prior in place of
    # their zero. Those of the residual blocks follow.

    def prior_shares(self, components: list[Component] | None = None) -> Iterator[Share]:
        """Those of β, and of these random components or else of all."""
        model, components = self.model, self.model.random_components if components is None else components
        _check_size(model, components, self.shapes)  # here, since a sampler without equations needs no room for them
        yield Share.of(self.fixed_root.T @ self.fixed_root, model.zero_cell)
        for component in components:
            assert not component.field, "its precision is not linear in Σ⁻¹ alone"
            inverse = component.precision(self.variant).tocoo()
            first, cell = model.effect_slices[component].start, model.matrix_slices[component].start
            for i, j in zip(*np.tril_indices(component.size), strict=True):
                corner = first + i * component.levels, first + j * component.levels
                yield Share.of(inverse, cell + i * component.size + j, *corner)

    def residual_shares(self, shape: Shape, source: int, by_block: bool = False) -> Iterator[Share]:
        """Wᵀ Ω W for a group's slots that are not missing. Ω is one matrix, or with `by_block` one for each block."""
        return self.cross_products(shape, source, self.design, self.design, by_block)

    def cross_products(
        self, shape: Shape, source: int, left: sparse.csr_array, right: sparse.csr_array, by_block: bool = False
    ) -> Iterator[Share]:
        """Likewise leftᵀ Ω right, for any two matrices that have a row for each record."""
        slots, blocks = shape.seen, shape.records.shape[1]
        rows = slices([blocks] * slots, self.record_slices[shape].start)
        lefts, rights = ([matrix[at] for at in rows] for matrix in (left, right))
        for i, j in np.ndindex(slots, slots):
            if by_block:
                yield Share.by_row(lefts[i], rights[j], source + (i * slots + j) * blocks)
            else:
                yield Share.of(lefts[i].T @ rights[j], source + i * slots + j)

    def precisions(self, residual: int) -> np.ndarray:
        """A vector for them, with room for so many residual ones."""
        return np.eye(1, self.model.zero_cell + 1 + residual, self.model.zero_cell)[0]


def _check_size(model: Model, components: list[Component], shapes: list[Shape]) -> None:
    """Against a low estimate of the entries of the equations: those of the priors, and those of the records."""
    entries = 0.0
    for component in components:
        entries += component.size * (component.size + 1) / 4 * component.precision_entries
    designs = [model.fixed.design, *(component.design for component in components)]
    each, order = np.append(sum(np.diff(design.indptr) for design in designs), 0), sum(d.shape[1] for d in designs)
    entries += min(sum((each[shape.records].sum(axis=0) ** 2.0).sum() for shape in shapes), order**2.0) / 4
    what = f"The {order:,} equations of this model, with about {entries:.1e} entries,"
    check_memory(
        _BYTES_PER_ENTRY * entries, what, "Use fewer columns in its covariance matrices, or prune the pedigree."
    )
