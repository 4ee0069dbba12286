"""pyglmm beside an installed MCMCglmm, on the example data. Needs R with MCMCglmm and jsonlite.

MCMCglmm is given a time, not a length, so its effective sample size is rough where it mixes slowly.
"""

import argparse
import json
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd
from measure import header, largest_gap, row, run_pyglmm, slowest

from pyglmm.datasets import path

VAGUE = {"V": 1, "nu": 0.002}
HALF_CAUCHY = {"V": 1, "nu": 1, "alpha.mu": 0, "alpha.V": 25}
THIRDS = {"V": [[1 / 3, 0], [0, 1 / 3]], "nu": 2}
ONE = {"V": 1, "fix": 1}


def model(formula: str, data: str, random: str, family: Any, R: dict, *G: dict, **more: str) -> dict[str, Any]:
    files = {name: str(path(example)) for name, example in {"data": data, **more}.items() if name != "rcov"}
    prior = {"R": R, "G": {f"G{i + 1}": entry for i, entry in enumerate(G)}}
    return {"formula": formula, "random": random, "family": family, "prior": prior, **more, **files}


MODELS = {
    "two traits, animal and nest": model(
        "cbind(tarsus, back) ~ trait:sex + trait:hatchdate - 1",
        "cross_fostering",
        "~us(trait):animal + us(trait):fosternest",
        ["gaussian", "gaussian"],
        *[THIRDS] * 3,
        pedigree="cross_fostering_pedigree",
        rcov="~us(trait):units",
    ),
    "one trait, no pedigree": model("tarsus ~ sex", "cross_fostering", "~dam", "gaussian", VAGUE, VAGUE),
    "binary, nest": model("fledged ~ hatchdate", "cross_fostering", "~fosternest", "categorical", ONE, HALF_CAUCHY),
    "Poisson, animal": model(
        "worms ~ sex", "herd", "~animal", "poisson", {"V": 0.2, "nu": 1}, HALF_CAUCHY, pedigree="herd_pedigree"
    ),
    "ordered, animal": model("score ~ sex", "herd", "~animal", "threshold", ONE, HALF_CAUCHY, pedigree="herd_pedigree"),
    "Gaussian, phylogeny": model(
        "log_mass ~ latitude", "species", "~animal", "gaussian", VAGUE, HALF_CAUCHY, pedigree="species_tree"
    ),
}


def run_mcmcglmm(arguments: dict[str, Any], seconds: float) -> tuple[pd.DataFrame, float, float]:
    """Its draws, and the seconds of an iteration and of the run."""
    with tempfile.TemporaryDirectory() as folder:
        script, draws = Path(__file__).with_name("mcmcglmm.R"), Path(folder, "draws.csv")
        command = ["Rscript", str(script), json.dumps(arguments), str(seconds), str(draws)]
        iterations, took = map(float, subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.split())
        return pd.read_csv(draws), took / iterations, took


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60, help="for each of MCMCglmm's runs")
    seconds = parser.parse_args().seconds
    header(
        "model",
        "MCMCglmm ESS/s",
        "auto ESS/s",
        "auto ÷ MCMCglmm",
        "gibbs ÷ MCMCglmm",
        "gibbs iterations ÷ MCMCglmm's",
        "largest gap",
    )
    for name, arguments in MODELS.items():
        theirs, pace, took = run_mcmcglmm(arguments, seconds)
        (auto, auto_took), (gibbs, gibbs_took) = (
            run_pyglmm(arguments, sampler=sampler) for sampler in ("auto", "gibbs")
        )
        base, ours = slowest(theirs) / took, slowest(auto) / auto_took
        row(
            name,
            base,
            ours,
            ours / base,
            slowest(gibbs) / gibbs_took / base,
            pace * 13_000 / gibbs_took,
            largest_gap(auto, theirs),
        )


if __name__ == "__main__":
    main()
