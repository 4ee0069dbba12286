"""BayesB beside an installed BGLR, with the same priors. By default on the simulated orchard."""

import argparse
import subprocess
import tempfile
from pathlib import Path

import pandas as pd
from measure import header, largest_gap, row, slowest, timed

import pyglmm

NU = 4


def run_bglr(y: pd.Series, genotypes: pyglmm.Genotypes, *settings: float) -> tuple[pd.DataFrame, float]:
    x = genotypes.centred()[:, genotypes.ids.get_indexer(y.index)]
    with tempfile.TemporaryDirectory() as folder:
        y.to_numpy(float).tofile(Path(folder, "y.bin"))
        x.tofile(Path(folder, "x.bin"))
        command = ["Rscript", Path(__file__).with_name("bglr.R"), folder, *map(str, (*x.shape[::-1], *settings))]
        seconds = float(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.split()[-1])
        return pd.read_csv(Path(folder, "draws.csv")), seconds


def run_pyglmm(y: pd.Series, term: pyglmm.BayesB, nitt: int, burnin: int) -> tuple[pd.DataFrame, float]:
    options = {"markers": term, "prior": {"R": {"V": y.var() / 2, "nu": 4}}, "thin": 1, "chains": 1, "verbose": False}
    pyglmm.fit("y ~ 1", y.to_frame("y"), nitt=2, burnin=0, **options)
    fit, seconds = timed(lambda: pyglmm.fit("y ~ 1", y.to_frame("y"), nitt=nitt, burnin=burnin, seed=1, **options))
    return pd.DataFrame({"residual": fit.VCV["units"], "genomic": fit.Markers["markers.variance"]}), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--genotypes", default=pyglmm.datasets.path("orchard_genotypes"))
    parser.add_argument("--records", default=pyglmm.datasets.path("orchard"), help="a table with a column 'id'")
    parser.add_argument("--trait", default="height")
    parser.add_argument("--pi", type=float, default=0.95)
    parser.add_argument("--nitt", type=int, default=5200)
    options = parser.parse_args()
    genotypes = pyglmm.read_genotypes(options.genotypes)
    y = pyglmm.read_table(options.records).astype({"id": str}).set_index("id")[options.trait].dropna()
    # The prior has the markers explain half of the variance.
    scale = y.var() / 2 / (genotypes.markers["variance"].sum() * (1 - options.pi)) * (NU - 2) / NU
    length = options.nitt, options.nitt * 3 // 13
    theirs, their_seconds = run_bglr(y, genotypes, *length, options.pi, NU, scale)
    ours, seconds = run_pyglmm(y, pyglmm.BayesB(genotypes, pi=options.pi, nu=NU, scale=scale), *length)
    header("variance", "BGLR ESS/s", "pyglmm ESS/s", "pyglmm ÷ BGLR", "iterations ÷ BGLR's", "gap")
    for name in ours:
        base, speed = slowest(theirs[[name]]) / their_seconds, slowest(ours[[name]]) / seconds
        row(name, base, speed, speed / base, their_seconds / seconds, largest_gap(ours[[name]], theirs[[name]]))


if __name__ == "__main__":
    main()
