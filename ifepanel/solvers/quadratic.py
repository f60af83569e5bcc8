"""The second-order model of a problem around one point, from one pass over the cells."""

from functools import cached_property

import numpy as np

from ifepanel._typing import Array
from ifepanel.algebra.effects_hessian import EffectsHessian
from ifepanel.algebra.least_squares import EffectSums
from ifepanel.algebra.point import Point
from ifepanel.solvers.problem import Problem


class Quadratic:
    """Value, gradient and Hessian in all parameters, in the order of `Point`.

    Parameters that `free` leaves out are held still by the preconditioner.
    """

    def __init__(
        self, problem: Problem, point: Point, free: str = "all", *, exact: bool = False
    ) -> None:
        self.problem, self.point, self.free = problem, point, free
        # A ridge on a bounded curvature keeps the system fit for single precision.
        self._rough = not exact and problem.loss.outcome == "binary" and problem.ridge > 0
        p, n = len(point.theta), problem.layout.size
        self.score, self.curvature = np.empty(n), np.empty(n)
        self.loss = 0.0
        gradient, hessian = np.zeros(p + 1), np.zeros((p + 1, p + 1))
        sums = EffectSums(point, p + 2)
        with np.errstate(all="ignore"):
            for block, cells, pi in problem.walk(point):
                d = problem.loss.derivatives(cells, point.theta, pi)
                self.loss += d.value
                self.score[block.cells], self.curvature[block.cells] = d.score, d.curvature
                gradient[:p] += d.gradient
                hessian[:p, :p] += d.hessian
                sums.add(block, d.cross, slice(p))
                sums.add(block, d.score[None], slice(p + 1, None))
                if point.constant.size:
                    gradient[p] += d.score.sum()
                    hessian[p, :p] += d.cross.sum(axis=1)
                    hessian[p, p] += d.curvature.sum()
                    sums.add(block, d.curvature[None], slice(p, p + 1))
        hessian[:p, p] = hessian[p, :p]
        sums.by_entity[-1, :, : point.rank] += problem.ridge * point.loadings
        sums.by_period[-1, :, : point.rank] += problem.ridge * point.factors
        vectors, k = sums.vectors(), point.n_common
        self.value = self.loss + problem.penalty(point)
        self.gradient = np.concatenate([gradient[:k], vectors[-1]])
        self.common, self.cross = hessian[:k, :k], vectors[:k]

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
            rough=self._rough,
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
