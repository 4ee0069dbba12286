"""Whether fits can be compared at all, and the reasons to doubt a ranking, each as a few sentences with a remedy."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, listing
from pyglmm.model.checks.replication import FEW_RECORDS
from pyglmm.model.checks.support import result_obstacle
from pyglmm.model.covariances.wishart import Wishart
from pyglmm.model.families.base import Kind
from pyglmm.model.model import Model, Term
from pyglmm.results.comparison.blocks import units
from pyglmm.results.comparison.dic import NOISY
from pyglmm.results.comparison.marginal.dic import rough_marginal_dic
from pyglmm.results.comparison.marginal.evidence import vague_effects
from pyglmm.results.comparison.marginal.likelihood import Intractable
from pyglmm.results.posterior import Posterior
from pyglmm.support import features

Fits = Mapping[str, Posterior]

_VAGUE_DF = 0.1  # degrees of freedom, below which an inverse-Wishart prior is nearly improper


def check_same_data(fits: Fits) -> None:
    (first, outcomes), *others = ((name, np.sort(_outcomes(fit.model))) for name, fit in fits.items())
    alike = {name: len(other) == len(outcomes) and np.allclose(other, outcomes, 1e-9, 0) for name, other in others}
    if different := [name for name in alike if not alike[name]]:
        raise PyglmmError(
            f"{listing(different)} and {first!r} were fitted to different responses or rows, so they cannot be "
            "compared. Fit each model to the same data."
        )


def _outcomes(model: Model) -> np.ndarray:
    return np.concatenate([response.outcome[response.seen] for response in model.responses.each])


def check_same_rows(fits: Fits) -> None:
    def rows(posterior: Posterior) -> np.ndarray:
        responses, unit = posterior.model.responses, units(posterior.layout)
        outcomes = responses.spread([np.where(r.seen, r.outcome, 0) for r in responses.each])
        firsts = np.concatenate([r.records[0] for r in responses.each])
        return np.array([unit, np.bincount(responses.row[firsts], np.arcsinh(np.nan_to_num(outcomes[firsts])))])

    first, *others = map(rows, fits.values())
    if not all(first.shape == other.shape and np.allclose(first, other, atol=0) for other in others):
        raise PyglmmError(
            "Cross-validation compares fits row by row. These have their rows in different orders, or their residual "
            "terms join different rows. Fit them to one table, or compare the totals from loo() or kfold()."
        )


def of_densities(fits: Fits) -> list[str]:
    """Doubt any criterion that sets a density beside a probability. Only whole numbers can have both."""
    models = [fit.model for fit in fits.values()]
    if len({frozenset(r.family.measured for r in model.responses.each) for model in models}) > 1 and any(
        (np.nan_to_num(r.outcome, posinf=0, neginf=0) % 1 == 0).all() for r in models[0].responses.each
    ):
        return [
            "Some of these families give densities, and others probabilities. Those compare only for whole numbers."
        ]
    return []


def within_error(fits: Fits, table: pd.DataFrame, criterion: str) -> list[str]:
    """Doubt the differences from the first row that are within two of their Monte Carlo errors."""
    others = table[1:]
    noise = np.hypot(others["mcse"], table["mcse"].iloc[0])
    if not (unsure := ~(others["delta"] >= 2 * noise)).any():
        return []
    gaps = zip(others.index[unsure], others["delta"][unsure], noise[unsure], strict=True)
    each = ", ".join(f"{name!r} ({gap:.2f} behind, error {error:.2f})" for name, gap, error in gaps)
    doubt = f"The Monte Carlo error is too large for {criterion} to tell {table.index[0]!r} from {each}."
    if noise[unsure].max() <= NOISY / 2:
        return [f"{doubt} Take them as tied."]
    instead = _other_criteria(fits) if criterion == "DIC" else ""
    return [f"{doubt} extend() the fits{f', or use {instead}' * bool(instead)}."]


def _other_criteria(fits: Fits) -> str:
    """Name the criteria that can stand in for the DIC of all these fits, if there are any."""
    models = [fit.model for fit in fits.values()]

    def supported(*results: str) -> bool:
        return not any(result_obstacle(model, *results) for model in models)

    joined = any(term.joined for model in models for term in model.residual)
    usable = {
        "marginal_DIC": supported(features.MARGINAL_DIC),
        "loo": supported(features.MARGINAL_DIC, features.BY_ROW) and not joined,  # then it integrates the effects out
        "kfold": supported(features.BY_ROW, features.KFOLD),
    }
    names = [f'"{name}"' for name in usable if usable[name]]
    return f"criterion={', '.join(names[:-1])}{' or ' * (len(names) > 1)}{names[-1]}" if names else ""


def of_dic(fits: Fits, table: pd.DataFrame) -> list[str]:
    """Doubt a ranking by the DIC, which is conditional on the random effects and latent variables."""
    if len(fits) == 1:
        return []
    remedy = [f"Use {instead}."] if (instead := _other_criteria(fits)) else []
    if fault := _different_conditions([fit.model for fit in fits.values()]):
        return [f"{fault} Do not rank them by it.", *remedy]
    doubts = []
    sparse = {
        name: [term.label for term in fit.model.random if _is_sparse(term, fit.model)] for name, fit in fits.items()
    }
    if labels := dict.fromkeys(label for terms in sparse.values() for label in terms):
        having = listing(name for name, terms in sparse.items() if terms)
        doubts.append(
            f"There is about one record to a level of {listing(labels)}, in {having}. DIC is conditional on those "
            "effects, and tends to favour such a term whether or not it is real."
        )
    doubts += _disagreement(fits, table.index[0])
    return of_densities(fits) + doubts + remedy * bool(doubts)


def _different_conditions(models: list[Model]) -> str | None:
    latent = [((m.responses.kind != Kind.OBSERVED) & ~m.residual_free).any() for m in models]
    if len({tuple(sorted(type(r.family).__name__ for r in m.responses.each)) for m in models}) > 1:
        if any(latent):
            return "These fits have different families, and each DIC is conditional on its own latent variables."
        if np.ptp([sum(r.data.omitted for r in m.responses.each) for m in models]) > 1e-6:
            return "These fits have different families, whose deviances leave out different constants."
    if len({any(term.known for term in m.random) for m in models}) > 1:
        return "Only some of these fits have mev, and DIC is conditional on its sampling errors."
    if any(latent) and len({tuple(term.label for term in m.residual) for m in models}) > 1:
        return (
            "These fits have different residual structures, and DIC is conditional on their latent or imputed values."
        )
    return None


def _is_sparse(term: Term, model: Model) -> bool:
    """Whether a term has nearly as many effects as the records that they bear on."""
    design = term.design[model.responses.seen]
    records, effects = np.count_nonzero(np.diff(design.indptr)), len(np.unique(design.indices))
    return not term.known and bool(records < FEW_RECORDS * effects)


def _disagreement(fits: Fits, best: str) -> list[str]:
    """Doubt the best fit if a rough marginal DIC clearly prefers another. A fit is skipped if that would be slow."""
    if not any(fit.model.random or not fit.layout.gaussian for fit in fits.values()):
        return []
    found = {}
    for name in (best, *(name for name in fits if name != best)):
        with suppress(Intractable):
            found[name] = rough_marginal_dic(fits[name])
        if best not in found:
            return []
    rival = min(found, key=found.__getitem__)
    if (gap := found[best] - found[rival]) > 1 + 2 * np.hypot(found[best].mcse, found[rival].mcse):
        return [
            f"The marginal DIC, which integrates the effects out, prefers {rival!r} to {best!r} by about {gap:.0f}."
        ]
    return []


def of_evidence(fits: Fits) -> list[str]:
    """Doubt Bayes factors that a vague prior decides, because only some of the fits have it."""
    doubts, effects = of_densities(fits), [vague_effects(fit.model) for fit in fits.values()]
    names = dict.fromkeys(name for vague in effects for name in vague)
    sds = np.array([[vague.get(name, 0) for name in names] for vague in effects])
    if differing := [name for name, sd in zip(names, sds.T, strict=True) if not np.allclose(sd, sd[0], 0.02, 0)]:
        doubts.append(
            f"These fits differ in fixed effects that have an effectively flat prior: {listing(differing)}. Each "
            "lowers the evidence by an arbitrary amount, of about 10 or more, so this ranking means nothing. Give "
            """prior['B'] a V that describes plausible effects, or use criterion="marginal_DIC" or "loo"."""
        )
    terms = [_vague_terms(fit.model) for fit in fits.values()]
    if differing := sorted(set.union(*terms) - set.intersection(*terms)):
        doubts.append(
            f"Only some of these fits have {listing(differing)}, whose prior is nearly improper, and the evidence "
            "depends on just how nearly. Leave that prior out to get the default, or give it a larger nu."
        )
    return doubts


def _vague_terms(model: Model) -> set[str]:
    priors = ((term.label, component.prior) for term in model.terms for component in term.components)
    return {
        label
        for label, prior in priors
        if isinstance(prior, Wishart) and prior.free and prior.nu - prior.free + 1 < _VAGUE_DF
    }
