"""One fit from end to end: estimation, then inference, gathered in a `Record`."""

from dataclasses import asdict
from typing import Any

import numpy as np

from ifepanel._runtime import announce
from ifepanel._typing import Array
from ifepanel.estimation.identification import separating_combination, within_gram
from ifepanel.estimation.newton import Solution
from ifepanel.estimation.options import Options
from ifepanel.estimation.pipeline import Prepared, finish
from ifepanel.estimation.problem import Problem
from ifepanel.estimation.second_step import SecondStep
from ifepanel.inference.bias import expand_sums
from ifepanel.inference.correction import admissible, effects_response, linearise, refit_effects
from ifepanel.inference.covariance import sandwich
from ifepanel.inference.jackknife import Half, jackknife
from ifepanel.inference.projection import Projection
from ifepanel.losses.base import Cells
from ifepanel.models import diagnostics
from ifepanel.models.covariance_choice import covariance_rule
from ifepanel.models.sample import Sample, refuse_separation
from ifepanel.results.record import CovarianceChoice, Note, Record, Scaling


def fit_record(
    sample: Sample,
    scaling: Scaling,
    prepared: Prepared,
    options: Options,
    choice: CovarianceChoice,
    given: Array | None,
) -> Record:
    """Run the second step and the inference."""
    problem, loss = prepared.problem, prepared.problem.loss
    second = finish(prepared, options, given)
    solution, point = second.solution, second.solution.point
    if not np.isfinite(solution.objective):
        raise ValueError("The loss is not finite at the start. Check the offset.")
    announce("inference")
    projection = Projection(problem, point)
    if loss.has_index:
        names = sample.panel.specification.design.names
        separating = separating_combination(
            problem, point.theta[: len(names)], projection.curvature
        )
        refuse_separation([names[j] for j in separating])
    estimate = linearise(projection)
    coverage, rule = sample.coverage(point.rank), covariance_rule(sample, choice)
    bias, scores, leverage, further, noise_share = expand_sums(
        projection, options.lags, sample.clock, rule.needs_leverage
    )
    df_resid = coverage.nobs - coverage.n_effects - len(point.theta)
    total = (solution.objective - problem.penalty(point)) * scaling.weight
    dispersion = nonrobust_dispersion(projection, scaling, total, df_resid)
    if choice.kind == "nonrobust":
        covariance = dispersion * estimate.inverse
    else:
        covariance = sandwich(estimate.influence @ scores, rule, leverage, point.n_common, df_resid)
    del scores, leverage
    tried = [loss.natural(tried.point.theta) for tried in second.tried.values()]
    errors = np.sqrt(np.abs(np.diag(covariance))) + 1e-300
    notes = [
        *diagnostics.about_solvers(prepared, solution),
        *diagnostics.about_rank(prepared, solution, noise_share),
        *diagnostics.about_omission(sample, second.omission, errors),
        *diagnostics.about_starts(second, errors, tried),
        *diagnostics.about_information(projection, estimate.singular),
        *diagnostics.about_size(projection),
        *diagnostics.about_regressors(sample, projection, np.diag(within_gram(problem))),
        *diagnostics.about_lags(sample, options, estimate.influence @ further / errors),
        *diagnostics.about_clusters(rule),
    ]
    if estimate.singular:
        covariance = np.full_like(covariance, np.nan)
    first = prepared.first.solution if np.isfinite(prepared.first.nu) else solution
    estimates = {
        "first step": loss.natural(first.point.theta),
        "uncorrected": estimate.theta,
        "analytical": estimate.theta - estimate.influence @ bias,
    }
    cells = user_cells(problem, scaling)
    record = Record(
        options=asdict(options),
        tuning=loss.tuning(),
        coverage=coverage,
        ridge=float(problem.ridge),
        nu=float(prepared.first.nu),
        singular_values=prepared.first.solution.point.singular_values,
        rank_evidence=prepared.choice.evidence,
        optimum=point,
        fitted=point,
        estimates=estimates,
        inverse_information=estimate.inverse,
        covariance=covariance,
        covariance_choice=choice,
        llf=loss.loglike(cells, total)[0],
        deviance=2 * total,
        solver=_solver_report(solution, projection, dispersion) | {"noise_share": noise_share},
        starts=_starts_table(second, tried),
        halves={},
        fit_notes=notes,
        correction_notes=[],
    )
    response = effects_response(projection)
    del projection
    return corrected(sample, problem, record, response)


def corrected(
    sample: Sample, problem: Problem, record: Record, response: Array | None = None
) -> Record:
    """Apply the correction that the record's options name, and fit the effects to its result."""
    spec, notes = sample.panel.specification, list[Note]()
    if record.correction == "jackknife":
        start, options = record.estimates["uncorrected"], Options(**record.options)
        theta, halves = jackknife(problem, record.optimum, start, options)
        table = {field: [getattr(half, field) for half in halves] for field in Half._fields}
        record = record._replace(estimates={**record.estimates, "jackknife": theta}, halves=table)
        notes += diagnostics.about_halves(halves, spec.axes.calendar)
    theta = admissible(
        problem.loss, record.estimates[record.correction], record.inverse_information
    )
    effects = refit_effects(problem, record.optimum, theta, response)
    if not effects.converged and record.solver["status"] == "converged":
        notes.append(diagnostics.not_converged("The fit of the effects at the reported estimates"))
    slopes = slice(len(spec.design.names) if problem.loss.has_index else None)
    notes += diagnostics.about_correction(problem.loss.names(spec.design.names), record, slopes)
    return record._replace(fitted=effects.point, correction_notes=notes)


def user_cells(problem: Problem, scaling: Scaling) -> Cells:
    """Return the cells with their weights on the user's scale."""
    cells = problem.cells
    return (
        cells if cells.weights is None else cells._replace(weights=cells.weights * scaling.weight)
    )


def nonrobust_dispersion(
    projection: Projection, scaling: Scaling, total: float, df_resid: int
) -> float:
    """Return the factor that turns (nŴ)⁻¹, at weights of mean one, into the covariance."""
    measured = scaling.weight * projection.score_variance.sum() / projection.curvature.sum()
    return float(
        projection.problem.loss.nonrobust_scale(total, df_resid, measured) / scaling.weight
    )


def _solver_report(solution: Solution, projection: Projection, dispersion: float) -> dict[str, Any]:
    unit = np.sqrt(np.abs(np.diag(projection.information))[: len(solution.point.theta)]) + 1e-150
    scaled = projection.information[: len(unit), : len(unit)] / np.outer(unit, unit)
    usable = scaled.size and np.isfinite(scaled).all()
    return {
        "status": solution.status,
        "iterations": solution.iterations,
        "fopt": solution.objective,
        "newton_decrement": solution.remaining,
        "condition_number": float(np.linalg.cond(scaled)) if usable else np.nan,
        "dispersion": dispersion,
    }


def _starts_table(second: SecondStep, natural: list[Array]) -> dict[str, Any]:
    return {
        "name": list(second.tried),
        "objective": [solution.objective for solution in second.tried.values()],
        "status": [solution.status for solution in second.tried.values()],
        "theta": natural,
    }
