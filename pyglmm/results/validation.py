"""How well a model predicts rows that it has not seen: by importance sampling, or by fitting it again."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from pyglmm.errors import PyglmmError, listing, suggestion, warn, whole_number
from pyglmm.io.ids import as_ids
from pyglmm.model.build import withhold
from pyglmm.model.newdata import Table
from pyglmm.results import arviz, pointwise
from pyglmm.results.latent import Latent
from pyglmm.results.posterior import Posterior, evenly
from pyglmm.sampling.problem.basis import choose_basis
from pyglmm.sampling.problem.start import Start
from pyglmm.sampling.run.diagnostics import effective_size
from pyglmm.sampling.run.driver import naming, sample_all
from pyglmm.sampling.run.job import Job

_MOST_DRAWS = 4000
PARETO_LIMIT = 0.7


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """The expected log predictive density of rows left out, `elpd`, and its standard error `se`. Higher is better.

    `pointwise` is a frame of each row's `elpd`, with its `pareto_k` or its `fold`.
    """

    method: str
    pointwise: pd.DataFrame

    @property
    def elpd(self) -> float:
        return float(self.pointwise["elpd"].sum())

    @property
    def se(self) -> float:
        return standard_error(self.pointwise["elpd"].to_numpy())

    def __repr__(self) -> str:
        return f"<{self.method}: elpd = {self.elpd:.1f}, se = {self.se:.1f}, from {len(self.pointwise):,} rows>"


def standard_error(terms: np.ndarray) -> float:
    """Give the standard error of the sum of these terms."""
    return float(np.sqrt(len(terms) * terms.var()))


def _conditional(posterior: Posterior) -> tuple[Latent, np.ndarray]:
    """Condition the latent variables on every random effect, and choose as many draws from each chain."""
    latent, chains = Latent(posterior, Table(posterior.model), marginal=()), len(posterior.draws)
    length = len(latent.values) // chains
    return latent, length * np.arange(chains)[:, None] + evenly(length, max(_MOST_DRAWS // chains, 4))


def log_likelihood(posterior: Posterior) -> pd.DataFrame:
    (latent, draws), wanted = _conditional(posterior), pointwise.observed_units(posterior.layout)
    index = pd.MultiIndex.from_product(map(range, draws.shape), names=["chain", "draw"])
    values = pointwise.log_likelihood(posterior.layout, latent, draws.ravel(), wanted)
    return pd.DataFrame(values, index, latent.table.index[wanted])


def leave_one_out(posterior: Posterior) -> Validation:
    frame = log_likelihood(posterior)
    if len(frame) < 100:
        raise PyglmmError(
            f"Importance sampling needs at least 100 draws, and there are {len(frame)}. extend() the fit."
        )
    values = frame.to_numpy().reshape(*frame.index.levshape, -1)
    some = values[:, :, evenly(values.shape[2], 100)]
    efficiency = np.nan_to_num(effective_size(np.exp(some - some.max(axis=(0, 1))), ranked=False) / len(frame), nan=1)
    elpd, shape = arviz.pareto_smoothed(values, float(np.clip(efficiency.mean(), 0.05, 1)))
    if (bad := shape > PARETO_LIMIT).any():
        warn(
            f"Importance sampling is unreliable for {bad.sum():,} of {len(bad):,} rows (Pareto k > {PARETO_LIMIT}): "
            f"{listing(frame.columns[bad])}. That is usual when a row has a random effect to itself. Use kfold()."
        )
    return Validation("PSIS-LOO", pd.DataFrame({"elpd": elpd, "pareto_k": shape}, frame.columns))


def cross_validate(
    posteriors: Mapping[str, Posterior], folds: int, group: str | None, seed: Any, executor: Any, verbose: bool
) -> list[Validation]:
    """All the models get the same folds, so they must have the same rows. Their keys name them in messages."""
    first = next(iter(posteriors.values()))
    table, wanted, fold = Table(first.model), pointwise.observed_units(first.layout), _folds(first, folds, group, seed)
    jobs = []
    for name, posterior in posteriors.items():
        for k in range(fold.max() + 1):
            with naming(where := f"fold {k} of {name}"):
                jobs.append((where, _without(posterior, fold == k)))
    runs, results = sample_all(jobs, executor, verbose), []
    fitted = (Posterior.of(replace(job), run) for (_, job), run in zip(jobs, runs, strict=True))  # one layout at a time
    for posterior in posteriors.values():
        elpd = np.zeros(len(wanted))
        for k in range(fold.max() + 1):
            (latent, draws), own = _conditional(next(fitted)), fold[wanted] == k
            values = pointwise.log_likelihood(posterior.layout, latent, draws.ravel(), wanted[own])
            elpd[own] = scipy.special.logsumexp(values, axis=0) - np.log(len(values))
        method = f"{fold.max() + 1}-fold cross-validation" + f" by {group}" * bool(group)
        results.append(Validation(method, pd.DataFrame({"elpd": elpd, "fold": fold[wanted]}, table.index[wanted])))
    return results


def _folds(posterior: Posterior, folds: int, group: str | None, seed: Any) -> np.ndarray:
    """Give each row a fold. Groups are dealt out from the largest down, so that the folds are about equal."""
    frame, unit = posterior.model.specification.data, pointwise.units(posterior.layout)
    count, codes = whole_number(folds, "folds", 2), unit
    if group is not None:
        if group not in frame:
            raise PyglmmError(f"The data have no column {group!r} to make folds by. {suggestion(group, frame)}")
        codes = pd.factorize(as_ids(frame[group]))[0]
        if (codes < 0).any() or (codes != codes[unit]).any():
            raise PyglmmError(f"{group!r} is missing in some rows, or splits rows whose residuals are correlated.")
    sizes = np.bincount(codes[pointwise.observed_units(posterior.layout)], minlength=codes.max() + 1)
    if np.count_nonzero(sizes) < count:
        raise PyglmmError(
            f"There are {np.count_nonzero(sizes)} rows or groups with a response, too few for {count} folds."
        )
    order = np.lexsort((np.random.default_rng(seed).random(len(sizes)), -sizes))
    turn = np.argsort(order) % (2 * count)
    return np.minimum(turn, 2 * count - 1 - turn)[codes]


def _without(posterior: Posterior, rows: np.ndarray) -> Job:
    """Make the job that does not see the responses in these rows. It runs as long as the fit, if that was set."""
    smaller, settings = withhold(posterior.model, rows), posterior.job.settings
    nitt = settings.nitt and max(settings.nitt, posterior.run.nitt)
    return Job(smaller, replace(settings, nitt=nitt, pl=False), Start(), choose_basis(smaller))
