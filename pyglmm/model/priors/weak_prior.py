"""The default prior of fixed effects that the data may not bound.

On a link scale the likelihood can level off, as when a cell has only zeros, or the data need no zero-inflation. A flat
prior then puts nearly all the posterior far out on that level stretch. So each such record's linear predictor is
weakly observed at its trait's typical value, with a weight that is its leverage. Leverages do not depend on how the
columns are coded, and add up to 1 in each cell of a factor. So every cell's mean has the same normal prior, however
many records it has, and no shift, unit or baseline matters.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy
from scipy import sparse

from pyglmm.linalg.sparse import indicators
from pyglmm.model.checks.collinearity import collinearity, leverages, rank
from pyglmm.model.checks.replication import unreplicated_terms
from pyglmm.model.checks.separation import separated_records
from pyglmm.model.covariances.wishart import Wishart
from pyglmm.model.data.moments import censored, latent_moments
from pyglmm.model.data.responses import Response
from pyglmm.model.families.parameters import NOISE_VARIANCE, Link, Role
from pyglmm.model.model import FixedEffects, Model
from pyglmm.model.priors.inflation import without_inflation
from pyglmm.model.structural import Categories

_WIDTH = 4.0  # the prior's sd, in multiples of the trait's latent sd
_MOST_DESCRIBED = 8  # traits


class _Observed(NamedTuple):
    """Combinations of the fixed effects, each of which is weakly observed."""

    design: sparse.csr_array
    centre: np.ndarray
    sd: np.ndarray
    description: str


def with_weak_prior(model: Model) -> Model:
    """Amend the flat default of the fixed effects, for each trait whose posterior it could leave all but improper.

    Under `path` or `me` the design does not give the linear predictor, so nothing is weakly observed.
    """
    given = (model.specification.prior or {}).get("B") or {}
    if given.get("V") is not None:
        return model
    model = without_inflation(model, _noise(model))
    unbounded = _unbounded_hazards(model)
    weibull = any(response.family.standardised for response in model.responses.each)
    flat = model.fixed.description + " (for a Weibull trait, on log time)" * weibull
    fixed = replace(model.fixed, description=flat)
    parts = [part for part in (_predictors(model), *_hazard_ratios(model, unbounded)) if part]
    if parts and given.get("mu") is None and not model.paths and not isinstance(model.variation, Categories):
        designs, centres, sds, descriptions = zip(*parts, strict=True)
        design = sparse.vstack(designs, format="csr")
        mean, root, whole = _from_predictors(model.fixed, design, np.concatenate(centres), np.concatenate(sds))
        description = f"weak normal on {' and '.join(descriptions)}{f', otherwise {flat}' * (not whole)} [default]"
        fixed = replace(fixed, mean=mean, root=root, description=description)
    model = replace(model, fixed=fixed)
    return _flat_on_log_times(model, unbounded) if weibull else model


def _predictors(model: Model) -> _Observed | None:
    """Weakly observe the linear predictors of the traits whose likelihood can level off."""
    fixed, responses = model.fixed, model.responses
    chosen = responses.spread([_may_level_off(response) for response in responses.each])
    chosen &= responses.seen & (np.diff(fixed.design.indptr) > 0)
    if not chosen.any():
        return None
    (values, scale), trait = latent_moments(responses), responses.trait.codes[chosen]
    centre = np.bincount(trait, (values - model.offset)[chosen]) / np.bincount(trait).clip(1)
    sd = np.zeros(len(centre))
    np.maximum.at(sd, trait, _WIDTH * np.maximum(scale, _noise(model))[chosen])

    traits = [f"{responses.trait.levels[j]} (mean {centre[j]:.3g}, sd {sd[j]:.3g})" for j in np.unique(trait)]
    listed = ", ".join(traits[:_MOST_DESCRIBED]) + " and others" * (len(traits) > _MOST_DESCRIBED)
    return _Observed(fixed.design[chosen], centre[trait], sd[trait], f"the linear predictor of {listed}")


def _unbounded_hazards(model: Model) -> np.ndarray:
    """For each record, whether it is a Weibull's whose hazard the data do not limit, as in a group with no event."""
    weibull = model.responses.spread([response.family.standardised for response in model.responses.each])
    return weibull & separated_records(model.fixed, model.responses) if weibull.any() else weibull


def _hazard_ratios(model: Model, unbounded: np.ndarray) -> Iterator[_Observed]:
    """Weakly observe the log hazard ratio of each `unbounded` record to the best determined of the other records.

    No unit of time alters such a ratio.
    """
    for response in model.responses.each:
        seen = response.records[0, response.seen]
        lost, others = seen[unbounded[seen]], seen[~unbounded[seen]]
        if len(lost) and len(others):
            design = model.fixed.design[others]
            best = others[leverages(design[:, ~collinearity(design)[0]]).round(9).argmin() if design.nnz else 0]
            ratios = model.fixed.design[lost] - model.fixed.design[np.full(len(lost), best)]
            sd = _WIDTH * model.responses.scale[lost]
            description = f"the log hazard ratios of {response.data.traits[0]} that have no limit (sd {sd[0]:.3g})"
            yield _Observed(ratios, np.zeros(len(lost)), sd, description)


