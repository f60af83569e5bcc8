"""Trust-region Newton in θ and the effects together."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ifepanel._runtime import tick
from ifepanel._typing import Array
from ifepanel.estimation.conjugate_gradients import Step, trust_region_step
from ifepanel.estimation.point import Point
from ifepanel.estimation.problem import Problem
from ifepanel.estimation.quadratic import Quadratic
from ifepanel.losses.base import Loss

TOL = 1e-6
MAXITER = 300
_TIGHT = 1e-4
_ROUNDING = 1e-14
# Steps that gain nothing either die out at once or, if the optimum is at infinity, keep their size.
_AT_REST, _RUNNING, _IDLE_STEPS = 2e-3, 2e-2, 4
_FAR_OUT = 40.0  # step limits
_BACKTRACKS = 40


@dataclass(frozen=True)
class Solution:
    """Where a solver stopped, and why: "converged", "maxiter", "stalled" or "diverged"."""

    point: Point
    objective: float
    status: str
    iterations: int
    remaining: float  # log-likelihood that one more Newton step was predicted to gain
    last_model: Quadratic | None = None  # one small step short of `point`

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    def model(self, problem: Problem) -> Quadratic:
        """Return a quadratic model at or beside the solution, saving a pass where possible."""
        return self.last_model or Quadratic(problem, self.point)

    def light(self) -> "Solution":
        """Let go of the arrays by cell."""
        return replace(self, last_model=None)


def minimise(
    problem: Problem,
    start: Point,
    *,
    tol: float = TOL,
    maxiter: int = MAXITER,
    free: str = "all",
    allowed: Callable[[Point], bool] | None = None,
    restart: bool = True,
    verify: bool = False,
) -> Solution:
    """Descend from `start` until a Newton step gains less than `tol` in log-likelihood.

    `free` is "all", "theta" or "effects". With `allowed`, stop at the edge of that region.
    `restart=False` carries on from an earlier solution exactly where it stopped. A tight `tol`,
    or `verify`, also waits for π to come to rest, which tells convergence from divergence.
    """
    if restart and free == "all":
        if problem.loss.has_drifted(start.theta):
            start = problem.origin().with_factors(start.loadings, start.factors)
        start = replace(start, theta=problem.loss.restart(start.theta))
    model = Quadratic(problem, start.balanced(), free)
    if not (np.isfinite(model.value) and np.isfinite(model.gradient).all()):
        return Solution(start, np.inf, "stalled", 0, np.inf)
    radius, remaining, idle = 0.0, np.inf, 0
    floor = _ROUNDING**2 * abs(model.value) + 1e-300
    for iteration in range(1, maxiter + 1):
        tick()
        point, value = model.point, model.value
        with np.errstate(all="ignore"):
            unit, size = max(model.dispersion, floor / TOL), len(model.gradient)
            slope = float(model.gradient @ model.precondition(model.gradient[None])[0])
            radius = radius or max(3 * np.sqrt(slope), np.sqrt(unit * size))
            accuracy = float(np.clip(0.3 * np.power(slope / unit / size, 0.25), 0.005, 0.2))
            step = trust_region_step(model, model.gradient, radius, accuracy)
            if not np.isfinite(unit + slope + step.decrease + step.vector.sum()):
                return Solution(point, value, "stalled", iteration, np.inf)
        remaining, noise = step.decrease / unit, _ROUNDING * abs(value)
        if step.decrease <= max(tol * unit, noise) and (step.interior or slope <= tol * unit):
            exact = verify or tol <= _TIGHT
            final, moved = _final_point(problem, point, step, exact)
            idle += step.decrease <= max(_TIGHT * unit, noise)
            far_out = exact and not problem.ridge and _is_far_out(problem, final)
            if far_out or (idle >= _IDLE_STEPS and moved > _RUNNING):
                return Solution(point, value, "diverged", iteration, remaining)
            at_rest = moved <= _AT_REST or idle >= 2 * _IDLE_STEPS
            if at_rest and (exact or not _overshoots(problem, final, value + noise)):
                value -= step.decrease * step.interior
                return Solution(final, value, "converged", iteration, remaining, model)
        del model
        found = _line_search(problem, point, value + noise, step, free, allowed)
        if found is None:
            status = "diverged" if _is_far_out(problem, point) else "stalled"
            return Solution(point, value, status, iteration, remaining)
        model, fraction, at_edge = found
        del found
        if problem.loss.has_drifted(model.point.theta):
            return Solution(model.point, model.value, "diverged", iteration, remaining)
        if at_edge:
            return Solution(model.point, model.value, "maxiter", iteration, remaining)
        agreement = (value - model.value + noise) / step.decrease
        if fraction < 1 or agreement < 0.25:
            radius = step.length * min(fraction, 0.5)
        elif agreement > 0.6:
            radius = max(radius, 2.5 * step.length)
    status = "diverged" if _is_far_out(problem, model.point) else "maxiter"
    return Solution(model.point, model.value, status, maxiter, remaining)


def _line_search(
    problem: Problem,
    point: Point,
    ceiling: float,
    step: Step,
    free: str,
    allowed: Callable[[Point], bool] | None,
) -> tuple[Quadratic, float, bool] | None:
    at_edge = False
    for attempt in range(_BACKTRACKS):
        fraction = 0.4**attempt
        trial = point.moved(limited(point, fraction * step.vector, problem.loss))
        trial = trial.balanced()
        if allowed is not None and not allowed(trial):
            at_edge = True
            continue
        model = Quadratic(problem, trial, free)
        if model.value <= ceiling and np.isfinite(model.gradient).all():
            return model, fraction, at_edge
        del model
    return None


def limited(point: Point, step: Array, loss: Loss) -> Array:
    """Shorten the move of any entity or period with so little curvature that it would leap."""
    p, limit = len(point.theta), loss.step_limit
    step[:p] = loss.shortened(point.theta, step[:p])
    if np.isfinite(limit):
        designs = point.period_design, point.entity_design
        for moves, design in zip(point.split_effects(step[point.n_common :]), designs, strict=True):
            squared = np.einsum("na,na->n", moves @ (design.T @ design / len(design)), moves)
            moves *= (limit / np.sqrt(np.maximum(squared, limit**2)))[:, None]
    return step


def _final_point(problem: Problem, before: Point, step: Step, exact: bool) -> tuple[Point, float]:
    """Take a step that gains nothing, and return how far it moved, in step limits."""
    if not step.interior:
        return before, 0.0
    after = before.moved(limited(before, step.vector, problem.loss))
    if not exact or np.isinf(problem.loss.step_limit):
        return after.balanced(), 0.0
    moved = max(_largest_move(problem, before, after), *np.abs(after.theta - before.theta), 0)
    return after.balanced(), moved / problem.loss.step_limit


def _overshoots(problem: Problem, point: Point, ceiling: float) -> bool:
    """Far from the optimum the dispersion is inflated, and a leap can seem to gain nothing."""
    if problem.loss.likelihood or np.isinf(problem.loss.step_limit):
        return False
    with np.errstate(all="ignore"):
        return not problem.objective(point) <= ceiling


def _largest_move(problem: Problem, before: Point, after: Point) -> float:
    left = np.hstack([after.sides[0], -before.sides[0]])
    change = problem.layout.expand(left, np.hstack([after.sides[1], before.sides[1]]))
    shift = (after.constant - before.constant).sum()
    return float(max(change.max() + shift, -change.min() - shift))


def _is_far_out(problem: Problem, point: Point) -> bool:
    if not point.rank or np.isinf(problem.loss.step_limit):
        return False
    interactive = problem.layout.expand(point.loadings, point.factors)
    return bool(np.abs(interactive).max() > _FAR_OUT * problem.loss.step_limit)
