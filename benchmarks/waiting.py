"""What a user waits for on the README's model: compiling, starting, converging, and a second chain."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
from measure import header, row

import pyglmm

FORMULA = "cbind(tarsus, back) ~ trait:sex + trait:hatchdate - 1 + us(trait):animal + us(trait):fosternest"
COMMAND = [sys.executable, "-m", "pyglmm", "fit", FORMULA, "example:cross_fostering"]
COMMAND += ["--pedigree", "example:cross_fostering_pedigree"]


def until_sampling(cache: str) -> float:
    """Seconds from the start of a new process to its progress bar."""
    began, seen = time.perf_counter(), b""
    with subprocess.Popen(COMMAND, env=os.environ | {"NUMBA_CACHE_DIR": cache}, stderr=subprocess.PIPE) as process:
        while b"Sampling" not in seen and (more := os.read(process.stderr.fileno(), 1000)):
            seen += more
        process.kill()
    if b"Sampling" not in seen:
        raise RuntimeError(seen.decode())
    return time.perf_counter() - began


def wall(**options: int) -> float:
    data, pedigree = pyglmm.datasets.cross_fostering()
    began = time.perf_counter()
    pyglmm.fit(FORMULA, data, pedigree, verbose=False, **options)
    return time.perf_counter() - began


def main() -> None:
    header("what", "median")
    with tempfile.TemporaryDirectory() as cache:
        row("first process, until it samples, s", until_sampling(cache))
        row("later process, until it samples, s", np.median([until_sampling(cache) for _ in range(5)]))
    wall(nitt=20)
    row("all defaults, until converged, s", np.median([wall(seed=seed) for seed in range(5)]))
    row("two chains ÷ one", np.median([wall(chains=2, nitt=6000) / wall(chains=1, nitt=6000) for _ in range(5)]))


if __name__ == "__main__":
    main()
