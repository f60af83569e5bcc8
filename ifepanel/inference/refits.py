"""Corrections that fit the model again: the split-panel jackknife and the parametric bootstrap."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ifepanel._runtime import announce, run_all
from ifepanel._typing import Array
from ifepanel.estimation.newton import minimise
from ifepanel.estimation.options import Options
from ifepanel.estimation.point import Point
from ifepanel.estimation.problem import Problem
from ifepanel.inference.bias import expand_sums
from ifepanel.inference.correction import linearise
from ifepanel.inference.projection import Projection
from ifepanel.panel.pruning import prune

BOOTSTRAP_DRAWS = 40
_REFIT_TOL = 1e-6
_LEAST_OVERLAP = 0.25


class Refit(NamedTuple):
    name: str
    theta: Array  # natural, with the ridge undone
    n_cells: int
    converged: bool


class Resampled(NamedTuple):
    theta: Array
    refits: list[Refit]


def jackknife(problem: Problem, point: Point, theta: Array, options: Options) -> Resampled:
    """Remove the bias in `theta` by comparing it with its value on half panels.

    Each entity's own parameters add a bias in proportion to N/n. Halving the periods raises N/n
    by the share of entities seen in both halves, which is one in a balanced panel; and likewise
    for the periods' parameters when the entities are halved.
    """
    announce("jackknife")
    layout, entity = problem.layout, problem.layout.entity
    splits = []
    if point.period_design.size:
        splits.append(("periods", layout.period, layout.period_counts, entity))
    if point.entity_design.size:
        splits.append(("entities", entity, layout.counts, layout.period))
    halves, overlaps = [], []
    for what, codes, counts, other in splits:
        cut = np.argmin(np.abs(np.cumsum(counts) - layout.size / 2))
        early = codes <= cut
        seen = [np.bincount(other, side) > 0 for side in (early, ~early)]
        overlaps.append(np.mean(seen[0] & seen[1]))
        if overlaps[-1] < _LEAST_OVERLAP:
            raise ValueError(
                f"The jackknife cannot halve the {what}: the two halves have too little in "
                'common to reveal the bias. Use bias_correction="analytical".'
            )
        halves += [(f"{what}, first half", early), (f"{what}, second half", ~early)]
    refits = list(run_all(partial(_fit_half, problem, point, options), halves, options.n_jobs))
    corrected = theta.copy()
    for k, overlap in enumerate(overlaps):
        pair = refits[2 * k : 2 * k + 2]
        mean = np.average([half.theta for half in pair], 0, [half.n_cells for half in pair])
        corrected -= (mean - theta) / overlap
    return Resampled(corrected, refits)


def bootstrap(problem: Problem, fitted: Point, theta: Array, options: Options) -> Resampled:
    """Remove the bias that the analytically corrected `theta` has on panels drawn from its fit."""
    announce("bootstrap")
    task = partial(_fit_draw, problem, fitted, options)
    refits = list(run_all(task, range(BOOTSTRAP_DRAWS), options.n_jobs))
    bias = np.mean([draw.theta for draw in refits], axis=0) - problem.loss.natural(fitted.theta)
    return Resampled(theta - bias, refits)


def _fit_half(problem: Problem, point: Point, options: Options, half: tuple[str, Array]) -> Refit:
    name, cells = half
    projection, converged = _refit(problem, point, cells, options, f"jackknife's {name}")
    return Refit(name, linearise(projection).theta, int(cells.sum()), converged)


def _fit_draw(problem: Problem, fitted: Point, options: Options, draw: int) -> Refit:
    cells, pi = problem.cells, problem.pi(fitted)
    chance = np.exp(-problem.loss.values(cells._replace(y=np.ones_like(pi)), fitted.theta, pi))
    y = np.random.default_rng([options.seed, draw]).random(len(pi)) < chance
    drawn = replace(problem, cells=cells._replace(y=y.astype(float)))
    everything = np.ones(len(pi), bool)
    projection, converged = _refit(drawn, fitted, everything, options, "bootstrap's panel")
    estimate = linearise(projection)
    theta = estimate.theta - estimate.influence @ expand_sums(projection, 0, np.empty(0)).bias
    # The estimate's leading term has mean zero; taking it out leaves far less simulation noise.
    at_truth = Projection(drawn, fitted)
    theta -= linearise(at_truth).theta - problem.loss.natural(fitted.theta)
    return Refit(f"draw {draw + 1}", theta, len(pi), converged)


def _refit(
    problem: Problem, point: Point, cells: Array, options: Options, what: str
) -> tuple[Projection, bool]:
    layout, rows = problem.layout, np.flatnonzero(cells)
    effects = problem.entity_effects, problem.time_effects
    ids = layout.entity[rows], layout.period[rows]
    rows = rows[prune(*ids, problem.cells.y[rows], problem.loss.outcome, effects, point.rank) == 0]
    remedy = 'Use bias_correction="analytical".'
    if not rows.size:
        raise ValueError(f"The {what} has too few rows for its effects. {remedy}")
    part, entities, periods = problem.restricted(rows)
    start = point.restricted(entities, periods)
    solution = minimise(part, start, tol=_REFIT_TOL, maxiter=options.maxiter)
    projection = Projection(part, solution.point)
    if linearise(projection).singular and not problem.loss.has_drifted(solution.point.theta):
        raise ValueError(
            f"In the {what} a regressor has no variation of its own, as with a dummy for late "
            f"periods or for a few entities. {remedy}"
        )
    return projection, solution.converged and projection.converged
