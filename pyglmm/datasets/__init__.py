"""Example data. **All of it is simulated**, by `datasets/simulate.py` in the source tree."""

from pathlib import Path

import pandas as pd

from pyglmm.errors import PyglmmError, suggestion
from pyglmm.io.pedigrees import read_pedigree
from pyglmm.io.tables import read_table
from pyglmm.io.trees import Tree, read_tree

__all__ = ["cross_fostering", "herd", "path", "species"]


def path(name: str) -> Path:
    """The file of one table, pedigree or tree, such as "herd" or "herd_pedigree"."""
    files = {file.stem: file for file in sorted(Path(__file__).parent.iterdir()) if file.suffix in (".csv", ".nwk")}
    if name not in files:
        raise PyglmmError(f"There is no example called {name!r}. {suggestion(name, files)}")
    return files[name]


def cross_fostering() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulated chicks of 104 broods, half of them reared in another nest, and their pedigree.

    `tarsus` and `back` have genetic covariance matrix [[0.45, -0.10], [-0.10, 0.20]], `fosternest` matrix
    [[0.10, 0.04], [0.04, 0.14]] and residual matrix [[0.32, 0.02], [0.02, 0.66]]. `ticks` is Poisson, with nest and
    residual variances 0.49 and 0.25. `fledged` is binary with a logit link, with both variances 1.
    """
    return read_table(path("cross_fostering")), read_pedigree(path("cross_fostering_pedigree"))


def herd() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulated records of 1,200 animals over four generations, and a pedigree of 1,500.

    The genetic and residual variances are 0.4 and 0.6 for `weight`; 0.3 and 0.7 for `fleece`, which is often missing;
    0.15 and 0.1 for the Poisson count `worms`; and 0.4 and 1 for the threshold traits `lame` and `score`. `weight` and
    `fleece` have genetic covariance 0.2 and residual covariance 0.15.
    """
    return read_table(path("herd")), read_pedigree(path("herd_pedigree"))


def species() -> tuple[pd.DataFrame, Tree]:
    """150 simulated species, and their tree.

    The phylogenetic and residual variances are 1 and 0.25 for `log_mass`, and 0.3 and 0.04 for the count `clutch`.
    """
    return read_table(path("species")), read_tree(path("species_tree"))
