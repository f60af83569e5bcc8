"""Where the observed cells lie in the N x T grid, and the few products that solvers need.

Cell values are flat arrays, sorted by entity and then by period.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ifepanel._typing import Array, Matrix

BLOCK_CELLS = 32_768  # a block's temporaries stay in cache
DENSE_SHARE = 0.3  # with fewer cells observed, a sparse matrix is faster and smaller
_CACHED_CELLS = 1_000_000
_FEW_SPARSE_COLUMNS, _FEW_DENSE_COLUMNS = 3, 9


class Block(NamedTuple):
    """Consecutive entities, their cells and their own layout."""

    entities: slice
    cells: slice
    layout: Layout


class Layout(ABC):
    def __init__(self, counts: Array, period: Array, n_periods: int) -> None:
        self.counts, self.period = counts, period
        self.shape = (len(counts), n_periods)
        self.size = len(period)
        self.starts = np.concatenate([[0], np.cumsum(counts)])

    @abstractmethod
    def expand(self, left: Array, right: Array) -> Array:
        """Evaluate `left @ right.T` on the observed cells."""

    @abstractmethod
    def matrix(self, values: Array) -> Matrix:
        """Arrange cell values as an N x T matrix, with zeros in missing cells."""

    def sums(self, values: Array, by_period: Array, by_entity: Array) -> tuple[Array, Array]:
        """Return M @ by_period and M' @ by_entity for the matrix M of each row of `values`."""
        left = np.empty((len(values), self.shape[0], by_period.shape[1]))
        right = np.empty((len(values), self.shape[1], by_entity.shape[1]))
        for k, row in enumerate(values):
            matrix = self.matrix(row)
            left[k], right[k] = matrix @ by_period, matrix.T @ by_entity
        return left, right

    def per_cell(self, by_entity: Array) -> Array:
        return np.repeat(by_entity, self.counts, axis=0)

    @property
    def entity(self) -> Array:
        return self.per_cell(np.arange(self.shape[0], dtype=np.int32))

    @cached_property
    def period_counts(self) -> Array:
        return np.bincount(self.period, minlength=self.shape[1])

    @cached_property
    def blocks(self) -> list[Block]:
        # Each block also returns sums for every period, so it must hold several entities.
        n_blocks = max(1, round(self.size / max(BLOCK_CELLS, 16 * self.shape[1])))
        edges = np.unique(np.searchsorted(self.starts, np.linspace(0, self.size, n_blocks + 1)))
        blocks = []
        for first, last in pairwise(edges):
            entities, cells = slice(first, last), slice(self.starts[first], self.starts[last])
            part = type(self)(self.counts[entities], self.period[cells], self.shape[1])
            blocks.append(Block(entities, cells, part))
        return blocks


class FullLayout(Layout):
    """Every cell is observed."""

    def expand(self, left: Array, right: Array) -> Array:
        return np.dot(left, right.T).ravel()

    def matrix(self, values: Array) -> Array:
        return values.reshape(self.shape)

    def sums(self, values: Array, by_period: Array, by_entity: Array) -> tuple[Array, Array]:
        stack = values.reshape(len(values), *self.shape)
        return stack @ by_period, (by_entity.T @ stack).swapaxes(1, 2)


class MaskedLayout(Layout):
    """Most cells are observed, so products go through a dense grid."""

    @cached_property
    def _position(self) -> Array:
        return self.per_cell(np.arange(self.shape[0]) * self.shape[1]) + self.period

    def expand(self, left: Array, right: Array) -> Array:
        return np.dot(left, right.T).take(self._position)

    def matrix(self, values: Array) -> Array:
        grid = np.zeros(self.shape[0] * self.shape[1], values.dtype)
        grid[self._position] = values
        return grid.reshape(self.shape)


class SparseLayout(Layout):
    """Few cells are observed: nothing of size N x T is ever formed."""

    def expand(self, left: Array, right: Array) -> Array:
        return (self.per_cell(left) * right.take(self.period, axis=0)) @ np.ones(left.shape[1])

    def sums(self, values: Array, by_period: Array, by_entity: Array) -> tuple[Array, Array]:
        # Building a sparse matrix costs more than a block's product, so one serves every row.
        matrix = self.matrix(values[0])
        transposed, left, right = matrix.T, [], []
        for row in values:
            matrix.data = transposed.data = row
            left.append(times(matrix, by_period))
            right.append(times(transposed, by_entity))
        return np.array(left), np.array(right)

    def matrix(self, values: Array) -> Matrix:
        pointers = self.starts.astype(self.period.dtype)
        return sparse.csr_array((values, self.period, pointers), self.shape)


def times(matrix: Matrix, columns: Array) -> Array:
    """Return `matrix @ columns`, in the way that is fastest for a few columns."""
    width = columns.shape[1]
    if isinstance(matrix, np.ndarray):
        if matrix.size > _CACHED_CELLS and 1 < width <= _FEW_DENSE_COLUMNS:
            return _times_in_strips(matrix, columns)
    elif 1 < width <= _FEW_SPARSE_COLUMNS:
        return np.array([matrix @ column for column in columns.T]).T
    return matrix @ columns


def _times_in_strips(matrix: Array, columns: Array) -> Array:
    """BLAS first copies a large matrix, which costs more than a narrow product with it."""
    stored = matrix if matrix.flags.c_contiguous else matrix.T
    height = max(16, BLOCK_CELLS // stored.shape[1])
    strips = [slice(first, first + height) for first in range(0, len(stored), height)]
    if stored is matrix:
        columns = np.asfortranarray(columns)
        return np.concatenate([stored[strip] @ columns for strip in strips])
    total = np.zeros((columns.shape[1], len(matrix)), np.result_type(matrix, columns))
    for strip in strips:
        total += columns[strip].T @ stored[strip]
    return total.T


def make_layout(entity: Array, period: Array) -> Layout:
    """Choose the layout for sorted cells whose codes leave no entity or period out."""
    counts, n_periods = np.bincount(entity), int(period.max()) + 1
    share = len(entity) / (len(counts) * n_periods)
    period = period.astype(np.int32, copy=False)
    if share == 1:
        return FullLayout(counts, period, n_periods)
    if share >= DENSE_SHARE:
        return MaskedLayout(counts, period, n_periods)
    return SparseLayout(counts, period, n_periods)
