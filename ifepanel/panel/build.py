"""From a request to a panel: one row mask, reached by dropping until nothing more must go."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ifepanel._errors import check_choice, some
from ifepanel._typing import Array
from ifepanel.panel import columns
from ifepanel.panel.design import (
    Design,
    evaluate_expression,
    learn_design,
    refuse_row_order,
    with_row_checks,
)
from ifepanel.panel.formula import lag_length, treats_as_labels
from ifepanel.panel.ids import check_panel_shape, read_ids
from ifepanel.panel.memory import fit_bytes, require_memory
from ifepanel.panel.namespace import without_modules
from ifepanel.panel.panel import Panel, Specification, describe_drops
from ifepanel.panel.pruning import Reason, prune
from ifepanel.panel.request import Request
from ifepanel.panel.slopes import known_columns, learn_slopes, read_terms
from ifepanel.panel.treatment import StudyRows, Timing, Treatment, read_treatment, rows_to_fit
from ifepanel.panel.variables import Variables, read_variables, select, unknown_name


def build_panel(
    request: Request,
    outcome_kind: str,
    *,
    effects: tuple[bool, bool],
    slopes: dict[str, Any],
    treatment: tuple[Any, str],
    ids: tuple[Any, Any],
    subset: Any,
    missing: str,
    extras: dict[str, Any],
) -> Panel:
    """`slopes`, `treatment` and `extras` (offset, exposure, weights) are as the user gave them."""
    check_choice("missing", missing, ("drop", "raise", "none"))
    text, formula, frame, namespace = request
    require_memory(fit_bytes(len(frame), len(formula.terms), 0, 0), f"A fit on {len(frame):,} rows")
    effects = (effects[0] or formula.effects[0], effects[1] or formula.effects[1])
    codes, axes = read_ids(frame, *ids)
    mask = _Mask(_in_subset(frame, subset), forbid_missing=missing != "drop")
    mask.drop_missing(~codes.known, "the entity or time id", Reason.MISSING_ID)
    check_panel_shape(codes.take(np.flatnonzero(codes.known) if formula.lags else mask.rows), axes)
    expressions = [formula.outcome, *formula.expressions]
    names = dict.fromkeys(name for expression in expressions for name in expression.variables)
    variables = read_variables(frame, names, formula.lags, namespace, codes, axes.calendar)
    extras = {name: given for name, given in extras.items() if given is not None}
    numbers = {name: columns.numeric(frame, given, name) for name, given in extras.items()}
    required = {name: variables[name] for expression in expressions for name in expression.required}
    terms = {name: read_terms(frame, given, name, codes, axes) for name, given in slopes.items()}
    required |= terms["entity_slopes"] | terms["time_slopes"]
    policy, timing = read_treatment(frame, *treatment, codes, axes)
    if policy and timing:
        required[policy.name] = pd.Series(timing.status)
    for name, values in {**required, **numbers}.items():
        if name not in formula.lags:
            mask.drop_missing(np.asarray(pd.isna(values)), name)
    for name in formula.lags.keys() & required.keys():
        mask.drop(variables[name].isna().to_numpy(), Reason.NO_LAG)
    offset, weights = _offset_and_weights(numbers, mask)
    _check_variables(request, variables, mask.rows)
    (entity_slopes, by_entity), (time_slopes, by_period) = (
        learn_slopes(terms[name], name, mask.rows, codes, axes, additive)
        for name, additive in zip(("entity_slopes", "time_slopes"), effects, strict=True)
    )
    effects = by_entity, by_period
    known = (
        known_columns(by_entity, entity_slopes, len(axes.calendar.labels)),
        known_columns(by_period, time_slopes, len(axes.entities)),
    )
    while True:
        rows = mask.rows
        with _explaining_patsy(frame):
            y, success, design, x = _evaluate(
                request, select(variables, rows), outcome_kind, effects
            )
        for name, values in zip((formula.outcome.name, *design.names), (y, *x), strict=True):
            mask.drop_missing(np.isnan(values), name, rows=rows)
        if len(mask.rows) < len(rows):
            continue
        if y.min() == y.max():
            raise ValueError(
                f"The outcome {formula.outcome.name!r} is constant ({y[0]:g}) in the rows used, so "
                "there is nothing to explain. Check its coding and the subset."
            )
        pruned = prune(*codes.take(rows), y, outcome_kind, known, rank=0)
        if policy or not pruned.any():
            break
        mask.reasons[rows] = pruned
    _check_lost_terms(design)
    regressors = {name for expression in formula.expressions for name in expression.variables}
    own = set(formula.outcome.variables)
    own |= {column for call in own for column in formula.lags.get(call, ())}
    dynamics = [call for call in regressors if own & set(formula.lags.get(call, ()))]
    specification = Specification(
        formula=text,
        outcome=formula.outcome.name,
        success=success,
        design=design,
        lags=formula.lags,
        outcome_lag=max((lag_length(call, namespace) for call in dynamics), default=0),
        namespace=without_modules(namespace),
        constant=formula.constant,
        entity_effects=bool(effects[0]),
        time_effects=bool(effects[1]),
        axes=axes,
        extras={name: given if isinstance(given, str) else None for name, given in extras.items()},
        entity_slopes=entity_slopes,
        time_slopes=time_slopes,
        treatment=policy,
    )
    offset, weights = (None if values is None else values[rows] for values in (offset, weights))
    panel = Panel(specification, frame, codes, mask.reasons, y, x, offset, weights)
    return _untreated(panel, policy, timing, outcome_kind) if policy and timing else panel


def _untreated(panel: Panel, policy: Treatment, timing: Timing, outcome_kind: str) -> Panel:
    """Keep all the rows for the treatment's effects, and fit those that it does not hold out."""
    rows, spec = panel.rows, panel.specification
    fitted = rows_to_fit(policy, timing, rows)
    reasons, y = np.full(len(rows), Reason.HELD_OUT, np.int8), panel.y[fitted]
    reasons[fitted] = prune(*panel.ids.take(rows[fitted]), y, outcome_kind, spec.known, rank=0)
    if reasons.all() or y.min() == y.max():
        raise ValueError(
            f"The {policy.factors_from} rows are too few, or {spec.outcome!r} varies too little in "
            f"them, to fit the model. Check that {policy.name!r} is 1 only once treatment begins."
        )
    timing = Timing(*(values[rows] for values in timing))
    study = StudyRows(rows, panel.y, panel.x, panel.offset, panel.weights, timing)
    return replace(panel.without(reasons), study=study)


