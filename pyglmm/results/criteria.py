"""Comparing fits by the deviance information criterion."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pyglmm.compiled.random import Random
from pyglmm.errors import PyglmmError, listing, warn
from pyglmm.model.families.base import Kind
from pyglmm.model.model import Model
from pyglmm.sampling.diagnostics import effective_size
from pyglmm.sampling.layout import Layout
from pyglmm.sampling.state import new_state
from pyglmm.sampling.steps.deviance import deviance

if TYPE_CHECKING:
    from pyglmm.results.fit import Fit


def deviance_at(layout: Layout, values: np.ndarray) -> float:
    state = new_state(layout, Random.seeded(0))
    state.values[:] = values
    for step in deviance(state, layout):
        step.call()
    return state.deviance[0]


def compare(fits: "Mapping[str, Fit]") -> pd.DataFrame:
    """Rank fits of the same data by DIC, the best first.

    The columns are `DIC`; `delta`, its excess over the best; `pD`, the effective number of parameters; and `mcse`, the
    Monte Carlo standard error of the DIC.
    """
    from pyglmm.results.fit import Fit

    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise PyglmmError("compare takes a dict from names to fits: compare({'full': fit, 'reduced': other}).")
    _check_comparable({name: fit._model for name, fit in fits.items()})
    table = pd.DataFrame(
        [(fit.DIC, fit.pD, _monte_carlo_error(fit)) for fit in fits.values()],
        pd.Index(list(fits), name="model", tupleize_cols=False),
        ["DIC", "pD", "mcse"],
    )
    table.insert(1, "delta", table["DIC"] - table["DIC"].min())
    return table.sort_values("DIC", kind="stable")


def _monte_carlo_error(fit: "Fit") -> float:
    """Twice that of the mean deviance. The deviance at the means varies much less, and the other way."""
    draws = fit._draws[:, :, :1]
    return float(2 * draws.std() / np.sqrt(effective_size(draws, ranked=False)[0]))


def _check_comparable(models: Mapping[str, Model]) -> None:
    (first, model), *others = models.items()
    if different := [name for name, other in others if not _same_data(model, other)]:
        raise PyglmmError(
            f"{listing(different)} and {first!r} were fitted to different responses or rows, so their DICs cannot be "
            "compared. Fit each model to the same data."
        )
    families = {tuple(sorted(type(r.family).__name__ for r in m.responses.each)) for m in models.values()}
    if len(families) > 1:
        warn(
            "These fits have different families, and the DIC of each is conditional on its own latent variables. "
            "Do not rank them by it."
        )
    elif any((m.responses.kind != Kind.OBSERVED).any() for m in models.values()) and (
        len({tuple(term.label for term in m.residual) for m in models.values()}) > 1
    ):
        warn(
            "These fits have different residual structures, and DIC is conditional on their latent or "
            "imputed values. Do not rank them by it."
        )


def _same_data(a: Model, b: Model) -> bool:
    first, second = (
        np.sort(np.concatenate([r.outcome[r.kind != Kind.MISSING] for r in m.responses.each])) for m in (a, b)
    )
    return len(first) == len(second) and np.allclose(first, second, rtol=1e-9, atol=0)
