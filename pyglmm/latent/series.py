"""The equations of a Gaussian model with fields, whole or for one site of a series. Chains share them.

With some effects held, their part of Wθ moves into z, and the rows that are left make a smaller model of the same form.
"""

import numpy as np
from scipy import sparse

from pyglmm.latent.effect_block import Bilinear, DataTerms
from pyglmm.latent.field_rows import Rows
from pyglmm.latent.fields import BySource
from pyglmm.latent.layout import Layout
from pyglmm.linalg.equations import Analysis
from pyglmm.linalg.sparse import indices
from pyglmm.model.model import Component, Covariance


class SeriesBlock:
    """The equations of the effects of some components and of some of β, given the other effects."""

    whole = True  # its residual matrices may move

    def __init__(self, rows: Rows, components: list[Component], fixed: np.ndarray, solver: str) -> None:
        layout, omega, order = rows.layout, rows.precision, len(rows.nodes)
        self.layout, self.sources = layout, rows.sources
        self.components = [c for c in layout.model.plain_components if c in components]
        self.unknowns = np.r_[(fixed, *(at for c, at in layout.model.effect_slices.items() if c in components))]

        moved = rows.sources_of(components)[omega.sources]
        matters = np.bincount(omega.sources[moved | rows.terms_with(self.unknowns)], minlength=rows.count)
        self.fields = {field: at for field, at in rows.field_sources.items() if matters[at].any()}
        inside = np.r_[(self.unknowns, *(rows.missing[field] for field in self.fields), order - 1)]

        needed = omega.where(moved | rows.terms_with(inside))  # the other terms are constant
        used = np.unique(needed.rows)
        self.precision, design = needed.among(used, len(rows.known)), rows.design[used]
        held = ~np.isin(np.arange(layout.design.shape[1]), self.unknowns)
        self.known, self.held = rows.known[used], design[:, : len(held)] @ sparse.diags_array(-1.0 * held)

        self.shifts = BySource(self.precision, design[:, inside])
        _, *priors = layout.prior_shares(self.components)  # that of β is among the rows
        shares = [*(share.among(inside, order) for share in priors), self.shifts.cross_products()]
        self.analysis = Analysis(shares, np.unique(rows.nodes[inside], return_inverse=True)[1], solver, np.inf)
        self.prior_shift, self._count = np.zeros(0), rows.count

    @property
    def data_terms(self) -> DataTerms:
        """A chain's own, which it fills in from e = `known` + `held` θ. The responses' weights are `shifts` e."""
        rows, sources = indices(self.shifts.rows), indices(self.shifts.sources)
        responses = Bilinear(rows=rows, columns=np.zeros_like(rows), sources=sources, weights=np.zeros(len(rows)))
        return DataTerms(responses, Bilinear.of([]), Bilinear.of([]), np.zeros(self._count))


def matrices_of(components: list[Component]) -> list[Covariance]:
    """Their own, and those of the axes of their fields."""
    return [*components, *(axis for c in components if c.field for axis in c.field.axes)]


def find_sites(layout: Layout) -> list[tuple[list[Component], np.ndarray]]:
    """A site is the records of a field that does not have them all. Give the components and β that serve only those."""
    model = layout.model
    served = {c: np.diff(c.design.indptr) > 0 for c in model.components}
    sites: list[tuple[list[Component], np.ndarray]] = []
    for field in sorted(model.fields, key=lambda c: -served[c].sum()):
        if not served[field].all() and not any(field in components for components, _ in sites):
            taken = {c for components, _ in sites for c in components}
            own = [c for c in model.components if c not in taken and not (served[c] & ~served[field]).any()]
            sites.append((own, np.flatnonzero(~served[field] @ abs(layout.fixed_design) == 0)))
    return sites