def _flat_on_log_times(model: Model, unbounded: np.ndarray) -> Model:
    """Make the flat default of a Weibull trait's effects flat in their ratios to the shape, the effects on log time.

    Were it flat in p log hazard ratios themselves, it would multiply the shape's prior by shapeᵖ. The shape and the
    variances can grow together at little cost to the likelihood, so that would inflate them both, even without limit.

    Unless a term has an effect for each record, it only biases the shape, and censoring lessens that bias by about the
    square of the share of events. Each effect then counts for so much.
    """
    responses = model.responses
    design = sparse.hstack([model.fixed.design, *(term.group_design() for term in model.random)], format="csr")
    bound, owner = responses.seen & ~unbounded, responses.spread(range(len(responses.each)))
    events = responses.spread([response.data.trend for response in responses.each]) == 0

    def flat_effects(response: int) -> float:
        records = np.flatnonzero(bound & (owner == response))
        if not responses.each[response].family.standardised or not len(records):
            return 0
        share = 1.0 if unreplicated_terms(model, records) else float(events[records].mean()) ** 2
        return share * (rank(design[bound]) - rank(design[bound & (owner != response)]))

    dispersions = [
        replace(dispersion, flat_effects=flat_effects(dispersion.response)) for dispersion in model.dispersions
    ]
    return replace(model, dispersions=tuple(dispersions))


def _may_level_off(response: Response) -> bool:
    """Whether a response's likelihood can level off, so that its predictor should be held near a typical value.

    A response in the data's own units bounds its predictor on both sides, unless it is censored. A Weibull trait has
    no typical value to be held near, since that depends on its shape and on the unit of time.
    """
    return censored(response) if response.family.measured else not response.family.standardised


def _noise(model: Model) -> np.ndarray:
    """Give the sd of the noise of each record whose data have no scale, as categories have none, and 0 for others.

    The noise is what the link and the fixed residual add to the linear predictor, and it sets the size of every effect.
    """
    responses, residual, link = model.responses, np.zeros(len(model.offset)), np.zeros(len(model.offset))
    for component in model.residual_components:
        prior = component.prior
        held = np.diag(prior.V) if isinstance(prior, Wishart) else np.ones(prior.size)
        residual += component.design @ np.where(prior.held, held, 1).repeat(component.levels)
    for response in responses.each:
        probit = response.family.named_parameters[0].link is Link.PROBIT
        link[response.records] = response.family.link_variance if probit else NOISE_VARIANCE[Link.LOGIT]
    link[responses.role != Role.LOCATION] = 0  # the likelihood of a zero part is often level, so its prior is narrower
    identified = responses.spread([response.data.identified for response in responses.each])
    return np.sqrt(residual + link) * ~identified


def _from_predictors(
    fixed: FixedEffects, design: sparse.csr_array, centre: np.ndarray, sd: np.ndarray
) -> tuple[np.ndarray, sparse.csr_array, bool]:
    """Turn a prior for some records' predictors into the mean and root of β's, and say if it covers every effect.

    The prior is put on columns that span the records. Any other column keeps its flat prior, and what that column adds
    to the records is counted with the spanning ones.
    """
    count, aliased = len(fixed.names), collinearity(design)[0]
    spanning, others = np.flatnonzero(~aliased), np.flatnonzero(aliased & (abs(design).sum(axis=0) > 0))
    weights = np.sqrt(leverages(design[:, spanning])) / sd
    weighted = sparse.diags_array(weights) @ design
    squares, pick = _LeastSquares(weighted[:, spanning]), indicators(spanning, count)
    combined = pick + squares.dependencies(weighted[:, others]) @ indicators(others, count)
    root = pick.T @ squares.root() @ combined + sparse.diags_array(1.0 * aliased) @ fixed.root
    return pick.T @ squares.fit(weights * centre), sparse.csr_array(root), not aliased.any()


class _LeastSquares:
    """Regression on sparse columns of full rank. The factor is ordered to stay sparse, as the samplers need."""

    def __init__(self, columns: sparse.csr_array) -> None:
        self.length = np.sqrt(columns.power(2).sum(axis=0))
        self.unit = columns @ sparse.diags_array(1 / self.length)
        gram = sparse.csc_array(self.unit.T @ self.unit + 1e-15 * sparse.eye_array(len(self.length)))
        self.factor = scipy.sparse.linalg.splu(gram, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})

    def fit(self, target: np.ndarray) -> np.ndarray:
        return self.factor.solve(self.unit.T @ target) / self.length

    def dependencies(self, others: sparse.csr_array) -> sparse.csr_array:
        """Give the coefficients of columns that are combinations of these, less the entries that are only rounding."""
        slopes = self.factor.solve((self.unit.T @ others).toarray())
        slopes *= np.abs(slopes) > 1e-10 * np.abs(slopes).max(axis=0)
        return sparse.csr_array(slopes / self.length[:, None])

    def root(self) -> sparse.csr_array:
        """Give an R with Rᵀ R equal to the columns' cross-products."""
        upper, order = sparse.csr_array(self.factor.U), self.factor.perm_c
        root = sparse.diags_array(np.abs(upper.diagonal()) ** -0.5) @ upper
        return root[order][:, order] @ sparse.diags_array(self.length)
