"""The front door: the functions that make and open fits."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from functools import partial, wraps
from typing import Any, ParamSpec

from pyglmm.compiled import announcing
from pyglmm.compiled.ahead import assisted_by
from pyglmm.errors import PyglmmError
from pyglmm.fitted import Fit
from pyglmm.io.text import FilePath
from pyglmm.model.checks.keywords import known_keywords
from pyglmm.model.specification import Specification
from pyglmm.progress import showing
from pyglmm.results.posterior import Posterior
from pyglmm.sampling.run.ahead import compile_later_kernels
from pyglmm.sampling.run.driver import first_round, naming, sample, sample_all
from pyglmm.sampling.run.job import Job
from pyglmm.sampling.run.time_limit import TimeLimit
from pyglmm.storage.checkpoints import read_checkpoint, write_checkpoint
from pyglmm.storage.fits import read_posterior

Arguments = ParamSpec("Arguments")


def _with_mcmcglmm_keywords(function: Callable[Arguments, Fit]) -> Callable[Arguments, Fit]:
    """Take or explain MCMCglmm's other keywords, and keep them out of the signature that users read."""
    names = list(inspect.signature(function).parameters)

    @wraps(function)
    def call(*positional: Arguments.args, **named: Arguments.kwargs) -> Fit:
        return function(*positional, **known_keywords(named, names))

    return call


