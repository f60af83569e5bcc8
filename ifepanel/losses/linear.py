"""Half the squared error."""

import numpy as np

from ifepanel._typing import Array
from ifepanel.losses.base import Cells
from ifepanel.losses.single_index import SingleIndexLoss


class LinearLoss(SingleIndexLoss):
    canonical = True
    ridge_scale = 0.01

    def __init__(self, repeats_rows: bool = False) -> None:
        """The weights count identical rows if `repeats_rows`, and are precisions otherwise."""
        self.repeats_rows = repeats_rows

    def at_index(self, y: Array, z: Array) -> tuple[Array, Array, Array]:
        score = z - y
        return 0.5 * score * score, score, np.ones_like(z)

    def third(self, y: Array, z: Array, score: Array, curvature: Array) -> Array:
        return np.zeros_like(z)

    def level(self, cells: Cells) -> float:
        return float(cells.y.mean())

    def loglike(self, cells: Cells, total: float) -> tuple[float, float, float]:
        """Concentrate the error variance out of the normal likelihood."""
        half, precision = len(cells.y) / 2, 0.0
        if cells.weights is not None and self.repeats_rows:
            half = cells.weights.sum() / 2
        elif cells.weights is not None:
            precision = np.log(cells.weights).sum() / 2
        total = max(total, float(np.finfo(float).tiny) ** 0.25)
        value = precision - half * (np.log(2 * np.pi * total / half) + 1)
        return float(value), -half / total, half / total**2

    def nonrobust_scale(self, total: float, df_resid: float, dispersion: float) -> float:
        return 2 * total / df_resid
