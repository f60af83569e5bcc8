"""Tests that compare each period with the next: serial correlation, and feedback."""

import numpy as np

from ifepanel._typing import Array
from ifepanel.inference.bias import expand_sums
from ifepanel.inference.projection import Projection, invert_information
from ifepanel.inference.specification.residuals import (
    Evidence,
    Residuals,
    Untestable,
    grams,
    times_own,
)

_MOST_PERSISTENT = 0.95  # nearer to one, a panel cannot tell the errors from an effect
_NEW = 1e-6  # share of a change that the regressors must leave unexplained


def serial_correlation(residuals: Residuals) -> Evidence:
    """Sum the products of successive scores, less what fitting the entity's effects puts there."""
    runs, score = residuals.runs, residuals.score
    _require_pairs(residuals)
    weights, terms, correlation = _successive_products(residuals)
    # With a lagged outcome among the regressors, the error in θ takes up much of this sum.
    neighbours = weights * runs.lag(score, 1) + runs.lead(weights * score, 1)
    through_theta = (residuals.within @ (residuals.curvature * neighbours)) @ residuals.influence
    z = residuals.clustered_z(terms.sum(), terms + through_theta)
    return Evidence(np.array([z]), one_sided=False, correlation=correlation)


def persistence(residuals: Residuals) -> float:
    """Return the scores' autocorrelation if it is positive and can be measured, or else zero."""
    if residuals.clock is None:
        return 0.0
    return float(np.clip(_successive_products(residuals)[2], 0, _MOST_PERSISTENT))


def _successive_products(residuals: Residuals) -> tuple[Array, Array, float]:
    runs, score = residuals.runs, residuals.score
    weights = residuals.scale * runs.lag(residuals.scale, 1)
    terms = weights * (score * runs.lag(score, 1) - _induced_covariance(residuals))
    variance = residuals.scale**2 * score**2 / residuals.unfitted[0] * (runs.age > 0)
    return weights, terms, float(terms.sum() / (variance.sum() + 1e-300))


def _induced_covariance(residuals: Residuals) -> Array:
    """Return the mean of ĝ_t ĝ_{t−1} if the true scores are uncorrelated."""
    runs, entity, design = residuals.runs, residuals.layout.entity, residuals.designs[0]
    variance = residuals.score**2 / residuals.unfitted[0]
    moved = residuals.curvature[:, None] * residuals.reaches[0]
    own = variance[:, None] * design - times_own(grams(entity, variance, design), entity, moved) / 2
    return -np.sum(moved.T * runs.lag(own.T, 1) + own.T * runs.lag(moved.T, 1), axis=0)


def coming_changes(residuals: Residuals, n_slopes: int, *, beyond_outcome: bool) -> Array:
    """Return the regressors' changes to the next period; zero if the model already holds them."""
    runs, (y, x, _) = residuals.runs, residuals.projection.problem.cells
    _require_pairs(residuals)
    followed = runs.lead(np.ones(len(y)), 1)
    changes = runs.lead(x[:n_slopes], 1) - x[:n_slopes] * followed
    outcome = [(y - y.mean()) / y.std()] * beyond_outcome
    held = np.vstack([x, followed, *outcome]) * followed
    rest = changes - np.linalg.lstsq(held @ held.T, held @ changes.T, rcond=1e-12)[0].T @ held
    return changes * (np.sum(rest**2, axis=1) > _NEW * np.sum(changes**2, axis=1))[:, None]


def feedback(residuals: Residuals, widened: Projection, added: Array, lags: int) -> Evidence:
    """Test the slopes of the `added` regressors, from one corrected Newton step at zero."""
    assert residuals.clock is not None
    bias = expand_sums(widened, lags, residuals.clock, False).bias
    inverse, kept = invert_information(widened)
    slopes, terms = -inverse[added] @ (widened.totals + bias), inverse[added] @ widened.scores()
    z = [residuals.clustered_z(*own) for own in zip(slopes, terms, strict=True)]
    return Evidence(np.where(kept[added], z, np.nan), one_sided=False, by_regressor=True)


def _require_pairs(residuals: Residuals) -> None:
    if residuals.runs.too_few_pairs:
        raise Untestable("too few rows are in successive periods")