@_with_mcmcglmm_keywords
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
    weights: Any = None,
    markers: Any = None,
    theta_scale: Mapping[str, Any] | None = None,
    aggregate: str | Sequence[str] = (),
    nitt: int | None = None,
    burnin: int | None = None,
    thin: int | None = None,
    target_ess: float = 400,
    max_seconds: float | None = None,
    chains: int = 4,
    seed: int | None = None,
    sampler: str = "auto",
    solver: str = "auto",
    executor: Any = None,
    checkpoint: FilePath | None = None,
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
        The responses and the fixed effects, in R's syntax: `"cbind(tarsus, back) ~ trait - 1 + trait:sex"`. It may hold
        random and residual terms too, such as `us(trait):animal` or `(1 + age | id)`. A formulaic `Formula` serves as
        well as a string, here and for `random` and `rcov`.
    data
        The records, as a pandas or polars frame, or as the path of a table.
    pedigree
        A pedigree, a tree or a list of trees, or the path of one. It relates the levels of the column `animal`.
    random
        The random terms, such as `"animal + nest"` or `"us(trait):animal"`.
    rcov
        The residual terms, such as `"idh(trait):units"`. The default is the widest structure that the families
        identify. `"0"` leaves the residual out, for a family that has noise of its own.
    family
        The distribution of the responses: one name for all, or a list with a name for each. For data in long format,
        give a dict from each trait to its family, or None to read them from the column `family`.
    prior
        MCMCglmm's prior, written as dicts: `"B"` is for the fixed effects, `"G"` for the random terms and `"R"` for the
        residual ones, as in `{"G": {"G1": {"V": 1, "nu": 0.002}}}`. `"D"` is for dispersion parameters. A term may be
        keyed by its name, and may be given a `HalfT`, `InverseWishart` or `Fixed`. Whatever you leave out gets a proper
        default that is scaled to the data.
    ginverse
        A dict from a column to the relationships among its levels. Each is the result of a function such as
        `inverse_a`, `genomic_relationship` or `relationship`; a labelled inverse matrix; or a pair of a sparse inverse
        and its ids.
    mev
        The known sampling variances of a meta-analysis, as an array or as the name of a column.
    weights
        The name of a column, or an array. A weight is a precision, and does not multiply the log likelihood. It divides
        the variance of a Gaussian or hetgaussian record and the squared scale of a student one, and multiplies a
        gamma's shape and a beta's precision. With several responses, give one for all, or a list with one for each, in
        which None stands for no weights.
    markers
        A term of marker effects, such as `BayesB(genotypes, id="id")`, or a list of them.
    theta_scale
        A dict that names a `"factor"`, one `"level"` of it, and some `"fixed"` or `"random"` effects. In the rows at
        that level, those effects are multiplied by an unknown number.
    aggregate
        The names of covariates that differ between traits. A covariate `x` is stacked from the columns `x_<trait>`.
    nitt
        The number of iterations of each chain, with its burn-in. Without it, sampling goes on until the chains have
        converged.
    burnin
        The number of iterations that each chain discards at its start. With `nitt`, the default is 3000, or 3/13 of
        `nitt` if that is less.
    thin
        The interval between the iterations that are stored. With `nitt`, the default is 10.
    target_ess
        The chains have converged when every parameter has this effective sample size, and an R-hat below 1.01. If that
        has not happened after 200,000 iterations of each, sampling stops with a warning.
    max_seconds
        A limit on the time by the clock, counted from the call. Sampling then stops with a warning, and returns the
        draws so far. `Fit.extend` carries on, and so does the same call with a `checkpoint`.
    chains
        The number of chains, which run in parallel.
    seed
        A number that makes the fit repeatable. It gives the same draws whatever the number of cores or workers.
    sampler
        The default, `"auto"`, takes the fastest exact scheme for the model. Its schemes can also be named:
        `"marginal"`, `"strata"`, `"marginal-hamiltonian"`, `"marginal-series"`, `"collapsed"`, `"spectral"`,
        `"factor-scores"`, `"non-centred"` and `"interweaving"`. The published samplers are `"gibbs"` (Hadfield 2010);
        `"hybrid"` and `"adaptive"` (Mathew et al. 2012); and, for the hetgaussian family, `"lh"`, `"nx"` and `"nxlh"`
        (Waagepetersen et al. 2008).
    solver
        How the mixed model equations are solved: `"auto"`, `"builtin"`, `"cholmod"` or `"pcg"`.
    executor
        A `concurrent.futures.Executor` or a Dask client to run the chains on. By default they run on threads.
    checkpoint
        A file to save the fit to as it goes. If the file is there already, the same call carries on from it, to the
        same draws as a run that was never stopped.
    pr
        Whether to store the draws of the random effects, in `Fit.Sol`. Breeding values do not need them.
    pl
        Whether to store the draws of the latent variables, in `Fit.Liab`.
    scale, nodes
        Whether a tree is scaled to a depth of 1, and which of its nodes are kept, as for `inverse_a`.
    start
        Starting values for the covariance matrices and the latent variables: `{"G": ..., "R": ..., "liab": ...}`.
    slice
        Whether the Gibbs sampler slice-samples the latent variables of binary traits.
    singular_ok
        Whether to keep fixed effects that the data cannot estimate.
    verbose
        Whether to show progress.

    Returns
    -------
    Fit
        The draws from the posterior, with methods that summarise, plot and predict from them.

    Notes
    -----
    MCMCglmm's `fixed` and `singular.ok` are taken for `formula` and `singular_ok`. Its `DIC`, `saveX`, `saveZ`,
    `saveXL` and `tune` are accepted, and change nothing.

    Examples
    --------
    In this animal model, the pedigree relates the effects of the column `animal`.

    >>> data, pedigree = pyglmm.datasets.cross_fostering()
    >>> fit = pyglmm.fit("tarsus ~ sex", data, pedigree, random="animal + fosternest")
    >>> fit.VCV.mean().round(2)
    animal        0.72
    fosternest    0.06
    units         0.20
    dtype: float64

    This is a Poisson model, with its random term written as in lme4.

    >>> fit = pyglmm.fit("ticks ~ sex + (1 | fosternest)", data, family="poisson")
    >>> fit.Sol.mean().round(2)
    (Intercept)    0.73
    sexMale        0.02
    dtype: float64
    """
    arguments = locals()
    specification = Specification(**{field.name: arguments[field.name] for field in fields(Specification)})
    return fit_specification(specification, executor, checkpoint, verbose, TimeLimit(max_seconds))


def fit_specification(
    specification: Specification, executor: Any, checkpoint: FilePath | None, verbose: bool, limit: TimeLimit
) -> Fit:
    """Do the work of `fit` and of the command. A checkpoint's own model is used, so that its priors cannot change."""
    with announcing(verbose), showing(verbose), assisted_by(compile_later_kernels):
        posterior = None if checkpoint is None else read_checkpoint(checkpoint, specification)
        if posterior is None:
            job = Job.of(specification)
            posterior = Posterior.of(job, first_round(job))
        keep = None if checkpoint is None else partial(write_checkpoint, posterior, checkpoint)
        return Fit(replace(posterior, run=sample(posterior.job, posterior.run, executor, verbose, keep, limit)))


