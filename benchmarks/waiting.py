"""What a user waits for on the README's model, with nothing compiled and then with everything, in seconds by the clock.

Each fit is the README's command, in a process of its own, up to the printed summary.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time

import numpy as np
from measure import header, row

FORMULA = "cbind(tarsus, back) ~ trait - 1 + trait:sex + us(trait):animal + us(trait):fosternest"
FIT = ["-m", "pyglmm", "fit", FORMULA, "example:cross_fostering", "--pedigree", "example:cross_fostering_pedigree"]


def seconds(command: list[str], cache: str) -> float:
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    began = time.perf_counter()
    subprocess.run(command, env=environment | {"NUMBA_CACHE_DIR": cache}, cwd=cache, check=True, capture_output=True)
    return time.perf_counter() - began


def waits(python: str, seed: int) -> list[float]:
    fit = [python, *FIT, "--seed", str(seed)]
    with tempfile.TemporaryDirectory() as cache:
        return [seconds(command, cache) for command in (fit, fit, [python, "-c", "import pyglmm"])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", required=True, help="the python of an environment that has another release")
    pythons = sys.executable, parser.parse_args().release
    ours, theirs = np.median([[waits(python, seed) for python in pythons] for seed in range(3)], axis=0)
    header("what", "seconds", "the other release", "ratio")
    for name, seconds, other in zip(("the first fit", "a later fit", "`import pyglmm`"), ours, theirs, strict=True):
        row(name, seconds, other, seconds / other)


if __name__ == "__main__":
    main()
