"""Example data. **All of it is simulated**, by `datasets/simulate.py` in the source tree."""

from pathlib import Path

import pandas as pd

from pyglmm.errors import PyglmmError, suggestion
from pyglmm.io.genotypes import Genotypes, read_genotypes
from pyglmm.io.pedigrees import read_pedigree
from pyglmm.io.tables import read_table
from pyglmm.io.trees import Tree, read_tree

__all__ = ["cross_fostering", "factorial", "herd", "orchard", "path", "rabbits", "species"]


def path(name: str) -> Path:
    """The file of one table, pedigree, tree or set of genotypes, such as "herd" or "herd_pedigree"."""
    kinds = ".csv", ".nwk", ".bed"
    files = {file.stem: file for file in sorted(Path(__file__).parent.iterdir()) if file.suffix in kinds}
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


def factorial(parents: int = 20) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulated crosses of every dam with every sire, in the designs of Mathew et al. (2012), and their pedigree.

    There are 20 × 20 crosses of 9 offspring, or 25 × 25 of 5. `y` has additive, dominance and residual variances 800,
    600 and 3025. The column `dom` is a copy of `animal`, for the dominance term.
    """
    file = path(f"factorial_{parents}")
    data = read_table(file)
    return data[["animal", "y"]].assign(dom=data["animal"]), read_pedigree(file)


def rabbits() -> tuple[pd.DataFrame, pd.DataFrame]:
    """2,996 simulated litter sizes shaped like those of Waagepetersen et al. (2008), and a pedigree of 1,161.

    The genetic variances of the mean and of the log residual variance are 0.82 and 0.16, with correlation -0.74. The
    permanent environmental ones, of the column `pe`, are 0.45 and 0.12. The sizes are normal, and not whole numbers.
    """
    return read_table(path("rabbits")), read_pedigree(path("rabbits_pedigree"))


def orchard() -> tuple[pd.DataFrame, Genotypes]:
    """500 simulated trees, 400 of them with a `height`, and their genotypes at 1,000 markers on five chromosomes.

    Twelve markers have effects. Their sum is `true_value`, whose variance is 1, as is that of the residual.
    """
    return read_table(path("orchard")), read_genotypes(path("orchard_genotypes"))