def fit_all(
    models: Mapping[str, Mapping[str, Any]], *, executor: Any = None, verbose: bool = True, **shared: Any
) -> dict[str, Fit]:
    """Fit several models, ready for `compare`.

    Every model is checked, with its sampler and the memory that it needs, before any is sampled.

    Parameters
    ----------
    models
        A dict from each model's name to a dict of the arguments of `fit` that are its own.
    executor
        A `concurrent.futures.Executor` or a Dask client, on which the chains of all the models run at once.
    verbose
        Whether to show progress.
    **shared
        The arguments of `fit` that the models have in common. A model's own arguments take precedence.
        `max_seconds` is a limit for each model, which counts from when its turn comes.

    Returns
    -------
    dict
        The `Fit` of each model, under its name.

    Examples
    --------
    >>> data, pedigree = pyglmm.datasets.cross_fostering()
    >>> models = {"nest": {"random": "fosternest"}, "nest and dam": {"random": "fosternest + dam"}}
    >>> fits = pyglmm.fit_all(models, formula="tarsus ~ sex", data=data)
    >>> list(fits["nest and dam"].VCV)
    ['fosternest', 'dam', 'units']
    """
    if not isinstance(models, Mapping) or not all(isinstance(given, Mapping) for given in models.values()):
        raise PyglmmError("fit_all takes a dict from names to dicts of arguments: {'nest': {'random': 'nest'}}.")
    jobs, limits = [], []
    with announcing(verbose), showing(verbose), assisted_by(compile_later_kernels):
        for name, given in models.items():
            arguments = {**shared, **given}
            with naming(where := f"the model {name!r}"):
                limits.append(TimeLimit(arguments.pop("max_seconds", None)))
                jobs.append((where, _job(arguments)))
        runs = sample_all(jobs, executor, verbose, limits)
    return {name: Fit(Posterior.of(job, run)) for name, (_, job), run in zip(models, jobs, runs, strict=True)}


def _job(arguments: Mapping[str, Any]) -> Job:
    """Resolve one of the models of `fit_all`."""
    if misplaced := {"executor", "verbose", "checkpoint"}.intersection(arguments):
        raise PyglmmError(f"{min(misplaced)} cannot be set for one of several models. Call fit for it.")
    try:
        return Job.of(Specification.of(arguments))
    except TypeError as error:  # so that an argument of the wrong type is traced to its model too
        raise PyglmmError(str(error)) from None


def load(path: FilePath) -> Fit:
    """Open a saved fit, from this release or any earlier one.

    Parameters
    ----------
    path
        A file that `Fit.save` or `checkpoint=` wrote.

    Returns
    -------
    Fit
        The fit as it was saved, with its data and priors. It can predict, and be extended.

    Examples
    --------
    >>> data, pedigree = pyglmm.datasets.cross_fostering()
    >>> fit = pyglmm.fit("tarsus ~ sex", data, random="fosternest")
    >>> fit.save("tarsus.nc")
    >>> pyglmm.load("tarsus.nc").VCV.equals(fit.VCV)
    True
    """
    posterior = read_posterior(path)
    if not posterior.draws.size:
        raise PyglmmError(
            f"{str(path)!r} is a checkpoint from burn-in, with no draws yet. Call fit again with it as checkpoint=."
        )
    return Fit(posterior)
