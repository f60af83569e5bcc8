"""Least squares and singular value thresholding on the whole grid, for the paper's algorithms."""

from dataclasses import replace

import numpy as np

from ifepanel._typing import Array
from ifepanel.algebra.point import Point
from ifepanel.panel.memory import require_memory
from ifepanel.solvers.problem import Problem

_GRID_COPIES = 14


class Grid:
    """Regresses N x T matrices on `x` and the unpenalised effects; x is zero in missing cells."""

    def __init__(self, problem: Problem, template: Point, x: Array) -> None:
        layout = problem.layout
        n, t = layout.shape
        require_memory(8 * n * t * (_GRID_COPIES + 2 * len(x)), f"A dense {n} x {t} first step")
        self.shape, self._template = (n, t), template.keeping(slice(0))
        self.observed = (layout.entity, layout.period)
        self._x = np.zeros((len(x), n, t))
        self._x[(slice(None), *self.observed)] = x
        within = (self._x - sum(self._levels(self._x))).reshape(len(x), n * t)
        self._solver = np.linalg.solve(within @ within.T, within)

    def spread(self, values: Array) -> Array:
        grid = np.zeros(self.shape)
        grid[self.observed] = values
        return grid

    def _levels(self, grids: Array) -> list[Array]:
        """Return the constant, the entity effects and the time effects that fit best."""
        template, levels = self._template, []
        parts = template.constant, template.entity_effects, template.time_effects
        for part, axis in zip(parts, ((-2, -1), (-1,), (-2,)), strict=True):
            levels.append(grids.mean(axis=axis, keepdims=True) * bool(part.size))
            grids = grids - levels[-1]
        return levels

    def regress(self, target: Array) -> tuple[Array, Array, Array]:
        """Return the slopes, the part that they fit, and the part that the effects fit."""
        slopes = self._solver @ target.ravel()
        fitted = np.tensordot(slopes, self._x, 1)
        return slopes, fitted, sum(self._levels(target - fitted), np.zeros(self.shape))

    def point(self, theta: Array, levels: Array, loadings: Array, factors: Array) -> Point:
        constant, by_entity, by_period = self._levels(levels)
        template = self._template
        return replace(
            template.with_factors(loadings, factors),
            theta=theta,
            constant=constant.ravel()[: template.constant.size],
            entity_effects=by_entity[:, : template.entity_effects.shape[1]],
            time_effects=by_period.T[:, : template.time_effects.shape[1]],
        ).balanced()


def soft_threshold(matrix: Array, threshold: float) -> tuple[Array, Array]:
    """Return balanced Λ and F whose product is `matrix` with its singular values shrunk."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    root = np.sqrt(values[values > threshold] - threshold)
    return left[:, : len(root)] * root, right[: len(root)].T * root
