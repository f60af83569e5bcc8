"""Each row's entity and period."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ifepanel._errors import some, suggestion
from ifepanel._typing import Array
from ifepanel.panel.calendar import Calendar, natural_order, read_calendar


class Axes(NamedTuple):
    """The labels that codes stand for, and the names under which the frame holds them."""

    entities: pd.Index
    calendar: Calendar
    entity_name: Any
    time_name: Any


class Ids(NamedTuple):
    """Codes into `Axes`, by row; -1 where the id is missing or unknown."""

    entity: Array
    period: Array

    @property
    def known(self) -> Array:
        return (self.entity >= 0) & (self.period >= 0)

    def take(self, rows: Array) -> "Ids":
        return Ids(self.entity[rows], self.period[rows])

    def keys(self, n_periods: int) -> Array:
        return self.entity.astype(np.int64) * n_periods + self.period


def read_ids(frame: pd.DataFrame, entity: Any, time: Any) -> tuple[Ids, Axes]:
    (entity_codes, entities), (period_codes, periods) = _id_columns(frame, entity, time)
    if entities.empty or periods.empty:
        raise ValueError("Every row lacks its entity or its time. Check the id columns.")
    _refuse_stray_spaces(entities)
    calendar, period_order = read_calendar(periods)
    entity_order = _sorting_order(entities)
    ids = Ids(_recode(entity_codes, entity_order), _recode(period_codes, period_order))
    return ids, Axes(entities[entity_order], calendar, entities.name, periods.name)


def match_ids(frame: pd.DataFrame, axes: Axes) -> Ids:
    """Code the rows of a new frame by the labels of a fitted one."""
    names = axes.entity_name, axes.time_name
    named = all(name is not None and name in [*frame.columns, *frame.index.names] for name in names)
    columns = _id_columns(frame, *(names if named else (None, None)))
    codes = []
    for (own, labels), known in zip(columns, (axes.entities, axes.calendar.labels), strict=True):
        lookup = {label: code for code, label in enumerate(known)}
        codes.append(np.array([*(lookup.get(label, -1) for label in labels), -1])[own])
    return Ids(*codes)


def check_panel_shape(ids: Ids, axes: Axes) -> None:
    """Refuse repeated (entity, time) pairs, and ids that make no panel."""
    n_periods = len(axes.calendar.labels)
    keys = np.sort(ids.keys(n_periods), kind="stable")
    repeated = np.unique(keys[1:][keys[1:] == keys[:-1]])
    if repeated.size:
        pairs = [
            f"({axes.entities[key // n_periods]}, {axes.calendar.labels[key % n_periods]})"
            for key in repeated[:5]
        ]
        raise ValueError(
            f"Found {repeated.size} duplicate (entity, time) pairs, such as {', '.join(pairs)}. "
            "Each pair needs one row: drop or aggregate the duplicates, or check the id columns."
        )
    for codes, role, name in zip(ids, ("entity", "time"), axes[2:], strict=True):
        if len(keys) and np.bincount(codes).max() == 1:
            raise ValueError(
                f"The {role} id {name!r} has one row for each of its levels, so this is not a "
                "panel. Entities must repeat over periods, and periods over entities: check which "
                "columns are the ids."
            )


def _id_columns(frame: pd.DataFrame, entity: Any, time: Any) -> list[tuple[Array, pd.Index]]:
    if entity is None and time is None:
        if frame.index.nlevels != 2:
            raise ValueError(
                "The data have no (entity, time) panel index. Set one with "
                'df = df.set_index(["firm", "year"]), using your own id columns, or pass '
                'entity="firm", time="year".'
            )
        return [_level(frame.index, 0), _level(frame.index, 1)]
    if entity is None or time is None or entity == time:
        raise ValueError("Pass both entity= and time=, naming two different columns, or neither.")
    return [_factorised(frame, name) for name in (entity, time)]


def _factorised(frame: pd.DataFrame, name: Any) -> tuple[Array, pd.Index]:
    if name not in frame.columns and name in frame.index.names and frame.index.nlevels > 1:
        return _level(frame.index, frame.index.names.index(name))
    codes, labels = pd.factorize(column(frame, name))
    return codes, pd.Index(labels, name=name, tupleize_cols=False)


def _level(index: pd.MultiIndex, level: int) -> tuple[Array, pd.Index]:
    labels, codes = index.levels[level], index.codes[level]
    used = np.bincount(codes.astype(np.intp) + 1, minlength=len(labels) + 1)[1:] > 0
    used &= ~labels.isna()
    return np.append(np.where(used, np.cumsum(used) - 1, -1), -1)[codes], labels[used]


def column(frame: pd.DataFrame, name: Any) -> pd.Series:
    """Return a column or an index level, without the frame's index."""
    if name in frame.columns:
        values = frame[name]
        if values.ndim > 1:
            raise ValueError(f"The frame has several columns named {name!r}. Rename or drop one.")
        return values.reset_index(drop=True)
    if name is not None and name in frame.index.names:
        return pd.Series(frame.index.get_level_values(name), name=name)
    known = [*frame.columns, *(level for level in frame.index.names if level is not None)]
    raise ValueError(f"The data have no column {some([name])}. {suggestion(name, known)}")


def _refuse_stray_spaces(entities: pd.Index) -> None:
    """Refuse "Acme" beside "Acme ", which would silently split one entity in two."""
    if pd.api.types.is_numeric_dtype(entities):
        return
    seen: dict[str, str] = {}
    for label in entities:
        if isinstance(label, str) and seen.setdefault(" ".join(label.split()), label) != label:
            raise ValueError(
                f"The entity ids {seen[' '.join(label.split())]!r} and {label!r} differ only in "
                'white space. Tidy them with .str.split().str.join(" "), or rename one.'
            )


def _sorting_order(labels: pd.Index) -> Array:
    try:
        return labels.argsort()
    except TypeError:
        return natural_order(labels)


def _recode(codes: Array, order: Array) -> Array:
    return np.append(np.argsort(order), -1).astype(np.int32)[codes]
