"""A Newton step's equations, in variables under which they are nearly block diagonal.

A move of the periods' effects, or of θ, is taken together with the move of the entities' effects
that best makes up for it. That costs no more than a plain product, and halves their number.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import lapack

from ifepanel import _compiled
from ifepanel._typing import Array
from ifepanel.algebra.gauge import Gauge
from ifepanel.algebra.point import Point
from ifepanel.solvers.quadratic import Quadratic

# A gain for each entity and period. Above it the exact Hessian is mostly indefinite, and the
# Gauss-Newton one, which leaves out the scores, takes better steps.
_FAR = 0.2
# The periods also follow the few directions of θ of which they could take up this share.
_ABSORBED, _FOLLOWED = 0.75, 5
_LEAST, _LEAST_IF_INDEFINITE = 1e-12, 0.02  # curvature in θ, as a share of its own


class NewtonSystem:
    """A vector holds whitened common parameters, then the entities' and the periods' stacks."""

    def __init__(self, model: Quadratic, unit: float) -> None:
        hessian, layout = model.effects, model.problem.layout
        self._entities, self._periods = hessian.sides
        self._held = model.free == "theta"
        by_entity, by_period = model.effects_gradient
        self._shapes = by_entity.shape, by_period.shape
        alone = self._solve_entities(by_entity)
        gain = np.vdot(by_entity, alone) + np.vdot(by_period, self._solve_periods(by_period))
        self._near = bool(gain < 2 * _FAR * sum(layout.shape) * unit)
        self._gauge = Gauge(hessian, self._near and not self._held)
        self._whiten(model)
        self._cut = len(self._common) + by_entity.size
        common = self._basis @ model.gradient[model.moving]
        self.gradient = self._gather(common, by_entity, by_period, -alone)
        # A step outlives the system, whose arrays by cell are large.
        self.in_parameters = partial(_in_parameters, model.point, model.moving, self._basis)
        self._for_kernel: tuple[tuple[Any, ...], tuple[Array, ...]] | None = None
        if _compiled.kernel is not None and len(layout.parts) == 1 and not self._held:
            self._for_kernel = self._arrays()

    def _arrays(self) -> tuple[tuple[Any, ...], tuple[Array, ...]]:
        """Return what the kernel needs for a product, and for the preconditioner."""
        entities, periods, gauge = self._entities, self._periods, self._gauge
        blocks = entities.blocks, periods.blocks, entities.inverse
        common = self._common, self._by_entity, self._by_period, self._follow
        return (
            (*entities.coupling.for_kernel(self._near), *blocks, *common, *gauge.relief),
            (entities.inverse, periods.inverse, periods.positive, gauge.design, gauge.solver),
        )

    def _solve_entities(self, stack: Array) -> Array:
        return np.zeros_like(stack) if self._held else self._entities.precondition(stack)

    def _solve_periods(self, stack: Array) -> Array:
        return np.zeros_like(stack) if self._held else self._periods.precondition(stack)

    def _whiten(self, model: Quadratic) -> None:
        """Find directions of θ, and the periods' moves along with them, of unit curvature."""
        common, (by_entity, by_period) = model.common, map(_flat, model.cross)
        entities = _flat(self._solve_entities(model.cross[0]))
        unit = 1 / (np.sqrt(np.abs(common.diagonal())) + 1e-150)
        left = common - entities.dot(by_entity.T)
        basis = _inverse_root(left * unit * unit[:, None]) * unit
        taken = _flat(self._solve_periods(model.cross[1])).dot(by_period.T)
        shares, directions = _eigh(-basis.dot(taken).dot(basis.T))
        j = sum(share < -_ABSORBED for share in shares[:_FOLLOWED].tolist())
        basis, self._follow = directions.T.dot(basis), by_period[:0]
        if j and model.problem.loss.convex:
            absorbed = basis[:j]
            along = absorbed.dot(entities).reshape(j, *self._shapes[0][1:])
            rest = absorbed.dot(by_period).reshape(j, *self._shapes[1][1:])
            rest -= self._periods.coupling.pull(along, with_score=False)
            follow = _flat(self._solve_periods(rest))
            root = _inverse_root(absorbed.dot(left).dot(absorbed.T) - follow.dot(_flat(rest).T))
            basis[:j], self._follow = root.dot(absorbed), root.dot(follow)
        self._basis, self._common = basis, basis.dot(common).dot(basis.T)
        self._by_entity, self._by_period = basis.dot(by_entity), basis.dot(by_period)

    def least_errors(self) -> Array:
        """Return the common parameters' standard errors, less what the effects' coupling adds."""
        return np.sqrt(np.einsum("kj,kj->j", self._basis, self._basis))

    def _split(self, vector: Array) -> tuple[Array, Array, Array]:
        m, cut, (entities, periods) = len(self._common), self._cut, self._shapes
        return vector[:m], vector[m:cut].reshape(entities), vector[cut:].reshape(periods)

    def _gather(self, common: Array, by_entity: Array, by_period: Array, owed: Array) -> Array:
        """Return a gradient in the new variables; it still lacks the pull of the move `owed`."""
        common = common + self._by_entity @ owed.ravel()
        by_period = (by_period + self._periods.coupling.pull(owed, self._near)).ravel()
        if len(self._follow):
            common[: len(self._follow)] -= self._follow @ by_period
        return np.concatenate([common, by_entity.ravel(), by_period])

    def multiply(self, vector: Array) -> tuple[Array, Array]:
        if self._for_kernel:
            product, move = np.empty(len(vector)), np.empty(len(vector))
            _compiled.kernel.newton_multiply(*self._for_kernel[0], vector, product, move)
            return product, move
        common, entities, periods = self._split(vector)
        if len(self._follow):
            periods = periods - (common[: len(self._follow)] @ self._follow).reshape(periods.shape)
        by_entity = self._entities.coupling.pull(periods, self._near)
        by_entity += (common @ self._by_entity).reshape(entities.shape)
        entities = entities - self._solve_entities(by_entity)
        by_entity += self._entities.multiply(entities)
        by_period = self._periods.multiply(periods)
        by_period += (common @ self._by_period).reshape(periods.shape)
        self._gauge.relieve((entities[0], periods[0]), (by_entity[0], by_period[0]))
        top = self._common @ common + self._by_period @ periods.ravel()
        product = self._gather(
            top, by_entity, by_period, entities - self._solve_entities(by_entity)
        )
        return product, np.concatenate([common, entities.ravel(), periods.ravel()])

    def precondition(self, vector: Array) -> Array:
        if self._for_kernel:
            smoothed = np.empty(len(vector))
            _compiled.kernel.newton_precondition(*self._for_kernel[1], vector, smoothed)
            return smoothed
        common, by_entity, by_period = self._split(vector)
        self._gauge.project(by_period[0])
        sides = self._solve_entities(by_entity).ravel(), self._solve_periods(by_period).ravel()
        return np.concatenate([common, *sides])


def _in_parameters(point: Point, moving: slice, basis: Array, move: Array) -> Array:
    """Return a move in the order of `Point`."""
    m, common = len(basis), np.zeros(point.n_common)
    common[moving] = move[:m] @ basis
    (n, _), (t, a) = point.loadings.shape, point.period_design.shape
    sides = move[m : m + a * n].reshape(a, n), move[m + a * n :].reshape(-1, t)
    return np.concatenate([common, sides[0].T.ravel(), sides[1].T.ravel()])


def _flat(stack: Array) -> Array:
    return stack.reshape(len(stack), stack.shape[1] * stack.shape[2])


def _eigh(matrix: Array) -> tuple[Array, Array]:
    return lapack.dsyev(matrix)[:2] if matrix.size else (np.zeros(0), matrix)


def _inverse_root(matrix: Array) -> Array:
    """Return R with R |matrix| R' = I, for a matrix whose entries are shares."""
    values, vectors = _eigh(matrix)
    least = _LEAST_IF_INDEFINITE if values.size and values[0] < -1e-8 else _LEAST
    return (vectors / np.sqrt(np.maximum(np.abs(values), least))).T
