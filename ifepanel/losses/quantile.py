"""The smoothed check function u (q − Φ(−u/h)) + h φ(u/h) / 2, with u = y − z.

The last term makes the score's kernel (3 − v²) φ(v) / 2, of fourth order. Without it the smoothing
bias is of order h², and outlasts the standard error when the errors' scale depends on x.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from ifepanel._typing import Array
from ifepanel.losses.base import Cells
from ifepanel.losses.single_index import SingleIndexLoss

_BANDWIDTH_SCALE = 0.8
_BANDWIDTH_RATE = -1 / 7  # fast enough for the smoothing bias, h⁴, to vanish beside 1/√n
_LARGEST_SHRINK = 3.0
_CLOSE_ENOUGH = 0.1


class QuantileLoss(SingleIndexLoss):
    """`target` is the user's bandwidth, or None; `bandwidth` is the one now in force."""

    convex = False

    def __init__(self, q: float, target: float | None, bandwidth: float) -> None:
        self.q, self.target, self.bandwidth = q, target, bandwidth

    def at_index(self, y: Array, z: Array) -> tuple[Array, Array, Array]:
        u = (y - z) / self.bandwidth
        tilt = self.q - special.ndtr(-u)
        half = _normal_density(u) / 2
        value = (y - z) * tilt + half * self.bandwidth
        return value, -tilt - u * half, (3 - u * u) * half / self.bandwidth

    def third(self, y: Array, z: Array, score: Array, curvature: Array) -> Array:
        u = (y - z) / self.bandwidth
        return u * (5 - u * u) * _normal_density(u) / (2 * self.bandwidth**2)

    def level(self, cells: Cells) -> float:
        return float(np.quantile(cells.y, self.q))

    def adapted(self, cells: Cells, theta: Array, pi: Callable[[], Array]) -> QuantileLoss:
        """Narrow the bandwidth by stages: a narrow one has many local optima."""
        wanted = self.target
        if wanted is None:
            spread = robust_spread(cells.y - theta @ cells.x - pi())
            wanted = _BANDWIDTH_SCALE * spread * len(cells.y) ** _BANDWIDTH_RATE
            wanted = max(wanted, 1e-3 * robust_spread(cells.y))
            if abs(wanted / self.bandwidth - 1) < _CLOSE_ENOUGH:
                return self
        if wanted == self.bandwidth:
            return self
        return QuantileLoss(self.q, self.target, max(wanted, self.bandwidth / _LARGEST_SHRINK))

    def tuning(self) -> dict[str, Any]:
        return {"bandwidth": self.bandwidth}


def robust_spread(values: Array) -> float:
    """Return the interquartile range on the scale of a normal standard deviation."""
    lower, upper = np.quantile(values, [0.25, 0.75])
    return float((upper - lower) / 1.349 or values.std())


def _normal_density(u: Array) -> Array:
    return np.exp(-0.5 * u * u) / np.sqrt(2 * np.pi)
