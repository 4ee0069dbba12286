"""Shares of variance on the scale of the data (de Villemereuil et al. 2016).

The whole variance is that of the response, over the latent variables and over the records' fixed effects. An additive
term contributes Ψᵀ G Ψ, where Ψ is the mean slope of the expected response. Any other set of terms contributes the
variance of the expected response given their effects.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError
from pyglmm.model.families.base import Family, Given, Kind
from pyglmm.model.families.quadrature import normal_nodes, roots
from pyglmm.model.newdata import Table
from pyglmm.results.genetics import Part
from pyglmm.results.latent import Latent
from pyglmm.results.posterior import Posterior, is_additive

_DIFFERENCE_STEP = 1e-3  # of a latent standard deviation
_KINDS_OF_ROW = {True: 500, False: 40}  # that stand for all, by whether the family's moments have a closed form


def shares(posterior: Posterior, parts: list[Part], heritable: bool) -> pd.DataFrame:
    """Give draws of the terms' share of each trait. With `heritable`, additive terms count only what is passed on."""
    model, chosen = posterior.model, [term for term, _ in parts]
    if any(member for _, member in parts):
        raise PyglmmError("One factor of str() has shares of variance only on the latent scale.")
    if any(component.rank < component.levels for component in model.components):
        raise PyglmmError("A model with genetic groups has shares of variance only on the latent scale.")
    latent = Latent(posterior, Table(model), [*model.random, *model.markers])
    columns: dict[str, np.ndarray] = {}
    additive = heritable and all(map(is_additive, chosen))
    for j, response in enumerate(model.responses.each):
        family, size = response.family, len(response.records)
        if size > 1 and not additive and not family.closed_form:
            raise PyglmmError(f"On the observed scale, {response.family_name} has a share only for an additive term.")
        rows, weights = _typical_rows(latent, j, _KINDS_OF_ROW[family.closed_form])
        records, values = response.records[:, rows], []
        whole, part = latent.weights(records, posterior.sources), latent.weights(records, chosen)
        for draw in range(len(latent.values)):
            given = Given(latent.mean(draw)[records], latent.table.conditions[j][:, rows], latent.cutpoints(j, draw))
            covariance, own = (latent.covariance(matrix, draw, size) for matrix in (whole, part))
            means = family.average(given, covariance)
            total = (family.spread(given, covariance) + (means - (means @ weights)[:, None]) ** 2) @ weights
            values.append((_additive if additive else _explained)(family, given, covariance, own, weights) / total)
        columns |= dict(zip(response.data.traits, np.transpose(values), strict=False))
    return posterior.frame(np.column_stack(list(columns.values())), pd.Index(columns, name="trait"))


def _typical_rows(latent: Latent, j: int, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Choose rows to stand for all, with their weights, because each row costs a quadrature at every draw.

    They are those that differ in their mean, variance or number of trials, or quantiles of them if many do.
    """
    response, draw = latent.model.responses.each[j], len(latent.values) // 2
    given = latent.given(j, latent.mean(draw), draw)
    covariance = latent.covariance(latent.weights(response.records), draw, len(response.records))
    present = np.flatnonzero(response.kind != Kind.MISSING)
    moments = [own(given, covariance)[0, present] for own in (response.family.average, response.family.spread)]
    order = np.lexsort(moments[::-1])
    _, first, counts = np.unique(np.array(moments, np.float32).T, axis=0, return_index=True, return_counts=True)
    if len(first) <= most:
        return present[first], counts / counts.sum()
    # The tails weigh most in a variance, so the quantiles are closer there.
    edges = np.unique(np.rint(len(order) * np.sin(np.linspace(0, np.pi / 2, most + 1)) ** 2).astype(int))
    return present[order[(edges[:-1] + edges[1:]) // 2]], np.diff(edges) / len(order)


def _additive(family: Family, given: Given, covariance: np.ndarray, own: np.ndarray, weights: np.ndarray) -> np.ndarray:
    slopes = []
    for j, axis in enumerate(np.eye(len(given.latent))[:, :, None]):
        step = _DIFFERENCE_STEP * (np.sqrt(covariance[:, j, j] @ weights) or 1)
        up, down = (family.average(replace(given, latent=given.latent + h * axis), covariance) for h in (step, -step))
        slopes.append((up - down) @ weights / (2 * step))
    return np.einsum("ik,ij,jk->k", slopes, np.tensordot(weights, own, 1), slopes)


def _explained(
    family: Family, given: Given, covariance: np.ndarray, own: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    (nodes, chances), rows = normal_nodes(len(given.latent)), len(weights)
    latent = given.latent[:, :, None] + (roots(own) @ nodes).transpose(1, 0, 2)
    shifted = Given(latent.reshape(len(latent), -1), given.y.repeat(len(chances), axis=1), given.cutpoints)
    means = family.average(shifted, (covariance - own).repeat(len(chances), axis=0)).reshape(-1, rows, len(chances))
    # Rows are averaged first only among those in which the terms have the same variance.
    kind = pd.factorize(own.sum(axis=(1, 2)).astype(np.float32))[0]
    among = (np.arange(kind.max() + 1)[:, None] == kind) * weights
    deviations = among @ (means - (means @ chances)[..., None])
    return (deviations**2 @ chances) @ (1 / among.sum(axis=1))
