"""The keywords of a call of `fit`, among them those of MCMCglmm that have no part here."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from pyglmm.errors import PyglmmError, suggestion, warn

_RENAMED = {"fixed": "formula", "singular.ok": "singular_ok"}
_ALWAYS_KEPT = ("DIC", "saveX", "saveZ", "saveXL")  # a fit always has its DIC and its designs
_NEVER_TRUNCATED = ("gaussian", "cengaussian", "poisson", "cenpoisson", "ztpoisson", "exponential", "cenexponential")
_INSTEAD = {  # for the keywords of lme4, glmmTMB, brms, survreg, ASReml and BGLR
    "ziformula": 'Use a family such as "zipoisson", whose second trait is for the zeros: y ~ trait - 1 + trait:x.',
    "dispformula": 'For a Gaussian variance, use rcov="idh(group):units" or the family "hetgaussian".',
    "offset": "Add offset(...) to the formula.",
    "link": 'Each family has one link. That of "binomial" is the logit, and that of "threshold" the probit.',
    "dist": "Use family.",
    "iter": "Use nitt, or leave it out to sample until the chains have converged.",
    "warmup": "Use burnin.",
    "cores": "Leave it out: the chains run in parallel.",
    "subset": "Select the rows of the data first.",
    "data2": "Give a covariance matrix A as ginverse={column: pyglmm.relationship(A, ids)}.",
    "residual": "Use rcov.",
    "sparse": "Put those effects in the formula. Its design is always sparse.",
    "REML": "Leave it out: the fit is Bayesian, and like REML it integrates the fixed effects out.",
    "contrasts": "Give them in the formula, as C(site, contr.sum).",
    "na_action": "A missing response may stay in the data. Drop or fill in the rows that lack a predictor.",
    "ETA": "Give marker effects as markers=pyglmm.BayesB(genotypes), and the other terms in the formula.",
    "nIter": "Use nitt, or leave it out to sample until the chains have converged.",
    "response_type": 'Use family, which is "threshold" for ordered categories.',
}


def known_keywords(arguments: Mapping[str, Any], names: Collection[str]) -> dict[str, Any]:
    """Give the arguments under the `names` of `fit`, without those of MCMCglmm that leave the posterior as it is."""
    known: dict[str, Any] = {}
    for given, value in arguments.items():
        name = _RENAMED.get(given, given)
        if name in known:
            raise PyglmmError(f"fit was given {name} twice, once under MCMCglmm's name for it. Keep one.")
        if name in names:
            known[name] = value
        elif name == "tune":
            if value is not None:
                warn("tune has no effect, because the samplers tune themselves. The posterior is the same without it.")
        elif name == "trunc":
            _check_truncation(value, arguments.get("family", "gaussian"))
        elif name == "longer":
            if value != 1:
                raise PyglmmError("fit has no longer=. Multiply nitt, burnin and thin, or leave all three out.")
        elif name not in _ALWAYS_KEPT:
            advice = _INSTEAD.get(given) or suggestion(given, names)
            raise PyglmmError(f"fit got an unexpected keyword argument {given!r}. {advice}")
    return known


def absent_column(keyword: str, name: str, columns: Iterable[object]) -> PyglmmError:
    """Make the error for a keyword that names no column. In an expression such as 1/v, v is not what was meant."""
    computed = "An expression is not evaluated here: compute it as a column, or pass its values."
    advice = computed if re.search(r"[/*^(]", name) else suggestion(name, columns)
    return PyglmmError(f"{keyword} names the column {name!r}, which the data lack. {advice}")


def _check_truncation(trunc: Any, family: Any) -> None:
    families = family if isinstance(family, list | tuple) else [family]
    if trunc and not all(name in _NEVER_TRUNCATED for name in families):
        raise PyglmmError(
            "trunc=True asks for a model whose latent variables stay within ±20 on the logit scale and ±7 on the "
            "probit scale, which is MCMCglmm's guard against overflow. Nothing overflows here, so remove it. If it "
            "held back an effect that separates the data, give prior['B'] a V, such as that of gelman_prior."
        )
