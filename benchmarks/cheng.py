"""Table 1 of Cheng et al. (2015), and how time and memory grow, on simulated genotypes of the paper's size."""

import argparse
import resource
import runpy
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from measure import header, row, slowest, timed
from metropolis import residual_variances

import pyglmm

SIMULATE = runpy.run_path(str(Path(__file__).parent.parent / "datasets" / "simulate.py"))
RECORDS, MARKERS, PI, NU = 3206, 55_734, 0.95, 4.0


def write(folder: Path, records: int, markers: int) -> None:
    """A trait with 100 loci among the markers, and a heritability of 0.25."""
    rng, ids = np.random.RandomState(1), [f"a{i}" for i in range(records)]
    counts = SIMULATE["genotypes"](rng, records, markers)
    genetic = rng.standard_normal(100) @ counts[rng.choice(markers, 100)]
    y = genetic / genetic.std() / 3**0.5 + rng.standard_normal(records)
    pd.DataFrame({"id": ids, "y": y}).to_csv(folder / "records.csv", index=False)
    for name, content in SIMULATE["plink"]("genotypes", counts, ids, 30).items():
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)


def read(folder: Path) -> tuple[pd.DataFrame, pyglmm.Genotypes, float]:
    """With the scale at which the markers are expected to explain a quarter of the variance."""
    data, genotypes = pyglmm.read_table(folder / "records.csv"), pyglmm.read_genotypes(folder / "genotypes.bed")
    return data, genotypes, data["y"].var() / 4 / (genotypes.markers["variance"].sum() * (1 - PI)) * (NU - 2) / NU


def gibbs(data: pd.DataFrame, term: pyglmm.BayesB, nitt: int, chains: int = 1) -> np.ndarray:
    prior = {"R": {"V": data["y"].var() / 2, "nu": 4}}
    fit = pyglmm.fit(
        "y ~ 1", data, markers=term, prior=prior, nitt=nitt, burnin=0, thin=1, chains=chains, verbose=False, seed=1
    )
    return fit.VCV["units"].to_numpy()


def table(folder: Path, nitt: int) -> None:
    data, genotypes, scale = read(folder)
    metropolis = partial(residual_variances, data["y"].to_numpy(), genotypes, (PI, NU, scale))
    term = partial(pyglmm.BayesB, genotypes, pi=PI, nu=NU, scale=scale)
    samplers = {"MH": partial(metropolis, False), "efficient MH": partial(metropolis, True)}
    for update in ("single_site", "joint", "pseudo_prior"):
        samplers[f"{update}, `skip=False`"] = partial(gibbs, data, term(update=update, skip=False))
    samplers["joint, the default"] = partial(gibbs, data, term())
    header("sampler", "iteration, ms", "ESS ÷ draws", "ESS/s", "mean residual variance")
    for name, sample in samplers.items():
        sample(1)
        draws, seconds = timed(partial(sample, nitt))
        kept = pd.DataFrame(draws[nitt // 10 :])
        row(name, 1e3 * seconds / nitt, slowest(kept) / len(kept), slowest(kept) / seconds, kept[0].mean())


def measure(folder: Path, nitt: int) -> tuple[float, float]:
    """The milliseconds of one chain's iteration, and the peak GB of reading the files and running four chains."""
    data, genotypes, scale = read(folder)
    run = partial(gibbs, data, pyglmm.BayesB(genotypes, pi=PI, nu=NU, scale=scale), chains=4)
    run(1)
    seconds = timed(partial(run, nitt + 1))[1] - timed(partial(run, 1))[1]
    return 1e3 * seconds / nitt / 4, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def growth(nitt: int) -> None:
    header("records", "markers", "iteration, ms", "ns per 1,000 genotypes", "peak GB")
    for fewer_records, fewer_markers in ((1, 4), (1, 2), (4, 1), (2, 1), (1, 1)):
        records, markers = RECORDS // fewer_records, MARKERS // fewer_markers
        with (
            tempfile.TemporaryDirectory() as folder,
            ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as process,
        ):
            process.submit(write, Path(folder), records, markers).result()
            pace, memory = process.submit(measure, Path(folder), nitt).result()
        row(f"{records:,}", f"{markers:,}", pace, pace * 1e9 / records / markers, memory)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nitt", type=int, default=800, help="for the table; the paper ran 50,000")
    nitt = parser.parse_args().nitt
    growth(130)
    print()
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder), RECORDS, MARKERS)
        table(Path(folder), nitt)


if __name__ == "__main__":
    main()
