"""The products between the dense tail and its border, which is the sparse columns' tiles in the rows of the tail.

Outside the tail itself, these are most of the work on a large model. Each loop runs down a sparse column's tiles and
down one column of tiles of the tail, with a whole tile of factors or of sums held in registers.
"""

from functools import reduce
from itertools import product
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pyglmm.compiled.internals import WORD, cgutils, multiply_add
from pyglmm.compiled.intrinsics import repeated


class _Walk:
    """The arguments of both loops, while code is generated for one.

    `tiles` begins with those of the sparse column, and `rows` has their rows. Column j of the tail's tile in row r
    begins at `values[top + j size + r k]`.
    """

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder, self.k = builder, signature.args[0].fields["k"][0].literal_value
        arrays = [context.make_array(signature.args[i])(context, builder, arguments[i]) for i in range(1, 5)]
        self.tiles, self.rows, self.values, self.tile = (array.data for array in arrays)
        self.count, (self.top, self.size) = arrays[1].nitems, arguments[5:]
        self.lanes = ir.VectorType(ir.DoubleType(), self.k)

    def element(self, tile: Any, j: int, i: int) -> Any:
        """Give the address of row i and column j of a tile."""
        return self.builder.gep(tile, [WORD(j * self.k + i)])

    def load(self, address: Any) -> Any:
        return self.builder.load(self.builder.bitcast(address, self.lanes.as_pointer()), align=8)

    def store(self, vector: Any, address: Any) -> None:
        self.builder.store(vector, self.builder.bitcast(address, self.lanes.as_pointer()), align=8)

    def in_column(self, tile: Any) -> Any:
        return self.builder.gep(self.tiles, [self.builder.mul(tile, WORD(self.k**2))])

    def in_tail(self, tile: Any) -> list[Any]:
        """Give the addresses of the columns of the tail's tile that is in the same row as one of the column's."""
        builder = self.builder
        row = builder.mul(builder.zext(builder.load(builder.gep(self.rows, [tile])), WORD), WORD(self.k))
        tops = (builder.add(self.top, builder.mul(self.size, WORD(j))) for j in range(self.k))
        return [builder.gep(builder.gep(self.values, [top]), [row]) for top in tops]


@intrinsic
def subtract_from_tail(
    _context: Any, s: Any, tiles: Any, rows: Any, values: Any, tile: Any, _top: Any, _size: Any
) -> Any:
    """Subtract from the tail each of the column's tiles times `tile`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        walk = _Walk(context, builder, signature, arguments)
        places = list(product(range(walk.k), repeat=2))
        negated = (builder.fneg(builder.load(walk.element(walk.tile, *place))) for place in places)
        factors = {place: repeated(builder, value, walk.k) for place, value in zip(places, negated, strict=True)}
        with cgutils.for_range(builder, walk.count) as loop:
            columns = [walk.load(walk.element(walk.in_column(loop.index), j, 0)) for j in range(walk.k)]
            for i, target in enumerate(walk.in_tail(loop.index)):
                total = walk.load(target)
                for j, column in enumerate(columns):
                    total = multiply_add(builder, column, factors[i, j], total)
                walk.store(total, target)
        return context.get_dummy_value()

    return types.none(s, tiles, rows, values, tile, types.int64, types.int64), generate


@intrinsic
def subtract_tail_product(
    _context: Any, s: Any, tiles: Any, rows: Any, values: Any, tile: Any, _top: Any, _size: Any
) -> Any:
    """Subtract from `tile` the transpose of each of the tail's tiles times the column's tile in the same row.

    Each element is summed in a vector, which has a lane for each row of the tiles.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        walk = _Walk(context, builder, signature, arguments)
        zero = walk.lanes([0.0] * walk.k)
        sums = {place: cgutils.alloca_once_value(builder, zero) for place in product(range(walk.k), repeat=2)}
        with cgutils.for_range(builder, walk.count) as loop:
            columns = [walk.load(walk.element(walk.in_column(loop.index), j, 0)) for j in range(walk.k)]
            for i, other in enumerate(map(walk.load, walk.in_tail(loop.index))):
                for j, column in enumerate(columns):
                    builder.store(multiply_add(builder, column, other, builder.load(sums[j, i])), sums[j, i])
        for place, total in sums.items():
            lanes = (builder.extract_element(builder.load(total), WORD(lane)) for lane in range(walk.k))
            element = walk.element(walk.tile, *place)
            builder.store(builder.fsub(builder.load(element), reduce(builder.fadd, lanes)), element)
        return context.get_dummy_value()

    return types.none(s, tiles, rows, values, tile, types.int64, types.int64), generate
