"""The order of the steps: first step, rank, second step."""

from typing import NamedTuple

import numpy as np

from ifepanel._typing import Array
from ifepanel.estimation.first_step import FirstStep, run_first_step
from ifepanel.estimation.options import Options
from ifepanel.estimation.parallel_analysis import RankChoice, choose_by_parallel_analysis
from ifepanel.estimation.problem import Problem
from ifepanel.estimation.rank_rules import (
    choose_by_criterion,
    choose_by_spectrum,
    choose_by_threshold,
)
from ifepanel.estimation.second_step import SecondStep, run_second_step
from ifepanel.estimation.starts import Starts

_LARGEST_SHARE = 0.4  # of the cells that a chosen rank may spend on effects


class Prepared(NamedTuple):
    """Everything that precedes the second step; `problem` carries its ridge."""

    problem: Problem
    first: FirstStep
    choice: RankChoice


def prepare(problem: Problem, options: Options) -> Prepared:
    first = run_first_step(problem, options)
    automatic = first.problem.loss.ridge_scale * first.sizes.ridge_unit
    problem = first.problem.with_ridge(automatic if options.ridge == "auto" else options.ridge)
    if options.n_factors != "auto":
        return Prepared(problem, first, RankChoice(int(options.n_factors), {}))
    most = min(options.max_factors, _affordable_rank(problem))
    if options.rank_method == "parallel":
        # The search has its own ridge, so the rank does not depend on the user's.
        searched, rng = problem.with_ridge(automatic), np.random.default_rng(options.seed)
        choice = choose_by_parallel_analysis(
            searched, first.base, most, rng, dynamic=options.lags > 0
        )
    elif options.rank_method == "ic":
        choice, first = choose_by_criterion(first, options, most)
    elif options.rank_method == "svt":
        choice = choose_by_threshold(first, most)
    else:
        choice = choose_by_spectrum(first, options.rank_method, most)
    return Prepared(problem, first, choice)


def finish(prepared: Prepared, options: Options, given: Array | None = None) -> SecondStep:
    problem, first, choice = prepared
    opening = first.unshrunk() if choice.rank else first.base
    starts = Starts(problem, choice.rank, first.base, opening, choice.start, given, options.seed)
    return run_second_step(starts, options)


def count_effects(problem: Problem, rank: int, n_parts: int = 1) -> int:
    """Count the free parameters in π."""
    n, t = problem.layout.shape
    by_entity, by_period = int(problem.entity_effects), int(problem.time_effects)
    additive = n * by_entity + t * by_period - n_parts * by_entity * by_period
    return rank * (n - by_period + t - by_entity - rank) + (additive or int(problem.constant))


def _affordable_rank(problem: Problem) -> int:
    ranks = range(1, min(problem.layout.shape) - 1)
    budget = _LARGEST_SHARE * problem.layout.size
    return next((r - 1 for r in ranks if count_effects(problem, r) > budget), len(ranks))
