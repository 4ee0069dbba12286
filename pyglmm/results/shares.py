"""Heritability, repeatability and phylogenetic signal. Each is the share of some terms in a trait's variance."""

from collections.abc import Mapping, Sequence

import pandas as pd

from pyglmm.errors import PyglmmError, one_of
from pyglmm.results import genetics, observed
from pyglmm.results.posterior import Posterior


def heritability(
    posterior: Posterior,
    names: str | Sequence[str] | None,
    scale: str,
    broad: bool,
    averaged_over: Mapping[str, float] | None,
) -> pd.DataFrame:
    return _shares(posterior, genetics.chosen_terms(posterior, names, broad), scale, averaged_over)


def repeatability(posterior: Posterior, name: str | None, scale: str) -> pd.DataFrame:
    terms = genetics.terms_of_individuals(posterior, name)
    return _shares(posterior, [(term, None) for term in terms], scale, heritable=False)


def phylogenetic_signal(posterior: Posterior, scale: str) -> pd.DataFrame:
    trees = [term for term in posterior.model.random if term.relationship and term.relationship.kind == "tree"]
    if not trees:
        raise PyglmmError("No term has a tree. For a matrix of your own, use heritability(term).")
    return _shares(posterior, [(term, None) for term in trees], scale)


def _shares(
    posterior: Posterior,
    chosen: list[genetics.Part],
    scale: str,
    averaged_over: Mapping[str, float] | None = None,
    heritable: bool = True,
) -> pd.DataFrame:
    one_of(scale, "scale", ("latent", "observed"))
    if scale == "latent":
        shares = genetics.variance_shares(posterior, chosen, averaged_over or {})
        return posterior.frame(shares, pd.Index(posterior.model.responses.trait.levels, name="trait"))
    if averaged_over:
        raise PyglmmError("averaged_over applies to the latent scale. Leave scale out.")
    return observed.shares(posterior, chosen, heritable)
