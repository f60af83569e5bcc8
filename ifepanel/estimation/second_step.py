"""The second step: the rank-r fit, from as many starts as the panel calls for."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ifepanel._runtime import announce, run_all
from ifepanel.estimation.alternating import alternate, default_radius
from ifepanel.estimation.newton import Solution, minimise
from ifepanel.estimation.omission import Omission, find_omission
from ifepanel.estimation.options import Options
from ifepanel.estimation.point import Point
from ifepanel.estimation.problem import Problem
from ifepanel.estimation.quadratic import Quadratic
from ifepanel.estimation.spectrum import leading_singular, scaled_scores
from ifepanel.estimation.starts import Starts, extra_start_names
from ifepanel.estimation.whitening import is_lopsided

SAME_OPTIMUM = 0.05  # log-likelihood
_SEARCH_TOL = 1e-4
_USUAL_EXTRA, _MOST_EXTRA = 4, 12
_DEAD = 1e-3
_CLEAR_GAP = 1.3
_OWN_VARIATION = 0.6


class SecondStep(NamedTuple):
    solution: Solution
    tried: dict[str, Solution]
    dispersion: float
    omission: Omission | None


def run_second_step(starts: Starts, options: Options) -> SecondStep:
    announce("second step")
    problem, opening = starts.problem, "first step" if starts.given is None else "start_params"
    best = refine(problem, starts.build(opening), options)
    model, best = best.model(problem), best.light()
    tried, omission = {opening: best}, _omission(model, options)
    unit, curvature = model.dispersion, model.metric.sum() / np.prod(problem.layout.shape)
    names = ["first step"] * (starts.given is not None) + extra_start_names(_USUAL_EXTRA)
    if options.n_starts != "auto":
        names = (names[:-_USUAL_EXTRA] + extra_start_names(options.n_starts))[
            : options.n_starts - 1
        ]
    elif best.converged and not omission and not _path_is_better(starts, best) and _is_clear(model):
        names = names[:-_USUAL_EXTRA]
    del model
    if starts.rank == 0 or not names:
        return SecondStep(_alive(problem, best, curvature), tried, unit, omission)
    tried |= _search(starts, names, options)
    objectives = np.array([solution.objective for solution in tried.values()])
    dissenting = np.sum(objectives > objectives.min() + SAME_OPTIMUM * unit)
    if options.n_starts == "auto" and dissenting > 1:
        tried |= _search(starts, extra_start_names(_MOST_EXTRA)[_USUAL_EXTRA:], options)
    winner = min(tried, key=lambda name: tried[name].objective)
    if tried[winner].objective < best.objective - 10 * _SEARCH_TOL * unit:
        polished = refine(problem, tried[winner].point, options)
        iterations = tried[winner].iterations + polished.iterations
        best = tried[winner] = replace(polished.light(), iterations=iterations)
        omission = _omission(polished.model(problem), options)
    return SecondStep(_alive(problem, best, curvature), tried, unit, omission)


def _omission(model: Quadratic, options: Options) -> Omission | None:
    # The test needs strict exogeneity, and a user who asks for no factors knows what is left out.
    return None if options.lags or options.n_factors == 0 else find_omission(model)


def _path_is_better(starts: Starts, best: Solution) -> bool:
    path = starts.rank_path
    return path is not None and starts.problem.objective(path) < best.objective


def _alive(problem: Problem, solution: Solution, curvature: float) -> Solution:
    """Remove factors that the ridge has shrunk to nothing: their directions are arbitrary."""
    alive = solution.point.singular_values * curvature > _DEAD * problem.ridge
    return solution if alive.all() else replace(solution, point=solution.point.keeping(alive))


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
    return minimise(starts.problem, starts.build(name), tol=_SEARCH_TOL, maxiter=maxiter).light()


def _is_clear(model: Quadratic) -> bool:
    """Tell whether no other optimum is plausible.

    A rival needs a direction left in the scores that could replace the weakest factor, a regressor
    so close to low rank that a factor could stand in for it, or a few cells that could capture one.
    """
    point, layout = model.point, model.problem.layout
    if point.rank == 0:
        return True
    if model.problem.loss.convex and is_lopsided(model):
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
