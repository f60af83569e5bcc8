"""Work on a finished fit that needs its data: partial effects, refits, the profile."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ifepanel._runtime import one_blas_thread, progress
from ifepanel._typing import Array
from ifepanel.estimation.options import Options
from ifepanel.estimation.problem import Problem
from ifepanel.inference.covariance import sandwich
from ifepanel.inference.partial_effects import average_partial_effects
from ifepanel.inference.profile import profile
from ifepanel.models.covariance_choice import covariance_rule
from ifepanel.models.fitting import user_cells
from ifepanel.models.sample import Sample
from ifepanel.panel.contrasts import Change, changes
from ifepanel.results.margins import MarginalEffects
from ifepanel.results.record import Record, Scaling

_SMALL_SHARE = 1e-4


def partial_effects(
    sample: Sample,
    problem: Problem,
    scaling: Scaling,
    record: Record,
    dummy: bool,
    namespace: dict[str, Any],
) -> MarginalEffects:
    design = sample.panel.specification.design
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
        problem,
        record.fitted,
        [partial(contrast, change) for change in wanted],
        correct=correct,
        lags=record.options["lags"],
        clock=sample.clock,
        with_leverage=rule.needs_leverage,
    )
    covariance = record.solver["dispersion"] * found.model_covariance
    if choice.kind != "nonrobust":
        df_resid = coverage.nobs - coverage.n_effects - len(record.fitted.theta)
        covariance = sandwich(
            found.influence, rule, found.leverage, record.fitted.n_common, df_resid
        )
    if np.isnan(record.covariance).any():
        covariance = np.full_like(covariance, np.nan)
    notes = ["Bias-corrected." if correct else "Not bias-corrected.", choice.description]
    notes += [f"Warning: {note.text}" for note in record.notes]
    if not found.converged:
        notes.append(f"Warning: {_warn('The projection behind the partial effects')}")
    discrete = pd.Series({change.name: change.discrete and dummy for change in wanted})
    return MarginalEffects(discrete, found.averages, covariance, coverage.nobs, notes)


def sensitivity(
    model: Any, record: Record, ranks: Iterable[int] | None, ridges: Iterable[float] | None
) -> pd.DataFrame:
    options, rank, ridge = Options(**record.options), record.optimum.rank, record.ridge
    if ridges is None:
        ridges = [ridge * factor for factor in (0.5, 3, 10) if rank]
    wanted = {(r, ridge) for r in (range(rank + 3) if ranks is None else ranks)}
    rows = {}
    with one_blas_thread(), progress("auto", "sensitivity"):
        for r, kappa in sorted(wanted | {(rank, float(other)) for other in ridges}):
            fitted, other = model, record
            try:
                if (r, kappa) != (rank, ridge):
                    changed = replace(options, n_factors=r, ridge=kappa)
                    fitted, other = model._fit(changed, record.covariance_choice)
            except ValueError:
                if ranks is None and r > rank:
                    break  # the panel bears no more factors
                raise
            fit = fitted._wrap(other)
            errors = fit.bse.rename(lambda name: f"se({name})")
            facts = {"llf": fit.llf, "nobs": fit.nobs, "converged": fit.converged}
            rows[r, kappa] = {**fit.params, **errors, **facts}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["n_factors", "ridge"])


def profile_likelihood(
    problem: Problem, scaling: Scaling, record: Record, params: Array, curvature: bool
) -> tuple[float, Array, Array]:
    """Return the profile log-likelihood, its gradient and (if asked) its Hessian in `params`."""
    free = partial(scaling.free, problem.loss)
    found = profile(problem, record.optimum, free(params), curvature=curvature)
    if not found.converged:
        _warn("The fit of the effects at these parameters")
    total, weight = found.value * scaling.weight, scaling.weight
    value, first, second = problem.loss.loglike(user_cells(problem, scaling), total)
    # The map to the free θ is a few arithmetic operations, so differences are exact enough.
    steps = np.diag(1e-4 / problem.loss.units(scaling.scale))
    jacobian = np.array([(free(params + h) - free(params - h)) / (2 * h.sum()) for h in steps])
    gradient = weight * jacobian @ found.gradient
    if not curvature:
        return value, first * gradient, np.empty((0, 0))
    corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    bend = [
        [
            sum(s * t * free(params + s * a + t * b) for s, t in corners)
            @ found.gradient
            / (4 * a.sum() * b.sum())
            for b in steps
        ]
        for a in steps
    ]
    hessian = weight * (jacobian @ found.hessian @ jacobian.T + np.array(bend))
    return value, first * gradient, first * hessian + second * np.outer(gradient, gradient)


def _warn(what: str) -> str:
    text = f"{what} did not converge."
    warnings.warn(text, ConvergenceWarning, stacklevel=5)
    return text
