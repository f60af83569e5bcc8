"""The values of a formula's variables on a frame, lags included."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._errors import check_number, suggestion
from ifepanel._typing import Array
from ifepanel.panel.calendar import Calendar
from ifepanel.panel.columns import as_levels, plain
from ifepanel.panel.formula import environment
from ifepanel.panel.ids import Ids, column

Variables = dict[str, pd.Series]


def read_variables(
    frame: pd.DataFrame,
    names: Iterable[str],
    lags: Mapping[str, tuple[str, ...]],
    namespace: Mapping[str, Any],
    ids: Ids,
    calendar: Calendar,
) -> Variables:
    """Return each named column, index level or lag() call, for every row of the frame."""

    def lag(values: Any, k: int = 1) -> pd.Series:
        check_number("The k of lag(x, k)", k, 1, integer=True)
        calendar.require_order("lag()")
        source = _rows_before(ids, calendar, k)
        return pd.Series(values).take(source).reset_index(drop=True).where(source >= 0)

    variables = {}
    for name in names:
        if name not in lags:
            variables[name] = column(frame, name)
            continue
        inputs = {inner: plain(column(frame, inner)) for inner in lags[name]}
        try:
            with np.errstate(all="ignore"):
                variables[name] = environment(namespace).eval(
                    name, inner_namespace={**inputs, "lag": lag}
                )
        except NameError as error:
            raise unknown_name(error, name, frame.columns) from None
        except TypeError as error:
            raise ValueError(
                f"Cannot evaluate {name}: {error}. Write lag(x) or lag(x, 2)."
            ) from None
    return variables


def unknown_name(error: NameError, term: str, columns: Iterable[Any]) -> ValueError:
    name = error.name or term
    return ValueError(
        f"{term} uses {name!r}, which is neither a column nor defined where the formula "
        f"is used. {suggestion(name, columns)}"
    )


def select(variables: Variables, rows: Array) -> Variables:
    """Return the variables on some rows, with plain dtypes."""
    return {
        name: as_levels(values.take(rows).reset_index(drop=True))
        for name, values in variables.items()
    }


def _rows_before(ids: Ids, calendar: Calendar, k: int) -> Array:
    """Return the row of the same entity k periods earlier, or -1; later rows win a tie."""
    clock = calendar.clock
    earlier = np.minimum(np.searchsorted(clock, clock - k), len(clock) - 1)
    earlier = np.where(clock[earlier] == clock - k, earlier, -1)
    target = Ids(ids.entity, np.where(ids.known, earlier[ids.period], -1))
    keys, wanted = np.where(ids.known, ids.keys(len(clock)), -1), target.keys(len(clock))
    order = np.argsort(keys, kind="stable")
    source = order[np.searchsorted(keys[order], wanted, side="right") - 1]
    return np.where(target.known & (keys[source] == wanted), source, -1)
