"""Bayesian multi-response mixed models with pedigrees and phylogenies.

The names here are the public interface. Modules below them are internal.
"""

from pyglmm import datasets
from pyglmm.comparing import compare
from pyglmm.errors import PyglmmError, PyglmmWarning
from pyglmm.fitted import Fit
from pyglmm.fitting import fit, fit_all, load
from pyglmm.io.genotypes import Genotypes, read_genotypes
from pyglmm.io.newick import Tree
from pyglmm.io.pedigrees import read_pedigree
from pyglmm.io.tables import read_table
from pyglmm.io.trees import read_tree, read_trees
from pyglmm.model.priors.gelman import gelman_prior
from pyglmm.model.priors.written import IG, IW, F, Fixed, HalfT, InverseWishart, tSD
from pyglmm.model.terms.markers import BayesA, BayesB, BayesC, BayesR, Ridge
from pyglmm.relatedness import Relationship, inverse_a
from pyglmm.relatedness.dominance import dominance
from pyglmm.relatedness.genomic import genomic_relationship
from pyglmm.relatedness.matrices import relationship
from pyglmm.relatedness.sex_linked import sex_linked
from pyglmm.relatedness.single_step import single_step
from pyglmm.relatedness.tools import prune_ped, rbv
from pyglmm.results.comparison.validation import Validation
from pyglmm.results.summary.description import describe
from pyglmm.results.summary.report import Summary
from pyglmm.version import __version__ as __version__

__all__ = [
    "IG",
    "IW",
    "BayesA",
    "BayesB",
    "BayesC",
    "BayesR",
    "F",
    "Fit",
    "Fixed",
    "Genotypes",
    "HalfT",
    "InverseWishart",
    "PyglmmError",
    "PyglmmWarning",
    "Relationship",
    "Ridge",
    "Summary",
    "Tree",
    "Validation",
    "compare",
    "datasets",
    "describe",
    "dominance",
    "fit",
    "fit_all",
    "gelman_prior",
    "genomic_relationship",
    "inverse_a",
    "load",
    "prune_ped",
    "rbv",
    "read_genotypes",
    "read_pedigree",
    "read_table",
    "read_tree",
    "read_trees",
    "relationship",
    "sex_linked",
    "single_step",
    "tSD",
]
