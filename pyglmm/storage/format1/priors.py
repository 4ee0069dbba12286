"""Release 0.1's default priors, for whatever the user left out of theirs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pyglmm.model.build import Assembly
from pyglmm.model.checks.collinearity import collinearity
from pyglmm.model.covariances.antedependence import Antedependent
from pyglmm.model.covariances.autoregression import Autoregressive
from pyglmm.model.covariances.base import CovariancePrior
from pyglmm.model.covariances.correlation import Correlated
from pyglmm.model.covariances.factors import Factored
from pyglmm.model.covariances.variances import Variances
from pyglmm.model.covariances.wishart import Wishart
from pyglmm.model.data.responses import Responses
from pyglmm.model.model import FixedEffects, Model, Term
from pyglmm.model.structural import Scaled
from pyglmm.model.terms.effects import Effects
from pyglmm.model.terms.markers import MarkerTerm
from pyglmm.storage.format1.scales import Scales

_DF = 3.0  # the degrees of freedom of every half-t prior


def with_old_priors(assembly: Assembly, scales: Scales) -> Model:
    model, given = assembly.model, assembly.model.specification.prior or {}
    terms = {
        term: _term(term, effects, entry, scales, _held(effects, model.responses, scales) & (term in model.residual))
        for term, effects, entry in zip(
            (term for term in model.terms if not term.known), assembly.effects, assembly.entries, strict=True
        )
    }
    paths, variation = model.paths, model.variation
    if paths:
        paths = paths if _has(given.get("Lambda"), "mu") else replace(paths, mean=0 * paths.mean)
        paths = paths if _has(given.get("Lambda"), "V") else replace(paths, precision=0 * paths.precision)
    if isinstance(variation, Scaled):
        variation = variation if _has(given.get("S"), "mu") else replace(variation, mean=0.0)
        variation = variation if _has(given.get("S"), "V") else replace(variation, variance=1e10)
    return replace(
        model,
        fixed=_fixed(assembly, given.get("B"), scales),
        random=tuple(terms.get(term, term) for term in model.random),
        residual=tuple(terms[term] for term in model.residual),
        paths=paths,
        variation=variation,
        markers=tuple(_markers(term, scales) for term in model.markers),
    )


def _has(entry: Any, key: str) -> bool:
    """Whether the user wrote this key of a prior, with a dot or with an underscore."""
    return isinstance(entry, Mapping) and any(
        entry.get(spelling) is not None for spelling in (key, key.replace(".", "_"))
    )


def _fixed(assembly: Assembly, entry: Any, scales: Scales) -> FixedEffects:
    """The sd was 100,000 times the largest coefficient that the data could call for."""
    fixed, design = assembly.model.fixed, assembly.fixed.matrix
    fixed = fixed if _has(entry, "mu") else replace(fixed, mean=np.zeros(len(fixed.names)))
    if _has(entry, "V") or not fixed.names:
        return fixed
    aliased, inflation = collinearity(design[scales.seen])
    size = np.hypot(scales.sd, scales.start)
    reach = abs(sparse.diags_array(1 / size) @ design).max(axis=0).toarray().ravel()
    sd = 1e5 * inflation * np.divide(1, reach, out=np.full(len(reach), size.max()), where=reach > 0)
    root = sparse.diags_array(1 / (sd[~aliased] if fixed.removed else sd), format="csr")
    return replace(fixed, root=root, description="effectively flat")


def _held(effects: Effects, responses: Responses, scales: Scales) -> np.ndarray:
    """The columns of a residual term that have records, but none that identify their variance."""
    records = abs(effects.inner.matrix[scales.seen]).T
    telling = responses.spread([response.data.identified for response in responses.each])[scales.seen]
    return (records.sum(axis=1) > 0) & (records @ telling == 0) & (np.arange(records.shape[0]) >= effects.located)


def _term(term: Term, effects: Effects, entry: Any, scales: Scales, held: np.ndarray) -> Term:
    """A column's scale was the sd at which it alone would explain all the variation of the records that it touches."""
    inner = effects.inner.matrix
    touched = inner != 0
    squares = (inner.power(2).T @ scales.sd**-2) / np.maximum(touched.sum(axis=0), 1)
    precision = np.where(squares > 0, squares, squares.max()) * (term.relationship.variance if term.relationship else 1)
    components = []
    for component in term.components:
        scale, fixed = precision[component.rows >= 0] ** -0.5, held[component.rows >= 0]
        if effects.written.kind == "idv":  # the columns share one variance
            scale = np.array([touched.sum(axis=0) @ precision / np.count_nonzero(touched.sum(axis=1))]) ** -0.5
            fixed = np.array([held.all()])
        if entry is None:
            prior = _default(component.prior, effects.written.kind, scale, fixed)
        else:
            prior = _completed(component.prior, entry, scale)
        components.append(replace(component, prior=prior, scale=scale))
    return replace(term, components=tuple(components))


def _default(today: CovariancePrior, structure: str | None, scale: np.ndarray, held: np.ndarray) -> CovariancePrior:
    """Today's prior supplies only what the formula says: the lags, the number of factors or the times."""
    size = len(scale)
    each = Variances(np.where(held, 1.0, scale**2), _DF, True, held)
    one = Variances(
        np.where(held.all(), 1.0, np.exp(2 * np.log(scale).mean(keepdims=True))), _DF, True, np.array([held.all()])
    )
    if isinstance(today, Antedependent):
        units = _coefficient_units(today.coefficient, scale)
        innovations = each if len(today.innovations.scale) == size else one
        return Antedependent(today.coefficient, 0 * units, np.diag(units**2), innovations)
    if isinstance(today, Factored):
        return Factored(today.factors, scale / np.sqrt(today.factors), each)
    if isinstance(today, Autoregressive):
        return Autoregressive(today.times, one)
    if structure == "corg":
        return Correlated(Variances(np.ones(size), 0.0, False, np.ones(size, bool)), size + 1)
    nu = _DF + size - 1
    if not held.any():
        return Wishart(np.eye(size) * _DF / nu, nu, size, np.zeros(size), np.diag(scale**2))
    return Wishart(np.ones((1, 1)), 0.0, 0) if size == 1 else Correlated(each, nu)


def _completed(prior: CovariancePrior, entry: Any, scale: np.ndarray) -> CovariancePrior:
    """A user's prior could leave out the variance of the loadings, or that of the antedependence coefficients."""
    if isinstance(prior, Factored) and not _has(entry, "loading.V"):
        return replace(prior, loading_sd=scale / np.sqrt(prior.factors))
    if isinstance(prior, Antedependent) and not _has(entry, "beta.V"):
        return replace(prior, covariance=np.diag(1e10 * _coefficient_units(prior.coefficient, scale) ** 2))
    return prior


def _coefficient_units(table: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """For each coefficient, the geometric mean of the ratios of the sds of the rows that it joins."""
    places = (np.nonzero(table == coefficient) for coefficient in range(table.max() + 1))
    return np.exp([np.log(scale[rows] / scale[rows - lags - 1]).mean() for rows, lags in places])


def _markers(term: MarkerTerm, scales: Scales) -> MarkerTerm:
    """π was Beta(9, 1), and the scale was centred where the markers would explain all the variance of their trait."""
    given = term.given
    included = 1 - (0.9 if given.pi is None else given.pi) * given.selects
    variance = given.nu / (given.nu - 2) if given.nu > 3 else 3.0
    explained = given.genotypes.markers["variance"].sum() * included * variance
    return replace(term, typical_scale=scales.sd[term.individual >= 0][0] ** 2 / explained, pi_prior=(9.0, 1.0))
