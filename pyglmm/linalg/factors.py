"""Factoring and solving with large dense matrices during set-up, in a way that Ctrl-C can stop.

scipy.linalg's own wrappers hold the GIL for as long as LAPACK runs, so the same routines are called through ctypes.
"""

import ctypes
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address

from pyglmm.linalg.threads import one_blas_thread
from pyglmm.progress import interruptible


def pivoted_cholesky(matrix: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """A lower trapezoidal L and an order of the rows, such that L Lᵀ is the symmetric `matrix` in that order.

    L has as many columns as the matrix has rank: the factorisation stops when no pivot above `tolerance` is left.
    """
    lower, size = np.array(matrix.T, float, order="F"), len(matrix)
    pivots, rank = np.zeros(size, np.intc), np.zeros(1, np.intc)
    _call("lapack", "dpstrf", "L", size, lower, size, pivots, rank, float(tolerance), np.zeros(2 * size), 0)
    for j in range(1, rank[0]):
        lower[:j, j] = 0.0
    return lower[:, : rank[0]], pivots.astype(np.int64) - 1


def inverse_of_lower(lower: np.ndarray) -> np.ndarray:
    """The inverse of a lower triangular matrix."""
    inverse = np.array(lower, float, order="F")
    _call("lapack", "dtrtri", "L", "N", len(inverse), inverse, len(inverse), 0)
    return inverse


def solve_lower(lower: np.ndarray, rhs: np.ndarray, transposed: bool = False) -> np.ndarray:
    """L⁻¹ rhs, or L⁻ᵀ rhs, for a lower triangular L."""
    # BLAS sees a matrix that is stored by rows as its transpose, so it solves from the right with the other transpose.
    lower, out, (size, count) = np.asfortranarray(lower, float), np.array(rhs, float, order="C"), rhs.shape
    if count:
        _call("blas", "dtrsm", "R", "L", "N" if transposed else "T", "N", count, size, 1.0, lower, size, out, count)
    return out


def gram(matrix: np.ndarray) -> np.ndarray:
    """Give the product of a matrix's transpose with the matrix."""
    with one_blas_thread():
        return interruptible(np.matmul, matrix.T, matrix)


def _call(library: str, name: str, *arguments: str | int | float | np.ndarray) -> None:
    """Call a routine on one thread, so that its rounding and a seed's draws do not depend on the number of cores."""
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    routine = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(arguments))(address)
    with one_blas_thread():
        interruptible(routine, *map(_pointer, arguments))


def _pointer(value: str | int | float | np.ndarray) -> Any:
    """Point at a value, as Fortran takes all by reference. The pointer keeps its array alive, even after Ctrl-C."""
    if isinstance(value, str):
        return value.encode()
    array = value if isinstance(value, np.ndarray) else np.array(value, np.intc if isinstance(value, int) else float)
    return array.ctypes.data_as(ctypes.c_void_p)
