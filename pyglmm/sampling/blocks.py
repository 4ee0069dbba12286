"""Sorting records into residual blocks, and blocks into groups of one shape.

A block is the records that must be treated together: their residuals covary, or one row of a response depends on them
all. Blocks of a group have the same covariance matrix and the same kind of record in each slot, so a group is a
slots × blocks matrix, and kernels loop along its long side.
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
    ends: tuple[int, ...]  # of the slots of each kind
    sources: tuple[Source, ...]


def group_records(model: Model) -> list[Shape]:
    table = _describe(model)
    block = _connect(table["link"], table["observation"])
    # Sort by what a record is before which it is, so that the order of the data's rows does not multiply the shapes.
    first_cell = table["cell"].groupby(table["observation"]).transform("min")
    order = np.lexsort((table["latent"], table["row"], first_cell, table["response"], table["kind"], block))
    sizes = np.bincount(block)
    if sizes.max() > MOST_SLOTS:
        raise PyglmmError(f"rcov joins {sizes.max()} records in one block, and the limit is {MOST_SLOTS}. Simplify it.")
    columns = {name: table[name].to_numpy() for name in table}
    shapes = []
    for size in np.unique(sizes):
        members = order[(np.cumsum(sizes) - sizes)[sizes == size] + np.arange(size)[:, None]]
        link = columns["link"][members]
        partner = np.array([(link == own).argmax(axis=0) for own in link])
        features = [*partner, *(row for name in ("kind", "response", "cell") for row in columns[name][members])]
        code = np.zeros(members.shape[1], np.int64)
        for feature in features:
            code = pd.factorize(code * (feature.max() + 2) + feature + 1)[0]
        for own in np.split(np.argsort(code, kind="stable"), np.cumsum(np.bincount(code))[:-1]):
            shapes.append(_shape({name: values[members[:, own]] for name, values in columns.items()}, model))
    return shapes


def _describe(model: Model) -> pd.DataFrame:
    """A row for each residual, whether or not a record has it."""
    parts, links = [], 0
    for component in model.residual_components:
        holders = component.design.tocoo()
        record = np.full(holders.shape[1], -1)
        record[holders.col] = holders.row
        index, level = np.divmod(np.arange(len(record)), component.levels)
        cell = model.matrix_slices[component].start + index * component.size  # the start of its row of Σ
        parts.append(np.array([record, links + level, index, cell]))
        links += component.levels
    table = dict(zip(("record", "link", "index", "cell"), np.hstack(parts), strict=True))
    responses = model.responses
    by_record = {
        "kind": (responses.kind, Kind.MISSING),
        "response": (responses.spread(range(len(responses.each))), -1),
        "row": (responses.spread([np.arange(response.records.shape[1]) for response in responses.each]), 0),
        "latent": (responses.spread([tuple(range(len(response.records))) for response in responses.each]), 0),
        "observation": (responses.spread([response.records[0] for response in responses.each]), 0),
    }
    table |= {name: np.append(values, absent)[table["record"]] for name, (values, absent) in by_record.items()}
    alone = table["kind"] != Kind.LATENT
    table["observation"] = np.where(alone, len(responses.row) + np.arange(len(alone)), table["observation"])
    table["response"] = np.where(table["kind"] < Kind.OBSERVED, table["response"], -1)
    return pd.DataFrame(table)


def _connect(link: pd.Series, observation: pd.Series) -> np.ndarray:
    """Number the blocks: records that share a link or an observation are in the same one."""
    if not observation.duplicated().any():
        return link.to_numpy()
    from scipy.sparse.csgraph import connected_components

    joins = sparse.csr_array((np.ones(len(link)), (link, observation)))
    return connected_components(joins @ joins.T)[1][link]


def _shape(blocks: dict[str, np.ndarray], model: Model) -> Shape:
    first = {name: values[:, 0] for name, values in blocks.items()}
    covary = first["link"][:, None] == first["link"]
    leads = np.flatnonzero((first["response"] >= 0) & (first["latent"] == 0))
    return Shape(
        records=np.ascontiguousarray(blocks["record"]),
        cells=np.where(covary, first["cell"][:, None] + first["index"], model.zero_cell),
        ends=tuple(np.searchsorted(first["kind"], list(Kind), side="right").tolist()),
        sources=tuple(Source(first["response"][slot], slot, blocks["row"][slot]) for slot in leads.tolist()),
    )
