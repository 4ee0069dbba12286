"""GBLUP beside an installed BGLR, with the same priors, on traits simulated from the orchard's genotypes."""

import argparse
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measure import header, largest_gap, row, run_pyglmm, slowest
from polygenic import formula, traits

import pyglmm

V = 0.4
CASES = {"one trait": (1, 0.0), "four traits": (4, 0.0), "four traits, 30% missing": (4, 0.3)}


def run_bglr(y: pd.DataFrame, kernel: np.ndarray, nitt: int, nu: float) -> tuple[pd.DataFrame, float]:
    with tempfile.TemporaryDirectory() as folder:
        y.to_numpy().T.tofile(Path(folder, "y.bin"))
        kernel.tofile(Path(folder, "kernel.bin"))
        command = [
            "Rscript",
            Path(__file__).with_name("gblup.R"),
            folder,
            *map(str, (*y.shape, nitt, nitt * 3 // 13, nu, V)),
        ]
        seconds = float(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.split()[-1])
        return pd.read_csv(Path(folder, "draws.csv")), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nitt", type=int, default=13_000)
    nitt = parser.parse_args().nitt
    genotypes = pyglmm.datasets.orchard()[1]
    related = pyglmm.genomic_relationship(genotypes)
    kernel = np.linalg.inv(related.inverse.toarray())
    header("model", "BGLR ESS/s", "pyglmm ESS/s", "pyglmm ÷ BGLR", "largest gap")
    for name, (size, missing) in CASES.items():
        y, nu = traits(genotypes, size, missing).dropna(how="all"), size + 2
        places = related.ids.get_indexer(y.index)
        theirs, their_seconds = run_bglr(y, kernel[np.ix_(places, places)], nitt, nu)
        genetic_nu = nu + size * (size > 1)  # BGLR's Multitrait adds the number of traits to it
        prior = {"R": pyglmm.InverseWishart(V, nu), "G": pyglmm.InverseWishart(V * nu / genetic_nu, genetic_nu)}
        model = {"formula": formula(y), "data": y.reset_index(), "random": "us(trait):id", "ginverse": {"id": related}}
        draws, seconds = run_pyglmm(model | {"prior": prior}, nitt)
        lower = np.flatnonzero(np.triu(np.ones((size, size))))
        ours = draws.iloc[:, size + np.append(lower, size**2 + lower)].set_axis(theirs.columns, axis=1)
        base, speed = slowest(theirs) / their_seconds, slowest(ours) / seconds
        row(name, base, speed, speed / base, largest_gap(ours, theirs))


if __name__ == "__main__":
    main()
