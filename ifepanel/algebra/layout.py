"""Where the observed cells lie in the N x T grid, and the few products that solvers need.

Cell values are flat arrays, sorted by entity and then by period.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from copy import copy
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ifepanel import _compiled
from ifepanel._typing import Array, Matrix

BLOCK_CELLS = 32_768  # a block's temporaries stay in cache
DENSE_SHARE = 0.3  # with fewer cells observed, a sparse matrix is faster and smaller
_LONG_RUN = 16
_CACHED_CELLS = 1_000_000
_FEW_SPARSE_COLUMNS, _FEW_DENSE_COLUMNS = 3, 9


class Block(NamedTuple):
    """Consecutive entities, their cells and their own layout."""

    entities: slice
    cells: slice
    layout: Layout


class Layout(ABC):
    is_sparse = False

    def __init__(self, counts: Array, period: Array, n_periods: int) -> None:
        self.counts, self.period = counts, np.ascontiguousarray(period, np.int32)
        self.shape = (len(counts), n_periods)
        self.size = len(period)
        self.starts = np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])

    @property
    def for_kernel(self) -> tuple[Array, Array, int, bool]:
        return self.starts, self.period, self.shape[1], self.is_sparse

    def expand(self, left: Array, right: Array) -> Array:
        """Evaluate `left @ right.T` on the observed cells."""
        if _compiled.kernel is None or not left.dtype == right.dtype == float:
            return self._expand(left, right)
        _compiled.kernel.expand(self.for_kernel, left.T, right.T, cells := np.empty(self.size))
        return cells

    def add_sums(
        self,
        values: Array,
        scale: Array | None,
        designs: tuple[Array, Array],
        totals: tuple[Array, Array],
    ) -> None:
        """Add to `totals` Σ_t m designs[0] by entity and Σ_i m designs[1] by period.

        Each row of `values`, times `scale`, is one m. A design is (width, labels), and a total
        (rows, width, labels).
        """
        if _compiled.kernel is not None:
            scale = None if scale is None else _compiled.packed(scale)
            values = _compiled.packed(values)
            return _compiled.kernel.sums(self.for_kernel, values, scale, *designs, *totals)
        rows = values if scale is None else (row * scale for row in values)
        for k, matrix in enumerate(self._matrices(rows)):
            totals[0][k] += times(matrix, designs[0].T).T
            totals[1][k] += times(matrix.T, designs[1].T).T

    @abstractmethod
    def matrix(self, values: Array) -> Matrix:
        """Arrange cell values as an N x T matrix, with zeros in missing cells."""

    @abstractmethod
    def _expand(self, left: Array, right: Array) -> Array: ...

    def _matrices(self, rows: Iterable[Array]) -> Iterator[Matrix]:
        """Yield each row's matrix, which the next may overwrite."""
        return map(self.matrix, rows)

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
        if n_blocks == 1:
            return [Block(slice(0, self.shape[0]), slice(0, self.size), copy(self))]
        edges = np.unique(np.searchsorted(self.starts, np.linspace(0, self.size, n_blocks + 1)))
        blocks = []
        for first, last in pairwise(edges):
            entities, cells = slice(first, last), slice(self.starts[first], self.starts[last])
            part = type(self)(self.counts[entities], self.period[cells], self.shape[1])
            blocks.append(Block(entities, cells, part))
        return blocks


class FullLayout(Layout):
    """Every cell is observed."""

    def _expand(self, left: Array, right: Array) -> Array:
        return np.dot(left, right.T).ravel()

    def matrix(self, values: Array) -> Array:
        return values.reshape(self.shape)


class MaskedLayout(Layout):
    """Most cells are observed, so products go through a dense grid."""

    @cached_property
    def _where(self) -> Array:
        """The observed cells' places in the grid; a mask is faster if they come in long runs."""
        position = self.per_cell(np.arange(self.shape[0]) * self.shape[1]) + self.period
        if np.count_nonzero(np.diff(position) > 1) * _LONG_RUN > self.size:
            return position
        mask = np.zeros(self.shape[0] * self.shape[1], bool)
        mask[position] = True
        return mask

    def _expand(self, left: Array, right: Array) -> Array:
        return np.dot(left, right.T).ravel()[self._where]

    def matrix(self, values: Array) -> Array:
        grid = np.zeros(self.shape[0] * self.shape[1], values.dtype)
        grid[self._where] = values
        return grid.reshape(self.shape)

    def _matrices(self, rows: Iterable[Array]) -> Iterator[Matrix]:
        grid = np.zeros(self.shape)
        for row in rows:
            grid.ravel()[self._where] = row
            yield grid


class SparseLayout(Layout):
    """Few cells are observed: nothing of size N x T is ever formed."""

    is_sparse = True

    def _expand(self, left: Array, right: Array) -> Array:
        return (self.per_cell(left) * right.take(self.period, axis=0)) @ np.ones(left.shape[1])

    def _matrices(self, rows: Iterable[Array]) -> Iterator[Matrix]:
        # Building a sparse matrix costs more than a block's product, so one serves every row.
        matrix = self.matrix(np.empty(self.size))
        for matrix.data in rows:
            yield matrix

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
    if share == 1:
        return FullLayout(counts, period, n_periods)
    if share >= DENSE_SHARE:
        return MaskedLayout(counts, period, n_periods)
    return SparseLayout(counts, period, n_periods)
