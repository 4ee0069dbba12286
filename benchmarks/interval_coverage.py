"""How often the default 95% intervals hold the truth, in data simulated from ordinary designs.

Each data set gets one short chain, with no prior written. A design's row is printed as soon as it is done.
"""

import argparse
import warnings
import zlib

import numpy as np
from coverage_designs import DESIGNS, Design
from measure import header, row

import pyglmm
from pyglmm.results.posterior import highest_density

KINDS = ("fixed effect", "variance", "heritability", "correlation")


def estimates(design: Design, rng: np.random.Generator) -> dict[str, tuple[np.ndarray, float]]:
    """Fit one data set, and give the draws and the true value of each kind of quantity that the design has."""
    options = {"nitt": 400 + design.draws, "burnin": 400, "thin": 1, "chains": 1, "verbose": False}
    fit = pyglmm.fit(**design.simulate(rng), seed=int(rng.integers(2**31)), **options)
    found = {"fixed effect": (fit.Sol[design.effect[0]], design.effect[1])}
    if design.variance:
        found["variance"] = fit.VCV[design.variance[0]], design.variance[1]
    if design.heritability is not None:
        found["heritability"] = fit.heritability().iloc[:, 0], design.heritability
    if design.correlation:
        found["correlation"] = fit.correlation(design.correlation[0]).iloc[:, 1], design.correlation[1]
    return {kind: (values.to_numpy(), truth) for kind, (values, truth) in found.items()}


def covers(values: np.ndarray, truth: float) -> bool:
    (low,), (high,) = highest_density(values[:, None])
    return low <= truth <= high


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the designs whose names have one of these")
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    warnings.simplefilter("ignore", pyglmm.PyglmmWarning)  # a data set counts whether or not it draws a warning
    header("design", *KINDS, "its true value → mean estimate")
    for name, design in DESIGNS.items():
        if options.words and not any(word in name for word in options.words):
            continue
        rng = np.random.default_rng([options.seed, zlib.crc32(name.encode())])
        fits = [estimates(design, rng) for _ in range(options.replicates)]
        shares = {kind: f"{100 * np.mean([covers(*fitted[kind]) for fitted in fits]):.0f}" for kind in fits[0]}
        pull = ""
        if design.correlation:
            pull = f"{design.correlation[1]:g} → {np.mean([fitted['correlation'][0].mean() for fitted in fits]):.2f}"
        row(name, *(shares.get(kind, "") for kind in KINDS), pull)


if __name__ == "__main__":
    main()
