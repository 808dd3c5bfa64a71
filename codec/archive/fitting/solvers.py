"""Solving normal equations: for weights on a grid, and for weights that may not be negative."""

import numpy as np

from codec.archive.fields import Integers
from codec.archive.fitting.products import Matrix
from codec.jit import float_kernel


def factorise(matrix: Matrix) -> Matrix:
    """The lower Cholesky factor. A feature that adds nothing new gets a column of zeros."""
    lower = np.zeros(matrix.shape)
    _factorise(np.ascontiguousarray(matrix), lower)
    return lower


@float_kernel
def _factorise(matrix: Matrix, lower: Matrix) -> None:
    for i in range(len(matrix)):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= lower[i, k] * lower[j, k]
            if j < i:
                lower[i, j] = rest / lower[j, j] if lower[j, j] > 0 else 0.0
            elif rest > 1e-13 * matrix[i, i]:
                lower[i, i] = np.sqrt(rest)


def solve_on_grid(lower: Matrix, steps: Matrix, limits: Matrix) -> Integers:
    """Weights that predict the last feature from the others, as multiples of their steps.

    Solving backwards lets the weights not yet rounded make up for those already rounded.
    """
    multiples = np.zeros(len(lower) - 1, np.int64)
    _substitute(lower, steps, limits, lower[-1].copy(), multiples)
    return multiples


@float_kernel
def _substitute(
    lower: Matrix, steps: Matrix, limits: Matrix, rest: Matrix, multiples: Integers
) -> None:
    for i in range(len(multiples) - 1, -1, -1):
        if lower[i, i] > 0:
            most = np.floor(limits[i] / steps[i])
            multiples[i] = min(max(np.rint(rest[i] / lower[i, i] / steps[i]), -most), most)
            for j in range(i):
                rest[j] -= lower[i, j] * multiples[i] * steps[i]


def solve_non_negative(matrix: Matrix) -> Matrix:
    """Weights of at least zero that predict the last feature, by coordinate descent."""
    weights = np.zeros(len(matrix) - 1)
    _descend(np.ascontiguousarray(matrix), weights)
    return weights


@float_kernel
def _descend(matrix: Matrix, weights: Matrix) -> None:
    size = len(weights)
    for _ in range(500):
        for i in range(size):
            if matrix[i, i] > 0:
                rest = matrix[size, i]
                for j in range(size):
                    rest -= matrix[i, j] * weights[j]
                weights[i] = max(weights[i] + rest / matrix[i, i], 0.0)
