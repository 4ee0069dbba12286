"""The records that have a response, in blocks whose likelihood has to be taken together."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy
from scipy import sparse

from pyglmm.latent.blocks import Source
from pyglmm.latent.layout import Layout
from pyglmm.model.checks.support import require
from pyglmm.model.families.base import Kind
from pyglmm.results.prediction.contributions import tied_records
from pyglmm.support import features


@dataclass(frozen=True, eq=False)
class ResponseBlocks:
    """Blocks of one `Shape`, without their missing records. Their slots are in the order of `Kind`."""

    places: np.ndarray  # blocks × slots: where each record is in the layout
    cells: np.ndarray  # slots × slots: where each residual covariance is among the model's matrices
    kinds: np.ndarray  # of each slot
    sources: tuple[Source, ...]

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, chosen: np.ndarray) -> "ResponseBlocks":
        sources = tuple(replace(source, rows=source.rows[chosen]) for source in self.sources)
        return replace(self, places=self.places[chosen], sources=sources)

    @property
    def intervals(self) -> int:
        """How many slots are liabilities, which lie between two bounds."""
        return int((self.kinds == Kind.INTERVAL).sum())

    @property
    def active(self) -> int:
        """How many slots have a latent variable that is not itself the response."""
        return int((self.kinds < Kind.OBSERVED).sum())

    def rows(self, layout: Layout) -> np.ndarray:
        """A row of the data for each block."""
        return layout.model.responses.row[layout.records[self.places[:, 0]]]


def residual_blocks(layout: Layout) -> list[ResponseBlocks]:
    """Give the blocks of records whose residuals covary, or on which one response depends."""
    found = []
    for shape in layout.shapes:
        places = layout.seen_records(shape).T
        kinds = np.searchsorted([shape.intervals, shape.active, shape.observed], np.arange(shape.seen), side="right")
        if shape.seen:
            found.append(ResponseBlocks(places, shape.cells[: shape.seen, : shape.seen], kinds, shape.sources))
    return found


def units(layout: Layout) -> np.ndarray:
    """Give each row of the data the first of the rows that its residuals are correlated with, which is its unit."""
    from scipy.sparse.csgraph import connected_components

    require(layout.model, features.BY_ROW)
    row = layout.model.responses.row
    ends = np.hstack(
        [
            (records[records >= 0], np.broadcast_to(records.max(axis=0), records.shape)[records >= 0])
            for records in (shape.records for shape in layout.shapes)
        ]
        + [pairs for contribution in layout.model.contributions for pairs in tied_records(contribution)]
    )
    _, group = connected_components(sparse.csr_array((np.ones(ends.shape[1]), row[ends]), (row.max() + 1,) * 2))
    return np.unique(group, return_index=True)[1][group]


def observed_units(layout: Layout) -> np.ndarray:
    responses = layout.model.responses
    return np.unique(units(layout)[responses.row[responses.seen]])


def unit_blocks(layout: Layout) -> list[ResponseBlocks]:
    """Give one block for each unit. It joins the traits of a row even if their residuals are independent."""
    parts, unit = residual_blocks(layout), units(layout)
    table = pd.concat(
        pd.DataFrame({"unit": unit[blocks.rows(layout)], "part": part, "block": range(len(blocks))})
        for part, blocks in enumerate(parts)
    )
    table["turn"] = table.groupby("unit").cumcount()
    part, block = (
        table.pivot(index="unit", columns="turn", values=name).fillna(-1).to_numpy(int) for name in ("part", "block")
    )
    patterns, pattern = np.unique(part, axis=0, return_inverse=True)
    together = (
        [parts[j][block[pattern == k, turn]] for turn, j in enumerate(members[members >= 0])]
        for k, members in enumerate(patterns)
    )
    return [_joined(members, layout.model.zero_cell) for members in together]


def _joined(parts: list[ResponseBlocks], zero_cell: int) -> ResponseBlocks:
    """Join the first block of each part, and the second of each, and so on."""
    kinds, firsts = np.concatenate([part.kinds for part in parts]), np.cumsum([0, *(len(part.kinds) for part in parts)])
    order = np.argsort(kinds, kind="stable")
    cells = zero_cell + scipy.linalg.block_diag(*(part.cells - zero_cell for part in parts))
    sources = tuple(
        replace(source, slot=int(np.argsort(order)[first + source.slot]))
        for part, first in zip(parts, firsts, strict=False)
        for source in part.sources
    )
    return ResponseBlocks(
        np.hstack([part.places for part in parts])[:, order], cells[np.ix_(order, order)], kinds[order], sources
    )
