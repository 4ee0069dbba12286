"""A selection list: the candidates in the order of an index, each with its probability of being among the best."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyglmm.errors import PyglmmError, whole_number
from pyglmm.model.model import Term
from pyglmm.model.terms.markers import MarkerTerm
from pyglmm.progress import interruptible, stage
from pyglmm.results.breeding.arguments import Weights, read_candidates, read_top, read_weights
from pyglmm.results.breeding.averaging import NormalMixture, at_each, moments_of
from pyglmm.results.breeding.conditionals import conditional_of
from pyglmm.results.breeding.joint import BATCH_CELLS, joint_draws
from pyglmm.results.breeding.parts import IndexPart, part_of
from pyglmm.results.breeding.values import reliability
from pyglmm.results.genetics.populations import Names
from pyglmm.results.posterior import Posterior

_LEAST_DRAWS = 1000
_MOST_DRAWS = 10_000  # by default, where they cost no more than the budget
_DRAWS_BUDGET = 1e9  # in about nanoseconds
_TIED = 1e-9  # of the largest value: a smaller gap, as between clones, is rounding


@dataclass(frozen=True, eq=False)
class _Summand:
    """One term's share of the index, for the candidates."""

    part: IndexPart
    weights: np.ndarray  # of its columns
    places: np.ndarray  # of the candidates among its ids

    @property
    def means(self) -> np.ndarray:
        """Columns × candidates. An effect that is not estimated has its prior mean."""
        return np.nan_to_num(self.part.means[:, self.places])

    @property
    def prior_variances(self) -> np.ndarray:
        return self.weights @ self.part.covariance @ self.weights * self.part.scale[self.places]

    @property
    def unestimated(self) -> np.ndarray:
        """What the effects that are not estimated add to the variance of the index. They are independent."""
        return (self.weights**2 * self.part.covariance.diagonal()) @ np.isnan(self.part.means[:, self.places])


class _Tally:
    """How often each candidate is among the best. Those that tie for the last places share them."""

    def __init__(self, top: int, summands: list[_Summand], rng: np.random.Generator) -> None:
        self.top, self.rng, self.draws, self.wins = top, rng, 0, np.zeros(len(summands[0].places))
        self.unestimated = sum((summand.unestimated for summand in summands), np.zeros(len(self.wins)))

    def add(self, values: np.ndarray) -> None:
        if self.unestimated.any():
            values = values + np.sqrt(self.unestimated) * self.rng.standard_normal(values.shape)
        gaps = values - np.partition(values, -self.top, axis=1)[:, [-self.top]]
        rounding = _TIED * np.abs(values).max(axis=1, keepdims=True)
        above, tied = gaps > rounding, np.abs(gaps) <= rounding
        self.wins += above.sum(axis=0) + ((self.top - above.sum(axis=1)) / tied.sum(axis=1)) @ tied
        self.draws += len(values)


@stage("Ranking the candidates")
def selection(
    posterior: Posterior, weights: Weights, top: float, among: Any, names: Names, genotypes: Any, draws: int | None
) -> pd.DataFrame:
    draws, parts = whole_number(draws, "draws", 1), _parts(posterior, names, genotypes)
    by_label, ids = read_weights(weights, parts), read_candidates(among, parts)
    summands = [
        _Summand(part, np.array([by_label.get(label, 0.0) for label in part.labels]), part.ids.get_indexer(ids))
        for part in parts
    ]
    tally = _Tally(read_top(top, len(ids)), summands, np.random.default_rng(posterior.job.settings.seed))
    term, method = parts[0].term, "draws"
    if len(parts) == 1 and isinstance(term, Term):
        method = moments_of(posterior, term).method
    variances = None if method == "draws" else _from_conditionals(posterior, summands[0], tally, draws)
    if variances is None:
        variances, method = _from_chains(posterior, summands, tally, draws or _LEAST_DRAWS), "draws"
    variances = variances + tally.unestimated
    table = {
        "mean": sum(summand.weights @ summand.means for summand in summands),
        "sd": np.sqrt(variances),
        "reliability": reliability(variances, np.sum([summand.prior_variances for summand in summands], axis=0)),
        "probability": tally.wins / tally.draws,
    }
    frame = pd.DataFrame(table, ids.rename("id")).sort_values("mean", ascending=False, kind="stable")
    frame.attrs |= {"method": method, "draws": tally.draws}
    return frame


def _from_conditionals(posterior: Posterior, summand: _Summand, tally: _Tally, count: int | None) -> np.ndarray | None:
    """Tally draws given the (co)variances that the breeding values rest on, and give the index's variances."""
    term, trees, mixture = summand.part.term, posterior.model.variants, NormalMixture()
    assert isinstance(term, Term)
    draws = moments_of(posterior, term).draws
    assert draws is not None
    index = sparse.csr_array(np.pad(summand.weights, (0, len(term.columns) - len(summand.weights)))[None])
    for tree in range(trees):
        if (conditional := conditional_of(posterior, term, index, tree)) is None:
            return None
        count = count or int(np.clip(_DRAWS_BUDGET / conditional.draw_cost, _LEAST_DRAWS, _MOST_DRAWS))
        each, batch = -(-count // (trees * len(draws.weights))), max(BATCH_CELLS // len(term.levels) // 4, 1)
        for weight in at_each(conditional, draws):
            mixture.add(weight / trees, *interruptible(conditional.moments))
            with stage("Drawing the breeding values", each) as progress:
                for size in np.diff([*range(0, each, batch), each]):
                    tally.add(conditional.draws(tally.rng, size)[:, summand.places])
                    progress.update(size)
    return mixture.moments()[1][0, summand.places]


def _from_chains(posterior: Posterior, summands: list[_Summand], tally: _Tally, count: int) -> np.ndarray:
    """Tally the chains' draws, and give the index's variances.

    The draws supply only the factor by which covariances change those variances. The effects' own are known better.
    """
    together, apart = np.zeros((2, len(tally.wins)))
    weights = np.concatenate([summand.weights for summand in summands])
    means = np.vstack([summand.means for summand in summands])
    for rows in joint_draws(posterior, count):
        effects = np.hstack([summand.part.read(rows)[:, :, summand.places] for summand in summands])
        tally.add(weights @ effects)
        together += ((weights @ (effects - means)) ** 2).sum(axis=0)
        apart += weights**2 @ ((effects - means) ** 2).sum(axis=0)
    variances = np.nan_to_num(np.vstack([summand.part.variances[:, summand.places] for summand in summands]))
    return weights**2 @ variances * together / np.where(apart > 0, apart, np.inf)


def _parts(posterior: Posterior, names: Names, genotypes: Any) -> list[IndexPart]:
    given = [names] if isinstance(names, str) else [] if names is None else names
    terms = list(dict.fromkeys(map(posterior.genetic, given))) or [posterior.genetic(None)]
    if genotypes is not None and not any(isinstance(term, MarkerTerm) for term in terms):
        raise PyglmmError(
            "genotypes are for a term of marker effects. With a relationship matrix, put the candidates in it and fit."
        )
    return [part_of(posterior, term, genotypes) for term in terms]
