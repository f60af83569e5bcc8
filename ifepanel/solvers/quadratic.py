"""The second-order model of a problem around one point, from one pass over the cells."""

from functools import cached_property
from typing import Any

import numpy as np

from ifepanel._typing import Array
from ifepanel.algebra.effects_hessian import EffectsHessian
from ifepanel.algebra.layout import Block
from ifepanel.algebra.least_squares import EffectSums
from ifepanel.algebra.point import Point
from ifepanel.losses.base import weighted_gram
from ifepanel.losses.single_index import SingleIndexLoss
from ifepanel.solvers.problem import Problem


class Quadratic:
    """Value, gradient and Hessian in all parameters, in the order of `Point`.

    Parameters that `free` leaves out are held still by the preconditioner.
    """

    def __init__(self, problem: Problem, point: Point, free: str = "all") -> None:
        self.problem, self.point, self.free = problem, point, free
        p, n, r = len(point.theta), problem.layout.size, point.rank
        self.score, self.curvature = np.empty(n), np.empty(n)
        # With a single index, second derivatives in θ follow from the curvature when asked for.
        self._deferred = isinstance(problem.loss, SingleIndexLoss)
        self._sums = EffectSums(point, 1 if self._deferred else 1 + p)
        with np.errstate(all="ignore"):
            self.loss, gradient, level, *self._in_theta = problem.layout.total(self._evaluate)
        self._stacks = by_entity, by_period = self._sums.stacks()
        by_entity[0, :r] += problem.ridge * point.loadings.T
        by_period[0, :r] += problem.ridge * point.factors.T
        if problem.theta_ridge is not None:
            gradient = gradient + problem.theta_ridge * point.theta
        self.value = self.loss + problem.penalty(point)
        effects = by_entity[0].T.ravel(), by_period[0].T.ravel()
        self.gradient = np.concatenate([gradient, [level] * len(point.constant), *effects])

    def _evaluate(self, block: Block) -> tuple[Any, ...]:
        loss, theta = self.problem.loss, self.point.theta
        cells, pi = self.problem.on(block, self.point)
        if isinstance(loss, SingleIndexLoss):
            pi += theta @ cells.x
            value, score, curvature = loss.summed_at_index(cells, pi)
            gradient, in_theta = cells.x @ score, []
        else:
            value, score, curvature, cross, gradient, hessian = loss.derivatives(cells, theta, pi)
            in_theta = [hessian, cross.sum(axis=1)]
            self._sums.add(block, cross, slice(1, None))
        self.score[block.cells], self.curvature[block.cells] = score, curvature
        self._sums.add(block, score[None], slice(1))
        return value, gradient, score.sum() if self.point.constant.size else 0.0, *in_theta

    @property
    def effects_gradient(self) -> tuple[Array, Array]:
        """As a stack of one for each side."""
        return self._stacks[0][:1], self._stacks[1][:1]

    def second_order(self, rows: slice) -> tuple[Array, Array, Array]:
        """Return the Hessian among some common parameters, and their stacks with each side."""
        point, p, k = self.point, len(self.point.theta), self.point.n_common
        sums, slopes = EffectSums(point, k), rows.start < p and self._deferred

        def add(block: Block) -> tuple[Array]:
            common, curvature = np.zeros((p + 1, p + 1)), self.curvature[block.cells]
            if slopes:
                x = self.problem.cells.x[:, block.cells]
                common[:p, :p] = weighted_gram(x, curvature)
                sums.add(block, x, slice(p), curvature)
                if k > p:
                    common[p, :p] = x @ curvature
            if k > p:
                common[p, p] = curvature.sum()
                sums.add(block, curvature[None], slice(p, k))
            return (common,)

        (common,), (by_entity, by_period) = self.problem.layout.total(add), sums.stacks()
        if not self._deferred:
            common[:p, :p], common[p, :p] = self._in_theta
            by_entity[:p], by_period[:p] = (side[1:] for side in self._stacks)
        if self.problem.theta_ridge is not None:
            common[:p, :p] += np.diag(self.problem.theta_ridge)
        common[:p, p] = common[p, :p]
        return common[rows, rows], by_entity[rows], by_period[rows]

    @cached_property
    def _whole(self) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            common, *stacks = self.second_order(slice(0, self.point.n_common))
        return common, EffectsHessian.unsplit(*stacks)

    @property
    def common(self) -> Array:
        return self._whole[0]

    @property
    def cross(self) -> Array:
        return self._whole[1]

    @cached_property
    def metric(self) -> Array:
        """The curvature, made positive."""
        if self.problem.loss.convex:
            return self.curvature
        return np.maximum(self.curvature, 0) + 0.02 * np.abs(self.curvature).mean()

    @cached_property
    def dispersion(self) -> float:
        """How much loss makes one unit of log-likelihood: the yardstick of all tolerances."""
        if self.problem.loss.likelihood:
            return 1.0
        return float(self.score @ self.score / self.metric.sum())

    @cached_property
    def effects(self) -> EffectsHessian:
        problem = self.problem
        return EffectsHessian(
            problem.layout,
            self.point,
            self.curvature,
            ridge=problem.ridge,
            score=self.score,
            metric=None if problem.loss.convex else self.metric,
        )

    @cached_property
    def _common_inverse(self) -> Array:
        k, p = self.point.n_common, len(self.point.theta)
        moving = {"all": slice(k), "theta": slice(p), "effects": slice(p, k)}[self.free]
        block, inverse = self.common[moving, moving], np.zeros((k, k))
        if block.size:
            unit = np.sqrt(np.abs(np.diag(block))) + 1e-150
            spectrum, vectors = np.linalg.eigh(block / np.outer(unit, unit))
            vectors /= unit[:, None]
            inverse[moving, moving] = vectors / np.maximum(np.abs(spectrum), 1e-12) @ vectors.T
        return inverse

    def multiply(self, vectors: Array) -> Array:
        k = self.point.n_common
        common, effects = vectors[:, :k], vectors[:, k:]
        top = common @ self.common + effects @ self.cross.T
        return np.concatenate([top, common @ self.cross + self.effects.multiply(effects)], axis=1)

    def precondition(self, vectors: Array) -> Array:
        k = self.point.n_common
        effects = vectors[:, k:]
        effects = 0 * effects if self.free == "theta" else self.effects.precondition(effects)
        return np.concatenate([vectors[:, :k] @ self._common_inverse, effects], axis=1)
