"""A model arranged for sampling. It is built once and shared by all chains."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyglmm.latent.basis import Basis, choose_basis
from pyglmm.latent.blocks import Shape, Source, group_records
from pyglmm.latent.fields import FieldCells
from pyglmm.latent.varying import VaryingDesign
from pyglmm.linalg.sparse import Sparse, indicators
from pyglmm.model.families.base import Kind
from pyglmm.model.model import Component, Covariance, Model, slices
from pyglmm.model.structural import Scaled
from pyglmm.progress import stage


class MarkerPlaces(NamedTuple):
    """Where a marker term is among a chain's values."""

    parameters: slice  # the genomic (co)variances, π, the scales, and the shares of BayesR
    effects: slice  # traits × markers
    values: slice  # traits × genotyped ids
    included: slice  # classes that have an effect × markers


class Layout:
    """A model's records and values in the order that samplers use.

    Records are in the order of their groups. β is rebased, and its centre's share is moved to `offset`.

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
        designs.append(sparse.diags_array(1 / responses.root_weights, format="csr")[:, model.carried_residuals >= 0])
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
        self.markers = {term: MarkerPlaces(*parts) for term, *parts in zip(model.markers, *places, strict=False)}

    def arrange(self, values: np.ndarray) -> np.ndarray:
        """Put values from the model's order of records into the layout's."""
        return np.append(values, 0.0)[self.records]

    def weigh(self, values: np.ndarray) -> np.ndarray:
        """Arrange values that are on the scale of the latent variables, and scale them by the weights' roots."""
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
        """Give β from rows of θ, whose first elements are in the layout's basis."""
        return self.centre + effects[:, : len(self.centre)] @ self.basis.T

    def first_non_finite(self, values: np.ndarray) -> str:
        """Name the part of a chain's values that first became infinite or NaN, for an error message."""
        covariances, model = values[self.covariances], self.model
        parts = {f"the variance of {term.label}": covariances[model.cells(term)] for term in model.terms}
        parts |= {each.name: self.matrix_of(each, covariances) for each in model.dispersions}
        parts |= {"the location effects": values[self.effects], "the deviance": values[self.deviance]}
        if np.isnan(values[self.effects]).all():  # their equations failed, and the variances then followed
            return "the equations of the location effects"
        return next((name for name, part in parts.items() if not np.isfinite(part).all()), "the other parameters")

    @property
    def record_places(self) -> np.ndarray:
        """The place in the layout of each of the model's records."""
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
        design = self.typical_design[:, : len(self.centre)]
        information = design.T @ self.record_weights @ design + self.fixed_root.T @ self.fixed_root
        return sparse.csr_array(np.linalg.cholesky(information.toarray()).T)

    def informative_levels(self, component: Component) -> int:
        """Give a component's rank, less its residual blocks that have no response at all."""
        cell = self.model.matrix_slices[component].start
        unseen = (shape for shape in self.shapes if not shape.seen)
        return component.rank - sum(shape.records.shape[1] * np.sum(np.diag(shape.cells) == cell) for shape in unseen)

    def seen_records(self, shape: Shape) -> np.ndarray:
        """Give the places of a shape's records that are not missing, as slots × blocks."""
        return np.r_[self.record_slices[shape]].reshape(shape.records.shape)[: shape.seen]

    @cached_property
    def fields(self) -> list[FieldCells]:
        return [FieldCells.of(self.model, c, self.record_places) for c in self.model.components if c.field]

    @cached_property
    def varying(self) -> VaryingDesign | None:
        return VaryingDesign(self.design, self.records, self.model.variation) if self.model.variation else None

    @property
    def typical_design(self) -> sparse.csr_array:
        """The design, with any multipliers at their starting values."""
        varying = self.varying
        return varying.like_design(self.design.data * varying.start[varying.owners]) if varying else self.design

    def effects_of(self, components: Iterable[Component], fixed: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Mark the elements of θ that are these components' effects, or these of the fixed effects."""
        chosen, components = np.zeros(self.design.shape[1], bool), list(components)
        chosen[: len(self.centre)][fixed] = True
        for component in components:
            chosen[self.model.effect_slices.get(component, slice(0))] = True
        for cells in (cells for cells in self.fields if cells.component in components):
            chosen[cells.effects[cells.effects >= 0]] = True
        return chosen

    @cached_property
    def sparse_design(self) -> Sparse:
        return Sparse.of(self.design)

    @cached_property
    def all_roots(self) -> Sparse:
        return self._roots(self.model.random_components)

    def roots(self, components: list[Component]) -> Sparse:
        """The matrix from θ to its innovations, with covariance Σ ⊗ I in these components, I for β and 0 elsewhere."""
        return self.all_roots if set(self.model.random_components) <= set(components) else self._roots(components)

    def _roots(self, components: list[Component]) -> Sparse:
        model = self.model
        roots = [
            c.root(self.variant) if c in components else sparse.csr_array((c.levels, c.levels))
            for c in model.random_components
            for _ in range(c.size)
        ]
        joined = self.design.shape[1] - len(self.centre) - sum(root.shape[0] for root in roots)  # to residuals
        return Sparse.of(sparse.block_diag([self.fixed_root, *roots, sparse.csr_array((joined, joined))]))

    @cached_property
    def first_nodes(self) -> dict[Component, int]:
        """The node of each component's first level. Numbers are left for as many nodes as there are fixed effects."""
        places = slices([component.levels for component in self.model.components], len(self.centre))
        return {component: place.start for component, place in zip(self.model.components, places, strict=True)}

    @cached_property
    def nodes(self) -> np.ndarray:
        """Each level of a component is a node of the equations. So are fixed effects that touch the same rows."""
        rows, nodes = self.model.responses.row, np.zeros(self.design.shape[1], int)
        touched = indicators(rows, rows.max() + 1).T @ abs(self.fixed_design) != 0
        hashes = touched.T @ np.random.default_rng(0).integers(2**40, size=touched.shape[0])
        nodes[: len(self.centre)] = np.unique(hashes, return_inverse=True)[1]
        for component, place in self.model.effect_slices.items():
            nodes[place] = self.first_nodes[component] + np.tile(np.arange(component.levels), component.located)
        for cells in self.fields:
            (carried,) = np.nonzero(cells.effects >= 0)
            nodes[cells.effects[carried]] = self.first_nodes[cells.component] + carried % cells.component.levels
        return nodes
