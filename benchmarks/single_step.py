"""Time and memory of a single-step evaluation, from its files to the first iterations of the sampler.

The herd has ten generations. The sires of the last five are genotyped, and so are young animals of the last two. The
files are written by another process, so the peak of memory is that of the steps so far.
"""

import argparse
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from measure import header, row

import pyglmm
from pyglmm.sampling.run.chain import Chain

GENERATIONS = 10


def write_herd(folder: Path, animals: int, genotyped: int, markers: int, sires: int) -> None:
    """A pedigree, records with heritability 0.3, and PLINK's files. Genes are dropped eight markers to a byte."""
    rng, size = np.random.default_rng(1), animals // GENERATIONS
    born = np.arange(size, animals) // size
    dam = (born - 1) * size + rng.integers(size // 2, size, len(born))
    sire = (born - 1) * size + rng.integers(sires, size=len(born))
    proven = np.unique(sire[born >= GENERATIONS // 2])[: genotyped // 2]
    young = np.setdiff1d(np.arange(animals - 2 * size, animals), proven)
    chosen = np.sort(np.append(proven, rng.choice(young, genotyped - len(proven), replace=False)))
    ids = np.arange(1, animals + 1)
    pedigree = pd.DataFrame({"id": ids, "dam": np.pad(dam + 1, (size, 0)), "sire": np.pad(sire + 1, (size, 0))})
    pedigree.to_csv(folder / "pedigree.csv", index=False)
    weight = pyglmm.rbv(pedigree, 0.3, seed=1)[0].to_numpy() + rng.normal(0, 0.7**0.5, animals)
    records = pd.DataFrame({"animal": ids, "year": (ids - 1) // size, "weight": weight})
    records[size:].to_csv(folder / "records.csv", index=False)

    def bits(*shape: int) -> np.ndarray:
        return np.frombuffer(rng.bytes(int(np.prod(shape)) * (markers // 8)), np.uint8).reshape(*shape, -1)

    genomes, kept = bits(2, size), []
    for first in range(size, animals, size):
        gametes = []
        for parents in (dam, sire):
            one, other = genomes[:, parents[first - size : first] % size]
            gametes.append(one ^ (bits(size) & (one ^ other)))
        genomes = np.array(gametes)
        kept.append(genomes[:, chosen[chosen // size == first // size] % size])
    counts = np.unpackbits(np.hstack(kept), axis=2).sum(axis=0, dtype=np.uint8)
    codes = np.array([3, 2, 0], np.uint8)[counts.T].reshape(markers, -1, 4)
    packed = codes[..., 0] | codes[..., 1] << 2 | codes[..., 2] << 4 | codes[..., 3] << 6
    (folder / "herd.bed").write_bytes(b"\x6c\x1b\x01" + packed.tobytes())
    (folder / "herd.bim").write_text("".join(f"1 snp{j} 0 {j + 1} A C\n" for j in range(markers)))
    (folder / "herd.fam").write_text("".join(f"herd {animal} 0 0 0 -9\n" for animal in ids[chosen]))


def report(step: str, seconds: float) -> None:
    row(step, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)


def measure(folder: Path, sampler: str, solver: str, iterations: int) -> None:
    start = time.process_time()
    related = pyglmm.single_step(folder / "pedigree.csv", folder / "herd.bed")
    report("`single_step`", time.process_time() - start)
    start = time.process_time()
    report(f"its `inverse`, of {related.inverse.nnz:,} entries", time.process_time() - start)
    del vars(related)["inverse"]  # a fit does not keep it
    if not iterations:
        return
    start = time.process_time()
    clock, advance = [start], Chain.advance

    def timed_advance(*arguments: object) -> object:
        if len(clock) == 1:
            report("a fit's set-up", time.process_time() - start)
        clock.append(time.process_time())
        return advance(*arguments)

    Chain.advance = timed_advance
    options = {"nitt": iterations, "burnin": 0, "thin": 1, "chains": 1, "seed": 1, "sampler": sampler, "solver": solver}
    fit = pyglmm.fit("weight ~ factor(year)", folder / "records.csv", related, random="animal", **options)
    report(f"an iteration: {fit._posterior.run.sampler}", (time.process_time() - clock[1]) / iterations)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--animals", type=int, default=100_000)
    parser.add_argument("--genotyped", type=int, default=5000, help="a multiple of 4")
    parser.add_argument("--markers", type=int, default=50_000, help="a multiple of 8")
    parser.add_argument("--sires", type=int, default=100, help="in each generation")
    parser.add_argument("--sampler", default="auto")
    parser.add_argument("--solver", default="auto")
    parser.add_argument("--iterations", type=int, default=10, help="or 0 for no fit")
    given = parser.parse_args()
    header("step", "CPU seconds", "peak GB")
    with tempfile.TemporaryDirectory() as name:
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            process.submit(write_herd, Path(name), given.animals, given.genotyped, given.markers, given.sires).result()
        measure(Path(name), given.sampler, given.solver, given.iterations)


if __name__ == "__main__":
    main()
