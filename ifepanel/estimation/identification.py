"""Checks on the regressors that need the effects' linear algebra."""

import numpy as np

from ifepanel._typing import Array
from ifepanel.estimation.conjugate_gradients import solve
from ifepanel.estimation.effects_hessian import EffectsHessian
from ifepanel.estimation.problem import Problem
from ifepanel.estimation.quadratic import EffectSums

NEGLIGIBLE = 1e-10  # share of a regressor's variance


def within_gram(problem: Problem) -> Array:
    """Return X'X / n after the additive effects are taken out of the standardised X."""
    x, layout = problem.cells.x, problem.layout
    gram = x @ x.T
    if len(x) and (problem.entity_effects or problem.time_effects):
        point = problem.origin()
        sums = EffectSums(point, len(x))
        for block in layout.blocks:
            sums.add(block, x[:, block.cells])
        hessian = EffectsHessian(layout, point, np.ones(layout.size))
        gram = gram - solve(hessian, sums.vectors(), 1e-8)[0] @ sums.vectors().T
    return gram / layout.size


def first_dependency(gram: Array) -> tuple[int, list[int]] | None:
    """Return the first column that earlier ones span, and those among them that it needs."""
    rest = gram.copy()
    for j in range(len(gram)):
        if rest[j, j] <= NEGLIGIBLE:
            weights = np.linalg.solve(gram[:j, :j], gram[:j, j]) * np.sqrt(np.diag(gram)[:j])
            return j, np.flatnonzero(np.abs(weights) > 1e-4).tolist()
        rest -= np.outer(rest[j], rest[j]) / rest[j, j]
    return None


def separating_regressors(problem: Problem) -> list[int]:
    """Return the regressors whose coefficient alone can raise the likelihood without end."""
    outcome, y = problem.loss.outcome, problem.cells.y
    if outcome == "real" or y.min() > 0:
        return []
    found, zero = [], y == 0
    for j, x in enumerate(problem.cells.x):
        at_zero, elsewhere = np.compress(zero, x), np.compress(~zero, x)
        low, high = elsewhere.min(), elsewhere.max()
        if not problem.has_level:
            low, high = min(low, 0), max(high, 0)
        below = at_zero.max() <= low and (problem.has_level or low == 0)
        above = at_zero.min() >= high and (problem.has_level or high == 0)
        if (below or above) and (outcome == "binary" or low == high):
            found.append(j)
    return found
