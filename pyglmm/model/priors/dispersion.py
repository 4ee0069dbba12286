"""Dispersion parameters, such as a negative binomial's size, and their priors.

Each is held as a variance: 1 / size, 1 / shape or scale². It is then a 1 × 1 covariance matrix, with the same priors,
coordinates and moves as any other, so that a sampler needs little more than to hand it to the family's density.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from pyglmm.errors import PyglmmError, listing, suggestion
from pyglmm.model.covariances.base import show
from pyglmm.model.covariances.wishart import Wishart
from pyglmm.model.data.responses import Responses
from pyglmm.model.families.parameters import Parameter
from pyglmm.model.priors.written import Entries, Fixed, HalfT
from pyglmm.model.terms.structures import DEFAULT_DF


@dataclass(frozen=True, eq=False)
class Dispersion:
    """A dispersion parameter of one response. Chains hold it raised to `power`, which makes it a variance."""

    name: str  # of its column in `Fit.Dispersion`
    response: int
    power: float
    prior: Wishart  # of the variance
    scale: np.ndarray  # a large but plausible root of the variance, as a `Component` has
    start: float  # a plausible variance
    default_prior: bool
    # How many fixed effects have a flat prior once multiplied by the variance, whose density then gains that power.
    flat_effects: float = 0

    size = 1  # rows of its matrix

    def parameter(self, variance: Any) -> Any:
        return variance ** (1 / self.power)

    def describe(self) -> str:
        prior, name = self.prior, self.name.partition(".")[0]
        if not prior.free:
            return f"fixed at {show(self.parameter(prior.V))}"
        if prior.alpha_V is not None:
            root = name if self.power == 2 else f"1/sqrt({name})"
            return f"{root} half-t, df = {prior.nu:g}, scale = {show(np.sqrt(prior.V * prior.alpha_V))}"
        return f"gamma, shape = {prior.nu / 2:g}, rate = {show(prior.nu * prior.V / 2)}"


def read_dispersions(given: Any, responses: Responses) -> tuple[Dispersion, ...]:
    """Give each dispersion parameter of each response its prior. `given` is the user's `prior["D"]`, or None."""
    found = {
        f"{parameter.name}.{response.data.traits[0]}": (j, parameter, start)
        for j, response in enumerate(responses.each)
        for parameter, start in zip(response.family.dispersions, response.data.dispersion, strict=True)
    }
    entries, dispersions = _by_column(given, list(found)), []
    for name, (j, parameter, start) in found.items():
        response = responses.each[j]
        scale = np.sqrt([start]) if parameter.gamma_prior else responses.scale[response.records[0, :1]]
        if parameter is response.family.weighted_parameter:  # so that the unit of the weights changes no conclusion
            scale = scale * np.sqrt(responses.mean_weight(response))
        if name in entries:
            prior = _read_prior(entries[name], f"prior['D'][{name!r}]", parameter)
        else:
            prior = _gamma(*parameter.gamma_prior) if parameter.gamma_prior else Wishart.half_t(scale, DEFAULT_DF)
        start = start if prior.free else prior.V.item()
        dispersions.append(Dispersion(name, j, parameter.power, prior, scale, start, name not in entries))
    return tuple(dispersions)


def _by_column(given: Any, columns: list[str]) -> dict[str, Any]:
    """Find the user's entry for each column. A key such as "size" serves every size that has no entry of its own."""
    if given is None:
        return {}
    if not columns:
        raise PyglmmError("prior['D'] is for dispersion parameters, and no family of this model has one. Remove it.")
    if not isinstance(given, Mapping):
        raise PyglmmError(f"prior['D'] must be a dict whose keys are among {listing(columns, 10)}, not {given!r}.")
    kinds = {column: column.partition(".")[0] for column in columns}
    for key in given:
        if key not in columns and key not in kinds.values():
            raise PyglmmError(f"prior['D'] has the unknown key {key!r}. {suggestion(str(key), columns)}")
    entries = {column: given.get(column, given.get(kind)) for column, kind in kinds.items()}
    return {column: entry for column, entry in entries.items() if entry is not None}


def _read_prior(given: Any, what: str, parameter: Parameter) -> Wishart:
    if isinstance(given, HalfT):
        return Wishart.half_t(
            np.array([_positive(Entries({"scale": given.scale}, what, ["scale"]), "scale")]), given.df
        )
    if isinstance(given, Fixed | Real):
        given = {"V": given.V if isinstance(given, Fixed) else given, "fix": 1}
    keys = set(given) if isinstance(given, Mapping) else set()
    if keys == {"V", "fix"} and given["fix"] == 1:
        return Wishart.fixed(np.array([[_positive(Entries(given, what, keys), "V") ** parameter.power]]))
    if keys == {"shape", "rate"} and parameter.power == -1:
        return _gamma(*(_positive(Entries(given, what, keys), key) for key in ("shape", "rate")))
    gamma = ", a gamma prior such as {'shape': 2, 'rate': 0.1}," if parameter.power == -1 else ""
    raise PyglmmError(f"{what} must be Fixed(value){gamma} or HalfT(scale, df), and not {given!r}.")


def _positive(entries: Entries, key: str) -> float:
    if (value := entries.number(key)) <= 0:
        raise entries.error(f"must have a positive {key}.")
    return value


def _gamma(shape: float, rate: float) -> Wishart:
    """Make the prior of a variance whose reciprocal has this gamma distribution."""
    return Wishart(np.array([[rate / shape]]), 2 * shape, 1)
