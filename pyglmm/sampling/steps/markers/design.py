"""A marker term arranged for sampling, and its place in the predictor."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyglmm.errors import PyglmmError
from pyglmm.io.genotypes.store import ABSENT
from pyglmm.latent.layout import Layout
from pyglmm.limits import check_memory
from pyglmm.linalg.codes import Codes, weighted_squares
from pyglmm.linalg.sparse import Sparse, indicators, indices
from pyglmm.model.families.base import Kind
from pyglmm.model.terms.markers import MarkerTerm

REBUILD_EVERY = 64  # iterations, after which the genomic values are summed afresh


class MarkedBlocks(NamedTuple):
    """How a term reaches the records of one group that are not missing. Each array is slots × blocks."""

    group: int
    traits: np.ndarray  # among the term's
    individuals: np.ndarray  # in the design's order
    roots: np.ndarray  # of the records' weights. It is 0 for a record of another trait, and so are the other two


class SlotPair(NamedTuple):
    """Two slots of a group, and the traits of their records. They have one element of the residual precision."""

    slots: tuple[int, int]
    traits: tuple[int, int]
    pattern: int


class MarkerDesign:
    """What chains share. Individuals with records come first, and products with the residuals stop after them.

    A pattern is the weight that each individual has in a `SlotPair`: without weights, its number of records there.
    Complete data have one pattern. `squares` is patterns × markers, of the genotypes' sums of squares under those
    weights.
    """

    def __init__(self, term: MarkerTerm, layout: Layout) -> None:
        self.term, self.places, genotypes = term, layout.markers[term], term.genotypes
        responses, count = layout.model.responses, len(genotypes.ids)
        weighing = indicators(layout.records, len(responses.row)) @ sparse.diags_array(responses.root_weights)
        self.incidence = Sparse.of(weighing @ term.incidence(responses.trait.codes, term.individual, count))
        seen = np.isin(np.arange(count), term.individual[responses.kind != Kind.MISSING])
        order = np.argsort(~seen, kind="stable")
        self.order, self.recorded = indices(order), int(seen.sum())
        self.blocks = list(_blocks(term, layout, np.argsort(order)))
        patterns: dict[tuple[bytes, bytes], int] = {}
        self.pairs = [list(_pairs(blocks, patterns)) for blocks in self.blocks]

        codes = genotypes.codes if (np.diff(order) > 0).all() else genotypes.codes.take(order, axis=1)
        self.matrix = Codes(
            codes=codes,
            centres=genotypes.centres,
            steps=genotypes.steps,
            starts=indices(np.append(0, np.cumsum(genotypes.markers["missing"]))),
            gaps=np.concatenate([indices(np.nonzero(codes[own] == ABSENT)[1]) for own in genotypes.chunks()]),
        )
        what = f"A sum of squares for each of {len(codes):,} markers and {len(patterns):,} patterns of records"
        check_memory(8.0 * len(patterns) * len(codes), what, "Use fewer traits, or one column of weights for them all.")
        self.squares = np.zeros((len(patterns), len(codes)))
        for (individuals, weights), number in patterns.items():
            places = np.frombuffer(individuals, np.int64)
            pattern = np.bincount(places, np.frombuffer(weights), self.recorded).astype(float)
            weighted_squares(self.matrix, pattern, np.zeros(self.recorded), self.squares[number])
            if number == 0:
                self.first_pattern = pattern


def _blocks(term: MarkerTerm, layout: Layout, ranks: np.ndarray) -> Iterator[MarkedBlocks]:
    responses = layout.model.responses
    places = term.places(responses.trait.codes)
    for index, shape in enumerate(layout.shapes):
        records = shape.records[: shape.seen]
        individuals = np.append(term.individual, -1)[records]
        if not (own := individuals >= 0).any():
            continue
        if term.given.scalar and (own.sum(axis=0) > 1).any():
            raise PyglmmError("Marker effects cannot go with an rcov that correlates records of their own trait.")
        if (own & (individuals != individuals.max(axis=0))).any():
            raise PyglmmError("Marker effects cannot go with an rcov that correlates the records of different ids.")
        yield MarkedBlocks(
            index, own * places[records], own * ranks[individuals], own * responses.root_weights[records]
        )


def _pairs(blocks: MarkedBlocks, patterns: dict[tuple[bytes, bytes], int]) -> Iterator[SlotPair]:
    """List a group's pairs. `patterns` numbers the distinct ones, by the bytes of their individuals and weights."""
    _, traits, individuals, roots = blocks
    present = [(slot, trait) for slot, own in enumerate(roots) for trait in np.unique(traits[slot, own > 0])]
    for (a, first), (b, second) in product(present, repeat=2):
        weights = roots[a] * roots[b] * (traits[a] == first) * (traits[b] == second)
        key = individuals[a, weights > 0].astype(np.int64).tobytes(), weights[weights > 0].tobytes()
        yield SlotPair((a, b), (first, second), patterns.setdefault(key, len(patterns)))
