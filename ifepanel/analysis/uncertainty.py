"""Standard errors for the factors, the loadings and the predictions."""

from typing import NamedTuple

import numpy as np

from ifepanel._typing import Array
from ifepanel.analysis.covariance_choice import covariance_rule
from ifepanel.analysis.diagnostics import not_converged, warn
from ifepanel.analysis.effects import cells_of, factor_sizes
from ifepanel.analysis.fit import Fit
from ifepanel.analysis.prediction import Rows
from ifepanel.inference.fitted_variances import FittedVariances, fitted_variances
from ifepanel.inference.projection import Projection
from ifepanel.losses.single_index import SingleIndexLoss


class PredictionErrors(NamedTuple):
    """Intervals move π by multiples of `of_index`, which keeps them within the outcome's range."""

    of_prediction: Array
    of_index: Array


def factor_errors(fit: Fit) -> tuple[Array, Array]:
    """Return the loadings' and the factors' errors, ordered and scaled as `label_effects` does."""
    point, (by_entity, by_period) = fit.record.fitted, _variances(fit).of_effects()
    size, by_label = factor_sizes(point), np.argsort(fit.record.coverage.entities)
    loadings, factors = (np.sqrt(np.abs(side[:, : point.rank])) for side in (by_entity, by_period))
    return loadings[by_label] * size, factors / size


def prediction_errors(fit: Fit, rows: Rows, which: str) -> PredictionErrors:
    variances, loss, controls = _variances(fit), fit.loss, fit.record.controls
    errors = np.full((2, len(rows.pi)), np.nan)
    for run, cells in cells_of(fit, rows.ids, rows.known):
        x, pi = fit.sample.scaling.standardise(rows.x[:, run]), rows.pi[run]
        known = np.isfinite(pi) & np.isfinite(x).all(axis=0)
        x, pi, cells = x[:, known], pi[known], tuple(part[known] for part in cells)
        direct, slope = np.zeros((len(fit.record.fitted.theta), len(pi))), np.ones(len(pi))
        direct[: len(x)] = x if loss.has_index else 0
        if which == "mean":
            _, slope, _, gradient = loss.response(x, fit.record.fitted.theta, pi)
            if not isinstance(loss, SingleIndexLoss):
                direct = np.divide(gradient, slope, out=direct, where=slope != 0)
        if controls is not None:
            direct = np.vstack([direct[: len(x)], controls.at(*cells[:2]), direct[len(x) :]])
        error = np.sqrt(np.abs(variances.of_index(direct, cells)))
        errors[:, run][:, known] = np.abs(slope) * error, error
    return PredictionErrors(*errors)


def _variances(fit: Fit) -> FittedVariances:
    sample, record, projection = fit.sample, fit.record, Projection(*fit.with_controls())
    if not projection.converged:
        warn([not_converged("The projection behind these standard errors")], 4)
    variances = fitted_variances(
        projection,
        covariance_rule(sample, record.covariance_choice),
        None if sample.spec.axes.calendar.doubt else sample.clock,
        dispersion=record.solver["dispersion"],
        df_resid=record.coverage.df_resid(record.optimum),
        common=None if record.controls is None else record.controls.covariance,
    )
    unidentified = np.isnan(record.covariance).any()
    return variances._replace(common=variances.common * np.nan) if unidentified else variances
