"""Columns as users hold them, turned into plain ones."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ifepanel._errors import some
from ifepanel._typing import Array
from ifepanel.panel.ids import column

_NUMERIC = ("integer", "floating", "mixed-integer-float", "decimal")
_FAILURE_AND_SUCCESS = (
    *(("no", "yes"), ("n", "y"), ("false", "true"), ("f", "t"), ("0", "1"), ("0.0", "1.0")),
    *(("failure", "success"), ("off", "on"), ("absent", "present")),
)


def plain(values: pd.Series) -> pd.Series:
    """Return float64, bool, a Categorical or objects, whatever the backing was."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories()
    kind = types.infer_dtype(values)
    if kind == "boolean" and not values.hasnans:
        return values.astype(bool)
    if kind in _NUMERIC or kind == "boolean":
        return pd.Series(values.to_numpy(float, na_value=np.nan), values.index, copy=False)
    return values.astype(object) if kind == "string" else values


def as_levels(values: pd.Series) -> pd.Series:
    """Like `plain`, but integers stay integers, so that C(year) names its levels well."""
    if types.infer_dtype(values) == "integer" and not values.hasnans:
        return values.astype(np.int64)
    return plain(values)


def refuse_hidden_numbers(name: str, values: pd.Series) -> None:
    """Refuse numbers stored as text, and dates, which would silently become dummies."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return
    kind = types.infer_dtype(values)
    if kind.startswith(("date", "period", "timedelta")):
        raise ValueError(
            f"Column {name!r} holds dates. Convert it to a number, or write C({name}) for dummies."
        )
    if kind not in ("string", "mixed", "mixed-integer"):
        return
    distinct = pd.Series(values.dropna().unique(), dtype=object).astype(str)
    stripped = distinct.str.replace(r"[,%$€£'\s]", "", regex=True).str.replace("\u2212", "-")
    stripped = stripped.str.replace(r"(?<=\d)\.(?=\d)", "", regex=True)
    if pd.to_numeric(stripped, errors="coerce").notna().mean() >= 0.5:
        faulty = distinct[pd.to_numeric(distinct, errors="coerce").isna()]
        raise ValueError(
            f"Column {name!r} holds numbers as text, such as "
            f"{some((faulty if len(faulty) else distinct).tolist()[:3])}. Convert it with "
            "pd.to_numeric (or read the file with decimal= and na_values=), or write "
            f"C({name}) if it is categorical."
        )


def refuse_infinite(name: str, values: Array) -> None:
    if count := np.count_nonzero(np.isinf(values)):
        raise ValueError(
            f"{name} has {count} infinite values. Drop those rows or set them to NaN; "
            "a logarithm of zero is a common cause."
        )


def code_outcome(name: str, values: pd.Series, kind: str) -> tuple[Array, str | None]:
    """Return the outcome as floats, and the label that counts as a one if it had labels."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    values, success = plain(values), None
    if values.dtype.kind not in "fb":
        values, success = _from_labels(name, values, kind)
    y = values.to_numpy(float)
    refuse_infinite(f"The outcome {name!r}", y)
    if kind == "binary" and (stray := (y != 0) & (y != 1) & ~np.isnan(y)).any():
        raise ValueError(
            f"The outcome {name!r} must be binary (0 or 1), but it takes values such as "
            f"{some(np.unique(y[stray])[:3].tolist())}. Recode it, for instance as I({name} > 0)."
        )
    if kind == "nonnegative" and (y < 0).any():
        raise ValueError(
            f"The outcome {name!r} has negative values, down to {np.nanmin(y):g}, which this "
            "model cannot fit. Correct or drop those rows, or use IFELinear."
        )
    return y, success


def _from_labels(name: str, values: pd.Series, kind: str) -> tuple[pd.Series, str]:
    labels = {label: str(label).strip().lower() for label in values.dropna().unique()}
    for failure, success in _FAILURE_AND_SUCCESS:
        if kind == "binary" and set(labels.values()) == {failure, success}:
            coded = values.map({label: float(text == success) for label, text in labels.items()})
            return coded, next(str(label) for label, text in labels.items() if text == success)
    refuse_hidden_numbers(name, values)
    remedy = "Convert it to numbers."
    if kind == "binary":
        remedy = f"Recode it as binary, for instance as I({name} == {next(iter(labels))!r})."
    raise ValueError(f"The outcome {name!r} has the labels {some(labels)}. {remedy}")


def aligned(frame: pd.DataFrame, given: Any, what: str) -> pd.Series:
    """Return one value a row: from a column's name, a Series by label, or an array by position."""
    if isinstance(given, str):
        return column(frame, given)
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        given = given.iloc[:, 0]
    if isinstance(given, pd.Series):
        return align_rows(frame.index, given, what).reset_index(drop=True)
    if np.shape(given) != (len(frame),):
        raise ValueError(
            f"{what} must be a column name, a Series on the data's index, or one value for each "
            f"of the {len(frame)} rows; it has shape {np.shape(given)}."
        )
    return pd.Series(given)


def align_rows(index: pd.Index, given: Any, what: str) -> Any:
    """Reorder a Series or frame to `index`; rows that it lacks become missing."""
    if given.index.equals(index):
        return given
    names = list(index.names)
    if len(set(names)) > 1 and set(given.index.names) == set(names):
        given = given.reorder_levels(names)
    comparable = given.index.is_unique and given.index.nlevels == index.nlevels
    if not (comparable and index.isin(given.index).any()):
        raise ValueError(
            f"{what} cannot be aligned with the data: its index has duplicate labels, or none of "
            "the data's. Give it the same index, or pass an array in the order of the rows."
        )
    return given.reindex(index)


def numeric(frame: pd.DataFrame, given: Any, what: str) -> Array:
    values = plain(aligned(frame, given, what))
    if values.dtype.kind not in "fb":
        raise ValueError(f"{what} must be numeric. Convert it with pd.to_numeric.")
    numbers = values.to_numpy(float, copy=True)
    refuse_infinite(what, numbers)
    return numbers
