"""The distribution of a term's effects given the (co)variances, from the decomposition of its relationship matrix.

This serves a `RecordTable` with no gaps, in a model with no other random term. Rotated row j has covariance dⱼ G + R.
Canonical traits, for which R is the identity and G is diag(λ), are independent given β, and the effect of one in row j
has variance s = λ dⱼ / (1 + λ dⱼ) about s times its residual.
"""

import numpy as np
import scipy
from scipy import sparse

from pyglmm.latent.record_table import RecordTable
from pyglmm.latent.spectrum import Spectrum


def spectral_cost(table: RecordTable) -> float:
    """The cost of the moments of every effect at one draw, in about nanoseconds."""
    (traits, rows), fixed = table.records.shape, len(table.layout.centre)
    cells = len(table.term.levels) * len(table.levels)
    return 300_000 + cells * (2 + 0.06 * traits * fixed) + traits * rows * (5 + fixed) * (5 + traits + fixed / 10)


class FromSpectrum:
    """A `Conditional` that works in the rotated space of a `Spectrum`.

    Each row of `combinations` weighs the term's columns, and gives one sum for each of its levels.
    """

    def __init__(self, table: RecordTable, spectrum: Spectrum, combinations: sparse.csr_array) -> None:
        layout, related, (traits, rows) = table.layout, table.term.relationship, table.records.shape
        assert related is not None
        self.table, self.eigenvalues, self.combinations = table, spectrum.eigenvalues, combinations.toarray()
        self.rotated, fixed = len(table.levels), len(layout.centre)  # the first rows, which have effects
        scatter = spectrum.scatter if related.loadings is None else related.loadings @ spectrum.scatter
        scatter = scatter if related.loadings is None else scatter.toarray()
        self.basis = scatter @ spectrum.basis  # levels × rotated effects
        self.squares = self.basis**2
        self.unseen = scatter[:, self.rotated :] @ spectrum.conditional_root  # for what the rows cannot tell
        self.unseen_variances = (self.unseen**2).sum(axis=1)
        self.responses = spectrum.rotate((layout.weigh(layout.model.responses.start) - layout.offset)[table.records])
        design = table.of_records(layout.design[:, :fixed]).T.toarray().reshape(fixed * traits, rows)
        self.design = spectrum.rotate(design).reshape(fixed, traits, len(self.eigenvalues))
        self.prior_precision = (layout.fixed_root.T @ layout.fixed_root).toarray()
        self.cost, self.draw_cost = spectral_cost(table), 0.3 * (self.basis.size + self.unseen.size) + 30 * rows

    def condition(self, covariances: np.ndarray) -> None:
        layout, with_effects = self.table.layout, slice(self.rotated)
        genetic, residual = covariances[layout.model.cells(self.table.term)], covariances[self.table.residual_cells]
        ratios, vectors = scipy.linalg.eigh(genetic, residual)
        weights = 1 / (1 + np.outer(ratios.clip(0), self.eigenvalues))
        responses, design = vectors.T @ self.responses, vectors.T @ self.design
        weighted = design * weights
        precision = self.prior_precision + np.tensordot(weighted, design, ((1, 2), (1, 2)))
        root = np.linalg.inv(np.linalg.cholesky(precision))  # the covariance matrix of β is rootᵀ root
        beta = root.T @ root @ (layout.prior_shift + np.tensordot(weighted, responses, 2))
        shares = (np.outer(ratios.clip(0), self.eigenvalues) * weights)[:, with_effects]
        back = self.combinations @ residual @ vectors  # from the canonical traits
        self.means = back @ (shares * (responses - np.tensordot(beta, design, 1))[:, with_effects])
        self.variances = back**2 @ shares
        # What each independent error of β adds to the effects
        self.by_fixed = np.tensordot(root, back @ (shares * design[:, :, with_effects]), 1)
        self.prior_variances = ((self.combinations @ genetic) * self.combinations).sum(axis=1, keepdims=True)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        stacked = np.concatenate([self.means[None], self.by_fixed])
        effects = np.tensordot(stacked, self.basis, (2, 1))
        given_fixed = self.variances @ self.squares.T + self.prior_variances * self.unseen_variances
        return effects[0], given_fixed + (effects[1:] ** 2).sum(axis=0)

    def draws(self, rng: np.random.Generator, count: int) -> np.ndarray:
        rotated = self.means + np.sqrt(self.variances) * rng.standard_normal((count, self.rotated))
        rotated += rng.standard_normal((count, len(self.by_fixed))) @ self.by_fixed[:, 0]
        unseen = np.sqrt(self.prior_variances) * rng.standard_normal((count, self.unseen.shape[1]))
        return rotated @ self.basis.T + unseen @ self.unseen.T
