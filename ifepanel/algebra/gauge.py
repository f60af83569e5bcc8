"""The moves F → F + FG, Λ → Λ − ΛG', which leave π unchanged to first order."""

import numpy as np
from scipy.linalg import lapack

from ifepanel._typing import Array
from ifepanel.algebra.effects_hessian import EffectsHessian, apply_blocks

_JITTER = 1e-9
_STRONG = 4.0  # a factor's curvature over the ridge; a weaker one must stay free to vanish
_NONE = np.zeros((0, 0))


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
    jittered = gram.copy()
    jittered.ravel()[:: len(gram) + 1] += _JITTER * gram.diagonal() + 1e-150
    factor, failed = lapack.dpotrf(jittered)
    return None if failed else factor


class Gauge:
    """Keeps a Newton step at a balanced point out of those moves, among the strong factors.

    Along them the Hessian is all but singular and often indefinite, so a step would spend its
    whole length there and gain nothing.
    """

    def __init__(self, hessian: EffectsHessian, active: bool = True) -> None:
        """An inactive gauge changes nothing. `solver` is then empty, and so is the `relief`."""
        (entities, periods), r, ridge = hessian.sides, hessian.point.rank, hessian.ridge
        own, design, self._blocks = (
            entities.coupling.own,
            entities.coupling.design,
            periods.positive,
        )
        self.design, self.solver = design, _NONE
        self.relief = _NONE, own[:0], design[:0]
        if not (active and r):
            return
        s = min(_count_strong(side.positive, r, ridge) for side in hessian.sides)
        gram, held = gauge_gram(self._blocks, design), np.ones((len(own), len(design)), bool)
        held[s:r] = held[:, s:r] = False
        self.solver = _inverse_among(gram, held.ravel())
        if ridge and s and self.solver.size:
            values = np.einsum("an,an->a", design[:s], design[:s])
            self.relief = (
                ridge / (values + values[:, None]),
                _basis(own, s, r, ridge),
                _basis(design, s, r, ridge),
            )

    def project(self, residual: Array) -> None:
        """Take from the periods' residual, in place, whatever asks for one of those moves."""
        if self.solver.size:
            overlap = residual @ self.design.T
            excess = (self.solver @ overlap.ravel()).reshape(overlap.shape)
            residual -= apply_blocks(self._blocks, (excess @ self.design)[None])[0]

    def relieve(self, moves: tuple[Array, Array], products: tuple[Array, Array]) -> None:
        """Take from a Hessian product the part of the ridge that rebalancing will give back."""
        scale, own, design = self.relief
        if s := len(scale):
            by_entity, by_period = moves[0][:s] @ own.T, moves[1][:s] @ design.T
            imbalance = by_entity[:, :s] - by_period[:, :s]
            by_entity[:, :s] = imbalance = (imbalance + imbalance.T) * scale
            by_period[:, :s] = -imbalance
            products[0][:s] -= by_entity @ own
            products[1][:s] -= by_period @ design


def _count_strong(blocks: Array, rank: int, ridge: float) -> int:
    totals, least = blocks.diagonal().sum(axis=0).tolist(), _STRONG * ridge * blocks.shape[2]
    return next((j for j in range(rank) if not totals[j] > least + 1e-100), rank)


def _inverse_among(gram: Array, chosen: Array) -> Array:
    """Invert among the chosen rows, with zeros for the rest; or return nothing if that fails."""
    identity = np.eye(len(gram))
    factor = _cholesky(gram if chosen.all() else np.where(np.outer(chosen, chosen), gram, identity))
    return _NONE if factor is None else lapack.dpotrs(factor, identity * chosen)[0].T


def _basis(side: Array, strong: int, rank: int, ridge: float) -> Array:
    """Return the strong factors' rows, and orthogonal ones of length √ridge for the known."""
    if len(side) == rank:
        return side[:strong]
    known = np.sqrt(ridge) * _orthonormal(side[rank:])
    return np.ascontiguousarray(np.concatenate([side[:strong], known]))


def _orthonormal(rows: Array) -> Array:
    if len(rows) > 1:
        return np.linalg.qr(rows.T)[0].T
    return rows / np.sqrt(np.vdot(rows, rows) + 1e-300)
