"""The records of a factor-analytic model, rotated site by site so that its specific effects can be integrated out.

Here a *site* is a column of the `fa` term and a *line* is one of its levels. With G = Λ Λᵀ + diag(ψ), the effects at
site e are F λₑ + sₑ. Each column of the scores F has the relationship matrix K as its covariance, and sₑ has ψₑ K.
Let Z take the lines to the site's records, and Z K Zᵀ = U diag(d) Uᵀ. Given the scores, the elements of Uᵀ y are then
independent, with variances ψₑ d + σₑ².
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyglmm.compiled import Indices, Matrix, Struct, Vector
from pyglmm.latent.layout import Layout
from pyglmm.limits import check_memory
from pyglmm.linalg.sparse import indices
from pyglmm.model.covariances.factors import Factored
from pyglmm.model.model import Component
from pyglmm.progress import interruptible, stage

_MOST_OTHER_EFFECTS = 500  # which are integrated out by dense algebra at each step
_NEGLIGIBLE = 1e-11  # of the largest eigenvalue


@dataclass(frozen=True, eq=False)
class Trials:
    """A model that this sampler can fit: one related `fa` term, beside a few fixed or independent effects."""

    layout: Layout
    component: Component
    others: list[Component]  # the other random components
    records: list[np.ndarray]  # of each site, in the layout
    residual_cells: list[int]  # where each site's residual variance is among the model's matrices

    @classmethod
    def find(cls, layout: Layout) -> "Trials | None":
        model = layout.model
        related = [c for c in model.random_components if c.relationship and isinstance(c.prior, Factored)]
        others = [c for c in model.random_components if c not in related]
        if len(related) != 1 or related[0].has_groups or any(c.size > 1 or not c.independent for c in others):
            return None
        if any(shape.seen > 1 for shape in layout.shapes):
            return None
        component, cells = related[0], np.full(len(layout.records), -1)
        for shape in (shape for shape in layout.shapes if shape.seen):
            cells[layout.seen_records(shape)] = shape.cells[0, 0]
        design = layout.design[:, model.effect_slices[component]].tocoo()
        if layout.design.shape[1] - design.shape[1] > _MOST_OTHER_EFFECTS:
            return None
        sites, seen = design.col // component.levels, cells[design.row] >= 0
        records = [np.unique(design.row[seen & (sites == site)]) for site in range(component.size)]
        if not np.array_equal(np.sort(np.concatenate(records)), np.flatnonzero(cells >= 0)):
            return None
        if any(len(set(cells[each])) != 1 for each in records):
            return None
        return cls(layout, component, others, records, [int(cells[each[0]]) for each in records])

    @property
    def other_effects(self) -> np.ndarray:
        """The places in θ of the fixed effects, and then of the effects of the other components."""
        return np.flatnonzero(self.layout.effects_of(self.others))


class Site(Struct):
    """One site's rotated records. The first of them have d > 0, and only those depend on the lines' effects."""

    lines: Indices  # among the lines that have a record at any site
    loadings: Matrix  # Uᵀ Z, as the first rotated records × `lines`
    eigenvalues: Vector  # d
    responses: Vector  # Uᵀ y, less the offset
    effects: Indices  # which of the other effects bear on this site
    design: Matrix  # those effects × rotated records
    residual_cell: int


class RotatedTrials:
    """The rotated sites, and a basis B in which a factor's scores are B ξ. Chains share them.

    The elements of ξ are independent a priori, and for typical variances they are also nearly independent given the
    records, with an sd near 1. Only the first columns of B bear on any record, and only their ξ are sampled by steps.
    """

    @stage("Decomposing the relationship matrix")
    def __init__(self, trials: Trials) -> None:
        layout, component, count = trials.layout, trials.component, trials.component.levels
        needed = 8.0 * (6 * count**2 + 3 * max(map(len, trials.records)) ** 2)
        check_memory(needed, f"Decomposing the relationships of {count:,} ids", "Use fewer ids.")
        kinship = component.covariance(layout.variant, sparse.eye_array(count))
        first, responses = layout.model.effect_slices[component].start, layout.weigh(layout.model.responses.start)
        designs = [
            layout.design[records][:, first + site * count : first + (site + 1) * count]
            for site, records in enumerate(trials.records)
        ]
        self.recorded = np.unique(np.concatenate([design.indices for design in designs]))
        self.sites, information, typical = list[Site](), np.zeros((count, count)), kinship.diagonal().mean()
        for records, design, cell in zip(trials.records, designs, trials.residual_cells, strict=True):
            values, vectors = _decomposed(design @ (design @ kinship).T)
            lines, other = np.unique(design.indices), layout.design[records][:, trials.other_effects]
            loadings, effects = vectors[: np.count_nonzero(values)] @ design[:, lines], np.unique(other.indices)
            site = Site(
                lines=indices(np.searchsorted(self.recorded, lines)),
                loadings=np.ascontiguousarray(loadings),
                eigenvalues=values,
                responses=vectors @ (responses - layout.offset)[records],
                effects=indices(effects),
                design=np.ascontiguousarray((vectors @ other[:, effects]).T),
                residual_cell=cell,
            )
            self.sites.append(site)
            information[np.ix_(lines, lines)] += loadings.T / (values[: len(loadings)] + 2 * typical) @ loadings
        values, vectors = _decomposed(kinship)
        root = (vectors * np.sqrt(values[:, None]))[values > 0]
        known, turn = _decomposed(root @ information @ root.T)
        self.prior_precisions = 1 / (1 + known)  # of ξ
        self.basis = turn @ root * np.sqrt(self.prior_precisions[:, None])  # Bᵀ
        self.sampled_basis = np.ascontiguousarray(self.basis[: np.count_nonzero(known), self.recorded])


def _decomposed(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the eigenvalues from the largest down, with those that are negligible as 0, and the eigenvectors as rows."""
    values, vectors = interruptible(np.linalg.eigh, matrix)
    return np.where(values > _NEGLIGIBLE * values[-1], values, 0.0)[::-1].copy(), vectors.T[::-1].copy()
