"""Tests of what an early and a late half of the periods have in common.

A correlation between two entities, or an entity's own slope, shows in both halves, and noise does
not. So the products of the halves have mean zero under the null, whatever the errors' variances
and their serial correlation.
"""

import numpy as np

from ifepanel._typing import Array
from ifepanel.inference.specification.over_time import persistence
from ifepanel.inference.specification.residuals import (
    Evidence,
    Residuals,
    Untestable,
    fit_within,
    grams,
    self_normalised,
    times_own,
)

_GAP = 0.1  # share of the periods left out between the halves, so that their errors are unrelated
_SPARE = 2  # rows that a half needs beyond the entity's own effects
_MOST_ENTITIES = 1000  # half a million pairs have power to spare; the solvers' order is random


def cross_sectional_dependence(residuals: Residuals) -> Evidence:
    """Sum, over pairs of entities, the product of their scores' covariances in the two halves."""
    layout, counts = residuals.layout, residuals.layout.period_counts
    half = _halves((np.cumsum(counts) - counts / 2)[layout.period] / layout.size)
    labels, usable = _labels(residuals, half)
    curvature, errors = residuals.curvature, _errors_of_halves(residuals, labels) * usable
    # A period's fitted effects make its scores correlate, by −(moved·own + own·moved).
    variance, design = errors**2 / residuals.unfitted[1], residuals.designs[1]
    moved = (curvature * usable)[:, None] * residuals.reaches[1]
    spread = grams(layout.period, variance, design)
    own = variance[:, None] * design - times_own(spread, layout.period, moved) / 2
    covariances = []
    for side in (0, 1):
        scale = residuals.scale * (half == side)
        total = _products(residuals, errors * scale, errors * scale) / 2
        for left, right in zip(moved.T, own.T, strict=True):
            total += _products(residuals, left * scale, right * scale)
        covariances.append((total + total.T)[np.triu_indices(len(total), 1)])
    return Evidence(np.array([self_normalised(covariances[0] * covariances[1])]), True)


def unequal_slopes(residuals: Residuals, n_slopes: int) -> Evidence:
    """Sum, over entities, the product of a slope's scores in the two halves of its own rows."""
    layout, curvature = residuals.layout, residuals.curvature
    place = np.arange(layout.size) - layout.per_cell(layout.starts[:-1])
    labels, usable = _labels(residuals, _halves((place + 0.5) / layout.per_cell(layout.counts)))
    x = residuals.within[:n_slopes]
    x = (x - fit_within(labels, curvature, residuals.designs[0], x * curvature)) * usable
    variance, z = residuals.projection.score_variance, []
    for row in x:
        scores, information, noise = (
            np.bincount(labels, cells, 3 * layout.shape[0]).reshape(-1, 3)[:, :2]
            for cells in (row * residuals.score, row**2 * curvature, row**2 * variance)
        )
        varies = np.all(information > 1e-9 * information.max(), axis=1)
        scores, information, noise = scores[varies], information[varies], noise[varies].sum(axis=1)
        if not varies.any():
            z.append(np.nan)
            continue
        # Take out each half's common slope, and the bias that a lagged outcome gives every entity.
        scores = scores - information * scores.sum(axis=0) / information.sum(axis=0)
        scores /= np.sqrt(noise + np.median(noise) + 1e-300)[:, None]
        z.append(self_normalised(np.prod(scores - scores.mean(axis=0), axis=1)))
    return Evidence(np.array(z), True)


def _halves(share: Array) -> Array:
    """Return 0 for the early cells, 1 for the late ones and 2 for the gap."""
    return np.where(np.abs(share - 0.5) < _GAP / 2, 2, share > 0.5)


def _labels(residuals: Residuals, half: Array) -> tuple[Array, Array]:
    """Label each entity's halves, and mark the cells of those that are long enough."""
    labels = 3 * residuals.layout.entity.astype(np.int64) + half
    usable = (half < 2) & (np.bincount(labels)[labels] >= residuals.designs[0].shape[1] + _SPARE)
    if not (usable[half == 0].any() and usable[half == 1].any()):
        raise Untestable("the entities have too few periods")
    return labels, usable


def _errors_of_halves(residuals: Residuals, labels: Array) -> Array:
    """Return the scores without what the halves share: the error in the entity's own effects.

    They are quasi-differenced first, since persistent errors would bridge the gap.
    """
    moves = residuals.designs[0].T * residuals.curvature
    rows = np.vstack([residuals.score, moves]) * residuals.scale
    if rho := persistence(residuals):
        runs = residuals.runs
        rows = np.where(runs.age > 0, rows - rho * runs.lag(rows, 1), np.sqrt(1 - rho**2) * rows)
    fitted = fit_within(labels, np.ones(len(labels)), rows[1:].T, rows[:1])
    return (rows[0] - fitted[0]) / residuals.scale


def _products(residuals: Residuals, left: Array, right: Array) -> Array:
    """Return Σ_t left_it right_jt for pairs of entities."""
    one, other = (residuals.layout.matrix(cells)[:_MOST_ENTITIES] for cells in (left, right))
    products = one @ other.T
    return products if isinstance(products, np.ndarray) else products.toarray()
