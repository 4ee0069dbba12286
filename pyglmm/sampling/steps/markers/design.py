"""A marker term arranged for sampling, and its place in the predictor."""

from collections.abc import Iterator
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyglmm.io.genotypes.store import ABSENT
from pyglmm.latent.layout import Layout
from pyglmm.latent.residual_fields import ResidualFields
from pyglmm.limits import check_memory
from pyglmm.linalg.codes import Codes, weighted_squares
from pyglmm.linalg.sparse import Sparse, indicators, indices
from pyglmm.model.families.base import Kind
from pyglmm.model.terms.markers import MarkerTerm

REBUILD_EVERY = 64  # iterations, after which the genomic values are summed afresh


class MarkedBlocks(NamedTuple):
    """How a term reaches the records of one group that have a residual. Each array is seen slots × blocks."""

    group: int
    traits: np.ndarray  # each record's place among the term's traits
    individuals: np.ndarray  # each record's individual, in the design's order
    roots: np.ndarray  # of the records' weights. All three arrays are 0 for a record that the term does not reach

    @property
    def joins_individuals(self) -> bool:
        """Whether any block holds records of two individuals."""
        return bool(((self.roots > 0) & (self.individuals != self.individuals.max(axis=0))).any())


class SlotPair(NamedTuple):
    """Two slots of a group, and the traits of their records. They have one element of the residual precision."""

    slots: tuple[int, int]
    traits: tuple[int, int]
    pattern: int


class MarkerDesign:
    """A marker term's genotypes and records, as all chains share them.

    Individuals with records come first, and products with the residuals stop after them.

    A pattern is the weight that each individual has in a `SlotPair`: without weights, its number of records there.
    Complete data have one pattern. `squares` holds the genotypes' sums of squares under those weights, as patterns ×
    markers.

    The design is `exact` if the likelihood of the genomic values is Gaussian, and independent between individuals. It
    has `curved` records if the term reaches any that have no residual, or whose residual is a field.
    """

    def __init__(self, term: MarkerTerm, layout: Layout) -> None:
        self.term, self.layout, self.places, genotypes = term, layout, layout.markers[term], term.genotypes
        model, responses, count = layout.model, layout.model.responses, len(genotypes.ids)
        self.incidence = Sparse.of(self._incidence(term.individual, count))
        self.informative = (term.individual >= 0) & (responses.kind != Kind.MISSING)
        seen = np.isin(np.arange(count), term.individual[self.informative])
        order = np.argsort(~seen, kind="stable")
        self.order, self.recorded = indices(order), int(seen.sum())
        self.padded = -(-self.recorded // 8) * 8  # so that every row of individuals starts on a cache line
        self.blocks = list(_blocks(term, layout, np.argsort(order)))
        patterns: dict[tuple[bytes, bytes], int] = {}
        self.pairs = [list(_pairs(blocks, patterns)) for blocks in self.blocks]
        marked = np.append(self.informative, False)
        self.reached = [i for i, shape in enumerate(layout.shapes) if marked[shape.records[: shape.seen]].any()]
        self.fields = ResidualFields.of(layout) if (self.informative & model.in_residual_field).any() else []
        self.curved = bool((self.informative & (model.residual_free | model.in_residual_field)).any())
        self.exact = not self.curved and not any(blocks.joins_individuals for blocks in self.blocks)

        codes = genotypes.codes if (np.diff(order) > 0).all() else genotypes.codes.take(order, axis=1)
        self.matrix = Codes(
            codes=codes,
            centres=genotypes.centres,
            steps=genotypes.steps,
            starts=indices(np.append(0, np.cumsum(genotypes.markers["missing"]))),
            gaps=np.concatenate([indices(np.nonzero(codes[part] == ABSENT)[1]) for part in genotypes.chunks()]),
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

    @property
    def scalar(self) -> bool:
        """Whether the scalar sweep can draw the term. It needs each of the term's records in a block of its own."""
        alone = all(((blocks.roots > 0).sum(axis=0) <= 1).all() for blocks in self.blocks)
        return self.term.given.scalar and self.exact and alone

    @cached_property
    def recorded_incidence(self) -> sparse.csr_array:
        """The matrix from traits × `padded` genomic values, in this order, to the records that have a response."""
        ranks = np.argsort(self.order)[self.term.individual]
        return self._incidence(np.where(self.informative, ranks, -1), self.padded)

    def _incidence(self, individuals: np.ndarray, count: int) -> sparse.csr_array:
        responses = self.layout.model.responses
        weighing = indicators(self.layout.records, len(responses.row)) @ sparse.diags_array(responses.root_weights)
        return sparse.csr_array(weighing @ self.term.incidence(responses.trait.codes, individuals, count))


def _blocks(term: MarkerTerm, layout: Layout, ranks: np.ndarray) -> Iterator[MarkedBlocks]:
    responses = layout.model.responses
    places = term.places(responses.trait.codes)
    for index, shape in enumerate(layout.shapes):
        records = shape.records[: shape.seen]
        individuals = np.append(term.individual, -1)[records]
        reached = (individuals >= 0) & shape.noisy[: shape.seen, None]
        if reached.any():
            roots = responses.root_weights[records]
            yield MarkedBlocks(index, reached * places[records], reached * ranks[individuals], reached * roots)


def _pairs(blocks: MarkedBlocks, patterns: dict[tuple[bytes, bytes], int]) -> Iterator[SlotPair]:
    """List a group's pairs. `patterns` numbers the distinct ones, by the bytes of their individuals and weights."""
    _, traits, individuals, roots = blocks
    present = [(slot, trait) for slot, row in enumerate(roots) for trait in np.unique(traits[slot, row > 0])]
    for (a, first), (b, second) in product(present, repeat=2):
        weights = roots[a] * roots[b] * (traits[a] == first) * (traits[b] == second)
        weights *= individuals[a] == individuals[b]
        key = individuals[a, weights > 0].astype(np.int64).tobytes(), weights[weights > 0].tobytes()
        yield SlotPair((a, b), (first, second), patterns.setdefault(key, len(patterns)))
