"""Weights that let a few draws of the (co)variances stand for all of them.

Conditional means are smooth in the (co)variances. So their mean over all the draws is estimated by regressing them on
the (co)variances in a few, which is the method of control variates. That estimate is a weighted mean of those few, with
weights that are the same for every effect.
"""

from dataclasses import dataclass

import numpy as np

from pyglmm.results.posterior import Posterior, evenly

_DRAWS_PER_REGRESSOR = 3
_NEGLIGIBLE = 1e-6  # of the largest singular value


@dataclass(frozen=True, eq=False)
class Balanced:
    covariances: np.ndarray  # a row for each chosen draw
    weights: np.ndarray  # they sum to 1
    regressors: np.ndarray  # chosen draws × orthonormal columns, each with mean 0

    @classmethod
    def of(cls, posterior: Posterior, count: int) -> "Balanced":
        """Choose at most `count` of the stored draws, evenly."""
        covariances = posterior.covariances
        chosen, features = evenly(len(covariances), count), _features(posterior, covariances)
        room, size = len(chosen) // _DRAWS_PER_REGRESSOR, features.shape[1]
        if size * (size + 3) / 2 <= room:
            first, second = np.triu_indices(size)
            features = np.hstack([features, features[:, first] * features[:, second]])
        centre = features[chosen].mean(axis=0)
        left, singular, right = np.linalg.svd(features[chosen] - centre, full_matrices=False)
        kept = np.flatnonzero(singular > _NEGLIGIBLE * singular.max(initial=1))[:room]
        shift = right[kept] @ (features.mean(axis=0) - centre) / singular[kept]
        return cls(covariances[chosen], 1 / len(chosen) + left[:, kept] @ shift, left[:, kept])

    def error(self, values: np.ndarray, stored: int, iterations: int) -> float:
        """Estimate the mean squared gap between the weighted mean of each column and its mean over every iteration.

        One part is from the stored draws that were not chosen, and the other from the iterations that were thinned out.
        """
        deviations = values - values.mean(axis=0)
        leverage = 1 / len(values) + (self.regressors**2).sum(axis=1, keepdims=True)
        left_out = (deviations - self.regressors @ (self.regressors.T @ deviations)) / (1 - leverage).clip(1e-3)
        unchosen = (left_out**2).mean() * (1 / len(values) - 1 / stored)
        return float(unchosen + (deviations**2).mean() * (1 / stored - 1 / iterations))


def _features(posterior: Posterior, covariances: np.ndarray) -> np.ndarray:
    """Standardise each (co)variance that varies. A variance v is first made v / (v + its median), as shrinkage is."""
    parts = []
    for component in posterior.model.matrices:
        matrices = covariances[:, posterior.model.matrix_slices[component]].reshape(-1, component.size, component.size)
        variances, (rows, columns) = np.diagonal(matrices, axis1=1, axis2=2), np.triu_indices(component.size)
        sd = np.sqrt(variances + np.median(variances, axis=0))
        parts.append(matrices[:, rows, columns] / (sd[:, rows] * sd[:, columns]))
    features = np.hstack(parts)
    features = features[:, features.std(axis=0) > 1e-9]
    return (features - features.mean(axis=0)) / features.std(axis=0)