class _Mask:
    def __init__(self, in_subset: Array, forbid_missing: bool) -> None:
        self.reasons = np.where(in_subset, Reason.USED, Reason.OUTSIDE_SUBSET).astype(np.int8)
        self._forbid_missing = forbid_missing
        self._missing_in: list[str] = []

    @property
    def rows(self) -> Array:
        rows = np.flatnonzero(self.reasons == 0)
        if not rows.size:
            counts = describe_drops(self.reasons)
            causes = "; ".join(f"{text}: {count}" for text, count in counts.items())
            where = f" Values are missing in {some(self._missing_in)}." * bool(self._missing_in)
            raise ValueError(
                f"No rows are left after dropping ({causes or 'the subset is empty'}).{where} "
                "Check the formula, the subset and the effects."
            )
        return rows

    def drop(self, faulty: Array, reason: Reason, rows: Array | None = None) -> int:
        hit = np.flatnonzero(faulty) if rows is None else rows[faulty]
        hit = hit[self.reasons[hit] == 0]
        self.reasons[hit] = reason
        return len(hit)

    def drop_missing(
        self,
        faulty: Array,
        name: str,
        reason: Reason = Reason.MISSING_VALUE,
        rows: Array | None = None,
    ) -> None:
        if count := self.drop(faulty, reason, rows):
            self._missing_in.append(name)
            if self._forbid_missing:
                raise ValueError(
                    f'{count} values are missing in {name}. Fill them, or pass missing="drop".'
                )


