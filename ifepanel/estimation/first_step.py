"""The first step: the fit without factors, the choice of the penalty, and the penalised fit."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ifepanel._runtime import announce
from ifepanel.estimation.admm import solve_by_admm
from ifepanel.estimation.mm import solve_by_mm
from ifepanel.estimation.newton import Solution, minimise
from ifepanel.estimation.options import Options
from ifepanel.estimation.point import Point
from ifepanel.estimation.problem import Problem
from ifepanel.estimation.proximal import solve_nuclear
from ifepanel.estimation.quadratic import Quadratic

ROUGH = 0.05
_ABOVE_NOISE = 1.05
_SVT_SHARE = 0.7  # the paper's threshold needs a penalty that leaves the factors well above it
_SETTLED = 0.2
_ROUNDS = 25


class FirstStep(NamedTuple):
    """`problem` has the loss as finally tuned, and the summed penalty nν as its ridge."""

    problem: Problem
    solution: Solution
    base: Point  # the fit without factors
    typical_score: float
    noise: float  # the operator norm that the scores would have without common movement

    @property
    def nu(self) -> float:
        return self.problem.ridge / self.problem.layout.size


def run_first_step(problem: Problem, options: Options) -> FirstStep:
    announce("first step")
    problem, base = _without_factors(problem)
    model = Quadratic(problem, base.point)
    if options.n_factors == 0 and options.nu == "auto":
        return FirstStep(problem.with_ridge(np.nan), base, base.point, *_score_sizes(model))
    most = max(options.max_factors, 0 if options.n_factors == "auto" else options.n_factors)
    sizes = _score_sizes(model)
    del model
    first = _at_noise_level(FirstStep(problem, base, base.point, *sizes), most)
    if first.problem.loss is not problem.loss:
        first = first._replace(base=minimise(first.problem, base.point, tol=ROUGH).point)
    if options.nu != "auto":
        penalty = options.nu * problem.layout.size
        return solve_at(first, penalty, options.first_step, options.tol)
    if options.chooses_rank_by("svt"):
        return solve_at(first, _SVT_SHARE * first.noise, options.first_step, ROUGH)
    if options.first_step != "proximal":
        return solve_at(first, first.problem.ridge, options.first_step, ROUGH)
    return first


def solve_at(first: FirstStep, penalty: float, method: str, tol: float) -> FirstStep:
    """Solve the penalised problem again, at another penalty or by another algorithm."""
    problem = first.problem.with_ridge(penalty)
    if method == "admm":
        solution = solve_by_admm(problem, first.base)
    elif method == "mm":
        solution = solve_by_mm(problem, first.base)[0]
    else:
        solution = solve_nuclear(problem, first.solution.point, tol=tol)
    return first._replace(problem=problem, solution=solution)


def _without_factors(problem: Problem) -> tuple[Problem, Solution]:
    solution = minimise(problem, problem.origin(), tol=ROUGH)
    for _ in range(_ROUNDS):
        adapted = _adapted(problem, solution.point)
        if adapted is problem:
            break
        problem, solution = adapted, minimise(adapted, solution.point, tol=ROUGH)
    return problem, solution


def _adapted(problem: Problem, point: Point) -> Problem:
    loss = problem.loss.adapted(problem.cells, point.theta, problem.pi(point))
    return problem if loss is problem.loss else replace(problem, loss=loss)


def _at_noise_level(first: FirstStep, most_factors: int) -> FirstStep:
    """Set the penalty just above the noise, which is measured anew as factors come out of it."""
    problem, solution, base, typical, noise = first
    for round_ in range(_ROUNDS):
        problem = problem.with_ridge(_ABOVE_NOISE * noise)
        solved = round_ == 0 and solution.converged
        solution = solve_nuclear(problem, solution.point, tol=ROUGH, solved=solved)
        typical, measured = _score_sizes(Quadratic(problem, solution.point))
        adapted = _adapted(problem, solution.point)
        settled = abs(measured - noise) <= _SETTLED * noise and adapted is problem
        exact_fit = measured < 1e-6 * first.noise
        if settled or exact_fit or solution.point.rank > most_factors or round_ == _ROUNDS - 1:
            break
        problem, noise = adapted, measured
    return FirstStep(problem, solution, base, typical, noise)


def _score_sizes(model: Quadratic) -> tuple[float, float]:
    """Return the root-mean-square score, and the operator norm of independent scores like these."""
    squares = model.problem.layout.matrix(model.score**2)
    rows, columns = squares.sum(axis=1), squares.sum(axis=0)
    bulk = np.sqrt(rows.mean()) + np.sqrt(columns.mean())
    noise = max(bulk, np.sqrt(rows.max()), np.sqrt(columns.max()))
    return float(np.sqrt(rows.sum() / len(model.score))), float(noise)
