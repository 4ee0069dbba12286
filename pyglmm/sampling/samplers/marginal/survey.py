"""The posterior of φ in a model that has sites, as a smooth function to which the stand-in of `strata` can be fitted.

In a chain, the likelihood of φ depends on ε, which changes in every iteration. That noise spoils any fit, and poor
proposals keep the chain from the points that would mend them. So a survey holds a few draws of ε, and the mean of
exp Σr over them stands for the integral over ε. Only the proposals rest on this approximation.
"""

import math
from collections.abc import Callable

import numpy as np

from pyglmm.latent.layout import Layout
from pyglmm.latent.state import new_state
from pyglmm.sampling.samplers.strata.exact import ExactPosterior, Observation
from pyglmm.sampling.samplers.strata.selection import Stratum, choose_strata
from pyglmm.sampling.targets.coordinates import Parameterisation
from pyglmm.sampling.targets.marginal import Whitened, approximated_shapes, factorise, set_effects

_HELD = 4  # draws of ε
_APART = 3  # moves of ε between two of those
_DIFFERENCE = 1e-5  # of a coordinate of φ
_WIDEST = 0.9  # the quantile at which a trait's site variances are cut off, since a few are all but infinite


class SurveyedPosterior(ExactPosterior):
    """The posterior of φ, with ε integrated out by importance sampling from its distribution at one central φ."""

    def __init__(self, layout: Layout, whitened: Whitened, move_noise: Callable[[], None]) -> None:
        """`whitened` must be factorised at the central φ, and `move_noise` must move its ε there."""
        self.layout, self.whitened, self.centre = layout, whitened, whitened.coordinates.phi.copy()
        self.state, self.observations = new_state(layout, whitened.state.rng), []
        self.noise, self.remainders = np.zeros((_HELD, len(whitened.noise))), np.zeros(_HELD)
        for draw in range(_HELD):
            for _ in range(_APART):
                move_noise()
            set_effects(whitened)
            self.noise[draw], self.remainders[draw] = whitened.noise, whitened.remainder
        self.latest = self._evaluate(self.centre)

    def strata(self, rng: np.random.Generator) -> list[Stratum]:
        """Choose the strata of the sites' Gaussian model, and add some for the dispersions and the cutpoints."""
        model, variances = self.layout.model, np.zeros(len(self.layout.model.responses.row))
        for shape, part in zip(approximated_shapes(self.layout), self.whitened.approximated, strict=True):
            of_slots = part.sites.pseudo.variance.diagonal().T
            widest = np.quantile(of_slots, _WIDEST, axis=1, keepdims=True)
            variances[shape.records[: shape.active]] = np.minimum(of_slots, widest)
        sums = [([model.matrix_slices[each].start], [1.0]) for each in model.dispersions if each.prior.dimension]
        for place in self.layout.cutpoint_slices:
            cells = model.zero_cell + 1 + np.r_[place]
            sums += [([cell], [1.0]) for cell in cells] + [([cell, cell - 1], [1.0, -1.0]) for cell in cells[1:]]
        scalars = [
            Stratum(1, len(variances), np.zeros(len(cells), int), np.array(cells), np.array(weights), {})
            for cells, weights in sums
        ]
        return choose_strata(self.layout, rng, variances) + scalars

    def climb(self, parameters: Parameterisation) -> np.ndarray:
        return self.centre

    def restart(self, parameters: Parameterisation) -> None:
        """The charts never change here, since a model whose charts can be turned is not surveyed."""

    def log_density(self, position: np.ndarray) -> float:
        if (position != self.latest[0]).any():
            self.latest = self._evaluate(position)
        return self.latest[2] + self.latest[3]

    def gradient(self, position: np.ndarray) -> np.ndarray:
        """Take differences by φ, and turn those of the likelihood into a gradient by the matrices and cutpoints."""
        if not math.isfinite(self.log_density(position)):
            return np.full(len(position), math.nan)
        nearby = [self._evaluate(position + step) for step in _DIFFERENCE * np.eye(len(position))]
        _, matrices, likelihood, prior = (np.array(moved) - at for at, *moved in zip(self.latest, *nearby, strict=True))
        if np.isfinite(likelihood).all():
            scale = np.abs(matrices).max(axis=0) + 1e-150
            slopes = np.linalg.lstsq(matrices / scale, likelihood)[0] / scale * (matrices != 0).any(axis=0)
            self.observations.append(Observation(*self.latest[:3], slopes))
        return (likelihood + prior) / _DIFFERENCE

    def _evaluate(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray, float, float]:
        """Give the position, the stand-in's sources there, the log likelihood and the log prior."""
        whitened, changes = self.whitened, np.full(_HELD, math.nan)
        whitened.coordinates.phi[:] = position
        for draw in range(_HELD if math.isfinite(factorise(whitened)) else 0):
            whitened.noise[:] = self.noise[draw]
            set_effects(whitened)
            changes[draw] = whitened.remainder - self.remainders[draw]
        with np.errstate(invalid="ignore"):
            likelihood = whitened.log_marginal + float(np.logaddexp.reduce(changes))
        sources = np.concatenate([whitened.state.covariances[:-1], [1.0], whitened.state.cutpoints])
        return position.copy(), sources, likelihood, whitened.log_prior
