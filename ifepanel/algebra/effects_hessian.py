"""The Hessian in the effects: block diagonal on each side, coupled through one cell matrix."""

from functools import cached_property

import numpy as np

from ifepanel._typing import Array, Matrix
from ifepanel.algebra.layout import Layout, times
from ifepanel.algebra.point import Point

_WIDE = 30  # beyond this many column pairs it is cheaper to pass through the cells
_JITTER = 1e-11


def outer_rows(left: Array, right: Array) -> Array:
    """Return the flattened outer product of each row of `left` with that of `right`."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


def gram_blocks(matrix: Matrix, point: Point) -> tuple[Array, Array]:
    """Return Σ_t m f f' for each entity and Σ_i m λ λ' for each period."""

    def side(cells: Matrix, design: Array) -> Array:
        width = design.shape[1]
        return times(cells, outer_rows(design, design)).reshape(cells.shape[0], width, width)

    return side(matrix, point.period_design), side(matrix.T, point.entity_design)


def add_ridge(blocks: tuple[Array, Array], rank: int, ridge: float) -> tuple[Array, Array]:
    by_entity, by_period = (
        side + np.diag(ridge * (np.arange(side.shape[1]) < rank)) for side in blocks
    )
    return by_entity, by_period


def invert_blocks(blocks: Array) -> Array:
    """Invert positive semidefinite blocks; a jitter that ignores units guards singular ones."""
    width = blocks.shape[1]
    diagonal = np.abs(np.einsum("nkk->nk", blocks))
    if not blocks.size:
        return blocks
    guard = _JITTER * diagonal + 1e-18 * diagonal.mean(axis=0) + 1e-150
    # Gauss-Jordan on all blocks at once: LAPACK's call for each costs more than its arithmetic.
    work = _labels_last(blocks + guard[:, :, None] * np.eye(width))
    for j in range(width):
        pivot, column = work[j, j].copy(), work[:, j].copy()
        work[:, j], work[j, j], column[j] = 0, 1, 0
        work[j] /= pivot
        work -= column[:, None] * work[j]
    return np.moveaxis(work, -1, 0)


def _labels_last(blocks: Array) -> Array:
    return np.ascontiguousarray(np.moveaxis(blocks, 0, -1))


def _apply(blocks: Array, vectors: Array) -> Array:
    """Multiply vectors (k, n, b) by blocks (a, b, n); einsum is fast with the long axis last."""
    return np.einsum("abn,kbn->kan", blocks, vectors.swapaxes(1, 2).copy()).swapaxes(1, 2)


class EffectsHessian:
    """Acts on stacks (k, size) of vectors in the effects.

    With `score` it is the exact Hessian; without, the Gram matrix of a weighted projection.
    `metric` is a positive stand-in for a curvature that may be negative. With `rough`, the
    coupling between the sides is held in single precision, which is enough for a Newton step.
    """

    def __init__(
        self,
        layout: Layout,
        point: Point,
        curvature: Array,
        *,
        ridge: float = 0.0,
        score: Array | None = None,
        metric: Array | None = None,
        rough: bool = False,
    ) -> None:
        self.layout, self.point, self.ridge = layout, point, ridge
        self._curvature, self._score, self._metric = curvature, score, metric
        self._dtype = np.float32 if rough else np.float64

    @cached_property
    def _weights(self) -> Matrix:
        return self.layout.matrix(self._curvature.astype(self._dtype, copy=False))

    @cached_property
    def _scores(self) -> Matrix:
        if self._score is None:
            return None
        return self.layout.matrix(self._score.astype(self._dtype, copy=False))

    @cached_property
    def blocks(self) -> tuple[Array, Array]:
        exact = self._weights if self._dtype is np.float64 else self.layout.matrix(self._curvature)
        return add_ridge(gram_blocks(exact, self.point), self.point.rank, self.ridge)

    @cached_property
    def _inverses(self) -> list[Array]:
        blocks = self.blocks
        if self._metric is not None:
            positive = gram_blocks(self.layout.matrix(self._metric), self.point)
            blocks = add_ridge(positive, self.point.rank, self.ridge)
        return [_labels_last(invert_blocks(side)) for side in blocks]

    @cached_property
    def _diagonal(self) -> list[Array]:
        return [_labels_last(side) for side in self.blocks]

    def precondition(self, vectors: Array) -> Array:
        sides = zip(self._inverses, self.point.split_effects(vectors), strict=True)
        return join(*(_apply(inverse, part) for inverse, part in sides))

    def multiply(self, vectors: Array) -> Array:
        point, r = self.point, self.point.rank
        by_entity, by_period = point.split_effects(vectors)
        left, right = map(_apply, self._diagonal, (by_entity, by_period))
        periods, entities = point.period_design, point.entity_design
        pairs = periods.shape[1] * entities.shape[1]
        if pairs > _WIDE:
            for k in range(len(vectors)):
                left[k] += self._through_cells(entities, by_period[k]) @ periods
                right[k] += self._through_cells(by_entity[k], periods).T @ entities
        elif pairs and len(vectors):
            left += _couple(self._weights, periods, by_period, entities)
            right += _couple(self._weights.T, entities, by_entity, periods)
        if r and self._scores is not None:
            for k in range(len(vectors)):
                left[k, :, :r] += times(self._scores, by_period[k, :, :r].astype(self._dtype))
                right[k, :, :r] += times(self._scores.T, by_entity[k, :, :r].astype(self._dtype))
        return join(left, right)

    def _through_cells(self, left: Array, right: Array) -> Matrix:
        return self.layout.matrix(self._curvature * self.layout.expand(left, right))


def join(by_entity: Array, by_period: Array) -> Array:
    """Undo `Point.split_effects` on a stack."""
    k = len(by_entity)
    sizes = [side.shape[1] * side.shape[2] for side in (by_entity, by_period)]
    return np.concatenate([by_entity.reshape(k, sizes[0]), by_period.reshape(k, sizes[1])], axis=1)


def _couple(weights: Matrix, design: Array, moves: Array, own: Array) -> Array:
    """Return Σ_t w_it design_t (own_i' move_t) for each move, in one pass over the weights."""
    k, t, b = moves.shape
    products = design.T.copy()[:, None] * moves.swapaxes(1, 2).copy()[:, None]
    sums = times(weights, products.reshape(-1, t).T.astype(weights.dtype))
    sums = sums.T.astype(float, order="C").reshape(k, -1, b, len(own))
    return np.einsum("kabn,bn->kan", sums, own.T.copy()).swapaxes(1, 2)
