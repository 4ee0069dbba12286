"""The samplers by name, and how "auto" chooses among them."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property, partial

from pyglmm.errors import PyglmmError, listing
from pyglmm.latent.gaussian import LatentGaussian
from pyglmm.latent.layout import Layout
from pyglmm.latent.record_table import find_table
from pyglmm.latent.terms.given import stored_products
from pyglmm.linalg.equations import AUTO_WITHOUT_CHOLMOD
from pyglmm.model.checks.support import sampler_obstacles
from pyglmm.sampling.samplers import costs, residual_free
from pyglmm.sampling.samplers.adaptive import Adaptive
from pyglmm.sampling.samplers.collapsed import CollapsedSampler, large_terms
from pyglmm.sampling.samplers.gibbs import Gibbs, Hybrid
from pyglmm.sampling.samplers.heterogeneous.sampler import Alternating, Langevin, Normal
from pyglmm.sampling.samplers.marginal.pilot import run_pilot
from pyglmm.sampling.samplers.marginal.roughness import remainder_roughness
from pyglmm.sampling.samplers.marginal.sampler import FEW_COORDINATES, MarginalSampler
from pyglmm.sampling.samplers.noncentred.sampler import NonCentredSampler
from pyglmm.sampling.samplers.scheme import Sampler, Unsuitable
from pyglmm.sampling.samplers.scores.sampler import ScoresSampler
from pyglmm.sampling.samplers.scores.sites import Trials
from pyglmm.sampling.samplers.series import SeriesSampler
from pyglmm.sampling.samplers.spectral.sampler import SpectralSampler
from pyglmm.sampling.samplers.strata.sampler import StrataSampler
from pyglmm.sampling.targets.coordinates import Parameterisation
from pyglmm.sampling.targets.marginal import approximated_parts, with_sites
from pyglmm.support.table import SAMPLER_LIMITS

SAMPLERS = ("auto", *SAMPLER_LIMITS)
_BY_COST = [
    "interweaving",
    "marginal",
    "non-centred",
    "strata",
    "marginal-hamiltonian",
    "collapsed",
    "spectral",
    "factor-scores",
]
_LACKING = {  # why a scheme may have no option at all
    "spectral": "it has no random term whose levels and columns make a table of the records",
    "factor-scores": "it is not a related fa() term with independent residuals, beside a few other effects",
}

# A marginal iteration is worth about this many Gibbs iterations, so a factor may cost as many iterative solves.
_WORTH = 20.0
_MOST_PRODUCTS = 1e8  # of columns, which the marginal sampler stores for each record that has a site
# The marginal sampler follows a second mode best, and its burn-in counts for less in a long run. So it is taken at once
# below this cost, and otherwise unless another scheme is this many times cheaper.
_QUICK = 1e9
_PREFERENCE = 2
_FEW_RECORDS = 100  # below this, a stand-in for a field's likelihood is no cheaper than the likelihood itself


def choose(name: str, layout: Layout, solver: str, slice_binary: bool) -> Sampler:
    """Set up the sampler that has this name among `SAMPLERS`."""
    if name == "auto":
        return _automatic(layout, solver, slice_binary)
    if name not in SAMPLERS:
        raise PyglmmError(f'There is no sampler "{name}". The samplers are {listing(SAMPLERS, len(SAMPLERS))}.')
    able = [other for other in SAMPLER_LIMITS if not sampler_obstacles(other, layout.model, solver)]
    if name not in able:
        obstacle = " and ".join(sampler_obstacles(name, layout.model, solver))
        others = f"These can: {listing(['auto', *able], len(SAMPLERS))}." if able else "Nor can any other sampler."
        raise PyglmmError(f'sampler="{name}" cannot fit a model with {obstacle}. {others}')
    try:
        return _Schemes(layout, solver, slice_binary, math.inf, named=True).cheapest([name])
    except Unsuitable as reason:
        raise PyglmmError(f'sampler="{name}" cannot fit this model, because {reason}. Use sampler="auto".') from None


def _automatic(layout: Layout, solver: str, slice_binary: bool) -> Sampler:
    """Try each group of schemes in turn, and take the cheapest of the first group in which any suits."""
    model, reasons = layout.model, []
    for names, worth in _candidates(layout):
        try:
            if able := [name for name in names if not sampler_obstacles(name, model, solver)]:
                return _Schemes(layout, solver, slice_binary, worth).cheapest(able)
        except Unsuitable as reason:
            reasons.append(reason)
    if reasons:
        raise PyglmmError(f"No sampler can fit this model, because {reasons[0]}. {reasons[0].remedy}")
    # Between them, these two lack only what every sampler lacks.
    features = dict.fromkeys(
        sampler_obstacles("interweaving", model, solver) + sampler_obstacles("marginal", model, solver)
    )
    remedy = (
        "Leave solver out." if solver != "auto" else 'Give every trait a residual, as with rcov="idh(trait):units".'
    )
    raise PyglmmError(f"No sampler can fit a model with {' and '.join(features)}. {remedy}")


def _candidates(layout: Layout) -> Iterator[tuple[list[str], float]]:
    """Give groups of schemes in the order of preference, each with the iterative solves that a factor is worth.

    Counted costs tell most models' schemes apart. They see neither the curved ridge between a correlation's parameters
    and a variance, which only the cheap steps on strata follow well, nor that a contribution's steps set the pace of
    any scheme.
    """
    model = layout.model
    if model.field_parameters:
        if len(layout.records) >= _FEW_RECORDS:
            yield ["strata"] if len(model.field_parameters) > 1 else ["strata", "marginal"], math.inf
        if Parameterisation.of(layout).dimension > FEW_COORDINATES:
            yield ["marginal-series"], math.inf
        yield ["marginal"], math.inf
    elif model.contributions:
        yield ["interweaving"], 1.0
        yield ["marginal"], math.inf
    yield _BY_COST, _WORTH
    yield ["nxlh"], math.inf
    yield ["lh"], math.inf


@dataclass
class _Option:
    """A scheme that may suit the model. Finding its cost can take long, so it comes with a cheap lower bound."""

    cost: float
    build: Callable[[], Sampler]  # raises `Unsuitable`
    refine: Callable[[], float] | None = None  # gives the cost itself, or raises `Unsuitable`
    refine_again: Callable[[], float] | None = None  # gives the cost, if `refine` gives only a closer bound


@dataclass
class _Schemes:
    layout: Layout
    solver: str
    slice_binary: bool
    worth: float
    named: bool = False  # whether the user asked for one scheme

    def cheapest(self, names: list[str]) -> Sampler:
        """Refine the least bound until it is a cost, and build that scheme. If it is unsuitable, go on to the next."""
        options = [option for name in names for option in self.options(name, alone=len(names) == 1)]
        reason = Unsuitable(_LACKING.get(names[0], ""), "")
        while options:
            best = min(options, key=lambda option: option.cost)
            try:
                if best.refine is None or len(options) == len(names) == 1:
                    return best.build()
                best.cost, best.refine, best.refine_again = best.refine(), best.refine_again, None
            except Unsuitable as found:
                reason = found
                options.remove(best)
        raise reason

    def options(self, name: str, alone: bool) -> Iterator[_Option]:
        """A scheme that is not `alone` is left out where it is known to be a poor choice."""
        layout, terms = self.layout, list(self.layout.model.random)
        least = costs.least_factor_cost(layout)
        factor = least + costs.dense_factor_cost(layout)
        with_inverse = AUTO_WITHOUT_CHOLMOD if self.solver == "auto" else self.solver
        match name:
            case "interweaving":
                yield _Option(costs.gibbs(layout, least), lambda: self.gibbs, self.gibbs_cost)
            case "marginal":
                if alone or stored_products(layout, approximated_parts(layout)) <= _MOST_PRODUCTS:
                    yield self.marginal_option(factor, alone)
            case "non-centred" if costs.predictors_alone(layout):
                piloted = cache(lambda: NonCentredSampler(layout).checked())
                yield _Option(
                    residual_free.noncentred(layout), piloted, lambda: residual_free.measured_noncentred(piloted())
                )
            case "non-centred":
                yield _Option(costs.noncentred(layout), lambda: NonCentredSampler(layout).checked())
            case "marginal-hamiltonian":
                yield _Option(
                    costs.marginal_hamiltonian(layout, factor),
                    lambda: CollapsedSampler.whole(layout, with_inverse, self.worth).checked(),
                    partial(self.cost, costs.marginal_hamiltonian),
                )
            case "strata":
                learnt = cache(lambda: StrataSampler(self.differentiable).checked(self.named))
                yield _Option(
                    costs.strata(layout, factor),
                    learnt,
                    partial(self.cost, costs.strata),
                    lambda: learnt().expected_cost,
                )
            case "factor-scores":
                if trials := Trials.find(layout):
                    yield _Option(costs.scores(trials), lambda: ScoresSampler(trials).checked())
            case "marginal-series":
                yield _Option(0.0, lambda: SeriesSampler(layout, with_inverse).checked())
            case "collapsed":
                if alone or len(large_terms(terms)) > 1:
                    blocks = 12 * costs.dense_factor_cost(layout) / max(len(terms), 1) ** 3
                    bound = 0.0 if alone else costs.collapsed(layout, blocks)
                    yield _lazily(bound, partial(CollapsedSampler.by_term, layout, with_inverse))
            case "spectral":
                for table in filter(None, (find_table(layout, term) for term in terms)):
                    iteration = costs.spectral_iteration(table, len(terms) > 1 or not table.complete)
                    yield _lazily(costs.spectral(table, iteration), partial(SpectralSampler, table))
            case _:
                published = {kind.name: kind for kind in (Gibbs, Hybrid, Adaptive, Langevin, Normal, Alternating)}
                yield _Option(0.0, partial(published[name], layout, self.solver, self.slice_binary))

    @cached_property
    def gaussian(self) -> LatentGaussian:
        return with_sites(self.layout, self.solver, self.worth)

    @cached_property
    def differentiable(self) -> LatentGaussian:
        """The equations of a Gaussian model, with a solver that gives gradients if the choice of one is left open."""
        if self.gaussian.differentiable or not self.gaussian.factors or self.solver != "auto":
            return self.gaussian
        return LatentGaussian(self.layout, AUTO_WITHOUT_CHOLMOD, self.worth)

    def cost(self, of_scheme: Callable[[Layout, float], float]) -> float:
        """Give the cost of a scheme that factors all the equations."""
        return of_scheme(self.layout, Unsuitable.unless_factored(self.gaussian).cost)

    def marginal_option(self, factor: float, alone: bool) -> _Option:
        layout, piloted = self.layout, cache(self.marginal)
        if not costs.predictors_alone(layout):
            build = piloted if alone else lambda: self.unless_rough(piloted())
            return _Option(_marginal_cost(layout, factor), build, partial(self.cost, _marginal_cost))
        return _Option(
            _preferred(residual_free.marginal(layout, factor)),
            piloted,
            lambda: _preferred(self.cost(residual_free.marginal)),
            lambda: _preferred(residual_free.measured_marginal(piloted())),
        )

    def unless_rough(self, marginal: MarginalSampler) -> Sampler:
        """Take the non-centred sampler instead if the pilot finds the sites poor, as where most counts are 0.

        The records then say little of their latent variables, so the schemes that draw those in turn are slow too.
        """
        layout, model = self.layout, self.layout.model
        measurable = not (layout.gaussian or model.dispersions or model.responses.heteroscedastic)
        solve = marginal.gaussian.analysis.cost
        slow = measurable and costs.marginal(layout, solve) > _QUICK / 4
        in_doubt = slow and not sampler_obstacles("non-centred", model, self.solver)
        if in_doubt and costs.noncentred(layout) < _marginal_cost(layout, solve, remainder_roughness(marginal)):
            with suppress(Unsuitable):
                return NonCentredSampler(layout).checked()
        return marginal

    def marginal(self) -> MarginalSampler:
        return MarginalSampler(self.gaussian, run_pilot(Unsuitable.unless_factored(self.gaussian)))

    @cached_property
    def gibbs(self) -> Gibbs:
        unfactored = "gaussian" in vars(self) and not self.gaussian.factors  # then ordering need not fail twice
        return Gibbs(self.layout, "pcg" if unfactored else self.solver, self.slice_binary, interweave=True)

    def gibbs_cost(self) -> float:
        return costs.gibbs(self.layout, self.gibbs.gaussian.cost)


def _marginal_cost(layout: Layout, solve: float, roughness: float = 0.0) -> float:
    return _preferred(costs.marginal(layout, solve, roughness))


def _preferred(cost: float) -> float:
    return cost / _PREFERENCE if cost > _QUICK else 0.0


def _lazily(bound: float, make: Callable[[], CollapsedSampler | SpectralSampler]) -> _Option:
    """Make the option of a sampler that must be set up before its cost is known."""
    made = cache(make)
    return _Option(bound, lambda: made().checked(), lambda: made().expected_cost)
