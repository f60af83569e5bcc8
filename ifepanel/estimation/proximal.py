"""The nuclear-norm first step: proximal steps find the factors, Newton steps polish them.

Because ‖Π‖* is the least (‖Λ‖² + ‖F‖²) / 2 over Π = ΛF', the penalised problem is the ridge
problem with enough factors. It has enough when no singular value of the score matrix exceeds the
penalty.
"""

from dataclasses import replace

import numpy as np

from ifepanel.estimation.newton import MAXITER, Solution, minimise
from ifepanel.estimation.point import Point
from ifepanel.estimation.problem import Problem
from ifepanel.estimation.quadratic import Quadratic
from ifepanel.estimation.spectrum import Triplets, add_factors, leading_singular

_NEW_FACTORS = 3
_ROUNDS = 60
_VANISHED = 1e-6


def solve_nuclear(
    problem: Problem, start: Point, *, tol: float, solved: bool = False, maxiter: int = MAXITER
) -> Solution:
    """Minimise Σ ℓ + ridge ‖Π‖*. `solved` says that `start` is optimal at its own rank."""
    slack = 1 + min(0.02, np.sqrt(tol))
    if solved:
        solution = Solution(start, problem.objective(start), "converged", 0, 0.0)
    else:
        solution = minimise(problem, start, tol=tol, maxiter=maxiter)
    iterations = solution.iterations
    for _ in range(_ROUNDS):
        point = _without_vanished(solution.point)
        model = Quadratic(problem, point)
        left, values, right = _spare_directions(model, (slack - 1) / 2)
        active = values > slack * problem.ridge
        if not active.any() or point.rank >= min(problem.layout.shape):
            return replace(solution, point=point, iterations=iterations)
        active &= np.arange(len(active)) < min(problem.layout.shape) - point.rank
        point = add_factors(model, -left[:, active], right[:, active])
        del model
        solution = minimise(problem, point, tol=tol, maxiter=maxiter)
        iterations += solution.iterations
    return replace(solution, status="maxiter", iterations=iterations)


def _without_vanished(point: Point) -> Point:
    values = point.singular_values
    return point.keeping(values > _VANISHED * values.max(initial=0))


def _spare_directions(model: Quadratic, tol: float) -> Triplets:
    """Return the score's leading directions outside the span of the present factors."""
    point = model.point
    scores = model.problem.layout.matrix(model.score)
    basis = point.factors / np.sqrt(point.singular_values)
    plus = (-(scores @ basis), basis) if point.rank else None
    return leading_singular(scores, max(_NEW_FACTORS, point.rank // 2), tol=5 * tol, plus=plus)
