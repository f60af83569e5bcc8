"""Leading singular directions of cell matrices, and scales that equalise their variance."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from ifepanel._typing import Array, Matrix
from ifepanel.algebra.layout import Layout

_SMALL_SIDE = 110  # up to here, a full eigendecomposition beats Lanczos
SCALING_SWEEPS = 4


class Triplets(NamedTuple):
    left: Array
    values: Array
    right: Array


def leading_singular(
    matrix: Matrix, k: int, *, tol: float = 1e-2, plus: tuple[Array, Array] | None = None
) -> Triplets:
    """Return up to k leading singular triplets of `matrix`, plus A B' if `plus` is (A, B)."""
    if matrix.shape[0] < matrix.shape[1]:
        right, values, left = leading_singular(matrix.T, k, tol=tol, plus=plus and plus[::-1])
        return Triplets(left, values, right)
    side = matrix.shape[1]
    k = min(k, side)
    forward, backward = _product(matrix, plus), _product(matrix.T, plus and plus[::-1])
    if side <= max(3 * k, 20 if k <= 2 else _SMALL_SIDE):
        gram = matrix.T @ matrix if plus is None else backward(forward(np.eye(side)))
        gram = gram if isinstance(gram, np.ndarray) else gram.toarray()
        right = np.linalg.eigh(gram)[1][:, -k:]
    else:
        start = np.random.default_rng(0).standard_normal(side).astype(matrix.dtype)
        size = float(np.linalg.norm(forward(start))) ** 2 / side
        if size == 0:
            return Triplets(np.zeros((matrix.shape[0], k)), np.zeros(k), np.eye(side, k))
        gram = LinearOperator(
            (side, side), lambda v: backward(forward(v)) / size, dtype=start.dtype
        )
        right = eigsh(gram, k, v0=start, tol=tol, ncv=min(side, 2 * k + 12))[1]
    left = forward(right).astype(float)
    values = np.linalg.norm(left, axis=0)
    order = np.argsort(-values)
    left = left[:, order] / np.maximum(values[order], 1e-300)
    return Triplets(left, values[order], right[:, order].astype(float))


def _product(matrix: Matrix, plus: tuple[Array, Array] | None) -> Callable[[Array], Array]:
    if plus is None:
        return matrix.__matmul__
    return lambda vectors: matrix @ vectors + plus[0] @ (plus[1].T @ vectors)


def equalising_scales(layout: Layout, variance: Array) -> tuple[Array, Array]:
    """Return row and column multipliers under which `variance` averages one in each."""
    matrix = layout.matrix(variance + 1e-10 * variance.mean() + 1e-300)
    by_period = np.ones(layout.shape[1])
    for _ in range(SCALING_SWEEPS):
        by_entity = layout.counts / (matrix @ by_period)
        by_period = layout.period_counts / (matrix.T @ by_entity)
    return np.sqrt(by_entity), np.sqrt(by_period)


def scaled(layout: Layout, values: Array, by_entity: Array, by_period: Array) -> Array:
    """Multiply cell values by their row's and their column's scale, in single precision."""
    result = np.empty(layout.size, np.float32)
    for block in layout.blocks:
        scale = block.layout.expand(by_entity[block.entities, None], by_period[:, None])
        result[block.cells] = values[block.cells] * scale
    return result
