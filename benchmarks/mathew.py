"""The comparison of Mathew et al. (2012): the adapted phase against the hybrid sampler, on their two factorial designs.

The prior is theirs: each precision of the standardised trait is Gamma(1, 0.001).
"""

import argparse
import warnings

import numpy as np
from measure import header, row, slowest, timed

import pyglmm


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nitt", type=int, default=50_000)
    nitt = parser.parse_args().nitt
    warnings.filterwarnings("ignore", "Dominance relationships assume")
    header("design", "sampler", "seconds", "ESS: additive", "dominance", "residual", "÷ hybrid's", "least ESS/s")
    for parents in (20, 25):
        data, pedigree = pyglmm.datasets.factorial(parents)
        vague = pyglmm.IG(1, 0.001 * data["y"].var())
        model = {"formula": "y ~ 1", "data": data, "pedigree": pedigree, "random": "animal + dom"}
        model |= {"ginverse": {"dom": pyglmm.dominance(pedigree)}, "prior": {"G": vague, "R": vague}}
        model |= {"thin": 1, "chains": 1, "seed": 1, "verbose": False}
        sizes = {}
        for sampler in ("hybrid", "adaptive", "auto"):
            pyglmm.fit(**model, sampler=sampler, nitt=600, burnin=500)
            fit, seconds = timed(lambda: pyglmm.fit(**model, sampler=sampler, nitt=nitt, burnin=nitt // 10))  # noqa: B023
            size = sizes[sampler] = np.array([slowest(fit.VCV[[name]]) for name in fit.VCV])
            ratios = ", ".join(f"{ratio:.3g}" for ratio in size / sizes["hybrid"])
            row(f"{len(data):,} animals", sampler, seconds, *size, ratios, size.min() / seconds)


if __name__ == "__main__":
    main()
