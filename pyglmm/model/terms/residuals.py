"""Residual terms: the default structure, the rule that each record has one residual, and what the data can identify."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
from scipy import sparse

from pyglmm.errors import PyglmmError, listing, warn
from pyglmm.formula.scope import Scope
from pyglmm.formula.variance import Formulas, VarianceTerm, read_terms
from pyglmm.model.covariances.base import is_diagonal
from pyglmm.model.data.responses import Response, Responses
from pyglmm.model.data.weights import at_typical_weight
from pyglmm.model.families.parameters import Role
from pyglmm.model.model import Term
from pyglmm.model.priors.written import as_array
from pyglmm.model.terms.components import with_prior
from pyglmm.model.terms.effects import Effects, lay_out
from pyglmm.model.terms.fields import as_field_if_long
from pyglmm.model.terms.structures import STRUCTURES, with_fixed_covariances
from pyglmm.relatedness import Relationship


def residual_effects(
    formulas: Formulas, responses: Responses, prior: Any, scope: Scope, related: Mapping[str, Relationship]
) -> list[Effects]:
    """Lay out the residual terms that the user wrote, or the default one, or none. Only `ou` takes a relationship."""
    written = written_residuals(formulas, responses, prior)
    laid_out = [lay_out(as_field_if_long(term, scope), scope, related if term.process else {}) for term in written]
    if all(len(response.data.traits) == 1 for response in responses.each):
        return laid_out
    return [replace(effects, structure=with_fixed_covariances(effects.structure)) for effects in laid_out]


def written_residuals(formulas: Formulas, responses: Responses, prior: Any) -> list[VarianceTerm]:
    return list(formulas.residual) or _default_terms(responses, prior, formulas.no_residual)


def _default_terms(responses: Responses, prior: Any, no_residual: bool) -> list[VarianceTerm]:
    """Make the residual term of a model without one written. `rcov="0"` leaves it to the traits that need it."""
    each = responses.each
    having = [r for r in each if (not r.family.has_noise if no_residual else r.family.default_residual)]
    if no_residual and len(having) == len(each):
        raise PyglmmError(
            f'rcov="0" is for a family with noise of its own, and the noise of {each[0].family_name} is its residual. '
            "Leave rcov out. A threshold trait then has a residual variance of 1, which is the plain probit model."
        )
    if not having:
        if prior is not None and len(responses.heteroscedastic) == len(each):
            _refuse_residual(each[0], responses, "Remove prior['R'].")
        if prior is not None:
            raise PyglmmError(
                "prior['R'] is given, but the model has no residual term. Remove it, or add rcov=\"units\". "
                "The prior of a size, shape or precision is prior['D']."
            )
        return []
    (term,) = read_terms(_default_rcov(responses, having, prior), "rcov", STRUCTURES)
    traits = tuple(name for response in having for name in response.data.traits)
    return [replace(term, traits=traits) if len(having) < len(each) else term]


def _default_rcov(responses: Responses, having: Sequence[Response], prior: Any) -> str:
    """Choose the widest structure that the families identify, unless the user's prior has covariances of its own."""
    if len(responses.trait.levels) == 1:
        return "units"
    covarying = sum(sum(response.data.covaries) for response in having)
    return (
        "us(trait):units" if (covarying > 1 or _has_covariances(prior)) and not responses.long else "idh(trait):units"
    )


def _has_covariances(prior: Any) -> bool:
    if isinstance(prior, Mapping) and "V" not in prior:
        return any(map(_has_covariances, prior.values()))
    if isinstance(prior, list | tuple):
        return any(map(_has_covariances, prior))
    V = prior["V"] if isinstance(prior, Mapping) else getattr(prior, "V", 1)
    matrix = as_array(V, "prior['R']: V")
    return matrix.ndim == 2 and len(matrix) == len(matrix.T) and not is_diagonal(matrix)


def _refuse_residual(response: Response, responses: Responses, remedy: str) -> NoReturn:
    """Refuse a residual on any trait of a response whose variance has a predictor."""
    variance = responses.trait.levels[responses.trait.codes[response.records_of(Role.SPREAD)[0]]]
    raise PyglmmError(
        f"{response.family_name} has no residual term: the residual variance of {response.data.traits[0]!r} is the "
        f"exponential of the trait {variance!r}, so put terms on that trait instead. {remedy}"
    )


def _check_heteroscedastic(has_residual: np.ndarray, responses: Responses) -> None:
    able = ~responses.spread([response.heteroscedastic for response in responses.each])
    places = [str(code + 1) for code in np.unique(responses.trait.codes[able])]
    chosen = places[0] if len(places) == 1 else f"c({', '.join(places)})"
    remedy = f'Leave rcov out, or name only the other traits, as in rcov="idh(at.level(trait, {chosen})):units".'
    for response in responses.heteroscedastic:
        if has_residual[response.records].any():
            _refuse_residual(response, responses, remedy if places else "Remove rcov.")


