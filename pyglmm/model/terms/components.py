"""From a term's effects and the user's prior, to its components and the names under which they are reported."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from pyglmm.errors import PyglmmError
from pyglmm.model.covariances.autoregression import Autoregressive
from pyglmm.model.covariances.base import MOST_ROWS, CovariancePrior
from pyglmm.model.covariances.wishart import Wishart
from pyglmm.model.data.moments import latent_moments
from pyglmm.model.data.responses import Responses
from pyglmm.model.model import Component, Entry, Term
from pyglmm.model.priors.written import Entries, Prior
from pyglmm.model.terms.effects import Effects
from pyglmm.model.terms.structures import Rows

MOST_VARIANCES = 1000


def with_prior(
    effects: Effects,
    given: Any,
    what: str,
    responses: Responses,
    held: np.ndarray | None = None,
    parts: list[np.ndarray] | None = None,
) -> Term:
    """Make a term from its effects and the user's prior, or the default if that is None.

    A residual term has `held`, the columns whose variance is fixed by default. `parts` overrides which columns covary.
    """
    written, structure, names = effects.written, effects.structure, effects.inner.names
    rows = Rows(names, _scale(effects, responses), np.zeros(len(names), bool) if held is None else held)
    parts = parts or effects.parts()
    if structure.pooled:
        rows = Rows([written.label], _pooled_scale(effects, rows.scale), rows.pooled("").held)
        parts = [np.zeros(1, int)]
    if (size := max(map(len, parts))) > MOST_ROWS:
        raise written.node.error(
            f"{written.label} has a covariance matrix of {size} rows, and the limit is {MOST_ROWS}. "
            f"It would have {size * (size + 1) // 2:,} (co)variances. Use idh() or idv(), or fewer columns."
        )
    if len(parts) > MOST_VARIANCES:
        raise written.node.error(
            f"{written.label} has {len(parts):,} separate variances, and the limit is {MOST_VARIANCES:,}. Use idv()."
        )
    if given is None:
        priors = [(part, structure.default(rows[part])) for part in parts]
    else:
        if isinstance(given, Prior):
            given = given.entries(len(structure.prior_names(rows)), size if structure.wishart else 1)
        priors = structure.priors(Entries(given, f"{what}, for {written.label},", structure.keys), rows, parts)
    components = []
    for part, prior in priors:
        located = prior.size if held is None else int((part < effects.located).sum())
        columns = np.arange(len(names)) if structure.pooled else part
        components.append(_component(effects, columns, prior, rows.scale[part], located))
    return Term(
        written.label,
        written.group,
        names,
        effects.levels,
        effects.design,
        tuple(components),
        _entries(effects, components),
        effects.prefixes,
        effects.relationship,
        default_prior=given is None,
        members=tuple(member.name for member in written.members()) if effects.linked > 1 else (),
        written=written,
    )


def _scale(effects: Effects, responses: Responses) -> np.ndarray:
    """Give the sd at which each column alone would explain all the variation of the records that it touches."""
    relative = sparse.diags_array(1 / latent_moments(responses)[1]) @ effects.inner.matrix
    mean_square = relative.power(2).sum(axis=0) / np.maximum((relative != 0).sum(axis=0), 1)
    variance = effects.relationship.spread if effects.relationship else 1
    return 1 / np.sqrt(np.where(mean_square > 0, mean_square, mean_square.max()) * variance)


def _pooled_scale(effects: Effects, scale: np.ndarray) -> np.ndarray:
    touched = effects.inner.matrix != 0
    return np.array([1 / math.sqrt(touched.sum(axis=0) @ scale**-2 / np.count_nonzero(touched.sum(axis=1)))])


def _component(
    effects: Effects, columns: np.ndarray, prior: CovariancePrior, scale: np.ndarray, located: int
) -> Component:
    count, relationship, loadings = len(effects.levels), effects.relationship, None
    places = (columns[:, None] * count + np.arange(count)).ravel()
    field = None
    if effects.fields:
        field, levels = effects.fields[columns[0]]
        places = (columns[:, None] * count + levels).ravel()
    if relationship is not None and relationship.loadings is not None:
        loadings = sparse.block_diag([relationship.loadings] * len(columns), format="csr")
    if relationship is None and field is None:
        # An independent level that no record uses is a draw from the prior, and would only slow the chain.
        used = np.bincount(effects.design.indices, minlength=effects.design.shape[1])[places] > 0
        used = used.reshape(prior.size, -1).any(axis=0)
        places = places[np.tile(used, prior.size)]
    rows = np.full(len(effects.inner.names), -1)
    rows[columns] = np.arange(len(columns)) % prior.size
    design = effects.design[:, places] if loadings is None else effects.design[:, places] @ loadings
    component = Component(prior, scale, design, rows, places, located, loadings, relationship, field=field)
    if isinstance(prior, Wishart) and prior.free and prior.nu + component.rank <= prior.free - 1:
        raise PyglmmError(
            f"{effects.written.label} has {component.rank} levels, too few for nu = {prior.nu:g}: the posterior is "
            "improper. Raise nu."
        )
    return component


def _entries(effects: Effects, components: list[Component]) -> dict[str, Entry]:
    """Name the term's columns of VCV as MCMCglmm does."""
    written, columns, prior = effects.written, effects.inner.names, components[0].prior
    if effects.fields:
        return _field_entries(effects, components)
    whole = f"{written.inner_text.replace(' ', '')}.{written.group}"
    if effects.structure.pooled:
        return {whole: Entry(0, 0)}
    if isinstance(prior, Autoregressive):
        nearest = int(np.diff(prior.times).argmin())
        return {whole: Entry(0, 0), f"{whole.removesuffix('.')}.rho": Entry(nearest, nearest + 1, correlation=True)}
    if len(columns) == 1 and not written.structure:
        return {written.group: Entry(0, 0)}
    if effects.structure.separate and effects.linked == 1:
        return {f"{column}.{written.group}": Entry(j, j) for j, column in enumerate(columns)}
    pattern = "{}:{}" if effects.located else "{}.{}" if effects.linked > 1 else "{}:{}.{group}"
    pairs = ((i, j) for part in effects.parts() for j in part.tolist() for i in part.tolist())
    return {pattern.format(columns[i], columns[j], group=written.group): Entry(i, j) for i, j in pairs}


