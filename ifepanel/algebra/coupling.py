"""The part of the effects' Hessian that links entities with periods."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ifepanel import _compiled
from ifepanel._runtime import share
from ifepanel._typing import Array, Matrix
from ifepanel.algebra.layout import BLOCK_CELLS, Block, Layout, times
from ifepanel.algebra.point import Point

_WIDE = 30  # beyond this many column pairs it is cheaper to pass through the cells


class Coupling:
    """What a move of the periods' effects adds to the entities' gradient; or, transposed, back.

    In the first direction `own` holds λ and `design` f, each as (width, labels).
    """

    def __init__(self, layout: Layout, point: Point, curvature: Array, score: Array | None) -> None:
        self._layout, self._to_periods = layout, False
        self._rank = 0 if score is None else point.rank
        self._cells = [_compiled.packed(part) for part in (curvature, score) if part is not None]
        self._matrices: dict[int, Matrix] = {}  # shared with the transpose
        self.own, self.design = point.entity_design.T.copy(), point.period_design.T.copy()

    def transposed(self) -> Coupling:
        other = object.__new__(Coupling)
        vars(other).update(vars(self))
        other.own, other.design, other._to_periods = self.design, self.own, not self._to_periods
        return other

    def _matrix(self, which: int) -> Matrix:
        if which not in self._matrices:
            self._matrices[which] = self._layout.matrix(self._cells[which])
        return self._matrices[which]

    def _oriented(self, matrix: Matrix) -> Matrix:
        return matrix.T if self._to_periods else matrix

    @property
    def weights(self) -> Matrix:
        """The curvature, with one row for each label that is pulled."""
        return self._oriented(self._matrix(0))

    def pull(self, moves: Array, with_score: bool = True) -> Array:
        """Return Σ_t w_it f_t (λ_i' move_t) + g_it move_t for each of a stack of moves."""
        (k, width, _), r = moves.shape, self._rank * with_score
        pairs = width * len(self.design)
        if not (k and pairs):
            return np.zeros((k, len(self.design), self.own.shape[1]))
        if _compiled.kernel is not None:
            parts = self._layout.parts
            if len(parts) == 1:
                return self._by_kernel(moves, r, parts[0])
            found = share(partial(self._by_kernel, moves, r), parts)
            return np.sum(found, axis=0) if self._to_periods else np.concatenate(found, axis=2)
        if pairs > _WIDE:
            pulled = np.array([self._through_cells(move) for move in moves])
        else:
            pulled = self._through_pairs(moves)
        if r:
            pulled[:, :r] += self._times(self._matrix(1), moves[:, :r]).reshape(k, r, -1)
        return pulled

    def for_kernel(self, with_score: bool) -> tuple[Any, ...]:
        """Return the layout, the cells and the columns, for a pull that takes no threads."""
        cells = self._cells[0], self._cells[-1], self._rank * with_score
        return self._layout.for_kernel, *cells, self.own, self.design

    def _by_kernel(self, moves: Array, rank: int, part: Block) -> Array:
        (n, t), cells, width = part.layout.shape, part.cells, len(self.design)
        if self._to_periods:
            sides = self.design[:, part.entities], self.own, moves[:, :, part.entities]
        else:
            sides = self.own[:, part.entities], self.design, moves
        pulled = np.zeros((len(moves), width, t if self._to_periods else n))
        given = part.layout.for_kernel, self._cells[0][cells], self._cells[-1][cells], rank
        _compiled.kernel.pull(*given, self._to_periods, *sides, pulled)
        return pulled

    def _times(self, matrix: Matrix, rows: Array) -> Array:
        return times(self._oriented(matrix), rows.reshape(-1, rows.shape[-1]).T).T

    def _through_pairs(self, moves: Array) -> Array:
        sums = self._times(self._matrix(0), self.design[:, None] * moves[:, None])
        sums = np.ascontiguousarray(sums).reshape(len(moves), -1, *self.own.shape)
        return np.einsum("kabn,bn->kan", sums, self.own)

    def _through_cells(self, move: Array) -> Array:
        left, right = (move, self.own) if self._to_periods else (self.own, move)
        weights, design = self._matrix(0), self.design
        if self._layout.is_sparse:
            cells = self._layout.matrix(self._cells[0] * self._layout.expand(left.T, right.T))
            return self._times(cells, design)
        pulled = np.zeros((len(design), self.own.shape[1]))
        height = max(16, 2 * BLOCK_CELLS // weights.shape[1])
        for first in range(0, len(weights), height):
            strip = slice(first, first + height)
            cells = left[:, strip].T @ right
            cells *= weights[strip]
            if self._to_periods:
                pulled += design[:, strip] @ cells
            else:
                pulled[:, strip] = design @ cells.T
        return pulled
