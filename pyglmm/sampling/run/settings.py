"""The options of `fit` that concern sampling, checked."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyglmm.errors import PyglmmError, one_of, whole_number
from pyglmm.linalg.equations import SOLVERS
from pyglmm.sampling.samplers.choice import SAMPLERS

MOST_CHAINS = 256


@dataclass(frozen=True)
class Settings:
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
    def checked(
        cls, *, nitt: Any, burnin: Any, thin: Any, chains: Any, seed: Any, target_ess: Any, **rest: Any
    ) -> "Settings":
        nitt, burnin, thin = (
            whole_number(nitt, "nitt", 1),
            whole_number(burnin, "burnin", 0),
            whole_number(thin, "thin", 1),
        )
        if nitt is not None:
            burnin = min(3000, nitt * 3 // 13) if burnin is None else burnin
            thin = thin or 10
            if burnin >= nitt:
                raise PyglmmError(f"nitt = {nitt} includes burnin = {burnin}, so no draw would be kept. Raise nitt.")
        if whole_number(chains, "chains", 1) not in range(MOST_CHAINS + 1):
            raise PyglmmError(f"chains must be a number from 1 to {MOST_CHAINS}.")
        if not isinstance(target_ess, numbers.Real) or not 0 < float(target_ess) < np.inf:
            raise PyglmmError(f"target_ess must be a positive number, not {target_ess!r}.")
        one_of(rest["sampler"], "sampler", SAMPLERS)
        one_of(rest["solver"], "solver", SOLVERS)
        seed = int(np.random.default_rng().integers(2**63)) if seed is None else whole_number(seed, "seed", 0)
        rest |= {name: bool(rest[name]) for name in ("pr", "pl", "slice")}
        return cls(nitt, burnin, thin, int(chains), seed, target_ess=float(target_ess), **rest)
