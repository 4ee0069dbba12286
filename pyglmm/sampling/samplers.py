"""The samplers by name, and how "auto" chooses."""

from collections.abc import Callable

import numpy as np

from pyglmm.sampling.gibbs import Gibbs
from pyglmm.sampling.layout import Layout
from pyglmm.sampling.marginal import pilot, point
from pyglmm.sampling.marginal.coordinates import dimension
from pyglmm.sampling.marginal.sampler import Marginal
from pyglmm.sampling.scheme import Sampler

# Past this many coordinates, proposals for all at once are no better than Gibbs draws. Gaussian models have both.
_MOST_COORDINATES = 30
_MOST_GAUSSIAN_COORDINATES = 45
# A marginal iteration is worth about this many Gibbs iterations, so a factor may cost as many iterative solves.
_WORTH = 20.0
# With pseudo-observations, each record's products of columns are stored.
_MOST_PRODUCTS = 1e8


def _auto(layout: Layout, solver: str, slice_binary: bool) -> Sampler:
    if solver != "pcg" and _suits_marginal(layout):
        analysis = point.analyse(layout, solver, _WORTH)
        if not analysis.method.factors:
            solver = "pcg"
        elif first := pilot.fly(layout, analysis):
            return Marginal(layout, analysis, first)
    return Gibbs(layout, solver, slice_binary, interweave=True)


def _suits_marginal(layout: Layout) -> bool:
    entries = np.diff(layout.design.indptr).astype(float)
    products = sum(
        (entries[layout.record_slices[shape]].reshape(shape.records.shape)[: shape.seen].sum(axis=0) ** 2).sum()
        for shape in point.stand_in_shapes(layout)
    )
    model = layout.model
    most = _MOST_COORDINATES if point.stand_in_shapes(layout) else _MOST_GAUSSIAN_COORDINATES
    plain = all(component.prior.charted for component in model.components) and not model.paths and not model.variation
    return plain and layout.design.shape[1] > 0 and dimension(layout) <= most and products <= _MOST_PRODUCTS


SAMPLERS: dict[str, Callable[[Layout, str, bool], Sampler]] = {"auto": _auto, "gibbs": Gibbs}
