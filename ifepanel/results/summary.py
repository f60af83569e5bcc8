"""The summary of a fit, in statsmodels' look and classes."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from ifepanel._errors import some, suggestion
from ifepanel._typing import Array
from ifepanel.analysis.fit import Fit
from ifepanel.analysis.verdict import verdict
from ifepanel.results.render import Document, Table, number

_LISTED = 12  # columns; the results' `omitted` has them all
_RANK_METHODS = {
    "parallel": "parallel analysis",
    "cv": "cross-validation",
    "forecast": "forecasting",
    "ic": "information criterion",
    "svt": "singular values",
    "bai-ng-ic": "Bai-Ng IC",
    "bai-ng-pc": "Bai-Ng PC",
    "er": "eigenvalue ratio",
    "gr": "growth ratio",
}


class _SafeTable(SimpleTable):
    """A SimpleTable that escapes its cells on output."""

    def __init__(self, table: Table) -> None:
        super().__init__(table.lines)
        self._document = Document("", [table])

    def as_text(self, **_: Any) -> str:
        return self._document.as_text()

    def as_html(self, **_: Any) -> str:
        return self._document.as_html()

    def as_latex_tabular(self, *_: Any, **__: Any) -> str:
        return self._document.as_latex()

    def as_csv(self, **_: Any) -> str:
        return self._document.as_csv()


def _fixed_layout(*_: Any, **__: Any) -> None:
    raise NotImplementedError("This summary takes further text only. Build on its `tables`.")


class Summary(Document, summary.Summary):
    """Text, HTML, LaTeX and CSV forms of a summary; `tables` holds its parts."""

    def __init__(self, title: str, tables: list[Table], notes: list[str]) -> None:
        Document.__init__(self, title, tables, notes)
        self.tables = [_SafeTable(table) for table in tables]
        self.extra_txt = "\n".join(notes) or None

    def add_extra_txt(self, etext: list[str]) -> None:
        self._notes += etext

    add_table_params = add_table_2cols = _fixed_layout


class Summary2(Document, summary2.Summary):
    """Like `Summary`, with data frames in `tables`."""

    def __init__(
        self, title: str, tables: list[Table], notes: list[str], estimates: pd.DataFrame
    ) -> None:
        summary2.Summary.__init__(self)
        Document.__init__(self, title, tables, notes)
        self.tables = [pd.DataFrame(tables[0].rows), estimates]

    def add_text(self, string: str) -> None:
        self._notes.append(string)

    add_array = add_base = add_df = add_dict = add_title = _fixed_layout


def reference(df: int | None) -> Any:
    """Return Student's t, or without degrees of freedom the normal distribution."""
    return stats.norm if df is None else stats.t(df)


