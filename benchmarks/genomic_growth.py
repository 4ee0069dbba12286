"""Time until converged, and peak memory, of genomic models at ten times the ids and at ten times the traits."""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

from measure import header, row
from polygenic import families, formula, traits

import pyglmm

UNSTRUCTURED = {"random": "us(trait):id"}
FACTORS = {"random": "fa(trait, 2):id", "rcov": "idh(trait):units"}
CASES = [
    (500, 4, UNSTRUCTURED),
    (5000, 4, UNSTRUCTURED),
    (1000, 1, UNSTRUCTURED),
    (1000, 10, UNSTRUCTURED),
    (1000, 5, FACTORS),
    (1000, 20, FACTORS),
    (1000, 50, FACTORS),
]


def measure(lines: int, size: int, terms: dict[str, Any]) -> tuple[float, int, float]:
    """CPU seconds from the genotypes to a converged fit, the iterations of each chain, and peak memory in GB."""

    def fit(genotypes: pyglmm.Genotypes, y: Any, **options: Any) -> pyglmm.Fit:
        related = {"id": pyglmm.genomic_relationship(genotypes)}
        return pyglmm.fit(formula(y), y.reset_index(), ginverse=related, seed=1, verbose=False, **terms, **options)

    few, genotypes = families(400), families(lines)
    fit(few, traits(few, min(size, 5)), nitt=2, burnin=1, chains=1)  # compile outside the clock
    y, began = traits(genotypes, size), time.process_time()
    iterations = fit(genotypes, y)._posterior.run.nitt
    return time.process_time() - began, iterations, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def main() -> None:
    header("genetic term", "ids", "traits", "CPU seconds", "iterations of each chain", "peak GB")
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as process:
        for lines, size, terms in CASES:
            row(f"`{terms['random']}`", f"{lines:,}", size, *process.submit(measure, lines, size, terms).result())


if __name__ == "__main__":
    main()
