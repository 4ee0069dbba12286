"""Fit one model, and make a call that needs each dependency. The argument is an empty folder for its files."""

import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow

import pyglmm

folder = Path(sys.argv[1])
chicks, pedigree = pyglmm.datasets.cross_fostering()
chicks = chicks[["tarsus", "back", "sex", "animal", "fosternest"]]

# openpyxl and pyarrow read files, and bed-reader reads PLINK's genotypes.
chicks.to_csv(folder / "chicks.csv", index=False)
chicks.to_excel(folder / "chicks.xlsx", index=False)
chicks.to_parquet(folder / "chicks.parquet")
chicks.to_feather(folder / "chicks.feather")
for suffix in ("csv", "xlsx", "parquet", "feather"):
    table = pyglmm.read_table(folder / f"chicks.{suffix}")
    np.testing.assert_allclose(table["tarsus"], chicks["tarsus"], err_msg=suffix)
    assert list(table["animal"]) == list(chicks["animal"]), suffix
genotypes = pyglmm.read_genotypes(Path(pyglmm.datasets.__file__).with_name("orchard_genotypes.bed"))
assert genotypes.to_frame().shape == (500, 1000)

# narwhals converts the table, formulaic makes the spline and the contrasts, and tqdm shows the progress.
fit = pyglmm.fit(
    "tarsus ~ C(sex, contr.sum) + bs(back, 4) + (1 | animal) + (1 | fosternest)",
    pyarrow.Table.from_pandas(chicks),
    pedigree,
    seed=1,
)
print(fit.summary())
assert fit.complete
assert 0.05 < fit.heritability().mean(axis=None) < 0.95

# h5netcdf writes a fit, and h5py reads it.
fit.save(folder / "fit.nc")
loaded = pyglmm.load(folder / "fit.nc")
pd.testing.assert_frame_equal(loaded.VCV, fit.VCV)
pd.testing.assert_frame_equal(loaded.predict(chicks[:5]), fit.predict(chicks[:5]))

# ArviZ gives loo, and matplotlib draws.
assert np.isfinite(loaded.loo().elpd)
assert loaded.to_arviz().posterior["VCV"].shape[-1] == 3
loaded.plot().savefig(folder / "trace.png")
assert (folder / "trace.png").stat().st_size > 10_000

print("pyglmm works with", ", ".join(f"{name} {version(name)}" for name in ("numba", "numpy", "pandas", "scipy")))
