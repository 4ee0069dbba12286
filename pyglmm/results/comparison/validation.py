"""How well a model predicts rows that it has not seen: by importance sampling, or by fitting it again."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from pyglmm.errors import PyglmmError, listing, suggestion, warn, whole_number
from pyglmm.io.ids import as_ids
from pyglmm.latent.basis import choose_basis
from pyglmm.latent.start import Start
from pyglmm.model.build import withhold
from pyglmm.model.checks.support import require
from pyglmm.model.newdata import Table
from pyglmm.progress import stage
from pyglmm.results.comparison import pointwise
from pyglmm.results.comparison.blocks import observed_units, units
from pyglmm.results.comparison.marginal.likelihood import Intractable
from pyglmm.results.comparison.marginal.loo import left_out_densities
from pyglmm.results.posterior import Posterior, by_chain, evenly
from pyglmm.results.prediction.latent import Latent
from pyglmm.results.summary import arviz
from pyglmm.sampling.diagnostics import effective_size
from pyglmm.sampling.run.driver import naming, sample_all
from pyglmm.sampling.run.job import Job
from pyglmm.support import features

_MOST_DRAWS = 4000
_LEAST_DRAWS = 100
_STEADY = 1.0  # the range of a row's log weights, up to which none of them can dominate
PARETO_LIMIT = 0.7


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """The result of `Fit.loo` or `Fit.kfold`: how well a model predicts rows that were left out.

    Attributes
    ----------
    method : str
        The kind of cross-validation, in words.
    pointwise : pandas.DataFrame
        Each row's `elpd`, with its `pareto_k` or its `fold`.

    Examples
    --------
    >>> data, pedigree = pyglmm.datasets.cross_fostering()
    >>> fit = pyglmm.fit("tarsus ~ sex", data, random="fosternest")
    >>> fit.loo()
    <PSIS-LOO: elpd = -1075.5, se = 21.3, from 828 rows>
    """

    method: str
    pointwise: pd.DataFrame

    @property
    def elpd(self) -> float:
        """The expected log predictive density of the rows that were left out. Higher is better.

        Returns
        -------
        float
            The sum of `elpd` over the rows.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.cross_fostering()
        >>> fit = pyglmm.fit("tarsus ~ sex", data, random="fosternest")
        >>> round(fit.loo().elpd, 1)
        -1075.5
        """
        return float(self.pointwise["elpd"].sum())

    @property
    def se(self) -> float:
        """The standard error of `elpd`.

        Returns
        -------
        float
            The error that the spread among the rows implies. To judge a difference between models, use the `se_diff`
            of `pyglmm.compare`.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.cross_fostering()
        >>> fit = pyglmm.fit("tarsus ~ sex", data, random="fosternest")
        >>> round(fit.loo().se, 1)
        21.3
        """
        return standard_error(self.pointwise["elpd"].to_numpy())

    def __repr__(self) -> str:
        return f"<{self.method}: elpd = {self.elpd:.1f}, se = {self.se:.1f}, from {len(self.pointwise):,} rows>"


def standard_error(terms: np.ndarray) -> float:
    """Give the standard error of the sum of these terms."""
    return float(np.sqrt(len(terms) * terms.var()))


def _conditional(posterior: Posterior) -> tuple[Latent, np.ndarray]:
    """Condition the latent variables on every random effect, and choose as many draws from each chain."""
    latent = Latent(posterior, Table(posterior.model), marginal=(), weighted=True, keep_joined=True)
    chains = len(posterior.draws)
    length = len(latent.values) // chains
    return latent, length * np.arange(chains)[:, None] + evenly(length, max(_MOST_DRAWS // chains, 4))


def log_likelihood(posterior: Posterior) -> pd.DataFrame:
    (latent, draws), wanted = _conditional(posterior), observed_units(posterior.layout)
    values = pointwise.log_likelihood(posterior.layout, latent, draws.ravel(), wanted)
    return posterior.frame(values, latent.table.index[wanted])


@stage("Leaving out each row")
def leave_one_out(posterior: Posterior) -> Validation:
    """Predict each row from the others by importance sampling, with every effect integrated out if it can be."""
    labels = posterior.model.specification.data.index[observed_units(posterior.layout)]
    if (count := posterior.count // posterior.model.variants) < _LEAST_DRAWS:
        raise PyglmmError(
            f"Importance sampling needs at least {_LEAST_DRAWS} draws, and there are {count}. extend() the fit."
        )
    try:
        if any(term.joined for term in posterior.model.residual):
            raise Intractable("Leaving out a residual would leave out the random effect that covu joins to it.")
        each, method = list(map(_importance_sample, left_out_densities(posterior))), "PSIS-LOO"
        cause = "Each has a large influence on a variance."
    except Intractable:
        each, method = [_importance_sample(by_chain(log_likelihood(posterior)))], "PSIS-LOO, given the effects"
        cause = "This model's effects cannot be integrated out, and each row has a large influence on some."
    elpd, shape = np.array(each).transpose(1, 0, 2)
    elpd, shape = scipy.special.logsumexp(elpd, axis=0) - np.log(len(each)), shape.mean(axis=0)
    if (bad := shape > PARETO_LIMIT).any():
        warn(
            f"Importance sampling is unreliable for {bad.sum():,} of {len(bad):,} rows (Pareto k > {PARETO_LIMIT}): "
            f"{listing(labels[bad])}. {cause} Use kfold()."
        )
    return Validation(method, pd.DataFrame({"elpd": elpd, "pareto_k": shape}, labels))


def _importance_sample(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each row's elpd and Pareto k, from its log density at chains × draws.

    Weights that hardly vary, as when every variance is fixed, need no smoothing and have no tail to fit.
    """
    count, varies = values[:, :, 0].size, np.ptp(values, axis=(0, 1)) > _STEADY
    elpd, shape = np.log(count) - scipy.special.logsumexp(-values, axis=(0, 1)), np.zeros(len(varies))
    if varies.any():
        some = values[:, :, np.flatnonzero(varies)[evenly(varies.sum(), 100)]]
        efficiency = np.nan_to_num(effective_size(np.exp(some - some.max(axis=(0, 1))), ranked=False) / count, nan=1)
        elpd[varies], shape[varies] = arviz.pareto_smoothed(values[:, :, varies], np.clip(efficiency.mean(), 0.05, 1))
    return elpd, shape


