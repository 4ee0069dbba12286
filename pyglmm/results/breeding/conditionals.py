"""Which way of conditioning on the (co)variances suits a fit, and at how many draws it can be afforded.

Costs are counts of operations, as in `samplers.costs`, and one is about a nanosecond. Nothing here reads the clock.
"""

from typing import Protocol

import numpy as np
from scipy import sparse

from pyglmm.errors import PyglmmError
from pyglmm.latent.layout import Layout
from pyglmm.latent.record_table import RecordTable, find_table
from pyglmm.latent.spectrum import Spectrum
from pyglmm.linalg.equations import AUTO_WITHOUT_CHOLMOD
from pyglmm.model.model import Model, Term
from pyglmm.results.breeding.equations import FromEquations
from pyglmm.results.breeding.spectral import FromSpectrum, spectral_cost
from pyglmm.results.posterior import Posterior
from pyglmm.sampling.samplers import costs
from pyglmm.sampling.samplers.spectral.sampler import SpectralSampler

FEWEST_DRAWS = 20  # that are worth averaging over, unless the fit has no more
_SHARE = 0.4  # of the cost of all the chains, which may have run side by side
_LEAST_BUDGET = 3e8
_SET_UP = 100  # the cost of analysing the equations, for each of their entries


class Conditional(Protocol):
    """The joint normal distribution, given the (co)variances, of weighted sums of a term's columns.

    The sums are arranged as combinations × levels.
    """

    cost: float  # of `condition` and `moments`
    draw_cost: float

    def condition(self, covariances: np.ndarray) -> None:
        """Condition on one draw's matrices. Raise LinAlgError if rounding defeats that."""

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the means and the variances."""

    def draws(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Give draws × levels, of a conditional that has one combination."""


def conditionally_normal(layout: Layout) -> bool:
    """Whether the effects are jointly normal given the model's covariance matrices alone."""
    return layout.gaussian and not (layout.model.residual_free.any() or layout.model.contributions)


def known_variances(model: Model) -> bool:
    return all(matrix.prior.charted and not matrix.prior.dimension for matrix in model.matrices)


def conditional_of(posterior: Posterior, term: Term, combinations: sparse.csr_array, tree: int) -> Conditional | None:
    """Make the distribution of a term's effects given the (co)variances, or None if it is too large or too costly.

    Exact values are allowed to cost more than the fit did.
    """
    layout, exact = posterior.layout_of(tree), known_variances(posterior.model)
    try:
        if table := _complete_table(layout, term):
            return FromSpectrum(table, _spectrum(posterior, table), combinations)
        if exact:
            return FromEquations(layout, term, combinations, "builtin")
        least = _SET_UP * costs.least_factor_cost(layout) + 4 * FEWEST_DRAWS * costs.dense_factor_cost(layout)
        if _factored(posterior) or least <= budget(posterior, None):
            return FromEquations(layout, term, combinations, AUTO_WITHOUT_CHOLMOD)
    except PyglmmError:
        pass
    return None


def budget(posterior: Posterior, conditional: Conditional | None) -> float:
    """Give what may be spent on averaging, from a low estimate of what the fit cost."""
    layout, set_up = posterior.layout, 0.0
    iteration = 3 * costs.least_factor_cost(layout)
    if isinstance(conditional, FromEquations) and _factored(posterior):
        iteration = 2 * conditional.factor_cost
    elif posterior.run.chains[0].sampler == SpectralSampler.name:
        for table in filter(None, (find_table(layout, term) for term in layout.model.random)):
            cost = costs.spectral_iteration(table, coupled=len(layout.model.random) > 1 or not table.complete)
            iteration, set_up = min(iteration, cost), costs.decomposition(table)
    iterations = sum(chain.iteration for chain in posterior.run.chains)
    return max(set_up + _SHARE * iterations * (iteration + 15 * len(layout.records)), _LEAST_BUDGET)


def _factored(posterior: Posterior) -> bool:
    """Whether the sampler factored all the equations in each iteration."""
    return posterior.run.chains[0].factors_equations


def _complete_table(layout: Layout, term: Term) -> RecordTable | None:
    """Find the table of a model that the decomposition solves, if that is cheaper than its dense equations."""
    if layout.model.random != (term,) or not (term.relationship and term.relationship.dense):
        return None
    if term.relationship.is_group.any() or (table := find_table(layout, term)) is None:
        return None
    if not table.complete or table.copies > 1 or (table.column_roots != 1).any():
        return None
    equations = costs.dense_factor_cost(layout) + costs.least_factor_cost(layout) + len(layout.centre) ** 3 / 72
    return table if spectral_cost(table) < 300_000 + 4 * equations else None


def _spectrum(posterior: Posterior, table: RecordTable) -> Spectrum:
    """Give the table's decomposition, which the sampler of a new fit still has."""
    chain = posterior.run.chains[0]
    same = chain.sampler == SpectralSampler.name and chain.current and not table.layout.variant
    sampler = posterior.job.sampler(chain) if same else None
    if isinstance(sampler, SpectralSampler):
        return sampler.rotations[0].spectrum
    return Spectrum(table, table.layout.variant)
