"""Products with a matrix of one-byte codes, whose rows are centred as they are read."""

import numpy as np

from pyglmm.compiled import Bytes, Indices, Struct, Vector, kernel


class Codes(Struct):
    """Row j stands for (codes[j] - centres[j]) × steps[j], but for its gaps, which stand for 0."""

    codes: Bytes
    centres: Vector
    steps: Vector
    starts: Indices  # of each row's gaps
    gaps: Indices


@kernel
def row_times(matrix: Codes, j: int, x: Vector) -> float:
    """With as many of the row's first elements as x has."""
    row, centre, value = matrix.codes[j], matrix.centres[j], 0.0
    for i in range(len(x)):
        value += (np.int32(row[i]) - centre) * x[i]
    for i in matrix.gaps[matrix.starts[j] : matrix.starts[j + 1]]:
        if i < len(x):
            value -= (row[i] - centre) * x[i]
    return value * matrix.steps[j]


@kernel
def add_row(matrix: Codes, j: int, factor: float, weights: Vector, out: Vector) -> None:
    """out += factor × weights × the row."""
    row, slope = matrix.codes[j], factor * matrix.steps[j]
    shift = -slope * matrix.centres[j]
    for i in range(len(out)):
        out[i] += weights[i] * (slope * np.int32(row[i]) + shift)
    for i in matrix.gaps[matrix.starts[j] : matrix.starts[j + 1]]:
        out[i] -= weights[i] * (slope * row[i] + shift)


@kernel
def weighted_squares(matrix: Codes, weights: Vector, work: Vector, out: Vector) -> None:
    """Each row's weighted sum of squares."""
    for j in range(len(out)):
        work[:] = 0.0
        add_row(matrix, j, 1.0, weights, work)
        out[j] = row_times(matrix, j, work)
