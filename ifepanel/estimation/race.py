"""Further starts, each stopped once it has joined the best optimum so far or cannot beat it."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ifepanel._runtime import has_threads, run_all
from ifepanel._typing import Array
from ifepanel.estimation.starts import Starts
from ifepanel.solvers.newton import Solution, minimise
from ifepanel.solvers.newton_system import NewtonSystem
from ifepanel.solvers.quadratic import Quadratic
from ifepanel.solvers.trust_region import Proposal

SEARCH_TOL = 1e-3
# Gaps and distances are in log-likelihood.
_JOINED = 1.0  # distinct optima of real panels lie tens of units apart
# A start may yet gain this many times what its last few steps did; far more if its estimates lie
# in another valley, where factors and slopes trade places slowly and the most is at stake.
_PACE, _PACE_ELSEWHERE, _RECENT = 3.0, 20.0, 3
_ELSEWHERE = 10.0  # standard errors
# A start is followed to its end if it might finish within one unit of the leader, or might be a
# rival worth a warning: this close, with estimates more than a standard error away.
CLOSE_RIVAL = 0.02  # times N + T; chance alone moves a factor's gain as much


class Leader:
    """The best optimum so far, and the yardsticks by which other starts are judged."""

    def __init__(self, solution: Solution, model: Quadratic) -> None:
        self.solution, self.unit, self._loss = (
            solution.slimmed(),
            model.dispersion,
            model.problem.loss,
        )
        self._score, self._metric = model.score, model.metric
        with np.errstate(all="ignore"):
            self._errors = NewtonSystem(model, self.unit).least_errors() * np.sqrt(self.unit)

    def gap(self, objective: float) -> float:
        return (objective - self.solution.objective) / (self.unit + 1e-300)

    def errors_apart(self, theta: Array) -> float:
        """Return how many standard errors, at most, a θ lies from the leader's."""
        own, other = (
            self._loss.free(self._loss.natural(t)) for t in (self.solution.point.theta, theta)
        )
        return float(np.max(np.abs(other - own) / (self._errors[: len(own)] + 1e-300), initial=0))

    def is_close(self, gap: float) -> bool:
        point = self.solution.point
        return gap < CLOSE_RIVAL * (len(point.loadings) + len(point.factors))

    def has_rival_in(self, gap: float, theta: Array) -> bool:
        return self.is_close(gap) and self.errors_apart(theta) > 1

    def is_joined_by(self, model: Quadratic) -> bool:
        if not (self.solution.converged and 0 <= self.gap(model.value) < _JOINED):
            return False
        change = model.score - self._score
        return bool(
            change @ (change / (model.metric + self._metric + 1e-300)) < _JOINED * self.unit
        )


class _Watch:
    def __init__(self, leader: Leader) -> None:
        self._leader = leader
        self._gaps: deque[float] = deque(maxlen=_RECENT + 1)

    def __call__(self, model: Quadratic, proposal: Proposal) -> str | None:
        leader, gaps = self._leader, self._gaps
        if leader.is_joined_by(model):
            return "joined"
        gaps.append(leader.gap(model.value))
        recent, theta = gaps[0] - gaps[-1] + proposal.gain, model.point.theta
        if len(gaps) <= _RECENT or gaps[-1] - _PACE * recent < 1:
            return None
        pace = _PACE_ELSEWHERE if leader.errors_apart(theta) > _ELSEWHERE else _PACE
        hope = gaps[-1] - pace * recent
        return None if hope < 1 or leader.has_rival_in(hope, theta) else "dropped"


def run_starts(
    starts: Starts, names: Sequence[str], maxiter: int, n_jobs: int | None, leader: Leader | None
) -> dict[str, Solution]:
    """Race each start against `leader` alone, so that workers change nothing; or run it out."""
    if has_threads() and len(starts.problem.layout.parts) > 1:
        n_jobs = 1  # threads share each pass, with no copies of a large panel
    task = partial(_descend, starts, maxiter, leader)
    return dict(zip(names, run_all(task, names, n_jobs), strict=True))


def _descend(starts: Starts, maxiter: int, leader: Leader | None, name: str) -> Solution:
    watch = None if leader is None else _Watch(leader)
    problem, start = starts.problem, starts.build(name)
    verify = not problem.ridge  # the factors may then run off to infinity
    found = minimise(problem, start, tol=SEARCH_TOL, maxiter=maxiter, verify=verify, watch=watch)
    if leader and found.status == "joined":
        return replace(leader.solution, status="joined", iterations=found.iterations)
    return found.slimmed()
