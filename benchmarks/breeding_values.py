"""The Monte Carlo error of breeding values, and the time that exact ones take.

Errors are root mean squares over the effects, in percent of each one's posterior sd, against a longer run from another
seed. They are for the table that `breeding_values` gives, and for the means of the same fit's draws.
"""

import argparse
import runpy
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from measure import header, row

import pyglmm
from pyglmm.results.breeding.averaging import EffectMoments, from_draws, moments_of

herd = runpy.run_path(str(Path(__file__).parent.parent / "datasets" / "simulate.py"))["herd"]


def cpu(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    began = time.process_time()
    return work(*arguments, **options), time.process_time() - began


def models() -> dict[str, dict[str, Any]]:
    (data, pedigree), (trees, genotypes) = pyglmm.datasets.herd(), pyglmm.datasets.orchard()
    one = {"formula": "weight ~ sex", "data": data, "pedigree": pedigree, "random": "animal"}
    several = one | {"random": "us(trait):animal"}
    genomic = {"data": trees, "ginverse": {"id": pyglmm.genomic_relationship(genotypes)}}
    return {
        "one trait": one,
        "one trait, 50 draws": one | {"nitt": 550, "burnin": 500, "thin": 1, "chains": 1},
        "one trait, 60 records": one | {"data": data[:60]},
        "one trait, Gibbs thinned by 10": one | {"sampler": "gibbs", "nitt": 13_000, "thin": 10, "chains": 1},
        "two traits with gaps": several | {"formula": "cbind(weight, fleece) ~ trait + trait:sex"},
        "four traits, 300 records, 500 draws": several
        | {"formula": "cbind(weight, fleece, worms, score) ~ trait", "data": data[:300]}
        | {"nitt": 1000, "burnin": 500, "thin": 1, "chains": 1},
        "genomic": genomic | {"formula": "height ~ site", "random": "id"},
    }


def errors(found: EffectMoments, reference: EffectMoments) -> str:
    sd = np.sqrt(reference.variances)
    gaps = found.means - reference.means, np.sqrt(found.variances) - sd
    return ", ".join(f"{100 * np.sqrt(np.mean((gap / sd) ** 2)):.2f}" for gap in gaps)


def noise(times: int) -> None:
    header("model", "method", "error of mean, sd", "from the draws", "fit, CPU s", "breeding values, CPU s")
    for name, arguments in models().items():
        first = pyglmm.fit(**arguments, seed=2, verbose=False)
        first.breeding_values()  # compile
        longer = first.extend(times * max(first._run.nitt, 1000), verbose=False)._posterior
        fit, fitting = cpu(pyglmm.fit, **arguments, seed=1, verbose=False)
        table, solving = cpu(fit.breeding_values)
        reference = moments_of(longer, longer.model.random[0])
        found = (errors(method(fit._posterior, fit._model.random[0]), reference) for method in (moments_of, from_draws))
        row(name, table.attrs["method"], *found, fitting, solving)


def exact(sizes: list[int]) -> None:
    header("animals", "traits", "method", "breeding values, CPU s", "then a selection list, CPU s", "its draws")
    matrices = np.array([[0.4, 0.2], [0.2, 0.3]]), np.array([[0.6, 0.15], [0.15, 0.7]])
    for animals in [2000, *sizes]:
        data, pedigree = herd(np.random.RandomState(1), animals // 10, 10, animals // 2000).values()
        for traits, formula in enumerate(["weight ~ sex", "cbind(weight, fleece) ~ trait:sex - 1"], 1):
            genetic, residual = (pyglmm.Fixed(matrix[:traits, :traits]) for matrix in matrices)
            options = {"nitt": 4, "burnin": 0, "thin": 1, "chains": 1, "solver": "pcg", "verbose": False}
            random, prior = "animal" if traits == 1 else "us(trait):animal", {"G": genetic, "R": residual}
            fit = pyglmm.fit(formula, data, pedigree, random=random, prior=prior, **options)
            (table, solving), (ranked, ranking) = cpu(fit.breeding_values), cpu(fit.selection, np.ones(traits))
            if animals in sizes:  # the first is for compiling
                row(f"{animals:,}", traits, table.attrs["method"], solving, ranking, ranked.attrs["draws"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--times", type=int, default=10, help="how much longer the long run is; 0 skips that table")
    parser.add_argument("--sizes", type=int, nargs="*", default=[10_000, 100_000])
    options = parser.parse_args()
    warnings.simplefilter("ignore", pyglmm.PyglmmWarning)
    if options.times:
        noise(options.times)
    if options.sizes:
        exact(options.sizes)


if __name__ == "__main__":
    main()
