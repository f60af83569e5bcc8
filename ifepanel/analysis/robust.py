"""The robust estimator: the same model with controls for the regressors' common components.

docs/method.md has the formulas.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ifepanel._runtime import announce
from ifepanel._typing import Array
from ifepanel.algebra.effects_hessian import add_ridge, invert_blocks, outer_rows
from ifepanel.algebra.point import Point
from ifepanel.analysis import diagnostics
from ifepanel.analysis.controls import RegressorParts, exposures, split_regressors
from ifepanel.analysis.covariance_choice import covariance_rule, robust_choice
from ifepanel.analysis.fit import Fit, with_regressors
from ifepanel.analysis.input_notes import about_few_clusters, about_inputs
from ifepanel.analysis.record import Controls, Note
from ifepanel.analysis.shuffle import entity_shuffle
from ifepanel.estimation.first_step import measure
from ifepanel.estimation.pipeline import largest_rank
from ifepanel.estimation.rank.cross_validation import choose_rank_by_cross_validation
from ifepanel.estimation.rank.parallel_analysis import choose_by_parallel_analysis
from ifepanel.estimation.second_step import without_vanished
from ifepanel.inference.bias import expand_sums
from ifepanel.inference.correction import refit_effects
from ifepanel.inference.covariance import CovarianceRule, sandwich
from ifepanel.inference.projection import Projection, invert_information
from ifepanel.inference.robust.pooling import Regressor, pool
from ifepanel.inference.robust.serial import serial_bias
from ifepanel.panel.memory import fit_bytes, require_memory
from ifepanel.solvers.newton import Solution, minimise, rough_tolerance
from ifepanel.solvers.problem import Problem
from ifepanel.solvers.quadratic import Quadratic

_RIDGE = 3  # times the automatic one, which is faster; at ten times, intervals are 7% too short
_CONTROL_SD = 0.5  # of a prior that keeps the controls' slopes finite; it is undone afterwards
_MORE_FACTORS = 2  # if the rank was given or cut back; the controls stand in for any weaker ones
_DOUBT = 0.3  # of a feedback correction: it is of first order, and takes components as given
_TOL = 1e-3
_JITTER = 1e-8  # of a control's information, since a factor or another control can absorb it
_MOST_LEVERAGE = 0.9


class _FreeEstimate(NamedTuple):
    """θ, the controls' slopes and the constant, with no prior on the controls."""

    projection: Projection  # with the leads as further regressors
    estimate: Array
    bias: Array
    influence: Array  # of each of the projection's scores on the estimate
    covariance: Array  # as the model has it, scaled to the sandwich's size
    doubt: Array  # columns whose outer products allow for errors in the feedback corrections
    scores: Array
    leverage: Array | None
    noise_share: float


def with_robust(fit: Fit) -> Fit:
    """Return the fit with its robust counterpart kept in its record."""
    if fit.record.robust is not None or fit.record.controls is not None:
        return fit
    return fit.changed(robust=_robust_fit(fit).record)


