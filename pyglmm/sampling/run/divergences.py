"""When divergent trajectories cast doubt on a posterior, and what to do about them.

A divergent trajectory is rejected, which keeps the chain exact. It marks a place where the posterior is too narrow for
the usual steps. The finer steps of a cautious trajectory take the chain into such a place and out again, so a few
divergences, or one short spell of them, only slow it down. But where they are common the chains keep meeting a region
that they seldom enter and are slow to leave, and a run of any usual length may give it the wrong weight.
"""

from pyglmm.model.checks.support import sampler_obstacles
from pyglmm.sampling.run.job import Job, Run

_COMMON = 0.05  # the share of all the chains' iterations with a divergence, from which there is doubt
_STUCK = 0.2  # the same for any one chain
_SPELL = 1000  # iterations with a divergence, which one unlucky spell may account for


def divergence_doubt(job: Job, run: Run, allowance: int = 0) -> str | None:
    """Say why the divergences cast doubt on the posterior, with remedies, or give None if they do not.

    So many iterations with a divergence as the `allowance` are put down to chance, and are not held against the run.
    """
    counted = {number: chain.counts for number, chain in enumerate(run.chains) if chain.counts}
    counted = {number: counts for number, counts in counted.items() if counts.iterations}
    divergent = sum(counts.divergent_iterations for counts in counted.values())
    iterations = sum(counts.iterations for counts in counted.values())
    stuck = any(counts.divergent_iterations - allowance > _STUCK * counts.iterations for counts in counted.values())
    if not stuck and divergent - allowance <= _COMMON * iterations:
        return None
    shares = {number: counts.divergent_iterations / counts.iterations for number, counts in counted.items()}
    worst = max(shares, key=shares.__getitem__)
    in_worst = f", and in {shares[worst]:.0%} of those of chain {worst}" * (len(run.chains) > 1)
    return (
        f"Trajectories diverged in {divergent / iterations:.0%} of the iterations after burn-in{in_worst}. The chains "
        "may have missed a narrow part of the posterior, such as where a variance is near zero. "
        f"{_remedies(job, run, run.chains[worst].sampler)} See fit.diagnostics."
    )


def divergence_warning(job: Job, run: Run) -> str | None:
    """Give the doubt only if the run is long enough to show that it comes from more than one unlucky spell."""
    return divergence_doubt(job, run, _SPELL)


def _remedies(job: Job, run: Run, scheme: str) -> str:
    """Offer the schemes that suit the model and move its variances without trajectories, and other remedies."""
    without_trajectories = (name for name in ("marginal", "interweaving", "nx") if name != scheme)
    able = [name for name in without_trajectories if not sampler_obstacles(name, job.model, job.settings.solver)]
    others = " or ".join(f'"{name}"' for name in able)
    remedies = [f"sampler={others}"] * bool(others)
    remedies += ["more informative priors for the variances", f"a longer burnin than {run.burnin:,}"]
    return f"Try {', '.join(remedies[:-1])}, or {remedies[-1]}."
