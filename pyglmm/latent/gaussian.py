"""The latent Gaussian model: the one place where the mixed model equations are assembled from their terms."""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pyglmm.compiled import Vector
from pyglmm.compiled.random import Random
from pyglmm.latent.factorisation import Derivatives, Factorisation, factorise, read_data
from pyglmm.latent.fields import FieldCells
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import State, new_state
from pyglmm.latent.terms.base import BYTES_PER_ENTRY, PrecisionTerm, Unknowns
from pyglmm.latent.terms.blocks import ResidualBlocks, SettledBlocks
from pyglmm.latent.terms.fields import FieldTerm
from pyglmm.latent.terms.given import DenseBlocks, GivenBlocks, GivenPart
from pyglmm.latent.terms.kronecker import Kronecker
from pyglmm.latent.terms.rows import FixedPrior, Idle
from pyglmm.latent.terms.varying import VaryingBlocks
from pyglmm.limits import check_memory
from pyglmm.linalg.builtin import Builtin
from pyglmm.linalg.equations import Analysis, Share
from pyglmm.linalg.selected_inverse import selected_inverse
from pyglmm.linalg.sparse import indices
from pyglmm.model.model import Component, slices


class LatentGaussian:
    """The joint normal distribution of the effects and the records, with some effects free and the rest held.

    The free effects are the unknowns of the equations, and can be integrated out or drawn. Chains share this object,
    and each has a `Factorisation` of its own. A term that depends neither on a free effect nor on a matrix that moves
    is constant, and is left out.

    Parameters
    ----------
    solver, worth
        The choice of a solver, as `Analysis` takes it.
    free
        For each element of θ, whether it is free. By default all are.
    moved
        The components whose matrices may change between the likelihoods that are compared. By default all may.
    given
        The records for which the caller supplies the precision. The others are Gaussian given the state's latent
        variables. With `dense`, their cross-products may be taken by BLAS, which the caller must leave to `write`.
    fields, blocks
        The fields, in place of the layout's, and whether the records in residual blocks are part of the model.
    merge_fixed
        Whether a few fixed effects share one node. That is quicker beside a large Σ, where each would pad a tile.
    settled
        Whether the records and the offset stay as the layout has them, so that only the held effects must be read.
    wanted
        Entries of C⁻¹ that the selected inverse must have, though C has none there.
    """

    def __init__(
        self,
        layout: Layout,
        solver: str,
        worth: float = math.inf,
        *,
        free: np.ndarray | None = None,
        moved: Collection[Component] | None = None,
        given: Sequence[GivenPart] = (),
        dense: bool = False,
        fields: Sequence[FieldCells] | None = None,
        blocks: bool = True,
        merge_fixed: bool = False,
        settled: bool = False,
        wanted: Iterable[Share] = (),
    ) -> None:
        model, self.layout = layout.model, layout
        free = np.ones(layout.design.shape[1], bool) if free is None else free
        self._touched = np.append(abs(layout.design) @ free > 0, False)  # by a free effect, for each record
        self._moved = model.components if moved is None else moved
        components = [c for c, place in model.effect_slices.items() if free[place].any()]
        _check_size(layout, components)

        fields = [cells for cells in (layout.fields if fields is None else fields) if self._matters(cells, free)]
        nodes = _nodes(layout, free, fields, merge_fixed * max((c.size for c in components), default=0))
        unknowns = self.unknowns = Unknowns(free, max(len(nodes), 1))
        hidden = slices([len(cells.hidden) for cells in fields], len(unknowns.places))
        self.fields = [
            FieldTerm(layout, cells, unknowns, place.start) for cells, place in zip(fields, hidden, strict=True)
        ]
        kind = DenseBlocks if dense and DenseBlocks.suits(layout, list(given), len(nodes)) else GivenBlocks
        self.given = kind(layout, list(given), unknowns)
        terms: list[PrecisionTerm] = [] if len(nodes) else [Idle()]
        terms += [FixedPrior(layout, unknowns)] if free[: len(layout.centre)].any() else []
        terms += [Kronecker(layout, c, unknowns) for c in components if c in model.plain_components]
        terms += [*(self._residual_blocks(given, settled) if blocks else ()), *self.fields, self.given]

        self.places = dict(zip(terms, slices([term.count for term in terms]), strict=True))  # of their coefficients
        self.shift_places = dict(zip(terms, slices([len(term.shift_rows) for term in terms]), strict=True))
        shares = [*(share for term, place in self.places.items() for share in term.shares(place.start)), *wanted]
        self.analysis = Analysis(shares, nodes if len(nodes) else np.zeros(1, int), solver, worth)

    def _matters(self, cells: FieldCells, free: np.ndarray) -> bool:
        touched = np.append(free, False)[cells.effects] | self._touched[cells.observed]
        return cells.component in self._moved or bool(touched.any())

    def _residual_blocks(self, given: Sequence[GivenPart], settled: bool) -> Iterator[PrecisionTerm]:
        layout, is_given = self.layout, np.zeros(len(self.layout.records), bool)
        for part in given:
            is_given[part.records] = True
        moved = np.concatenate([[], *(np.r_[layout.model.matrix_slices[component]] for component in self._moved)])
        for shape in layout.shapes:
            records, cells = layout.seen_records(shape), shape.cells[: shape.seen, : shape.seen]
            kind = VaryingBlocks if layout.varying else ResidualBlocks
            if not np.isin(cells, moved).any():
                records = records[:, self._touched[records].any(axis=0)]
                kind = SettledBlocks if settled else kind
            if records.size and not is_given[records].any():
                yield kind(layout, records, cells, self.unknowns)

    @property
    def factors(self) -> bool:
        """Whether the solver makes a factor, without which there is neither a likelihood nor a direct draw."""
        return self.analysis.method.factors

    @property
    def differentiable(self) -> bool:
        """Whether the solver gives a selected inverse, which `derivatives` needs."""
        return isinstance(self.analysis.method, Builtin)

    @property
    def cost(self) -> float:
        """The cost of a factorisation, in about nanoseconds."""
        return self.analysis.cost + self.given.cost

    @cached_property
    def _shift_pattern(self) -> dict[str, Any]:
        rows = np.concatenate([term.shift_rows for term in self.places])
        sources = np.concatenate([place.start + term.shift_sources for term, place in self.places.items()])
        return {"shift_rows": indices(rows), "shift_sources": indices(sources)}

    def factorisation(self, state: State) -> Factorisation:
        """Bind the model to a state, and read the state's data. `factorise` must come before any other use."""
        given = self.places[self.given]
        coefficients, squares, log_dets = np.zeros(given.stop), np.zeros(given.start), np.zeros((len(self.places), 1))
        weights, readers, setters = np.zeros(self.shift_places[self.given].stop), [], []
        for (term, place), log_det in zip(self.places.items(), log_dets, strict=True):
            readers += term.bind_data(state, weights[self.shift_places[term]], squares[place])
            setters += term.bind_coefficients(state, coefficients[place], log_det)
        here = Factorisation(
            state=state,
            equations=self.analysis.equations(coefficients),
            read_data=readers,
            set_coefficients=setters,
            log_dets=log_dets.ravel(),
            square_weights=squares,
            shift_weights=weights,
            shift=np.zeros(self.unknowns.order),
            free=indices(self.unknowns.places),
            mean=np.zeros(self.analysis.method.white),
            **self._shift_pattern,
        )
        read_data(here)
        return here

    def coefficients(self, here: Factorisation, term: PrecisionTerm) -> Vector:
        """View one term's coefficients in a factorisation."""
        return here.equations.precisions[self.places[term]]

    def derivatives(self, here: Factorisation, by_covariances: Vector | None = None) -> Derivatives:
        """Bind the selected inverse, and with `by_covariances` the way back to the model's matrices too."""
        method, pattern, system = self.analysis.method, self.analysis.pattern, here.equations.solver.system
        assert isinstance(method, Builtin)
        inverse, by_coefficients = np.zeros(len(system.values)), np.zeros(len(here.equations.precisions))
        pull_back = [
            call
            for term, place in self.places.items()
            if by_covariances is not None
            for call in term.bind_gradient(
                here.state, self.coefficients(here, term), by_coefficients[place], by_covariances
            )
        ]
        return Derivatives(
            factorisation=here,
            invert=selected_inverse(method, system, inverse),
            inverse=inverse,
            entry_rows=pattern.rows,
            entry_columns=pattern.columns,
            entry_places=method.positions,
            pull_back=pull_back,
            by_coefficients=by_coefficients,
            by_covariances=np.zeros(0) if by_covariances is None else by_covariances,
        )


