"""The order of the steps: first step, rank, second step."""

from typing import NamedTuple

import numpy as np

from ifepanel._typing import Array
from ifepanel.estimation.first_step import FirstStep, run_first_step
from ifepanel.estimation.known_effects import count_effects
from ifepanel.estimation.options import Options
from ifepanel.estimation.rank import RankChoice, paper_rules
from ifepanel.estimation.rank.parallel_analysis import choose_by_parallel_analysis
from ifepanel.estimation.second_step import SecondStep, run_second_step
from ifepanel.estimation.starts import Starts
from ifepanel.solvers.problem import Problem

_LARGEST_SHARE = 0.4  # of the cells, spent on effects; beyond it the fit all but interpolates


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
        choice, first = paper_rules.choose_by_criterion(first, options, most)
    elif options.rank_method == "svt":
        choice = paper_rules.choose_by_threshold(first, most)
    else:
        choice = paper_rules.choose_by_spectrum(first, options.rank_method, most)
    return Prepared(problem, first, choice)


def finish(prepared: Prepared, options: Options, given: Array | None = None) -> SecondStep:
    problem, first, choice = prepared
    opening = first.unshrunk() if choice.rank else first.base
    starts = Starts(problem, choice.rank, first.base, opening, choice.start, given, options.seed)
    return run_second_step(starts, options)


def _affordable_rank(problem: Problem) -> int:
    ranks = range(1, min(problem.layout.shape) - max(1, *(k.shape[1] for k in problem.known)))
    budget = _LARGEST_SHARE * problem.layout.size
    return next((r - 1 for r in ranks if count_effects(problem, r) > budget), len(ranks))
