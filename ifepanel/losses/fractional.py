"""The logit and the probit for shares in [0, 1]: Papke and Wooldridge's quasi-likelihood.

Only the mean need be right. The loss is half the deviance, as for the Poisson model.
"""

import numpy as np
from scipy import special

from ifepanel._typing import Array
from ifepanel.losses.base import Cells
from ifepanel.losses.single_index import SingleIndexLoss


class FractionalLoss(SingleIndexLoss):
    """A binary loss, averaged over a one with chance y and a zero with chance 1 − y."""

    outcome = "share"

    def __init__(self, binary: SingleIndexLoss) -> None:
        self._binary, self.canonical = binary, binary.canonical
        self.step_limit, self.ridge_scale = binary.step_limit, binary.ridge_scale

    def _at_both(self, z: Array) -> list[tuple[Array, Array, Array]]:
        return [self._binary.at_index(np.full_like(z, y), z) for y in (0, 1)]

    def at_index(self, y: Array, z: Array) -> tuple[Array, Array, Array]:
        value, score, curvature = (
            (1 - y) * a + y * b for a, b in zip(*self._at_both(z), strict=True)
        )
        return value - _entropy(y), score, curvature

    def third(self, y: Array, z: Array, score: Array, curvature: Array) -> Array:
        at_0, at_1 = (
            self._binary.third(np.full_like(z, outcome), z, *lower[1:])
            for outcome, lower in enumerate(self._at_both(z))
        )
        return (1 - y) * at_0 + y * at_1

    def mean(self, z: Array) -> tuple[Array, Array, Array]:
        return self._binary.mean(z)

    def level(self, cells: Cells) -> float:
        return self._binary.level(cells)

    def loglike(self, cells: Cells, total: float) -> tuple[float, float, float]:
        return -total - float(cells.weigh(_entropy(cells.y)).sum()), -1.0, 0.0


def _entropy(y: Array) -> Array:
    return special.entr(y) + special.entr(1 - y)
