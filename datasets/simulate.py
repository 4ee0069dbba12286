"""Write pyglmm's example data. All of it is simulated: `python datasets/simulate.py [FOLDER]`.

It needs only NumPy and pandas, and uses NumPy's frozen `RandomState`, so the files come out the same in every version.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

Tables = dict[str, pd.DataFrame | str]


def correlated(rng: np.random.RandomState, covariance: list[list[float]] | np.ndarray, count: int) -> np.ndarray:
    return rng.standard_normal((count, len(covariance))) @ np.linalg.cholesky(covariance).T


def cross_fostering(rng: np.random.RandomState) -> Tables:
    """Broods hatch in pairs, and each pair swaps half of its chicks."""
    broods, genetic = 104, np.array([[0.45, -0.10], [-0.10, 0.20]])
    brood = np.repeat(np.arange(broods), rng.randint(6, 11, broods))
    chicks = len(brood)
    nest = np.where(rng.rand(chicks) < 0.5, brood ^ 1, brood)
    hatchdate = np.repeat(rng.standard_normal(broods // 2), 2)[brood]
    male = rng.rand(chicks) < 0.5
    dams, sires = correlated(rng, genetic, broods), correlated(rng, genetic, broods)
    traits = (dams[brood] + sires[brood]) / 2 + correlated(rng, genetic / 2, chicks)
    traits += correlated(rng, [[0.10, 0.04], [0.04, 0.14]], broods)[nest]
    traits += correlated(rng, [[0.32, 0.02], [0.02, 0.66]], chicks)
    traits += np.outer(male - 0.5, [0.75, 0.0]) + np.outer(hatchdate, [-0.05, -0.10])
    ticks = rng.poisson(np.exp(0.8 + 0.3 * hatchdate + rng.normal(0, 0.7, broods)[nest] + rng.normal(0, 0.5, chicks)))
    fledged = rng.logistic(1.0 - 0.5 * hatchdate + rng.normal(0, 1, broods)[nest] + rng.normal(0, 1, chicks)) > 0
    data = pd.DataFrame(
        {
            "animal": [f"chick{i + 1}" for i in range(chicks)],
            "dam": [f"dam{i + 1}" for i in brood],
            "fosternest": [f"nest{i + 1}" for i in nest],
            "sex": np.where(male, "Male", "Fem"),
            "hatchdate": hatchdate,
            "tarsus": traits[:, 0],
            "back": traits[:, 1],
            "ticks": ticks,
            "fledged": fledged.astype(int),
        }
    )
    parents = pd.DataFrame({"id": [f"{role}{i + 1}" for role in ("dam", "sire") for i in range(broods)]})
    offspring = pd.DataFrame({"id": data["animal"], "dam": data["dam"], "sire": [f"sire{i + 1}" for i in brood]})
    return {"cross_fostering.csv": data, "cross_fostering_pedigree.csv": pd.concat([parents, offspring])}


def herd(rng: np.random.RandomState, size: int = 300, generations: int = 5, sires: int = 12) -> Tables:
    """Generations of `size` animals, the first without records. Each has a few sires, and half the females as dams."""
    genetic = np.diag([0.4, 0.3, 0.15, 0.4, 0.4])
    genetic[0, 1] = genetic[1, 0] = 0.2
    count = size * generations
    dam, sire = np.full(count, -1), np.full(count, -1)
    values = correlated(rng, genetic, count)
    for start in range(size, count, size):
        born = slice(start, start + size)
        dam[born] = rng.choice(np.arange(start - size, start - size // 2, 2), size)
        sire[born] = rng.choice(np.arange(start - size + 1, start, 2)[:sires], size)
        values[born] = (values[dam[born]] + values[sire[born]]) / 2 + values[born] / np.sqrt(2)
    residual = np.diag([0.6, 0.7, 0.1, 1.0, 1.0])
    residual[0, 1] = residual[1, 0] = 0.15
    male = np.arange(count) % 2
    latent = values + correlated(rng, residual, count) + np.outer(male, [0.5, 0.2, 0.0, 0.3, 0.0])
    ids = np.append(np.char.add("a", np.arange(1, count + 1).astype(str)).astype(object), None)
    data = pd.DataFrame(
        {
            "animal": ids[:-1],
            "sex": np.where(male, "M", "F"),
            "weight": 20 + latent[:, 0],
            "fleece": np.where(rng.rand(count) < 0.3, np.nan, 5 + latent[:, 1]),
            "worms": rng.poisson(np.exp(1 + latent[:, 2])),
            "lame": (latent[:, 3] > 0.6).astype(int),
            "score": 1 + np.searchsorted([-0.8, 0.2, 1.2], latent[:, 4]),
        }
    )
    return {
        "herd.csv": data[size:],
        "herd_pedigree.csv": pd.DataFrame({"id": ids[:-1], "dam": ids[dam], "sire": ids[sire]}),
    }


def species(rng: np.random.RandomState, tips: int = 150) -> Tables:
    """A pure-birth tree, built from the tips back, with Brownian motion along it."""
    heights = np.cumsum(rng.exponential(1 / np.arange(tips, 1, -1)))
    clades = [(f"sp{i + 1}", 0.0, [i]) for i in range(tips)]
    values = np.zeros((tips, 2))
    for height in heights / heights[-1]:
        pair = [clades.pop(rng.randint(len(clades))) for _ in range(2)]
        for _, own, members in pair:
            values[members] += np.sqrt((height - own) * np.array([1.0, 0.3])) * rng.standard_normal(2)
        newick = ",".join(f"{text}:{height - own:.9f}" for text, own, _ in pair)
        clades.append((f"({newick})", height, pair[0][2] + pair[1][2]))
    latitude = rng.standard_normal(tips)
    data = pd.DataFrame(
        {
            "animal": [f"sp{i + 1}" for i in range(tips)],
            "latitude": latitude,
            "log_mass": 3 + 0.4 * latitude + values[:, 0] + rng.normal(0, 0.5, tips),
            "clutch": rng.poisson(np.exp(1.5 + 0.2 * latitude + values[:, 1] + rng.normal(0, 0.2, tips))),
        }
    )
    return {"species.csv": data, "species_tree.nwk": clades[0][0] + ";\n"}


SIMULATIONS = (cross_fostering, herd, species)


def write(folder: Path) -> None:
    for seed, simulate in enumerate(SIMULATIONS, start=1):
        for name, table in simulate(np.random.RandomState(seed)).items():
            text = (
                table
                if isinstance(table, str)
                else table.to_csv(index=False, float_format="%.4f", na_rep="NA", lineterminator="\n")
            )
            (folder / name).write_text(text, newline="\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent.parent / "pyglmm" / "datasets")
