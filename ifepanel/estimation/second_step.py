"""The second step: the rank-r fit, from as many starts as the panel calls for."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ifepanel._runtime import announce, run_all
from ifepanel.algebra.point import Point
from ifepanel.algebra.singular import leading_singular
from ifepanel.estimation.options import Options
from ifepanel.estimation.rank.whitening import has_dominant_cells
from ifepanel.estimation.starts import Starts, extra_start_names
from ifepanel.solvers.alternating import alternate, default_radius
from ifepanel.solvers.new_factors import scaled_scores
from ifepanel.solvers.newton import Solution, minimise
from ifepanel.solvers.problem import Problem
from ifepanel.solvers.quadratic import Quadratic

SAME_OPTIMUM = 0.05  # log-likelihood: a third of a standard error in any one direction
_SEARCH_TOL = 1e-4
_USUAL_EXTRA, _MOST_EXTRA = 4, 12
_VANISHED = 1e-3  # a factor's curvature over the ridge; below it the data no longer hold it up
_CLEAR_GAP = 1.3  # weakest factor over strongest rival; nearer, they can trade places
_OWN_VARIATION = 0.6  # with less outside its top component, a factor can replace a regressor


class SecondStep(NamedTuple):
    solution: Solution
    tried: dict[str, Solution]
    dispersion: float


def run_second_step(starts: Starts, options: Options) -> SecondStep:
    announce("second step")
    problem, given = starts.problem, starts.given is not None
    opening = "start_params" if given else "first step"
    best = refine(problem, starts.build(opening), options)
    model, best = best.model(problem), best.slimmed()
    tried = {opening: best}
    unit, curvature = model.dispersion, model.metric.sum() / np.prod(problem.layout.shape)
    if options.n_starts == "auto":
        doubtful = not best.converged or _path_is_better(starts, best)
        n_extra = _USUAL_EXTRA if doubtful or not _has_no_rival(model) else 0
        names = ["first step"] * given + extra_start_names(n_extra)
    else:
        names = ["first step"] * given + extra_start_names(options.n_starts)
        names = names[: options.n_starts - 1]
    del model
    if starts.rank == 0 or not names:
        return SecondStep(without_vanished(problem, best, curvature), tried, unit)
    tried |= _search(starts, names, options)
    objectives = np.array([solution.objective for solution in tried.values()])
    dissenting = np.sum(objectives > objectives.min() + SAME_OPTIMUM * unit)
    if options.n_starts == "auto" and dissenting > 1:
        tried |= _search(starts, extra_start_names(_MOST_EXTRA)[_USUAL_EXTRA:], options)
    winner = min(tried, key=lambda name: tried[name].objective)
    if tried[winner].objective < best.objective - 10 * _SEARCH_TOL * unit:
        polished = refine(problem, tried[winner].point, options)
        iterations = tried[winner].iterations + polished.iterations
        best = tried[winner] = replace(polished.slimmed(), iterations=iterations)
    return SecondStep(without_vanished(problem, best, curvature), tried, unit)


def _path_is_better(starts: Starts, best: Solution) -> bool:
    path = starts.rank_path
    return path is not None and starts.problem.objective(path) < best.objective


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


def _search(starts: Starts, names: list[str], options: Options) -> dict[str, Solution]:
    announce("further starts")
    task = partial(_descend, starts, options.maxiter)
    return dict(zip(names, run_all(task, names, options.n_jobs), strict=True))


def _descend(starts: Starts, maxiter: int, name: str) -> Solution:
    return minimise(starts.problem, starts.build(name), tol=_SEARCH_TOL, maxiter=maxiter).slimmed()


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
        matrix = layout.matrix(x.astype(np.float32))
        leading = leading_singular(matrix, 1, tol=0.3).values[0] ** 2
        if leading * np.prod(layout.shape) / layout.size > (1 - _OWN_VARIATION) * (x @ x):
            return False
    return True
