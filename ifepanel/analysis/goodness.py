"""How much better a fit is than a constant."""

from dataclasses import replace

import numpy as np

from ifepanel._typing import Array
from ifepanel.analysis.fit import Fit
from ifepanel.analysis.prediction import predict
from ifepanel.analysis.sample import Sample
from ifepanel.losses.base import Cells
from ifepanel.losses.linear import LinearLoss
from ifepanel.losses.logit import LogitLoss
from ifepanel.losses.mixed_logit import MixedLogitLoss
from ifepanel.losses.quantile import QuantileLoss
from ifepanel.solvers.newton import minimise
from ifepanel.solvers.problem import Problem


def goodness(fit: Fit) -> dict[str, float]:
    """Return those of `llnull`, `prsquared`, `rsquared` and `rsquared_adj` that the model has."""
    if fit.record.goodness is not None:
        return fit.record.goodness
    if fit.sample.family.name == "IFEModel":
        return {}
    if isinstance(fit.loss, QuantileLoss):
        return {"prsquared": _check_loss_explained(fit, fit.loss.q)}
    llnull = _null_loglike(fit)
    if not isinstance(fit.loss, LinearLoss):
        return {"llnull": llnull, "prsquared": 1 - fit.record.llf / llnull}
    y, residuals, weights = _outcome_and_residuals(fit)
    has_level, coverage = fit.sample.problem.has_level, fit.record.coverage
    total = weights @ (y - has_level * np.average(y, weights=weights)) ** 2
    unexplained = float(weights @ residuals**2 / total) if total else np.nan
    adjustment = (coverage.nobs - has_level) / coverage.df_resid(fit.record.optimum)
    return {
        "llnull": llnull,
        "rsquared": 1 - unexplained,
        "rsquared_adj": 1 - unexplained * adjustment,
    }


def without_data(fit: Fit) -> Fit:
    """Remove the rows, but keep the statistics that tables show."""
    if fit.sample.data is not None:
        fit = fit.changed(goodness=goodness(fit))
        if (robust := fit.robust) is not None:
            fit = fit.changed(robust=robust.record._replace(goodness=goodness(robust)))
    return fit.without_data()


def _null_loglike(fit: Fit) -> float:
    """Keep it on the sample, as a cached property would, for all the fits that share the rows."""
    kept = vars(fit.sample)
    if "llnull" not in kept:
        kept["llnull"] = _fit_constant(fit.sample)
    return kept["llnull"]


def _fit_constant(sample: Sample) -> float:
    """Return the log-likelihood of a constant, beside any offset."""
    own, scaling = sample.problem, sample.scaling
    loss = LogitLoss() if isinstance(sample.loss, MixedLogitLoss) else sample.loss
    cells = Cells(own.cells.y, own.cells.x[:0], own.cells.weights)
    null = replace(Problem(loss, cells, own.layout, own.offset), repeat_weight=own.repeat_weight)
    total = minimise(null, null.origin(), tol=1e-10).objective * scaling.weight
    return loss.loglike(scaling.user_cells(cells), total)[0]


def _outcome_and_residuals(fit: Fit) -> tuple[Array, Array, Array]:
    panel = fit.sample.panel
    residuals = panel.y - predict(fit, None, "mean", {}, {}).to_numpy()
    y = panel.y if panel.offset is None else panel.y - panel.offset
    return y, residuals, np.ones(len(y)) if panel.weights is None else panel.weights


def _check_loss_explained(fit: Fit, q: float) -> float:
    """Return Koenker and Machado's R¹, from the check function without smoothing."""
    y, residuals, weights = _outcome_and_residuals(fit)
    order = np.argsort(y)
    quantile = y[order[np.searchsorted(np.cumsum(weights[order]), q * weights.sum())]]
    left, total = (weights @ (u * (q - (u < 0))) for u in (residuals, y - quantile))
    return float(1 - left / total)
