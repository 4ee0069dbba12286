"""The stationary Ornstein-Uhlenbeck process on a tree. Nodes at a distance d along it have the correlation exp(-α d).

Each node regresses on its parent, so the inverse is as sparse as that of Brownian motion. The root has the stationary
variance too, and is one more unknown after the tree's own.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyglmm.compiled import Call, Struct, kernel
from pyglmm.compiled.special import LOG_2PI
from pyglmm.model.covariances.base import Chart
from pyglmm.model.covariances.fields import Field, FieldParameter, ScalarPrior
from pyglmm.model.covariances.markov import MarkovInverse, autoregress
from pyglmm.relatedness.forms import SparseRelationship

# The prior of α times the tree's height. Its middle 95% reaches from 0.04, which is nearly Brownian motion, to 100,
# at which only the closest relatives are alike.
_MEDIAN, _LOG_SD = 2.0, 2.0


@dataclass(frozen=True, eq=False)
class LogNormal(ScalarPrior):
    median: float
    log_sd: float

    def locate(self, matrix: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return np.log(matrix[0] / self.median)

    def bind(self, chart: Chart, scale: np.ndarray) -> Call:
        return Call.of(_transform, _Logarithm(chart=chart, median=self.median, log_sd=self.log_sd))

    def describe(self) -> str:
        return f"log-normal with median {self.median:.4g} and sd {self.log_sd:g} on the log scale"


class _Logarithm(Struct):
    chart: Chart
    median: float
    log_sd: float


@kernel
def _transform(prior: _Logarithm) -> None:
    position = prior.chart.position[0]
    prior.chart.matrix[0, 0] = prior.median * math.exp(position)
    prior.chart.log_density = -0.5 * (LOG_2PI + (position / prior.log_sd) ** 2) - math.log(prior.log_sd)


@dataclass(frozen=True, eq=False)
class Pull(FieldParameter):
    """α, the strength of the pull towards the mean, for each unit of the tree's branch lengths."""

    start: float  # which is the median of its prior
    log_sd: float
    name = symbol = "alpha"

    @property
    def prior(self) -> LogNormal:
        return LogNormal(self.start, self.log_sd)

    def draw_from_prior(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.lognormal(math.log(self.start), self.log_sd, count)

    def describe(self) -> str:
        return f"alpha {self.prior.describe()}"


@dataclass(frozen=True, eq=False)
class TreeField(Field):
    """The correlations between the nodes of a tree.

    Both arrays are trees × nodes. The nodes may be those of several copies of a tree, for columns that share α.
    """

    parents: np.ndarray  # -1 for a root
    lengths: np.ndarray  # of the branch above each node
    pull: Pull

    @classmethod
    def of(cls, tree: SparseRelationship, copies: int) -> "TreeField":
        """Read the branches off the relationship's root, whose rows are (node - parent) / √length."""
        parents, lengths = np.full((tree.variants, tree.unknowns + 1), -1), np.zeros((tree.variants, tree.unknowns + 1))
        parents[:, :-1] = tree.unknowns
        for variant in range(tree.variants):
            steps = tree.root(variant).tocoo()
            node, above = np.zeros(tree.unknowns, int), steps.data < 0
            node[steps.row[~above]] = steps.col[~above]
            lengths[variant, steps.col[~above]] = steps.data[~above] ** -2
            parents[variant, node[steps.row[above]]] = steps.col[above]
        tiled = np.hstack([np.where(parents < 0, -1, parents + copy * parents.shape[1]) for copy in range(copies)])
        return cls(tiled, np.tile(lengths, copies), Pull(_MEDIAN / tree.variance, _LOG_SD))

    @property
    def parameters(self) -> tuple[Pull]:
        return (self.pull,)

    def inverse(self, variant: int) -> MarkovInverse:
        tree = variant % len(self.parents)
        return MarkovInverse(self.parents[[tree]], self.lengths[[tree]], rates=True)

    def correlate(self, parameters: np.ndarray, variant: int, noise: np.ndarray) -> None:
        tree = variant % len(self.parents)
        autoregress(self._from_the_root[tree], self.parents[tree], np.exp(-parameters[0] * self.lengths[tree]), noise)

    @cached_property
    def _from_the_root(self) -> np.ndarray:
        """Sort each tree's nodes by their number of ancestors, which is counted in jumps that double in length."""
        above = self.parents
        ancestors = 1 * (above >= 0)
        while (above >= 0).any():
            ancestors = ancestors + np.take_along_axis(ancestors, above, 1) * (above >= 0)
            above = np.where(above < 0, -1, np.take_along_axis(above, above, 1))
        return np.argsort(ancestors, axis=1)


def with_stationary_root(tree: SparseRelationship) -> SparseRelationship:
    """Add the root to a tree's unknowns, and give every node a variance of 1. Its covariances are then the field's."""
    loadings = sparse.eye_array(tree.unknowns, format="csr") if tree.loadings is None else tree.loadings
    roots = tuple(sparse.block_diag([tree.root(j), sparse.eye_array(1)], format="csr") for j in range(tree.variants))
    loadings = sparse.csr_array(loadings @ sparse.eye_array(tree.unknowns, tree.unknowns + 1))
    return replace(tree, variance=1.0, loadings=loadings, known_diagonal=np.ones(len(tree.ids)), roots=roots)
