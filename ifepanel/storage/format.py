"""Saved results. docs/saving.md describes the format."""

from dataclasses import fields, replace
from typing import Any

from ifepanel.algebra.point import Point
from ifepanel.analysis.families import FAMILIES, Custom
from ifepanel.analysis.fit import Fit
from ifepanel.analysis.record import CovarianceChoice, Coverage, Note, Record, Scaling
from ifepanel.analysis.sample import Sample
from ifepanel.panel.calendar import Calendar
from ifepanel.panel.design import Design, Factor, Product
from ifepanel.panel.formula import Expression
from ifepanel.panel.ids import Axes, Ids
from ifepanel.panel.namespace import Reference, refer_to
from ifepanel.panel.panel import Panel, Specification
from ifepanel.storage.archive import is_plain, read_archive, write_archive

FORMAT = 1


def write_fit(fit: Fit, target: Any) -> None:
    sample, record, spec = fit.sample, fit.record, fit.sample.spec
    plain = {
        k: v for k, v in spec.namespace.items() if not isinstance(v, Reference) and is_plain(v)
    }
    references = {
        name: value if isinstance(value, Reference) else refer_to(value)
        for name, value in spec.namespace.items()
        if name not in plain
    }
    tree = {
        "format": FORMAT,
        "model": sample.family.name,
        "settings": sample.family.settings,
        "specification": spec._replace(namespace=plain),
        "references": references,
        "scaling": sample.scaling,
        "record": record._replace(optimum=_fields(record.optimum), fitted=_fields(record.fitted)),
        "panel": sample.data and _panel_fields(sample.data),
    }
    write_archive(target, tree)


def read_fit(source: Any, user_loss: Any) -> Fit:
    tree = read_archive(source)
    if tree["format"] != FORMAT:
        raise ValueError(
            f"This file has format {tree['format']}, and this release of ifepanel reads format "
            f"{FORMAT}. Upgrade ifepanel."
        )
    spec, panel = _specification(tree["specification"], tree["references"]), tree["panel"]
    if panel is not None:
        panel = Panel(**{**panel, "specification": spec, "ids": Ids(**panel["ids"])})
    custom = tree["model"] == Custom.name
    family = FAMILIES[tree["model"]](*[user_loss] * custom, **tree["settings"])
    fit = Fit(Sample.of(family, spec, Scaling(**tree["scaling"]), panel), _record(tree["record"]))
    # A user's loss is calibrated on the data, so a later fit starts from the saved steps.
    return Fit(replace(fit.sample, loss=fit.loss), fit.record) if custom else fit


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
