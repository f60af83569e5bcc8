"""The two ways to ask for a model: a formula on a frame, or an outcome and regressors."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ifepanel.panel.columns import align_rows, aligned
from ifepanel.panel.formula import Formula, describe, formula_for, names_used, read_formula


class Request(NamedTuple):
    """A parsed formula on a frame of our own, which the user's later edits cannot reach."""

    text: str | None
    formula: Formula
    frame: pd.DataFrame
    namespace: dict[str, Any]


def request_from_formula(text: str, data: Any, caller: Mapping[str, Any]) -> Request:
    frame, description, namespace = _snapshot(data), describe(text), {}
    for name in names_used(description):
        if name in frame.columns or name in frame.index.names or name not in caller:
            continue
        value = caller[name]
        if isinstance(value, pd.Series | np.ndarray) and value.shape == (len(frame),):
            frame[name] = aligned(frame, value, name).copy().array
        elif name != "lag":
            namespace[name] = value
    formula = read_formula(description, [*frame.columns, *frame.index.names])
    return Request(text, formula, frame, namespace)


def request_from_arrays(endog: Any, exog: Any, constant: bool, ids: tuple[Any, Any]) -> Request:
    if isinstance(endog, pd.DataFrame) and endog.shape[1] == 1:
        endog = endog.iloc[:, 0]
    if not isinstance(endog, pd.Series) or not isinstance(exog, pd.Series | pd.DataFrame | None):
        raise ValueError(
            "endog must be a pandas Series and exog a DataFrame, both on the (entity, time) panel "
            'index that df.set_index(["firm", "year"]) gives. Or use from_formula.'
        )
    exog = pd.DataFrame(index=endog.index) if exog is None else pd.DataFrame(exog)
    frame = _snapshot(align_rows(endog.index, exog, "exog")).rename(columns=str)
    outcome = "y" if endog.name is None else str(endog.name)
    if outcome in frame.columns or not frame.columns.is_unique:
        raise ValueError(f"The outcome {outcome!r} and the columns of exog need distinct names.")
    ones = [name for name in frame.columns if frame[name].dropna().eq(1).all()][:1]
    regressors = [name for name in frame.columns if name not in (*ones, *ids)]
    frame[outcome] = endog.copy().array
    return Request(None, formula_for(outcome, regressors, constant or bool(ones)), frame, {})


def _snapshot(data: Any) -> pd.DataFrame:
    if not isinstance(data, pd.DataFrame):
        raise ValueError(
            f"data must be a pandas DataFrame, not {type(data).__name__}. Convert it first, "
            "for instance with pd.DataFrame(data) or data.to_pandas()."
        )
    if len(data) == 0:
        raise ValueError("The data frame is empty. Check how it was read or filtered.")
    return data.copy()
