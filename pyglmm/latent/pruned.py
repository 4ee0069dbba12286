"""The model that chains sample: without the animals, tips and clades on which no record depends.

Its posterior is exactly that of the whole model with those effects integrated out. Given the rest, they follow their
prior, so `sampling/run/widening.py` adds them to the draws that are stored.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyglmm.latent.basis import Basis
from pyglmm.latent.layout import Layout
from pyglmm.latent.start import Start
from pyglmm.model.model import Component, Covariance, Term
from pyglmm.model.structural import Scaled
from pyglmm.relatedness import Relationship
from pyglmm.relatedness.pruning import Descent, prune


class PrunedModel:
    """A smaller model, and where its values are in the `whole` layout. It is the model itself if nothing can go."""

    def __init__(self, whole: Layout) -> None:
        self.whole, self.model = whole, whole.model
        self.descents: dict[Component, list[Descent]] = {}  # for each of the whole model's pruned components, by tree
        terms = [self._pruned(term) for term in whole.model.random]
        if self.descents:
            variation = whole.model.variation
            if isinstance(variation, Scaled):
                kept = self.kept_effects(0)
                variation = replace(variation, columns=variation.columns[kept[kept < len(variation.columns)]])
            self.model = replace(whole.model, random=tuple(terms), variation=variation)

    @cached_property
    def layout(self) -> Layout:
        """The smaller model's layout, for the first tree if there are several."""
        return self.layout_for(0) if self.descents else self.whole

    def layout_for(self, variant: int) -> Layout:
        return Layout(self.model, variant, Basis(self.whole.centre, self.whole.basis))

    def _pruned(self, term: Term) -> Term:
        related = term.relationship
        if related is None or term.is_field:
            return term
        records, used = _informative_records(self.whole), np.zeros(related.unknowns, bool)
        for component in term.components:
            used[component.design.indices[np.repeat(records, np.diff(component.design.indptr))] % len(used)] = True
        if (found := prune(related, used)) is None:
            return term
        smaller, descents = found
        self.descents |= dict.fromkeys(term.components, descents)
        kept, design = descents[0].kept, term.design
        if related.loadings is not None:
            design = design @ sparse.block_diag([related.loadings] * len(term.columns), format="csr")
        return replace(
            term,
            levels=smaller.ids,
            design=_kept_columns(design, kept, used),
            components=tuple(_component(component, term, smaller, kept, used) for component in term.components),
            relationship=smaller,
        )

    def start(self, start: Start) -> Start:
        """Restate the user's starting values for the smaller model."""
        twins: dict[Covariance, Covariance] = dict(zip(self.whole.model.components, self.model.components, strict=True))
        return replace(start, matrices={twins.get(key, key): value for key, value in start.matrices.items()})

    def descent(self, component: Component, variant: int) -> Descent:
        return self.descents[component][variant % component.variants]

    def kept_effects(self, variant: int) -> np.ndarray:
        """Give the place in the whole model's θ of each element of the smaller one's."""
        places, parts, done = np.arange(self.whole.design.shape[1]), [], 0
        for component in self.descents:
            place, descent = self.whole.model.effect_slices[component], self.descent(component, variant)
            by_column = places[place].reshape(-1, len(descent.kept) + len(descent.dropped))
            parts += [places[done : place.start], by_column[:, descent.kept].ravel()]
            done = place.stop
        return np.concatenate([*parts, places[done:]])

    def kept_values(self, variant: int) -> np.ndarray:
        """Give the place among the whole layout's values of each of the smaller layout's."""
        whole, first = self.whole, self.whole.effects.start
        derived = [
            first + np.r_[place]
            for component, place in whole.model.reported_slices.items()
            if component.loadings is not None and component not in self.descents
        ]
        effects = first + self.kept_effects(variant)
        return np.concatenate([np.arange(first), effects, *derived, np.arange(whole.derived.stop, whole.size)])


def _informative_records(layout: Layout) -> np.ndarray:
    """Mark all the records but those that are missing, with every other of their residual block, and cause nothing."""
    model = layout.model
    informative = model.responses.seen | model.in_residual_field
    if model.paths or model.variation:
        return np.ones_like(informative)
    for shape in (shape for shape in layout.shapes if shape.seen):
        informative[shape.records[shape.records >= 0]] = True
    return informative


def _component(whole: Component, term: Term, related: Relationship, kept: np.ndarray, used: np.ndarray) -> Component:
    """Make the smaller component. It has no loadings, since the effects that follow from them are added later too."""
    columns = whole.effects[:: len(term.levels)] // len(term.levels)
    effects = (columns[:, None] * len(kept) + np.arange(len(kept))).ravel()
    design = _kept_columns(whole.design, kept, used)
    return replace(whole, design=design, effects=effects, loadings=None, relationship=related)


def _kept_columns(design: sparse.csr_array, kept: np.ndarray, used: np.ndarray) -> sparse.csr_array:
    """Take the kept unknowns' columns from each block of a design. Only those that are `used` keep their entries."""
    columns = (np.arange(0, design.shape[1], len(used))[:, None] + kept).ravel()
    smaller = sparse.csr_array(design[:, columns])
    smaller.data = smaller.data * used[kept[smaller.indices % len(kept)]]
    smaller.eliminate_zeros()
    return smaller
