"""Solving normal equations: for weights on a grid, and for weights that may not be negative."""

import numpy as np

from codec.archive.fitting.products import Matrix
from codec.bitstream.fields import Integers
from codec.jit import float_kernel


def factorise(matrices: Matrix) -> Matrix:
    """The lower Cholesky factor of each. A feature that adds nothing new gets a column of zeros."""
    factors = np.zeros(matrices.shape)
    _factorise(np.ascontiguousarray(matrices), factors)
    return factors


def solve_on_grid(factors: Matrix, steps: Matrix, limits: Matrix) -> Integers:
    """For each factor, weights that predict the last feature, as multiples of their steps.

    Solving backwards lets the weights not yet rounded make up for those already rounded.
    """
    multiples = np.zeros((len(factors), len(steps)), np.int64)
    _substitute(factors, steps, limits, factors[:, -1].copy(), multiples)
    return multiples


def solve_non_negative(matrix: Matrix) -> Matrix:
    """Weights of at least zero that predict the last feature, by coordinate descent."""
    weights = np.zeros(len(matrix) - 1)
    _descend(np.ascontiguousarray(matrix), weights)
    return weights


@float_kernel
def _factorise(matrices: Matrix, factors: Matrix) -> None:
    for index in range(len(matrices)):
        matrix, lower = matrices[index], factors[index]
        for i in range(len(matrix)):
            for j in range(i + 1):
                rest = matrix[i, j]
                for k in range(j):
                    rest -= lower[i, k] * lower[j, k]
                if j < i:
                    lower[i, j] = rest / lower[j, j] if lower[j, j] > 0 else 0.0
                elif rest > 1e-13 * matrix[i, i]:
                    lower[i, i] = np.sqrt(rest)


@float_kernel
def _substitute(
    factors: Matrix, steps: Matrix, limits: Matrix, rests: Matrix, multiples: Integers
) -> None:
    for index in range(len(factors)):
        lower, rest = factors[index], rests[index]
        for i in range(len(steps) - 1, -1, -1):
            if lower[i, i] > 0:
                most = np.floor(limits[i] / steps[i])
                multiple = min(max(np.rint(rest[i] / lower[i, i] / steps[i]), -most), most)
                multiples[index, i] = multiple
                for j in range(i):
                    rest[j] -= lower[i, j] * multiple * steps[i]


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
