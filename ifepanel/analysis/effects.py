"""The estimated effects in the paper's normalisation, with the user's labels."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ifepanel._typing import Array
from ifepanel.algebra.point import Point, coefficients_on
from ifepanel.analysis.fit import Fit
from ifepanel.estimation.known_effects import is_blind
from ifepanel.panel.ids import Ids
from ifepanel.panel.slopes import Slopes

_CHUNK = 2**18


class Effects(NamedTuple):
    """π = constant + entity effect + time effect + slopes' parts + λ'f, in the user's units."""

    constant: float
    entity_effects: pd.Series | None
    time_effects: pd.Series | None
    loadings: pd.DataFrame
    factors: pd.DataFrame
    entity_slopes: pd.DataFrame | None
    time_slopes: pd.DataFrame | None


def label_effects(fit: Fit) -> Effects:
    """Give additive effects mean zero, and make F'F/T = I with Λ'Λ/N diagonal and descending."""
    point, coverage, axes = fit.record.fitted, fit.record.coverage, fit.sample.spec.axes
    by_label = np.argsort(coverage.entities)
    entities = axes.entities[coverage.entities[by_label]]
    periods = axes.calendar.labels[coverage.periods]
    size = factor_sizes(point)
    loadings, factors = point.loadings[by_label] * size, point.factors / size
    # Unlike their plain sum, the sum of the loadings' cubes survives centring.
    signs = np.where(np.sum(loadings**3, axis=0) < 0, -1, 1)
    names = [f"factor {k + 1}" for k in range(point.rank)]
    spec, (by_entity, by_period) = fit.sample.spec, _in_user_units(fit)
    constant, additive, slopes = float(point.constant.sum()) - _centring(fit), [], []
    for values, labels, has_effect, own in (
        (by_entity[by_label], entities, spec.entity_effects, spec.entity_slopes),
        (by_period, periods, spec.time_effects, spec.time_slopes),
    ):
        level = float(values[:, 0].mean()) if has_effect else 0.0
        constant += level
        additive.append(pd.Series(values[:, 0] - level, labels) if has_effect else None)
        columns = [own.names[j] for j in own.kept] if own else None
        slopes.append(pd.DataFrame(values[:, int(has_effect) :], labels, columns) if own else None)
    return Effects(
        constant,
        additive[0],
        additive[1],
        pd.DataFrame(loadings * signs, entities, names),
        pd.DataFrame(factors * signs, periods, names),
        slopes[0],
        slopes[1],
    )


def factor_sizes(point: Point) -> Array:
    """Return the root mean square of each of the solvers' factors."""
    return np.sqrt(np.maximum(point.singular_values, 1e-300) / len(point.factors))


def _in_user_units(fit: Fit) -> tuple[Array, Array]:
    """Return the entities' and the periods' effects on the user's own columns.

    What either side could hold, such as a common trend, goes to the periods.
    """
    point, spec = fit.record.fitted, fit.sample.spec
    shared = coefficients_on(point.known_loadings, point.entity_effects)
    by_entity = point.entity_effects - point.known_loadings @ shared
    by_period = point.time_effects + point.known_factors @ shared.T
    return (
        _untransformed(by_entity, spec.entity_effects, spec.entity_slopes),
        _untransformed(by_period, spec.time_effects, spec.time_slopes),
    )


def _untransformed(effects: Array, additive: bool, slopes: Slopes | None) -> Array:
    if slopes is None:
        return effects
    values = effects[:, int(additive) :] @ slopes.transform.T
    values[:, 0] += effects[:, 0] * additive
    return values[:, int(not additive) :]


def estimated_effects(fit: Fit) -> pd.Series:
    panel = fit.sample.panel
    return pd.Series(pi_at(fit, panel.ids.take(panel.rows)) - _centring(fit), panel.index)


def _centring(fit: Fit) -> float:
    """Return what centring the regressors added to the level of π."""
    center = fit.sample.scaling.center
    return float(fit.params()[: len(center)] @ center) if fit.loss.has_index else 0.0


def pi_at(fit: Fit, ids: Ids, known: tuple[Array, Array] | None = None) -> Array:
    """Return the solvers' π by row; NaN where the fit has no estimate of it.

    `known` holds each row's known factors and loadings, for labels that the fit's frame lacks.
    """
    pi = np.empty(len(ids.entity))
    for rows, cells in cells_of(fit, ids, known):
        pi[rows] = _pi_of(fit, cells)
    return pi


def cells_of(
    fit: Fit, ids: Ids, known: tuple[Array, Array] | None
) -> Iterator[tuple[slice, tuple[Array, ...]]]:
    """Yield runs of rows, with the arguments of `Point.at_cells` for them; -1 marks a new label."""
    coverage, axes = fit.record.coverage, fit.sample.spec.axes
    entities = positions(coverage.entities, len(axes.entities))
    periods = positions(coverage.periods, len(axes.calendar.labels))
    for first in range(0, len(ids.entity), _CHUNK):
        rows = slice(first, first + _CHUNK)
        own = [table[codes[rows]] for table, codes in zip(_known(fit), ids[::-1], strict=True)]
        if known is not None:
            own = [np.where(np.isnan(a), b[rows], a) for a, b in zip(own, known, strict=True)]
        yield rows, (entities[ids.entity[rows]], periods[ids.period[rows]], *own)


def _known(fit: Fit) -> list[Array]:
    """Return the known factors and loadings by code, with a last row for an unknown label."""
    spec = fit.sample.spec
    flags = spec.entity_effects, spec.time_effects
    return [
        np.vstack([table, np.where(np.arange(table.shape[1]) < additive, 1, np.nan)])
        for table, additive in zip(spec.known, flags, strict=True)
    ]


def _pi_of(fit: Fit, cells: tuple[Array, ...]) -> Array:
    point, coverage, (entity, period, *_) = fit.record.fitted, fit.record.coverage, cells
    pi = point.at_cells(*cells)
    needs_entity, needs_period = bool(point.period_design.size), bool(point.entity_design.size)
    if fit.record.controls is not None and fit.record.controls.slopes.size:
        left, right = fit.record.controls.sides
        pi += np.einsum("nk,nk->n", left[entity], right[period])
        needs_entity = needs_period = True
    unknown = (needs_entity & (entity < 0)) | (needs_period & (period < 0))
    if needs_entity and needs_period:
        unknown |= coverage.entity_parts[entity] != coverage.period_parts[period]
    pi[unknown | is_blind(move.at_cells(*cells) for move in coverage.blind or ())] = np.nan
    return pi


def positions(codes: Array, n_labels: int) -> Array:
    """Return each label's place in `codes`, or -1; the last entry serves the code -1."""
    places = np.full(n_labels + 1, -1)
    places[codes] = np.arange(len(codes))
    return places