def log_prior_constant(layout: Layout, free: np.ndarray) -> float:
    """Give what the likelihood leaves out of the free effects' prior density: -log|A| / 2 and the like for β."""
    model, state = layout.model, new_state(layout, Random.seeded(0))
    for component in model.plain_components:
        np.fill_diagonal(layout.matrix_of(component, state.covariances), 1.0)
    free = free & layout.effects_of(model.plain_components)
    prior = LatentGaussian(layout, "builtin", free=free, fields=(), blocks=False)
    here = prior.factorisation(state)
    factorise(here)
    return here.log_det / 2


def _nodes(layout: Layout, free: np.ndarray, fields: list[FieldCells], tile: int) -> np.ndarray:
    """Give each unknown its node in the equations. Fixed effects that fill no more than two tiles share one."""
    nodes, fixed = layout.nodes[free], np.count_nonzero(free[: len(layout.centre)])
    if fixed <= 2 * tile:
        nodes[:fixed] = 0
    hidden = [layout.first_nodes[cells.component] + cells.hidden % cells.component.levels for cells in fields]
    return np.unique(np.concatenate([nodes, *hidden]), return_inverse=True)[1]


def _check_size(layout: Layout, components: list[Component]) -> None:
    """Check the memory against a low estimate of the entries of the equations, from the priors and from the records."""
    entries = sum(c.size * (c.size + 1) / 4 * c.precision_entries for c in components)
    designs = [layout.model.fixed.design, *(component.design for component in components)]
    each, order = np.append(sum(np.diff(design.indptr) for design in designs), 0), sum(d.shape[1] for d in designs)
    entries += min(sum((each[shape.records].sum(axis=0) ** 2.0).sum() for shape in layout.shapes), order**2.0) / 4
    what = f"The {order:,} equations of this model, with about {entries:.1e} entries,"
    check_memory(
        BYTES_PER_ENTRY * entries, what, "Use fewer columns in its covariance matrices, or prune the pedigree."
    )
