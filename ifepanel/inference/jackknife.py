"""The split-panel jackknife."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ifepanel._runtime import announce, run_all
from ifepanel._typing import Array
from ifepanel.algebra.point import Point
from ifepanel.estimation.identification import separating_regressors
from ifepanel.estimation.options import Options
from ifepanel.inference.correction import linearise
from ifepanel.inference.projection import Projection
from ifepanel.solvers.newton import minimise
from ifepanel.solvers.problem import Problem

_REMEDY = 'Use bias_correction="analytical".'
_HALF_TOL = 1e-6
_LEAST_OVERLAP = 0.25  # the correction divides by the overlap, and so does its noise


class Half(NamedTuple):
    name: str
    theta: Array  # natural, with the ridge undone
    n_cells: int
    converged: bool


def jackknife(
    problem: Problem, point: Point, theta: Array, options: Options
) -> tuple[Array, list[Half]]:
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
                f"common to reveal the bias. {_REMEDY}"
            )
        halves += [(f"first half of the {what}", early), (f"second half of the {what}", ~early)]
    fits = list(run_all(partial(_fit_half, problem, point, options), halves, options.n_jobs))
    corrected = theta.copy()
    for k, overlap in enumerate(overlaps):
        pair = fits[2 * k : 2 * k + 2]
        mean = np.average([half.theta for half in pair], 0, [half.n_cells for half in pair])
        corrected -= (mean - theta) / overlap
    return corrected, fits


def _fit_half(problem: Problem, point: Point, options: Options, half: tuple[str, Array]) -> Half:
    name, cells = half
    rows = problem.pruned(np.flatnonzero(cells), point.rank)
    if not rows.size:
        raise ValueError(f"The jackknife's {name} has too few rows for its effects. {_REMEDY}")
    part, entities, periods = problem.restricted(rows)
    start = point.restricted(entities, periods)
    solution = minimise(part, start, tol=_HALF_TOL, maxiter=options.maxiter)
    projection = Projection(part, solution.point)
    estimate = linearise(projection)
    separated = separating_regressors(part) if part.loss.has_index else []
    if separated or (estimate.singular and not part.loss.has_drifted(solution.point.theta)):
        raise ValueError(
            f"In the jackknife's {name}, a regressor has no variation of its own or predicts the "
            f"outcome perfectly, as a dummy for late periods or for a few entities can. {_REMEDY}"
        )
    return Half(name, estimate.theta, int(cells.sum()), solution.converged and projection.converged)
