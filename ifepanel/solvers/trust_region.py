"""Newton steps of a length over which the quadratic model can be trusted."""

from typing import NamedTuple

import numpy as np

from ifepanel._typing import Array
from ifepanel.algebra.conjugate_gradients import Step, trust_region_step
from ifepanel.algebra.point import Point
from ifepanel.losses.base import Loss
from ifepanel.solvers.quadratic import Quadratic

TOL = 1e-6
_ROUNDING = 1e-14


class Proposal(NamedTuple):
    step: Step
    origin: Point
    value: float  # of the objective at the origin
    slope: float  # the gradient's squared length in the preconditioner's norm
    unit: float  # the loss that makes one unit of log-likelihood

    @property
    def gain(self) -> float:
        return self.step.decrease / self.unit

    @property
    def ceiling(self) -> float:
        """The highest objective that is no rise, given rounding."""
        return self.value + _ROUNDING * abs(self.value)

    def gains_less_than(self, tol: float) -> bool:
        return self.step.decrease <= max(tol * self.unit, _ROUNDING * abs(self.value))


class TrustRegion:
    def __init__(self, first: Quadratic) -> None:
        self._radius, self._least_unit = 0.0, (_ROUNDING**2 * abs(first.value) + 1e-300) / TOL

    def propose(self, model: Quadratic) -> Proposal | None:
        """Minimise the model within the region; near the optimum, more exactly."""
        with np.errstate(all="ignore"):
            unit, size = max(model.dispersion, self._least_unit), len(model.gradient)
            slope = float(model.gradient @ model.precondition(model.gradient[None])[0])
            self._radius = self._radius or max(3 * np.sqrt(slope), np.sqrt(unit * size))
            accuracy = float(np.clip(0.3 * np.power(slope / unit / size, 0.25), 0.005, 0.2))
            step = trust_region_step(model, model.gradient, self._radius, accuracy)
            finite = np.isfinite(unit + slope + step.decrease + step.vector.sum())
        return Proposal(step, model.point, model.value, slope, unit) if finite else None

    def resize(self, proposal: Proposal, fraction: float, reached: float) -> None:
        """Shrink or grow by how much of the predicted decrease the step achieved."""
        step = proposal.step
        agreement = (proposal.value - reached + _ROUNDING * abs(proposal.value)) / step.decrease
        if fraction < 1 or agreement < 0.25:
            self._radius = step.length * min(fraction, 0.5)
        elif agreement > 0.6:
            self._radius = max(self._radius, 2.5 * step.length)


def limited(point: Point, step: Array, loss: Loss) -> Array:
    """Shorten the move of any entity or period with so little curvature that it would leap."""
    p, limit = len(point.theta), loss.step_limit
    step[:p] = loss.shortened(point.theta, step[:p])
    if np.isfinite(limit):
        designs = point.period_design, point.entity_design
        for moves, design in zip(point.split_effects(step[point.n_common :]), designs, strict=True):
            squared = np.einsum("na,na->n", moves @ (design.T @ design / len(design)), moves)
            moves *= (limit / np.sqrt(np.maximum(squared, limit**2)))[:, None]
    return step
