"""Average partial effects, their bias, and their covariance."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ifepanel._typing import Array
from ifepanel.algebra.layout import Block
from ifepanel.algebra.point import Point
from ifepanel.inference.bias import expand_sums
from ifepanel.inference.covariance import CovarianceRule, sandwich
from ifepanel.inference.projection import Projection, invert_information
from ifepanel.losses.base import Cells, Terms
from ifepanel.solvers.problem import Problem

# For a slice of cells: the regressors after and before a change, and the size of that change.
Contrast = Callable[[slice], tuple[Array, Array, Array | float]]


class PartialEffects(NamedTuple):
    averages: Array
    covariance: Array
    converged: bool


def average_partial_effects(
    problem: Problem,
    point: Point,
    contrasts: Sequence[Contrast],
    *,
    correct: bool,
    lags: int,
    clock: Array,
    rule: CovarianceRule,
    df_resid: int,
    dispersion: float,
    common_covariance: Array | None = None,
) -> PartialEffects:
    """Average each contrast Δ over all cells, at the reported θ and the effects fitted to it.

    `common_covariance`, of θ and the constant, is for an estimator other than the problem's own.
    """
    loss, n, p, k = problem.loss, problem.layout.size, len(point.theta), point.n_common
    direct: dict[int, Array] = {}  # Σ ∂Δ/∂(θ, constant) by block

    def changes(block: Block, cells: Cells, pi: Array) -> list[Terms]:
        rows, gradients = [], []
        for contrast in contrasts:
            after, before, width = contrast(block.cells)
            held = cells.x[len(after) :]  # controls, which stay as they are
            responses = (
                loss.response(np.vstack([x, held]), point.theta, pi) for x in (after, before)
            )
            value, slope, bend, gradient = (
                (a - b) / width for a, b in zip(*responses, strict=True)
            )
            rows.append(Terms(value, slope, np.zeros_like(pi), bend))
            gradients.append(cells.weigh(np.vstack([gradient, slope])[:k]).sum(axis=1))
        direct[block.cells.start] = np.array(gradients)
        return rows

    projection = Projection(problem, point, changes)
    bias, leverage, *_ = expand_sums(projection, lags, clock, rule.needs_leverage)
    totals = projection.totals + correct * bias
    jacobian = sum(direct.values()) - projection.explained[k:, :k]
    inverse, kept = invert_information(projection)
    # θ is corrected already, but the constant was fitted with the effects and shares their bias.
    constant = np.flatnonzero(kept[p:]) + p
    shift = -totals[constant] / np.diag(projection.information)[constant]
    averages = (totals[k:] + jacobian[:, constant] @ shift) / n
    if rule.kind == "nonrobust":
        covariance = dispersion * (projection.explained[k:, k:] + jacobian @ inverse @ jacobian.T)
    elif common_covariance is not None:
        # The effects' own scores are orthogonal to those of θ.
        covariance = sandwich(projection.scores()[k:], rule, leverage, k, df_resid)
        covariance += jacobian @ common_covariance @ jacobian.T
    else:
        exact = projection.made_exact()
        scores, jacobian = exact.scores(), sum(direct.values()) - exact.explained[k:, :k]
        influence = scores[k:] - jacobian @ invert_information(exact)[0] @ scores[:k]
        covariance = sandwich(influence, rule, leverage, k, df_resid)
    return PartialEffects(averages, covariance / n**2, projection.converged)