def cross_validate(
    posteriors: Mapping[str, Posterior], folds: int, group: str | None, seed: Any, executor: Any, verbose: bool
) -> list[Validation]:
    """Cross-validate models of the same rows, with the same folds for all. Their keys name them in messages."""
    first = next(iter(posteriors.values()))
    wanted, fold = observed_units(first.layout), _folds(first, folds, group, seed)
    labels, jobs = first.model.specification.data.index[wanted], []
    for name, posterior in posteriors.items():
        for k in range(fold.max() + 1):
            with naming(where := f"fold {k} of {name}"):
                jobs.append((where, _without(posterior, fold == k)))
    runs, results = sample_all(jobs, executor, verbose), []
    fitted = (Posterior.of(replace(job), run) for (_, job), run in zip(jobs, runs, strict=True))  # one layout at a time
    for posterior in posteriors.values():
        elpd = np.zeros(len(wanted))
        for k in range(fold.max() + 1):
            (latent, draws), left_out = _conditional(next(fitted)), fold[wanted] == k
            values = pointwise.log_likelihood(posterior.layout, latent, draws.ravel(), wanted[left_out])
            elpd[left_out] = scipy.special.logsumexp(values, axis=0) - np.log(len(values))
        method = f"{fold.max() + 1}-fold cross-validation" + f" by {group}" * bool(group)
        results.append(Validation(method, pd.DataFrame({"elpd": elpd, "fold": fold[wanted]}, labels)))
    return results


def _folds(posterior: Posterior, folds: int, group: str | None, seed: Any) -> np.ndarray:
    """Give each row a fold. Groups are dealt out from the largest down, so that the folds are about equal."""
    frame, unit = posterior.model.specification.data, units(posterior.layout)
    count, codes = whole_number(folds, "folds", 2), unit
    if group is not None:
        if group not in frame:
            raise PyglmmError(f"The data have no column {group!r} to make folds by. {suggestion(group, frame)}")
        codes = pd.factorize(as_ids(frame[group]))[0]
        if (codes < 0).any() or (codes != codes[unit]).any():
            raise PyglmmError(f"{group!r} is missing in some rows, or splits rows whose residuals are correlated.")
    sizes = np.bincount(codes[observed_units(posterior.layout)], minlength=codes.max() + 1)
    if np.count_nonzero(sizes) < count:
        raise PyglmmError(
            f"There are {np.count_nonzero(sizes)} rows or groups with a response, too few for {count} folds."
        )
    order = np.lexsort((np.random.default_rng(seed).random(len(sizes)), -sizes))
    turn = np.argsort(order) % (2 * count)
    return np.minimum(turn, 2 * count - 1 - turn)[codes]


def _without(posterior: Posterior, rows: np.ndarray) -> Job:
    """Make the job that does not see the responses in these rows. It runs as long as the fit, if that was set."""
    require(posterior.model, features.KFOLD)
    smaller, settings = withhold(posterior.model, rows), posterior.job.settings
    nitt = settings.nitt and max(settings.nitt, posterior.run.nitt)
    return Job(smaller, replace(settings, nitt=nitt, pl=False), Start(), choose_basis(smaller))
