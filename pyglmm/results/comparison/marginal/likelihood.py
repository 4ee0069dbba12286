"""The likelihood of a draw's parameters, with the effects and the latent variables integrated out.

The likelihood is exact for Gaussian records. The others are replaced by the Gaussian sites of `sites`.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from pyglmm.compiled.random import Random
from pyglmm.compiled.special import LOG_2PI
from pyglmm.errors import PyglmmError, warn
from pyglmm.latent.factorisation import Derivatives, differentiate_log_det, factorise, read_data
from pyglmm.latent.gaussian import LatentGaussian, log_prior_constant
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import new_state
from pyglmm.latent.terms.given import GivenPart
from pyglmm.linalg.equations import AUTO_WITHOUT_CHOLMOD
from pyglmm.model.checks.support import result_obstacle
from pyglmm.model.model import Model
from pyglmm.progress import stage
from pyglmm.results.comparison.blocks import ResponseBlocks
from pyglmm.results.comparison.integrals import evaluations
from pyglmm.results.comparison.marginal.effects import IntegratedEffects
from pyglmm.results.comparison.marginal.sites import MatchedSites
from pyglmm.results.posterior import Posterior, evenly
from pyglmm.support import features

_TOLERANCE = 0.01  # the change of the log likelihood in one sweep, below which the sites are fitted
_MOST_SWEEPS = 100
_LEAST_STEP = 1 / 8  # of the way to the sites that match the moments
_USUAL_SWEEPS = 3
_MOST_FAILURES = 0.02  # as a share of the draws
_INACCURATE = (
    "The effects cannot be integrated out accurately, as a covariance matrix comes too near to being singular. Use "
    "kfold(), or a prior that keeps the residual variances away from zero."
)
_QUICK_ENTRIES = 300_000  # of the design and the inverse relationship matrices
# Costs are in about nanoseconds.
_PART_COST = 30_000
_SITES_COST = 500_000
_NODE_COST = 60


class Intractable(PyglmmError):
    """The effects of this model cannot be integrated out, or not in the time allowed."""


def check_integrable(model: Model, result: str = features.MARGINAL_DIC) -> None:
    """Refuse a model that does not support a result which needs its effects to be integrated out."""
    if obstacle := result_obstacle(model, result):
        raise Intractable(obstacle)


def quick_to_set_up(layout: Layout) -> bool:
    """Whether the equations are small enough to be ordered and laid out in a fraction of a second."""
    entries = layout.design.nnz + sum(c.size**2 * c.precision_entries for c in layout.model.random_components)
    return bool(entries * layout.model.variants <= _QUICK_ENTRIES)


def by_tree(posterior: Posterior, draws: np.ndarray) -> Iterator[tuple[Layout, np.ndarray]]:
    """Give the layout of each tree, with the chains of `draws` that were run on it. Most models have just one."""
    trees = posterior.model.variants
    return ((posterior.layout_of(tree), draws[tree::trees]) for tree in range(trees))


def thinned(draws: np.ndarray, count: float) -> np.ndarray:
    """Keep about so many of chains × draws × values, and at least four from each chain that has them."""
    return draws[:, evenly(draws.shape[1], max(math.ceil(count / len(draws)), 4))]


class MarginalLikelihood:
    """The log likelihood, as a function of a draw's values.

    After a call, the other methods describe the effects' posterior at that draw.
    """

    def __init__(self, effects: IntegratedEffects, blocks: list[ResponseBlocks], leaving_out: bool = False) -> None:
        """With `leaving_out`, the equations have room for what `left_out` needs."""
        self.effects, self.layout = effects, effects.layout
        self.parts = [MatchedSites(self.layout, part) for part in blocks]
        self.approximated = [part for part in self.parts if part.active]
        given = [GivenPart(part.places.T, by_block=leaving_out or part.active > 0) for part in blocks]
        self.gaussian, self._inverts = _integrating(effects, given), any(part.by_block for part in given)
        self.here = self.gaussian.factorisation(new_state(self.layout, Random.seeded(0)))
        self.design = self.gaussian.unknowns.columns(self.layout.design)
        self.transposed, self.values, self.offset = self.design.T, np.zeros(0), self.here.state.offset
        self.unsettled = 0  # how many calls have ended before their sites were fitted
        # The sites from which each call begins, less their drift
        self._start = [(part.observed.copy(), part.variance.copy()) for part in self.approximated]
        self._sweeps = 0  # in the last call
        self._usual_sweeps = _USUAL_SWEEPS if self.approximated else 1

    @property
    def cost(self) -> float:
        """The cost of a call, in about nanoseconds. `centre_on` learns how many sweeps over the sites a call takes."""
        sites = sum(_SITES_COST + _NODE_COST * evaluations(part.blocks, tilted=True) for part in self.approximated)
        sweep = self.gaussian.cost * (3 if self._inverts else 1) + _PART_COST * (2 + len(self.parts)) + sites
        return self._usual_sweeps * sweep

    @property
    def density_cost(self) -> float:
        """The cost of the likelihoods of all the blocks that are not Gaussian, at one normal distribution for each."""
        return sum(_PART_COST + _NODE_COST * evaluations(part.blocks, tilted=False) for part in self.approximated)

    def centre_on(self, values: np.ndarray) -> float:
        """Fit the sites closely at values in the middle of the posterior, and begin from those in every later call."""
        value = self(values, _TOLERANCE**2)
        if not math.isfinite(value):
            raise Intractable(_INACCURATE)
        self._usual_sweeps = max(self._usual_sweeps, self._sweeps // 3)
        self._start = [(part.observed - part.drift(values), part.variance.copy()) for part in self.approximated]
        return value

    def __call__(self, values: np.ndarray, tolerance: float = _TOLERANCE) -> float:
        """Give the log likelihood, less `constant`. It is NaN where it cannot be computed."""
        self.values, self.offset[:] = values, self.effects.offset(values)
        self.here.state.covariances[:] = values[self.layout.covariances]
        read_data(self.here)
        for part, (observed, variance) in zip(self.approximated, self._start, strict=True):
            part.observed[:], part.variance[:] = observed + part.drift(values), variance
        last, change, step = -math.inf, math.inf, 1.0
        with np.errstate(all="ignore"):
            for sweep in range(_MOST_SWEEPS):
                self._sweeps = sweep + 1
                for part in self.approximated if sweep else ():
                    part.move(step)
                value = self._of_gaussian_model()
                if self.approximated and math.isfinite(value):
                    value += sum(part.match(values, q, g) for part, q, g in self.information() if part.active)
                if not math.isfinite(value):
                    return math.nan
                if not self.approximated or abs(value - last) < tolerance * step:
                    return value
                if (value - last) / change < -0.5:  # the sites swing to and fro
                    step = max(step / 2, _LEAST_STEP)
                change, last = value - last, value
        self.unsettled += abs(change) > _TOLERANCE
        return value

    def at_each(self, draws: np.ndarray, leaving_out: bool = False) -> np.ndarray:
        """Give the log likelihood at chains × draws of the posterior, or else what `left_out` gives at each.

        Rounding defeats the likelihood at a rare draw with a nearly singular matrix. The previous result then stands.
        """
        results: list[np.ndarray | float] = []
        flat, self.unsettled = np.concatenate(draws), 0
        with stage("Integrating out the effects", len(flat)) as progress:
            for values in flat:
                value = self(values)
                results.append(self.left_out() if leaving_out and math.isfinite(value) else value)
                progress.update()
        sound = np.array([np.isfinite(result).all() for result in results])
        self.check(sound)
        chosen = np.array([results[j] for j in np.flatnonzero(sound)[np.maximum(np.cumsum(sound) - 1, 0)]])
        return chosen.reshape(*draws.shape[:2], *chosen.shape[1:])

    def check(self, sound: np.ndarray) -> None:
        """Refuse, or warn, if too many of the latest calls went wrong. `sound` says whether each gave a result."""
        if sound.mean() < 1 - _MOST_FAILURES:
            raise Intractable(_INACCURATE)
        if self.unsettled > _MOST_FAILURES * len(sound):
            warn(
                f"Expectation propagation did not converge at {self.unsettled} of {len(sound)} draws, so this "
                "criterion may be further off than its error says. Check it with kfold()."
            )

    def _of_gaussian_model(self) -> float:
        """Factor the equations, and give the log density of the observations, real or not."""
        here, given = self.here, self.gaussian.given
        weighted, squares, log_det = np.zeros(len(self.offset)), 0.0, 0.0
        for part in self.parts:
            log_det += part.set_precision(here.state.covariances)
            gap = part.observed - self.offset[part.blocks.places]
            weighted[part.blocks.places] = product = part.weigh(gap)
            squares += np.vdot(gap, product)
        given.write([part.precision for part in self.parts], self.gaussian.coefficients(here, given))
        here.shift[:], here.given_squares = self.transposed @ weighted, squares
        return factorise(here) - log_det / 2

    @cached_property
    def constant(self) -> float:
        """The part of the log likelihood that is the same at every draw."""
        layout = self.layout
        count = np.count_nonzero(layout.model.responses.seen)
        return log_prior_constant(layout, self.effects.free) - count * LOG_2PI / 2 + float(layout.log_jacobians.sum())

    def predictor(self, noise: np.ndarray | float = 0.0) -> np.ndarray:
        """Give the linear predictor's posterior mean, or a draw if `noise` is standard normal and like `here.mean`."""
        return self.offset + self.design @ self.here.backward(self.here.mean + noise)

    @cached_property
    def _derivatives(self) -> Derivatives:
        return self.gaussian.derivatives(self.here)

    def information(self) -> Iterator[tuple[MatchedSites, np.ndarray, np.ndarray]]:
        """Give each part that has an Ω for each block, with its Q and g."""
        predictor, given = self.predictor(), self.gaussian.given
        differentiate_log_det(self._derivatives)
        for k, covariance in given.covariances(self._derivatives.by_coefficients[self.gaussian.places[given]]).items():
            part = self.parts[k]
            yield part, *part.information(predictor[part.blocks.places], covariance)

    def weighted_design(self) -> sparse.csr_array:
        """Give Ω W."""
        entries = []
        for part in self.parts:
            places = part.blocks.places
            entries.append([a.ravel() for a in np.broadcast_arrays(part.precision, places[..., None], places[:, None])])
        weights, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((weights, (rows, columns)), (len(self.offset),) * 2) @ self.design

    def left_out(self) -> np.ndarray:
        """Give the log density of each block's responses, given those of all the others."""
        return np.concatenate([part.left_out(self.values, q, g) for part, q, g in self.information()])


def _integrating(effects: IntegratedEffects, given: list[GivenPart]) -> LatentGaussian:
    try:
        gaussian = LatentGaussian(effects.layout, AUTO_WITHOUT_CHOLMOD, free=effects.free, given=given, dense=True)
    except PyglmmError as error:
        raise Intractable(f"{error} Or use kfold(), or the DIC.") from None
    if not gaussian.factors:
        raise Intractable(
            f"The {gaussian.unknowns.order:,} equations of this model fill in too much to be factored, so its effects "
            "cannot be integrated out. Use kfold(), or the DIC."
        )
    return gaussian
