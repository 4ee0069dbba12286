"""What each scheme is expected to cost, from a model's structure alone.

Costs are counts of operations, weighted so that one is about a nanosecond. An efficiency is the effective draws of the
slowest parameter in an iteration. The constants are rough fits to the benchmarks: they need only tell apart schemes
that differ several times over, since a wrong choice costs time and never correctness. Nothing here reads the clock, so
a seed gives the same draws on a busy machine.
"""

import math

import numpy as np

from pyglmm.latent.layout import Layout
from pyglmm.latent.record_table import RecordTable
from pyglmm.linalg.ordering import DENSE_SPEEDUP
from pyglmm.model.families.base import Kind
from pyglmm.model.model import Component
from pyglmm.model.terms.markers import MarkerTerm
from pyglmm.sampling.samplers.scores.sites import Trials
from pyglmm.sampling.samplers.strata.strata import MOST_CORRECTED
from pyglmm.sampling.targets.coordinates import Parameterisation
from pyglmm.sampling.targets.marginal import approximated_shapes

_WANTED = 1000  # effective draws, with which a fit usually passes its test of convergence
_CHAINS = 4


def total(iteration: float, efficiency: float, burnin: float, setup: float = 0.0) -> float:
    """The cost of a fit that runs until it has converged."""
    return setup + iteration * (_CHAINS * burnin + _WANTED / efficiency)


def least_factor_cost(layout: Layout) -> float:
    """A lower bound for one solve of all the equations, which needs no analysis of them."""
    random = layout.model.random_components
    block = sum(c.size * _dense_block(c) for c in random)
    dense = min(block**3 / 6 / DENSE_SPEEDUP, 30 * block**2)  # by a factor, or by conjugate gradients
    return float(layout.design.nnz + max(sum(c.size**2 * c.precision_entries for c in random), dense))


def _dense_block(component: Component) -> int:
    return component.relationship.dense_block if component.relationship else 0


def dense_factor_cost(layout: Layout) -> float:
    """The part of a factorisation that dense relationship matrices cannot avoid."""
    order = sum(c.size * math.sqrt(c.precision_entries) for c in layout.model.random_components if c.dense)
    return order**3 / 6 / DENSE_SPEEDUP


def marginal(layout: Layout, solve: float, roughness: float = 0.0) -> float:
    """The cost of a fit by the marginal sampler, whose proposals for all of φ at once fail as its dimension grows.

    Each unit of the remainder's `roughness` adds about one iteration to an effective draw.
    """
    dimension, records, shapes = Parameterisation.of(layout).dimension, len(layout.records), approximated_shapes(layout)
    if not shapes:
        iteration, efficiency = 5000 + 2 * solve + 15 * records, 0.7 / (1 + (dimension / 21) ** 6)
    else:
        blocks = sum(shape.records.shape[1] * shape.seen**3 for shape in shapes)
        iteration, efficiency = 10_000 + 3 * solve + 100 * records + 5 * blocks, 0.3 / (1 + (dimension / 16) ** 4)
    if any(shape.intervals > 1 for shape in shapes) or layout.model.responses.heteroscedastic:
        iteration, efficiency = 2 * iteration, efficiency / 20  # no Gaussian site is near such a likelihood
    if any(component.prior.recentres for component in layout.model.components):
        efficiency /= 5  # a factor-analytic chart is far from Gaussian until it has been turned
    efficiency /= 1 + efficiency * roughness
    return total(iteration, efficiency, min(500 + 75 * dimension, 3000), (dimension + 40) * dimension * 2 * solve)


def strata(layout: Layout, solve: float) -> float:
    """The cost of a fit by the strata sampler, if its stand-in turns out well. Its pilot takes some 80 gradients."""
    dimension, sizes = Parameterisation.of(layout).dimension, np.array([c.size for c in layout.model.components])
    coefficients = 5 * sizes @ (sizes + 1) + dimension**2 / 2 * (dimension <= MOST_CORRECTED)
    stand_in = 20_000 * dimension + 500 * (sizes**3).sum()
    return total(solve + stand_in + 15 * len(layout.records), 0.9, 0, 2e8 + 250 * solve + 2 * coefficients**3)


