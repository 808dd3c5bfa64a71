"""Solving normal equations: for weights on a grid, and for weights that may not be negative."""

import numpy as np

from codec.archive.fitting.products import Matrix
from codec.bitstream.fields import Integers
from codec.jit import float_kernel, inline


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


def rank_features(matrix: Matrix, kept: list[int]) -> tuple[Integers, Matrix]:
    """The features by their use in predicting the last, and the squared error that each saves.

    By backward elimination, so a saving counts what those ranked before it cannot make up for.
    The features that are `kept` rank first.
    """
    order, savings = np.empty(len(matrix) - 1, np.int64), np.zeros(len(matrix) - 1)
    savings[kept] = np.inf
    _eliminate(matrix.copy(), order, savings, np.empty(len(matrix)))
    return order, savings[order]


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
def _eliminate(matrix: Matrix, order: Integers, savings: Matrix, room: Matrix) -> None:
    for feature in range(len(order)):
        order[feature] = feature
        _sweep(matrix, feature, room)
    for left in range(len(order), 0, -1):
        weakest, least = 0, np.inf
        for place in range(left):
            feature = order[place]
            saving = savings[feature] + matrix[-1, feature] ** 2 / abs(matrix[feature, feature])
            if saving < least:
                weakest, least = place, saving
        feature = order[weakest]
        order[weakest], order[left - 1], savings[feature] = order[left - 1], feature, least
        for row in range(len(matrix)):
            room[row] = matrix[feature, row] / matrix[feature, feature]
        for place in range(left):
            row = order[place] if place < left - 1 else len(order)
            _subtract(matrix[row], matrix[row, feature], room)


@inline
def _sweep(matrix: Matrix, pivot: int, room: Matrix) -> None:
    """A step of Gauss-Jordan inversion in place, which keeps the matrix symmetric."""
    diagonal = matrix[pivot, pivot]
    for column in range(len(matrix)):
        room[column] = matrix[pivot, column] / diagonal
    for row in range(len(matrix)):
        _subtract(matrix[row], matrix[row, pivot], room)
    for other in range(len(matrix)):
        matrix[pivot, other] = matrix[other, pivot] = room[other]
    matrix[pivot, pivot] = -1 / diagonal


@inline
def _subtract(row: Matrix, factor: float, other: Matrix) -> None:
    for column in range(len(row)):
        row[column] -= factor * other[column]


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
