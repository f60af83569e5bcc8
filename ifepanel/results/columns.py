"""What `compare` shows of each kind of result."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ifepanel.analysis.fit import Fit
from ifepanel.analysis.goodness import goodness
from ifepanel.analysis.verdict import against_robust
from ifepanel.results.estimates import Estimates
from ifepanel.results.margins import MarginalEffects
from ifepanel.results.results import IFEResults, IFEResultsWrapper, fit_of
from ifepanel.results.summary import correction_text, effects_text
from ifepanel.results.treatment import TreatmentEffects

FACTS = (
    "Outcome",
    "Model",
    "Estimates",
    "Factors",
    "Effects",
    "Observations",
    "Entities (N)",
    "Periods (T)",
    "Treated entities",
    "R²",
    "Pseudo R²",
    "Bias correction",
    "Covariance",
    "Clustered by",
)


class Column(NamedTuple):
    estimates: pd.DataFrame  # the value, its error and its p-value, by name
    intervals: Callable[[float], Any]  # of alpha
    facts: dict[str, str | float]
    remarks: list[str]
    warnings: list[str]


def column_of(result: Any) -> Column:
    if isinstance(result, Estimates):
        return _of_derived(result)
    if isinstance(result, TreatmentEffects):
        return _of_treatment(result)
    if not all(hasattr(result, name) for name in ("params", "bse", "pvalues", "model")):
        raise ValueError("compare takes a list or dict of fitted results, such as [res1, res2].")
    names = getattr(result.params, "index", None)
    estimates = _estimates(result, result.model.exog_names if names is None else names)
    if isinstance(result, IFEResults | IFEResultsWrapper):
        fit = fit_of(result)
        facts = _facts(fit) | {"Model": type(result.model).__name__}
        warnings = [note.text for note in fit.record.notes] + against_robust(fit)
        return Column(estimates, result.conf_int, facts, [], warnings)
    retvals = getattr(result, "mle_retvals", None) or {}
    converged = retvals.get("converged", getattr(result, "converged", True))
    warnings = [] if converged else ["The fit did not converge."]
    return Column(
        estimates, lambda alpha: result.conf_int(alpha), _foreign_facts(result), [], warnings
    )


def _estimates(result: Any, names: Any) -> pd.DataFrame:
    values = np.column_stack([result.params, result.bse, result.pvalues])
    return pd.DataFrame(values, [str(name) for name in names])


def _of_derived(result: Estimates) -> Column:
    fit, kind, remarks = result._fit, "functions", []
    if isinstance(result, MarginalEffects):
        kind, remarks = result._heading, result._remarks()[1:-1]
    facts = _facts(fit) | {"Estimates": kind}
    warnings = result.warnings + against_robust(fit)
    return Column(
        _estimates(result, result._row_names()), result.conf_int, facts, remarks, warnings
    )


def _of_treatment(result: TreatmentEffects) -> Column:
    """The fit saw only untreated rows, so its counts grow by the treated ones with an effect."""
    analysis = result._analysis
    fit, name, placebo = analysis.fit, analysis.treatment.name, result.inference == "placebo"
    study, used = analysis.arranged.study, analysis.used
    entities, own = np.unique(study.entity[used]), fit.sample.spec.axes.entity_name
    groups = analysis.clusters.name or ("entity" if own is None else own)
    facts = _facts(fit) | {
        "Estimates": "ATT",
        "Observations": f"{len(used):,}",
        "Entities (N)": f"{len(entities):,}",
        "Periods (T)": f"{len(np.unique(study.period[used])):,}",
        "Treated entities": f"{result.n_entities:,}",
        "R²": "",
        "Pseudo R²": "",
        "Covariance": "placebo" if placebo else "cluster",
        "Clustered by": f"{groups} ({len(np.unique(analysis.clusters.codes[entities])):,})",
    }
    estimates = pd.DataFrame([[result.att, result.att_se, result.pvalue]], [name])
    warnings = list(dict.fromkeys([note.text for note in fit.record.notes] + result.warnings))
    return Column(estimates, lambda alpha: [result.conf_int(alpha)], facts, [], warnings)


def _facts(fit: Fit) -> dict[str, str | float]:
    record, choice = fit.record, fit.record.covariance_choice
    statistics = goodness(fit) if fit.sample.data or record.goodness else {}
    clusters = re.search(r"clustered by (.*)\.$", choice.description, re.DOTALL)
    return {
        "Outcome": fit.sample.spec.outcome,
        "Model": fit.sample.family.name,
        "Factors": str(record.optimum.rank),
        "Effects": effects_text(fit),
        "Observations": f"{record.coverage.nobs:,}",
        "Entities (N)": f"{len(record.coverage.entities):,}",
        "Periods (T)": f"{len(record.coverage.periods):,}",
        "R²": statistics.get("rsquared", ""),
        "Pseudo R²": statistics.get("prsquared", ""),
        "Bias correction": "robust" if record.controls is not None else correction_text(fit),
        "Covariance": choice.kind,
        "Clustered by": clusters[1].replace(" clusters)", ")") if clusters else "",
    }


def _foreign_facts(result: Any) -> dict[str, str | float]:
    model, nobs = result.model, getattr(result, "nobs", np.nan)
    groups = getattr(result, "n_groups", "") if "Conditional" in type(model).__name__ else ""
    kind, clusters = str(getattr(result, "cov_type", "")), ""
    if (
        kind == "cluster"
        and (given := (getattr(result, "cov_kwds", None) or {}).get("groups")) is not None
    ):
        given = pd.DataFrame(given)
        clusters = " and ".join(
            f"{name if isinstance(name, str) else 'groups'} ({own.nunique():,})"
            for name, own in given.items()
        )
    statistics = {"R²": "rsquared", "Pseudo R²": "prsquared"}
    found = {label: float(getattr(result, name, np.nan)) for label, name in statistics.items()}
    return {
        "Outcome": str(model.endog_names),
        "Model": type(model).__name__,
        "Effects": "group" * bool(groups),
        "Observations": f"{nobs:,.0f}" if np.isfinite(nobs) else "",
        "Entities (N)": str(groups),
        **{label: value for label, value in found.items() if np.isfinite(value)},
        "Covariance": kind,
        "Clustered by": clusters,
    }