def gibbs(layout: Layout, solve: float) -> float:
    return total(2000 + 2 * solve + 40 * len(layout.records), _gibbs_efficiency(layout), gibbs_burnin(layout))


def gibbs_burnin(layout: Layout) -> int:
    """MCMCglmm's 3,000 iterations, or fewer where the chain is expected to forget its start at once."""
    markers = layout.model.markers
    if layout.model.contributions and not (markers and all(map(_settles_quickly, markers))):
        return 3000
    return int(np.clip(200 / _gibbs_efficiency(layout), 500, 3000))


def _settles_quickly(term: MarkerTerm) -> bool:
    """Whether its markers are few, and each iteration makes long moves of their shares or their covariance matrix."""
    return len(term.genotypes.markers) <= 5000 and (term.pi is None or not term.given.scalar)


def _gibbs_efficiency(layout: Layout) -> float:
    """The efficiency of Gibbs draws, which mix as well as the records determine the effects and latent variables."""
    random = layout.model.random_components
    efficiency = min((_reliability(layout, c) ** 2 / (2 + c.size / 2) for c in random), default=1)
    if active := max(shape.active for shape in layout.shapes):
        efficiency = min(efficiency / 3, 1 / (10 + 6 * active**2))
    return efficiency * _observed_share(layout)


def marginal_hamiltonian(layout: Layout, solve: float) -> float:
    """The cost of a fit by Hamiltonian steps on the marginal posterior. A gradient costs about four factorisations."""
    gradients = 1.5 * _trajectory(layout)
    return total(gradients * (5000 + 4 * solve) + 15 * len(layout.records), 0.5, 160, 300 * 4 * solve)


def collapsed(layout: Layout, blocks: float) -> float:
    """The cost of a fit by the collapsed sampler, whose steps in the blocks cost `blocks` in each iteration.

    The residual matrices are drawn given all the effects, so they mix slowly if those leave little of the records free.
    """
    random = layout.model.random_components
    free = 1 - sum(c.size * c.levels * _reliability(layout, c) for c in random) / _observed(layout)
    efficiency = 0.4 * max(free, 0.15) ** 2 * min(_reliability(layout, c) for c in random)
    return _with_augmentation(layout, blocks + 12 * len(layout.records), efficiency * _observed_share(layout))


def decomposition(table: RecordTable) -> float:
    """The cost of the spectral sampler's set-up, which is the decomposition of the relationship matrix."""
    levels, unknowns = len(table.levels) * bool(table.unknowns), table.unknowns
    return 0.25 * levels**3 + 0.1 * max(unknowns - levels, 0) * unknowns**2


def spectral_iteration(table: RecordTable, coupled: bool, covariates: int = 0, uses: int = 0) -> float:
    """The cost of an iteration of the spectral sampler, without the blocks of other terms.

    `covariates` counts the fixed effects' distinct covariates, and `uses` how often an effect and a trait use one.
    """
    traits, rows = table.records.shape
    gradient = 3000 + traits * (rows * (3 + 0.15 * traits) + 200 * traits + 2 * traits**2)
    fixed = traits * (0.1 * rows * covariates**2 + uses**2) + len(table.layout.centre) ** 3 / 60
    products = table.unknowns**2 * (_there_and_back(traits) if coupled else 0.06 * traits)
    return _trajectory(table.layout) * gradient + fixed + products + 25 * traits * rows


def spectral(table: RecordTable, iteration: float) -> float:
    """The cost of a fit by the spectral sampler. Imputed cells and other terms' effects each slow its mixing."""
    efficiency = 0.7 * table.shares.mean() ** (3 if table.unknowns else 8)
    efficiency *= 0.3 if len(table.layout.model.random) > 1 else 1
    efficiency *= max(1 - len(table.layout.centre) / table.observed.sum(), 0.1) ** 4
    return decomposition(table) + _with_augmentation(table.layout, iteration, efficiency)


def scores_iteration(trials: Trials) -> float:
    """The cost of an iteration of the sampler of factor scores, which takes some 30 gradients."""
    lines, sites, others = trials.component.levels, len(trials.records), len(trials.other_effects)
    rotations = sum(len(records) * min(len(records), lines) for records in trials.records)
    gradient = 20_000 + 0.3 * (rotations + lines**2) + 10 * len(trials.layout.records) + others**3 / 20
    return 30 * gradient + 0.3 * sites * lines**2


