"""Kernels for vectors and small dense matrices. The result goes into the last argument."""

import math

import numpy as np

from pyglmm.compiled import Matrix, Vector, kernel, plain_loop, scratch
from pyglmm.compiled.intrinsics import sum_of_products
from pyglmm.compiled.special import log


@kernel
def copy(source: Vector, out: Vector) -> None:
    for i in range(len(out)):
        out[i] = source[i]


@kernel
def add_scaled(factor: float, source: Vector, out: Vector) -> None:
    for i in range(len(out)):
        out[i] += factor * source[i]


@kernel
def dot(a: Vector, b: Vector) -> float:
    """Give the dot product, where `b` may be longer than `a`. Unlike a loop in the caller, this sum is vectorised."""
    return sum_of_products((a, b))


@kernel
def total(a: Vector) -> float:
    return sum_of_products((a,))


@kernel
def total_log(a: Vector) -> float:
    """The sum of the logarithms, which are taken a few hundred at a time so that their loop is vectorised."""
    logs, result = scratch((256,)), 0.0
    for start in range(0, len(a), len(logs)):
        part = a[start : start + len(logs)]
        for i in range(len(part)):
            logs[i] = log(part[i])
        result += total(logs[: len(part)])
    return result


@kernel
def multiply(a: Matrix, b: Matrix, out: Matrix) -> None:
    """Set `out` to the product a b. `b` may be very wide, and `a` a transposed view."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = a[i, 0] * b[0, j]
        for k in range(1, a.shape[1]):
            factor = a[i, k]
            for j in range(out.shape[1]):
                out[i, j] += factor * b[k, j]


@kernel
def outer(a: Matrix, out: Matrix) -> None:
    """Set `out` to a aᵀ. `a` may be very wide."""
    for i in range(len(a)):
        for j in range(i + 1):
            out[i, j] = out[j, i] = dot(a[i], a[j])


@kernel
def mirror(a: Matrix) -> None:
    """Copy the upper triangle into the lower one. It goes by strips, so that what is read stays in the cache."""
    for first in range(0, len(a), 16):
        for i in range(first + 1, len(a)):
            for j in range(np.uint64(first), np.uint64(min(first + 16, i))):
                plain_loop()
                a[np.uint64(i), j] = a[j, np.uint64(i)]


@kernel
def square_lower(lower: Matrix, out: Matrix) -> None:
    """Set `out` to Fᵀ F, for a lower triangular F."""
    for i in range(len(out)):
        for j in range(i + 1):
            value = 0.0
            for k in range(i, len(out)):
                plain_loop()
                value += lower[k, i] * lower[k, j]
            out[i, j] = out[j, i] = value


@kernel
def cholesky(a: Matrix, out: Matrix) -> float:
    """The lower triangular L with L Lᵀ = a; `out` may be `a`. Returns log|a|, finite if a is positive definite."""
    log_det = 0.0
    for i in range(len(out)):
        for j in range(i + 1):
            value = a[i, j]
            for k in range(j):
                plain_loop()
                value -= out[i, k] * out[j, k]
            if j < i:
                out[i, j], out[j, i] = value / out[j, j], 0.0
            else:
                out[i, i] = math.sqrt(value)
                log_det += math.log(value)
    return log_det


@kernel
def invert_lower(lower: Matrix, out: Matrix) -> None:
    for i in range(len(out)):
        out[i, i] = 1 / lower[i, i]
        for j in range(i):
            value = 0.0
            for k in range(j, i):
                plain_loop()
                value -= lower[i, k] * out[k, j]
            out[i, j], out[j, i] = value * out[i, i], 0.0


@kernel
def whitener(a: Matrix, out: Matrix) -> float:
    """The lower triangular F with Fᵀ F = a⁻¹, for the leading block of `a` of the size of `out`. Returns log|a|."""
    lower = scratch(out.shape)
    log_det = cholesky(a, lower)
    invert_lower(lower, out)
    return log_det


@kernel
def invert(a: Matrix, out: Matrix) -> float:
    """The inverse of the leading block of `a` of the size of `out`, which may be `a`. Returns log|a|."""
    root = scratch(out.shape)
    log_det = whitener(a, root)
    square_lower(root, out)
    return log_det


@kernel
def pull_back_cholesky(lower: Matrix, gradient: Matrix) -> None:
    """Replace the lower triangle of a gradient by L with the symmetric gradient by L Lᵀ (Murray 2016)."""
    size = len(lower)
    inverse, inner, half = scratch(lower.shape), scratch(lower.shape), scratch(lower.shape)
    for i in range(size):
        for j in range(i + 1):
            value = 0.0
            for k in range(i, size):
                plain_loop()
                value += lower[k, i] * gradient[k, j]
            inner[i, j] = inner[j, i] = value / 2
    invert_lower(lower, inverse)
    multiply(inverse.T, inner, half)
    multiply(half, inverse, gradient)


@kernel
def pull_back_precision(precision: Matrix, gradient: Matrix, count: int, out: Matrix) -> None:
    """From a gradient M by P = Σ⁻¹, set the gradient by Σ, with -count log|Σ| / 2 added: -P M P - count P / 2."""
    half, whole = scratch(precision.shape), scratch(precision.shape)
    multiply(precision, gradient, half)
    multiply(half, precision, whole)
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] = -0.5 * (whole[i, j] + whole[j, i] + count * precision[i, j])