def _robust_fit(fit: Fit) -> Fit:
    if not fit.loss.has_index:
        raise ValueError(
            "The robust estimator adds controls to an index x'θ + π, and a GeneralLoss has none. "
            'Write the loss as an IndexLoss, or use cov_type="cluster" and rank_sensitivity().'
        )
    announce("robust: components")
    model, choice = (
        Quadratic(fit.problem, fit.record.optimum),
        robust_choice(fit.sample, fit.record.covariance_choice),
    )
    unit, ridge = _index_unit(model), _RIDGE * fit.loss.ridge_scale * measure(model).ridge_unit
    parts, precision = (
        split_regressors(fit, model.score),
        model.dispersion / (_CONTROL_SD * unit) ** 2,
    )
    del model
    controls, rule = _gathered(parts, fit), covariance_rule(fit.sample, choice)
    lags = max(
        [fit.options.lags, *(min(p.feedback.horizon, len(fit.sample.clock) // 8) for p in parts)]
    )
    problem, solution = _fit_with_controls(
        fit, controls, max(ridge, fit.record.ridge), precision, lags
    )
    announce("robust: inference")
    free = _free_estimate(fit, problem, solution.point, parts, rule, lags)
    regressors = _regressors(parts, problem, solution.point.rank)
    weights, allowance = pool(
        free.estimate - free.bias, free.covariance + free.doubt @ free.doubt.T, regressors, unit
    )
    allowance += (weights @ free.doubt) @ (weights @ free.doubt).T
    influence, point = weights @ free.influence, solution.point
    coverage = fit.sample.coverage(point.rank)
    coverage = coverage._replace(n_effects=coverage.n_effects + len(controls.slopes))
    size = fit.record.optimum.n_common, max(coverage.df_resid(fit.record.optimum), 1)
    covariance = sandwich(influence @ free.scores, rule, free.leverage, *size) + allowance
    notes = _notes(fit, parts, solution, free, influence, rule)
    fit = fit.changed(
        options={**fit.record.options, "bias_correction": "analytical", "lags": lags},
        coverage=coverage,
        ridge=problem.ridge,
        covariance_choice=choice,
        solver={**fit.record.solver, **solution.report(), "noise_share": free.noise_share},
        starts={},
        halves={},
        fit_notes=notes,
        correction_notes=[],
    )
    estimates = weights @ free.estimate, weights @ (free.estimate - free.bias)
    return _at_estimates(fit, point, controls._replace(covariance=covariance), *estimates)


def _index_unit(model: Quadratic) -> float:
    """Return the move of the index that matters as much as one unit of a logit's."""
    limit = model.problem.loss.step_limit
    # A logit's step limit is three, and its noise has a standard deviation of about two.
    return limit / 3 if np.isfinite(limit) else np.sqrt(model.dispersion / model.metric.mean()) / 2


def _gathered(parts: list[RegressorParts], fit: Fit) -> Controls:
    (n, t), counts = fit.problem.layout.shape, [part.n_controls for part in parts]
    bands = (
        part.bands + first for part, first in zip(parts, np.cumsum([0, *counts]), strict=False)
    )
    return Controls(
        np.hstack([np.zeros((n, 0)), *(part.components.left for part in parts)]),
        np.hstack([np.zeros((t, 0)), *(part.components.right for part in parts)]),
        np.concatenate([np.zeros(0, int), *bands]),
        np.zeros(sum(counts)),
        np.zeros((0, 0)),
    )


def _fit_with_controls(
    fit: Fit, controls: Controls, ridge: float, precision: float, lags: int
) -> tuple[Problem, Solution]:
    """Keep the fit's factors, since controls are only noisy copies of them.

    Look for more, unless parallel analysis has already done so.
    """
    announce("robust: fit")
    problem, start = fit.problem.with_ridge(ridge), fit.record.optimum
    k, count, layout = len(problem.cells.x), len(controls.slopes), problem.layout
    needed = fit_bytes(layout.size, 2 * k + count, sum(layout.shape), start.rank + _MORE_FACTORS)
    require_memory(needed, f"The robust fit with {count} controls")
    problem, start = with_regressors(problem, start, controls.on(layout))
    prior = np.zeros(len(start.theta))
    prior[k : k + count] = precision
    problem = replace(problem, theta_ridge=prior)
    if "statistic" not in fit.record.rank_evidence and fit.sample.n_parts == 1:
        start = _with_more_factors(fit, problem, start, lags)
    solution = minimise(problem, start, tol=_TOL)
    curvature = solution.model(problem).metric.sum() / np.prod(layout.shape)
    return replace(problem, theta_ridge=None), without_vanished(
        problem, solution.slimmed(), curvature
    )


def _with_more_factors(fit: Fit, problem: Problem, start: Point, lags: int) -> Point:
    options = fit.options
    most = min(largest_rank(problem, options), start.rank + _MORE_FACTORS)
    if most <= start.rank:
        return start
    start = minimise(problem, start, tol=rough_tolerance(problem), maxiter=50).point
    rng = np.random.default_rng(options.seed)
    wider = choose_by_parallel_analysis(problem, start, most, rng, dynamic=True).start or start
    if wider.rank == start.rank or (np.isinf(problem.loss.step_limit) and not lags):
        return wider
    # In a nonlinear or dynamic model a spurious factor adds bias, so it must also predict.
    noise = measure(Quadratic(problem, wider)).bulk_noise
    base, shuffle = start.keeping(slice(0)), entity_shuffle(fit.sample, options.seed)
    rank = choose_rank_by_cross_validation(
        problem, base, wider.rank, noise, shuffle, fewest=True
    ).rank
    return wider.keeping(slice(rank)) if rank > start.rank else start


def _free_estimate(
    fit: Fit,
    problem: Problem,
    point: Point,
    parts: list[RegressorParts],
    rule: CovarianceRule,
    lags: int,
) -> _FreeEstimate:
    """Take one instrumented Newton step from the penalised fit, which undoes both penalties."""
    clock, k, before = fit.sample.clock, len(parts), len(problem.cells.x)
    used = [part for part in parts if part.n_controls]
    leads = np.vstack([np.zeros((0, problem.layout.size)), *(p.feedback.innovations for p in used)])
    projection = Projection(*with_regressors(problem, point, leads))
    sums = expand_sums(projection, 0, clock, rule.needs_leverage)
    lagged = np.zeros(len(sums.bias))
    if lags and parts:
        strongest = max(
            (part.feedback for part in parts), key=lambda own: np.abs(own.response).sum()
        )
        lagged = expand_sums(projection, lags, clock, False).bias - sums.bias
        lagged *= strongest.shortfall(point.period_design, clock, lags)
    bias = sums.bias + lagged
    if not fit.sample.spec.axes.calendar.doubt:
        bias += serial_bias(projection, clock)
    own = np.delete(np.arange(len(bias)), slice(before, before + len(leads)))
    instruments, row, column = np.eye(len(bias))[own], k, before
    owners = np.zeros((len(bias), len(used)))
    for j, multiples in enumerate(exposures(part, problem, point, clock) for part in used):
        rows, columns = multiples.shape
        instruments[row : row + rows, column : column + columns] = -multiples
        owners[column : column + columns, j] = 1
        row, column = row + rows, column + columns
    information = projection.information + _JITTER * np.diag(
        np.abs(np.diag(projection.raw_information))
    )
    influence = np.linalg.solve(instruments @ information[:, own], instruments)
    start = np.concatenate([problem.loss.natural(point.theta), point.constant])
    scores = projection.scores() if rule.kind.startswith("HC") else _unshrunk_scores(projection)
    inflation = _design_effect(
        projection, instruments @ information @ instruments.T, instruments @ scores, rule
    )
    step = -influence @ projection.totals
    feedback = owners * (projection.totals + information[:, own] @ step)[:, None]
    return _FreeEstimate(
        projection,
        start + step,
        influence @ bias,
        influence,
        inflation * influence @ information @ influence.T,
        _DOUBT * influence @ np.column_stack([feedback, lagged]),
        scores,
        sums.leverage,
        sums.noise_share,
    )


def _unshrunk_scores(projection: Projection) -> Array:
    """Give the scores back what each period's effects took, which clusters of entities miss."""
    point, layout, scores = projection.point, projection.problem.layout, projection.scores()
    blocks = add_ridge(projection.hessian.blocks, point.rank, projection.problem.ridge)[1]
    if blocks.size:
        pairs = outer_rows(point.entity_design, point.entity_design)
        leverage = projection.curvature * layout.expand(
            pairs, invert_blocks(blocks).reshape(len(blocks), -1)
        )
        scores /= np.sqrt(1 - np.clip(leverage, 0, _MOST_LEVERAGE))
    return scores


def _design_effect(
    projection: Projection, modelled: Array, scores: Array, rule: CovarianceRule
) -> float:
    """Return the mean ratio of the sandwich's variances to the model's.

    With dozens of controls and as few clusters, the sandwich itself is too noisy to weigh them.
    """
    if not len(scores):
        return 1.0
    observed = sandwich(scores, rule, None, 1, scores.shape[1])
    ratio = float(np.trace(np.linalg.solve(modelled, observed))) / len(scores)
    independent = projection.score_variance.sum() / projection.curvature.sum()
    return max(ratio, float(independent))


def _regressors(parts: list[RegressorParts], problem: Problem, rank: int) -> list[Regressor]:
    """A spectrum that decays slowly goes on below the noise, where no control reaches it.

    So the leak is the mean share of the two dimensions that the unfitted components take up.
    """
    share, first, regressors = np.mean(problem.layout.shape) / problem.layout.size, len(parts), []
    for j, part in enumerate(parts):
        leak = max(part.components.n_distinct - rank, 0) * share
        regressors.append(Regressor(j, first + np.arange(part.n_controls), min(leak, 0.5)))
        first += part.n_controls
    return [regressor for regressor in regressors if regressor.controls.size]


def _notes(
    fit: Fit,
    parts: list[RegressorParts],
    solution: Solution,
    free: _FreeEstimate,
    influence: Array,
    rule: CovarianceRule,
) -> list[Note]:
    sample, projection = fit.sample, free.projection
    singular = not invert_information(projection)[1][: len(parts)].all()
    return [
        *about_inputs(sample, solution.point.rank),
        *([] if solution.converged else [diagnostics.not_converged("The robust fit")]),
        *diagnostics.about_information(projection, singular),
        *diagnostics.about_components(sample, [part.components for part in parts]),
        *diagnostics.about_size(fit.problem, fit.record.optimum),
        *diagnostics.about_clusters(rule),
        *about_few_clusters(sample, projection, influence, rule),
    ]


def _at_estimates(
    fit: Fit, point: Point, controls: Controls, uncorrected: Array, corrected: Array
) -> Fit:
    """Move the controls into the offset, so that what remains is a fit of the user's own model."""
    k, count = len(fit.sample.spec.design.names), len(controls.slopes)
    own = np.delete(np.arange(len(point.theta)), slice(k, k + count))
    covariance = controls.covariance[np.ix_(own, own)]
    identified = not np.isnan(fit.record.covariance).any()
    steps = {"uncorrected": uncorrected[own], "analytical": corrected[own]}
    fit = fit.changed(
        controls=controls._replace(slopes=corrected[k : k + count]),
        estimates={"first step": fit.record.estimates["first step"], **steps},
        inverse_information=covariance,
        covariance=covariance * (1 if identified else np.nan),
    )
    problem, scaling = fit.problem, fit.sample.scaling
    effects = refit_effects(problem, replace(point, theta=point.theta[own]), fit.natural())
    total = problem.total_loss(effects.point) * scaling.weight
    llf = problem.loss.loglike(scaling.user_cells(problem.cells), total)[0]
    fit = fit.changed(optimum=effects.point, fitted=effects.point, llf=llf, deviance=2 * total)
    notes = [] if effects.converged else [diagnostics.not_converged("The robust fit")]
    return fit.changed(correction_notes=notes + fit.sample.family.cautions(fit.sample, fit.record))
