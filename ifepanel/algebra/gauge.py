"""The moves F → F + FG, Λ → Λ − ΛG', which leave π unchanged to first order."""

import numpy as np
from scipy.linalg import lapack

from ifepanel._typing import Array
from ifepanel.algebra.effects_hessian import EffectsHessian, apply_blocks

_JITTER = 1e-9
_STRONG = 4.0  # a factor's curvature over the ridge; a weaker one must stay free to vanish


def gauge_gram(blocks: Array, design: Array) -> Array:
    """Return the inner products, under `blocks`, of the moves G @ design for each element of G."""
    (b, _, n), a = blocks.shape, len(design)
    products = blocks.reshape(b * b, n) @ (design[:, None] * design).reshape(a * a, n).T
    return products.reshape(b, b, a, a).swapaxes(1, 2).reshape(a * b, a * b)


def solve_positive(gram: Array, rhs: Array) -> Array:
    """Solve with a matrix that may be singular; return zeros if it is not semidefinite."""
    factor = _cholesky(gram)
    return np.zeros_like(rhs) if factor is None else lapack.dpotrs(factor, rhs)[0]


def _cholesky(gram: Array) -> Array | None:
    factor, failed = lapack.dpotrf(gram + np.diag(_JITTER * gram.diagonal() + 1e-150))
    return None if failed else factor


class Gauge:
    """Keeps a Newton step at a balanced point out of those moves, among the strong factors.

    Along them the Hessian is all but singular and often indefinite, so a step would spend its
    whole length there and gain nothing.
    """

    def __init__(self, hessian: EffectsHessian) -> None:
        (entities, periods), r, ridge = hessian.sides, hessian.point.rank, hessian.ridge
        own, design = entities.coupling.own, entities.coupling.design
        curvature = np.minimum(
            *(
                np.einsum("aan->a", side.positive[:r, :r]) / side.blocks.shape[2]
                for side in hessian.sides
            )
        )
        self._strong = s = int(np.cumprod(curvature > _STRONG * ridge + 1e-100).sum())
        self._moved = slice(None) if s == r else np.r_[:s, r : len(own)]
        self._design = design if s == r else design[np.r_[:s, r : len(design)]]
        gram = gauge_gram(periods.positive[self._moved][:, self._moved], self._design)
        self._factor = _cholesky(gram) if gram.size else None
        self._blocks, self._bases = periods.positive, None
        if ridge and s and self._factor is not None:
            values = np.einsum("an,an->a", design[:s], design[:s])
            self._scale = ridge / (values + values[:, None])
            self._bases = [
                np.concatenate([side[:s], np.sqrt(ridge) * _orthonormal(side[r:])])
                for side in (own, design)
            ]

    def project(self, residual: Array) -> None:
        """Take from the periods' residual, in place, whatever asks for one of those moves."""
        if self._factor is not None:
            overlap = residual[self._moved] @ self._design.T
            excess = lapack.dpotrs(self._factor, overlap.ravel())[0]
            move = np.zeros((1, *residual.shape))
            move[0, self._moved] = excess.reshape(overlap.shape) @ self._design
            residual -= apply_blocks(self._blocks, move)[0]

    def relieve(self, moves: tuple[Array, Array], products: tuple[Array, Array]) -> None:
        """Take from a Hessian product the part of the ridge that rebalancing will give back."""
        if self._bases is None:
            return
        s, (own, design) = self._strong, self._bases
        by_entity, by_period = moves[0][:s] @ own.T, moves[1][:s] @ design.T
        imbalance = by_entity[:, :s] - by_period[:, :s]
        by_entity[:, :s] = imbalance = (imbalance + imbalance.T) * self._scale
        by_period[:, :s] = -imbalance
        products[0][:s] -= by_entity @ own
        products[1][:s] -= by_period @ design


def _orthonormal(rows: Array) -> Array:
    if len(rows) > 1:
        return np.linalg.qr(rows.T)[0].T
    return rows / np.sqrt(np.vdot(rows, rows) + 1e-300)
