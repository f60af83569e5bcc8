"""The smoothed check function u (q − Φ(−u/h)), with u = y − z."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from ifepanel._typing import Array
from ifepanel.losses.base import Cells
from ifepanel.losses.single_index import SingleIndexLoss

_BANDWIDTH_SCALE = 2.0
_BANDWIDTH_RATE = -1 / 7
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
        density = _normal_density(u)
        return (y - z) * tilt, -tilt - u * density, (2 - u * u) * density / self.bandwidth

    def third(self, y: Array, z: Array, score: Array, curvature: Array) -> Array:
        u = (y - z) / self.bandwidth
        return u * (4 - u * u) * _normal_density(u) / self.bandwidth**2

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
