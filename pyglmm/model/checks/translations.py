"""What to tell someone who gives a family as another package takes it. The nearest spelling is often another model."""

import difflib
import re
from collections.abc import Collection

import numpy as np

from pyglmm.errors import PyglmmError, listing
from pyglmm.formula.values import Factor, Numbers

# Names are written as `_plain` leaves them.
_SAME = {
    "negbinomial": "nb nb2 nbinom nbinom2 negbin negbinom negativebinomial",
    "zinegbinomial": "zinb zinbinom zinbinom2 zinegbin zeroinflatednegbinomial zeroinflatednegativebinomial",
    "hunegbinomial": "hurdlenegbinomial hurdlenegativebinomial",
    "zipoisson": "zip zeroinflatedpoisson",
    "hupoisson": "hurdlepoisson",
    "ztpoisson": "truncatedpoisson",
    "zibinomial": "zeroinflatedbinomial",
    "beta": "betafamily betar",
    "student": "t tfamily studentt scat",
    "binomial": "logit logistic binomiallogit bernoullilogit",
    "threshold": "binomialprobit bernoulliprobit cumulativeprobit",
    "poisson": "poissonlog",
    "gamma": "gammalog",
    "gaussian": "gaussianidentity",
}
_INSTEAD = {
    'Write log(y) as the response, with family="gaussian".': "lognormal",
    'The family "negbinomial" is nbinom2, whose variance is quadratic in the mean and not linear.': "nbinom1 nb1",
    'For overdispersed counts use "negbinomial", or "poisson", whose residual is an effect for each record.': (
        "quasipoisson"
    ),
    'For overdispersed trials use "betabinomial", or "binomial", whose residual is an effect for each record.': (
        "quasibinomial"
    ),
    'Only a hurdle model, "hunegbinomial", has that distribution, for its positive counts.': (
        "truncatednbinom2 ztnegbinomial"
    ),
    'For ordered categories use "threshold", which has a probit link.': "cumulative cumulativelogit",
    'For survival times use "cenweibull", whose hazards are proportional.': "cox coxph",
}
_SLIP = 0.85  # the least likeness of a misspelt name to the right one


def family_advice(name: object, known: Collection[str]) -> str:
    """Give our name for the same family, or else what to do instead. Only a plain slip of the pen is corrected."""
    plain = _plain(str(name))
    for ours in known:
        if plain == ours or plain in _SAME.get(ours, "").split():
            return f"Here it is called {ours!r}."
    for text, names in _INSTEAD.items():
        if plain in names.split():
            return text
    alike = [ours for ours in known if set(ours[:3]) == set(plain[:3]) and abs(len(ours) - len(plain)) <= 1]
    if slips := difflib.get_close_matches(plain, alike, n=1, cutoff=_SLIP):
        return f"Did you mean {slips[0]!r}?"
    return f"Each family has one link. Choose from {listing(known, len(known))}."


def refuse_status(family: str, names: list[str], values: list[Numbers | Factor]) -> None:
    """Refuse cbind(time, status), which users of Surv are apt to write, and which means something else here."""
    numbers = [value.values[:, 0] for value in values if isinstance(value, Numbers)]
    if len(values) != 2 or len(numbers) != 2 or _plain(family) not in ("weibull", "cenweibull", "cenexponential"):
        return
    time, status = numbers
    if set(status[~np.isnan(status)]) in ({0, 1}, {1, 2}) and (time > status).any():
        raise PyglmmError(
            f"The response {names[1]!r} looks like a status, and not a time. If {np.nanmax(status):g} marks an event, "
            f"write cbind({names[0]}, ifelse({names[1]} == {np.nanmax(status):g}, {names[0]}, Inf)), with "
            f'family="cen{_plain(family).removeprefix("cen")}".'
        )


def _plain(name: str) -> str:
    """Reduce a name to its letters and digits, so that `binomial(link = "probit")` is binomialprobit."""
    return re.sub(r"link\s*=|[\W_]", "", name.casefold())
