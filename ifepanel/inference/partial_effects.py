"""Average partial effects, their bias, and each cell's influence on them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ifepanel._typing import Array
from ifepanel.algebra.layout import Block
from ifepanel.algebra.point import Point
from ifepanel.inference.bias import expand_sums
from ifepanel.inference.correction import invert_information
from ifepanel.inference.projection import Projection
from ifepanel.losses.base import Cells, Terms
from ifepanel.solvers.problem import Problem

# For a slice of cells: the regressors after and before a change, and the size of that change.
Contrast = Callable[[slice], tuple[Array, Array, Array | float]]


class PartialEffects(NamedTuple):
    averages: Array
    influence: Array  # (effects, cells)
    leverage: Array | None
    model_covariance: Array  # for a unit dispersion
    converged: bool


def average_partial_effects(
    problem: Problem,
    point: Point,
    contrasts: Sequence[Contrast],
    *,
    correct: bool,
    lags: int,
    clock: Array,
    with_leverage: bool,
) -> PartialEffects:
    """Average each contrast Δ over all cells, at the reported θ and the effects fitted to it."""
    loss, n, p, k = problem.loss, problem.layout.size, len(point.theta), point.n_common
    direct: dict[int, Array] = {}  # Σ ∂Δ/∂(θ, constant) by block

    def changes(block: Block, cells: Cells, pi: Array) -> list[Terms]:
        rows, gradients = [], []
        for contrast in contrasts:
            after, before, width = contrast(block.cells)
            responses = (loss.response(x, point.theta, pi) for x in (after, before))
            value, slope, bend, gradient = (
                (a - b) / width for a, b in zip(*responses, strict=True)
            )
            rows.append(Terms(value, slope, np.zeros_like(pi), bend))
            gradients.append(cells.weigh(np.vstack([gradient, slope])[:k]).sum(axis=1))
        direct[block.cells.start] = np.array(gradients)
        return rows

    projection = Projection(problem, point, changes)
    bias, scores, leverage, *_ = expand_sums(projection, lags, clock, with_leverage)
    totals = projection.totals + correct * bias
    jacobian = sum(direct.values()) - projection.explained[k:, :k]
    inverse, kept = invert_information(projection)
    # θ is corrected already, but the constant was fitted with the effects and shares their bias.
    constant = np.flatnonzero(kept[p:]) + p
    shift = -totals[constant] / np.diag(projection.information)[constant]
    averages = (totals[k:] + jacobian[:, constant] @ shift) / n
    influence = (scores[k:] - jacobian @ inverse @ scores[:k]) / n
    model_covariance = (projection.explained[k:, k:] + jacobian @ inverse @ jacobian.T) / n**2
    return PartialEffects(averages, influence, leverage, model_covariance, projection.converged)
