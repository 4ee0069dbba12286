"""The unknown multipliers of a varying design, given everything else."""

import math

import numpy as np

from pyglmm.compiled import Call, Indices, Matrix, Struct, Vector, kernel, scratch
from pyglmm.compiled.random import normal, uniform
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import State
from pyglmm.linalg.dense import add_scaled
from pyglmm.linalg.sparse import Sparse, add_product, indices
from pyglmm.model.structural import Categories, Scaled
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.gibbs.regression import Regression, cross_products, whiten


class _MultiplierMoves:
    def __init__(self, layout: Layout) -> None:
        assert layout.varying is not None
        self.layout, self.varying = layout, layout.varying

    def entries(self, chosen: np.ndarray) -> Sparse:
        """Make the design that has only the chosen entries, at their constants."""
        return Sparse.of(self.varying.like_design(self.layout.design.data * chosen))

    def apply(self, state: State) -> Call:
        owners = Sparse.of(self.varying.like_design(1.0 + self.varying.owners), strips=False).values - 1
        constants = Sparse.of(self.layout.design, strips=False).values
        return Call.of(_multiply_entries, _DesignEntries(state=state, constants=constants, owners=indices(owners)))


class ScaleMoves(_MultiplierMoves):
    """The moves of `theta_scale`, as a contribution to the predictor."""

    def __init__(self, scaled: Scaled, layout: Layout) -> None:
        super().__init__(layout)
        self.scaled = scaled

    def steps(self, state: State, effects_held: bool) -> list[Step]:
        state.scalars[:] = state.multipliers[1]
        step = _Scale(
            state=state,
            scaled=self.entries(self.varying.owners),
            values=state.multipliers,
            mean=self.scaled.mean,
            variance=self.scaled.variance,
            regression=Regression.of(state, 1),
        )
        return [Step(Call.of(_draw_scale, step), (state.multipliers,))]


class CategoryMoves(_MultiplierMoves):
    """The moves of the true categories of `me`, as a contribution to the predictor."""

    def __init__(self, categories: Categories, layout: Layout) -> None:
        super().__init__(layout)
        self.categories = categories

    def steps(self, state: State, effects_held: bool) -> list[Step]:
        chances, count = self.categories.chances, self.categories.chances.shape[1]
        with np.errstate(divide="ignore"):
            log_prior = np.log(chances)
        classes = _Classes(
            state=state,
            designs=[self.entries(self.varying.owners % count == category) for category in range(1, count)],
            group=indices(self.layout.arrange(self.categories.group)),
            indicators=state.multipliers.reshape(chances.shape),
            log_prior=log_prior,
            log_odds=np.zeros_like(log_prior),
            regression=Regression.of(state, count - 1),
        )
        return [Step(Call.of(_draw_categories, classes), (state.multipliers,))]


class _DesignEntries(Struct):
    state: State
    constants: Vector
    owners: Indices


@kernel
def _multiply_entries(entries: _DesignEntries) -> None:
    values, multipliers = entries.state.design.values, entries.state.multipliers
    for t in range(len(values)):
        values[t] = entries.constants[t] * multipliers[entries.owners[t]]


class _Scale(Struct):
    state: State
    scaled: Sparse  # the entries of the design that the scale multiplies
    values: Vector
    mean: float
    variance: float
    regression: Regression


@kernel
def _draw_scale(step: _Scale) -> None:
    state, share, products = step.state, step.regression.shares[0], scratch((2, 2))
    share[:] = 0.0
    add_product(step.scaled, state.effects, share)
    cross_products(state, step.regression, products)
    precision = products[0, 0] + 1 / step.variance
    rhs = products[0, 1] + (step.mean - step.values[1]) / step.variance
    step.values[1] += rhs / precision + normal(state.rng) / math.sqrt(precision)
    state.scalars[0] = step.values[1]


class _Classes(Struct):
    state: State
    designs: list[Sparse]  # the entries that apply in each category but the first
    group: Indices  # of each record
    indicators: Matrix  # groups × categories; the first column stays 1
    log_prior: Matrix
    log_odds: Matrix
    regression: Regression


@kernel
def _draw_categories(step: _Classes) -> None:
    state, shares, whitened, count = step.state, step.regression.shares, step.regression.whitened, len(step.designs)
    for c in range(count):
        shares[c][:] = 0.0
        add_product(step.designs[c], state.effects, shares[c])
    whiten(state, step.regression)
    step.log_odds[:] = 0.0
    for i in range(len(step.group)):
        group, residual = step.group[i], whitened[count, i]
        for c in range(count):  # as it would be in the first category
            residual += step.indicators[group, c + 1] * whitened[c, i]
        for c in range(count):
            step.log_odds[group, c + 1] += whitened[c, i] * (residual - whitened[c, i] / 2)
    for group in range(len(step.indicators)):
        add_scaled(1.0, step.log_prior[group], step.log_odds[group])
        best, chosen = -math.inf, 0
        for c in range(count + 1):  # the largest, with Gumbel noise, is a draw
            score = step.log_odds[group, c] - math.log(-math.log(uniform(state.rng)))
            best, chosen = (score, c) if score > best else (best, chosen)
        for c in range(1, count + 1):
            step.indicators[group, c] = c == chosen
