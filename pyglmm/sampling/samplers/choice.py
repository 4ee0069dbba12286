"""The samplers by name, and how "auto" chooses."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from pyglmm.errors import PyglmmError, listing
from pyglmm.latent.grid import find_grid
from pyglmm.latent.layout import Layout
from pyglmm.linalg.equations import AUTO_WITHOUT_CHOLMOD, Analysis
from pyglmm.sampling.samplers import costs
from pyglmm.sampling.samplers.adaptive import Adaptive
from pyglmm.sampling.samplers.collapsed import CollapsedSampler, EffectBlocks, large_terms
from pyglmm.sampling.samplers.gibbs import Gibbs, Hybrid
from pyglmm.sampling.samplers.gradient import GradientSampler
from pyglmm.sampling.samplers.heterogeneous.sampler import Alternating, Langevin, Normal
from pyglmm.sampling.samplers.marginal.pilot import run_pilot
from pyglmm.sampling.samplers.marginal.sampler import FEW_COORDINATES, MarginalSampler
from pyglmm.sampling.samplers.noncentred.sampler import NonCentredSampler
from pyglmm.sampling.samplers.scheme import Sampler
from pyglmm.sampling.samplers.series import SeriesSampler
from pyglmm.sampling.samplers.spectral.sampler import SpectralSampler
from pyglmm.sampling.targets import marginal
from pyglmm.sampling.targets.coordinates import Parameterisation

# Each is made from a layout, a solver's name and `slice`, and has an `obstacle` that says what it cannot fit.
_PUBLISHED: dict[str, Any] = {
    "gibbs": Gibbs,
    "hybrid": Hybrid,
    "adaptive": Adaptive,
    "lh": Langevin,
    "nx": Normal,
    "nxlh": Alternating,
}
SAMPLERS = ("auto", *_PUBLISHED)

# A marginal iteration is worth about this many Gibbs iterations, so a factor may cost as many iterative solves.
_WORTH = 20.0
_MOST_PRODUCTS = 1e8  # of columns, which the marginal sampler stores for each record that has a site
# The marginal sampler follows a second mode best, and its burn-in counts for less in a long run. So it is taken at once
# below this cost, and otherwise unless another scheme is this many times cheaper.
_QUICK = 1e9
_PREFERENCE = 2


def choose(name: str, layout: Layout, solver: str, slice_binary: bool) -> Sampler:
    """`name` is one of `SAMPLERS`, or the `name` of a sampler that "auto" chose before."""
    if layout.fields:
        return _for_fields(name, layout, solver)
    if name not in _PUBLISHED:
        return _Auto(layout, solver, slice_binary).cheapest(name)
    if obstacle := _PUBLISHED[name].obstacle(layout, solver):
        able = ["auto", *(other for other, kind in _PUBLISHED.items() if not kind.obstacle(layout, solver))]
        raise PyglmmError(f'sampler="{name}" cannot fit a model with {obstacle}. These can: {listing(able, 10)}.')
    return _PUBLISHED[name](layout, solver, slice_binary)


def _for_fields(name: str, layout: Layout, solver: str) -> Sampler:
    """Only two schemes know them."""
    label = next(term.label for term in layout.model.terms if term.is_field)
    if name in _PUBLISHED:
        raise PyglmmError(f'sampler="{name}" cannot fit a model with {label}. Use sampler="auto".')
    if obstacle := marginal.obstacle(layout, solver):
        raise PyglmmError(f"{label} cannot be fitted with {obstacle}.")
    wanted = name == "marginal-series" or (name == "auto" and _suits_series(layout, solver))
    if wanted and (series := SeriesSampler(layout, AUTO_WITHOUT_CHOLMOD if solver == "auto" else solver)).sound:
        return series
    analysis = marginal.analyse(layout, solver, math.inf)
    if not analysis.method.factors:
        raise PyglmmError(
            f'{label} needs equations that can be factored, and these fill in too much for solver="auto". Simplify the '
            'model, or wait for solver="builtin" or "cholmod".'
        )
    if not (pilot := run_pilot(layout, analysis)):
        raise PyglmmError(
            f"{label} cannot be fitted here, because a variance is too near zero or a correlation too near 1 for the "
            "likelihood to be computed. Remove any response that the model fits exactly, or give priors with V and nu."
        )
    return MarginalSampler(layout, analysis, pilot)


def _suits_series(layout: Layout, solver: str) -> bool:
    """It takes the Gaussian models that have too many coordinates for one proposal of the marginal sampler."""
    plain = layout.gaussian and not _joins_effects(layout)
    return plain and solver != "cholmod" and Parameterisation.of(layout).dimension > FEW_COORDINATES


def _joins_effects(layout: Layout) -> bool:
    """Whether a residual block holds random effects, as under `covu`. The blocks of `Collapsed` cannot have those."""
    return any(shape.seen != shape.observed for shape in layout.shapes)


@dataclass
class _Option:
    """A scheme that may suit the model. Finding its cost can take long, so it comes with a cheap lower bound."""

    name: str
    cost: float
    refine: Callable[[], float] | None  # gives the cost itself, which is infinite if the scheme turns out not to apply
    build: Callable[[], Sampler | None]  # gives None if the pilot run finds that the scheme would be inaccurate


class _Auto:
    def __init__(self, layout: Layout, solver: str, slice_binary: bool) -> None:
        self.layout, self.solver, self.slice_binary = layout, solver, slice_binary

    def cheapest(self, name: str) -> Sampler:
        """Refine the least bound until it is a cost. A named scheme goes first, whatever it costs."""
        options = list(self.options())
        while options:
            best = min(options, key=lambda option: (option.name != name, option.cost))
            if best.refine:
                best.cost, best.refine = best.refine(), None
                if best.cost < math.inf:
                    continue
            elif sampler := best.build():
                return sampler
            options.remove(best)
        return self.last_resort()

    def options(self) -> Iterator[_Option]:
        layout, model = self.layout, self.layout.model
        least = costs.least_factor_cost(layout)
        factor = least + costs.dense_factor_cost(layout)
        if not Gibbs.obstacle(layout, self.solver):
            yield _Option("interweaving", costs.gibbs(layout, least), self.gibbs_cost, lambda: self.gibbs)
        if self.solver == "pcg" or marginal.structural_obstacle(layout):
            return
        if not marginal.obstacle(layout, self.solver) and _stored_products(layout) <= _MOST_PRODUCTS:
            cost = partial(self.cost_with_factor, _marginal_cost)
            yield _Option("marginal", _marginal_cost(layout, factor), cost, self.marginal)
        if self.solver == "auto" and not NonCentredSampler.obstacle(layout):
            yield _Option("non-centred", costs.noncentred(layout), None, partial(_if_sound, NonCentredSampler(layout)))
        if self.solver != "cholmod" and not model.residual_free.any() and not _joins_effects(layout):
            yield from self.block_options(factor)

    def block_options(self, factor: float) -> Iterator[_Option]:
        """The schemes that integrate effects out given Gaussian responses or latent variables."""
        layout, terms = self.layout, list(self.layout.model.random)
        solver = AUTO_WITHOUT_CHOLMOD if self.solver == "auto" else self.solver
        if layout.gaussian and all(component.prior.charted for component in layout.model.components):
            yield _Option(
                "marginal-hamiltonian",
                costs.marginal_hamiltonian(layout, factor),
                partial(self.cost_with_factor, costs.marginal_hamiltonian),
                lambda: _if_sound(CollapsedSampler(layout, EffectBlocks.whole(layout, solver, _WORTH))),
            )
        if len(large_terms(terms)) > 1:
            bound = costs.collapsed(layout, 12 * costs.dense_factor_cost(layout) / len(terms) ** 3)
            yield _lazily(
                "collapsed", bound, lambda: CollapsedSampler(layout, EffectBlocks.by_term(layout, terms, solver))
            )
        for term in terms if self.solver == "auto" else ():
            if all(c.rank == c.levels for c in term.components) and (grid := find_grid(layout, term)):
                bound = costs.spectral(grid, costs.spectral_iteration(grid, len(terms) > 1 or not grid.complete))
                yield _lazily("spectral", bound, partial(SpectralSampler, grid))

    @cached_property
    def analysis(self) -> Analysis:
        return marginal.analyse(self.layout, self.solver, _WORTH)

    def cost_with_factor(self, cost: Callable[[Layout, float], float]) -> float:
        return cost(self.layout, self.analysis.cost) if self.analysis.method.factors else math.inf

    def marginal(self) -> MarginalSampler | None:
        pilot = run_pilot(self.layout, self.analysis)
        return MarginalSampler(self.layout, self.analysis, pilot) if pilot else None

    @cached_property
    def gibbs(self) -> Gibbs:
        unfactored = "analysis" in vars(self) and not self.analysis.method.factors  # then ordering need not fail twice
        return Gibbs(self.layout, "pcg" if unfactored else self.solver, self.slice_binary, interweave=True)

    def gibbs_cost(self) -> float:
        return costs.gibbs(self.layout, self.gibbs.analysis.cost if self.gibbs.analysis else 0)

    def last_resort(self) -> Sampler:
        """For traits with no residual, which the Gibbs sampler cannot fit."""
        if not all(response.heteroscedastic for response in self.layout.model.responses.each):
            obstacle = marginal.obstacle(self.layout, self.solver) or NonCentredSampler.obstacle(self.layout)
            fault = f"with {obstacle}" if obstacle else "here, because its density overflows near the starting values"
            remedy = "Fit hetgaussian apart" if self.layout.model.responses.heteroscedastic else "Give it one with rcov"
            remedy = "Leave solver out" if self.solver == "pcg" else remedy
            raise PyglmmError(f"A trait that has no residual cannot be fitted {fault}. {remedy}.")
        if obstacle := Langevin.obstacle(self.layout, self.solver):
            raise PyglmmError(f"A hetgaussian model with {obstacle} needs equations that can be factored. Simplify it.")
        factored = self.solver != "pcg" and self.analysis.method.factors
        return (Alternating if factored else Langevin)(self.layout, self.solver, self.slice_binary)


def _marginal_cost(layout: Layout, solve: float) -> float:
    cost = costs.marginal(layout, solve)
    return cost / _PREFERENCE if cost > _QUICK else 0.0


def _lazily(name: str, bound: float, make: Callable[[], CollapsedSampler | SpectralSampler]) -> _Option:
    """An option whose sampler must be set up before its cost is known."""

    def refine() -> float:
        sampler = make()
        option.build = partial(_if_sound, sampler)
        return sampler.expected_cost

    option = _Option(name, bound, refine, lambda: None)
    return option


def _if_sound(sampler: GradientSampler) -> GradientSampler | None:
    return sampler if sampler.sound else None


def _stored_products(layout: Layout) -> float:
    entries = np.diff(layout.design.indptr).astype(float)
    return sum(
        (entries[layout.record_slices[shape]].reshape(shape.records.shape)[: shape.seen].sum(axis=0) ** 2).sum()
        for shape in marginal.approximated_shapes(layout)
    )
