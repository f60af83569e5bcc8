"""The default rank rule: add factors while the scores move together more than by chance."""

from typing import NamedTuple

import numpy as np

from ifepanel._runtime import announce, tick
from ifepanel._typing import Array
from ifepanel.estimation.layout import Layout
from ifepanel.estimation.least_squares import fit_effects, fitted_on
from ifepanel.estimation.newton import minimise
from ifepanel.estimation.point import Point
from ifepanel.estimation.problem import Problem
from ifepanel.estimation.quadratic import Quadratic
from ifepanel.estimation.spectrum import (
    add_factors,
    descent_directions,
    equalising_scales,
    leading_singular,
    scaled_scores,
)

STANDARD_DEVIATIONS = 4.0
_OBVIOUS = 1.5  # times the largest of the first copies
_SECOND_TOL = 0.03
_FEW, _USUAL, _MANY = 2, 8, 24


class RankChoice(NamedTuple):
    """The rank, the evidence as columns with one row a candidate, and a start at that rank."""

    rank: int
    evidence: dict[str, Array]
    start: Point | None = None
    capped: bool = False


def rough_tolerance(problem: Problem) -> float:
    """Return a gain that is small beside the (N + T) / 2 that fitting one noise factor brings."""
    return 0.005 * sum(problem.layout.shape)


def choose_by_parallel_analysis(
    problem: Problem, base: Point, max_factors: int, rng: np.random.Generator
) -> RankChoice:
    layout, rows, model = problem.layout, [], Quadratic(problem, base)
    for rank in range(max_factors + 1):
        announce(f"rank {rank}")
        scores, by_entity, by_period = scaled_scores(model, _score_variance(model))
        efficient = problem.loss.likelihood and problem.cells.weights is None
        if not efficient and model.point.has_effects:
            scores = _without_estimation_error(model, scores, layout.expand(by_entity, by_period))
        left, values, right = leading_singular(layout.matrix(scores), 2, tol=_SECOND_TOL)
        left, right = left[:, :1], right[:, :1]
        # A smooth factor survives shifting and would raise its own threshold, so the copies are
        # made with the leading component cut down to the size of the next.
        scores -= layout.expand(left * (values[0] - values[-1]), right)
        mean, threshold = _chance_level(layout, scores, values[0], rng)
        rows.append((rank, values[0], mean, threshold))
        more = values[0] > threshold and model.dispersion > 0
        if not more or rank == max_factors:
            break
        if efficient:
            start = add_factors(model, -left * by_entity, right * by_period)
        else:
            start = add_factors(model, *descent_directions(model, 1))
        del model, scores
        model = minimise(problem, start, tol=rough_tolerance(problem), maxiter=50).model(problem)
    names = ("rank", "statistic", "null_mean", "threshold")
    return RankChoice(
        rank, dict(zip(names, np.array(rows).T, strict=True)), model.point, bool(more)
    )


def _score_variance(model: Quadratic) -> Array:
    if model.problem.loss.likelihood:
        return model.problem.cells.weigh(model.metric)
    return model.score**2


def _without_estimation_error(model: Quadratic, scores: Array, scale: Array) -> Array:
    """Project the scaled scores off the ways in which errors in the effects can move them.

    A fit that ignores unequal variances passes the noise of loud entities to quiet ones through
    the factors, and scaling would make that look like one more.
    """
    layout, curvature = model.problem.layout, model.curvature
    if not model.problem.loss.convex:
        by_entity, by_period = equalising_scales(layout, model.metric)
        curvature = layout.expand(by_entity[:, None] ** -2, by_period[:, None] ** -2)
    reach = scale * curvature
    coefficients = fit_effects(layout, model.point, reach**2, (reach * scores)[None], 1e-3)[0]
    for block in layout.blocks:
        scores[block.cells] -= reach[block.cells] * fitted_on(block, model.point, coefficients)[0]
    return scores


def _chance_level(
    layout: Layout, scores: Array, observed: float, rng: np.random.Generator
) -> tuple[float, float]:
    """Return the mean of, and the threshold from, copies whose rows are shifted at random."""
    # A shift keeps an entity's mean, so an omitted entity effect would pass for noise.
    means = np.add.reduceat(scores, layout.starts[:-1], dtype=float) / layout.counts
    centred = scores - layout.per_cell(means.astype(scores.dtype))
    draws: list[float] = []
    for copies in (_FEW, _USUAL, _MANY):
        while len(draws) < copies:
            tick()
            shifted = _shift_rows(layout, centred, rng.integers(layout.counts))
            draws.append(leading_singular(layout.matrix(shifted), 1).values[0])
        mean, spread = float(np.mean(draws)), float(np.std(draws, ddof=1))
        if copies == _FEW:
            settled = observed > max(_OBVIOUS * max(draws), mean + 10 * spread)
        else:
            settled = observed < mean + spread or observed > mean + 10 * spread
        if settled:
            break
    return mean, mean + STANDARD_DEVIATIONS * spread


def _shift_rows(layout: Layout, values: Array, offsets: Array) -> Array:
    """Rotate each entity's values within its own observed cells."""
    shifted = np.empty_like(values)
    for entities, cells, part in layout.blocks:
        offset = offsets[entities]
        runs = np.column_stack([part.counts - offset, offset]).ravel()
        jumps = np.column_stack([offset, offset - part.counts]).ravel()
        shifted[cells] = values[cells].take(np.arange(part.size) + np.repeat(jumps, runs))
    return shifted
