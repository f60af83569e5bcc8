"""Plain data in a zip file: one JSON tree, and arrays as .npy members. Nothing is pickled."""

import datetime
import json
import os
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

_TREE = "results.json"
_AS_TEXT: dict[str, tuple[type, Callable[[str], Any]]] = {
    "decimal": (Decimal, Decimal),
    "uuid": (uuid.UUID, uuid.UUID),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
}


class NotPlainError(ValueError):
    """A value that the format cannot hold."""


def write_archive(target: Any, tree: Any) -> None:
    """Write to a binary file, or replace the file at a path only once the new one is whole."""
    if hasattr(target, "write"):
        _write(target, tree)
        return
    path = Path(os.path.realpath(target))
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            _write(file, tree)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, partial)
        partial.replace(path)
    except FileNotFoundError:
        raise FileNotFoundError(f"Cannot save to {target}: its folder does not exist.") from None
    finally:
        partial.unlink(missing_ok=True)


def read_archive(source: Any) -> Any:
    try:
        with zipfile.ZipFile(source) as archive:

            def array(name: str) -> Any:
                with archive.open(name) as member:
                    return np.lib.format.read_array(member, allow_pickle=False)

            return _decode(json.loads(archive.read(_TREE)), array)
    except (zipfile.BadZipFile, zlib.error, KeyError, EOFError, json.JSONDecodeError) as error:
        raise ValueError(
            f"This is not a whole file written by an ifepanel results' save() ({error}). A pickle "
            "opens with pickle.load, if you trust it."
        ) from None


def is_plain(value: Any) -> bool:
    try:
        _encode(value, [])
    except NotPlainError:
        return False
    return True


def _write(file: Any, tree: Any) -> None:
    arrays: list[Any] = []
    text = json.dumps(_encode(tree, arrays))
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(_TREE, text)
        for k, array in enumerate(arrays):
            with archive.open(f"{k}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _encode(value: Any, arrays: list[Any]) -> Any:
    """Return JSON in which every object is {"kind": ..., "parts": [...]}."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, np.ndarray) and value.dtype != object:
        arrays.append(value)
        return {"kind": "array", "parts": [f"{len(arrays) - 1}.npy"]}
    kind, *parts = _take_apart(value)
    return {"kind": kind, "parts": _encode(parts, arrays)}


def _take_apart(value: Any) -> tuple[Any, ...]:
    if hasattr(value, "_asdict") or isinstance(value, dict):
        items = value if isinstance(value, dict) else value._asdict()
        return "dict", list(items), list(items.values())
    if isinstance(value, tuple):
        return "tuple", *value
    if isinstance(value, pd.DataFrame):
        columns = [pd.Index(value[name].array, tupleize_cols=False) for name in value.columns]
        return "frame", value.index, list(value.columns), columns
    if isinstance(value, pd.Index):
        return _take_index_apart(value)
    if isinstance(value, datetime.datetime | datetime.timedelta | pd.Period | pd.Interval):
        return "label", pd.Index([value])
    for kind, (cls, _) in _AS_TEXT.items():
        if isinstance(value, cls):
            return kind, str(value)
    if isinstance(value, bytes):
        return "bytes", value.hex()
    raise NotPlainError(
        f"Cannot save a label or value of type {type(value).__name__}. Use numbers, strings, "
        "dates, Periods or tuples of them."
    )


def _take_index_apart(index: pd.Index) -> tuple[Any, ...]:
    if isinstance(index, pd.MultiIndex):
        return "multi_index", list(index.levels), list(index.codes), list(index.names)
    if isinstance(index, pd.CategoricalIndex):
        return "categories", index.codes, index.categories, bool(index.ordered), index.name
    if isinstance(index, pd.PeriodIndex):
        return "periods", index.asi8, index.freqstr, index.name
    if isinstance(index, pd.IntervalIndex):
        return "intervals", index.left, index.right, index.closed, index.name
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        zone = getattr(index.tz, "key", None) or getattr(index.tz, "zone", None)
        offset = index.tz.utcoffset(None)
        zone = zone or ("UTC" if offset is None else offset.total_seconds())
        return "zoned", index.tz_convert(None).to_numpy(), zone, index.name
    if isinstance(index.dtype, np.dtype) and index.dtype != object:
        return "numbers", index.to_numpy(), index.name
    codes, labels = pd.factorize(index.to_numpy(object))
    return "labels", codes, list(labels), index.name


def _labels(codes: Any, labels: list[Any], name: Any) -> pd.Index:
    distinct = [*labels, None] if (codes < 0).any() else labels
    return pd.Index(distinct, name=name, tupleize_cols=False)[codes]


def _zoned(utc: Any, zone: str | float, name: Any) -> pd.Index:
    tz = zone if isinstance(zone, str) else datetime.timezone(datetime.timedelta(seconds=zone))
    return pd.DatetimeIndex(utc, name=name).tz_localize("UTC").tz_convert(tz)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "tuple": lambda *items: items,
    "frame": lambda index, names, columns: pd.DataFrame(
        {name: column.array for name, column in zip(names, columns, strict=True)}, index
    ),
    "label": lambda index: index[0],
    "bytes": bytes.fromhex,
    "multi_index": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "categories": lambda codes, categories, ordered, name: pd.CategoricalIndex(
        pd.Categorical.from_codes(codes, categories, ordered), name=name
    ),
    "periods": lambda ordinals, freq, name: pd.PeriodIndex.from_ordinals(
        ordinals, freq=freq, name=name
    ),
    "intervals": pd.IntervalIndex.from_arrays,
    "zoned": _zoned,
    "numbers": lambda values, name: pd.Index(values, name=name),
    "labels": _labels,
    **{kind: parse for kind, (_, parse) in _AS_TEXT.items()},
}


def _decode(node: Any, array: Callable[[str], Any]) -> Any:
    if isinstance(node, list):
        return [_decode(item, array) for item in node]
    if not isinstance(node, dict):
        return node
    build = array if node["kind"] == "array" else _BUILDERS[node["kind"]]
    return build(*_decode(node["parts"], array))
