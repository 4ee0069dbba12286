"""The samplers by name, and how "auto" chooses."""

from typing import Any

import numpy as np

from pyglmm.errors import PyglmmError, listing
from pyglmm.sampling.problem.layout import Layout
from pyglmm.sampling.samplers import pilot
from pyglmm.sampling.samplers.adaptive import Adaptive
from pyglmm.sampling.samplers.gibbs import Gibbs, Hybrid
from pyglmm.sampling.samplers.heterogeneous import Alternating, Langevin, Normal
from pyglmm.sampling.samplers.marginal import Marginal
from pyglmm.sampling.samplers.scheme import Sampler
from pyglmm.sampling.targets import marginal
from pyglmm.sampling.targets.coordinates import Parameterisation

# Each is made from a layout, a solver's name and `slice`, and has an `obstacle` that says what it cannot fit.
_PUBLISHED: dict[str, Any] = {
    "gibbs": Gibbs,
    "hybrid": Hybrid,
    "adaptive": Adaptive,
    "lh": Langevin,
    "nx": Normal,
    "nxlh": Alternating,
}
SAMPLERS = ("auto", *_PUBLISHED)

# Past this many coordinates, proposals for all at once are no better than Gibbs draws. Gaussian models have both.
_MOST_COORDINATES = 30
_MOST_GAUSSIAN_COORDINATES = 45
# A marginal iteration is worth about this many Gibbs iterations, so a factor may cost as many iterative solves.
_WORTH = 20.0
# With pseudo-observations, each record's products of columns are stored.
_MOST_PRODUCTS = 1e8


def choose(name: str, layout: Layout, solver: str, slice_binary: bool) -> Sampler:
    """`name` is one of `SAMPLERS`, or the `name` of a sampler that "auto" chose before."""
    if name not in _PUBLISHED:
        return _auto(layout, solver, slice_binary)
    if obstacle := _PUBLISHED[name].obstacle(layout, solver):
        able = ["auto", *(other for other, kind in _PUBLISHED.items() if not kind.obstacle(layout, solver))]
        raise PyglmmError(f'sampler="{name}" cannot fit a model with {obstacle}. These can: {listing(able, 10)}.')
    return _PUBLISHED[name](layout, solver, slice_binary)


def _auto(layout: Layout, solver: str, slice_binary: bool) -> Sampler:
    if not marginal.obstacle(layout, solver) and _suits_marginal(layout):
        analysis = marginal.analyse(layout, solver, _WORTH)
        if not analysis.method.factors:
            solver = "pcg"
        elif first := pilot.run_pilot(layout, analysis):
            return Marginal(layout, analysis, first)
    if not layout.model.responses.heteroscedastic:
        return Gibbs(layout, solver, slice_binary, interweave=True)
    if obstacle := Langevin.obstacle(layout, solver):
        raise PyglmmError(f"A hetgaussian model with {obstacle} needs equations that can be factored. Simplify it.")
    return (Langevin if solver == "pcg" else Alternating)(layout, solver, slice_binary)


def _suits_marginal(layout: Layout) -> bool:
    entries = np.diff(layout.design.indptr).astype(float)
    products = sum(
        (entries[layout.record_slices[shape]].reshape(shape.records.shape)[: shape.seen].sum(axis=0) ** 2).sum()
        for shape in marginal.approximated_shapes(layout)
    )
    most = _MOST_COORDINATES if marginal.approximated_shapes(layout) else _MOST_GAUSSIAN_COORDINATES
    return Parameterisation.of(layout).dimension <= most and products <= _MOST_PRODUCTS