def scores(trials: Trials) -> float:
    decompositions = 0.25 * (2 * trials.component.levels**3 + sum(len(records) ** 3 for records in trials.records))
    return total(scores_iteration(trials), 0.25, 210, decompositions)


def predictors_alone(layout: Layout) -> bool:
    """Whether the likelihood depends on the predictors alone, with no residual and no parameter for its spread."""
    model, free = layout.model, all(shape.residual_free for shape in layout.shapes if shape.seen)
    return free and not (layout.gaussian or layout.fields or model.dispersions or model.responses.heteroscedastic)


def noncentred_gradient(layout: Layout) -> float:
    cost = 2000 + 2.0 * layout.design.nnz
    for c in layout.model.random_components:
        factor = c.levels * _there_and_back(c.size) if c.dense else 0 if c.independent else 6 * c.size
        cost += 1000 + 5 * c.size**3 + c.levels * (factor + c.size * (2 + 0.5 * c.size))
        cost += c.size * _dense_block(c) ** 2
    for shape in layout.shapes:
        each = 10 * shape.active + 2 * shape.seen + 0.3 * shape.seen**2
        cost += 500 + 5 * shape.seen**3 + shape.records.shape[1] * each
    return cost


def noncentred(layout: Layout) -> float:
    """The cost of a fit by the non-centred sampler.

    The more the records say of the effects, the more steps it takes to move a variance with the whitened effects held.
    """
    random = layout.model.random_components
    gradients = 12 * (layout.design.shape[1] + sum(s.active * s.records.shape[1] for s in layout.shapes)) ** 0.25
    gradients *= 2 if any(not (component.independent or component.dense) for component in random) else 1
    gradients *= 6 if random and any(shape.observed > shape.active for shape in layout.shapes) else 1
    gradients *= max((math.sqrt(1 + _replication(layout, c) / 20) for c in random), default=1)
    return total(gradients / 4 * noncentred_gradient(layout), 1 / 4, 240)


def _with_augmentation(layout: Layout, iteration: float, efficiency: float) -> float:
    """The total for a scheme that draws any latent variables given the effects, which holds the variances back."""
    if layout.gaussian:
        return total(iteration, efficiency, 160)
    active = max(shape.active for shape in layout.shapes)
    replication = min(_replication(layout, component) for component in layout.model.random_components)
    most = (2 + replication) / (40 + 80 * active**2)
    return total(iteration + 40 * len(layout.records), min(efficiency / 2, most), 600)


def _there_and_back(traits: int) -> float:
    """The cost of two products of `traits` rows with a dense matrix, for each element of that matrix."""
    return min(0.45 + 0.15 * traits, 1 + 0.1 * traits)


def _trajectory(layout: Layout) -> float:
    """The expected number of gradients in a Hamiltonian trajectory of φ alone."""
    turned = any(component.prior.recentres for component in layout.model.components)
    return (2 + Parameterisation.of(layout).dimension ** 0.25) * (1 + turned)


def _observed(layout: Layout) -> int:
    return max(int(np.count_nonzero(layout.model.responses.kind != Kind.MISSING)), 1)


def _observed_share(layout: Layout) -> float:
    """Give the share of the records in residual blocks that have a response, among the blocks that have any."""
    slots = [(shape.observed * shape.records.shape[1], shape.records.size) for shape in layout.shapes if shape.seen]
    return float(np.divide(*np.sum(slots, axis=0))) if slots else 1.0


def _replication(layout: Layout, component: Component) -> float:
    """The mean number of records for each of a component's effects."""
    touched = (np.diff(component.design.indptr) > 0) & (layout.model.responses.kind != Kind.MISSING)
    return max(int(touched.sum()), 1) / component.design.shape[1]


def _reliability(layout: Layout, component: Component) -> float:
    """The reliability of an effect from its own records, if its variance is a quarter of the residual variance."""
    records = _replication(layout, component)
    return records / (records + 4)
