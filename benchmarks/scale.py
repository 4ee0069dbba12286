"""Time and memory of a single-trait animal model, from ten thousand animals to a million.

Each herd has ten generations and one sire for every 200 offspring. Each fit runs in a process of its own.
"""

import argparse
import resource
import runpy
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from measure import header, row

import pyglmm
from pyglmm.sampling.run.chain import Chain

herd = runpy.run_path(str(Path(__file__).parent.parent / "datasets" / "simulate.py"))["herd"]


def measure(animals: int, solver: str, chains: int, iterations: int) -> tuple[str, float, float, float]:
    """The sampler, the seconds of set-up and of an iteration of every chain, and the peak memory in GB."""
    data, pedigree = herd(np.random.RandomState(1), animals // 10, 10, animals // 2000).values()
    data, began, advance = data[["animal", "sex", "weight"]], [], Chain.advance
    Chain.advance = lambda *arguments: began.append(time.perf_counter()) or advance(*arguments)
    called = time.perf_counter()
    options = {"nitt": iterations, "burnin": 0, "thin": 1, "chains": chains, "seed": 1, "verbose": False}
    fit = pyglmm.fit("weight ~ sex", data, pedigree, random="animal", solver=solver, **options)
    pace = (time.perf_counter() - began[0]) / iterations
    return fit._posterior.run.sampler, began[0] - called, pace, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[10_000, 100_000, 1_000_000])
    parser.add_argument("--solvers", nargs="+", default=["pcg", "auto"])
    parser.add_argument("--chains", type=int, default=1)
    options = parser.parse_args()
    header("animals", "solver", "chosen", "set-up, s", "iteration, ms", "µs per animal", "peak GB")
    for solver in options.solvers:
        measure(2000, solver, 1, 2)  # compile
        for animals in options.sizes:
            with ProcessPoolExecutor(1, get_context("spawn")) as process:
                iterations = max(10**7 // animals, 10)
                chosen, setup, pace, memory = process.submit(
                    measure, animals, solver, options.chains, iterations
                ).result()
            row(f"{animals:,}", solver, chosen, setup, pace * 1e3, pace * 1e6 / animals, memory)


if __name__ == "__main__":
    main()
