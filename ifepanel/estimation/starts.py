"""Starting points for the second step, each a different guess at the best optimum."""

from dataclasses import dataclass, replace

import numpy as np

from ifepanel._typing import Array
from ifepanel.algebra.point import Point
from ifepanel.solvers.new_factors import add_factors, descent_directions
from ifepanel.solvers.newton import minimise, rough_tolerance
from ifepanel.solvers.problem import Problem
from ifepanel.solvers.quadratic import Quadratic

_USUAL = ("first step", "factors first", "additive effects", "one factor more", "rank path")
_RANDOM_HEAT = ("random 1", "random 2", "random 3")
_SMOOTHING = 10.0  # times the ridge: enough to merge optima that differ in a few large effects
_SHAKING = 3.0  # times the ridge, and k times that at the k-th try
_RANDOM_POOL = 4
_FAR = 1e6
_STEPS, _STEPS_A_FACTOR = 15, 5  # a start need only lie in the right valley


def start_names(n_random: int) -> list[str]:
    """Return all starts, those that most often find a better optimum first."""
    return [*_USUAL, "factors first, one by one", *(f"random {k + 1}" for k in range(n_random))]


def is_fresh(name: str) -> bool:
    """Tell whether a start owes nothing to the best optimum so far, and so can confirm it."""
    return not name.startswith(("one factor more", "larger ridge"))


@dataclass(frozen=True)
class Starts:
    problem: Problem
    rank: int
    base: Point
    first_step: Point
    rank_path: Point | None
    given: Array | None
    seed: int
    best: Point | None = None  # the best optimum so far

    def heats(self, opening: str) -> list[list[str]]:
        """Return the further starts in groups. One that would repeat the opening can wait."""
        alike = {opening}
        if self.given is None and not self.first_step.rank:  # both then add every factor in turn
            alike |= {"first step", "rank path"}
        if self.problem.entity_effects and self.problem.time_effects:
            alike.add("additive effects")
        first = [name for name in _USUAL if name not in alike]
        rest = [name for name in start_names(7) if name not in (opening, *first, *_RANDOM_HEAT)]
        return [first, list(_RANDOM_HEAT), rest[:2], rest[2:4]]

    def build(self, name: str) -> Point:
        if name == "first step":
            return self._grow(self.first_step.keeping(slice(self.rank)), self.rank)
        if name == "start_params" and self.given is not None:
            start = self._within_reach(self.first_step.keeping(slice(self.rank)), self.given)
            return self._rough(self._grow(start, self.rank, "effects"), "effects")
        if name == "rank path":
            return self.rank_path or self._grow(self.base, self.rank)
        if name.startswith("factors first"):
            # Without the regressors, the factors take whatever the two could share.
            return self._fit_factors_to(self.problem.origin(), name.endswith("one by one"))
        if name == "additive effects":
            two_way = replace(self.problem, entity_effects=True, time_effects=True)
            theta = self._rough(two_way.origin(), problem=two_way).theta
            return self._fit_factors_to(replace(self.base, theta=theta))
        if name == "one factor more":
            wider = min(self.rank + 1, min(self.problem.layout.shape))
            start = self._widened(self.best or self.build("first step"), wider)
            return self._at_ridge(start, _SMOOTHING).keeping(slice(self.rank))
        if name.startswith("larger ridge") and self.best is not None:
            return self._at_ridge(self.best, _SHAKING * int(name.split()[-1]))
        return self._random(np.random.default_rng([self.seed, int(name.split()[1])]))

    def _within_reach(self, point: Point, theta: Array) -> Point:
        """Give `point` this θ, drawn back while the loss there is vast or has no curvature."""
        own, move = Quadratic(self.problem, point), theta - point.theta
        ceiling = own.value + _FAR * own.dispersion * self.problem.layout.size
        while 1 < np.abs(move).max(initial=0) < np.inf:
            trial = Quadratic(self.problem, replace(point, theta=point.theta + move))
            if trial.value <= ceiling and _FAR * trial.metric.sum() >= own.metric.sum():
                break
            move /= 4
        return replace(point, theta=point.theta + move)

    def _rough(
        self, point: Point, free: str = "all", problem: Problem | None = None, steps: int = _STEPS
    ) -> Point:
        tol = rough_tolerance(self.problem)
        return minimise(problem or self.problem, point, tol=tol, maxiter=steps, free=free).point

    def _at_ridge(self, point: Point, times: float) -> Point:
        return self._rough(point, problem=self.problem.with_ridge(times * self.problem.ridge))

    def _widened(self, point: Point, rank: int) -> Point:
        """Add the scores' leading directions, all at once."""
        if point.rank >= rank:
            return point
        model = Quadratic(self.problem, point, "effects")
        return add_factors(model, *descent_directions(model, rank - point.rank))

    def _grow(self, point: Point, rank: int, free: str = "all") -> Point:
        """Add them one at a time, refitting in between."""
        while point.rank < rank:
            point = self._rough(point, free, steps=_STEPS_A_FACTOR) if point.rank else point
            point = self._widened(point, point.rank + 1)
        return point

    def _fit_factors_to(self, point: Point, one_by_one: bool = False) -> Point:
        """Fit all effects with θ held where it is."""
        point = self._rough(point, "effects")
        start = (
            self._grow(point, self.rank, "effects")
            if one_by_one
            else self._widened(point, self.rank)
        )
        return self._rough(start, "effects")

    def _random(self, rng: np.random.Generator) -> Point:
        """Mix the leading score directions at random."""
        model = Quadratic(self.problem, self.base, "effects")
        left, right = descent_directions(model, self.rank + _RANDOM_POOL)
        # Signs of singular vectors are arbitrary; fix them so that the draw means one thing.
        signs = np.sign(np.sum(right**3, axis=0) + 1e-300)[:, None]
        mix = signs * np.linalg.qr(rng.standard_normal((left.shape[1], self.rank)))[0]
        return add_factors(model, left @ mix, right @ mix)
