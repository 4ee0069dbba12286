"""Write pyglmm's example data. All of it is simulated: `python datasets/simulate.py [FOLDER]`.

It needs only NumPy and pandas, and uses NumPy's frozen `RandomState`, so the files come out the same in every version.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

Tables = dict[str, pd.DataFrame | str | bytes]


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
        for _, child_height, members in pair:
            values[members] += np.sqrt((height - child_height) * np.array([1.0, 0.3])) * rng.standard_normal(2)
        newick = ",".join(f"{text}:{height - child_height:.9f}" for text, child_height, _ in pair)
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


def factorial(rng: np.random.RandomState, parents: int, offspring: int) -> Tables:
    """Every dam is crossed with every sire. A quarter of the dominance variance is shared by full sibs."""
    family = np.repeat(np.arange(parents**2), offspring)
    dam, sire = family // parents, parents + family % parents
    base = rng.normal(0, 800**0.5, 2 * parents)
    additive = np.append(base, (base[dam] + base[sire]) / 2 + rng.normal(0, 400**0.5, len(family)))
    shared = rng.normal(0, 150**0.5, parents**2)[family]
    dominance = np.append(rng.normal(0, 600**0.5, len(base)), shared + rng.normal(0, 450**0.5, len(family)))
    ids, unknown = np.arange(1, len(additive) + 1), np.zeros(len(base), int)
    table = {"animal": ids, "dam": np.append(unknown, dam + 1), "sire": np.append(unknown, sire + 1)}
    y = np.round(additive + dominance + rng.normal(0, 55, len(ids)), 1).astype(str)
    return {f"factorial_{parents}.csv": pd.DataFrame(table | {"y": y})}


def rabbits(rng: np.random.RandomState) -> Tables:
    """Ten generations of does, each with a few sires. A doe has up to four litters."""
    covariance = -0.74 * np.sqrt(0.82 * 0.16)
    genetic = np.array([[0.82, covariance], [covariance, 0.16]])
    sizes, bucks = [108] + [117] * 9, 22
    starts, count = np.cumsum([0, *sizes]), sum(sizes)
    dam, sire, male = np.full(count, -1), np.full(count, -1), np.zeros(count, bool)
    kinship, values = np.eye(count + 1), correlated(rng, genetic, count)
    for older, start, stop in zip(starts, starts[1:], starts[2:], strict=False):
        male[older : older + bucks], born = True, np.arange(start, stop)
        dam[born] = rng.choice(np.arange(older + bucks, start, 2), len(born))
        sire[born] = older + dam[born] // 2 % bucks
        for i in born:
            kinship[i, :i] = kinship[:i, i] = (kinship[dam[i], :i] + kinship[sire[i], :i]) / 2
            kinship[i, i] = 1 + kinship[dam[i], sire[i]] / 2
            left = 1 - (kinship[dam[i], dam[i]] + kinship[sire[i], sire[i]]) / 4
            values[i] = (values[dam[i]] + values[sire[i]]) / 2 + values[i] * np.sqrt(left)

    does = np.flatnonzero(~male)
    doe = np.sort(np.append(does, rng.permutation(np.repeat(does, 3))[: 2996 - len(does)]))
    parity = np.arange(len(doe)) - np.searchsorted(doe, doe)
    effects = (values + correlated(rng, np.diag([0.45, 0.12]), count))[doe]
    mean = np.array([7.6, 8.3, 8.5, 8.4])[parity] + effects[:, 0]
    sd = np.exp((np.array([1.5, 1.7, 1.7, 1.8])[parity] + effects[:, 1]) / 2)
    ids = np.append(np.char.add("r", np.arange(1, count + 1).astype(str)).astype(object), None)
    litter = np.round(mean + sd * rng.standard_normal(len(doe)), 1).astype(str)
    data = pd.DataFrame({"animal": ids[doe], "pe": ids[doe], "parity": parity + 1, "litter": litter})
    return {
        "rabbits.csv": data,
        "rabbits_pedigree.csv": pd.DataFrame({"id": ids[:-1], "dam": ids[dam], "sire": ids[sire]}),
    }


def genotypes(rng: np.random.RandomState, individuals: int, markers: int, founders: int = 8) -> np.ndarray:
    """Markers × individuals. Each chromosome is a mosaic of a few founders', in runs of about fifty markers."""
    alleles = rng.rand(markers, founders) < rng.uniform(0.2, 0.8, (markers, 1))
    alleles[:, :2] = False, True
    origin, counts = rng.randint(founders, size=(2, individuals)), np.zeros((markers, individuals), np.uint8)
    for j in range(markers):
        origin = np.where(rng.rand(2, individuals) < 0.02, rng.randint(founders, size=(2, individuals)), origin)
        counts[j] = alleles[j][origin].sum(axis=0)
    return counts


def plink(name: str, counts: np.ndarray, ids: list[str], chromosomes: int) -> Tables:
    """A bed file with its bim and fam. Markers are 100 kb apart."""
    pairs = np.pad(np.array([3, 2, 0], np.uint8)[counts], ((0, 0), (0, -len(ids) % 4))).reshape(len(counts), -1, 4)
    packed = pairs[..., 0] | pairs[..., 1] << 2 | pairs[..., 2] << 4 | pairs[..., 3] << 6
    length = -(-len(counts) // chromosomes)
    bim = (f"{j // length + 1} m{j + 1} 0 {(j % length + 1) * 100_000} A G\n" for j in range(len(counts)))
    fam = (f"{tree_id} {tree_id} 0 0 0 -9\n" for tree_id in ids)
    return {f"{name}.bed": b"\x6c\x1b\x01" + packed.tobytes(), f"{name}.bim": "".join(bim), f"{name}.fam": "".join(fam)}


def orchard(rng: np.random.RandomState, trees: int = 500, markers: int = 1000) -> Tables:
    """Twelve of the markers have effects. The last hundred trees are too young for a record."""
    counts, ids = genotypes(rng, trees, markers), [f"tree{i + 1}" for i in range(trees)]
    genetic = rng.standard_normal(12) @ counts[rng.choice(markers, 12, replace=False)]
    genetic = (genetic - genetic.mean()) / genetic.std()
    site = rng.randint(2, size=trees)
    height = np.where(np.arange(trees) < trees - 100, 12 + 1.5 * site + genetic + rng.standard_normal(trees), np.nan)
    data = pd.DataFrame(
        {"id": ids, "site": np.array(["hill", "valley"])[site], "height": height, "true_value": genetic}
    )
    return {"orchard.csv": data} | plink("orchard_genotypes", counts, ids, chromosomes=5)


SIMULATIONS = (
    cross_fostering,
    herd,
    species,
    partial(factorial, parents=25, offspring=5),
    partial(factorial, parents=20, offspring=9),
    rabbits,
    orchard,
)


def write(folder: Path) -> None:
    for seed, simulate in enumerate(SIMULATIONS, start=1):
        for name, table in simulate(np.random.RandomState(seed)).items():
            if isinstance(table, pd.DataFrame):
                table = table.to_csv(index=False, float_format="%.4f", na_rep="NA", lineterminator="\n")
            (folder / name).write_bytes(table.encode() if isinstance(table, str) else table)


if __name__ == "__main__":
    write(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent.parent / "pyglmm" / "datasets")
