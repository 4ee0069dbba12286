"""A marker term arranged for sampling, and its place in the predictor."""

import numpy as np

from pyglmm.compiled import Call, Struct, Vector, kernel
from pyglmm.errors import PyglmmError
from pyglmm.io.genotypes.store import ABSENT
from pyglmm.linalg.codes import Codes, weighted_squares
from pyglmm.linalg.dense import copy
from pyglmm.linalg.sparse import Sparse, add_product, indicators, indices
from pyglmm.model.markers import MarkerTerm
from pyglmm.sampling.problem.layout import Layout
from pyglmm.sampling.problem.state import State, predict
from pyglmm.sampling.steps.base import Step


class MarkerDesign:
    """What chains share. Individuals with records come first, and products with the residuals stop after them."""

    def __init__(self, term: MarkerTerm, layout: Layout) -> None:
        self.term, self.places, genotypes = term, layout.markers[term], term.genotypes
        individual, count = np.append(term.individual, -1)[layout.records], len(genotypes.ids)
        self.incidence = Sparse.of(indicators(individual, count))
        # The records of one slot of one group have one precision.
        slots: dict[tuple[int, int], np.ndarray] = {}
        for index, shape in enumerate(layout.shapes):
            own = individual[layout.record_slices[shape]].reshape(shape.records.shape)[: shape.seen]
            if ((own >= 0).sum(axis=0) > 1).any():
                raise PyglmmError("Marker effects cannot go with an rcov that correlates records of their own trait.")
            slots |= {(index, slot): row for slot, row in enumerate(own) if (row >= 0).any()}
        counts = np.array([np.bincount(row + 1, minlength=count + 1)[1:] for row in slots.values()], np.float64)
        order = np.argsort(~counts.any(axis=0), kind="stable")
        self.order, self.recorded = indices(order), int(counts.any(axis=0).sum())
        self.slots = {key: indices(np.append(np.argsort(order), count)[row]) for key, row in slots.items()}

        codes = genotypes.codes if (np.diff(order) > 0).all() else genotypes.codes.take(order, axis=1)
        self.matrix = Codes(
            codes=codes,
            centres=genotypes.centres,
            steps=genotypes.steps,
            starts=indices(np.append(0, np.cumsum(genotypes.markers["missing"]))),
            gaps=np.concatenate([indices(np.nonzero(codes[own] == ABSENT)[1]) for own in genotypes.chunks()]),
        )
        self.squares = np.zeros((len(slots), len(codes)))
        for weights, out in zip(counts, self.squares, strict=True):
            weighted_squares(self.matrix, weights[order], np.zeros(count), out)


class _Values(Struct):
    incidence: Sparse
    values: Vector


class _Offset(Struct):
    state: State
    base: Vector
    terms: list[_Values]


def refresh(state: State, layout: Layout, designs: list[MarkerDesign]) -> Step:
    """The other steps see the genomic values as part of the offset."""
    terms = [_Values(incidence=design.incidence, values=state.values[design.places.values]) for design in designs]
    return Step(Call.of(_refresh, _Offset(state=state, base=layout.offset, terms=terms)))


@kernel
def _refresh(step: _Offset) -> None:
    copy(step.base, step.state.offset)
    for term in step.terms:
        add_product(term.incidence, term.values, step.state.offset)
    predict(step.state)
