"""A fitted model, as users meet it. Each method hands its `Posterior` to a function of `results/` or `storage/`.

The methods are grouped by topic, in the base classes of `Fit`.
"""

from dataclasses import replace
from typing import Any

from pyglmm.compiled import announcing
from pyglmm.fitted.breeding import Breeding
from pyglmm.fitted.comparison import Comparison
from pyglmm.fitted.draws import Draws
from pyglmm.fitted.genetics import Genetics
from pyglmm.fitted.prediction import Prediction
from pyglmm.io.text import FilePath
from pyglmm.progress import showing
from pyglmm.results.posterior import Posterior
from pyglmm.sampling.run.driver import sample
from pyglmm.sampling.run.time_limit import TimeLimit
from pyglmm.storage.fits import write_posterior


class Fit(Draws, Genetics, Breeding, Prediction, Comparison):
    """The result of `pyglmm.fit`: the draws from the posterior, and all that is computed from them.

    Frames of draws are indexed by (chain, draw), and their columns have MCMCglmm's names.

    Many methods take a `term`. That is a grouping column such as `"animal"` or `"units"`, or the whole term as it was
    written. Where it may be left out, it is the marker term, or else the one with a pedigree, tree or other additive
    relationship.

    Examples
    --------
    >>> data, pedigree = pyglmm.datasets.cross_fostering()
    >>> fit = pyglmm.fit("tarsus ~ sex", data, pedigree, random="animal + fosternest")
    >>> pyglmm.describe(fit.heritability()).round(2)
            mean  mode   sd   lwr   upr     ESS  R-hat
    trait
    tarsus  0.72  0.72  0.1  0.54  0.94  782.01    1.0
    """

    def __init__(self, posterior: Posterior) -> None:
        self._posterior, self._model, self._run = posterior, posterior.model, posterior.run

    def __reduce__(self) -> tuple[Any, ...]:
        return Fit, (self._posterior,)

    def __repr__(self) -> str:
        chains, draws = self._posterior.draws.shape[:2]
        return f"<Fit of {self._model.formula}: {chains} × {draws} draws. See summary().>"

    @property
    def seed(self) -> int:
        """The seed that repeats this fit, whether it was given or was chosen at random.

        Returns
        -------
        int
            Given to `pyglmm.fit` with the same arguments, it leads to the same draws.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.cross_fostering()
        >>> fit = pyglmm.fit("tarsus ~ sex", data, random="fosternest")
        >>> again = pyglmm.fit("tarsus ~ sex", data, random="fosternest", seed=fit.seed)
        >>> again.VCV.equals(fit.VCV)
        True
        """
        return self._posterior.job.settings.seed

    @property
    def complete(self) -> bool:
        """Whether sampling ran to its planned end.

        Returns
        -------
        bool
            It is False if sampling was interrupted, reached `max_seconds`, or met a value that was not finite.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.cross_fostering()
        >>> fit = pyglmm.fit("tarsus ~ sex", data, random="fosternest")
        >>> fit.complete
        True
        """
        return self._run.complete

    def save(self, path: FilePath) -> None:
        """Write the fit, with its data, to one netCDF file, which `pyglmm.load` and ArviZ open.

        Parameters
        ----------
        path
            The file to write.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.cross_fostering()
        >>> fit = pyglmm.fit("tarsus ~ sex", data, random="fosternest")
        >>> fit.save("tarsus.nc")
        >>> saved = pyglmm.load("tarsus.nc")
        """
        write_posterior(self._posterior, path)

    def extend(
        self, nitt: int | None = None, *, max_seconds: float | None = None, executor: Any = None, verbose: bool = True
    ) -> "Fit":
        """Carry on sampling, to the same draws as one longer run would have made.

        A fit that was saved by a release with other samplers keeps its draws and its priors, and is burnt in again
        first.

        Parameters
        ----------
        nitt
            How many more iterations each chain makes. Without it, an incomplete fit goes on to its planned end, and a
            complete one until it has converged.
        max_seconds, executor, verbose
            As for `pyglmm.fit`.

        Returns
        -------
        Fit
            A new fit, with the old draws and the new. This one is left as it is.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.cross_fostering()
        >>> fit = pyglmm.fit("tarsus ~ sex", data, random="fosternest", nitt=600, burnin=100, thin=1, chains=2)
        >>> longer = fit.extend(250)
        >>> len(fit.VCV), len(longer.VCV)
        (1000, 1500)
        """
        with announcing(verbose), showing(verbose):
            run = sample(self._posterior.job, self._run.extended(nitt), executor, verbose, limit=TimeLimit(max_seconds))
        return Fit(replace(self._posterior, run=run))
