"""Simulated genotypes and polygenic traits, for the benchmarks of genomic models."""

import numpy as np
import pandas as pd

import pyglmm


def families(lines: int, markers: int = 3000) -> pyglmm.Genotypes:
    """Inbred lines from crosses among 40 parents, with markers inherited in blocks of 50."""
    rng = np.random.default_rng(1)
    parents = 2 * (rng.random((40, markers)) < rng.uniform(0.35, 0.65, markers))
    crosses = rng.integers(len(parents), size=(max(lines // 20, 1), 2))[np.arange(lines) // 20 % max(lines // 20, 1)]
    donors = np.take_along_axis(crosses, rng.integers(2, size=(lines, markers // 50)), axis=1).repeat(50, axis=1)
    return pyglmm.read_genotypes(parents[donors, np.arange(markers)].astype(np.int8), range(lines))


def traits(genotypes: pyglmm.Genotypes, size: int, missing: float = 0.0) -> pd.DataFrame:
    """Traits with heritabilities near a half, whose genetic values share two factors. The index is `id`."""
    rng, codes = np.random.default_rng(2), genotypes.centred()
    sources = codes.T @ rng.normal(size=(len(codes), size + 2))
    sources /= sources.std(axis=0)
    values = sources[:, :2] @ rng.normal(0, 0.4, (2, size)) + 0.45 * sources[:, 2:]
    values += 0.7 * rng.normal(size=values.shape)
    values[rng.random(values.shape) < missing] = np.nan
    return pd.DataFrame(values, genotypes.ids.rename("id")).add_prefix("y")


def formula(y: pd.DataFrame) -> str:
    return f"cbind({', '.join(y)}) ~ trait - 1" if y.shape[1] > 1 else f"{y.columns[0]} ~ 1"
