"""Controls for the regressors' common components, and the instruments that go with them."""

from typing import NamedTuple

import numpy as np

from ifepanel._runtime import tick
from ifepanel._typing import Array
from ifepanel.algebra.least_squares import fit_effects, fitted_on
from ifepanel.algebra.point import Point
from ifepanel.analysis.fit import Fit
from ifepanel.inference.robust.components import Components, common_components
from ifepanel.inference.robust.feedback import Feedback, measure_feedback, no_feedback
from ifepanel.inference.robust.runs import Runs
from ifepanel.solvers.problem import Problem

_BUDGET, _FEWEST = 48, 2  # controls in all, and for a regressor: the cost grows with their square


class RegressorParts(NamedTuple):
    components: Components
    feedback: Feedback
    bands: Array  # the control that each component is part of, from zero

    @property
    def n_controls(self) -> int:
        return int(self.bands.max(initial=-1)) + 1


def split_regressors(fit: Fit, score: Array) -> list[RegressorParts]:
    """Take each regressor apart, given the fit's scores."""
    problem, clock, calendar = fit.problem, fit.sample.clock, fit.sample.spec.axes.calendar
    layout, weights, origin = problem.layout, problem.cells.weights, problem.origin()
    runs, errors = Runs(layout, clock), -score if weights is None else -score / weights
    allowed, parts = max(_FEWEST, _BUDGET // max(len(problem.cells.x), 1)), []
    for x in problem.cells.x:
        tick()
        feedback = no_feedback(layout.size)
        if not calendar.doubt:
            within = _without_effects(problem, fit.record.optimum, x)
            feedback = measure_feedback(runs, within, errors, int(np.ptp(clock)) + 1)
        components = common_components(layout, _without_effects(problem, origin, x), feedback.floor)
        parts.append(
            RegressorParts(components, feedback, _bands(components.left.shape[1], allowed))
        )
    return parts


def _without_effects(problem: Problem, point: Point, x: Array) -> Array:
    if not point.has_effects:
        return x
    layout = problem.layout
    coefficients = fit_effects(layout, point, np.ones(layout.size), x[None], 1e-4)[0]
    return x - np.concatenate([fitted_on(block, point, coefficients)[0] for block in layout.blocks])


def _bands(count: int, allowed: int) -> Array:
    """Let weaker components share a control, in bands that widen, if not all can have their own."""
    if count <= allowed:
        return np.arange(count)
    bands = allowed * np.log(np.arange(1, count + 1)) // np.log(count + 1)
    return np.unique(bands, return_inverse=True)[1]


def exposures(part: RegressorParts, problem: Problem, point: Point, clock: Array) -> Array:
    """Return the multiple of each of a regressor's leads in each of its controls' scores."""
    right, design, layout = part.components.right, point.period_design, problem.layout
    multiples = np.zeros((part.n_controls, len(part.feedback.leads)))
    if multiples.size:
        residual = right - design @ np.linalg.lstsq(design, right, rcond=None)[0]
        on_clock = np.zeros((2, np.ptp(clock) + 1, right.shape[1]))
        on_clock[:, clock - clock[0]] = (
            right,
            residual * (layout.period_counts / layout.size)[:, None],
        )
        for band, own, weighted in zip(part.bands, *on_clock.swapaxes(1, 2), strict=True):
            multiples[band] += part.feedback.exposure(own, weighted)
    return multiples
