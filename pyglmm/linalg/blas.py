"""SciPy's BLAS and LAPACK inside kernels, on matrices that are stored by rows."""

import math
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.extending import get_cython_function_address, intrinsic

from pyglmm.compiled import Matrix, Vector, kernel, scratch
from pyglmm.compiled.internals import cgutils
from pyglmm.compiled.intrinsics import bits_of

_PLAIN, _TRANSPOSED, _LOWER, _VECTORS = map(ord, "NTLV")


def _routine(library: str, name: str) -> Any:
    """Make a routine callable from kernels, with one tuple of arguments. Cached code finds it by its name."""
    symbol = f"pyglmm_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    @intrinsic
    def call(_context: Any, given: types.BaseTuple) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            # Fortran takes everything by reference. An integer or a character is read from the low bytes of a word.
            pointers = [
                context.make_array(kind)(context, builder, value).data
                if isinstance(kind, types.Array)
                else cgutils.alloca_once_value(builder, value)
                for kind, value in zip(given, cgutils.unpack_tuple(builder, arguments[0]), strict=True)
            ]
            prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
            function = cgutils.get_or_insert_function(builder.module, prototype, symbol)
            builder.call(function, [builder.bitcast(pointer, cgutils.voidptr_t) for pointer in pointers])
            return context.get_dummy_value()

        return types.none(given), generate

    return call


_dgemm, _dsyevd, _dpotrf, _dpotri = (
    _routine(library, name)
    for library, name in (("blas", "dgemm"), ("lapack", "dsyevd"), ("lapack", "dpotrf"), ("lapack", "dpotri"))
)


@kernel
def gemm(a: Matrix, transpose_a: bool, b: Matrix, transpose_b: bool, kept: float, out: Matrix) -> None:
    """out = a b + kept × out, with either factor transposed."""
    first, second = _TRANSPOSED if transpose_b else _PLAIN, _TRANSPOSED if transpose_a else _PLAIN
    (rows, columns), depth = out.shape, a.shape[0] if transpose_a else a.shape[1]
    a_step, b_step = max(a.shape[1], 1), max(b.shape[1], 1)
    if out.size:
        _dgemm((first, second, columns, rows, depth, 1.0, b, b_step, a, a_step, kept, out, columns))


@kernel
def eigen(a: Matrix, values: Vector) -> bool:
    """Replace a symmetric matrix by its eigenvectors, one to a row. Returns whether that succeeded."""
    size, info = len(a), scratch((1,))
    work, integers = scratch((2 * size * size + 40 * size + 1,)), scratch((5 * size + 3,))
    info[0] = 0.0
    for i in range(size):
        for j in range(size):
            if not abs(a[i, j]) < math.inf:
                return False
    _dsyevd((_VECTORS, _LOWER, size, a, size, values, work, len(work), integers, len(integers), info))
    return not bits_of(info[0])


@kernel
def factor_upper(a: Matrix) -> bool:
    """Replace a symmetric matrix's upper triangle by the U with Uᵀ U = a. Returns whether it is positive definite."""
    info = scratch((1,))
    info[0] = 0.0
    if len(a):
        _dpotrf((_LOWER, len(a), a, len(a), info))
    return not bits_of(info[0])


@kernel
def invert_from_upper(a: Matrix) -> None:
    """After `factor_upper`, replace the upper triangle by that of the inverse of the matrix that was factored."""
    if len(a):
        _dpotri((_LOWER, len(a), a, len(a), scratch((1,))))
