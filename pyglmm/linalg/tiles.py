"""A sparse symmetric matrix stored as small square tiles.

In a model of k traits, an animal's k effects have the same neighbours. With k × k tiles one index serves k² values, and
the arithmetic on a tile, whose size is compiled in, stays in registers.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, Protocol

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from scipy import sparse

from pyglmm.compiled import Indices, Matrix, Struct, Vector, inline, plain_loop, view
from pyglmm.compiled.internals import WORD, multiply_add
from pyglmm.compiled.intrinsics import repeated
from pyglmm.linalg.solver import Pattern
from pyglmm.linalg.sparse import indices

WIDTHS = (1, 2, 3, 4)
SHORT = 8  # a column of single values is short if it has at most so many below its diagonal
_BATCH = 1_000_000  # entries that are located at a time, since each takes several working numbers


class Tiles(Struct):
    """The lower triangle of the first columns of tiles, each column from its diagonal down.

    Element (i, j) of tile t is values[(t k + j) k + i]. Unknowns are padded to whole tiles.
    """

    starts: Indices  # of each column
    rows: Indices  # of each tile
    places: Indices  # of each unknown among the padded ones
    padding: Indices  # the diagonal values that belong to no unknown


@dataclass(frozen=True)
class Tiling:
    tiles: Tiles
    width: int
    order: int  # with the padding
    tail: int  # how many of the last unknowns form one dense matrix, stored by columns after the tiles
    positions: Indices  # of each entry of the pattern

    @property
    def size(self) -> int:
        return len(self.tiles.rows) * self.width**2 + self.tail**2

    def tail_of(self, values: Vector) -> Matrix:
        """A view of the dense part of a matrix that is stored this way."""
        return values[self.size - self.tail**2 :].reshape(self.tail, self.tail)


def share_tiles(place: np.ndarray, below: sparse.csr_array, width: int) -> tuple[np.ndarray, sparse.csr_array]:
    """Merge the tail's nodes that are narrower than a tile, such as contemporary groups beside random regressions.

    Each would otherwise be padded to a whole tile. The arguments and the results are as `tile` takes them.
    """
    count, weight = below.shape[0], np.bincount(place)
    merged = np.arange(len(weight))
    for narrow in range(1, width // 2 + 1):
        nodes, together = count + np.flatnonzero(weight[count:] == narrow), width // narrow
        merged[nodes] = nodes[np.arange(len(nodes)) // together * together]
    if (merged == np.arange(len(weight))).all():
        return place, below
    merged = np.unique(merged, return_inverse=True)[1]
    fewer = sparse.csr_array((below.data, merged[below.indices], below.indptr), (count, merged.max() + 1), copy=True)
    fewer.sum_duplicates()
    return merged[place], fewer


def tile(pattern: Pattern, width: int, place: np.ndarray, below: sparse.csr_array) -> Tiling:
    """Tile a pattern. `place` gives each unknown's node, and the nodes are numbered in the order of elimination.

    `below` lists the later neighbours of each node that is not in the tail.
    """
    count = below.shape[0]
    weight = np.bincount(place)
    span = -(-weight // width)
    first = np.append(0, np.cumsum(span))
    # A node's rows are its own tiles, then those of the nodes below it. Each next column of it drops one.
    nodes = np.insert(below.indices, below.indptr[:-1], np.arange(count))
    depth, node = below @ span, np.repeat(np.arange(count), span[:count])
    length = first[node + 1] - np.arange(first[count]) + depth[node]
    rows = _ranges(first[nodes], span[nodes])[_ranges(np.cumsum(span[:count] + depth)[node] - length, length)]
    places = np.empty(pattern.order, np.int64)
    places[np.argsort(place, kind="stable")] = _ranges(first[:-1] * width, weight)
    total, head = first[-1] * width, first[count] * width
    starts = np.append(0, np.cumsum(length))
    numbers = sparse.csr_array((np.arange(len(rows), dtype=np.uint32), rows, starts), (len(length), first[-1]))

    def locate(row: np.ndarray, column: np.ndarray) -> Indices:
        found = len(rows) * width**2 + (column - head) * (total - head) + row - head
        if (tiled := column < head).any():
            (tile_row, row), (tile_column, column) = np.divmod(row[tiled], width), np.divmod(column[tiled], width)
            found[tiled] = (numbers[tile_column, tile_row].astype(np.int64) * width + column) * width + row
        return indices(found)

    unused = np.flatnonzero(np.bincount(places, minlength=total) == 0)
    tiles = Tiles(
        starts=indices(starts),
        rows=indices(rows),
        places=indices(places),
        padding=locate(unused, unused),
    )
    positions = np.empty(len(pattern.rows), np.uint32)
    for start in range(0, len(positions), _BATCH):
        batch = slice(start, start + _BATCH)
        ends = places[pattern.rows[batch]], places[pattern.columns[batch]]
        positions[batch] = locate(np.maximum(*ends), np.minimum(*ends))
    return Tiling(tiles, width, total, total - head, positions)


def _ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The ranges with these starts and lengths, end to end."""
    return np.arange(lengths.sum()) + np.repeat(starts - np.cumsum(lengths) + lengths, lengths)


