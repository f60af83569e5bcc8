"""The default rank rule: add factors while the scores move together more than by chance."""

from typing import NamedTuple

import numpy as np

from ifepanel._runtime import announce, tick
from ifepanel._typing import Array
from ifepanel.estimation.layout import Layout
from ifepanel.estimation.newton import minimise
from ifepanel.estimation.point import Point
from ifepanel.estimation.problem import Problem
from ifepanel.estimation.quadratic import Quadratic
from ifepanel.estimation.spectrum import (
    add_factors,
    descent_directions,
    leading_singular,
    scaled_scores,
)

STANDARD_DEVIATIONS = 4.0
_OBVIOUS = 1.5  # times the largest of the first copies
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
        left, values, right = leading_singular(layout.matrix(scores), 1)
        mean, threshold = _chance_level(layout, scores, values[0], rng)
        rows.append((rank, values[0], mean, threshold))
        more = values[0] > threshold and model.dispersion > 0
        if not more or rank == max_factors:
            break
        if problem.loss.likelihood:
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
