"""The front door."""

from collections.abc import Mapping, Sequence
from typing import Any

from pyglmm.compiled import announcing
from pyglmm.model.build import build_model
from pyglmm.results.fit import Fit
from pyglmm.sampling.driver import first_round, sample
from pyglmm.sampling.job import Job
from pyglmm.sampling.settings import Settings
from pyglmm.sampling.start import read_start


def fit(
    formula: str,
    data: Any,
    pedigree: Any = None,
    *,
    random: str | None = None,
    rcov: str | None = None,
    family: str | Sequence[str] | Mapping[str, str] | None = "gaussian",
    prior: Mapping[str, Any] | None = None,
    ginverse: Mapping[str, Any] | None = None,
    mev: Any = None,
    markers: Any = None,
    theta_scale: Mapping[str, Any] | None = None,
    aggregate: str | Sequence[str] = (),
    nitt: int | None = None,
    burnin: int | None = None,
    thin: int | None = None,
    target_ess: float = 400,
    chains: int = 4,
    seed: int | None = None,
    sampler: str = "auto",
    solver: str = "auto",
    executor: Any = None,
    pr: bool = False,
    pl: bool = False,
    scale: bool = True,
    nodes: str | Sequence[Any] = "ALL",
    start: Mapping[str, Any] | None = None,
    slice: bool = False,
    singular_ok: bool = False,
    verbose: bool = True,
) -> Fit:
    """Fit a generalised linear mixed model by Markov chain Monte Carlo, with MCMCglmm's formulas and priors.

    Parameters
    ----------
    formula
        In R's syntax: `"cbind(tarsus, back) ~ trait - 1 + trait:sex"`. It may hold random and residual terms too,
        such as `us(trait):animal` or `(1 + age | id)`.
    data
        A pandas or polars frame, or the path of a table.
    pedigree
        A pedigree, a tree or a list of trees, or the path of one. It applies to the column `animal`.
    random, rcov
        The random and the residual terms. `rcov` is by default the widest structure that the families identify.
    family
        A name, or a list with one for each response. For long-format data, a dict from trait to name, or None to
        read the column `family`.
    prior
        `{"B": {"mu", "V"}, "R": {"V", "nu", "fix"}, "G": {"G1": {"V", "nu", "alpha.mu", "alpha.V"}}}`. Terms may be
        keyed by name, and given a `HalfT`, `InverseWishart` or `Fixed`. Whatever is left out gets a proper default,
        scaled to the data.
    ginverse
        From a column to its relationship: the result of `inverse_a` or `relationship`, a labelled inverse matrix, or a
        pair of a sparse inverse and its ids.
    mev
        Known sampling variances: an array, or the name of a column.
    theta_scale
        `{"factor", "level", "fixed", "random"}`: where `factor` has `level`, an unknown multiplies those effects.
    aggregate
        Names of covariates that differ by trait: `x` is stacked from the columns `x_<trait>`.
    nitt, burnin, thin
        For each chain: all iterations, those discarded, and the interval between stored ones. With `nitt`, the others
        are by default 3000 (at most 3/13 of `nitt`) and 10. Without it, sampling goes on until it has converged.
    target_ess
        Convergence is this effective sample size, and R-hat below 1.01, for every parameter. After 200,000 iterations
        of each chain without it, sampling stops with a warning.
    chains, seed
        Chains run in parallel. A seed gives the same draws whatever the number of cores or workers.
    sampler
        `"auto"`, the fastest exact scheme for the model, or `"gibbs"`, that of Hadfield (2010).
    solver
        `"auto"`, `"builtin"`, `"cholmod"` or `"pcg"`.
    executor
        A `concurrent.futures.Executor` or a Dask client to run the chains on. By default they run on threads.
    pr, pl
        Whether to store the draws of the random effects, and of the latent variables.
    scale, nodes
        As in `inverse_a`.
    start
        Starting values: `{"G": ..., "R": ..., "liab": ...}`.
    slice
        Whether the Gibbs sampler slice-samples the latent variables of binary traits.
    singular_ok
        Whether to keep fixed effects that the data cannot estimate.
    verbose
        Whether to show progress.
    """
    settings = Settings.checked(
        nitt=nitt,
        burnin=burnin,
        thin=thin,
        target_ess=target_ess,
        chains=chains,
        seed=seed,
        sampler=sampler,
        solver=solver,
        pr=bool(pr),
        pl=bool(pl),
        slice=bool(slice),
    )
    with announcing(verbose):
        model = build_model(
            formula,
            data,
            pedigree,
            random=random,
            rcov=rcov,
            family=family,
            prior=prior,
            ginverse=ginverse,
            mev=mev,
            markers=markers,
            aggregate=aggregate,
            theta_scale=theta_scale,
            scale=scale,
            nodes=nodes,
            singular_ok=singular_ok,
        )
        job = Job(model, settings, read_start(start, model))
        return Fit(job, sample(job, first_round(job), executor, verbose))
