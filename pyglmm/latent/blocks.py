"""Sorting records into residual blocks, and blocks into groups of one shape.

A block is the records that must be treated together: their residuals covary, or one row of a response depends on them
all. Blocks of a group have the same covariance matrix and the same kind of record in each slot, so a group is a
slots × blocks matrix, and kernels loop along its long side.

A residual that is a field does not fall into blocks. Here its records have no residual, and its Gaussian ones have no
response either.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from pyglmm.errors import PyglmmError
from pyglmm.model.families.base import Kind
from pyglmm.model.model import Model

MOST_SLOTS = 200


@dataclass(frozen=True, eq=False)
class Source:
    """The rows of a response whose likelihood bears on some slots of a group."""

    response: int
    slot: int  # the first of them
    rows: np.ndarray


@dataclass(frozen=True, eq=False)
class Shape:
    records: np.ndarray  # slots × blocks; -1 where a block lacks the record that its covariance matrix has room for
    cells: np.ndarray  # slots × slots: where each covariance is among the model's matrices
    intervals: int  # where the slots of each kind end
    active: int
    observed: int
    seen: int
    sources: tuple[Source, ...]
    effects: np.ndarray  # like `records`: the place in θ of a slot that is a random effect, or -1
    noisy: np.ndarray  # for each slot, whether it has a residual

    @property
    def residual_free(self) -> bool:
        return not self.noisy.any()


def group_records(model: Model) -> list[Shape]:
    table = _describe(model)
    block = _connect(table["link"], table["observation"], table["tie"])
    # Sort by what a record is before which it is, so that the order of the data's rows does not multiply the shapes.
    first_column = table["column"].groupby(table["observation"]).transform("min")
    order = np.lexsort((table["latent"], table["row"], first_column, table["response"], table["kind"], block))
    sizes = np.bincount(block)
    if sizes.max() > MOST_SLOTS:
        raise PyglmmError(f"rcov joins {sizes.max()} records in one block, and the limit is {MOST_SLOTS}. Simplify it.")
    columns = {name: table[name].to_numpy() for name in table}
    shapes = []
    for size in np.unique(sizes):
        members = order[(np.cumsum(sizes) - sizes)[sizes == size] + np.arange(size)[:, None]]
        link = columns["link"][members]
        partner = np.array([(link == slot_link).argmax(axis=0) for slot_link in link])
        features = [*partner, *(row for name in ("kind", "response", "column") for row in columns[name][members])]
        code = np.zeros(members.shape[1], np.int64)
        for feature in features:
            code = pd.factorize(code * (feature.max() + 2) + feature + 1)[0]
        for alike in np.split(np.argsort(code, kind="stable"), np.cumsum(np.bincount(code))[:-1]):
            shapes.append(_shape({name: values[members[:, alike]] for name, values in columns.items()}, model))
    return shapes


def _describe(model: Model) -> pd.DataFrame:
    """Make a table with a row for each residual, whether or not a record has it."""
    parts, links, latent_causes = [], 0, model.has_latent_causes
    in_field = model.in_residual_field
    for component in (component for component in model.residual_components if not component.field):
        located = component.located * component.levels
        holders = component.design[:, located:].tocoo()
        record, effect = np.full((2, component.design.shape[1]), -1)
        record[located + holders.col] = holders.row
        effect[:located] = np.arange(located) + (model.effect_slices[component].start if located else 0)
        index, level = np.divmod(np.arange(len(record)), component.levels)
        cell = model.matrix_slices[component].start + index * component.size  # the start of its row of Σ
        # A latent cause ties its level of the residual term together, and every column then has its own part to play.
        column, tie = (
            np.divmod(component.effects, len(model.residual[0].levels)) if latent_causes else (cell, links + level)
        )
        parts.append(np.array([record, effect, links + level, index, cell, column, tie]))
        links += component.levels
    record = np.flatnonzero(model.residual_free | in_field)  # as if each had a residual of its own, with no variance
    link, zero = links + np.arange(len(record)), np.full(len(record), model.zero_cell)
    parts.append(np.array([record, 0 * record - 1, link, 0 * record, zero, zero, link]))
    table = dict(zip(("record", "effect", "link", "index", "cell", "column", "tie"), np.hstack(parts), strict=True))
    responses = model.responses
    by_record = {
        "kind": (np.where(in_field & (responses.kind == Kind.OBSERVED), Kind.MISSING, responses.kind), Kind.MISSING),
        "response": (responses.spread(range(len(responses.each))), -1),
        "row": (responses.spread([np.arange(response.records.shape[1]) for response in responses.each]), 0),
        "latent": (responses.spread([tuple(range(len(response.records))) for response in responses.each]), 0),
        "observation": (responses.spread([response.records[0] for response in responses.each]), 0),
    }
    table |= {name: np.append(values, absent)[table["record"]] for name, (values, absent) in by_record.items()}
    alone = table["kind"] != Kind.LATENT
    table["observation"] = np.where(alone, len(responses.row) + np.arange(len(alone)), table["observation"])
    table["response"] = np.where(table["kind"] < Kind.OBSERVED, table["response"], -1)
    table["kind"][table["effect"] >= 0] = Kind.GIVEN
    if model.paths and latent_causes:  # a missing cause cannot be integrated out, so it is latent with no likelihood
        table["kind"][(table["kind"] == Kind.MISSING) & model.paths.causes[table["record"]]] = Kind.LATENT
    return pd.DataFrame(table)


def _connect(link: pd.Series, observation: pd.Series, tie: pd.Series) -> np.ndarray:
    """Number the blocks: records that share a link, an observation or a tie are in the same one."""
    if not observation.duplicated().any() and tie.equals(link):
        return link.to_numpy()
    from scipy.sparse.csgraph import connected_components

    joins = sparse.hstack([sparse.csr_array((np.ones(len(link)), (link, other))) for other in (observation, tie)])
    return connected_components(joins @ joins.T)[1][link]


def _shape(blocks: dict[str, np.ndarray], model: Model) -> Shape:
    first = {name: values[:, 0] for name, values in blocks.items()}
    covary = first["link"][:, None] == first["link"]
    leads = np.flatnonzero((first["response"] >= 0) & (first["latent"] == 0))
    intervals, active, observed, seen, _ = np.searchsorted(first["kind"], list(Kind), side="right").tolist()
    return Shape(
        records=np.ascontiguousarray(blocks["record"]),
        cells=np.where(covary, first["cell"][:, None] + first["index"], model.zero_cell),
        intervals=intervals,
        active=active,
        observed=observed,
        seen=seen,
        sources=tuple(Source(first["response"][slot], slot, blocks["row"][slot]) for slot in leads.tolist()),
        effects=blocks["effect"],
        noisy=first["cell"] != model.zero_cell,
    )
