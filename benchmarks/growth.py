"""Set-up time and memory at a usual size and at ten times that, for each thing that can grow."""

import resource
import runpy
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measure import header, row

import pyglmm

herd = runpy.run_path(str(Path(__file__).parent.parent / "datasets" / "simulate.py"))["herd"]
fit = partial(pyglmm.fit, nitt=1, burnin=0, chains=1, verbose=False)
Work = Callable[[], Any]


def records(count: int, levels: int) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    groups = {"g": rng.integers(levels, size=count), "sex": rng.choice(["F", "M"], count)}
    return pd.DataFrame({"y": rng.normal(size=count), "x": rng.normal(size=count), **groups})


def table(size: int, folder: Path) -> Work:
    records(size, size // 10).to_csv(folder / "records.csv", index=False)
    return partial(fit, "y ~ x + sex + (1 | g)", folder / "records.csv")


def fixed_levels(size: int, _: Path) -> Work:
    return partial(fit, "y ~ x + sex + factor(g)", records(10 * size, size))


def additive(size: int, _: Path) -> Work:
    relatives = herd(np.random.RandomState(1), size // 10, 10, max(size // 2000, 2))["herd_pedigree.csv"]
    return partial(pyglmm.inverse_a, relatives)


def pedigree(size: int, folder: Path) -> Work:
    data, relatives = herd(np.random.RandomState(1), size // 10, 10, max(size // 2000, 2)).values()
    relatives.to_csv(folder / "pedigree.csv", index=False)
    return partial(fit, "weight ~ sex + (1 | animal)", data, folder / "pedigree.csv")


def dominance(size: int, _: Path) -> Work:
    relatives = herd(np.random.RandomState(1), size // 10, 10, max(size // 200, 2))["herd_pedigree.csv"]
    return partial(pyglmm.dominance, relatives, generations=2)


def genomic(size: int, _: Path) -> Work:
    calls = np.random.default_rng(1).integers(3, size=(size, 10_000), dtype=np.int8)
    return partial(pyglmm.genomic_relationship, pyglmm.read_genotypes(calls, range(size)))


def ladder(size: int, folder: Path) -> Work:
    (folder / "tree.nwk").write_text("(" * (size - 1) + "0:1" + "".join(f",{i}:{i}):1" for i in range(1, size)) + ";")
    return partial(fit, "y ~ x + (1 | animal)", records(size, 1).assign(animal=range(size)), folder / "tree.nwk")


def covariates(size: int, _: Path) -> Work:
    data = pd.DataFrame(np.random.default_rng(1).normal(size=(1000, size + 1))).add_prefix("x")
    return partial(fit, "x0 ~ " + " + ".join(data.columns[1:]), data)


CASES = {
    "rows of a CSV file": (table, 100_000),
    "levels of a fixed factor, with ten records each": (fixed_levels, 2000),
    "animals in `inverse_a`": (additive, 20_000),
    "animals in a pedigree file": (pedigree, 20_000),
    "animals in `dominance(generations=2)`": (dominance, 10_000),
    "ids in `genomic_relationship`, at 10,000 markers": (genomic, 500),
    "tips of a ladder tree": (ladder, 5000),
    "covariates, for 1,000 records": (covariates, 30),
}


def measure(case: Callable[[int, Path], Work], size: int) -> tuple[float, float]:
    """CPU seconds, and the growth of peak memory in MB."""
    warnings.simplefilter("ignore", pyglmm.PyglmmWarning)
    with tempfile.TemporaryDirectory() as folder:
        case(min(size, 300), Path(folder))()  # load the compiled kernels
        work = case(size, Path(folder))
        before, began = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
        work()
        return time.process_time() - began, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1e3


def main() -> None:
    header("what grows", "size", "seconds", "MB", "ten times the size: seconds", "MB", "time ÷ time")
    for name, (case, size) in CASES.items():
        with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as process:
            usual, large = (process.submit(measure, case, n).result() for n in (size, 10 * size))
        row(name, f"{size:,}", *usual, *large, large[0] / usual[0])


if __name__ == "__main__":
    main()
