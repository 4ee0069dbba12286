"""The steps that a marker term needs."""

from pyglmm.compiled import Call, Struct, Vector, kernel
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import State
from pyglmm.linalg.sparse import Sparse, add_product
from pyglmm.model.terms.markers import MarkerTerm
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.markers.chunks import Chunks
from pyglmm.sampling.steps.markers.design import MarkerDesign
from pyglmm.sampling.steps.markers.likelihood import bind_likelihood
from pyglmm.sampling.steps.markers.mixture import new_mixture
from pyglmm.sampling.steps.markers.records import new_records
from pyglmm.sampling.steps.markers.scalars import scalar_sweep
from pyglmm.sampling.steps.markers.shares import share_move
from pyglmm.sampling.steps.markers.vectors import vector_sweep


class MarkerMoves:
    """A marker term as a contribution. The other steps see its genomic values as part of the offset."""

    def __init__(self, term: MarkerTerm, layout: Layout) -> None:
        self.design = MarkerDesign(term, layout)

    def steps(self, state: State, effects_held: bool) -> list[Step]:
        """Make the move of the shares, and then the sweep, which is last because it reports the genomic variance."""
        design, records = self.design, new_records(state, self.design)
        likelihood, learnt = ([], ()) if design.exact else bind_likelihood(state, design, records)
        mixture = new_mixture(state, design, records, likelihood)
        chunks = Chunks.of(mixture)
        if design.scalar:
            variances = mixture.covariance[0] if design.term.given.common else mixture.variances
            sweep = scalar_sweep(state, design, variances, mixture.visit_ratio)
        else:
            sweep = vector_sweep(mixture, chunks).remembering(*learnt)
        return [*share_move(mixture, chunks), sweep]

    def apply(self, state: State) -> Call:
        values = state.values[self.design.places.values]
        return Call.of(_add_values, _GenomicValues(incidence=self.design.incidence, values=values, offset=state.offset))


class _GenomicValues(Struct):
    incidence: Sparse
    values: Vector
    offset: Vector


@kernel
def _add_values(term: _GenomicValues) -> None:
    add_product(term.incidence, term.values, term.offset)
