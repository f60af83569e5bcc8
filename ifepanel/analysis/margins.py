"""Average partial effects of a fit, by variable."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ifepanel._errors import some
from ifepanel._typing import Array
from ifepanel.analysis import diagnostics
from ifepanel.analysis.covariance_choice import covariance_rule
from ifepanel.analysis.fit import Fit
from ifepanel.analysis.record import Note
from ifepanel.inference.partial_effects import average_partial_effects
from ifepanel.panel.contrasts import Change, changes
from ifepanel.panel.design import Design

_SMALL_SHARE = 1e-4


class Margins(NamedTuple):
    discrete: pd.Series  # by variable
    averages: Array
    covariance: Array
    nobs: int
    notes: list[str]
    df: int | None  # of Student's t, or None for the normal


def partial_effects(fit: Fit, dummy: bool, namespace: dict[str, Any]) -> Margins:
    sample, problem, record = fit.sample, fit.sample.problem, fit.record
    design, scaling = sample.spec.design, sample.scaling
    variables = sample.panel.cell_variables(namespace)
    values = design.evaluate(variables, namespace)
    wanted = list(changes(design, variables, values, namespace))
    if not wanted:
        raise ValueError("The model has no regressors, and so no partial effects.")

    def contrast(change: Change, cells: slice) -> tuple[Array, Array, Array | float]:
        after, before, width = change.regressors(design, values, cells)
        after, before = scaling.standardise(after), scaling.standardise(before)
        if change.discrete and not dummy:
            x, direction = problem.cells.x[:, cells], _SMALL_SHARE * (after - before)
            return x + direction, x - direction, 2 * _SMALL_SHARE
        return after, before, width

    coverage, choice = record.coverage, record.covariance_choice
    correct, rule = record.correction != "uncorrected", covariance_rule(sample, choice)
    found = average_partial_effects(
        *fit.with_controls(),
        [partial(contrast, change) for change in wanted],
        correct=correct,
        lags=record.options["lags"],
        clock=sample.clock,
        rule=rule,
        df_resid=coverage.df_resid(record.fitted),
        dispersion=record.solver["dispersion"],
        common_covariance=None if record.controls is None else record.controls.covariance,
    )
    covariance = found.covariance
    if np.isnan(record.covariance).any():
        covariance = np.full_like(covariance, np.nan)
    notes = ["Bias-corrected." if correct else "Not bias-corrected.", choice.description]
    own = [] if found.converged else [diagnostics.not_converged("The partial effects' projection")]
    own += _about_omitted(design)
    diagnostics.warn(own, 4)
    notes += [f"Warning: {note.text}" for note in record.notes + own]
    discrete = pd.Series({change.name: change.discrete and dummy for change in wanted})
    return Margins(discrete, found.averages, covariance, coverage.nobs, notes, fit.df)


def _about_omitted(design: Design) -> list[Note]:
    reduced = (product for product in design.products if product.kept is not None)
    names = [
        name for p in reduced for k in p.factors for name in design.factors[k].expression.variables
    ]
    text = (
        f"Columns with {some(dict.fromkeys(names))} were left out as redundant, so the partial "
        "effects of these variables count only what the remaining columns add."
    )
    return [Note("EstimationWarning", text)] if names else []
