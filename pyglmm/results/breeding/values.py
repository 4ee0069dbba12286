"""The table of breeding values."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError
from pyglmm.model.model import Model, Term
from pyglmm.results.breeding.averaging import moments_of
from pyglmm.results.genetics.matrices import column_labels
from pyglmm.results.posterior import Posterior


def breeding_values(posterior: Posterior, term: Term, name: str | None) -> pd.DataFrame:
    """Make the table for a term. `name` is the name by which the user asked for the term."""
    chosen, labels = _named_columns(posterior.model, term, name)
    moments, names = moments_of(posterior, term), ["mean", "sd", "reliability"]
    prior = np.outer(mean_covariance(posterior, term).diagonal(), self_relationships(term))
    table = np.stack([moments.means, np.sqrt(moments.variances), reliability(moments.variances, prior)], axis=2)
    columns = pd.MultiIndex.from_product([labels, names]) if len(labels) > 1 else names
    frame = pd.DataFrame(np.hstack(list(table[chosen])), pd.Index(term.levels, name="id"), columns)
    frame.attrs["method"] = moments.method
    return frame


def _named_columns(model: Model, term: Term, name: str | None) -> tuple[slice, list[str]]:
    """Choose and label the columns to report.

    With direct and social effects, a factor's name picks its own columns. Any other `str` term is reported whole.
    """
    labels, members = effect_labels(model, term), term.written.members() if term.written and term.members else []
    social = any(len(member.columns) > 1 for member in members)
    if not (term.written and social) or (first := term.written.find_member(name)) is None:
        return slice(len(labels)), labels
    chosen = slice(first, len(labels), len(members))
    inner = [label.removeprefix(f"{members[first].name}:") for label in labels[chosen]]
    return chosen, column_labels(model, replace(term, columns=inner))


def effect_labels(model: Model, term: Term) -> list[str]:
    """Label the columns that have effects. Under `covu` those are the first, and the rest are residuals."""
    if not any(component.located for component in term.components):
        raise PyglmmError(f"{term.label} is a residual term. Name a random one.")
    return column_labels(model, term)[: model.reported(term)[0].max() // len(term.levels) + 1]


def mean_covariance(posterior: Posterior, term: Term) -> np.ndarray:
    return posterior.means[posterior.layout.covariances][posterior.model.cells(term)]


def self_relationships(term: Term) -> np.ndarray:
    """Give the diagonal of the term's relationship matrix, which for a pedigree is 1 + F."""
    return term.relationship.diagonal() if term.relationship else np.ones(len(term.levels))


def reliability(variances: np.ndarray, prior_variances: np.ndarray) -> np.ndarray:
    """Give the share of the prior variance that the data remove. Where there is none, as in a group, it is NaN."""
    return (1 - variances / np.where(prior_variances > 0, prior_variances, np.nan)).clip(0)
