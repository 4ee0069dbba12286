"""The design matrices, with the names that their columns have in Sol."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from pyglmm.limits import check_memory
from pyglmm.linalg.sparse import indicators
from pyglmm.model.model import Model
from pyglmm.model.terms.markers import MarkerTerm
from pyglmm.progress import stage


class DesignMatrix(sparse.csr_array):
    """The design matrix `Fit.X` or `Fit.Z`: a scipy sparse array with a row for each record.

    Attributes
    ----------
    columns : pandas.Index
        The names of its columns, as in `Fit.Sol`. A product or a slice of the matrix does not have them.

    Examples
    --------
    >>> data, pedigree = pyglmm.datasets.cross_fostering()
    >>> fit = pyglmm.fit("tarsus ~ sex", data, random="fosternest")
    >>> fitted = fit.X @ fit.Sol[fit.X.columns].mean()
    >>> fitted.shape
    (828,)
    """

    columns: pd.Index

    @classmethod
    def of(cls, blocks: Sequence[sparse.csr_array], names: Sequence[str]) -> "DesignMatrix":
        """Join blocks side by side into a copy, so that nothing done to it can change the fit."""
        matrix = cls(sparse.hstack(blocks, format="csr"), copy=True)
        matrix.columns = pd.Index(names)
        return matrix

    def to_frame(self) -> pd.DataFrame:
        """Make a dense copy of the matrix.

        Returns
        -------
        pandas.DataFrame
            A row for each record, under the names in `columns`.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.cross_fostering()
        >>> fit = pyglmm.fit("tarsus ~ sex", data, random="fosternest")
        >>> fit.X.to_frame().head(3)
           (Intercept)  sexMale
        0          1.0      1.0
        1          1.0      0.0
        2          1.0      1.0
        """
        check_memory(8.0 * self.shape[0] * self.shape[1], "This matrix, as a dense frame,", "Keep it sparse.")
        return pd.DataFrame(self.toarray(), columns=self.columns)


def fixed_design(model: Model) -> DesignMatrix:
    return DesignMatrix.of([model.fixed.design], model.fixed.names)


@stage("Building Z")
def random_design(model: Model) -> DesignMatrix:
    """Build Z, whose columns are those that follow the fixed effects in Sol, under `pr=True`."""
    blocks = [sparse.csr_array((len(model.offset), 0))]
    blocks += [term.design[:, model.reported(term)[0]] for term in model.terms]
    blocks += [_marker_design(term, model.responses.trait.codes) for term in model.markers]
    return DesignMatrix.of(blocks, model.random_effect_names())


def _marker_design(term: MarkerTerm, traits: np.ndarray) -> sparse.csr_array:
    genotypes = term.genotypes
    entries = np.count_nonzero(term.individual >= 0) * len(genotypes.markers)
    check_memory(48.0 * entries, f"The {entries:,} genotypes in Z", "Use breeding_values() or predict() instead.")
    each = (indicators(np.where(traits == trait, term.individual, -1), len(genotypes.ids)) for trait in term.traits)
    parts = [
        sparse.csr_array(incidence @ genotypes.centred(chunk).T) for incidence in each for chunk in genotypes.chunks()
    ]
    return sparse.hstack(parts, format="csr")
