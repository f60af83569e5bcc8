"""The second-order model of a problem around one point, from one pass over the cells."""

from functools import cached_property

import numpy as np

from ifepanel._typing import Array
from ifepanel.algebra.effects_hessian import EffectsHessian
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
        loss, p, n = problem.loss, len(point.theta), problem.layout.size
        self.score, self.curvature = np.empty(n), np.empty(n)
        self.loss, gradient, sums = 0.0, np.zeros(p), EffectSums(point, 1)
        # With a single index, second derivatives in θ follow from the curvature when asked for.
        self._deferred = isinstance(loss, SingleIndexLoss)
        self._in_theta = np.zeros((p + 1, p))
        self._with_effects = EffectSums(point, 0 if self._deferred else p)
        with np.errstate(all="ignore"):
            for block, cells, pi in problem.walk(point):
                if isinstance(loss, SingleIndexLoss):
                    pi += point.theta @ cells.x
                    value, score, curvature = loss.summed_at_index(cells, pi)
                    gradient += cells.x @ score
                else:
                    d = loss.derivatives(cells, point.theta, pi)
                    value, score, curvature = d[:3]
                    gradient += d.gradient
                    self._in_theta += np.vstack([d.hessian, d.cross.sum(axis=1)])
                    self._with_effects.add(block, d.cross)
                self.loss += value
                self.score[block.cells], self.curvature[block.cells] = score, curvature
                sums.add(block, score[None])
            sums.by_entity[0, : point.rank] += problem.ridge * point.loadings.T
            sums.by_period[0, : point.rank] += problem.ridge * point.factors.T
            level = [self.score.sum() for _ in point.constant]
        if problem.theta_ridge is not None:
            gradient += problem.theta_ridge * point.theta
        self.value = self.loss + problem.penalty(point)
        self.gradient = np.concatenate([gradient, level, sums.vectors()[0]])

    def second_order(self, rows: slice) -> tuple[Array, Array]:
        """Return the Hessian among some common parameters, and between them and the effects."""
        point, p, k = self.point, len(self.point.theta), self.point.n_common
        common, sums = np.zeros((p + 1, p + 1)), EffectSums(point, k)
        slopes = rows.start < p and self._deferred
        for block in self.problem.layout.blocks:
            curvature = self.curvature[block.cells]
            if slopes:
                x = self.problem.cells.x[:, block.cells]
                common[:p, :p] += weighted_gram(x, curvature)
                common[p, :p] += x @ curvature
                sums.add(block, x, slice(p), curvature)
            if k > p:
                common[p, p] += curvature.sum()
                sums.add(block, curvature[None], slice(p, k))
        cross = sums.vectors()
        if not self._deferred:
            common[:, :p], cross[:p] = self._in_theta, self._with_effects.vectors()
        if self.problem.theta_ridge is not None:
            common[:p, :p] += np.diag(self.problem.theta_ridge)
        common[:p, p] = common[p, :p]
        return common[rows, rows], cross[rows]

    @cached_property
    def _whole(self) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            return self.second_order(slice(0, self.point.n_common))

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