def _field_entries(effects: Effects, components: list[Component]) -> dict[str, Entry]:
    """Name a field's columns of VCV: for each component its (co)variances, and then the parameters of its field."""
    written, columns = effects.written, effects.inner.names
    entries: dict[str, Entry] = {}
    for component in components:
        rows, name = np.flatnonzero(component.rows >= 0).tolist(), written.field_name
        if effects.structure.pooled:
            name = f"{written.inner_text.replace(' ', '')}.{name}"
            entries[name] = Entry(0, 0)
        elif written.structure and not effects.structure.separate:
            entries |= {f"{columns[i]}:{columns[j]}.{name}": Entry(i, j) for j in rows for i in rows}
        else:
            name = effects.prefixes[rows[0]]
            entries[name] = Entry(rows[0], rows[0])
        for place, parameter in enumerate(component.parameters):
            ending = parameter.symbol + f"_{parameter.name}" * (len(component.parameters) > 1)
            entries[f"{name.removesuffix('.')}.{ending}"] = Entry(rows[0], rows[0], correlation=True, axis=place)
    return entries


def sampling_errors(variances: np.ndarray) -> Term:
    """Make the term for the known errors of a meta-analysis: one effect for each record, with unit variance."""
    count, name = len(variances), "sqrt(mev)"
    design = sparse.diags_array(np.sqrt(variances), format="csr")
    prior, entries = Wishart.fixed(np.ones((1, 1))), {f"{name}:{name}.meta": Entry(0, 0)}
    component = Component(prior, np.ones(1), design, np.zeros(1, int), np.arange(count), located=1)
    label, prefix = f"us({name}):meta", f"{name}.meta"
    return Term(label, "meta", [name], numbered(count), design, (component,), entries, [prefix], known=True)


def numbered(count: int) -> list[str]:
    return list(map(str, range(1, count + 1)))
