"""Linear algebra on small matrices, for which a call of LAPACK would cost more than the work."""

import math

import numpy as np

from pmsym._common import Floats
from pmsym._compat.jit import allocating, helper, reordered


@reordered
def dot(a: Floats, b: Floats, count: int) -> float:
    """Inner product of the first `count` entries."""
    total = 0.0
    for k in range(count):
        total += a[k] * b[k]
    return total


@helper
def add_to(vector: Floats, multiple: float, other: Floats) -> None:
    """Add a multiple of another vector to a vector, in place."""
    if multiple:
        for j in range(len(vector)):
            vector[j] += multiple * other[j]


@allocating
def combine_rows(vector: Floats, matrix: Floats) -> Floats:
    """vectorᵀ·matrix."""
    product = np.zeros(matrix.shape[1])
    for i in range(len(matrix)):
        add_to(product, vector[i], matrix[i])
    return product


@allocating
def dot_rows(matrix: Floats, vector: Floats) -> Floats:
    """matrix·vector."""
    product = np.empty(len(matrix))
    for i in range(len(matrix)):
        product[i] = dot(matrix[i], vector, matrix.shape[1])
    return product


@helper
def cholesky(matrix: Floats, least_pivot: float) -> None:
    """Overwrite a symmetric matrix's lower triangle with its Cholesky factor.

    Rounding cannot take a squared pivot below `least_pivot`. If that is 0, a matrix that is not
    positive definite gets a pivot of 0.
    """
    for j in range(len(matrix)):
        pivot_row = matrix[j]
        pivot_row[j] = math.sqrt(max(pivot_row[j] - dot(pivot_row, pivot_row, j), least_pivot))
        reciprocal = 1.0 / pivot_row[j]
        for i in range(j + 1, len(matrix)):
            matrix[i, j] = (matrix[i, j] - dot(matrix[i], pivot_row, j)) * reciprocal


@helper
def solve_lower(lower: Floats, vector: Floats) -> None:
    """Overwrite a vector with L⁻¹ times it."""
    for i in range(len(vector)):
        vector[i] = (vector[i] - dot(lower[i], vector, i)) / lower[i, i]


@helper
def solve_transposed(lower: Floats, vector: Floats) -> None:
    """Overwrite a vector with L⁻ᵀ times it."""
    for i in range(len(vector) - 1, -1, -1):
        solved = vector[i] / lower[i, i]
        vector[i] = solved
        for j in range(i):
            vector[j] -= lower[i, j] * solved


@allocating
def triangular_inverse(lower: Floats) -> Floats:
    """Inverse of the lower triangle of a matrix."""
    size = len(lower)
    # The inverse is built by columns, as rows of its transpose, so that every sum is a `dot`.
    transposed = np.zeros((size, size))
    inverse = np.zeros((size, size))
    for i in range(size):
        reciprocal = 1.0 / lower[i, i]
        for j in range(i + 1):
            known = dot(lower[i, j:], transposed[j, j:], i - j)
            transposed[j, i] = inverse[i, j] = ((i == j) - known) * reciprocal
    return inverse
