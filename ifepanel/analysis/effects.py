"""The estimated effects in the paper's normalisation, with the user's labels."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ifepanel._typing import Array
from ifepanel.analysis.fit import Fit
from ifepanel.panel.ids import Ids

_CHUNK = 2**18


class Effects(NamedTuple):
    """π = constant + entity effect + time effect + λ'f, for regressors in the user's units."""

    constant: float
    entity_effects: pd.Series | None
    time_effects: pd.Series | None
    loadings: pd.DataFrame
    factors: pd.DataFrame


def label_effects(fit: Fit) -> Effects:
    """Give additive effects mean zero, and make F'F/T = I with Λ'Λ/N diagonal and descending."""
    point, coverage, axes = fit.record.fitted, fit.record.coverage, fit.sample.spec.axes
    by_label = np.argsort(coverage.entities)
    entities = axes.entities[coverage.entities[by_label]]
    periods = axes.calendar.labels[coverage.periods]
    size = np.sqrt(np.maximum(point.singular_values, 1e-300) / len(periods))
    loadings, factors = point.loadings[by_label] * size, point.factors / size
    # Unlike their plain sum, the sum of the loadings' cubes survives centring.
    signs = np.where(np.sum(loadings**3, axis=0) < 0, -1, 1)
    names = [f"factor {k + 1}" for k in range(point.rank)]
    constant, additive = float(point.constant.sum()) - _centring(fit), []
    for values, labels in (
        (point.entity_effects[by_label], entities),
        (point.time_effects, periods),
    ):
        constant += float(values.mean()) if values.size else 0.0
        additive.append(pd.Series(values[:, 0] - values.mean(), labels) if values.size else None)
    return Effects(
        constant,
        additive[0],
        additive[1],
        pd.DataFrame(loadings * signs, entities, names),
        pd.DataFrame(factors * signs, periods, names),
    )


def estimated_effects(fit: Fit) -> pd.Series:
    panel = fit.sample.panel
    return pd.Series(pi_at(fit, panel.ids.take(panel.rows)) - _centring(fit), panel.index)


def _centring(fit: Fit) -> float:
    """Return what centring the regressors added to the level of π."""
    center = fit.sample.scaling.center
    return float(fit.params()[: len(center)] @ center) if fit.loss.has_index else 0.0


def pi_at(fit: Fit, ids: Ids) -> Array:
    """Return the solvers' π by row; NaN where the fit has no estimate of it."""
    point, coverage, axes = fit.record.fitted, fit.record.coverage, fit.sample.spec.axes
    entity = _positions(coverage.entities, len(axes.entities))[ids.entity]
    period = _positions(coverage.periods, len(axes.calendar.labels))[ids.period]
    left, right = point.sides
    pi = np.full(len(entity), float(point.constant.sum()))
    for first in range(0, len(pi), _CHUNK):
        rows = slice(first, first + _CHUNK)
        pi[rows] += np.einsum("nk,nk->n", left[entity[rows]], right[period[rows]])
    needs_entity, needs_period = bool(point.period_design.size), bool(point.entity_design.size)
    unknown = (needs_entity & (entity < 0)) | (needs_period & (period < 0))
    if needs_entity and needs_period:
        unknown |= coverage.entity_parts[entity] != coverage.period_parts[period]
    pi[unknown] = np.nan
    return pi


def _positions(codes: Array, n_labels: int) -> Array:
    positions = np.full(n_labels + 1, -1)
    positions[codes] = np.arange(len(codes))
    return positions