class Tiled(Protocol):
    """A struct with the width of the tiles as a `Constant`."""

    k: int
    tiles: Tiles


@intrinsic
def subtract_product(_context: Any, s: Any, values: Any, t: Any, x: Any, out: Any) -> Any:
    """out -= tile t times x, in vector instructions, which numba would not use for so short a loop."""
    k = s.fields["k"][0].literal_value
    lanes = ir.VectorType(ir.DoubleType(), k)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        tiles, factors, target = (
            context.make_array(signature.args[i])(context, builder, arguments[i]).data for i in (1, 3, 4)
        )
        target = builder.bitcast(target, lanes.as_pointer())
        result = builder.load(target, align=8)
        for j in range(k):
            column = builder.gep(tiles, [builder.add(builder.mul(arguments[2], WORD(k * k)), WORD(j * k))])
            factor = repeated(builder, builder.load(builder.gep(factors, [WORD(j)])), k)
            column = builder.load(builder.bitcast(column, lanes.as_pointer()), align=8)
            result = multiply_add(builder, builder.fneg(column), factor, result)
        builder.store(result, target, align=8)
        return context.get_dummy_value()

    return types.none(s, values, types.int64, x, out), generate


@intrinsic
def subtract_outer(_context: Any, values: Any, _first: Any, _depth: Any, _factor: Any, places: Any) -> Any:
    """Subtract `factor` times a short column's outer product from `values` at `places`, with no loop.

    Most of a pedigree's columns are short, and counting the turns of their loops would take longer than the arithmetic.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data, where = (context.make_array(signature.args[i])(context, builder, arguments[i]).data for i in (0, 4))
        column, done = builder.gep(data, [arguments[1]]), builder.append_basic_block()
        switch = builder.switch(arguments[2], done)
        for depth in range(1, SHORT + 1):
            builder.position_at_end(builder.append_basic_block())
            switch.add_case(WORD(depth), builder.block)
            below = [builder.load(builder.gep(column, [WORD(i)])) for i in range(depth)]
            scaled = [builder.fneg(builder.fmul(value, arguments[3])) for value in below]
            for made, (b, a) in enumerate(combinations_with_replacement(range(depth), 2)):
                target = builder.gep(data, [builder.zext(builder.load(builder.gep(where, [WORD(made)])), WORD)])
                builder.store(multiply_add(builder, scaled[b], below[a], builder.load(target)), target)
            builder.branch(done)
        builder.position_at_end(done)
        return context.get_dummy_value()

    return types.none(values, types.int64, types.int64, types.float64, places), generate


@inline
def add_transposed(s: Tiled, values: Vector, t: int, x: Vector, out: Vector) -> None:
    """out += the transpose of tile t times x."""
    entries = view(values, t * s.k * s.k, (s.k, s.k))
    for j in range(s.k):
        for i in range(s.k):
            out[j] += entries[j, i] * x[i]


@inline
def sum_below(s: Tiled, values: Vector, column: int, x: Vector, out: Vector) -> None:
    """out = the transpose of a column's tiles below the diagonal, times their rows of x."""
    for j in range(s.k):
        out[j] = 0.0
    for t in range(np.uint32(s.tiles.starts[column] + 1), s.tiles.starts[column + 1]):
        plain_loop()
        add_transposed(s, values, t, view(x, s.tiles.rows[t] * s.k, (s.k,)), out)
