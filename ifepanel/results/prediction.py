"""Predictions on the rows of a fit, and on new ones."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from ifepanel._errors import check_choice, some
from ifepanel._typing import Array
from ifepanel.estimation.point import Point
from ifepanel.panel.new_rows import code_new_rows
from ifepanel.results.effects import pi_at
from ifepanel.results.record import Record


def predict(
    model: Any,
    record: Record,
    point: Point,
    new: Any,
    which: str,
    extras: dict[str, Any],
    namespace: dict[str, Any],
) -> pd.Series:
    check_choice("which", which, ("mean", "linear"))
    spec = model._spec
    if new is None:
        if any(given is not None for given in extras.values()):
            raise ValueError("offset= and exposure= apply to new rows: pass those rows too.")
        panel = model._data().panel
        pi = pi_at(point, record.coverage, spec.axes, panel.ids.take(panel.rows))
        pi += 0 if panel.offset is None else panel.offset
        return pd.Series(_at(model, record, point, panel.x, pi, which), panel.index)
    if not isinstance(new, pd.DataFrame):
        raise ValueError(
            "predict needs a DataFrame with the regressors' columns and the panel ids."
        )
    history = model._sample and model._sample.panel
    frame = new.rename(columns=str) if spec.formula is None else new
    rows = code_new_rows(spec, frame, history, namespace, extras)
    pi = pi_at(point, record.coverage, spec.axes, rows.ids)
    if unseen := np.count_nonzero(np.isnan(pi) & ~(rows.ids.known & np.isnan(rows.x).any(axis=0))):
        _warn(
            f"{unseen} rows have an entity or period that the fit did not see (or dropped, or "
            "cannot link), so their predictions are NaN."
        )
    if infinite := np.count_nonzero(np.isinf(rows.x).any(axis=0) | np.isinf(rows.offset)):
        _warn(f"{infinite} rows have an infinite regressor or offset; they predict NaN.")
    if rows.new_levels:
        _warn(f"{some(rows.new_levels)} has levels that the fit did not see; they predict NaN.")
    if spec.lags and history is None and np.isnan(rows.x).any():
        _warn("The data were removed, so lag() sees only the new rows; some predictions are NaN.")
    return pd.Series(_at(model, record, point, rows.x, pi + rows.offset, which), new.index)


def _at(model: Any, record: Record, point: Point, x: Array, pi: Array, which: str) -> Array:
    loss, x = model._tuned_loss(record), model._scaling.standardise(x)
    known = np.isfinite(pi) & np.isfinite(x).all(axis=0)
    predicted = np.full(len(pi), np.nan)
    if which == "mean":
        predicted[known] = loss.response(x[:, known], point.theta, pi[known]).value
    elif loss.has_index:
        predicted[known] = point.theta[: len(x)] @ x[:, known] + pi[known]
    else:
        raise ValueError('This loss has no linear index. Use which="mean", or estimated_effects.')
    return predicted


def _warn(text: str) -> None:
    warnings.warn(text, ValueWarning, stacklevel=4)