def _in_subset(frame: pd.DataFrame, subset: Any) -> Array:
    if subset is None:
        return np.ones(len(frame), bool)
    if isinstance(subset, str) or pd.api.types.infer_dtype(subset) == "boolean":
        flags = columns.numeric(frame, subset, "subset")
        if not np.isin(flags[~np.isnan(flags)], (0, 1)).all():
            raise ValueError(f"The subset column {subset!r} must hold True and False, or 1 and 0.")
        return flags == 1
    labels = list(subset)
    by_row = all(isinstance(label, tuple) for label in labels) or frame.index.nlevels == 1
    flag_like = len(labels) == len(frame) > 2 and set(labels) <= {0, 1}
    if not by_row or flag_like or not pd.Index(labels).isin(frame.index).all():
        raise ValueError(
            "subset must be True or False for each row, or a list of labels from the data's index. "
            "Convert 0/1 flags with .astype(bool)."
        )
    return frame.index.isin(labels)


def _offset_and_weights(numbers: dict[str, Array], mask: _Mask) -> tuple[Array | None, ...]:
    offset, exposure, weights = (numbers.get(name) for name in ("offset", "exposure", "weights"))
    if weights is not None:
        if (weights[mask.rows] < 0).any():
            raise ValueError("Some weights are negative. Correct them, or drop those rows.")
        mask.drop(weights == 0, Reason.ZERO_WEIGHT)
    if exposure is not None:
        if (exposure[mask.rows] <= 0).any():
            raise ValueError("exposure must be positive. Drop the rows where it is not.")
        with np.errstate(all="ignore"):
            offset = np.log(exposure) + (0 if offset is None else offset)
    return offset, weights


def _check_variables(request: Request, variables: Variables, rows: Array) -> None:
    used = select(variables, rows)
    for expression in request.formula.expressions:
        for name in expression.variables:
            if used[name].dtype.kind == "f":
                columns.refuse_infinite(f"Column {name!r}", used[name].to_numpy())
            elif used[name].dtype.kind not in "ib" and not treats_as_labels(expression):
                columns.refuse_hidden_numbers(name, variables[name])


def _check_lost_terms(design: Design) -> None:
    """Refuse a categorical with one level, which patsy would leave out without a word."""
    for factor in design.factors:
        if factor.levels is not None and len(factor.levels) < 2:
            raise ValueError(
                f"The regressor {factor.expression.name} is constant in the rows used. "
                "Remove it from the formula."
            )


def _evaluate(
    request: Request, variables: Variables, outcome_kind: str, effects: tuple[bool, bool]
) -> tuple[Array, str | None, Design, Array]:
    _, formula, _, namespace = request
    outcome = evaluate_expression(formula.outcome, variables, namespace)
    if np.ndim(outcome) != 1 or not formula.outcome.variables:
        raise ValueError(f"The outcome {formula.outcome.name} must be one column of the data.")
    refuse_row_order(formula.outcome, variables, namespace)
    y, success = columns.code_outcome(formula.outcome.name, pd.Series(outcome), outcome_kind)
    design = learn_design(formula, variables, namespace, formula.constant or any(effects))
    k = len(design.names)
    if not (k or formula.constant or any(effects)):
        raise ValueError("The formula has no regressor, constant or effect. Write y ~ 1 at least.")
    require_memory(fit_bytes(len(y), k, 0, 0), f"A fit of {k:,} regressors on {len(y):,} rows")
    values = design.evaluate(variables, namespace)
    design, x = with_row_checks(design, values, variables, namespace), design.matrix(values, len(y))
    for name, row in zip(design.names, x, strict=True):
        columns.refuse_infinite(f"The regressor {name}", row)
    return y, success, design, x


@contextmanager
def _explaining_patsy(frame: pd.DataFrame) -> Iterator[None]:
    try:
        yield
    except patsy.PatsyError as error:
        if isinstance(error.__cause__, NameError):
            raise unknown_name(error.__cause__, "The formula", frame.columns) from None
        raise ValueError(f"Cannot evaluate the formula: {error}") from error
