"""Several fits in one table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._errors import check_number, suggestion
from ifepanel.results.render import Document, Table, number
from ifepanel.results.results import IFEResults, IFEResultsWrapper, fit_of
from ifepanel.results.summary import correction_text, effects_text

_LEVELS = (0.1, 0.05, 0.01)


class Comparison(Document):
    """The table that `compare` returns: `as_text`, `as_latex`, `as_html`, `as_csv`, `as_frame`."""

    def as_frame(self) -> pd.DataFrame:
        """Return the formatted cells, with standard errors in the unlabelled rows."""
        header, rows = self._tables[0].lines[0], self._tables[0].rows
        cells = [[cell.strip() for cell in row[1:]] for row in rows]
        return pd.DataFrame(cells, [row[0] for row in rows], header[1:])


def compare(
    fits: Sequence[Any] | Mapping[str, Any],
    *,
    names: Sequence[str] | None = None,
    keep: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    digits: int = 3,
    stars: bool = True,
) -> Comparison:
    """Set several fits side by side.

    Parameters
    ----------
    fits : list or dict of results
        Results of this package or of statsmodels. A dict's keys head the columns.
    names : list of str, optional
        Column heads; by default (1), (2), ...
    keep : list of str, optional
        The coefficients to show, in this order; by default all.
    labels : dict, optional
        Names to print in place of coefficients' and outcomes' own.
    digits : int
        Decimals.
    stars : bool
        Whether to mark p-values below 0.1, 0.05 and 0.01.

    Returns
    -------
    Comparison
        With ``as_text()``, ``as_latex()``, ``as_html()``, ``as_csv()`` and ``as_frame()``.
        Every warning of a fit stands below the table.
    """
    check_number("digits", digits, 0, integer=True)
    if isinstance(fits, Mapping):
        fits, names = list(fits.values()), names or list(fits)
    if hasattr(fits, "params") or not fits or not all(hasattr(fit, "bse") for fit in fits):
        raise ValueError("compare takes a list or dict of fitted results, such as [res1, res2].")
    heads = [str(name) for name in names or (f"({k + 1})" for k in range(len(fits)))]
    if len(heads) != len(fits):
        raise ValueError(f"There are {len(fits)} fits but {len(heads)} names.")
    labels = labels or {}
    columns = [_coefficients(fit, digits, stars) for fit in fits]
    known = list(dict.fromkeys(name for column in columns for name in column))
    rows = []
    for name in known if keep is None else keep:
        if name not in known:
            raise ValueError(f"No fit has a coefficient {name!r}. {suggestion(name, known)}")
        cells = [column.get(name, ("", "")) for column in columns]
        rows += [[labels.get(name, name), *(c[0] for c in cells)], ["", *(c[1] for c in cells)]]
    facts, rule = [_facts(fit, labels) for fit in fits], len(rows)
    rows += [[name, *(fact[name] for fact in facts)] for name in facts[0]]
    notes = ["Standard errors in parentheses." + " * p<0.1, ** p<0.05, *** p<0.01." * stars]
    for head, fit in zip(heads, fits, strict=True):
        notes += [f"Warning, {head}: {text}" for text in _warnings(fit)]
    return Comparison("", [Table(["", *heads], rows, "l" + "r" * len(fits), (rule,))], notes)


def _coefficients(fit: Any, digits: int, stars: bool) -> dict[str, tuple[str, str]]:
    names = getattr(fit.params, "index", None)
    names = fit.model.exog_names if names is None else names
    cells = {}
    for name, value, error, p in zip(names, fit.params, fit.bse, fit.pvalues, strict=True):
        marks = "*" * sum(p < level for level in _LEVELS) * stars
        cells[str(name)] = (
            number(value, digits) + marks.ljust(3 * stars),
            f"({number(error, digits)})" + "  " * stars,
        )
    return cells


def _facts(fit: Any, labels: Mapping[str, str]) -> dict[str, str]:
    ours, outcome = isinstance(fit, IFEResults | IFEResultsWrapper), str(fit.model.endog_names)
    groups = getattr(fit, "n_groups", "") if "Conditional" in type(fit.model).__name__ else ""
    nobs = getattr(fit, "nobs", np.nan)
    return {
        "Outcome": labels.get(outcome, outcome),
        "Model": type(fit.model).__name__,
        "Factors": str(fit.n_factors) if ours else "",
        "Effects": effects_text(fit_of(fit)) if ours else "group" * bool(groups),
        "Observations": f"{nobs:,.0f}" if np.isfinite(nobs) else "",
        "Entities (N)": f"{fit.n_entities:,}" if ours else str(groups),
        "Periods (T)": f"{fit.n_periods:,}" if ours else "",
        "Bias correction": correction_text(fit_of(fit)) if ours else "",
        "Covariance": str(getattr(fit, "cov_type", "")),
    }


def _warnings(fit: Any) -> list[str]:
    if isinstance(fit, IFEResults | IFEResultsWrapper):
        return [note.text for note in fit_of(fit).record.notes]
    retvals = getattr(fit, "mle_retvals", None) or {}
    converged = retvals.get("converged", getattr(fit, "converged", True))
    return [] if converged else ["The fit did not converge."]
