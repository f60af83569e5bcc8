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
_PART_TOL = 1e-6
_LEAST_OVERLAP = 0.25  # the correction divides by the overlap, and so does its noise


class Subpanel(NamedTuple):
    name: str
    theta: Array  # natural, with the ridge undone
    n_cells: int
    converged: bool


def jackknife(
    problem: Problem, point: Point, theta: Array, options: Options, shuffle: Array
) -> tuple[Array, list[Subpanel]]:
    """Remove the bias in `theta` by leaving out each of K blocks of periods, and of entities.

    Each entity's own parameters add a bias in proportion to N/n. Leaving out a block of periods
    raises N/n by 1/(K − 1) times the share of entities seen in several blocks, which is one in a
    balanced panel; and likewise for the periods' parameters. `shuffle` orders the entities.
    """
    announce("jackknife")
    layout, entity, folds = problem.layout, problem.layout.entity, options.folds
    splits = []
    if point.period_design.size:
        splits.append(("periods", layout.period, entity))
    if point.entity_design.size:
        splits.append(("entities", shuffle[entity], layout.period))
    parts, overlaps = [], []
    for what, places, other in splits:
        block = _blocks(places, folds, what)
        seen = sum(np.bincount(other, block == k) > 0 for k in range(folds))
        overlaps.append(np.mean(seen > 1))
        if overlaps[-1] < _LEAST_OVERLAP:
            raise ValueError(
                f"The jackknife cannot {'halve' if folds == 2 else 'split'} the {what}: the parts "
                f"have too little in common to reveal the bias. {_REMEDY}"
            )
        names = [(k, f"{what} without block {k + 1}") for k in range(folds)]
        if folds == 2:
            names = [(1, f"first half of the {what}"), (0, f"second half of the {what}")]
        parts += [(name, block != k) for k, name in names]
    fits = list(run_all(partial(_fit_part, problem, point, options), parts, options.n_jobs))
    corrected = theta.copy()
    for k, overlap in enumerate(overlaps):
        own = fits[folds * k : folds * (k + 1)]
        mean = np.average([part.theta for part in own], 0, [part.n_cells for part in own])
        corrected -= (folds - 1) * (mean - theta) / overlap
    return corrected, fits


def _blocks(places: Array, folds: int, what: str) -> Array:
    """Return each cell's block. Blocks hold consecutive places, and about as many cells each."""
    counts = np.bincount(places)
    block = ((np.cumsum(counts) - 0.5 * counts - 0.25) * folds // len(places)).astype(np.int32)
    if len(np.unique(block)) < folds:
        raise ValueError(f"The {len(counts)} {what} make no {folds} blocks. Use fewer folds.")
    return block[places]


def _fit_part(
    problem: Problem, point: Point, options: Options, kept: tuple[str, Array]
) -> Subpanel:
    name, cells = kept
    rows = problem.pruned(np.flatnonzero(cells), point.rank)
    if not rows.size:
        raise ValueError(f"The jackknife's {name} has too few rows for its effects. {_REMEDY}")
    part, entities, periods = problem.restricted(rows)
    start = point.restricted(entities, periods)
    solution = minimise(part, start, tol=_PART_TOL, maxiter=options.maxiter)
    projection = Projection(part, solution.point)
    estimate = linearise(projection)
    separated = separating_regressors(part) if part.loss.has_index else []
    if separated or (estimate.singular and not part.loss.has_drifted(solution.point.theta)):
        raise ValueError(
            f"In the jackknife's {name}, a regressor has no variation of its own or predicts the "
            f"outcome perfectly, as a dummy for late periods or for a few entities can. {_REMEDY}"
        )
    return Subpanel(
        name, estimate.theta, int(cells.sum()), solution.converged and projection.converged
    )
