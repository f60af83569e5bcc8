"""Saved results. docs/saving.md describes the format."""

import io
from dataclasses import fields
from functools import partial
from operator import attrgetter
from typing import Any

from ifepanel.estimation.point import Point
from ifepanel.losses.adapters import as_user_loss
from ifepanel.panel.calendar import Calendar
from ifepanel.panel.design import Design, Factor, Product
from ifepanel.panel.formula import Expression
from ifepanel.panel.ids import Axes, Ids
from ifepanel.panel.namespace import Reference, refer_to
from ifepanel.panel.panel import Panel, Specification
from ifepanel.results.archive import is_plain, read_archive, write_archive
from ifepanel.results.record import CovarianceChoice, Coverage, Note, Record, Scaling

FORMAT = 1


def save(model: Any, record: Record, target: Any) -> None:
    spec = model._spec
    plain = {
        k: v for k, v in spec.namespace.items() if not isinstance(v, Reference) and is_plain(v)
    }
    references = {
        name: value if isinstance(value, Reference) else refer_to(value)
        for name, value in spec.namespace.items()
        if name not in plain
    }
    ours = (cls for cls in type(model).__mro__ if cls.__module__.startswith("ifepanel."))
    tree = {
        "format": FORMAT,
        "model": next(ours).__name__,
        "settings": model._settings,
        "specification": spec._replace(namespace=plain),
        "references": references,
        "scaling": model._scaling,
        "record": record._replace(optimum=_fields(record.optimum), fitted=_fields(record.fitted)),
        "panel": model._sample and _panel_fields(model._sample.panel),
    }
    write_archive(target, tree)


def load(fname: Any, *, loss: Any = None) -> Any:
    """Open results written by `IFEResults.save`.

    Opening runs no code from the file. `predict` on new rows and `get_margeff` evaluate its
    formula, which is Python: call them only on files that you trust.

    Parameters
    ----------
    fname : path or binary file
    loss : optional
        For an `IFEModel`, its loss, which a file cannot hold. Tables and tests work without it.

    Returns
    -------
    IFEResults
    """
    import ifepanel

    tree = read_archive(fname)
    if tree["format"] != FORMAT:
        raise ValueError(
            f"This file has format {tree['format']}, and this release of ifepanel reads format "
            f"{FORMAT}. Upgrade ifepanel."
        )
    classes = {name: getattr(ifepanel, name) for name in ifepanel.__all__ if name.startswith("IFE")}
    model = object.__new__(classes[tree["model"]])
    model._settings = tree["settings"]
    if tree["model"] == "IFEModel":
        model._user_loss = None if loss is None else as_user_loss(loss)
    spec, panel = _specification(tree["specification"], tree["references"]), tree["panel"]
    if panel is not None:
        panel = Panel(**{**panel, "specification": spec, "ids": Ids(**panel["ids"])})
    model._attach(spec, Scaling(**tree["scaling"]), panel)
    record = _record(tree["record"])
    vars(model._loss).update(vars(model._tuned_loss(record)) if tree["model"] == "IFEModel" else {})
    model._remember(model, record)
    return model._wrap(record)


# Pickles name this function, so they must name it by its public home.
load.__module__ = "ifepanel"


def pickled(model: Any, record: Record, wrapped: bool) -> tuple[Any, ...]:
    """Return a `__reduce__` value that holds the saved file, and so no internal class."""
    if not wrapped:
        return attrgetter("_results"), (model._wrap(record),)
    buffer = io.BytesIO()
    save(model, record, buffer)
    return partial(load, loss=_picklable_loss(model)), (buffer,)


def _picklable_loss(model: Any) -> Any:
    loss = getattr(model, "_user_loss", None)
    return loss and vars(loss).get("value", loss)


def _fields(value: Any) -> Any:
    return {field.name: getattr(value, field.name) for field in fields(value)}


def _panel_fields(panel: Panel) -> dict[str, Any]:
    """Keep only the frame's columns that the formula reads."""
    columns = [name for name in panel.specification.columns if name in panel.frame.columns]
    return {**_fields(panel), "specification": None, "frame": panel.frame[columns]}


def _specification(saved: dict[str, Any], references: dict[str, Any]) -> Specification:
    factors = [
        Factor(**{**factor, "expression": Expression(**factor["expression"])})
        for factor in saved["design"]["factors"]
    ]
    parts = {
        "design": Design(factors, [Product(**product) for product in saved["design"]["products"]]),
        "axes": Axes(**{**saved["axes"], "calendar": Calendar(**saved["axes"]["calendar"])}),
        "namespace": saved["namespace"] | {k: Reference(**v) for k, v in references.items()},
    }
    return Specification(**{**saved, **parts})


def _record(saved: dict[str, Any]) -> Record:
    parts = {
        "coverage": Coverage(**saved["coverage"]),
        "covariance_choice": CovarianceChoice(**saved["covariance_choice"]),
        **{name: Point(**saved[name]) for name in ("optimum", "fitted")},
        **{
            name: [Note(**note) for note in saved[name]]
            for name in ("fit_notes", "correction_notes")
        },
    }
    return Record(**{**saved, **parts})
