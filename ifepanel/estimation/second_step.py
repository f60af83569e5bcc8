"""The second step: the rank-r fit, from as many starts as the panel calls for."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ifepanel._runtime import announce
from ifepanel.algebra.point import Point
from ifepanel.algebra.singular import leading_singular
from ifepanel.estimation.options import Options
from ifepanel.estimation.race import SEARCH_TOL, Leader, run_starts
from ifepanel.estimation.rank.whitening import has_dominant_cells
from ifepanel.estimation.starts import Starts, is_fresh, start_names
from ifepanel.solvers.alternating import alternate, default_radius
from ifepanel.solvers.new_factors import scaled_scores
from ifepanel.solvers.newton import Solution, minimise
from ifepanel.solvers.problem import Problem
from ifepanel.solvers.quadratic import Quadratic

SAME_OPTIMUM = 0.05  # log-likelihood: a third of a standard error in any one direction
_SAME_ANSWER = 0.25  # standard errors
_MOST_SHAKES = 5
_ALIGNED = 0.9  # the least correlation between two sets of factors that lie in one valley
_VANISHED = 1e-3  # a factor's curvature over the ridge; below it the data no longer hold it up
_CLEAR_GAP = 1.3  # weakest factor over strongest rival; nearer, they can trade places
_OWN_VARIATION = 0.6  # with less outside its top component, a factor can replace a regressor


class SecondStep(NamedTuple):
    solution: Solution
    tried: dict[str, Solution]
    dispersion: float


def run_second_step(starts: Starts, options: Options) -> SecondStep:
    announce("second step")
    problem, opening = starts.problem, _opening(starts, options)
    best = refine(problem, starts.build(opening), options)
    model, best = best.model(problem), best.slimmed()
    tried = {opening: best}
    unit, curvature = model.dispersion, model.metric.sum() / np.prod(problem.layout.shape)
    leader = None
    if options.n_starts == "auto" and starts.rank and _is_in_doubt(starts, best, model):
        leader = Leader(best, model)
    del model
    if leader is not None:
        tried = _race(starts, opening, leader, options)
    elif options.n_starts != "auto" and options.n_starts > 1 and starts.rank:
        announce("further starts")
        names = [name for name in start_names(options.n_starts) if name != opening]
        starts, names = replace(starts, best=best.point), names[: options.n_starts - 1]
        tried |= run_starts(starts, names, options.maxiter, options.n_jobs, None)
    winner = min(tried, key=lambda name: tried[name].objective)
    if tried[winner].objective < best.objective - SEARCH_TOL * unit:
        polished = refine(problem, tried[winner].point, options)
        iterations = tried[winner].iterations + polished.iterations
        best = tried[winner] = replace(polished.slimmed(), iterations=iterations)
    return SecondStep(without_vanished(problem, best, curvature), tried, unit)


def _opening(starts: Starts, options: Options) -> str:
    """The rank search has all but solved the problem, so its fit opens unless told otherwise."""
    if starts.given is not None:
        return "start_params"
    usual = options.n_starts == "auto" and options.second_step == "newton"
    return "rank path" if usual and starts.rank and starts.rank_path else "first step"


def _race(starts: Starts, opening: str, leader: Leader, options: Options) -> dict[str, Solution]:
    """Run heats until one leaves the estimates alone, and two fresh starts end near the best.

    The first heat suffices only if all of its starts end near the best: where some end far behind,
    others could end far ahead. Each new best is tried at a larger ridge, while that improves it.
    """
    announce("further starts")
    tried = {opening: leader.solution}
    shakes = (f"larger ridge {k}" for k in range(1, _MOST_SHAKES + 1))

    def run(names: list[str], leader: Leader) -> Leader:
        around = replace(starts, best=leader.solution.point)
        tried.update(run_starts(around, names, options.maxiter, options.n_jobs, leader))
        best = min((tried[name] for name in names), key=lambda end: end.objective)
        beaten = leader.gap(best.objective) < -SAME_OPTIMUM
        return Leader(best, Quadratic(starts.problem, best.point)) if beaten else leader

    def is_near(end: Solution) -> bool:
        return leader.is_close(leader.gap(end.objective))

    shaken = None
    for heat, names in enumerate(starts.heats(opening)):
        before, leader = leader.solution, run(names, leader)
        steady = leader.errors_apart(before.point.theta) < _SAME_ANSWER
        scattered = heat == 0 and not all(map(is_near, tried.values()))
        while leader is not shaken and (shake := next(shakes, None)):
            shaken, leader = leader, run([shake], leader)
        confirmed = sum(is_near(end) for name, end in tried.items() if is_fresh(name)) > 1
        if leader.solution.converged and steady and confirmed and not scattered:
            break
    return tried


def _is_in_doubt(starts: Starts, best: Solution, model: Quadratic) -> bool:
    if not best.converged or starts.given is not None:
        return True
    return not (_is_aligned(starts.first_step, best.point) and _has_no_rival(model))


def _is_aligned(first_step: Point, optimum: Point) -> bool:
    """Tell whether the first step's leading factors lie among those of the optimum."""
    own, other = (np.linalg.qr(p.factors[:, : optimum.rank])[0] for p in (first_step, optimum))
    return not own.size or bool(np.linalg.svd(own.T @ other, compute_uv=False)[-1] > _ALIGNED)


def without_vanished(problem: Problem, solution: Solution, curvature: float) -> Solution:
    """Remove factors that the ridge has shrunk to nothing: their directions are arbitrary."""
    kept = solution.point.singular_values * curvature > _VANISHED * problem.ridge
    return solution if kept.all() else replace(solution, point=solution.point.keeping(kept))


def refine(problem: Problem, start: Point, options: Options) -> Solution:
    """Run the chosen second-step algorithm to its full tolerance."""
    if options.second_step == "alternating":
        radius = default_radius(problem) if options.radius == "auto" else options.radius
        return alternate(problem, start, radius=radius, tol=options.tol, maxiter=options.maxiter)
    return minimise(problem, start, tol=options.tol, maxiter=options.maxiter, verify=True)


def _has_no_rival(model: Quadratic) -> bool:
    """Tell whether no other optimum is plausible.

    A rival needs a direction left in the scores that could replace the weakest factor, a regressor
    so close to low rank that a factor could stand in for it, or a few cells that could capture one.
    """
    point, layout = model.point, model.problem.layout
    if point.rank == 0:
        return True
    if model.problem.loss.convex and has_dominant_cells(model):
        return False
    scores, by_entity, by_period = scaled_scores(model)
    rival = leading_singular(layout.matrix(scores), 1).values[0]
    scaled = np.linalg.qr(point.loadings / by_entity)[1] @ (point.factors / by_period).T
    weakest = np.linalg.svd(scaled, compute_uv=False)[-1] * layout.size / np.prod(layout.shape)
    if weakest < _CLEAR_GAP * rival:
        return False
    for x in model.problem.cells.x:
        matrix = layout.matrix(layout.singles(x))
        leading = leading_singular(matrix, 1, tol=0.3).values[0] ** 2
        if leading * np.prod(layout.shape) / layout.size > (1 - _OWN_VARIATION) * (x @ x):
            return False
    return True
