"""Where chains begin."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyglmm.compiled.random import Random, fill_normal
from pyglmm.errors import PyglmmError
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import State
from pyglmm.model.families.base import Kind
from pyglmm.model.model import Component, Covariance, Model, Term
from pyglmm.model.priors.matching import match_terms
from pyglmm.model.priors.written import Entries, as_array


@dataclass(frozen=True, eq=False)
class Start:
    """The starting values that the user gave. Anything else starts at a plausible value, different in each chain."""

    matrices: Mapping[Covariance, np.ndarray] = field(default_factory=dict)
    latent: np.ndarray | None = None

    def matrix(self, component: Covariance, model: Model, rng: Random | None = None) -> np.ndarray:
        """Give a component's starting matrix. Without `rng`, the terms share the variance equally."""
        if component in self.matrices:
            return self.matrices[component]
        if not isinstance(component, Component):
            return np.array([[component.start]])
        spread = np.zeros(component.size)
        if rng is not None:
            fill_normal(rng, spread)
        sharers = len(model.terms) + len(model.markers) + model.residual_free.any()
        return np.diag(component.scale**2 * np.exp(spread / 2) / sharers)

    def write(self, layout: Layout, state: State, rng: Random | None = None) -> None:
        """Give a state its first covariance matrices, and their parameters."""
        model = layout.model
        matrices: list[Covariance] = [*model.components, *model.field_parameters]
        for matrix in matrices:
            first = matrix.prior.nearest(self.matrix(matrix, model, rng), matrix.scale)
            layout.matrix_of(matrix, state.covariances)[:] = first


def read_start(start: Any, model: Model) -> Start:
    given = Entries({} if start is None else start, "start", ("G", "R", "liab", "Liab", "QUASI")).given
    matrices: dict[Covariance, np.ndarray] = {}
    for letter, terms in (("G", [term for term in model.random if not term.known]), ("R", list(model.residual))):
        value = given.get(letter)
        if len(terms) == 1 and isinstance(value, list | tuple) and len(value) > 1:
            value = [value]  # the rows of one matrix
        for term, entry in zip(terms, match_terms(value, letter, terms, "start"), strict=True):
            if entry is not None:
                matrices |= _matrices(term, entry, f"start[{letter!r}], for {term.label},")
    latent = given.get("liab", given.get("Liab"))
    return Start(matrices, None if latent is None else _latent(latent, model))


def _matrices(term: Term, entry: Any, what: str) -> dict[Covariance, np.ndarray]:
    pooled = sum(component.size for component in term.components) < len(term.columns)
    entries = Entries(entry if isinstance(entry, Mapping) else {"V": entry}, what, ("V",))
    matrix = entries.covariance("V", [term.label] if pooled else term.columns)
    return {c: matrix if pooled else c.as_sampled(matrix[np.ix_(c.rows >= 0, c.rows >= 0)]) for c in term.components}


def _latent(given: Any, model: Model) -> np.ndarray:
    """Read the starting latent variables. Only those that have a likelihood, or are missing, may start anywhere."""
    responses, latent = model.responses, as_array(given, "start['liab']").ravel(order="F")
    if len(latent) != len(responses.row):
        raise PyglmmError(
            f"start['liab'] has {len(latent)} values, and needs {len(responses.row)}: one for each record."
        )
    return np.where(np.isin(responses.kind, (Kind.LATENT, Kind.MISSING)), latent, responses.start)