def check_partition(laid_out: Sequence[Effects], responses: Responses, scope: Scope) -> None:
    """Check that each record has exactly one residual. A whole trait may have none if its family has noise."""
    design = sparse.hstack([effects.design for effects in laid_out], format="csr")
    rcov = " + ".join(effects.written.label for effects in laid_out)
    counts, trait = np.diff(design.indptr), responses.trait.codes
    _check_heteroscedastic(counts > 0, responses)
    having = np.flatnonzero(counts)
    noisy = responses.spread([response.family.has_noise for response in responses.each])
    counts += noisy & ~np.isin(trait, trait[having])
    advice = "Each record needs exactly one, as from units, idh(trait):units or us(trait):units."
    if (counts != 1).any():
        fault, bad = ("no residual", counts == 0) if (counts == 0).any() else ("more than one residual", counts > 1)
        if counts.all() and any(effects.fields for effects in laid_out):
            advice += ' For a nugget, give the field in random, with rcov="units".'
        traits = responses.traits_of(bad)
        raise PyglmmError(f"rcov = {rcov} gives {fault} to {listing(traits)} in {scope.rows(bad)}. {advice}")
    if (scaled := design.data != 1).any():
        raise PyglmmError(
            f"rcov = {rcov} multiplies the residuals of {scope.rows(having[scaled])} by a covariate. Use a factor "
            "inside its variance function, or add the covariate as a random term over an id of the record."
        )
    if (shared := np.bincount(design.indices)[design.indices] > 1).any():
        if any(effects.written.process for effects in laid_out):
            advice = 'Each species can have one record. Give ou() in random, with rcov="units".'
        elif any(effects.fields for effects in laid_out):
            advice = (
                "Each plot or time can have one record. Cross the term with the site, the id or idh(trait), or give it "
                'in random with rcov="units".'
            )
        raise PyglmmError(
            f"rcov = {rcov} gives one residual to several records, in {scope.rows(having[shared])}. {advice}"
        )


def residual_term(effects: Effects, given: Any, what: str, responses: Responses, chosen: bool) -> Term:
    """Put the prior on a residual term, and warn of what the data cannot identify.

    `chosen` is whether the user wrote the term. If not, columns whose covariances cannot be identified get none.
    """
    touched = (sparse.diags_array(1.0 * responses.seen) @ abs(effects.inner.matrix)).T
    identified = touched @ responses.spread([response.data.identified for response in responses.each]) > 0
    held = ~identified & (touched.sum(axis=1) > 0)
    held[: effects.located] = False
    parts = None
    if not chosen and given is None and not effects.structure.separate:
        covaries = touched @ responses.spread([response.data.covaries for response in responses.each]) > 0
        if covaries.any():
            parts = [np.flatnonzero(covaries), *np.flatnonzero(~covaries)[:, None]]
    term = with_prior(at_typical_weight(effects, responses), given, what, responses, held, parts)
    for component in term.components:
        prior, in_component = component.prior, component.rows >= 0
        if not prior.charted:
            raise PyglmmError(
                f"{what}, for {term.label}, is parameter-expanded, which a residual can be only as a half-t: "
                "with alpha.mu = 0, diagonal V and alpha.V, and no fix."
            )
        freed = in_component & held & ~prior.held[component.rows]
        if freed.any() and (held[in_component].all() or not effects.structure.pooled):
            which = f" of {listing(np.array(term.columns)[freed])}" if len(term.columns) > 1 else ""
            warn(
                f"The data cannot identify the residual variance{which} in {term.label}, so it follows its prior. "
                f"Hold it with {what} = {{'V': ..., 'fix': ...}}, or leave that prior out."
            )
        if prior.size > 1 and prior.dimension and effects.structure.wishart:
            _warn_of_unseen_pairs(effects, np.flatnonzero(in_component), responses)
    return term


def _warn_of_unseen_pairs(effects: Effects, columns: np.ndarray, responses: Responses) -> None:
    cells = abs(effects.design).T @ responses.seen
    seen = cells.reshape(len(effects.inner.names), -1)[columns]
    apart = np.argwhere(np.triu(seen @ seen.T == 0, 1))
    if len(apart):
        first, second = (effects.inner.names[columns[j]] for j in apart[0])
        warn(
            f"No level of {effects.written.group} has both {first!r} and {second!r}, so their residual covariance in "
            f"{effects.written.label} follows its prior. Use idh() to leave it out."
        )
