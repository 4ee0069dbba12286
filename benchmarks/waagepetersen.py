"""The comparison of Waagepetersen et al. (2008): cost × autocorrelation of LH, NX and NXLH, on simulated rabbits."""

import argparse

import numpy as np
from measure import header, row, slowest, timed

import pyglmm

FORMULA = "litter ~ trait - 1 + trait:factor(parity) + us(trait):animal + idh(trait):pe"
LENGTHS = {"lh": 120_000, "nx": 36_000, "nxlh": 48_000, "auto": 12_000}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--longer", type=float, default=1, help="multiplies the length of every chain")
    longer = parser.parse_args().longer
    data, pedigree = pyglmm.datasets.rabbits()
    options = {"family": "hetgaussian", "thin": 1, "chains": 1, "seed": 1, "verbose": False}
    header("sampler", "iteration, ms", "τ: σ²a, σ²a*, ρ", "least ESS", "LH's cτ ÷ its own", "least ESS/s")
    costs = {}
    for sampler, length in LENGTHS.items():
        nitt, model = int(longer * length), options | {"sampler": sampler}
        pyglmm.fit(FORMULA, data[:100], pedigree, nitt=2, burnin=1, **model)
        fit, seconds = timed(lambda: pyglmm.fit(FORMULA, data, pedigree, nitt=nitt, burnin=nitt // 6, **model))  # noqa: B023
        draws = fit.VCV.iloc[:, [0, 3]].assign(rho=fit.correlation("animal").iloc[:, 1])
        size = np.array([slowest(draws.iloc[:, [j]]) for j in range(3)])
        costs[sampler] = seconds / size
        times, ratios = (", ".join(f"{x:.3g}" for x in xs) for xs in (len(draws) / size, costs["lh"] / costs[sampler]))
        row(sampler, 1e3 * seconds / nitt, times, size.min(), ratios, size.min() / seconds)


if __name__ == "__main__":
    main()
