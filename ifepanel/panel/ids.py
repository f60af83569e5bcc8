"""Each row's entity and period."""

import datetime
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ifepanel._errors import some, suggestion
from ifepanel._typing import Array
from ifepanel.panel.calendar import Calendar, natural_order, read_calendar
from ifepanel.panel.dtypes import as_float64, tidy


class Axes(NamedTuple):
    """The labels that codes stand for, and the names under which the frame holds them.

    An id of several columns has a list of names, and tuples for labels.
    """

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
    names = [_names(frame, given, role) for given, role in ((entity, "entity"), (time, "time"))]
    (entity_codes, entities), (period_codes, periods) = _id_columns(frame, *names)
    if entities.empty or periods.empty:
        raise ValueError("Every row lacks its entity or its time. Check the id columns.")
    _refuse_stray_spaces(entities)
    merged, one_type = _of_one_type(periods)
    calendar, period_order = read_calendar(one_type)
    if len(one_type) < len(periods):
        caution = (
            "The time labels are of mixed types. A number or date and the same written as text "
            "count as the same period."
        )
        calendar = calendar._replace(caution=caution)
    entity_order = _sorting_order(entities)
    ids = Ids(_recode(entity_codes, entity_order), _recode(merged[period_codes], period_order))
    names = [entities.name, periods.name] if entity is None else names
    return ids, Axes(entities[entity_order], calendar, *names)


def match_ids(frame: pd.DataFrame, axes: Axes) -> Ids:
    """Code the rows of a new frame by the labels of a fitted one."""
    names = axes.entity_name, axes.time_name
    parts = [part for name in names for part in (name if isinstance(name, list) else [name])]
    named = all(part is not None and part in [*frame.columns, *frame.index.names] for part in parts)
    columns = _id_columns(frame, *(names if named else (None, None)))
    codes = []
    for (own, labels), known in zip(columns, (axes.entities, axes.calendar.labels), strict=True):
        lookup = {label: code for code, label in enumerate(_comparable(known))}
        found = [lookup.get(label, -1) for label in _comparable(labels)]
        if known is axes.calendar.labels and -1 in found:
            found = [lookup.get(_like(label, known[0]), -1) for label in _comparable(labels)]
        codes.append(np.array([*found, -1])[own])
    return Ids(*codes)


def _comparable(labels: pd.Index) -> Any:
    return as_float64(labels) if labels.dtype.kind == "f" else labels


def _of_one_type(labels: pd.Index) -> tuple[Array, pd.Index]:
    """Join 1990 and "1990", as stacked files give them. Return new codes (and -1), and labels."""
    if pd.api.types.is_numeric_dtype(labels):
        return np.append(np.arange(len(labels)), -1), labels
    models = [label for label in labels if isinstance(label, Real | datetime.date)]
    if models and len({type(label) for label in labels}) > 1 and not getattr(labels, "ordered", 0):
        is_date = isinstance(models[0], datetime.date)
        model = pd.Timestamp(models[0]) if is_date else models[0]
        same = pd.Index([_like(label, model) for label in labels], tupleize_cols=False)
        codes, distinct = pd.factorize(same)
        return np.append(codes, -1), distinct.rename(labels.name)
    return np.append(np.arange(len(labels)), -1), labels


def _like(label: Any, model: Any) -> Any:
    """Return text as the number or date that it spells, if `model` is one."""
    try:
        if isinstance(model, pd.Timestamp) and isinstance(label, str | datetime.date):
            return pd.Timestamp(label)
        if isinstance(model, Real) and isinstance(label, str):
            return int(label) if label.strip().isdigit() else float(label)
    except ValueError:
        pass
    return label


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
                'entity="firm", time="year". An id may be a list of columns.'
            )
        return [_level(frame.index, 0), _level(frame.index, 1)]
    if entity is None or time is None or entity == time:
        raise ValueError("Pass both entity= and time=, naming two different columns, or neither.")
    return [_factorised(frame, name) for name in (entity, time)]


