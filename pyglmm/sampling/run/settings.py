"""The options of `fit` that concern sampling, checked."""

import numbers
from dataclasses import dataclass

import numpy as np

from pyglmm.errors import PyglmmError, one_of, whole_number
from pyglmm.linalg.equations import SOLVERS
from pyglmm.model.specification import Specification
from pyglmm.sampling.samplers.choice import SAMPLERS

MOST_CHAINS = 256


@dataclass(frozen=True)
class Settings:
    """Each field is the argument of `fit` with that name. None stands for a value that is chosen as the run goes."""

    nitt: int | None
    burnin: int | None
    thin: int | None
    chains: int
    seed: int
    sampler: str
    solver: str
    target_ess: float
    pr: bool
    pl: bool
    slice: bool

    @classmethod
    def of(cls, given: Specification) -> "Settings":
        """Check the options, and fill in those that do not depend on the sampler. A missing seed is drawn here."""
        nitt, burnin = whole_number(given.nitt, "nitt", 1), whole_number(given.burnin, "burnin", 0)
        thin, seed = whole_number(given.thin, "thin", 1), whole_number(given.seed, "seed", 0)
        if nitt is not None:
            burnin = min(3000, nitt * 3 // 13) if burnin is None else burnin
            thin = thin or 10
            if burnin >= nitt:
                raise PyglmmError(f"nitt = {nitt} includes burnin = {burnin}, so no draw would be kept. Raise nitt.")
        if whole_number(given.chains, "chains", 1) not in range(MOST_CHAINS + 1):
            raise PyglmmError(f"chains must be a number from 1 to {MOST_CHAINS}.")
        if not isinstance(given.target_ess, numbers.Real) or not 0 < float(given.target_ess) < np.inf:
            raise PyglmmError(f"target_ess must be a positive number, not {given.target_ess!r}.")
        one_of(given.sampler, "sampler", SAMPLERS)
        one_of(given.solver, "solver", SOLVERS)
        return cls(
            nitt=nitt,
            burnin=burnin,
            thin=thin,
            chains=int(given.chains),
            seed=int(np.random.default_rng().integers(2**63)) if seed is None else seed,
            sampler=given.sampler,
            solver=given.solver,
            target_ess=float(given.target_ess),
            pr=bool(given.pr),
            pl=bool(given.pl),
            slice=bool(given.slice),
        )