def check_alpha(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, not {alpha!r}.")


def critical_value(alpha: float, df: int | None) -> float:
    check_alpha(alpha)
    return float(reference(df).isf(alpha / 2))


def chosen_names(keep: Sequence[str] | None, known: list[str]) -> list[str]:
    names = known if keep is None else [keep] if isinstance(keep, str) else list(keep)
    for name in names:
        if name not in known:
            raise ValueError(f"No fit has a coefficient {name!r}. {suggestion(name, known)}")
    return names


def estimates_frame(
    names: list[Any], values: Array, errors: Array, alpha: float, df: int | None = None
) -> pd.DataFrame:
    law, letter = reference(df), "z" if df is None else "t"
    with np.errstate(all="ignore"):
        z, margin = values / errors, critical_value(alpha, df) * errors
    columns = {
        "Coef.": values,
        "Std.Err.": errors,
        letter: z,
        f"P>|{letter}|": 2 * law.sf(np.abs(z)),
        f"[{alpha / 2:g}": values - margin,
        f"{1 - alpha / 2:g}]": values + margin,
    }
    return pd.DataFrame(columns, index=names)


def estimates_table(frame: pd.DataFrame, corner: str = "", value: str = "coef") -> Table:
    def ratio(x: float) -> str:
        return "." if np.isnan(x) else f"{x:.3f}"

    precise = partial(number, significant=2)
    formats: tuple[Any, ...] = (precise, precise, ratio, ratio, number, number)
    rows = [
        [str(name), *(show(x) for show, x in zip(formats, row, strict=True))]
        for name, row in zip(frame.index, frame.to_numpy(), strict=True)
    ]
    return Table([corner, value, "std err", *frame.columns[2:]], rows, "lrrrrrr")


def summary_parts(
    fit: Fit, frame: pd.DataFrame, model: str, yname: str | None
) -> tuple[list[Table], list[str]]:
    blocks = fit.sample.family.parameter_blocks(fit.sample)
    tables = [_facts(fit, model, yname)]
    tables += [estimates_table(frame.iloc[rows], name) for name, rows in blocks.items()]
    return tables, _notes(fit)


def beside_robust(
    fit: Fit, tables: list[Table], notes: list[str], names: list[str], alpha: float
) -> tuple[list[Table], list[str]]:
    """Add the robust rows, if the fit has them, and the verdict on the two."""
    if (robust := fit.robust) is None:
        return tables, notes
    frame = estimates_frame(names, robust.params(), robust.errors, alpha, robust.df)
    own = [
        note
        for note in robust.record.notes
        if note.subject not in {n.subject for n in fit.record.notes}
    ]
    notes = [verdict(fit, robust).text, _robust_text(robust), *notes]
    notes += [f"Warning, robust rows: {note.text}" for note in own]
    return [*tables, estimates_table(frame, "Robust")], notes


def _robust_text(fit: Fit) -> str:
    errors = fit.record.covariance_choice.description.removeprefix("Standard errors")
    feedback = " and" if fit.record.solver["feedback_measured"] else ", but not for"
    return f"Robust estimates allow for missed factors{feedback} feedback. Their errors{errors}"


def effects_text(fit: Fit) -> str:
    spec = fit.sample.spec
    return ", ".join(spec.effect_names) or ("constant" if spec.constant else "none")


def rank_text(fit: Fit) -> str:
    options, added = fit.record.options, fit.record.solver.get("added_factors", 0)
    if added > 0:
        return f"robust, {added} added"
    if options["n_factors"] != "auto":
        return "user"
    checked = options["rank_method"] == "parallel" and "held_out_loss" in fit.record.rank_evidence
    return _RANK_METHODS["cv" if checked else options["rank_method"]]


def correction_text(fit: Fit) -> str:
    options = fit.record.options
    lags = options["lags"] * (options["bias_correction"] == "analytical")
    folds = f", folds={options['folds']}" * (
        fit.record.correction == "jackknife" and options["folds"] > 2
    )
    return (options["bias_correction"] or "none") + f", lags={lags}" * bool(lags) + folds


def _facts(fit: Fit, model: str, yname: str | None) -> Table:
    record, spec = fit.record, fit.sample.spec
    coverage = record.coverage
    fit_label = "Quasi-Log-Lik." if spec.fractional else fit.sample.family.fit_label
    n, t = len(coverage.entities), len(coverage.periods)
    left = [
        ("Dep. Variable:", yname or spec.outcome),
        ("Model:", model),
        ("Factors:", str(record.optimum.rank)),
        ("Rank chosen by:", rank_text(fit)),
        ("Effects:", effects_text(fit)),
        ("Bias correction:", correction_text(fit)),
        ("Covariance:", record.covariance_choice.kind),
        ("Converged:", "yes" if record.converged else "NO"),
    ]
    right = [
        ("No. Observations:", f"{coverage.nobs:,}"),
        ("Entities (N):", f"{n:,}"),
        ("Periods (T):", f"{t:,}"),
        ("Missing cells:", f"{1 - coverage.n_cells / (n * t):.1%}"),
        ("Rows dropped:", f"{sum(record.coverage.drops.values()):,}"),
        ("Df Residuals:", f"{coverage.df_resid(record.optimum):,}"),
        (f"{fit_label}:", number(record.llf, 2)),
        ("Ridge:", f"{record.ridge:.3g}" if record.optimum.rank else "none"),
    ]
    return Table(None, [[*a, *b] for a, b in zip(left, right, strict=True)], "lrlr")


def _notes(fit: Fit) -> list[str]:
    record, spec = fit.record, fit.sample.spec
    notes = fit.sample.family.remarks(record)
    if spec.treatment:
        notes.append(
            f"Fitted to the {spec.treatment.factors_from} rows. For the effect of "
            f"{spec.treatment.name}, see treatment_effects()"
            + ("." if record.controls is None else " of the first fit.")
        )
    if spec.success is not None:
        notes.append(f"The model is for the chance that {spec.outcome} is {spec.success!r}.")
    if spec.fractional:
        notes.append(f"{spec.outcome} is a share, so the fit is a quasi-likelihood for its mean.")
    if spec.design.omitted:
        notes.append(f"Left out as redundant: {some(spec.design.omitted, _LISTED)}.")
    if record.controls is not None:
        notes.append(_robust_text(fit))
    elif record.covariance_choice.kind != "nonrobust":
        notes.append(record.covariance_choice.description)
    if spec.extras:
        given = (f"{name} ({column})" if column else name for name, column in spec.extras.items())
        notes.append(f"Fitted with {', '.join(given)}.")
    for label, slopes, additive in (
        ("entity", spec.entity_slopes, spec.entity_effects),
        ("period", spec.time_slopes, spec.time_effects),
    ):
        if slopes and not additive:
            notes.append(
                f"Each {label} has its own slopes but no intercept of its own, so the fit depends "
                f"on where {', '.join(slopes.levels)} is zero."
            )
    if record.coverage.drops:
        counts = "; ".join(f"{text}: {count:,}" for text, count in record.coverage.drops.items())
        notes.append(f"Dropped rows ({counts}) are listed in .dropped.")
    if spec.lags and spec.axes.calendar.uneven:
        notes.append("Periods are unevenly spaced; lag() steps to the panel's previous period.")
    return notes + [f"Warning: {note.text}" for note in record.notes]