def _names(frame: pd.DataFrame, given: Any, role: str) -> Any:
    """Return None, one column's name, or a list of several."""
    several = isinstance(given, list | tuple) and 0 < len(given) < len(frame)
    if not all(pd.api.types.is_scalar(name) for name in (given if several else [given])):
        raise ValueError(
            f"{role}= takes the name of a column, or a list of names. Put the ids into the frame."
        )
    if not several or (isinstance(given, tuple) and given in frame.columns):
        return given
    return list(given) if len(given) > 1 else given[0]


def _factorised(frame: pd.DataFrame, name: Any) -> tuple[Array, pd.Index]:
    if isinstance(name, list):
        codes, labels = zip(*(_factorised(frame, part) for part in name), strict=True)
        known = np.min(codes, axis=0) >= 0
        joint, distinct = pd.factorize(pd.MultiIndex(labels, np.array(codes)[:, known]))
        (together := np.full(len(frame), -1))[known] = joint
        return together, distinct.to_flat_index().rename(", ".join(map(str, name)))
    if name not in frame.columns and name in frame.index.names and frame.index.nlevels > 1:
        return _level(frame.index, frame.index.names.index(name))
    values = column(frame, name)
    codes, labels = pd.factorize(values.astype(np.float32) if values.dtype == np.half else values)
    return _used(codes, pd.Index(labels, name=name, tupleize_cols=False))


def group_codes(values: pd.Series) -> Array:
    """Number the clusters, with -1 where one is missing, and refuse labels that would split one."""
    codes, labels = pd.factorize(values)
    codes, labels = _used(codes, pd.Index(labels, tupleize_cols=False))
    _refuse_stray_spaces(labels, "cluster")
    return _of_one_type(labels)[0][codes]


def _level(index: pd.MultiIndex, level: int) -> tuple[Array, pd.Index]:
    labels = index.levels[level]
    labels = pd.Index(tidy(pd.Series(labels)), name=labels.name, tupleize_cols=False)
    return _used(index.codes[level], labels)


def _used(codes: Array, labels: pd.Index) -> tuple[Array, pd.Index]:
    """Leave out the labels that no row has, and missing ones. Stata's missing text is blank."""
    used = np.bincount(codes.astype(np.intp) + 1, minlength=len(labels) + 1)[1:] > 0
    used &= ~labels.isna()
    if labels.dtype.kind in "OU":
        used &= np.array([not isinstance(v, str) or bool(v.strip()) for v in labels], bool)
    return np.append(np.where(used, np.cumsum(used) - 1, -1), -1)[codes], labels[used]


def column(frame: pd.DataFrame, name: Any) -> pd.Series:
    """Return a column or an index level, without the frame's index."""
    if name in frame.columns:
        values = frame[name]
        if values.ndim > 1:
            raise ValueError(f"The frame has several columns named {name!r}. Rename or drop one.")
        return _hashable(tidy(values.reset_index(drop=True)))
    if name is not None and name in frame.index.names:
        return tidy(pd.Series(frame.index.get_level_values(name), name=name))
    known = [*frame.columns, *(level for level in frame.index.names if level is not None)]
    raise ValueError(f"The data have no column {some([name])}. {suggestion(name, known)}")


def _hashable(values: pd.Series) -> pd.Series:
    first = values.first_valid_index() if values.dtype == object else None
    nested = first is not None and isinstance(values[first], list | dict | set | np.ndarray)
    if nested or values.dtype.kind == "c":
        raise ValueError(
            f"Column {values.name!r} holds lists, records or complex numbers. Give each of their "
            "parts a column of its own."
        )
    return values


def _refuse_stray_spaces(entities: pd.Index, role: str = "entity") -> None:
    """Refuse "Acme" beside "Acme ", which would silently split one entity in two."""
    if pd.api.types.is_numeric_dtype(entities):
        return
    seen: dict[str, str] = {}
    for label in entities:
        if isinstance(label, str) and seen.setdefault(" ".join(label.split()), label) != label:
            raise ValueError(
                f"The {role} ids {seen[' '.join(label.split())]!r} and {label!r} differ only in "
                'white space. Tidy them with .str.split().str.join(" "), or rename one.'
            )


def _sorting_order(labels: pd.Index) -> Array:
    try:
        return labels.argsort()
    except TypeError:
        return natural_order(labels)


def _recode(codes: Array, order: Array) -> Array:
    return np.append(np.argsort(order), -1).astype(np.int32)[codes]
